"""Checks of the arrays that an objective is built from."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


def require(holds: Array, name: str, values: Array, expected: str) -> None:
    """Raise unless ``holds``, which has the shape of ``values``, is true throughout."""
    if holds.all():
        return
    rows = np.flatnonzero(~holds.reshape(len(holds), -1).all(axis=1))
    raise ValueError(
        f"{name} is invalid in {len(rows)} of {len(holds)} rows "
        f"(first: {values[~holds][0]:g} in row {rows[0]}); expected {expected}"
    )


def numbers(values: ArrayLike, name: str) -> Array:
    """Finite floats, of any shape with at least one axis."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from error
    if array.ndim == 0:
        raise ValueError(f"{name} is a single number; expected one entry for each row")
    require(np.isfinite(array), name, array, "finite numbers")
    return array


def column(values: ArrayLike, name: str, n_rows: int | None = None) -> Array:
    """Finite floats, ``(rows,)``."""
    array = numbers(values, name)
    if array.ndim != 1 or n_rows not in (None, len(array)):
        expected = "rows" if n_rows is None else n_rows
        raise ValueError(f"{name} has shape {array.shape}; expected ({expected},)")
    return array


def non_negative(values: ArrayLike, name: str, n_rows: int | None = None) -> Array:
    array = column(values, name, n_rows)
    require(array >= 0, name, array, "numbers that are not negative")
    return array


def periods(values: ArrayLike, name: str, n_rows: int | None = None) -> Array:
    array = non_negative(values, name, n_rows)
    require(array == np.floor(array), name, array, "whole numbers of periods")
    return array


def binary(values: ArrayLike, name: str, n_rows: int | None = None) -> Array:
    array = column(values, name, n_rows)
    require((array == 0) | (array == 1), name, array, "0 or 1")
    return array


def proportion(values: ArrayLike, name: str, n_rows: int | None = None) -> Array:
    array = column(values, name, n_rows)
    require((array >= 0) & (array <= 1), name, array, "numbers from 0 to 1")
    return array


def probability(values: ArrayLike, name: str, n_rows: int | None = None) -> Array:
    """Probabilities that a loss may divide by, as it may by their complements."""
    array = column(values, name, n_rows)
    require((array > 0) & (array < 1), name, array, "numbers strictly between 0 and 1; clip them")
    return array
