"""A first guess at the representer of a dose that is drawn afresh, whatever the row.

That is the dose's density among all rows, over its density given the row's features. The guess
takes the features to shift the dose's normal scores, which suits a skewed dose as well as any.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.ndimage import gaussian_filter1d

import objectives
from boostdml.data.sample import Sample
from boostdml.learners.engine import CrossFit
from objectives.base import Array, Objective

_GRID = np.linspace(-8, 8, 321)
"""In standard deviations."""
_UNREAD = 1e-3
"""The ratio at a dose that is never drawn. It is zero, but a guess has to be positive."""


@dataclass(frozen=True)
class Dose:
    values: Array
    """The distinct doses, in order."""
    scores: Array
    """The normal score of each."""
    mean: Array
    """Each row's held-out mean score."""
    own: Array
    """Each row's observed score."""
    weight: Array
    coefficients: float

    @classmethod
    def learn(cls, doses: Array, sample: Sample, fit: Callable[[Objective], CrossFit]) -> Dose:
        values, place = np.unique(doses, return_inverse=True)
        mass = np.bincount(place, sample.weight)
        scores = special.ndtri((np.cumsum(mass) - mass / 2 + 0.5) / (mass.sum() + 1))
        learned = fit(objectives.SquaredError(scores[place]))
        mean, weight = learned.held_out[:, 0], sample.learning_weight
        return cls(values, scores, mean, scores[place], weight, learned.free_coefficients)

    def ratio(self, doses: Array, row: Array, is_drawn: Array) -> Array:
        """At some points, of which ``is_drawn`` marks those that the target reads."""
        score = np.interp(doses, self.values, self.scores)
        overall = _density(self.own, self.weight, score)
        given = _density(self.own - self.mean, self.weight, score - self.mean[row])
        # As a propensity is floored, so that no one row can hold most of the variance.
        ratio = overall / np.maximum(given, overall / np.sqrt(self.weight.sum()) + 1e-300)
        drawn = doses[is_drawn]
        is_inside = (doses >= drawn.min(initial=np.inf)) & (doses <= drawn.max(initial=-np.inf))
        return np.maximum(ratio * is_inside, _UNREAD)


def _density(values: Array, weight: Array, at: Array) -> Array:
    """A kernel estimate with Silverman's bandwidth, on values whose mean is about zero."""
    spread = np.sqrt(np.average(values**2, weights=weight)) or 1.0
    step, edges = _GRID[1] - _GRID[0], np.convolve(_GRID, [0.5, 0.5], "valid")
    mass = np.bincount(np.searchsorted(edges, values / spread), weight, len(_GRID))
    smooth = gaussian_filter1d(mass, 1.06 * weight.sum() ** -0.2 / step)
    return np.asarray(np.interp(at / spread, _GRID, smooth) / (weight.sum() * step * spread))
