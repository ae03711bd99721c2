"""Automatic derivatives of a row-wise function that is written in plain NumPy and SciPy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from objectives.autodiff.differences import require_finite, require_separate_rows, require_slopes
from objectives.validation import Array

RowFunction = Callable[[Any], Any]

VALUE_FIX = "look for missing values, an overflow, or a logarithm or division at zero"
DERIVATIVE_FIX = (
    "look for a root or power at zero; both branches of numpy.where must be finite in every row, "
    "so guard the argument, as in log(where(x > 0, x, 1))"
)
AUTOGRAD_FIX = (
    "part of the function is hidden from autograd; write it with autograd.numpy and "
    "autograd.scipy, and do not round theta or convert it to plain numbers"
)


def value_and_gradient(function: RowFunction, raw: ArrayLike) -> tuple[Array, Array]:
    """Each row's value, ``(rows,)``, and its gradient in that row's scores, ``(rows, outputs)``.

    ``function`` maps raw scores, ``(rows, outputs)``, to one value for each row. The gradient is
    right only if rows do not mix, which ``check_gradient`` tests.
    """
    from objectives.autodiff import tracing

    scores = _scores(raw)
    values, gradient = tracing.first_order(_row_wise(function, "the function"), scores)
    return np.array(values, dtype=float), np.asarray(gradient, dtype=float)


def gradient_and_hessian(function: RowFunction, raw: ArrayLike) -> tuple[Array, Array]:
    """``(rows, outputs)`` and ``(rows, outputs, outputs)``, from one call of ``function``."""
    from objectives.autodiff import tracing

    return tracing.second_order(_row_wise(function, "the function"), _scores(raw))


def gradient_and_jacobian(gradient: RowFunction, raw: ArrayLike) -> tuple[Array, Array]:
    """The result of ``gradient``, ``(rows, outputs)``, and the Hessian that it implies."""
    from objectives.autodiff import tracing

    return tracing.jacobian(gradient, _scores(raw))


def check_gradient(function: RowFunction, raw: ArrayLike, what: str) -> None:
    """Raise ``ValueError`` unless ``value_and_gradient`` is right for ``function`` at ``raw``.

    ``what`` names the function in the message, as in "the custom target".
    """
    from objectives.autodiff import tracing

    scores = _scores(raw)
    row_wise = _row_wise(function, what)

    def values(at: Array) -> Array:
        return np.asarray(row_wise(at.copy()), dtype=float)

    with np.errstate(all="ignore"):
        require_finite(values(scores), scores, what, VALUE_FIX)
        require_separate_rows(values, scores, what)
        try:
            gradient = value_and_gradient(row_wise, scores)[1]
        except tracing.NotDifferentiable as error:
            raise ValueError(f"in {what}, {error}") from error
    require_finite(gradient, scores, f"the gradient of {what}", DERIVATIVE_FIX)
    require_slopes(values, scores, gradient, f"the automatic gradient of {what}", AUTOGRAD_FIX)


def with_shape(result: Any, shape: tuple[int, ...], what: str) -> Any:
    """A function's result in ``shape``, from which it may differ only by axes of length one."""
    if not hasattr(result, "shape") or hasattr(result, "to_numpy"):
        result = np.asarray(result, dtype=float)
    found = tuple(result.shape)
    if found == shape:
        return result
    if found[:1] == shape[:1] and np.prod(found[1:]) == np.prod(shape[1:]) == 1:
        return result.reshape(shape)
    raise ValueError(
        f"{what} returned shape {found}; expected {shape}, with one entry for each row. theta is "
        "(rows, outputs), so take an output as theta[:, 0], and do not sum over rows"
    )


def _row_wise(function: RowFunction, what: str) -> RowFunction:
    return lambda raw: with_shape(function(raw), (len(raw),), what)


def _scores(raw: ArrayLike) -> Array:
    scores = np.asarray(raw, dtype=float)
    if scores.ndim != 2:
        raise ValueError(f"raw scores have shape {scores.shape}; expected (rows, outputs)")
    return scores
