"""Further directions for the representer of a survival target, whose loadings are solved exactly.

They are a constant in each output for each group and arm, so that none leans on another's scale;
a level alone for a young one; and a level for each cohort, which the learned α does not see.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from boostdml.data.sums import total
from boostdml.estimators.dml.methods import best_loadings
from boostdml.estimators.spells.cohorts import Cohorts
from boostdml.estimators.spells.follow_up import Stratum
from boostdml.estimators.view import View
from objectives.base import Array

_COHORT_DIRECTIONS = 3
_LEAST_INFORMATION = 2.0
"""In events. A cohort that is expected to have had fewer tells nothing of its level."""


def young_levels(view: View, strata: Sequence[Stratum], size: Array) -> Array:
    """The only directions along which θ is targeted. The data may not determine the others."""
    young = [each.points * size for each in strata if each.is_young and each.events]
    return _in_outputs(view, young, 1)


def all_directions(
    view: View,
    learned: Array,
    strata: Sequence[Stratum],
    size: Array,
    cohorts: Cohorts | None,
    linear: Array,
) -> Array:
    """``size`` is the first guess at α, such as an inverse propensity."""
    free = [each.points * size for each in strata if not each.is_young]
    if cohorts is not None or len(free) < len(strata):
        free.append(np.ones(len(view.points)))
    constants = _in_outputs(view, free, view.scores.shape[1])
    directions = np.concatenate([learned, young_levels(view, strata, size), constants])
    if cohorts is None:
        return directions
    return np.concatenate([directions, _cohort_levels(view, cohorts, directions, linear)])


def _cohort_levels(view: View, cohorts: Cohorts, directions: Array, linear: Array) -> Array:
    """In each cohort, what the other directions leave of the derivative, over its information."""
    level, own = cohorts.level_of(view.points.feature(cohorts.feature)), slice(view.n_own)
    curvature = view.part.objective.curvature(view.scores[own])[:, 0]

    def by_cohort(terms: Array) -> Array:
        weighted = terms.T * view.weight[: len(terms)]
        size = len(cohorts.followed)
        return total(np.transpose([np.bincount(level[: len(terms)], w, size) for w in weighted]))

    supplied = by_cohort(np.einsum("po,dpo->pd", curvature, directions[:, own]))
    asked, information = by_cohort(linear[:, :, 0]), by_cohort(curvature[:, :1])
    left = asked - supplied @ best_loadings(view, directions, linear, exact=False)
    people = total(view.sample.estimating_weight.sum())
    root = np.where(information * people >= _LEAST_INFORMATION, np.sqrt(information), np.inf)
    vectors, values, _ = np.linalg.svd(left / root, full_matrices=False)
    kept = vectors[:, values > 1e-6 * np.linalg.norm(asked / root)][:, :_COHORT_DIRECTIONS]
    return _in_outputs(view, list((kept / root)[level].T), 1)


def _in_outputs(view: View, functions: Sequence[Array], count: int) -> Array:
    """Each function of the points in each of the first outputs. The first sets the level."""
    directions = np.zeros((len(functions), count, *view.scores.shape))
    for at, function in enumerate(functions):
        directions[at, range(count), :, range(count)] = function
    return directions.reshape(len(functions) * count, *view.scores.shape)
