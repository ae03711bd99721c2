"""A panel's periods in their order, and the period in which each row's unit was first treated."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from boostdml.data import checks
from boostdml.data.table import Table, label, time_label
from boostdml.errors import DataError
from objectives.base import Array

NEVER = ("", "never", "none", "inf", "infinity")
_NAMED_MONTHS = ("%b %Y", "%B %Y", "%b-%Y", "%Y-%b", "%Y %b")
_CODES = 10_000
_LEAP = 4.5
"""In periods. Few panels lack so many in a row, and 2020.4 is seven tenths before 2021.1."""
_UNEVEN = (
    "the periods are unevenly spaced, and event time counts them as if they were not; give them as "
    "numbers, such as months since a fixed date, to count in those units"
)
_DIGITS = re.compile(r"\d+")


@dataclass(frozen=True)
class Periods:
    names: list[str]
    """In order."""
    place: Array
    """Of each row's period among them."""
    first: Array
    """The place of each row's first treated period, or their number if none is."""
    clock: Array
    """What event time is counted on: each period's number if that is a time, or its place."""
    is_dated: bool
    doubts: list[str]
    """How anything unclear was read."""

    @classmethod
    def of(cls, table: Table, period: str, first_treated: str) -> Periods:
        periods, starts = (_plain(table.series(name)) for name in (period, first_treated))
        table.refuse(period, periods.isna().to_numpy(), "period", "is missing", "fill those rows")
        (row_period, names), (row_start, start_names) = _labelled(periods), _labelled(starts)
        is_blank = np.array([each.strip().lower() in NEVER for each in start_names])
        is_zero = np.array([checks.as_number(each) == 0 for each in start_names]) & ~is_blank
        given = [
            each for each, skip in zip(start_names, is_blank | is_zero, strict=True) if not skip
        ]
        times = _times(names, given, periods, period, first_treated)
        own, start = times[: len(names)], np.full(len(start_names), np.inf)
        start[~(is_blank | is_zero)] = times[len(names) :]
        order, doubts = np.argsort(own, kind="stable"), []
        if len(np.unique(own)) < len(own):
            raise DataError(f"period column {period!r} writes one period in two ways; use one")
        numbers = np.array([checks.as_number(each) for each in names])
        is_numeric = not np.isnan(numbers).any()
        if is_zero.any() and is_numeric and numbers.min() <= 0:
            if is_blank.any():
                start[is_zero] = 0.0
            elif numbers.min() < 0:
                raise DataError(
                    f"column {first_treated!r} holds 0, which may be a period or mean never "
                    "treated; write never treated as a blank or infinity"
                )
            else:
                doubts.append(
                    f"0 in {first_treated!r} was read as never treated, and not as period 0; the "
                    "column must hold each unit's first treated period, and not be a 0/1 flag"
                )
        first = np.searchsorted(own[order], start)
        between = (first > 0) & (first < len(own)) & ~np.isin(start, own)
        if between.any():
            at = int(np.argmax(between))
            doubts.append(
                f"{first_treated!r} lies between two periods, as {start_names[at]} does, so the "
                f"later one, {names[order[first[at]]]}, counts as the first treated; if the "
                "earlier one was partly treated, give that instead"
            )
        is_number = is_numeric and np.array_equal(own, numbers)
        clock, doubt = _clock([names[at] for at in order], own[order], is_number)
        return cls(
            names=[names[at] for at in order],
            place=np.argsort(order)[row_period],
            first=first[row_start],
            clock=clock,
            is_dated=periods.dtype.kind == "M",
            doubts=doubts + doubt,
        )


def _clock(names: list[str], times: Array, is_number: bool) -> tuple[Array, list[str]]:
    """``Periods.clock`` for periods in their order, and any doubt about it."""
    gaps, places = np.diff(times).astype(float), np.arange(len(times), dtype=float)
    least = gaps.min(initial=np.inf)
    if is_number and np.allclose(gaps, least):
        return times, []
    # A number such as 202401 is a code, in which January is not 89 after December.
    if not is_number or times.max() >= _CODES:
        if not np.isnan(dates := _dates(names)).any():
            is_uneven = np.any(np.diff(dates) > 1.75 * np.diff(dates).min(initial=np.inf))
            return places, [_UNEVEN] * int(is_uneven)
        if is_number or any(len(_DIGITS.findall(each)) != 1 for each in names):
            return places, []
    if np.any(gaps > _LEAP * least):
        at = int(np.argmax(gaps))
        return places, [
            f"the periods run from {names[0]} to {names[at]}, and then leap to {names[at + 1]}, "
            "which event time counts as one step; if their numbers start again each year, this "
            "order is wrong, so give them as dates"
        ]
    if not is_number:
        return places, []
    # Twelfths of a year come rounded, and one lag must not be split in two.
    steps = np.append(0, np.cumsum(np.rint(gaps / least)))
    even = times[0] + steps * (times[-1] - times[0]) / steps[-1]
    return even if np.abs(even - times).max() < 0.2 * least else times, []


def _plain(series: pd.Series) -> pd.Series:
    """Times by the clock on the wall, and weeks by their first day."""
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        return series.dt.tz_localize(None)
    is_weekly = isinstance(series.dtype, pd.PeriodDtype) and "W" in series.dtype.name
    return series.dt.start_time if is_weekly else series


def _labelled(series: pd.Series) -> tuple[Array, list[str]]:
    """Each row's place among the distinct labels, of which a missing value's is empty."""
    codes, distinct = pd.factorize(series, use_na_sentinel=False)
    labels = ["" if pd.isna(each) else time_label(each) for each in distinct]
    names, place = np.unique(labels, return_inverse=True)
    return place[codes], names.tolist()


def _times(
    names: list[str], starts: list[str], series: pd.Series, period: str, first_treated: str
) -> Array:
    """Numbers in the order of time, for the periods and then for the first treated ones."""
    readers = [_numbers, _dates, _numbered]
    if isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered:
        order = {label(each): at for at, each in enumerate(series.dtype.categories)}
        readers.insert(0, lambda texts: np.array([order.get(each, np.nan) for each in texts]))
        # A start that is no category can still be placed, if the order is that of the numbers.
        if not set(starts) <= order.keys() and np.all(np.diff(_numbers(list(order))) > 0):
            del readers[0]
    elif series.dtype.kind not in "iuf" and all(len(_DIGITS.findall(n)) == 2 for n in names):
        # As text, 2020.10 is the tenth period of its year, unless the decimals are evenly spaced.
        gaps = np.diff(np.sort(_numbers(names)))
        is_decimal = len(gaps) > 1 and np.ptp(gaps) < 0.2 * gaps.min()
        readers = [_numbers] if is_decimal else [_dates, _numbered, _numbers]
    for read in readers:
        if not np.isnan(read(names)).any():
            if np.isnan(times := read(names + starts)).any():
                odd = next((each for each in starts if np.isnan(read([*names, each])).any()), "")
                raise DataError(
                    f"column {first_treated!r} holds {odd!r}, which is not written as the periods "
                    f"are ({names[0]!r}); give each unit's first treated period, or a blank if none"
                )
            return times
    raise DataError(
        f"period column {period!r} holds text whose order is not clear, such as {names[0]!r}; "
        "convert it to numbers, dates or an ordered category"
    )


def _numbers(texts: Sequence[str]) -> Array:
    return np.asarray(pd.to_numeric(pd.Series(texts), errors="coerce"), dtype=float)


def _dates(texts: Sequence[str]) -> Array:
    """Only spellings in which the day and the month cannot be mistaken for each other."""
    for spelling in ("ISO8601", *_NAMED_MONTHS):
        dates = pd.to_datetime(pd.Series(texts), format=spelling, errors="coerce", utc=True)
        if dates.notna().all():
            return np.asarray((dates - dates.min()).dt.total_seconds())
    return np.full(len(texts), np.nan)


def _numbered(texts: Sequence[str]) -> Array:
    """Texts that differ only in one number, as "week 9" does, or in a year and a number."""
    numbers = [sorted(_DIGITS.findall(each), key=lambda n: len(n) != 4) for each in texts]
    is_alike = len({_DIGITS.sub("0", each) for each in texts}) == 1
    if not (is_alike and all(len(n) == 1 or (len(n) == 2 and len(n[0]) == 4) for n in numbers)):
        return np.full(len(texts), np.nan)
    return np.array([int(each[0]) * 1e6 + int(each[-1]) * (len(each) > 1) for each in numbers])
