"""Columns of dates. Whether the day or the month comes first is shown by the file, or asked."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, tzinfo

import numpy as np

from boostdml.errors import DataError
from boostdml.files.cells import Cells, tell, tidy
from boostdml.files.dates import DAY_ZERO, ORDERS, SERIAL, UNIX, Written, parse_date
from objectives.base import Array

_ZERO = re.compile(r"(0+([-/.]0+){0,2}|1/0/1900|00/01/1900|1900-01-00|00:00:00)( 0?0:00(:00)?)?")
_TIME_OF_DAY = re.compile(r"\d:\d\d|T\d{4}")
_THIN_EVIDENCE = 0.1
"""Three in five days of a month are past the 12th, so a far smaller share may be slips."""
_MANY = 10


@dataclass(frozen=True)
class DateColumn:
    cells: Cells
    written: list[Written | None]
    """For each distinct value. None where it holds no date."""

    @classmethod
    def of(
        cls, cells: Cells, blanks: Sequence[str] = (), fix: str = "", day_zero: date = DAY_ZERO
    ) -> DateColumn:
        """``blanks`` are the words that may stand for no date, and ``fix`` says how to add one."""
        texts, allowed = [tidy(each) for each in cells.values], {each.lower() for each in blanks}
        is_blank = [not t or t.lower() in allowed or bool(_ZERO.fullmatch(t)) for t in texts]
        written = [
            None if blank else parse_date(t, day_zero)
            for t, blank in zip(texts, is_blank, strict=True)
        ]
        unread = [each is None and not blank for each, blank in zip(written, is_blank, strict=True)]
        if any(unread):
            raise DataError(
                f"{cells.describe(unread)}, which is not a date with a day, a month and a year; "
                f"write it as 2024-01-31{fix}"
            )
        return cls(cells, written)

    def days(self, orders: Mapping[str, str], zone: tzinfo | None) -> list[date | None]:
        """``orders`` has the order of each style."""
        return [
            None if each is None else each.day(orders.get(each.style, "year-first"), zone)
            for each in self.written
        ]

    def lacks_day(self) -> Array:
        """For each row."""
        lacks = [each is not None and not each.has_day for each in self.written]
        return np.array(lacks)[self.cells.codes]

    def of_style(self, style: str) -> Array:
        return np.array([each is not None and each.style == style for each in self.written])

    def allows(self, order: str) -> Array:
        return np.array([each is None or order in each.days for each in self.written])

    def possible_orders(self, style: str, latest: date) -> list[str]:
        """Those under which every date of this style is a real day."""
        own = [each for each in self.written if each is not None and each.style == style]
        orders = [order for order in ORDERS if all(order in each.days for each in own)]
        if own and "year-first" in orders:
            # 31/01/24 is also a day of 2031, which a table from 2025 does not hold.
            near = [o for o in orders if max(e.days[o].year for e in own) <= latest.year + 1]
            return near or orders
        return orders


def read_dates(
    columns: Sequence[DateColumn], order: str | None, zone: tzinfo | None, latest: date
) -> list[Array]:
    """Each column's days, with NaT for none. ``latest`` is about when the table was made."""
    found = []
    first_with: dict[str, tuple[str, str]] = {}
    for column in columns:
        _refuse_half_converted(column)
        styles = sorted({each.style for each in column.written if each is not None} - {""})
        siblings = [each for each in columns if each is not column]
        chosen = {style: order or _order(column, style, siblings, latest) for style in styles}
        if order is not None and not (fits := column.allows(order)).all():
            raise DataError(
                f"{column.cells.describe(~fits)}, which cannot be {order}; correct the date, or "
                "the date order"
            )
        for style, own in chosen.items():
            if len(column.possible_orders(style, latest)) == 1:
                name, other = first_with.setdefault(style, (column.cells.name, own))
                if own != other:
                    tell(
                        f"column {column.cells.name!r} was read as {own}, but {name!r} as {other}; "
                        "if they share one order, correct the dates that do not fit it"
                    )
        days = column.days(chosen, zone)
        if zone is None:
            _tell_of_zones(column, days, column.days(chosen, UTC))
        else:
            _tell_of_unmoved(column)
        _tell_of_numbers(column, days)
        found.append(np.array(days, dtype="datetime64[D]")[column.cells.codes])
    return found


def _order(column: DateColumn, style: str, siblings: Sequence[DateColumn], latest: date) -> str:
    cells, own = column.cells, column.of_style(style)
    orders = column.possible_orders(style, latest)
    if not orders:
        by_day, by_month = (own & ~column.allows(each) for each in ("month-first", "day-first"))
        raise DataError(
            f"the dates are in two orders: {cells.describe(by_day)}, but "
            f"{cells.describe(by_month)}; write them all as 2024-01-31"
        )
    if len(orders) == 1:
        other = "month-first" if orders == ["day-first"] else "day-first"
        shows = own & ~column.allows(other)
        if orders == ["year-first"]:
            # One mistyped year is enough to rule out the two usual orders.
            first = column.written[int(np.argmax(own))]
            assert first is not None
            tell(
                f"{cells.describe(own)}, read as year-first: {first.days['year-first']}; confirm "
                "or change that with --date-order (date_order in [spells])"
            )
        elif 0 < cells.counts[shows].sum() < _THIN_EVIDENCE * cells.counts[own].sum():
            tell(f"{cells.describe(shows)}, so all its dates were read as {orders[0]}")
        return orders[0]
    differs = own & [
        each is not None and len({each.days.get(order) for order in orders}) > 1
        for each in column.written
    ]
    if not differs.any():
        return orders[0]
    for sibling in siblings:
        shared = [each for each in sibling.possible_orders(style, latest) if each in orders]
        if len(shared) == 1:
            tell(f"{cells.describe(differs)}, read as {shared[0]}, like {sibling.cells.name!r}")
            return shared[0]
    first = column.written[int(np.argmax(differs))]
    assert first is not None
    meanings = " or ".join(dict.fromkeys(f"{first.days[each]:%d %B %Y}" for each in orders))
    raise DataError(
        f"{cells.describe(differs)}, which is ambiguous: {meanings}; say whether the day or the "
        f"month comes first, with --date-order {' or '.join(orders)} (date_order in [spells])"
    )


def _refuse_half_converted(column: DateColumn) -> None:
    """A spreadsheet in another locale swaps day and month where it can, and skips the rest."""
    dates = [each for each in column.written if each is not None]
    left = [each for each in dates if each.style]
    converted = [each.days["year-first"] for each in dates if not each.style]
    if (
        left
        and len(set(converted)) >= _MANY
        and all(each.day <= 12 for each in converted if each.year < 9999)
        and not any({"day-first", "month-first"} <= set(each.days) for each in left)
    ):
        raise DataError(
            f"{column.cells.describe([bool(e and e.style) for e in column.written])}, and its "
            "other dates all fall on the first 12 days of a month, so a spreadsheet may have "
            "swapped their days and months; use the export as it was before it was opened"
        )


def _tell_of_numbers(column: DateColumn, days: Sequence[date | None]) -> None:
    for kind in (SERIAL, UNIX):
        marked = [each is not None and each.counted_as == kind for each in column.written]
        if any(marked):
            tell(f"{column.cells.describe(marked)}, read as {kind}: {days[marked.index(True)]}")


def _tell_of_unmoved(column: DateColumn) -> None:
    unmoved = [
        each is not None and each.clock is None and bool(_TIME_OF_DAY.search(tidy(text)))
        for each, text in zip(column.written, column.cells.values, strict=True)
    ]
    if any(unmoved):
        tell(
            f"{column.cells.describe(unmoved)}, read as the day written; time_zone moves only "
            "times that end in an offset, as 23:30-08:00 does"
        )


def _tell_of_zones(
    column: DateColumn, days: Sequence[date | None], in_utc: Sequence[date | None]
) -> None:
    differs = [own != other for own, other in zip(days, in_utc, strict=True)]
    clocks = {each.clock.replace(tzinfo=None) for each in column.written if each and each.clock}
    # One time of day for all, such as midnight, was only added to plain dates.
    if any(differs) and len(clocks) > 1:
        tell(
            f"{column.cells.describe(differs)}, read as the day written, which is another in UTC; "
            'if renewals follow another clock, name it in [spells], as in time_zone = "UTC"'
        )
