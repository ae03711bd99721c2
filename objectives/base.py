"""What every objective offers: each row's loss and its derivatives in the raw score."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


class Objective(ABC):
    """A loss on fixed rows, as a function of raw scores of shape ``(rows, outputs)``.

    A subclass gives the unweighted ``_value`` and ``_derivatives``, and ``_hessian`` where the
    exact Hessian is not the curvature. Every array attribute holds one entry for each row.
    """

    n_outputs: int = 1
    quadratic: bool = False
    """Whether the curvature is the same at every raw score."""
    curvature_is_exact: bool = True
    """Whether ``hessian`` and ``curvature`` are the same."""

    def __init__(self, n_rows: int, weights: ArrayLike | None) -> None:
        self.n_rows = n_rows
        self.weights = None if weights is None else np.asarray(weights, dtype=float)

    @abstractmethod
    def _value(self, raw: Array) -> Array: ...

    @abstractmethod
    def _derivatives(self, raw: Array) -> tuple[Array, Array]: ...

    def _hessian(self, raw: Array) -> Array:
        return self._derivatives(raw)[1]

    def _initial(self) -> Array:
        """A constant score, ``(outputs,)``, from which Newton's method can start."""
        return np.zeros(self.n_outputs)

    def _anchor(self) -> Array:
        """Precision, ``(outputs,)``, of a pull toward zero that keeps a flat direction finite.

        It counts once for the whole sample, and is worth a fraction of one row.
        """
        return np.zeros(self.n_outputs)

    def value(self, raw: ArrayLike) -> Array:
        """Each row's weighted loss, ``(rows,)``."""
        return self._weighted(self._value(self._scores(raw)))

    def gradient(self, raw: ArrayLike) -> Array:
        """``(rows, outputs)``."""
        return self._weighted(self._derivatives(self._scores(raw))[0])

    def hessian(self, raw: ArrayLike) -> Array:
        """The exact Hessian, ``(rows, outputs, outputs)``."""
        return self._weighted(self._hessian(self._scores(raw)))

    def curvature(self, raw: ArrayLike) -> Array:
        """A stand-in for the Hessian that is never indefinite, ``(rows, outputs, outputs)``."""
        return self._weighted(self._derivatives(self._scores(raw))[1])

    def derivatives(self, raw: ArrayLike) -> tuple[Array, Array]:
        """The gradient and the curvature, in one pass."""
        gradient, curvature = self._derivatives(self._scores(raw))
        return self._weighted(gradient), self._weighted(curvature)

    def take(self, rows: Array | slice) -> Self:
        """The same objective on some of its rows, given by position."""
        taken = copy.copy(self)
        for name, held in vars(self).items():
            if isinstance(held, np.ndarray):
                setattr(taken, name, held[rows])
        taken.n_rows = len(range(self.n_rows)[rows]) if isinstance(rows, slice) else len(rows)
        return taken

    def _scores(self, raw: ArrayLike) -> Array:
        scores = np.asarray(raw, dtype=float)
        if scores.ndim == 1 and self.n_outputs == 1:
            scores = scores[:, None]
        if scores.shape != (self.n_rows, self.n_outputs):
            raise ValueError(
                f"raw scores have shape {scores.shape}; expected (rows, outputs) = "
                f"{(self.n_rows, self.n_outputs)}"
            )
        return scores

    def _weighted(self, terms: Array) -> Array:
        if self.weights is None:
            return terms
        return terms * self.weights.reshape(-1, *[1] * (terms.ndim - 1))
