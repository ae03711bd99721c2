"""Floats of 16 and 32 bits, read as the decimals that were stored in them.

Widened bit by bit, a stored 0.1 becomes 0.10000000149, which neither equals the 0.1 that a user
types nor is fit to name a group.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from objectives.base import Array

_DIGITS = {"float16": (4, 3), "float32": (7, 6)}
"""The significant digits to try. The shortest decimal that fits comes last, and so wins."""
_POWERS = 10.0 ** np.arange(60)


def precision_of(series: pd.Series) -> str | None:
    """The type of its floats, if that is narrower than Python's."""
    dtype = getattr(series.dtype, "categories", series).dtype
    name = str(getattr(dtype, "numpy_dtype", dtype))
    return name if name in _DIGITS else None


def as_typed(values: Any, precision: str) -> Array:
    """Rounded to that precision, and then to the short decimal that is stored so, if any."""
    with np.errstate(all="ignore"):
        stored = np.asarray(values).astype(precision)
        typed = stored.astype(float)
        is_fraction = np.abs(typed - np.rint(typed)) > 0
        stored, exact = stored[is_fraction], typed[is_fraction]
        shortest, exponent = exact, np.floor(np.log10(np.abs(exact))).astype(np.intp)
        for digits in _DIGITS[precision]:
            power = _POWERS[(digits - 1 - exponent).clip(min=0)]
            decimal = np.rint(exact * power) / power
            shortest = np.where(decimal.astype(precision) == stored, decimal, shortest)
    typed[is_fraction] = shortest
    return typed


def as_floats(series: pd.Series, precision: str) -> Array:
    return as_typed(series.astype(float).to_numpy(), precision)


def factorize(series: pd.Series) -> tuple[Array, Any]:
    """``pandas.factorize``, with the distinct values as they were typed."""
    if precision := precision_of(series):
        return pd.factorize(as_floats(series, precision))
    return pd.factorize(series)
