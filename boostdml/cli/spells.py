"""The ``[spells]`` of a spec: from an export's dates to periods, events and cohorts."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from datetime import date, tzinfo
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from boostdml.data.spell_dates import NO_DATE, ZERO_DAYS, SpellDates
from boostdml.data.spells import SpellColumns, cohort_labels
from boostdml.errors import DataError
from boostdml.files.cells import Cells, name_rows, note, quoted, tell, tidy
from boostdml.files.date_columns import DateColumn, read_dates
from boostdml.files.dates import parse_date
from boostdml.files.read import RawTable
from objectives.base import Array

_STILL_THERE = (
    *("na", "n/a", "n.a.", "<na>", "nan", "nat", "null", "(null)", "none", "nil", "\\n"),
    *("-", "--", "–", "—", ".", "(blank)", "infinity", "never", "present", "current", "ongoing"),
    *("active", "still active", "open", "not cancelled", "not canceled"),
)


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
        dates.checked.check_starts()
        dates._check_months()
        return dates

    @property
    def start(self) -> Array:
        return self.days[self.spells.start]

    def cohorts(self) -> Array:
        assert self.spells.cohort is not None
        return cohort_labels(self.start, self.spells.cohort)

    @cached_property
    def checked(self) -> SpellDates:
        spells = self.spells
        names = {"start": spells.start, "end": spells.end, "as_of": spells.as_of}
        return SpellDates(
            self.start,
            self.days.get(spells.end, np.full_like(self.start, NO_DATE)),
            self.as_of,
            spells.unit,
            spells.grace_days,
            lambda role, rows: self.cells[names[role]].describe_rows(rows),
            "as_of, or --as-of,",
        )

    def periods_and_events(self) -> pd.DataFrame:
        spells = self.spells
        self._tell_of_words_for_still_there()
        known_until = self.as_of
        if self.lacks_day[spells.start].any():
            # A renewal may fall on any day of its month, so only whole months tell of it.
            known_until = (self.as_of + 1).astype("datetime64[M]").astype("datetime64[D]") - 1
            tell(
                "the dates have no day, so each end counts as on that month's renewal date: a "
                "start in January and an end in March is a stay of two months; if the month of the "
                "end was paid for, give the month after it"
            )
        return pd.DataFrame(self.checked.periods_and_events(known_until))

    def examine(self, event: Array) -> None:
        """Says what was read, and warns of dates that would flatter retention."""
        ended = self.checked.has_ended()
        read = (
            f"{len(ended):,} rows start from {self.start.min()} to {self.start.max()}, and "
            f"{ended.sum():,} end by {self.as_of.max()}"
        )
        if too_late := np.count_nonzero(ended & (event == 0)):
            read += f" ({too_late:,} in an unfinished {self.spells.unit}, not counted yet)"
        note(read)
        self.checked.warn_of_overstated_retention()

    def _check_months(self) -> None:
        """Months alone serve only where no day is needed, and none is there to compare with."""
        spells = self.spells
        if spells.as_of in self.cells:
            self._refuse(spells.as_of, self.lacks_day[spells.as_of], ", with no day; add it")
        dated = {spells.start: ~np.isnat(self.start)}
        if spells.end in self.cells:
            end = self.days[spells.end]
            has_ended = (end <= self.as_of) & ~np.isin(end, ZERO_DAYS)
            dated[spells.end] = self.lacks_day[spells.end] | has_ended
        if any((rows & ~self.lacks_day[name]).any() for name, rows in dated.items()):
            fault = "though other dates have one; give a day to all, or to none"
        elif spells.grace_days or {spells.unit, spells.cohort} & {"day", "week"}:
            fault = "though [spells] counts in days or weeks; add the days, or count in months"
        else:
            return
        for name in dated:
            self._refuse(name, self.lacks_day[name], f", with no day, {fault}")

    def _tell_of_words_for_still_there(self) -> None:
        cells, end = self.cells[self.spells.end], self.days[self.spells.end]
        expected = {"", *(word.lower() for word in self.spells.active)}
        is_odd = np.array([tidy(value).lower() not in expected for value in cells.values])
        if (rows := np.isnat(end) & is_odd[cells.codes]).any():
            tell(f"{cells.describe_rows(rows)}, read as still there")

    def _refuse(self, name: str, rows: Array, fault: str) -> None:
        if rows.any():
            raise DataError(self.cells[name].describe_rows(rows) + fault)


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
