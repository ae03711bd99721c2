"""Warns where levels differ in more than the constant that a fixed effect gives them.

A level's own slope cannot be learned from a few rows, but a trend in the slopes of all levels can
be seen. It biases a target as far as the representer weighs the levels unlike the target does.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from boostdml.data.sums import total
from boostdml.errors import ModelWarning
from boostdml.learners.algebra import quotient
from boostdml.learners.within import Within
from boostdml.notes import Notes
from objectives.base import Array

_CLEAR = 3.0
"""The z-score past which a trend is taken to be more than noise."""


def warn_of_uneven_slopes(
    within: Within, name: str, representer: Array, gradient: Array, error: float, notes: Notes
) -> None:
    """``representer`` and the loss's ``gradient`` are ``(rows,)``."""
    fixed, points = within.sample.fixed, within.points
    if fixed is None or len(points.set_features) != 1 or not error > 0:
        return
    # In a difference of two means, such as a policy's gain, all the other noise can cancel.
    corrections = representer * gradient - within.sample.mean(representer * gradient)
    error = min(error, float(np.sqrt(within.sample.covariance_of_mean(corrections[:, None])[0, 0])))
    slopes, names = _Slopes(within, representer, gradient, error), points.encoder.names
    column, changed = fixed.names[0], names[points.set_features[0]]
    if slopes.effect_biases():
        message = (
            f"{name} is measured mostly in the levels of {column!r} within which {changed!r} "
            "changes, and the effect differs with how a level is treated or with its size, so the "
            "mean over all rows may lie several standard errors away; add features that describe "
            f"the levels, or keep only those in which {changed!r} changes often"
        )
        notes.warn("uneven effects", ModelWarning(message))
        return
    for at, levels in enumerate(points.encoder.n_levels):
        is_other = not levels and at not in (*points.set_features, *fixed.features)
        if is_other and slopes.feature_biases(np.nan_to_num(points.feature(at))):
            message = (
                f"the bearing of {names[at]!r} on the outcome differs with how a level of "
                f"{column!r} is treated, which fixed effects do not remove, so {name} may lie "
                "several standard errors away; add features that describe the levels"
            )
            notes.warn("uneven slopes", ModelWarning(message))
            return


@dataclass(frozen=True)
class _Slopes:
    """Sums are within the levels of the column that has most."""

    within: Within
    representer: Array
    gradient: Array
    error: float

    def effect_biases(self) -> bool:
        gap, treated = self._gap(self.within.treatment), self._treated
        asked, given = self._asked(gap), self._given(gap, self.representer)
        size = np.log(self.within.sums(self.within.sample.count).clip(min=1))
        traits = [treated, quotient(np.abs(given), np.abs(asked)).clip(max=2), size]
        # The representer shows the trend in the rows that a target is about, unless it asks for
        # more treatment in some levels and less in others, as a policy does.
        if asked.sum() * given.sum() > 0:
            missed = asked - given * asked.sum() / given.sum()
            if any(self._biases(gap, self.representer, each, missed) for each in traits):
                return True
        return any(self._biases(gap, gap[: len(self.gradient)], t, asked - given) for t in traits)

    def feature_biases(self, values: Array) -> bool:
        gap = self._gap(values)
        missed = self._asked(gap) - self._given(gap, self.representer)
        return self._biases(gap, gap[: len(self.gradient)], self._treated, missed)

    def _biases(self, gap: Array, instrument: Array, trait: Array, missed: Array) -> bool:
        """Whether the slope on ``gap`` has a clear trend in ``trait`` that moves the estimate."""
        given = self._given(gap, instrument)
        if not given.sum():
            return False
        excess = -self.within.sums(self._weight[: len(instrument)] * instrument * self.gradient)
        excess -= given * excess.sum() / given.sum()
        centred = trait - given @ trait / given.sum()
        information = given * centred**2
        # One level that is unlike the rest fits any trend, and leaves no residual to doubt it by.
        if not abs(information.sum()) > 2 * np.abs(information).max():
            return False
        slope = excess @ centred / information.sum()
        left = (excess * centred - slope * information) / (1 - information / information.sum())
        is_clear = abs(excess @ centred) > _CLEAR * np.sqrt(left @ left)
        return bool(is_clear and abs(slope * (missed @ centred)) > self.error)

    @cached_property
    def _weight(self) -> Array:
        weight = self.within.sample.estimating_weight
        return weight[self.within.points.row] / total(weight.sum())

    @cached_property
    def _treated(self) -> Array:
        return self._mean(self.within.treatment)

    def _mean(self, values: Array) -> Array:
        weight = self._weight[: len(self.gradient)]
        return quotient(self.within.sums(weight * values[: len(weight)]), self.within.sums(weight))

    def _gap(self, values: Array) -> Array:
        fixed = self.within.sample.fixed
        assert fixed is not None
        gap = values - self._mean(values)[fixed.level[self.within.points.row, 0]]
        # A column that describes whole levels leaves only rounding error.
        return gap * (np.abs(gap) > 1e-9 * np.abs(values))

    def _asked(self, gap: Array) -> Array:
        return self.within.sums(self._weight * self.within.linear * gap)

    def _given(self, gap: Array, instrument: Array) -> Array:
        terms = self._weight * self.within.curvature * gap
        return self.within.sums(terms[: len(instrument)] * instrument)
