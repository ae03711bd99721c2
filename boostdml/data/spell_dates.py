"""The start and end dates of spells: their checks, and the periods that they span."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from boostdml.errors import DataError
from objectives.base import Array
from objectives.messages import warn

DAYS = {"day": 1, "week": 7}
MONTHS = {"month": 1, "quarter": 3, "year": 12}
NO_DATE = np.datetime64("NaT", "D")
# The day zero of databases, spreadsheets and Unix, the last as seen from either side of Greenwich.
ZERO_DAYS = np.array(
    [
        *("0001-01-01", "1753-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1904-01-01"),
        *("1969-12-31", "1970-01-01"),
    ],
    dtype="datetime64[D]",
)
_YEAR = np.timedelta64(365, "D")
_EARLIEST = np.datetime64("1800-01-01")
_LONG_BEFORE = 10 * _YEAR
"""A mistyped year is most often off by a decade or more."""
_RETRY_DAYS = 14
"""Billing systems give up on a failed payment within about two weeks."""


@dataclass(frozen=True)
class SpellDates:
    """Days, with NaT for none. Python and the command line both count through this class."""

    start: Array
    end: Array
    as_of: Array
    unit: str
    grace_days: int
    describe: Callable[[str, Array], str]
    """Given "start", "end" or "as_of" and some marked rows, what they hold and where they are."""
    as_of_name: str = "as_of"
    """How the user sets it."""

    def check_starts(self) -> None:
        start = self.start
        self._refuse("start", np.isnat(start), "; fill in the start date")
        is_zero = np.isin(start, ZERO_DAYS)
        is_alone = is_zero & (is_zero.all() or start < start[~is_zero].min() - _YEAR)
        self._refuse("start", is_alone, ", which stands for no date; fill in the start date")
        self._refuse("start", start < _EARLIEST, ", which is centuries ago; correct its year")
        days = np.unique(start)
        gaps = np.flatnonzero(np.diff(days) > _LONG_BEFORE)
        if len(gaps):
            fault = f", long before the next start on {days[gaps[-1] + 1]}; check the year"
            self._warn("start", start <= days[gaps[-1]], fault)

    def has_ended(self) -> Array:
        """Unlike the event, it counts an end in the period under way."""
        return (self.end >= self.start) & (self.end <= self.as_of)

    def periods_and_events(self, known_until: Array | None = None) -> dict[str, Array]:
        """``known_until`` is the last day that tells of renewals, if that is before ``as_of``."""
        start, end = self.start, self._checked_ends()
        self._refuse("as_of", np.isnat(self.as_of), "; give every row its as_of date")
        fault = f", which is after as_of; {self._as_of_fix}, or remove those who had not started"
        self._refuse("start", start > self.as_of, fault)
        # Whether a renewal failed is known only once the grace has run out.
        grace = np.timedelta64(self.grace_days, "D")
        until = self.as_of if known_until is None else known_until
        end, until = np.maximum(end - grace, start), np.maximum(until - grace, start)

        complete = _complete_periods(start, until, self.unit)
        last_day = np.where(np.isnat(end), until, end)
        failed_in = _complete_periods(start, np.maximum(last_day - 1, start), self.unit) + 1
        event = ~np.isnat(end) & (failed_in <= complete)
        return {"periods": np.where(event, failed_in, complete), "event": event.astype(np.int64)}

    def warn_of_overstated_retention(self) -> None:
        ended = self.has_ended()
        start, end = self.start[ended], self.end[ended]
        recent = np.unique(np.concatenate([self.start, end]))[-20:]
        if len(recent) > 5:
            gap = (self.as_of.max() - recent[-1]).astype(int)
            if gap > max(7, 3 * np.diff(recent).astype(int).max()):
                warn(
                    f"nobody starts or ends in the {gap:,} days from {recent[-1]} to as_of; if the "
                    f"export stops there, retention is overstated, so {self._as_of_fix}"
                )
        if self.grace_days or self.unit in DAYS:
            return
        counts = _days_past_renewal(start, end, self.unit)
        peaks = np.flatnonzero(counts[:_RETRY_DAYS] > 3 * np.median(counts) + 10)
        if len(peaks):
            warn(
                f"{counts[peaks].sum():,} rows end within {peaks[-1] + 1} days after a renewal "
                f"date, and count as having stayed for another {self.unit}; if those "
                f"renewals were never paid, set grace_days = {peaks[-1] + 1}"
            )

    @property
    def _as_of_fix(self) -> str:
        return f"set {self.as_of_name} to the day of the export"

    def _checked_ends(self) -> Array:
        is_zero = np.isin(self.end, ZERO_DAYS) & (self.end < self.start)
        end = np.where(is_zero, NO_DATE, self.end)
        # Removing such rows would remove only leavers, so the message does not suggest it.
        self._refuse("end", end < self.start, ", which is before its start; correct the dates")
        self._warn("end", is_zero, ", read as still there")
        self._warn("end", end > self.as_of, ", which is after as_of, so read as still there")
        return end

    def _refuse(self, role: str, rows: Array, fault: str) -> None:
        if rows.any():
            raise DataError(self.describe(role, rows) + fault)

    def _warn(self, role: str, rows: Array, fault: str) -> None:
        if rows.any():
            warn(self.describe(role, rows) + fault)


def _days_past_renewal(start: Array, end: Array, unit: str) -> Array:
    """How many spells end 1, 2, ... 27 days after an anniversary."""
    passed = [
        _complete_periods(start, np.maximum(end - back, start), unit).sum() for back in range(1, 29)
    ]
    return -np.diff(passed)


def _complete_periods(start: Array, until: Array, unit: str) -> Array:
    if unit in DAYS:
        return (until - start).astype(np.int64) // DAYS[unit]
    first_month, last_month = start.astype("datetime64[M]"), until.astype("datetime64[M]")
    last_day = (last_month + 1).astype("datetime64[D]") - 1
    anniversary = np.minimum(last_month + (start - first_month), last_day)
    months = (last_month - first_month).astype(np.int64) - (until < anniversary)
    return months // MONTHS[unit]
