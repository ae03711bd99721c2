"""A fitted function: for each fold, a smooth model and the trees on top of it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from boostdml.data.points import Points
from boostdml.data.sample import NO_FOLD
from boostdml.learners.basis import Basis
from boostdml.learners.boosting import Forest
from boostdml.learners.terms import Inputs, SmoothModel
from boostdml.learners.threads import in_threads
from objectives.base import Array

_CHUNK = 8192
"""Points evaluated at once: few enough for their columns to stay in the cache."""


def chunks(indices: Array) -> Iterator[tuple[slice, Array]]:
    for start in range(0, len(indices), _CHUNK):
        yield slice(start, start + _CHUNK), indices[start : start + _CHUNK]


def inputs_for(basis: Basis, models: Sequence[SmoothModel], matrix: Array) -> Inputs:
    wanted = {column for model in models for column in model.reads}
    return Inputs(matrix, basis.evaluate(matrix, wanted))


@dataclass(frozen=True)
class FittedFunction:
    basis: Basis
    models: tuple[SmoothModel, ...]
    forests: tuple[Forest, ...] = ()

    def by_fold(self, points: Points, indices: Array, threads: int = 1) -> Array:
        """Every fold's prediction at some points, ``(folds, points, outputs)``."""
        raw = np.empty((len(self.models), len(indices), len(self.models[0].constant)))

        def fill(chunk: tuple[slice, Array]) -> None:
            inputs = inputs_for(self.basis, self.models, points.matrix(chunk[1]))
            raw[:, chunk[0]] = [model.predict(inputs) for model in self.models]
            for forest in self.forests:
                raw[:, chunk[0], list(forest.outputs)] += forest.predict(inputs.matrix)

        # The boosters bring their own threads.
        list(in_threads(fill, list(chunks(indices)), 1 if self.forests else threads))
        return raw

    def predict(self, points: Points, indices: Array, fold: Array | None = None) -> Array:
        """By each point's own fold, or the mean of all where it has none, ``(points, outputs)``."""
        fold = np.full(len(indices), NO_FOLD) if fold is None else fold
        raw = np.empty((len(indices), len(self.models[0].constant)))
        for each in np.unique(fold):
            here = np.flatnonzero(fold == each)
            for part, chunk in chunks(indices[here]):
                if each == NO_FOLD:
                    raw[here[part]] = self.by_fold(points, chunk).mean(axis=0)
                else:
                    raw[here[part]] = self._of_fold(points.matrix(chunk), each)
        return raw

    def _of_fold(self, matrix: Array, fold: int) -> Array:
        model = self.models[fold]
        raw = model.predict(inputs_for(self.basis, [model], matrix))
        for forest in self.forests:
            raw[:, list(forest.outputs)] += forest.predict(matrix)[fold]
        return raw
