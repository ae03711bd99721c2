"""The ``[spells]`` of a spec: from an export's dates to periods, events and cohorts."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from datetime import date, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from boostdml.data.spells import SpellColumns, cohort_labels, days_past_renewal, periods_from_dates
from boostdml.errors import DataError
from boostdml.files.cells import Cells, name_rows, note, quoted, tell, tidy
from boostdml.files.date_columns import DateColumn, read_dates
from boostdml.files.dates import parse_date
from boostdml.files.read import RawTable
from objectives.base import Array

_STILL_THERE = (
    *("na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "(null)", "none", "nil", "\\n"),
    *("-", "--", "–", "—", ".", "(blank)", "infinity", "never", "present", "current", "ongoing"),
    *("active", "still active", "open", "not cancelled", "not canceled"),
)
# The day zero of databases, spreadsheets and Unix, the last as seen from either side of Greenwich.
_ZERO_DAYS = np.array(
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
_AS_OF_FIX = "set as_of, or --as-of, to the day of the export"
_RETRY_DAYS = 14
"""Billing systems give up on a failed payment within about two weeks."""


def fixed_day(as_of: str) -> date | None:
    """None if it names a column."""
    written = parse_date(as_of)
    if written is None:
        return None
    if len(days := set(written.days.values())) > 1 or not written.has_day:
        raise ValueError(f"as_of {as_of!r} is ambiguous; write it as 2025-06-30")
    return days.pop()


def zone_of(spells: SpellColumns) -> tzinfo | None:
    if spells.time_zone is None:
        return None
    try:
        return ZoneInfo(spells.time_zone)
    except (LookupError, ValueError, OSError):
        raise ValueError(
            f"unknown time_zone {spells.time_zone!r}; give UTC, or a name such as Europe/Paris"
        ) from None


def sources(spells: SpellColumns, made: Collection[str]) -> list[str]:
    """The file's columns that some of the made ones need."""
    names = [spells.start] if "cohort" in made else []
    if "periods" in made or "event" in made:
        names += [spells.start, spells.end]
        names += [spells.as_of] if fixed_day(spells.as_of) is None else []
    if "event" in made and spells.cause is not None:
        names.append(spells.cause)
    if "price_per_period" in made and spells.price is not None:
        names += [spells.price, *(spells.price_covers or ())]
    return names


@dataclass(frozen=True)
class Dates:
    """The dates of an export, as they are written."""

    spells: SpellColumns
    cells: dict[str, Cells]
    days: dict[str, Array]
    as_of: Array
    lacks_day: dict[str, Array]
    """The rows that give only a month."""

    @classmethod
    def read(cls, spells: SpellColumns, raw: RawTable) -> Dates:
        day = fixed_day(spells.as_of)
        names = [spells.start, spells.end, *([] if day else [spells.as_of])]
        cells = {name: raw.column(name) for name in names if name in raw.cells}
        blanks = (*_STILL_THERE, *spells.active)
        fix = ", or if it marks those still there, add it to active = [...] in [spells]"
        columns = [
            DateColumn.of(each, blanks, fix, raw.day_zero)
            if name == spells.end
            else DateColumn.of(each, day_zero=raw.day_zero)
            for name, each in cells.items()
        ]
        found = read_dates(columns, spells.date_order, zone_of(spells), day or date.today())
        days = dict(zip(cells, found, strict=True))
        as_of = days.get(spells.as_of, np.full(len(raw.cells), day, dtype="datetime64[D]"))
        dates = cls(
            spells, cells, days, as_of, {each.cells.name: each.lacks_day() for each in columns}
        )
        dates._check_starts()
        dates._check_months()
        return dates

    @property
    def start(self) -> Array:
        return self.days[self.spells.start]

    def cohorts(self) -> Array:
        assert self.spells.cohort is not None
        return cohort_labels(self.start, self.spells.cohort)

    def has_ended(self) -> Array:
        """Unlike the event, it counts an end in the period under way."""
        end = self.days[self.spells.end]
        return (end >= self.start) & (end <= self.as_of)

    def periods_and_events(self) -> pd.DataFrame:
        spells, start, end = self.spells, self.start, self._ends()
        if spells.as_of in self.cells:
            self._refuse(spells.as_of, np.isnat(self.as_of), "; give every row its as_of date")
        fault = f", which is after as_of; {_AS_OF_FIX}, or remove those who had not yet started"
        self._refuse(spells.start, start > self.as_of, fault)
        # Whether a renewal failed is known only once the grace has run out.
        grace = np.timedelta64(spells.grace_days, "D")
        known_until = self.as_of
        if self.lacks_day[spells.start].any():
            # A renewal may fall on any day of its month, so only whole months tell of it.
            known_until = (self.as_of + 1).astype("datetime64[M]").astype("datetime64[D]") - 1
            tell(
                "the dates have no day, so each end counts as on that month's renewal date: a "
                "start in January and an end in March is a stay of two months; if the month of the "
                "end was paid for, give the month after it"
            )
        shifted = (np.maximum(each - grace, start) for each in (end, known_until))
        return periods_from_dates(start, *shifted, unit=spells.unit)

    def examine(self, event: Array) -> None:
        """Says what was read, and warns of dates that would flatter retention."""
        ended = self.has_ended()
        too_late = np.count_nonzero(ended & (event == 0))
        note(
            f"{len(ended):,} rows start from {self.start.min()} to {self.start.max()}, and "
            f"{ended.sum():,} end by {self.as_of.max()}"
            + (
                f" ({too_late:,} in an unfinished {self.spells.unit}, not counted yet)"
                * bool(too_late)
            )
        )
        start, end = self.start[ended], self.days[self.spells.end][ended]
        recent = np.unique(np.concatenate([self.start, end]))[-20:]
        gap = (self.as_of.max() - recent[-1]).astype(int)
        if len(recent) > 5 and gap > max(7, 3 * np.diff(recent).astype(int).max()):
            tell(
                f"nobody starts or ends in the {gap:,} days from {recent[-1]} to as_of; if the "
                f"export stops there, retention is overstated, so {_AS_OF_FIX}"
            )
        counts = days_past_renewal(start, end, self.spells.unit)
        if self.spells.grace_days or len(counts) == 0:
            return
        peaks = np.flatnonzero(counts[:_RETRY_DAYS] > 3 * np.median(counts) + 10)
        if len(peaks):
            tell(
                f"{counts[peaks].sum():,} rows end within {peaks[-1] + 1} days after a renewal "
                f"date, and count as having stayed for another {self.spells.unit}; if those "
                f"renewals were never paid, set grace_days = {peaks[-1] + 1} in [spells]"
            )

    def _check_starts(self) -> None:
        name, start = self.spells.start, self.start
        self._refuse(name, np.isnat(start), "; fill in the start date, or remove the row")
        is_zero = np.isin(start, _ZERO_DAYS)
        is_alone = is_zero & (is_zero.all() or start < start[~is_zero].min() - _YEAR)
        self._refuse(name, is_alone, ", which stands for no date; fill it in or remove the row")
        self._refuse(name, start < _EARLIEST, ", which is centuries ago; correct its year")
        days = np.unique(start)
        for at in np.flatnonzero(np.diff(days) > _LONG_BEFORE)[-1:]:
            fault = f", long before the next start on {days[at + 1]}; check the year"
            self._tell(name, start <= days[at], fault)

    def _check_months(self) -> None:
        """Months alone serve only where no day is needed, and none is there to compare with."""
        spells = self.spells
        if spells.as_of in self.cells:
            self._refuse(spells.as_of, self.lacks_day[spells.as_of], ", with no day; add it")
        dated = {spells.start: ~np.isnat(self.start)}
        if spells.end in self.cells:
            end = self.days[spells.end]
            has_ended = (end <= self.as_of) & ~np.isin(end, _ZERO_DAYS)
            dated[spells.end] = self.lacks_day[spells.end] | has_ended
        if any((rows & ~self.lacks_day[name]).any() for name, rows in dated.items()):
            fault = "though other dates have one; give a day to all, or to none"
        elif spells.grace_days or {spells.unit, spells.cohort} & {"day", "week"}:
            fault = "though [spells] counts in days or weeks; add the days, or count in months"
        else:
            return
        for name in dated:
            self._refuse(name, self.lacks_day[name], f", with no day, {fault}")

    def _ends(self) -> Array:
        name, end = self.spells.end, self.days[self.spells.end]
        is_zero = np.isin(end, _ZERO_DAYS) & (end < self.start)
        end = np.where(is_zero, np.datetime64("NaT", "D"), end)
        fault = f", which is before its {self.spells.start!r}; correct or remove the row"
        self._refuse(name, end < self.start, fault)
        cells = self.cells[name]
        expected = {"", *(word.lower() for word in self.spells.active)}
        is_odd = np.array([tidy(each).lower() not in expected for each in cells.values])
        self._tell(name, np.isnat(end) & is_odd[cells.codes], ", read as still there")
        self._tell(name, end > self.as_of, ", which is after as_of, so read as still there")
        return end

    def _refuse(self, name: str, rows: Array, fault: str) -> None:
        if rows.any():
            raise DataError(self.cells[name].describe_rows(rows) + fault)

    def _tell(self, name: str, rows: Array, fault: str) -> None:
        if rows.any():
            tell(self.cells[name].describe_rows(rows) + fault)


def check_ids(ids: Cells, start: Array, *, is_cluster: bool) -> None:
    rows = pd.DataFrame({"id": ids.codes, "start": start})
    is_named = np.array([each != "" for each in ids.values])[ids.codes]
    if (again := rows.duplicated().to_numpy() & is_named).any():
        raise DataError(
            f"{ids.describe_rows(again)}, which repeats an earlier row's id and start date; keep "
            "one row for each spell, or name the column that tells them apart as id"
        )
    if (again := rows.duplicated("id").to_numpy() & is_named).any() and not is_cluster:
        tell(
            f"{ids.describe_rows(again)}, which repeats an earlier row's id; each row counts as a "
            f"new start, and clusters = {quoted(ids.name)} lets the intervals allow for that"
        )


def causes(reasons: pd.Series, event: pd.Series) -> pd.Series:
    """Why each row left, and a blank for those still there."""
    if (unknown := (event == 1) & reasons.isna()).any():
        raise DataError(
            f"column {reasons.name!r} is blank in {name_rows(reasons.index[unknown])}, though "
            "they left; give those a cause, such as 'other'"
        )
    return reasons.where(event == 1)


def price_per_period(spells: SpellColumns, price: pd.Series, raw: RawTable) -> pd.Series:
    ((name, covers),) = (spells.price_covers or {}).items()
    plans, known = raw.column(name), {plan.casefold(): each for plan, each in covers.items()}
    periods = np.array([known.get(tidy(each).casefold(), np.nan) for each in plans.values])
    if np.isnan(periods).any():
        raise DataError(f"{plans.describe(np.isnan(periods))}; add that plan to price_covers")
    if price.dtype.kind not in "iuf":
        raise DataError(f"column {price.name!r} must hold amounts, such as 9.99 or $9.99")
    return price / periods[plans.codes]
