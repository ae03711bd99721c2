"""Centres a representer within small levels, under a loss that cannot solve for their constants.

The model's error in a level then cancels among its rows, as it does beside fixed effects.
"""

from __future__ import annotations

import numpy as np

from boostdml.data.fixed_effects import FixedEffects
from boostdml.data.sums import total
from boostdml.estimators.view import View
from boostdml.learners.algebra import quotient
from objectives.base import Array


def centred(levels: FixedEffects, view: View, direction: Array, linear: Array) -> Array:
    """``direction`` plus a constant for each level, rescaled. The arrays are ``(points, 1)``.

    A row's own curvature may depend on its outcome, as a quantile's does, so the mean stands in.
    """
    n_rows = view.sample.n_rows
    weight = view.weight[:n_rows]
    seen = weight if view.part.seen_weight is None else weight * view.part.seen_weight
    asked = view.by_row(linear)[:, 0] / total(view.weight @ view.curvature)
    lacking = weight * asked - seen * direction[:n_rows, 0]
    lacking -= seen * total(lacking.sum()) / total(seen.sum())
    constants = levels.at_rows(levels.solve(seen, levels.sums(lacking[:, None])))
    both = np.array([direction, direction + constants[view.points.row]])
    # Less of the treatment's variation is left, so the weights must grow to do the same work.
    norms, pairings = total(both[:, :n_rows, 0] ** 2 @ seen), view.pairing(both, linear[:, None])
    before, after = quotient(np.abs(pairings[:, 0]), norms)
    return np.asarray(both[1] * (after / before if before else 1.0))
