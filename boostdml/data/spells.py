"""Dates and cohort tables, turned into the periods and events of a loss on spells.

A row with ``event`` 1 failed in period ``periods``, which is at least 1. A row with ``event`` 0
was still there at the end of period ``periods``, which may be 0.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from boostdml.data import checks
from boostdml.data.arguments import require_choice, require_whole
from boostdml.data.series import from_arrow, from_narwhals, from_pandas
from boostdml.data.spell_dates import DAYS, MONTHS, NO_DATE, SpellDates
from boostdml.data.table import Table, time_label
from boostdml.errors import DataError
from objectives.base import Array
from objectives.messages import brief_errors, warn

_UNITS = (*DAYS, *MONTHS)
_LONGEST_GRACE = 365
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?!\d)")


@dataclass(frozen=True)
class SpellColumns:
    """A spec's ``[spells]``. A saved model keeps it, so that it can score the same raw export.

    Args:
        start: The column of start dates.
        end: The column of end dates, blank for those still there.
        as_of: The date up to which the export is complete, or a column of such dates.
        unit: Of a period.
        cohort: The unit by which start dates are grouped into the column ``cohort``.
        id: A column that is checked for repeats.
        date_order: For dates such as 01/02/2024, where the file does not show it.
        time_zone: Times that name their offset from UTC are moved to this zone.
        active: Further words in ``end`` that mean still there.
        grace_days: An end up to so many days after a renewal date counts as on that date.
        cause: A column of reasons for leaving, which ``event`` then holds.
        price: A column of prices, from which ``price_per_period`` is made.
        price_covers: The periods that a price pays for: ``{column: {plan: periods}}``.
    """

    start: str
    end: str
    as_of: str
    unit: str
    _: KW_ONLY
    cohort: str | None = None
    id: str | None = None
    date_order: str | None = None
    time_zone: str | None = None
    active: Sequence[str] = ()
    grace_days: int = 0
    cause: str | None = None
    price: str | None = None
    price_covers: Mapping[str, Mapping[str, float]] | None = None

    def __post_init__(self) -> None:
        require_choice("unit", self.unit, _UNITS)
        if self.cohort is not None:
            require_choice("cohort", self.cohort, _UNITS)
        _require_grace(self.grace_days)
        if self.start == self.end:
            raise ValueError(f"start and end are both {self.start!r}; name two columns")
        covers = [*(self.price_covers or {}).values()]
        if len(covers) != (self.price is not None) or not all(
            0 < periods < np.inf for plans in covers for periods in plans.values()
        ):
            raise ValueError(
                "price goes with the periods that it pays for on each plan, as in "
                "price_covers.Plan = { monthly = 1, annual = 12 }"
            )

    @property
    def made(self) -> list[str]:
        optional = {"cohort": self.cohort, "price_per_period": self.price}
        return ["periods", "event", *(name for name, key in optional.items() if key is not None)]


def _require_grace(days: Any) -> None:
    require_whole("grace_days", days, 0)
    if days > _LONGEST_GRACE:
        raise ValueError(f"grace_days must be at most {_LONGEST_GRACE}, not {days}")


@brief_errors
def periods_from_dates(
    start: Any, end: Any, as_of: Any, *, unit: str, grace_days: int = 0
) -> pd.DataFrame:
    """Count each spell's periods from its own start date.

    A spell that ends on an anniversary of its start failed in the period that closes on that day.
    Where a month lacks the anniversary, its last day serves. Times of day are ignored, and a
    time with a zone is on its day in that zone.

    Only periods that were complete on ``as_of`` count. A spell that ended in the period under way
    is censored at the last complete one, like the spells still running: counting that period's
    failures without its survivors would overstate the hazard.

    The dates get the checks of a spec's ``[spells]``: a placeholder such as 1970-01-01 is refused
    as a start, and dates that would overstate retention get a warning.

    Args:
        start: A column of dates, or of text such as ``"2024-01-31"``.
        end: The same, missing where the spell has not ended.
        as_of: The date up to which the data are complete: one for all rows, or a column.
        unit: "day", "week", "month", "quarter" or "year".
        grace_days: An end up to so many days after a renewal date counts as on that date.

    Returns:
        The columns ``periods`` and ``event``, with the index of ``start`` if it has one.
    """
    require_choice("unit", unit, _UNITS)
    _require_grace(grace_days)
    table, index = _side_by_side({"start": start, "end": end, "as_of": as_of})

    def describe(name: str, rows: Array) -> str:
        first, count = table.series(name)[rows].iloc[:1], np.count_nonzero(rows)
        shown = "a blank" if first.isna().all() else repr(time_label(first.iloc[0]))
        where = f"row {first.index.tolist()[0]!r}"
        if count > 1:
            return f"{name} holds {shown} or the like in {count:,} rows (first: {where})"
        return f"{name} holds {shown} in {where}"

    began, ended, observed = (_dates(table, name) for name in table.names)
    dates = SpellDates(began, ended, observed, unit, grace_days, describe)
    dates.check_starts()
    spells = pd.DataFrame(dates.periods_and_events(), index=index)
    dates.warn_of_overstated_retention()
    return spells


def cohort_labels(start: Array, unit: str) -> Array:
    """Such as 2024Q1 or 2024-01, which sort in order of time. A week is named by its Monday."""
    days, codes = np.unique(start, return_inverse=True)
    periods = pd.DatetimeIndex(days).to_period(unit[0].upper())
    named = periods.asfreq("D", "start") if unit == "week" else periods
    return np.array([str(each) for each in named], dtype=object)[codes]


@brief_errors
def rows_from_cohorts(table: Any, remaining: Sequence[Any]) -> pd.DataFrame:
    """Turn a retention table, with one row for each cohort, into counted rows.

    Fit the result with ``Hazard(time="periods", event="event")`` and ``counts="count"``.

    Args:
        table: A pandas, Polars or Arrow table.
        remaining: The columns that hold each cohort's size at the start, then the number left at
            the end of period 1, 2 and so on. Periods that a cohort has not reached are missing.

    Returns:
        The table's other columns, then ``periods``, ``event`` and ``count``.
    """
    source = Table.of(table)
    names = [] if isinstance(remaining, str) else list(remaining)
    if len(set(names)) < max(len(names), 2):
        raise ValueError(
            "remaining must list two or more different columns: the size at the start, then the "
            f"number left after each period; got {remaining!r}"
        )
    carried = [name for name in source.names if name not in names]
    for name in ("periods", "event", "count"):
        if name in carried:
            raise DataError(f"the result adds a column {name!r}; rename the one in the table")
    left = _numbers_left(source, names)

    last = np.count_nonzero(~np.isnan(left), axis=1) - 1
    counts = np.zeros((*left.shape, 2))
    counts[:, 1:, 1] = np.nan_to_num(-np.diff(left))
    cohorts = np.arange(len(left))
    counts[cohorts, last, 0] = left[cohorts, last]
    cohort, period, event = np.nonzero(counts)
    rows = {name: source.series(name).iloc[cohort].reset_index(drop=True) for name in carried}
    count = counts[cohort, period, event].astype(np.int64)
    return pd.DataFrame({**rows, "periods": period, "event": event, "count": count})


def _side_by_side(given: dict[str, Any]) -> tuple[Table, pd.Index]:
    columns: dict[str, pd.Series] = {}
    for name, values in given.items():
        if name == "as_of" and (isinstance(values, str) or not hasattr(values, "__len__")):
            values = [values] * len(columns["start"])
        if isinstance(values, str) or not hasattr(values, "__len__") or np.ndim(values) != 1:
            raise DataError(f"{name} must be a column of dates, such as table['{name}']")
        columns[name] = _as_series(values)
    index = columns["start"].index
    for name, column in columns.items():
        if len(column) != len(index):
            raise DataError(f"start has {len(index):,} rows, but {name} has {len(column):,}")
        both_indexed = all(isinstance(given[each], pd.Series) for each in ("start", name))
        if both_indexed and not column.index.equals(index):
            raise DataError(f"start and {name} have different indexes; take them from one table")
    return Table(list(columns), len(index), lambda name: columns[name].set_axis(index)), index


def _as_series(values: Any) -> pd.Series:
    """As a table's column would be read, which keeps its time zone."""
    library = type(values).__module__.partition(".")[0]
    if library == "pyarrow":
        import pyarrow

        return from_arrow(pyarrow.chunked_array(getattr(values, "chunks", [values]), values.type))
    if library == "polars":
        import narwhals

        return from_narwhals(narwhals.from_native(values, series_only=True))
    return from_pandas(pd.Series(values))


def _dates(table: Table, name: str) -> Array:
    series = table.series(name)
    if pd.api.types.is_datetime64_any_dtype(series.dtype) and series.dtype.kind == "M":
        return pd.DatetimeIndex(series).tz_localize(None).to_numpy().astype("datetime64[D]")
    codes, distinct = pd.factorize(series)
    days = [*map(_date, distinct), NO_DATE]
    fix = "write dates as 2024-01-31, or convert them with pandas.to_datetime and its format"
    unread = np.array([day is None for day in days])[codes]
    table.refuse(name, unread, "date", "is not an unambiguous date", fix)
    return np.array(days, dtype="datetime64[D]")[codes]


def _date(value: Any) -> np.datetime64 | None:
    if isinstance(value, str):
        if not value.strip():
            return NO_DATE
        # Only the year-first form, because 01/02/2024 means two different days.
        found = _ISO_DATE.match(value.strip())
        try:
            return np.datetime64(found[0], "D") if found else None
        except ValueError:
            return None
    if isinstance(value, datetime.date):
        return np.datetime64(datetime.date(value.year, value.month, value.day), "D")
    return value.astype("datetime64[D]") if isinstance(value, np.datetime64) else None


def _numbers_left(table: Table, names: list[Any]) -> Array:
    """``(cohorts, periods + 1)``, with NaN for the periods that a cohort has not reached."""
    if table.n_rows == 0:
        raise DataError("the cohort table has no rows")
    left = np.full((table.n_rows, len(names)), np.nan)
    fix = "give head counts: multiply shares by the cohort's size, and round"
    for period, name in enumerate(names):
        reached = ~table.series(name).isna().to_numpy() | (period == 0)
        rows = np.flatnonzero(reached)
        left[rows, period] = checks.whole_numbers(table.take(rows), name, "cohort", fix)
        if period > 0:
            before, previous = left[:, period - 1], names[period - 1]
            fault = f"follows a blank in {previous!r}"
            table.refuse(
                name, reached & np.isnan(before), "cohort", fault, "give the true count there"
            )
            fault = f"is larger than {previous!r}"
            fix_rise = "count those who have never left, and list the columns in order of time"
            table.refuse(name, left[:, period] > before, "cohort", fault, fix_rise)
    if (left[:, 0] == 100).all():
        warn(
            "every cohort starts at 100; if these are percentages, multiply them by the cohorts' "
            "sizes, because the intervals depend on the real counts"
        )
    return left
