"""Columns read for a role, such as an outcome or an event, and refused if they do not fit it."""

from __future__ import annotations

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from boostdml import limits
from boostdml.data.precision import factorize
from boostdml.data.sums import gather, total
from boostdml.data.table import Table, flag, label
from boostdml.errors import DataError
from objectives.base import Array

KEEP_MISSING = (
    "removing those rows can bias the estimate, so keep them, and set "
    "missing='at_random' if the features explain which outcomes are missing"
)
_FILL_IN = (
    "fill in their true values; a guess can bias the estimate, and so can removing those rows, "
    "unless being blank has nothing to do with the outcome"
)
_IF_MISSING = {
    "outcome": KEEP_MISSING,
    "time": (
        "a row that is still there needs its time so far, with no event; removing those rows, or "
        "filling in 0, would understate retention"
    ),
    "event": (
        "mark rows that are still there as such, and keep them; where it is not known, mark the "
        "row as still there, with the last time at which it was known to be"
    ),
    "entry": "it is 0 for a row that was followed from its start; otherwise give its true value",
    "treatment": f"if a blank means untreated, write that in; otherwise {_FILL_IN}",
    "group": "give those rows a level of their own, such as 'unknown'",
    "clusters": "fill in their true ids, or give one id to all the rows that may belong together",
}
# Squares of larger numbers overflow, and the boosters hold features in single precision.
LARGEST = 1e37
_DAYS = re.compile(r"-?\d+(?= days)")


def as_number(level: str) -> float:
    try:
        return float(level)
    except ValueError:
        return flag(level)


def is_number(value: Any) -> bool:
    """Whether an argument is one finite number that arithmetic cannot overflow on."""
    plain = value.item() if isinstance(value, np.generic) else value
    return isinstance(plain, Real) and bool(abs(plain) <= LARGEST)  # type: ignore[operator]


def refuse_infinite(table: Table, name: str, values: Array, role: str) -> None:
    fix = "rescale the column, or correct the calculation that gave those values"
    table.refuse(name, np.abs(values) > LARGEST, role, "is infinite or beyond 1e37", fix)


def refuse_missing(table: Table, name: str, missing: Array, role: str) -> None:
    """The advice depends on the role, since filling or removing rows often biases the answer."""
    table.refuse(name, missing, role, "is missing", _IF_MISSING.get(role, _FILL_IN))


def numbers(table: Table, name: str, role: str) -> Array:
    """Finite numbers with none missing. Yes/No counts as 1/0."""
    column = table.column(name)
    values = column.values if column.levels is None else column.recode(as_number)
    if total(np.count_nonzero(~(np.abs(values) <= LARGEST))):
        refuse_missing(table, name, np.isnan(column.values), role)
        fix = "expected numbers, True/False or Yes/No"
        table.refuse(name, np.isnan(values), role, "is not a number", fix)
        refuse_infinite(table, name, values, role)
    return values


def non_negative(table: Table, name: str, role: str) -> Array:
    values = numbers(table, name, role)
    table.refuse(name, values < 0, role, "is negative", "expected zero or more")
    return values


def proportions(table: Table, name: str, role: str) -> Array:
    values = numbers(table, name, role)
    fix = "expected 0/1, True/False, Yes/No or a proportion"
    table.refuse(name, (values < 0) | (values > 1), role, "is outside 0 to 1", fix)
    return values


def whole_numbers(table: Table, name: str, role: str, fix: str) -> Array:
    values = non_negative(table, name, role)
    whole = np.rint(values)
    table.refuse(name, np.abs(values - whole) > 1e-9 * (1 + whole), role, "is fractional", fix)
    return whole


def periods(table: Table, name: str, role: str) -> Array:
    times(table, name, role)
    fix = (
        "rounding can bias the curve, so use Hazard, which takes fractional times, or count whole "
        "periods with periods_from_dates"
    )
    return whole_numbers(table, name, role, fix)


def times(table: Table, name: str, role: str) -> Array:
    values = non_negative(table, name, role)
    fault = f"is past the limit of {limits.PERIODS:,} periods"
    table.refuse(name, values > limits.PERIODS, role, fault, "count in longer periods")
    return values


def flags(table: Table, name: str, role: str, also: str = "") -> Array:
    """0 or 1 for each row."""
    column = table.column(name)
    refuse_missing(table, name, np.isnan(column.values), role)
    values = column.values if column.levels is None else column.recode(as_number)
    fix = "expected two values: 0/1, True/False or Yes/No" + (f"; {also}" if also else "")
    table.refuse(name, (values != 0) & (values != 1), role, "holds another value", fix)
    return values


def is_binary(values: Array) -> bool:
    return bool(total(np.count_nonzero((values != 0) & (values != 1))) == 0)


def require_variation(name: str, values: Array, role: str) -> tuple[float, float]:
    """Returns the lowest and the highest value."""
    ends = np.concatenate(gather(np.array([values.min(), values.max()]) if len(values) else values))
    if ends.min() == ends.max():
        raise DataError(
            f"{role} column {name!r} has one value ({ends[0]:g}) in all "
            f"{total(len(values)):,.0f} rows that carry weight; the fit needs rows with another"
        )
    return ends.min(), ends.max()


def groups(table: Table, name: str, role: str) -> tuple[Array, list[str]]:
    """Each row's group as a position, and the groups' names, in sorted order."""
    series = table.series(name)
    refuse_missing(table, name, series.isna().to_numpy(), role)
    # Not through floats, which would merge long identifiers.
    try:
        codes, distinct = factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(f"{role} column {name!r} holds nested values; give one a row") from None
    _refuse_rounded(table, name, role, series)
    found = [label(value) for value in distinct]
    names = sorted({each for part in gather(found) for each in part}, key=_numbers_first)
    position = {each: index for index, each in enumerate(names)}
    return np.array([position[each] for each in found], dtype=np.intp)[codes], names


def _refuse_rounded(table: Table, name: str, role: str, series: pd.Series) -> None:
    """Identifiers that are neighbours among floats too coarse for them have been merged."""
    values = series.to_numpy() if series.dtype.kind == "f" else np.ones(len(series))
    with np.errstate(invalid="ignore"):
        step = np.spacing(np.abs(values))
    coarse = np.unique(np.concatenate(gather(np.unique(values[step > 1]).astype(float))))
    if len(coarse):
        crowded = (step > 1) & np.isin(values.astype(float) + step, coarse)
        fault = "holds floats that are too long to have kept their last digits"
        table.refuse(name, crowded, role, fault, "load the identifiers again, as text or integers")


def rows_in(table: Table, levels: Iterable[tuple[str, Any]]) -> Array:
    """The positions of the rows that have all of some columns' levels."""
    inside = np.ones(table.n_rows, dtype=bool)
    for column, level in levels:
        group, names = groups(table, column, "group")
        inside &= group == names.index(level)
    return np.flatnonzero(inside)


def in_category_order(table: Table, name: str, names: list[str], groups: Array) -> list[int]:
    """Some positions in ``names``, in the order of the column's categories if they have one."""
    dtype = table.series(name).dtype
    is_ordered = isinstance(dtype, pd.CategoricalDtype) and dtype.ordered
    categories = factorize(pd.Series(dtype.categories))[1] if is_ordered else []
    order = max(gather([label(each) for each in categories]), key=len)
    place = {each: at for at, each in enumerate(order)}
    # Durations are named as in "7 days", which as text would follow "30 days".
    days = [_DAYS.match(each) for each in names]
    if not order and all(days):
        place = {each.string: int(each[0]) for each in days if each}
    return sorted(groups.tolist(), key=lambda at: place.get(names[at], len(place)))


def _numbers_first(name: str) -> tuple[float, str]:
    number = as_number(name)
    return (np.inf if np.isnan(number) else number, name)
