"""A fitted function: for each fold, a smooth model and the trees on top of it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from boostdml.data.features import Encoder
from boostdml.data.points import Points
from boostdml.data.sample import NO_FOLD
from boostdml.learners.algebra import chunks
from boostdml.learners.linear.basis import Basis, Curve
from boostdml.learners.linear.terms import Inputs, ModelStack, SmoothModel, columns_read
from boostdml.learners.threads import in_threads
from boostdml.learners.trees.boosting import Forest
from objectives.base import Array

_INWARD = 0.25
"""The share of a feature's range over which the slope at its end is read."""


@dataclass(frozen=True)
class LevelEffects:
    """What each level of one feature adds to a function of one output. A new level adds nothing."""

    feature: int
    values: Array
    """In order, with NaN last."""
    effects: Array
    errors: Array | None = None
    """The standard error of each, and then that of a new level."""

    def predict(self, matrix: Array) -> Array:
        return np.append(self.effects, 0.0)[self.places(matrix), None]

    def places(self, matrix: Array) -> Array:
        """Of each point's level among the values, and -1 for a new one."""
        column = matrix[:, self.feature]
        place = np.searchsorted(self.values, column).clip(max=len(self.values) - 1)
        nearest = self.values[place]
        is_known = (nearest == column) | (np.isnan(nearest) & np.isnan(column))
        return np.where(is_known, place, -1)


@dataclass(frozen=True)
class Ensemble:
    basis: Basis
    models: tuple[SmoothModel, ...]
    forests: tuple[Forest, ...] = ()
    levels: tuple[LevelEffects, ...] = ()
    spread: SmoothModel | None = None
    """Independent errors of the smooth model, as further sets of outputs: see ``spread.py``."""

    def errors(self, points: Points, indices: Array) -> Array:
        """Its move by one standard deviation of each error, ``(points, errors, outputs)``."""
        assert self.spread is not None
        matrix, n_outputs = points.matrix(indices), len(self.models[0].constant)
        found = [
            self.spread.predict(Inputs.of(self.basis, matrix, columns_read(self.spread.terms)))
        ]
        found += [e.errors[e.places(matrix), None] for e in self.levels if e.errors is not None]
        found.append(self._past_the_ends(points.encoder, matrix))
        return np.hstack(found).reshape(len(indices), -1, n_outputs)

    def _past_the_ends(self, encoder: Encoder, matrix: Array) -> Array:
        """The function is level past a feature's range, where the truth may go on as it came."""
        edge, ranges = matrix.copy(), np.ones(matrix.shape[1])
        for at, part in enumerate(self.basis.parts):
            is_id = any(each.feature == at for each in self.levels)
            if isinstance(part, Curve) and part.high > part.low and not is_id:
                edge[:, at], ranges[at] = (
                    matrix[:, at].clip(part.low, part.high),
                    part.high - part.low,
                )
        beyond = np.nan_to_num(matrix - edge)
        reach = np.abs(beyond / ranges).max(axis=1, initial=0) / _INWARD
        rows, moves = np.flatnonzero(reach), np.zeros((len(matrix), len(self.models[0].constant)))
        if len(rows):
            reach = reach[rows, None]
            both = Points.of(encoder, np.vstack([edge[rows], edge[rows] - beyond[rows] / reach]))
            at_edge, inside = np.split(self.predict(both, np.arange(len(both))), 2)
            moves[rows] = (at_edge - inside) * reach
        return moves

    def by_fold(
        self, points: Points, indices: Array, threads: int = 1, precision: type = np.float64
    ) -> Array:
        """Every fold's prediction at some points, ``(folds, points, outputs)``."""
        raw = np.empty((len(self.models), len(indices), len(self.models[0].constant)))
        for part, found in self._in_chunks(points, indices, threads, precision):
            raw[:, part] = found
        return raw

    def predict(
        self, points: Points, indices: Array, fold: Array | None = None, threads: int = 1
    ) -> Array:
        """By each point's own fold, or the mean of all where it has none, ``(points, outputs)``."""
        fold = np.full(len(indices), NO_FOLD) if fold is None else fold
        raw = np.empty((len(indices), len(self.models[0].constant)))
        for part, found in self._in_chunks(points, indices, threads, np.float64):
            own, apart = fold[part], fold[part] == NO_FOLD
            raw[part] = found[own, np.arange(len(own))]
            raw[part][apart] = found[:, apart].mean(axis=0)
        return raw

    def _in_chunks(
        self, points: Points, indices: Array, threads: int, precision: type
    ) -> Iterator[tuple[slice, Array]]:
        def predict(chunk: tuple[slice, Array]) -> tuple[slice, Array]:
            matrix = points.matrix(chunk[1])
            raw = self._stack.predict(Inputs.of(self.basis, matrix, self._stack.reads, precision))
            for forest in self.forests:
                raw[:, :, list(forest.outputs)] += forest.predict(matrix)
            for each in self.levels:
                raw += each.predict(matrix)
            return chunk[0], raw

        # The boosters bring their own threads.
        return in_threads(predict, list(chunks(indices)), 1 if self.forests else threads)

    @cached_property
    def _stack(self) -> ModelStack:
        return ModelStack(self.models)
