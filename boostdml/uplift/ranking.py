"""Predicted effects that judge each row by a model that was fitted without it.

If each fold were ranked by all the others, two folds would judge each other. Their errors then
move together, which can double a test's variance. So the five folds stand in a ring, and each is
ranked by the next two: of any two folds, only one has a say on the other.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import objectives
from boostdml.data.folds import random_folds
from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.learners.engine import Engine
from boostdml.learners.function import Ensemble
from boostdml.learners.smooth.start import Hints
from boostdml.learners.structure import Structure
from objectives.base import Array

N_FOLDS = 5
_INNER_FOLDS = 4
"""Within a ranking's own rows, to choose its rounds by."""
FEWEST_UNITS = 50
_SHUFFLED_ROWS = 2_000
_SHUFFLED_VALUES = 20_000_000
"""Importance is judged on fewer rows of a wide table, as its cost grows with the width squared."""


@dataclass(frozen=True)
class Scored:
    """Rows with a score each, whose mean given the features is the row's effect."""

    points: Points
    scores: Array
    sample: Sample
    engine: Engine

    def in_folds(self, n_folds: int, generator: np.random.Generator) -> Scored:
        sample, origin = random_folds(self.sample, [], n_folds, generator)
        return replace(self._take(origin), sample=sample)

    def _take(self, rows: Array) -> Scored:
        points = Points.of(self.points.encoder, np.asfortranarray(self.points.observed[rows]))
        return Scored(points, self.scores[rows], self.sample.take(rows), self.engine)

    def judging(self, fold: int) -> Scored:
        """The rows from which a fold's ranking is learned."""
        ahead = (self.sample.fold - fold) % N_FOLDS
        return self._take(np.flatnonzero((ahead > 0) & (ahead <= N_FOLDS // 2)))

    def learn(self, generator: np.random.Generator) -> Ensemble:
        """The effect as a function of the features: the DR-learner, for a binary treatment."""
        own = self.in_folds(_INNER_FOLDS, generator)
        structure = Structure.parse("full", own.points.encoder.names, ["effect"])
        objective, hints = (
            objectives.SquaredError(own.scores),
            Hints(undersmooth=False, is_simple=True, shares_search=False),
        )
        return self.engine.learn(objective, own.points, own.sample, structure, None, hints).function

    def predicted_by(self, function: Ensemble) -> Array:
        return _predict(function, self.points, self.points.observed)


def _predict(function: Ensemble, like: Points, matrix: Array) -> Array:
    return function.predict(Points.of(like.encoder, matrix), np.arange(len(matrix)))[:, 0]


def importance(function: Ensemble, scored: Scored, generator: np.random.Generator) -> pd.Series:
    """Each feature's share in how far shuffling it moves the predicted effects, in squares."""
    points, weight = scored.points, scored.sample.weight
    width = len(points.encoder.names)
    size = int(np.clip(_SHUFFLED_VALUES // width**2, 50, _SHUFFLED_ROWS))
    first, second = points.observed[
        generator.choice(len(weight), (2, size), p=weight / weight.sum())
    ]
    before, moves = _predict(function, points, first), np.zeros(width)
    for at in range(width):
        shuffled = first.copy(order="F")
        shuffled[:, at] = second[:, at]
        moves[at] = np.mean((_predict(function, points, shuffled) - before) ** 2)
    moves *= moves > 1e-24 * np.mean(before**2)
    names = pd.Index(points.encoder.names, name="feature")
    shares = pd.Series(moves / (moves.sum() or 1.0), names, name="importance")
    return shares.sort_values(ascending=False, kind="stable")
