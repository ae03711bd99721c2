"""Counts moments in whole periods, so that a period that the table lacks still takes its time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from boostdml.panels.spellings import DAY
from objectives.base import Array

_JITTER = 0.2
"""In periods. Twelfths of a year come rounded, and a holiday moves a weekly date."""
_SERIAL = 10_000
"""Numbers from here up count days or seconds, in which no one wants event time."""
_SERIAL_UNITS = ((DAY, 0), (DAY, -25_569), (DAY, -3_653), *((1e-3**n, 0) for n in range(4)))
"""A unit in seconds, and its origin: days as Unix, Excel and Stata count them, then timestamps."""
_USUAL_YEARS = (10, 90)
"""Since 1970. A reading that dates a panel outside them has the wrong unit or origin."""
_FURTHEST_EAST = 14 * 3600
"""No time zone is further ahead of UTC, in seconds."""
_FIRST_WEEK = 7
"""A date past this day of its month does not mark the start of a quarter or a year."""


class Count(NamedTuple):
    periods: Array
    starts: Array
    """The count of the period within which each start lies."""
    is_unclear: bool = False
    """Whether a start lay between two dates that may mark either end of their periods."""


def count_numbers(periods: Array, starts: Array) -> Count:
    """``periods`` are in order. Whole numbers, such as years, keep their own units."""
    if moments := _from_serials(periods, starts):
        return count_moments(*moments, months=0)
    is_whole = not np.any(periods % 1)
    if (not is_whole or periods[0] >= _SERIAL) and (count := _on_grid(periods, starts)):
        return count
    return Count(periods, np.floor(starts) if is_whole else starts)


def count_moments(periods: Array, starts: Array, months: int) -> Count:
    """``periods`` are in order, in seconds, and last so many ``months``, or 0 if unknown."""
    if months:
        return _by_labels(_months(periods) // months, _months(starts) // months, months)
    if ahead := _ahead_of_utc(periods):
        # An evening on a month's last day may also be a snapshot of that month.
        count = _by_dates(periods + ahead, starts + ahead)
        return count._replace(is_unclear=_any_between(periods, starts))
    return _by_dates(periods, starts)


def _from_serials(periods: Array, starts: Array) -> tuple[Array, Array] | None:
    """Dates that were stored as numbers, in seconds. None for other numbers."""
    earliest, latest = np.multiply(_USUAL_YEARS, 365.25 * DAY)
    readings = [
        (np.rint((periods + origin) * unit), np.rint((starts + origin) * unit))
        for unit, origin in _SERIAL_UNITS
        if periods[0] >= _SERIAL and earliest < (periods[0] + origin) * unit < latest
    ]

    def is_on_month_edges(reading: tuple[Array, Array]) -> bool:
        return any(np.all(_day_of_month(reading[0] // DAY + after) == 1) for after in (0, 1))

    distinct = [reading for reading in readings if np.all(np.diff(reading[0]) > 0)]
    return max(distinct, key=is_on_month_edges, default=None)


def _ahead_of_utc(periods: Array) -> float:
    """The lead of a zone in which these times of UTC are midnights that start months or weeks."""
    ahead = -periods % DAY
    days = (periods + ahead) // DAY
    is_zone = ahead.max() <= _FURTHEST_EAST and np.ptp(ahead) <= 3600 and not np.any(ahead % 900)
    are_first_days = np.all(_day_of_month(days) == 1) or np.all((days + 3) % 7 == 0)
    return float(ahead.max()) if is_zone and are_first_days and np.all(np.diff(days) > 0) else 0.0


def _any_between(periods: Array, starts: Array) -> bool:
    return bool(np.any((starts > periods[0]) & (starts < periods[-1]) & ~np.isin(starts, periods)))


def _by_dates(periods: Array, starts: Array) -> Count:
    if np.any(np.diff(periods // DAY) == 0):
        step = np.gcd.reduce(np.diff(periods).astype(np.int64))
        return _on_grid(periods, starts) or Count(periods // step, starts // step)
    days, start_days = periods // DAY, np.floor(starts / DAY)
    if _is_monthly(days):
        return _by_months(periods, starts)
    gaps, weekday = np.diff(days).astype(np.int64), (days + 3) % 7
    if gaps.min() == 1 and weekday.max() < 5 and days[-1] - days[0] > 14:
        return Count(_working_days(days), _working_days(start_days))
    # Dates far apart that keep to no place in the calendar are those of a survey's waves.
    is_end = bool(np.all(periods % DAY == DAY - 1) or gaps.min() > 31)
    step = np.gcd.reduce(gaps)
    grid = _on_grid(days, start_days, is_end, step if step % 7 == 0 else None)
    if grid is None or gaps.min() < 6:
        return Count(days, start_days)
    known = np.arange(days[0], days[-1], step) if step % 7 == 0 else days
    is_between = (start_days > days[0]) & (start_days < days[-1]) & ~np.isin(start_days, known)
    is_from_monday = np.all(weekday == 0)
    return grid._replace(is_unclear=bool(is_between.any() and not (is_end or is_from_monday)))


def _months(moments: Array) -> Array:
    """Since the start of 1970."""
    seconds = moments.clip(-1e13, 1e13).astype(np.int64).astype("datetime64[s]")
    return np.asarray(seconds.astype("datetime64[M]").astype(np.int64), dtype=float)


def _day_of_month(days: Array) -> Array:
    dates = days.astype(np.int64).astype("datetime64[D]")
    return np.asarray((dates - dates.astype("datetime64[M]")).astype(np.int64) + 1)


def _is_monthly(days: Array) -> bool:
    """Whether the dates keep to one place in their months, as every fourth week does not."""
    if np.any(np.diff(_months(days * DAY)) == 0):
        return False
    place = _day_of_month(days)
    is_four_weekly = len(days) > 2 and np.all(np.diff(days) == 28)
    return bool(np.ptp(place) <= 6 and not is_four_weekly)


def _by_months(periods: Array, starts: Array) -> Count:
    """Dates a month, a quarter or a year apart, which mark the start of their period or its end."""
    months = _months(periods)
    length = _months_apart(months)
    is_end = _day_of_month(periods // DAY).min() > _FIRST_WEEK
    origin = months[0] - (length - 1 if is_end else 0)
    return Count((months - origin) // length, (_months(starts) - origin) // length)


def _by_labels(periods: Array, starts: Array, months: int) -> Count:
    """Both count labels of so many ``months``. Every third month counts in quarters.

    January, April and July name the quarters that they begin. Other labels that lie apart end
    their periods or are snapshots, so a start between two of them first shows in the later one.
    """
    step = max(_months_apart(periods * months) // months, 1)
    are_first_months = months == 1 and len(periods) > 2 and not np.any(periods % 3)
    origin = periods[0] - (0 if are_first_months else step - 1)
    # Every January may name its year, or be a snapshot.
    is_unclear = are_first_months and step == 12 and _any_between(periods, starts)
    return Count((periods - origin) // step, (starts - origin) // step, is_unclear)


def _months_apart(months: Array) -> int:
    """The length of the periods: a year, a half, a quarter or a month."""
    gaps = np.diff(months)
    return next(n for n in (12, 6, 3, 1) if not np.any(gaps % n) and n in (12, gaps.min(), 1))


def _working_days(days: Array) -> Array:
    """A start at the weekend falls on the Monday after."""
    weeks, weekday = np.divmod(days.clip(-1e9, 1e9) + 3, 7)
    return np.asarray(5 * weeks + np.minimum(weekday, 5))


def _on_grid(
    periods: Array, starts: Array, is_end: bool = False, step: float | None = None
) -> Count | None:
    """None unless the periods lie about a whole number of equal steps apart."""
    gaps = np.diff(periods)
    length = step or gaps[gaps < 1.6 * gaps.min()].mean()
    steps = np.append(0, np.cumsum(np.rint(gaps / length)))
    length = (periods[-1] - periods[0]) / steps[-1]
    jitter = np.abs((periods - periods[0]) / length - steps).max()
    if jitter > _JITTER:
        return None
    ends = [periods[0] - length, *periods, periods[-1] + length]
    place = np.interp(starts, ends, [-1, *steps, steps[-1] + 1])
    slack = 2 * jitter + 1e-6
    return Count(steps, np.ceil(place - slack) if is_end else np.floor(place + slack))
