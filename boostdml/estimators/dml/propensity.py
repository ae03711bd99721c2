"""A first guess at the size of a representer, where a target sets a column to a few levels.

There the representer is an inverse chance times something tame. The logistic loss learns that
chance with far less noise than the Riesz loss would, which is left to learn the rest.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

import objectives
from boostdml.data.features import Encoder
from boostdml.data.points import Points
from boostdml.data.sums import gather, weighted_mean
from boostdml.estimators.view import View
from boostdml.learners.engine import CrossFit, Engine
from boostdml.learners.linear.basis import Basis
from boostdml.learners.smooth.start import Hints
from boostdml.learners.structure import Structure
from boostdml.learners.within import overlap_floor
from boostdml.notes import Notes
from objectives.base import Array

_MOST_LEVELS = 4
_FEWEST_AT_LEVEL = 10


class Size(NamedTuple):
    """A positive function of the points or of the rows."""

    values: Array
    free_coefficients: float = 0.0


@dataclass
class Propensities:
    """Each level's chance is learned once for a split, whichever targets ask for it."""

    engine: Engine
    notes: Notes
    _known: dict[tuple[int, float], tuple[Array, float]] = field(default_factory=dict)

    def size(self, view: View, linear: Array, model: CrossFit) -> Size:
        points, size = view.points, np.ones(len(view.points))
        # Only an unrestricted class holds the product of its members with such a function.
        is_free = model.structure.is_full and self.engine.learner.start == "smooth"
        if not is_free or len(points.set_features) != 1 or len(points.encoder.names) == 1:
            return Size(size)
        at = points.set_features[0]
        values, read = points.feature(at), linear.any(axis=(1, 2))
        levels = _levels(values[read])
        if len(levels) > _MOST_LEVELS:
            return Size(size)
        chances = [self._chance(view, at, level, model) for level in levels]
        for level, chance in zip(levels, chances, strict=True):
            here = values == level
            size[here] = 1 / chance.values[points.row[here]]
        # Among the treated, say, a point is read only as often as its row is treated.
        reading = _levels(values[points.row[read]])
        if len(reading) == 1:
            size *= self._chance(view, at, reading[0], model).values[points.row]
        return Size(size, max((each.free_coefficients for each in chances), default=0.0))

    def _chance(self, view: View, at: int, level: float, model: CrossFit) -> Size:
        """Of one level of a feature given the others, held out, ``(rows,)``."""
        sample, column = view.sample, view.points.observed[:, at]
        learning = sample.learning_weight > 0
        there = column == level
        if min(sample.units_among(learning & each) for each in (there, ~there)) < _FEWEST_AT_LEVEL:
            return Size(np.ones(sample.n_rows))
        levels = _levels(column)
        # One fit serves both levels of a binary column.
        fitted = levels[1] if len(levels) == 2 else level
        if (at, fitted) not in self._known:
            self._known[at, fitted] = self._log_odds(view, at, fitted, model)
        log_odds, coefficients = self._known[at, fitted]
        chance = expit(log_odds * (1 if fitted == level else -1))
        share = weighted_mean(there.astype(float), sample.learning_weight)
        floor = overlap_floor(share, sample.units_among(learning))
        return Size(chance.clip(min=floor), coefficients)

    def _log_odds(self, view: View, at: int, level: float, model: CrossFit) -> tuple[Array, float]:
        features, observed = view.points.encoder.features, view.points.observed
        others = [each for each in range(len(features)) if each != at]
        encoder = Encoder(tuple(features[each] for each in others))
        # A column that a target adds comes last, and then the others need no copy.
        matrix = observed[:, :at] if at == len(others) else observed[:, others]
        learned = self.engine.learn(
            objectives.Logistic(observed[:, at] == level),
            Points.of(encoder, matrix),
            replace(view.sample, fixed=None),
            Structure.parse("full", encoder.names, ["log_odds"]),
            # A wild log odds at one far row would give that row most of the variance.
            Basis(tuple(model.function.basis.parts[each].trimmed() for each in others)),
            Hints(may_be_rough=model.has_trees, is_weight=True),
        )
        names = features[at].levels
        shown = f"{level:g}" if names is None else names[int(level)]
        learned.report.record(self.notes, f"chance of {features[at].name}={shown}", "propensity")
        return learned.held_out[:, 0], learned.free_coefficients


def _levels(values: Array) -> Array:
    """The distinct values, or at least too many of them."""
    first = np.unique(values[:1000])
    own = first if len(first) > _MOST_LEVELS else np.unique(values)
    return np.unique(np.concatenate(gather(own[: _MOST_LEVELS + 1])))
