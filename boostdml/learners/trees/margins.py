"""Every fold's scores while trees are added, and the derivatives that the boosters are given."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from boostdml.data.sums import total, totals
from boostdml.errors import DataError
from boostdml.learners.absorbing import Absorber
from boostdml.learners.algebra import even_slices, times
from boostdml.learners.linear import newton
from boostdml.learners.risk import Risk
from boostdml.learners.structure import Structure
from boostdml.learners.threads import in_threads
from objectives.base import Array
from objectives.whitening import gradient_scale, rotate

_BOOSTING_CHUNK = 16_384  # Every fold's derivatives at so many points stay in the cache.

Margins = dict[tuple[int, ...], Array]
"""For each booster's outputs, the sum of its trees so far, ``(points, folds, outputs)``."""


@dataclass(frozen=True)
class _Chunk:
    part: slice
    risk: Risk


class FoldScores:
    """Works a chunk of points at a time, so that no fold needs a copy of its training points."""

    def __init__(self, risk: Risk, start: Array, threads: int) -> None:
        n_folds, n_points, n_outputs = start.shape
        self._risk, self._start, self._threads = risk, start, threads
        parts = even_slices(n_points, _BOOSTING_CHUNK)
        self._chunks = [_Chunk(part, risk.take(part)) for part in parts]
        self._rotation = np.tile(np.eye(n_outputs), (n_folds, 1, 1))
        self._scale = np.ones((n_folds, 1, n_outputs))
        # Both libraries read derivatives fastest with each output's points together.
        shape = (n_folds, n_outputs, n_points)
        self._gradient, self._curvature = np.zeros((2, *shape), dtype=np.float32)
        self._has_curvature = self._is_broken = False
        self._absorber = Absorber.of(risk)
        self._effects = np.zeros((n_folds + 1, n_points, 1) if self._absorber else 0)
        """Each fold's fixed effects at the points, and last those of the held-out scores."""

    @property
    def to_raw(self) -> Array:
        """From the trees' scores to raw ones, ``(folds, outputs, outputs)``."""
        return self._rotation * self._scale

    def whiten(self, structure: Structure) -> None:
        """Gives each fold coordinates in which its curvature and gradients have unit scale."""

        def moments(chunk: _Chunk) -> Array:
            return np.array(
                [
                    [np.tensordot(weight, curvature, 1), (gradient.T * weight) @ gradient]
                    for weight, gradient, curvature in self._derivatives(chunk, {})
                ]
            )

        self._refit_effects({})
        sample = self._risk.sample
        n_folds, _, n_outputs = self._start.shape
        by_chunk = in_threads(moments, self._chunks, self._threads)
        sums, own = totals(
            sum(by_chunk, np.zeros((n_folds, 2, n_outputs, n_outputs))),
            np.bincount(sample.fold.clip(min=0), sample.learning_weight, n_folds),
        )
        for fold, (curvature, squares) in enumerate(sums / (own.sum() - own)[:, None, None, None]):
            rotation = self._rotation[fold] = newton.block_whitening(curvature, structure)
            self._scale[fold] = gradient_scale(rotation, squares)

    def differentiate(self, margins: Margins) -> None:
        self._refit_effects(margins)
        keep_curvature = self._has_curvature and self._risk.objective.quadratic

        def fill(chunk: _Chunk) -> float:
            for fold, (weight, gradient, curvature) in enumerate(self._derivatives(chunk, margins)):
                rotation = self._rotation[fold]
                turned = times(gradient, rotation / self._scale[fold])
                np.multiply(turned.T, weight, out=self._gradient[fold, :, chunk.part])
                if not keep_curvature:
                    diagonal = np.diagonal(rotate(curvature, rotation), axis1=1, axis2=2)
                    self._curvature[fold, :, chunk.part] = diagonal.T.clip(min=0) * weight
            filled = self._gradient[:, :, chunk.part], self._curvature[:, :, chunk.part]
            return float(not all(np.isfinite(each).all() for each in filled))

        self._has_curvature = True
        self._is_broken = any([*in_threads(fill, self._chunks, self._threads)])
        if self._is_broken:
            # This worker must still join the others' round, after which all of them stop.
            self._gradient[:] = self._curvature[:] = 0.0

    def require_finite(self) -> None:
        """Neither library checks: one NaN passes for a round with nothing to learn."""
        if total(self._is_broken):
            raise DataError(
                "the loss's derivatives became infinite or NaN while boosting; look for extreme "
                "outcomes or weights, or lower the learner's learning_rate"
            )

    def derivatives(self, outputs: tuple[int, ...]) -> tuple[Array, Array]:
        """The last gradient and curvature of some outputs, ``(points, folds × outputs)``."""
        n_folds, n_outputs, n_points = self._gradient.shape
        own = list(outputs) if len(outputs) < n_outputs else slice(None)
        shape = (n_folds * len(outputs), n_points)
        return self._gradient[:, own].reshape(shape).T, self._curvature[:, own].reshape(shape).T

    def by_fold(self, margin: Array) -> Array:
        """A booster's scores, which have the shape of ``derivatives``, as one of ``Margins``."""
        return margin.reshape(len(margin), len(self._start), margin.shape[1] // len(self._start))

    def add_to_start(self, margins: Margins) -> None:
        for chunk, fold in product(self._chunks, range(len(self._start))):
            self._start[fold, chunk.part] = self._raw(chunk, fold, margins)

    def held_out(self, margins: Margins) -> tuple[Array, float]:
        """Each point's scores by its own fold, ``(points, outputs)``, and the risk at them."""
        if self._absorber:
            own = self._absorber.aligned(self._by_fold(margins))
            best = self._absorber.best(own + self._effects[-1])
            self._effects[-1] = best - own
            return best, self._risk.value(best)
        raw = np.empty(self._start.shape[1:])

        def fill(chunk: _Chunk) -> float:
            fold = chunk.risk.fold
            point = np.arange(len(fold)) + chunk.part.start
            own = self._start[fold, point]
            for outputs, margin in margins.items():
                for scores, output in zip(margin[point, fold].T, outputs, strict=True):
                    own += self.to_raw[:, :, output].take(fold, axis=0) * scores[:, None]
            raw[chunk.part] = own
            with np.errstate(all="ignore"):
                return float(chunk.risk.weight @ chunk.risk.values(own))

        value = float(total(sum(in_threads(fill, self._chunks, self._threads))))
        return raw, value if np.isfinite(value) else np.inf

    def _by_fold(self, margins: Margins) -> Array:
        whole = _Chunk(slice(None), self._risk)
        return np.array([self._raw(whole, fold, margins) for fold in range(len(self._start))])

    def _refit_effects(self, margins: Margins) -> None:
        if self._absorber is None:
            return
        for fold, raw in enumerate(self._by_fold(margins)):
            weight = self._risk.weight * (self._risk.fold != fold)
            self._effects[fold] = self._absorber.best(raw + self._effects[fold], weight) - raw

    def _raw(self, chunk: _Chunk, fold: int, margins: Margins) -> Array:
        raw = self._start[fold, chunk.part]
        for outputs, margin in margins.items():
            raw = raw + times(margin[chunk.part, fold], self.to_raw[fold].T[list(outputs)])
        return raw

    def _derivatives(self, chunk: _Chunk, margins: Margins) -> Iterator[tuple[Array, Array, Array]]:
        """Each fold's weights, which are zero at its own points, its gradient and its curvature."""
        risk = chunk.risk
        for fold in range(len(self._start)):
            raw, training = self._raw(chunk, fold, margins), risk.fold != fold
            if self._absorber:
                raw = raw + self._effects[fold, chunk.part]
            with np.errstate(all="ignore"):
                gradient, curvature = risk.derivatives(raw)
                is_finite = np.isfinite(gradient.sum() + curvature.sum())
            if not is_finite:
                # A wild prediction at a fold's own point is no fault of its training.
                gradient = np.where(training[:, None], gradient, 0.0)
                curvature = np.where(training[:, None, None], curvature, 0.0)
            yield risk.weight * training, gradient, curvature
