"""An array that carries autograd's trace through plain NumPy and SciPy calls.

autograd's own boxes follow ufuncs only. Any other NumPy function turns a box into an array of
objects, slowly, and loses the derivative. ``Traced`` sends such a call to its twin in
``autograd.numpy`` and refuses to be converted. Nothing in autograd is patched.

Importing this module imports autograd.
"""

from __future__ import annotations

import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import autograd.numpy as anp
import numpy as np
from autograd.core import make_vjp
from autograd.tracer import getval, isbox, trace_primitives_map
from numpy.lib.mixins import NDArrayOperatorsMixin

from objectives.autodiff.rules import RULES
from objectives.validation import Array

_FIX = (
    "write it with NumPy's functions and scipy.special's ufuncs, or take the function from "
    "autograd.numpy or autograd.scipy"
)
_METHODS = frozenset(
    {"clip", "cumprod", "cumsum", "dot", "max", "mean", "min", "prod", "ravel", "repeat"}
    | {"squeeze", "std", "sum", "swapaxes", "transpose", "var", "argmax", "argmin", "copy"}
)
# autograd numbers nested traces with one global counter, so two threads would confuse theirs.
_LOCK = threading.RLock()


class NotDifferentiable(ValueError):
    """autograd cannot follow a function."""

    def __str__(self) -> str:
        return f"the function cannot be differentiated: {self.args[0]}; {_FIX}"


class _Converted(NotDifferentiable):
    """Something asked for the plain numbers in a traced array."""


class _NoAttribute(NotDifferentiable, AttributeError):
    """Also an ``AttributeError``, since NumPy probes for optional attributes."""


class Traced(NDArrayOperatorsMixin):
    def __init__(self, box: Any) -> None:
        self.box = box

    shape = property(lambda self: self.box.shape)
    ndim = property(lambda self: self.box.ndim)
    size = property(lambda self: self.box.size)
    dtype = property(lambda self: self.box.dtype)
    T = property(lambda self: Traced(self.box.T))

    def __len__(self) -> int:
        return len(self.box)

    def __iter__(self) -> Iterator[Traced]:
        return (self[position] for position in range(len(self)))

    def __getitem__(self, index: Any) -> Traced:
        return Traced(self.box[index])

    def __setitem__(self, index: Any, value: Any) -> NoReturn:
        raise NotDifferentiable("it assigns into an array that depends on theta (use numpy.where)")

    def __bool__(self) -> bool:
        return bool(self.box)

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise _Converted(
            "it turns theta into a plain array, as numpy.array, numpy.asarray, scipy.stats and "
            "assignment into an array all do"
        )

    def __float__(self) -> NoReturn:
        raise _Converted("it turns theta into a plain number, as float and the math module do")

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in _METHODS:
            raise _NoAttribute(f"autograd cannot follow the array attribute {name!r}")
        return lambda *args, **kwargs: getattr(np, name)(self, *args, **kwargs)

    def reshape(self, *shape: Any) -> Traced:
        return Traced(self.box.reshape(*shape))

    def flatten(self) -> Traced:
        return Traced(self.box.flatten())

    def astype(self, dtype: Any) -> Any:
        return self if np.dtype(dtype).kind == "f" else getval(self.box).astype(dtype)

    def view(self, kind: type) -> Traced:
        """``autograd.numpy.concatenate`` calls this on its result."""
        if kind is not np.ndarray:
            raise NotDifferentiable("it reinterprets theta's memory")
        return self

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method != "__call__":
            raise NotDifferentiable(f"autograd has no derivative of {ufunc.__name__}.{method}")
        (target,) = kwargs.pop("out", (None,))
        if kwargs or not (target is None or isinstance(target, Traced)):
            raise NotDifferentiable(
                f"it gives {ufunc.__name__} options, or stores its result in a plain array "
                "(write a = a + b, not a += b)"
            )
        result = _apply(ufunc, trace_primitives_map.get(ufunc), inputs, {})
        if target is None:
            return result
        target.box = _unwrap(result)
        return target

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        twin = trace_primitives_map.get(function)
        if function.__module__ == "numpy":
            twin = getattr(anp, function.__name__, None)
        if any(isinstance(value, Traced) for value in kwargs.values()) and function not in RULES:
            raise NotDifferentiable(f"it passes theta to {function.__name__} by keyword")
        return _apply(function, twin, args, kwargs)


def _apply(function: Any, twin: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    rule = RULES.get(function, twin)
    missing = f"autograd has no derivative of {function.__name__}"
    if rule is None:
        raise NotDifferentiable(missing)
    try:
        result = rule(*_unwrap(args), **{key: _unwrap(value) for key, value in kwargs.items()})
    except NotImplementedError as error:
        raise NotDifferentiable(missing) from error
    return _wrap(result)


def _wrap(value: Any) -> Any:
    if not isbox(value):
        return value
    if isinstance(getval(value), list | tuple):
        return [_wrap(part) for part in value]
    return Traced(value)


def _unwrap(value: Any) -> Any:
    if isinstance(value, Traced):
        return value.box
    if isinstance(value, list | tuple):
        return type(value)(_unwrap(part) for part in value)
    return value


def _follow(function: Callable[[Any], Any], box: Any) -> Any:
    """The function's result on a box: a box, or a plain array if theta plays no part."""
    try:
        result = _unwrap(function(Traced(box)))
    except _Converted as error:
        callers = (frame.f_globals for frame, _ in traceback.walk_tb(error.__traceback__))
        if not any(caller.get("__name__", "").startswith("autograd.") for caller in callers):
            raise
        # The user called one of autograd's own functions, which knows only bare boxes.
        result = function(box)
    if np.asarray(getval(result)).dtype == object:
        raise NotDifferentiable(
            "it mixes autograd's functions with NumPy's, such as numpy.where, which then lose the "
            "derivative (use autograd.numpy throughout)"
        )
    return result


def _pullback(function: Callable[[Any], Any], raw: Any) -> tuple[Callable[[Any], Any], Any]:
    with warnings.catch_warnings():
        # A constant is a valid function, with derivative zero.
        warnings.filterwarnings("ignore", "Output seems independent of input")
        return make_vjp(function, raw)


def first_order(function: Callable[[Any], Any], raw: Any) -> tuple[Any, Any]:
    """Values and gradient. Rows do not mix, so the gradient of the sum holds each row's own."""
    with _LOCK:
        pull, values = _pullback(lambda box: _follow(function, box), raw)
        return values, pull(np.ones(np.shape(getval(values))))


def second_order(function: Callable[[Any], Any], raw: Array) -> tuple[Array, Array]:
    """Gradient and Hessian, from one evaluation of the function."""
    return _jacobian(lambda box: first_order(function, box)[1], raw)


def jacobian(gradient: Callable[[Any], Any], raw: Array) -> tuple[Array, Array]:
    """A gradient function's result, and its own derivative."""
    return _jacobian(lambda box: _follow(gradient, box), raw)


def _jacobian(gradient: Callable[[Any], Any], raw: Array) -> tuple[Array, Array]:
    with _LOCK:
        pull, slopes = _pullback(gradient, raw)
    matrices = np.empty((*raw.shape, raw.shape[1]))
    for output in range(raw.shape[1]):
        direction = np.zeros(raw.shape)
        direction[:, output] = 1
        matrices[:, output] = pull(direction)
    return slopes, matrices
