"""The sum of several losses on the same rows, each on its own outputs."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from objectives.base import Array, Mean, Objective


class Product(Objective):
    """The parts' outputs side by side. A part's own weights apply to that part alone."""

    def __init__(self, parts: Sequence[Objective], *, weights: ArrayLike | None = None) -> None:
        self.parts = tuple(parts)
        if not self.parts or not all(isinstance(part, Objective) for part in self.parts):
            raise ValueError("parts must be a sequence of one or more objectives")
        sizes = [part.n_rows for part in self.parts]
        if len(set(sizes)) > 1:
            raise ValueError(f"the parts have {sizes} rows; expected the same rows in each")
        super().__init__(sizes[0], weights)
        self.n_outputs = sum(part.n_outputs for part in self.parts)
        self.quadratic = all(part.quadratic for part in self.parts)
        self.is_row_wise = all(part.is_row_wise for part in self.parts)

    @property
    def curvature_is_exact(self) -> bool:  # type: ignore[override]
        return all(part.curvature_is_exact for part in self.parts)

    @property
    def log_outputs(self) -> Array:
        return np.concatenate([part.log_outputs for part in self.parts])

    def _blocks(self) -> Iterator[tuple[Objective, slice]]:
        start = 0
        for part in self.parts:
            yield part, slice(start, start + part.n_outputs)
            start += part.n_outputs

    def _weighted_parts(self) -> Iterator[Objective]:
        for part in self.parts:
            weighted = copy.copy(part)
            if self.weights is not None:
                weighted.weights = part._weighted(self.weights)
            yield weighted

    def _value(self, raw: Array) -> Array:
        total = np.zeros(self.n_rows)
        for part, outputs in self._blocks():
            total += part.value(raw[:, outputs])
        return total

    def _derivatives(self, raw: Array) -> tuple[Array, Array]:
        gradient = np.empty(raw.shape)
        curvature = np.zeros((*raw.shape, self.n_outputs))
        for part, outputs in self._blocks():
            gradient[:, outputs], curvature[:, outputs, outputs] = part.derivatives(raw[:, outputs])
        return gradient, curvature

    def _hessian(self, raw: Array) -> Array:
        hessian = np.zeros((*raw.shape, self.n_outputs))
        for part, outputs in self._blocks():
            hessian[:, outputs, outputs] = part.hessian(raw[:, outputs])
        return hessian

    def _booster_derivatives(self, raw: Array) -> tuple[Array, Array]:
        gradients, diagonals = zip(
            *(part._booster_derivatives(raw[:, outputs]) for part, outputs in self._blocks()),
            strict=True,
        )
        return self._weighted(np.hstack(gradients)), self._weighted(np.hstack(diagonals))

    def _booster_labels(self) -> tuple[Array, ...]:
        by_part = [part._booster_labels() for part in self.parts]
        return sum(by_part, ()) if all(by_part) else ()

    def _response(self, raw: Array) -> Array:
        return np.hstack([part._response(raw[:, outputs]) for part, outputs in self._blocks()])

    def _as_in(self, training: Self) -> Self:
        parts = (own._as_in(other) for own, other in zip(self.parts, training.parts, strict=True))
        return type(self)(list(parts), weights=self.weights)

    def first_guess(self) -> Array:
        return np.concatenate([part.first_guess() for part in self._weighted_parts()])

    def anchor(self, mean: Mean) -> tuple[Array, Array]:
        precisions, centres = zip(*(part.anchor(mean) for part in self.parts), strict=True)
        return np.concatenate(precisions), np.concatenate(centres)

    def _smallest_event(self) -> float:
        return min(part._smallest_event() for part in self.parts)

    def best_constant(self) -> Array:
        """The best constants of the parts, side by side."""
        return np.concatenate([part.best_constant() for part in self._weighted_parts()])

    def take(self, rows: Array | slice) -> Self:
        taken = super().take(rows)
        taken.parts = tuple(part.take(rows) for part in self.parts)
        return taken
