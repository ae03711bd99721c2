"""One date as people and programs write it, and every day that it could mean.

General parsers such as dateutil's pick one meaning of 01/02/2024, and fill in whatever is absent.
"""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo

ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
"""Where the year, the month and the day stand."""
SERIAL, UNIX = "a spreadsheet's day number", "Unix time"
DAY_ZERO = date(1899, 12, 30)
"""From which a spreadsheet numbers its days, unless its workbook names another."""

# English, German, French, Spanish, Portuguese, Italian and Dutch.
_MONTHS = (
    "january januar jänner janvier enero janeiro gennaio januari",
    "february februar février febrero fevereiro febbraio februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august août agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dezembro dicembre",
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
# SAS joins a year to its time by a colon, but the hour of "Jan 31 10:00:00" is no year.
_COLON = r"(?<=\d{4}):|(?<! \d\d):(?=\d\d?:\d\d:\d\d)"
_TIME = rf"(?:(?:t|,? (?:at )?|{_COLON})\d\d?[:.]\d\d.*|t\d{{4,6}}.*| \d\d? ?[ap]m|z)?"
_NUMERIC = re.compile(rf"(\d{{1,4}})([-/.]|\. | )(\d\d?)\2(\d{{1,4}})\.?{_TIME}")
_YEAR_FIRST = re.compile(rf"(\d{{4}})(?:(\d\d)(\d\d)(?:\d{{6}})?|年(\d\d?)月(\d\d?)日){_TIME}")
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?", r"(?P<year>\d{4}|\d\d)"
_MONTH, _GAP = r"(?P<month>[^\W\d]{3,})", r"(?: de | of |[-/., ]*)"
_NAMED = [
    re.compile(rf"{_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}{_TIME}"),
    re.compile(rf"{_MONTH}{_GAP}{_DAY}[-/., ]+{_YEAR}{_TIME}"),
    re.compile(rf"(?P<year>\d{{4}}){_GAP}{_MONTH}{_GAP}{_DAY}{_TIME}"),
]
_YEAR_LAST = re.compile(r"([^\W\d]+ \d\d?) (\d\d:\d\d:\d\d(?: \S+)?) (\d{4})")
"""As C and Java print a time: Jan 31 10:00:00 UTC 2024."""
# Not 2024.1, which is what a spreadsheet makes of 2024.10, nor Jan-24, which may be the 24th.
_WITHOUT_DAY = [
    re.compile(r"(?P<year>\d{4})[-/m年](?P<month>\d\d?)月?"),
    re.compile(r"(?P<month>\d\d?)[-/.](?P<year>\d{4})"),
    re.compile(rf"{_MONTH}{_GAP}(?P<year>\d{{4}})"),
    re.compile(rf"(?P<year>\d{{4}}){_GAP}{_MONTH}"),
]
_ZONED = re.compile(
    r"(?<=[t ])([01]?\d|2[0-3]):([0-5]\d)(?::[\d.,]+)? ?([ap]m)? ?"
    r"(?:(?:utc|gmt)? ?([-+])([01]?\d):?([0-5]\d)?|z|utc|gmt)(?: [a-z(].*)?$"
)
# Five digits are the days from 1927 to 2173, and 2958465 is 9999-12-31.
_SERIAL = re.compile(r"([1-9]\d{4}|2958465)([.,]\d+)?")
_SECONDS = re.compile(r"([1-9]\d{8,9})(\.\d+)?|(1\d{9})\d{3}(\.0+)?")
_CENTURY_TURNS = 69
"""As in POSIX, a year of two digits is from 1969 to 2068."""


@dataclass(frozen=True)
class Written:
    """A spelling of a date."""

    days: dict[str, date]
    """Under each of ``ORDERS`` that gives a real day."""
    style: str = ""
    """The separator, where the order is open to doubt. Dates of one style share their order."""
    counted_as: str = ""
    """``SERIAL`` or ``UNIX``, for a date that is given as one number."""
    clock: time | None = None
    """The time of day, if it comes with its offset from UTC."""
    has_day: bool = True
    """False for a month alone, which ``days`` gives as its first day."""

    def day(self, order: str, zone: tzinfo | None) -> date:
        """As it is written, unless both it and the caller name a zone."""
        day = self.days[order]
        # The ends of the calendar stand for no date, and cannot be moved.
        if zone is None or self.clock is None or day.year in (date.min.year, date.max.year):
            return day
        return datetime.combine(day, self.clock).astimezone(zone).date()


def parse_date(text: str, day_zero: date = DAY_ZERO) -> Written | None:
    text = " ".join(unicodedata.normalize("NFKC", text).lower().split())
    text = _WEEKDAY.sub("", text)
    if found := _YEAR_LAST.fullmatch(text):
        text = found.expand(r"\1 \3 \2")
    written = _without_zone(text, day_zero)
    if written is None or (found := _ZONED.search(text)) is None:
        return written
    hour, minute, half, sign, hours, minutes = found.groups("")
    of_day = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    offset = timedelta(hours=int(hours or 0), minutes=int(minutes or 0))
    zone = timezone(-offset if sign == "-" else offset)
    return replace(written, clock=time(of_day, int(minute), tzinfo=zone))


def _without_zone(text: str, day_zero: date) -> Written | None:
    if found := _NUMERIC.fullmatch(text):
        first, separator, second, third = found.groups()
        if len(first) == 4:
            return _certain(_day(first, second, third))
        return _in_each_order((first, second, third), separator)
    if found := _YEAR_FIRST.fullmatch(text.removesuffix(".0")):
        return _certain(_day(*filter(None, found.groups())))
    if found := _SERIAL.fullmatch(text):
        return _certain(
            day_zero + timedelta(min(int(found[1]), (date.max - day_zero).days)), SERIAL
        )
    if found := _SECONDS.fullmatch(text):
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=int(found[1] or found[3]))
        return Written(dict.fromkeys(ORDERS, moment.date()), "", UNIX, moment.timetz())
    for pattern in _NAMED:
        if found := pattern.fullmatch(text):
            return _certain(_day(found["year"], _month(found["month"]), found["day"]))
    for pattern in _WITHOUT_DAY:
        if found := pattern.fullmatch(text):
            month = found["month"] if found["month"].isdigit() else _month(found["month"])
            first = _certain(_day(found["year"], month, "1"))
            return first and replace(first, has_day=False)
    return None


def _certain(day: date | None, counted_as: str = "") -> Written | None:
    return None if day is None else Written(dict.fromkeys(ORDERS, day), counted_as=counted_as)


def _in_each_order(parts: tuple[str, str, str], separator: str) -> Written | None:
    days = {order: _day(*(parts[at] for at in places)) for order, places in ORDERS.items()}
    # Programs that put a short year first also pad the month and the day.
    if any(len(each) != 2 for each in parts):
        days["year-first"] = None
    real = {order: day for order, day in days.items() if day is not None}
    return Written(real, separator) if real else None


def _month(word: str) -> str:
    """Its number, or "0" if no month or several begin so."""
    found = [
        number
        for number, names in enumerate(_MONTHS, start=1)
        if any(name.startswith(word) for name in names.split())
    ]
    return str(found[0]) if len(found) == 1 else "0"


def _day(year: str, month: str, day: str) -> date | None:
    if len(year) not in (2, 4):
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= _CENTURY_TURNS else 2000
    try:
        return date(century + int(year), int(month), int(day))
    except ValueError:
        return None
