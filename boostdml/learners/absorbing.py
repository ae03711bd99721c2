"""A risk with fixed effects: whatever the scores, each level's constant is at its best."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boostdml.data.fixed_effects import FixedEffects
from boostdml.data.sample import NO_FOLD
from boostdml.data.sums import total
from boostdml.learners.risk import Risk
from objectives.base import Array

_NEWTON_STEPS = 40  # A level with no events falls by about 1 a step.
_LONGEST_STEP = 1.5
"""On a log scale. Newton's method overshoots a logistic loss from more than about 2 away."""
_DAMPING = 1e-6
"""Of the mean curvature. It stops the constant of a level with no events from falling for ever."""
_SETTLED = 1e-4
"""The mean squared step of a level, in its standard errors."""


@dataclass(frozen=True)
class Absorber:
    """For an objective of one output."""

    risk: Risk
    fixed: FixedEffects
    """At the risk's points."""

    @classmethod
    def of(cls, risk: Risk) -> Absorber | None:
        fixed = risk.sample.fixed
        return None if fixed is None else cls(risk, fixed.take(risk.row))

    def best(self, raw: Array, weight: Array | None = None) -> Array:
        """The scores, with each level moved to where its loss is least."""
        objective, fixed = self.risk.objective, self.fixed
        weight = self.risk.weight if weight is None else weight
        for _ in range(1 if objective.quadratic else _NEWTON_STEPS):
            with np.errstate(all="ignore"):
                gradient, curvature = objective.derivatives(raw)
                slope = np.where(weight > 0, weight * gradient[:, 0], 0.0)
                bend = np.where(weight > 0, weight * curvature[:, 0, 0], 0.0)
                information, squares = total(np.array([bend.sum(), slope @ gradient[:, 0]]))
            if not 0 < information < np.inf:
                break
            score = fixed.sums(slope)[:, None]
            if objective.quadratic:
                return raw - fixed.at_rows(fixed.solve(bend, score))
            step = fixed.solve(bend, score, _DAMPING * information / total(weight.sum()))
            raw = raw - fixed.at_rows(step.clip(-_LONGEST_STEP, _LONGEST_STEP))
            if np.sum(step * score) <= _SETTLED * fixed.n_levels * squares / information:
                break
        return raw

    def centre(self, columns: Array, curvature: Array) -> None:
        """Leaves of ``(columns, points)`` what the levels' constants could not stand in for."""
        self.fixed.centre(columns, self.risk.weight * curvature[:, 0, 0])

    def aligned(self, by_fold: Array) -> Array:
        """Each point's score by its own fold, from ``(folds, points, 1)``.

        No fold has learned where a level lies, so they are first made to agree on that.
        """
        scores, fold = by_fold[:, :, 0].T, self.risk.fold
        mean = scores.mean(axis=1, keepdims=True)
        scores = scores - self.fixed.between(scores - mean, self.risk.weight)
        own = scores[np.arange(len(fold)), fold]
        return np.where(fold[:, None] == NO_FOLD, mean, own[:, None])

    def held_out(self, by_fold: Array) -> Array:
        """The same, with the levels' constants, which are fitted on all of their rows."""
        return self.best(self.aligned(by_fold))
