"""A column from any library as a pandas Series, and the kind of values that it holds."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

EXACT_UP_TO = 2**53
"""Past this, a float no longer holds every whole number."""

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_TEMPORAL = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"}
_NUMBERS = (Real, Decimal, np.bool_)
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def from_pandas(series: pd.Series) -> pd.Series:
    """Without Arrow types other than plain text: pandas cannot filter or count some of them."""
    if not isinstance(series.dtype, pd.ArrowDtype) or series.dtype.pyarrow_dtype in (
        "string",
        "large_string",
    ):
        return series
    return from_arrow(series.array.__arrow_array__()).set_axis(series.index)


def from_arrow(column: Any) -> pd.Series:
    """From a chunked array."""
    from pyarrow import types

    kind = column.type
    if types.is_dictionary(kind):
        return _from_dictionary(column)
    if types.is_integer(kind) and column.null_count:
        # Arrow's own conversion goes through floats, which would merge long identifiers.
        values, missing = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(values, missing))
    is_from_pandas = getattr(kind, "extension_name", "").startswith("pandas.")
    if types.is_timestamp(kind) or types.is_duration(kind) or is_from_pandas:
        return column.to_pandas()
    if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        return pd.Series(column.to_numpy())
    is_text = types.is_string(kind) or types.is_large_string(kind)
    return pd.Series(column.to_numpy() if is_text else column.to_pylist(), dtype=object)


def _from_dictionary(column: Any) -> pd.Series:
    """Each chunk has a dictionary of its own, which may hold nulls and repeats."""
    import pyarrow

    entries = pyarrow.chunked_array([c.dictionary for c in column.chunks], column.type.value_type)
    position, categories = pd.factorize(from_arrow(entries))
    position, start, codes = np.append(position, -1), 0, [np.empty(0, dtype=np.intp)]
    for chunk in column.chunks:
        own = chunk.indices.cast("int64").fill_null(-1).to_numpy()
        codes.append(position[np.where(own < 0, -1, own + start)])
        start += len(chunk.dictionary)
    kind = pd.CategoricalDtype(categories, column.type.ordered)
    return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), dtype=kind))


def from_narwhals(series: Any) -> pd.Series:
    import narwhals

    if series.implementation.is_pyarrow():
        return from_arrow(series.to_native())
    kind = series.dtype
    # Python's own dates and durations have no nanoseconds.
    if kind == narwhals.Datetime and kind.time_zone:
        universal = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return from_narwhals(universal).dt.tz_localize("UTC").dt.tz_convert(kind.time_zone)
    if kind in (narwhals.Datetime, narwhals.Duration):
        return pd.Series(series.to_numpy())
    # NumPy has no integers of 128 bits.
    is_integer = kind.is_integer() and kind not in (narwhals.Int128, narwhals.UInt128)
    if kind.is_float() or (is_integer and series.null_count() == 0):
        return pd.Series(series.to_numpy())
    values = pd.Series(series.to_list(), dtype=object)
    if kind == narwhals.Enum:
        return values.astype(pd.CategoricalDtype(list(kind.categories), True))
    return values.astype("category") if kind == narwhals.Categorical else values


def stacked(parts: Sequence[pd.Series]) -> pd.Series:
    """The parts of a column, end to end. It holds categories if any of them does."""
    if all(each.dtype == parts[0].dtype for each in parts):
        return pd.concat(parts)
    parts = [from_pandas(each) for each in parts]
    kinds = [each.dtype for each in parts if isinstance(each.dtype, pd.CategoricalDtype)]
    if not kinds and not any(map(loses_digits, parts)):
        return pd.concat(parts)
    # pandas would turn numbered categories, and integers of different types, into floats.
    whole = pd.concat([each.astype(object) for each in parts])
    orders = [list(kind.categories) for kind in kinds if kind.ordered]
    if not orders:
        return whole.astype("category") if kinds else whole
    order = dict.fromkeys([*max(orders, key=len), *whole.dropna().unique()])
    return whole.astype(pd.CategoricalDtype(list(order), ordered=True))


def kind_of(series: pd.Series) -> str:
    """One of "number", "time" (which includes dates and durations), "complex" and "label"."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return "label"
    if series.dtype.kind in "biufmM":
        return "time" if series.dtype.kind in "mM" else "number"
    present = series.dropna()
    inferred = pd.api.types.infer_dtype(present)
    if inferred in ("mixed", "mixed-integer"):
        # As after filling the gaps among decimals, or among durations, with 0.
        types = set(map(type, present))
        if all(issubclass(each, _NUMBERS + _TIMES) for each in types):
            return "time" if any(issubclass(each, _TIMES) for each in types) else "number"
    if inferred in _NUMERIC or inferred in _TEMPORAL:
        return "number" if inferred in _NUMERIC else "time"
    return "complex" if inferred == "complex" else "label"


def is_whole(value: Any) -> bool:
    if isinstance(value, Decimal):
        return value.is_finite() and value == value.to_integral_value()
    return isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())


def loses_digits(series: pd.Series) -> bool:
    """Whether it holds numbers, among them a whole one that a float would round."""
    if series.dtype.kind in "bf" or kind_of(series) != "number":
        return False
    present = series.dropna()
    if series.dtype.kind in "iu":
        values = np.asarray(present)
        if not len(values) or -EXACT_UP_TO <= int(values.min()) <= int(values.max()) <= EXACT_UP_TO:
            return False
    long = present[(present > EXACT_UP_TO) | (present < -EXACT_UP_TO)]
    return any(is_whole(each) and _is_rounded(int(each)) for each in long.unique())


def _is_rounded(whole: int) -> bool:
    # A float keeps 53 bits, from the highest that is set to the lowest.
    return abs(whole) // (whole & -whole) >= EXACT_UP_TO
