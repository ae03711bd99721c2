"""Derivative rules for NumPy and SciPy functions where autograd's are missing, wrong or slow.

Importing this module imports autograd.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import autograd.scipy.special as traced_special
import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import getval, isbox
from scipy import special

from objectives.validation import Array

_SHIFT = 8
# trigamma(x) − 1/x − 1/(2x²) is 1/x³ times this polynomial in 1/x², to 1e-12 from x = _SHIFT up.
_TRIGAMMA = (-691 / 2730, 5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6)


def _trigamma(x: Array) -> Array:
    """Several times faster than SciPy's, which would dominate the Hessian of a likelihood."""
    if isbox(x) or not np.all(x > 0):
        return traced_special.polygamma(1, x)
    inverse = 1 / (x + _SHIFT)
    square = inverse * inverse
    tail = inverse + square * (0.5 + inverse * np.polyval(_TRIGAMMA, square))
    return sum((np.square(1 / (x + step)) for step in range(_SHIFT)), tail)


# Wrapping a ufunc itself would replace autograd's own rule for it, for every user in the process.
@primitive
def _digamma(x: Any) -> Any:
    return special.digamma(x)


@primitive
def _gammaln(x: Any) -> Any:
    return special.gammaln(x)


@primitive
def _betaln(a: Any, b: Any, total: Any) -> Any:
    """``total`` is a + b. As an argument, its digamma is found once and not for each of the two."""
    return special.betaln(a, b)


@primitive
def _log_ndtr(x: Any) -> Any:
    return special.log_ndtr(x)


def _times(slope: Callable[[], Any]) -> Callable[[Any], Any]:
    """A Hessian takes one backward pass for each output, and all of them can share the slope."""
    once = functools.cache(slope)
    return lambda cotangent: cotangent * once()


defvjp(_digamma, lambda _, x: _times(lambda: _trigamma(x)))
defvjp(_gammaln, lambda _, x: _times(lambda: _digamma(x)))
defvjp(
    _betaln,
    lambda _, a, b, total: _times(lambda: _digamma(a)),
    lambda _, a, b, total: _times(lambda: _digamma(b)),
    lambda _, a, b, total: _times(lambda: -_digamma(total)),
)
defvjp(
    _log_ndtr,
    lambda log, x: _times(lambda: anp.exp(-0.5 * x * x - log) / np.sqrt(2 * np.pi)),
)


def _broadcast(*arrays: Any) -> list[Any]:
    """By addition, whose derivative undoes the broadcasting; that of ``where`` may not."""
    shape = np.broadcast_shapes(*(np.shape(getval(array)) for array in arrays))
    return [
        array + np.zeros(shape) if isbox(array) and array.shape != shape else array
        for array in arrays
    ]


def _log_beta(a: Any, b: Any) -> Any:
    a, b = _broadcast(a, b)
    return _betaln(a, b, a + b)


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return anp.where(*_broadcast(getval(condition), chosen, otherwise))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    lower, upper = min if a_min is None else a_min, max if a_max is None else a_max
    a = a if lower is None else anp.maximum(a, lower)
    return a if upper is None else anp.minimum(a, upper)


def _absolute(x: Any) -> Any:
    """autograd divides x by |x|, which leaves rounding error where the Hessian is zero."""
    return x * np.sign(getval(x))


def _unless_both_vanish(x: Any, y: Any, zero: float) -> Any:
    """y, but harmless where the convention 0 · log 0 = 0 applies."""
    return _where((getval(x) == 0) & (getval(y) == zero), zero + 1.0, y)


RULES: dict[Any, Callable[..., Any]] = {
    np.absolute: _absolute,
    np.fabs: _absolute,
    np.positive: lambda x: x,
    np.copy: lambda x: x,
    np.float_power: anp.power,
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.broadcast_to: lambda array, shape: array + np.zeros(shape),
    special.betaln: _log_beta,
    special.digamma: _digamma,
    special.gammaln: _gammaln,
    special.loggamma: _gammaln,
    special.log_expit: lambda x: -anp.logaddexp(0.0, -x),
    special.log_ndtr: _log_ndtr,
    special.ndtr: lambda x: 0.5 * traced_special.erfc(-x / np.sqrt(2)),
    special.expm1: anp.expm1,
    special.log1p: anp.log1p,
    special.xlogy: lambda x, y: x * anp.log(_unless_both_vanish(x, y, 0.0)),
    special.xlog1py: lambda x, y: x * anp.log1p(_unless_both_vanish(x, y, -1.0)),
}
