"""Counts moments in whole periods, so that a period that the table lacks still takes its time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from boostdml.panels.spellings import DAY
from objectives.base import Array

_JITTER = 0.2
"""In periods. Twelfths of a year come rounded, and a holiday moves a weekly date."""
_SERIAL = 10_000
"""Whole numbers from here up count days or seconds, in which no one wants event time."""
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
    is_whole = not np.any(periods % 1)
    if (not is_whole or periods[0] >= _SERIAL) and (count := _on_grid(periods, starts)):
        return count
    return Count(periods, np.floor(starts) if is_whole else starts)


def count_moments(periods: Array, starts: Array, months: int) -> Count:
    """``periods`` are in order, in seconds, and last so many ``months``, or 0 if unknown."""
    if months:
        origin = _months(periods)[0]
        count = Count(*((_months(times) - origin) // months for times in (periods, starts)))
        return _in_widest_steps(count, months)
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
    gaps = np.diff(months)
    length = next(n for n in (12, 6, 3, 1) if not np.any(gaps % n) and n in (12, gaps.min(), 1))
    is_end = _day_of_month(periods // DAY).min() > _FIRST_WEEK
    origin = months[0] - (length - 1 if is_end else 0)
    return Count((months - origin) // length, (_months(starts) - origin) // length)


def _in_widest_steps(count: Count, months: int) -> Count:
    """Every January counts in years, and every third month in quarters."""
    inside = count.starts[(count.starts > 0) & (count.starts <= count.periods[-1])]
    in_months = np.append(count.periods, inside) * months
    step = next(n for n in (12, 6, 3, 1) if not np.any(in_months % n)) / months
    return Count(count.periods / step, count.starts / step)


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
