"""A representer beside fixed effects.

Its weights must sum to what the target asks of each level, which for an effect is nothing. Any
error in a level's constant then cancels exactly. That leaves comparisons within levels, and these
favour the levels whose treatment varies most, unless each is scaled to its number of rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from boostdml.data.fixed_effects import FixedEffects
from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.sums import total
from boostdml.learners.algebra import quotient
from objectives.base import Array

_ROWS_OF_DOUBT = 2.0
"""A level's variation is drawn toward the usual one by this many rows. Dividing by the variance of
two or three values would give an estimate with no variance of its own."""
_ROUNDING = 1e-6  # Of a function's size. Centring a constant leaves less.


def overlap_floor(share: float, n_units: int) -> float:
    """The least chance that a representer takes at face value, of a level with that share."""
    return 0.5 * float(np.sqrt(share / n_units))


@dataclass(frozen=True)
class Within:
    """The Riesz loss of one mean. Arrays are ``(points,)``, with the observed points first."""

    points: Points
    sample: Sample
    curvature: Array
    """Zero at a point that was not observed."""
    linear: Array
    """The target's derivative."""

    @cached_property
    def _fixed(self) -> FixedEffects:
        assert self.sample.fixed is not None
        return self.sample.fixed.take(self.points.row)

    def size(self, guess: Array) -> Array:
        """A first guess that knows only the features, times each level's own scale."""
        points, n_rows = self.points, self.sample.n_rows
        size = np.ones(len(points))
        size[:n_rows] = guess[:n_rows]
        if len(points.set_features) != 1:
            return size
        weight, level = self.sample.weight[points.row], self._fixed.level[:, 0]
        bend, treatment, sums = weight * self.curvature * size, self.treatment, self.sums
        gap = treatment - quotient(sums(bend * treatment), sums(bend))[level]
        has = sums(bend * gap**2)
        needs = sums(np.abs(np.bincount(points.row, weight * self.linear * gap, n_rows)))
        if not (has.any() and needs.any()):
            return size
        doubt = _ROWS_OF_DOUBT / total(self.sample.weight.sum())
        scale = (needs / needs.sum() + doubt) / (has / has.sum() + doubt)
        varies = has > 1e-12 * sums(bend * treatment**2)
        size[:n_rows] *= np.where(varies, scale, 1.0)[level[:n_rows]]
        return size

    def sums(self, terms: Array) -> Array:
        """Of terms at the first points, within each level of the column with most levels."""
        return total(np.bincount(self._fixed.level[: len(terms), 0], terms, self._fixed.n_levels))

    @cached_property
    def treatment(self) -> Array:
        """The column that is set. A category's number is how much the target asks of it."""
        at = self.points.set_features[0]
        values = np.nan_to_num(self.points.feature(at))
        if not (n_levels := self.points.encoder.n_levels[at]):
            return values
        codes, weight = values.astype(np.intp), self.sample.weight[self.points.row]
        asked, seen = (
            total(np.bincount(codes, weight * each, n_levels))
            for each in (self.linear, self.curvature)
        )
        return quotient(asked, seen)[codes]

    def directions(self, learned: Array, size: Array) -> Array:
        """The representer's parts between levels and within them, ``(2, points)``.

        ``learned`` is the representer over ``size``. The second part's values at the unobserved
        points are such that its stabilizing scale balances ``learned`` itself: ``size`` is only a
        weight, and no model is expected to vary as it does.
        """
        fixed, row = self._fixed, self.points.row
        weight = self.sample.estimating_weight[row]
        bend, linear = weight * self.curvature, weight * self.linear
        between = fixed.at_rows(fixed.solve(bend, fixed.sums(linear)[:, None]))[:, 0]
        centred = learned - fixed.between(learned[:, None], bend * size)[:, 0]
        # A level with no outcome has nothing to centre on, and its weights count for nothing.
        centred = centred - centred[row] * fixed.in_empty_level(bend)
        if total(bend @ centred**2) <= _ROUNDING**2 * total(bend @ learned**2):
            centred = np.zeros(len(centred))
        own, change = (size * centred)[row], centred - centred[row]
        sums = [linear @ centred, bend @ (size * centred**2), bend @ own**2, linear @ own]
        asked, given, information, settled, moved = total(np.array([*sums, linear @ change]))
        if given > 0 and abs(moved) > 1e-9 * abs(asked):
            own = own + change * (asked / given * information - settled) / moved
        return np.array([between, own])
