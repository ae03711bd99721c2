"""A panel's periods in their order, and the period in which each row's unit was first treated."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from boostdml import limits
from boostdml.data import checks
from boostdml.data.table import Table, time_label
from boostdml.errors import DataError
from boostdml.panels.clock import Count, count_moments, count_numbers
from boostdml.panels.spellings import DIGITS, EPOCH, Spelling, seconds, spelling_of
from objectives.base import Array

NEVER = ("", "never", "none", "inf", "infinity")
COARSER = "use longer periods, such as quarters, or keep only those near the treatment"
_FAR = 1e300
"""Stands for never. Unlike infinity, it can be divided into periods."""
_LEAP = 4.5
"""Few panels lack so many periods in a row."""


@dataclass(frozen=True)
class Periods:
    names: list[str]
    """In order. A period that the table lacks is among them if some unit starts in it."""
    place: Array
    """Of each row's period among them."""
    first: Array
    """The place of each row's first treated period, or their number if none is."""
    clock: Array
    """Each period's count, whose differences are event times."""
    is_dated: bool
    warnings: list[str]
    """How anything unclear was read."""

    @classmethod
    def of(cls, table: Table, period: str, first_treated: str) -> Periods:
        periods, starts = _plain(table.series(period), table.series(first_treated))
        table.refuse(period, periods.isna().to_numpy(), "period", "is missing", "fill those rows")
        limits.require_within(periods.nunique(), limits.CELLS, f"periods in {period!r}", COARSER)
        (row_period, names), (row_start, start_names) = _labelled(periods), _labelled(starts)
        if len(names) < 2:
            raise DataError(f"period column {period!r} has one period; a change needs two or more")
        is_never, warnings = _never_treated(names, start_names, first_treated)
        reading = _reading(names, periods, period)
        times = np.array([reading.read(name) for name in names])
        if len(np.unique(times)) < len(times):
            raise DataError(f"period column {period!r} writes one period in two ways; use one")
        order, start_times = np.argsort(times), np.full(len(start_names), _FAR)
        for at in np.flatnonzero(~is_never).tolist():
            start_times[at] = reading.start(start_names[at], names, first_treated)
        count = reading.count(times[order], start_times)
        names = [names[at] for at in order]
        if count.is_unclear:
            warnings.append(
                f"{first_treated!r} lies between two of the periods' dates, and each of those was "
                "read as the first day of its period; if it is the last, give first days instead"
            )
        if not reading.spelling:
            warnings += _warnings_of_order(names, times[order])

        is_dated, start = periods.dtype.kind == "M", count.starts.clip(min=count.periods[0])
        by_count = dict(zip(count.periods, names, strict=True))
        for at in np.argsort(start_times, kind="stable").tolist():
            if start[at] < count.periods[-1]:
                name = _date(start_times[at]) if is_dated and reading.spelling else start_names[at]
                by_count.setdefault(start[at], name)
        clock = np.array(sorted(by_count))
        return cls(
            names=[by_count[tick] for tick in clock],
            place=np.searchsorted(clock, count.periods)[np.argsort(order)][row_period],
            first=np.searchsorted(clock, start)[row_start],
            clock=clock,
            is_dated=is_dated,
            warnings=warnings,
        )


@dataclass(frozen=True)
class _Reading:
    """How the labels of one panel's periods become numbers in the order of time."""

    read: Callable[[str], float]
    spelling: Spelling | None = None
    """None unless those numbers are moments in the calendar."""

    def count(self, periods: Array, starts: Array) -> Count:
        if self.spelling is None:
            return count_numbers(periods, starts)
        return count_moments(periods, starts, self.spelling.months)

    def start(self, label: str, names: Sequence[str], column: str) -> float:
        """A start may be written otherwise than the periods, as a day is beside months."""
        time = self.read(label)
        # Beside years, a code such as 20240202 is a date, and not a year that never comes.
        may_be_code = self.spelling is None and label.isdecimal() and len(label) in (6, 8)
        if np.isnan(time) or may_be_code:
            moment = self._from_calendar(label, names)
            time = time if np.isnan(moment) else moment
        if np.isnan(time):
            # Among codes such as 202403, a 999999 is no month, but is plainly past them all.
            number, numbers = checks.as_number(label), [*map(checks.as_number, names)]
            time = _FAR if number > np.max(numbers) else np.nan
        if np.isnan(time):
            raise DataError(
                f"column {column!r} holds {label!r}, which is not written as the periods "
                f"are ({names[0]!r}); give each unit's first treated period, or a blank if none"
            )
        return float(np.clip(time, -_FAR, _FAR))

    def _from_calendar(self, label: str, names: Sequence[str]) -> float:
        if self.spelling and label.isdecimal() and len(label) == 4 and int(label) >= 1800:
            return seconds(datetime(int(label), 1, 1))
        spelling = spelling_of([label])
        # The calendar does not say when a fiscal year begins.
        if spelling is None or not spelling.is_calendar or "fy" in names[0].lower():
            return np.nan
        if self.spelling:
            return spelling.read(label)
        if not all(1800 <= checks.as_number(name) < 2300 for name in names):
            return np.nan
        moment = EPOCH + timedelta(seconds=spelling.read(label))
        return moment.year + (moment.month - 1 + (moment.day - 1) / 31) / 12


def _reading(names: list[str], series: pd.Series, period: str) -> _Reading:
    spelling = spelling_of(names, are_floats=series.dtype.kind == "f")
    readings = []
    if spelling is not None:
        readings.append(_Reading(spelling.read, spelling if spelling.is_calendar else None))
    readings += [_Reading(checks.as_number), _Reading(_numbered_like(names[0]))]
    readings = [each for each in readings if np.isfinite([*map(each.read, names)]).all()]
    if isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered:
        order = {time_label(level): float(at) for at, level in enumerate(series.dtype.categories)}
        in_order = sorted(names, key=order.__getitem__)
        readings = [each for each in readings if np.all(np.diff([*map(each.read, in_order)]) > 0)]
        readings.append(_Reading(lambda label: order.get(label, np.nan)))
    if not readings:
        raise DataError(
            f"period column {period!r} holds text whose order is not clear, such as {names[0]!r}; "
            "convert it to numbers, dates or an ordered category"
        )
    return readings[0]


def _numbered_like(example: str) -> Callable[[str], float]:
    """Reads texts that differ from the example only in one number, as "week 9" does."""

    def read(label: str) -> float:
        numbers = DIGITS.findall(label)
        is_alike = len(numbers) == 1 and DIGITS.sub("0", label) == DIGITS.sub("0", example)
        return float(numbers[0]) if is_alike else np.nan

    return read


def _never_treated(names: list[str], starts: list[str], column: str) -> tuple[Array, list[str]]:
    """Marks the starts that mean never, with a warning if that is a guess."""
    is_blank = np.array([label.strip().lower() in NEVER for label in starts])
    is_zero = np.array([checks.as_number(label) == 0 for label in starts])
    least = np.min([checks.as_number(name) for name in names])
    if not (is_zero.any() and least <= 0):
        return is_blank | is_zero, []
    if is_blank.any():
        return is_blank, []
    if least < 0:
        raise DataError(
            f"column {column!r} holds 0, which may be a period or mean never treated; write never "
            "treated as a blank or infinity"
        )
    return is_zero, [
        f"0 in {column!r} was read as never treated, and not as period 0; the column must hold "
        "each unit's first treated period, and not be a 0/1 flag"
    ]


def _warnings_of_order(names: list[str], numbers: Array) -> list[str]:
    """Months or weeks with no year, such as 11, 12, 1, 2, sort wrongly around the new year."""
    gaps = np.diff(numbers)
    if numbers[0] != 1 or numbers[-1] not in (12, 52, 53) or gaps.max() <= _LEAP * gaps.min():
        return []
    at = int(np.argmax(gaps))
    return [
        f"the periods run from {names[0]} to {names[at]}, and then leap to {names[at + 1]}; if "
        "their numbers start again each year, this order is wrong, so give them as dates"
    ]


def _plain(periods: pd.Series, starts: pd.Series) -> list[pd.Series]:
    """Times by the periods' own clock, and weeks and fiscal periods by their first day."""
    if all(isinstance(series.dtype, pd.DatetimeTZDtype) for series in (periods, starts)):
        starts = starts.dt.tz_convert(periods.dt.tz)
    plain = []
    for series in (periods, starts):
        name = series.dtype.name
        if isinstance(series.dtype, pd.DatetimeTZDtype):
            series = series.dt.tz_localize(None)
        elif isinstance(series.dtype, pd.PeriodDtype) and "-" in name and "DEC" not in name:
            series = series.dt.start_time
        plain.append(series)
    return plain


def _labelled(series: pd.Series) -> tuple[Array, list[str]]:
    """Each row's place among the distinct labels, of which a missing value's is empty."""
    codes, distinct = pd.factorize(series, use_na_sentinel=False)
    labels = ["" if pd.isna(value) else time_label(value) for value in distinct]
    names, place = np.unique(labels, return_inverse=True)
    return place[codes], names.tolist()


def _date(moment: float) -> str:
    return time_label(EPOCH + timedelta(seconds=moment))
