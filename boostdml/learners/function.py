"""A fitted function: for each fold, a smooth model and the trees on top of it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from boostdml.data.points import Points
from boostdml.data.sample import NO_FOLD
from boostdml.learners.basis import Basis
from boostdml.learners.boosting import Forest
from boostdml.learners.terms import Inputs, SmoothModel
from objectives.base import Array

_CHUNK = 8192
"""Points evaluated at once: few enough for their columns to stay in the cache."""


def chunks(indices: Array) -> Iterator[tuple[slice, Array]]:
    for start in range(0, len(indices), _CHUNK):
        yield slice(start, start + _CHUNK), indices[start : start + _CHUNK]


@dataclass(frozen=True)
class FittedFunction:
    basis: Basis
    models: tuple[SmoothModel, ...]
    forests: tuple[Forest, ...] = ()

    def by_fold(self, points: Points, indices: Array) -> Array:
        """Every fold's prediction at some points, ``(folds, points, outputs)``."""
        raw = np.empty((len(self.models), len(indices), len(self.models[0].constant)))
        for part, chunk in chunks(indices):
            inputs = Inputs.of(self.basis, points.matrix(chunk))
            raw[:, part] = [model.predict(inputs) for model in self.models]
            for forest in self.forests:
                raw[:, part, list(forest.outputs)] += forest.predict(inputs.matrix)
        return raw

    def predict(self, points: Points, indices: Array, fold: Array | None = None) -> Array:
        """By each point's own fold, or the mean of all where it has none, ``(points, outputs)``."""
        raw = np.empty((len(indices), len(self.models[0].constant)))
        for part, chunk in chunks(indices):
            every = self.by_fold(points, chunk)
            raw[part] = every.mean(axis=0)
            if fold is not None:
                own = np.flatnonzero(fold[part] != NO_FOLD)
                raw[part][own] = every[fold[part][own], own]
        return raw
