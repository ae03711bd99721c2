"""A user's own loss, with automatic or supplied derivatives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from objectives.autodiff import automatic
from objectives.autodiff.differences import (
    CHECKED_ROWS,
    PROBED_ROWS,
    has_jumps,
    require_finite,
    require_separate_rows,
    require_slopes,
)
from objectives.base import Array, Objective, read_only
from objectives.semidefinite import shrink_to_semidefinite

RowFunction = Callable[[Any, Mapping[str, Array]], Any]

# Fits start at zero, where a smooth loss that is written in pieces, such as
# max(θ, 0) + log1p(exp(−|θ|)), has its seam and autograd would find no curvature.
_BESIDE_ZERO = 2.0**-100
_SMOOTH = "Smooth a kink, as in sqrt(r**2 + width**2) for abs(r), or use the Quantile loss"


class Custom(Objective):
    """The loss ``function(theta, row)``, where theta is ``(rows, outputs)``.

    ``row`` maps each name in ``columns`` to its array, and the result is each row's loss.
    Derivatives come from autograd, unless ``gradient`` and ``hessian``, which take the same
    arguments, supply them. ``initial`` is a constant score at which the loss is finite; the
    default is zero. Call ``check`` before fitting.
    """

    curvature_is_exact = False

    def __init__(
        self,
        function: RowFunction,
        columns: Mapping[str, ArrayLike],
        n_outputs: int,
        *,
        gradient: RowFunction | None = None,
        hessian: RowFunction | None = None,
        initial: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        for name, given in (("function", function), ("gradient", gradient), ("hessian", hessian)):
            if not callable(given) and (given is not None or name == "function"):
                raise ValueError(f"{name} is not callable; expected a function of (theta, row)")
        if not isinstance(n_outputs, int | np.integer) or n_outputs < 1:
            raise ValueError(f"n_outputs is {n_outputs!r}; expected a positive whole number")
        self.columns = {name: np.asarray(values) for name, values in columns.items()}
        lengths = {values.shape[:1] for values in self.columns.values()}
        if len(lengths) != 1 or () in lengths:
            shapes = {name: values.shape for name, values in self.columns.items()}
            raise ValueError(
                f"the columns have shapes {shapes}; expected one or more arrays of the same length"
            )
        super().__init__(lengths.pop()[0], weights)
        self.n_outputs = int(n_outputs)
        self.function = function
        self.gradient_function = gradient
        self.hessian_function = hessian
        # A tuple, since ``take`` treats every array as one entry for each row.
        self.initial = None if initial is None else _constant(initial, self.n_outputs)

    def take(self, rows: Array | slice) -> Self:
        taken = super().take(rows)
        taken.columns = {name: values[rows] for name, values in self.columns.items()}
        return taken

    def gradient(self, raw: ArrayLike) -> Array:
        """``(rows, outputs)``."""
        return self._weighted(self._gradient(self._scores(raw)))

    def _bound(self, function: RowFunction, what: str, order: int) -> automatic.RowFunction:
        """``function`` of theta alone, held to the shape of a derivative of that order."""
        row = _Row((name, read_only(values)) for name, values in self.columns.items())
        shape = (self.n_rows, *[self.n_outputs] * order)
        return lambda theta: automatic.with_shape(function(theta, row), shape, what)

    def _evaluate(self, function: RowFunction, what: str, order: int, raw: Array) -> Array:
        # A line search that steps too far needs a loss that is not finite, not a warning.
        with np.errstate(all="ignore"):
            return np.array(self._bound(function, what, order)(raw.copy()), dtype=float)

    def _value(self, raw: Array) -> Array:
        return self._evaluate(self.function, "the loss", 0, raw)

    @np.errstate(all="ignore")
    def _gradient(self, raw: Array) -> Array:
        if self.gradient_function is not None:
            return self._evaluate(self.gradient_function, "gradient", 1, raw)
        loss = self._bound(self.function, "the loss", 0)
        return automatic.value_and_gradient(loss, _off_the_seam(raw))[1]

    @np.errstate(all="ignore")
    def _gradient_and_hessian(self, raw: Array) -> tuple[Array, Array]:
        if self.hessian_function is not None:
            return self._gradient(raw), self._evaluate(self.hessian_function, "hessian", 2, raw)
        if self.gradient_function is not None:
            slopes = self._bound(self.gradient_function, "gradient", 1)
            gradient, hessian = automatic.gradient_and_jacobian(slopes, _off_the_seam(raw))
        else:
            loss = self._bound(self.function, "the loss", 0)
            gradient, hessian = automatic.gradient_and_hessian(loss, _off_the_seam(raw))
        # The two orders of differentiation round differently.
        for i in range(self.n_outputs):
            for j in range(i):
                hessian[:, i, j] = hessian[:, j, i]
        return np.asarray(gradient, dtype=float), hessian

    def _derivatives(self, raw: Array) -> tuple[Array, Array]:
        gradient, hessian = self._gradient_and_hessian(raw)
        return gradient, shrink_to_semidefinite(hessian)

    def _hessian(self, raw: Array) -> Array:
        return self._gradient_and_hessian(raw)[1]

    def _spread(self, constant: Array) -> Array:
        return np.tile(constant, (self.n_rows, 1))

    def first_guess(self) -> Array:
        if self.initial is not None:
            return np.array(self.initial)
        constant = np.zeros(self.n_outputs)
        # Far from the data a robust loss has no curvature, and Newton's method could not start.
        for output in range(self.n_outputs):
            if self._mean(self._hessian(self._spread(constant)))[output, output] <= 0:
                constant[output] = self._downhill(constant, output)
        return constant

    def _downhill(self, constant: Array, output: int) -> float:
        """Where one output's mean slope changes sign, starting from zero; zero if it never does."""

        def slope(score: float) -> float:
            moved = np.where(np.arange(self.n_outputs) == output, score, constant)
            return float(self._mean(self._gradient(self._spread(moved))[:, output]))

        direction = -np.sign(slope(0.0))
        near = 0.0
        for far in direction * 10.0 ** np.arange(-15, 19):
            if slope(far) * direction > 0:
                break
            near = far
        else:
            return 0.0
        for _ in range(40):
            middle = (near + far) / 2
            near, far = (middle, far) if slope(middle) * direction < 0 else (near, middle)
        return float(far)

    def check(self, raw: ArrayLike | None = None) -> None:
        """Raise ``ValueError``, with the cause and the fix, if this loss cannot be trusted.

        The checks run at ``raw``: by default, at the starting constant and at scores around it.
        """
        start = np.zeros(self.n_outputs) if self.initial is None else np.array(self.initial)
        scores = self._spread(start) if raw is None else self._scores(raw)
        # On all the rows, a mistake in broadcasting could ask for rows² numbers.
        few = np.arange(min(self.n_rows, PROBED_ROWS))
        probed = self._value_of_some(few, scores)
        values = self._value(scores)
        fix = f"{automatic.VALUE_FIX}, or pass `initial`, a score at which the loss is finite"
        require_finite(values, scores, "the loss", fix)
        require_separate_rows(self._value, scores, "the loss")
        if not np.allclose(probed, values[few], rtol=1e-9, atol=1e-12 * np.abs(values).mean()):
            raise ValueError(
                "the loss mixes rows: a row's loss changed when other rows were left out; compute "
                "any mean or scale of a column beforehand, and pass the result as a column"
            )
        self.take(few)._require_traceable(scores[few])
        if raw is None:
            scores = self._spread(self.first_guess())
        hessian = self._check_derivatives(scores)
        around = self._scattered(scores, hessian)
        if raw is None:
            # A constant start hides many mistakes: at zero, exp(θ) and 1 + θ are the same.
            hessian = np.maximum(hessian, self._check_derivatives(around))
        flat = np.flatnonzero(np.diagonal(hessian.max(axis=0)) <= 0)
        if len(flat):
            raise ValueError(
                f"the Hessian of the loss is zero or negative in every row for output {flat[0]}: "
                f"the loss is not smooth, ignores that output, or has the wrong sign. {_SMOOTH}; "
                "negate a log likelihood; or pass an `initial` nearer to the data"
            )
        rows = self._checked_rows()
        if has_jumps(self.take(rows)._gradient, scores[rows], around[rows]):
            raise ValueError(
                "the loss is not smooth: its gradient jumps, so its Hessian misses part of its "
                f"curvature. {_SMOOTH}"
            )

    def _checked_rows(self) -> Array:
        return np.linspace(0, self.n_rows - 1, min(self.n_rows, CHECKED_ROWS)).round().astype(int)

    def _value_of_some(self, rows: Array, raw: Array) -> Array:
        try:
            return self.take(rows)._value(raw[rows])
        except _UnknownColumn:
            raise
        except (ValueError, IndexError) as error:
            raise ValueError(
                f"the loss failed on the first {len(rows)} rows: {error}. It must work on any "
                "rows, so it must read its data from `row` alone"
            ) from error

    def _require_traceable(self, raw: Array) -> None:
        if self.gradient_function is not None and self.hessian_function is not None:
            return
        from objectives.autodiff.tracing import NotDifferentiable

        try:
            self._gradient_and_hessian(raw)
        except NotDifferentiable as error:
            if self.gradient_function is None:
                raise ValueError(f"in the loss, {error}; or supply its derivatives") from error
            raise ValueError(f"in `gradient`, {error}; or supply `hessian` too") from error

    def _check_derivatives(self, raw: Array) -> Array:
        """Compare both derivatives with differences, and return the Hessian."""
        gradient, hessian = self._gradient_and_hessian(raw)
        require_finite(gradient, raw, "the gradient of the loss", automatic.DERIVATIVE_FIX)
        require_finite(hessian, raw, "the Hessian of the loss", automatic.DERIVATIVE_FIX)
        rows = self._checked_rows()
        some = self.take(rows)
        what, fix = _blame("gradient", self.gradient_function)
        require_slopes(some._value, raw[rows], gradient[rows], what, fix, labels=rows)
        what, fix = _blame("hessian", self.hessian_function)
        for output in range(self.n_outputs):

            def slope(at: Array, output: int = output) -> Array:
                return some._gradient(at)[:, output]

            require_slopes(slope, raw[rows], hessian[rows, output], what, fix, labels=rows)
        return hessian

    def _scattered(self, raw: Array, hessian: Array) -> Array:
        """Scores around ``raw``, in the loss's own units, at which the loss stays moderate."""
        bend = np.abs(np.diagonal(hessian, axis1=1, axis2=2)).mean(axis=0)
        reach = np.abs(self._gradient(raw)).mean(axis=0) / np.where(bend > 0, bend, np.inf)
        shift = reach * np.random.default_rng(0).uniform(-0.5, 0.5, raw.shape)
        ceiling = 10 * np.abs(self._value(raw)).max() or np.inf
        for _ in range(30):
            if np.abs(self._value(raw + shift)).max() < ceiling:
                return raw + shift
            shift /= 4
        return raw


class _UnknownColumn(ValueError, KeyError):
    """Bad input, and also what a mapping must raise."""


class _Row(dict[str, Array]):
    def __missing__(self, name: str) -> Array:
        raise _UnknownColumn(
            f"the loss reads {name!r}, which is not among its columns {list(self)}"
        )


def _off_the_seam(raw: Array) -> Array:
    return np.where(raw == 0, _BESIDE_ZERO, raw)


def _blame(name: str, supplied: RowFunction | None) -> tuple[str, str]:
    if supplied is None:
        return f"the automatic {name} of the loss", automatic.AUTOGRAD_FIX
    return f"the supplied {name}", f"correct it, or leave `{name}` out to have it derived"


def _constant(initial: ArrayLike, n_outputs: int) -> tuple[float, ...]:
    constant = np.atleast_1d(np.asarray(initial, dtype=float))
    if constant.shape != (n_outputs,) or not np.isfinite(constant).all():
        raise ValueError(f"initial is {initial!r}; expected {n_outputs} finite numbers")
    return tuple(constant.tolist())
