"""Reads the label of a period as a moment in the calendar, in seconds."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from objectives.base import Array

DAY = 86_400
EPOCH = datetime(1970, 1, 1)
_YEARS = range(1800, 2300)
_MONTH_FORMATS = ("%Y-%m", "%Y/%m", "%m/%Y", "%m-%Y", "%b %Y", "%B %Y", "%b-%Y", "%Y-%b", "%Y %b")
_DAY_FORMATS = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d %b %Y",
    "%d %B %Y",
    "%d-%b-%Y",
    "%b %d, %Y",
    "%B %d, %Y",
)
_PARTS_BY_LETTER = {"h": 2, "s": 2, "q": 4, "m": 12, "w": 52}
_OTHER_PARTS = (13, 24, 26)
"""A year has so many accounting periods, half months or fortnights."""
_LETTER = re.compile(r"(?<![a-z])(h|s|q|m|w|half|quarter|qtr|month|week|wk)(?![a-z])")
_TWO_YEARS = re.compile(r"\D*(\d{4}|\d\d(?=\D))\D{0,3}(\d{4}|\d\d)")
DIGITS = re.compile(r"\d+")

YearAndPart = Callable[[str], tuple[int, int] | None]


@dataclass(frozen=True)
class Spelling:
    """One way of writing periods."""

    read: Callable[[str], float]
    """When the labelled period begins, or NaN if the label is not written in this way."""
    months: int = 0
    """How many a period lasts, or 0 if the labels do not say."""
    is_calendar: bool = True
    """False where ``read`` only counts, as it does for 13 accounting periods a year."""


def spelling_of(labels: Sequence[str], *, are_floats: bool = False) -> Spelling | None:
    """Only spellings in which the day and the month cannot be mistaken for each other."""
    if len(labels) > 1 and not any(np.isnan(_fiscal_year(label)) for label in labels):
        return Spelling(_fiscal_year, is_calendar=False)
    decimals = 1 if all(re.fullmatch(r"\d+\.\d", label) for label in labels) else 2
    are_floats = are_floats or any(re.fullmatch(r"\d+\.0\d", label) for label in labels)
    splits: list[YearAndPart] = [
        lambda label: _from_code(label, 4, 2),
        lambda label: _from_code(label, 4, 1),
        lambda label: _from_code(label, 2, 2),
        lambda label: _from_text(_padded(label, decimals) if are_floats else label),
    ]
    candidates = [Spelling(_day), Spelling(_month, 1), *(_in_parts(labels, s) for s in splits)]
    if all(re.fullmatch(r"\d{4}\D[1-4]", label) for label in labels):
        # 2023-4 before 2024-1 is a quarter, though it could be read as a month.
        candidates.insert(1, candidates.pop())
    for spelling in candidates:
        if spelling and not any(np.isnan(spelling.read(label)) for label in labels):
            return spelling
    return None


def seconds(moment: datetime) -> float:
    """By the clock on the wall."""
    return float((moment.replace(tzinfo=None) - EPOCH) // timedelta(seconds=1))


def _parsed(label: str, formats: Sequence[str]) -> float:
    for spelling in formats:
        with suppress(ValueError):
            return seconds(datetime.strptime(label.strip(), spelling))
    return np.nan


def _day(label: str) -> float:
    # pandas writes a week as its first and last days.
    first = re.sub(r"/\d{4}-\d\d-\d\d$", "", label.strip())
    with suppress(ValueError):
        if not first.isdigit() or (len(first) == 8 and int(first[:4]) in _YEARS):
            return seconds(datetime.fromisoformat(first))
    return _parsed(label, _DAY_FORMATS)


def _month(label: str) -> float:
    return _parsed(label, _MONTH_FORMATS)


def _fiscal_year(label: str) -> float:
    """The first of two years in a row, as in 2016/17. Two-digit years run from 1970."""
    match = _TWO_YEARS.fullmatch(label.strip())
    if match is None or (int(match[1]) + 1 - int(match[2])) % 100:
        return np.nan
    year = int(match[1]) if len(match[1]) == 4 else 1970 + (int(match[1]) - 70) % 100
    return float(year) if year in _YEARS else np.nan


def _from_code(label: str, year_digits: int, part_digits: int) -> tuple[int, int] | None:
    """A number such as 202403, 20241 or 2403."""
    if not (label.isdecimal() and len(label) == year_digits + part_digits):
        return None
    return int(label[:year_digits]) + (2000 if year_digits == 2 else 0), int(label[year_digits:])


def _padded(label: str, decimals: int) -> str:
    """As a float, October's 2024.10 has lost its zero."""
    return label.ljust(5 + decimals, "0") if "." in label else label


def _from_text(label: str) -> tuple[int, int] | None:
    """A year and one other number, in either order, such as Q1 2024 or 2024.03."""
    numbers = sorted(DIGITS.findall(label), key=lambda digits: len(digits) != 4)
    if len(numbers) != 2 or len(numbers[0]) != 4:
        return None
    return int(numbers[0]), int(numbers[1])


def _in_parts(labels: Sequence[str], split: YearAndPart) -> Spelling | None:
    """Labels that give a year and a numbered half, quarter, month or week of it."""
    pairs = [pair for label in labels if (pair := split(label))]
    if len(pairs) < len(labels) or len({DIGITS.sub("0", label) for label in labels}) > 1:
        return None
    per_year = _parts_per_year(labels[0], pairs)
    if per_year is None:
        return None
    shape, is_calendar = DIGITS.sub("0", labels[0]), per_year in _PARTS_BY_LETTER.values()

    def read(label: str) -> float:
        with suppress(ValueError):
            if DIGITS.sub("0", label) == shape and (pair := split(label)):
                year, part = pair
                if not is_calendar:
                    return float(year * per_year + part)
                if per_year == 52:
                    return seconds(datetime.fromisocalendar(year, 1, 1)) + 7 * DAY * (part - 1)
                return seconds(datetime(year, (part - 1) * 12 // per_year + 1, 1))
        return np.nan

    return Spelling(read, 12 // per_year, is_calendar)


def _parts_per_year(example: str, pairs: Sequence[tuple[int, int]]) -> int | None:
    """None if the labels are more likely plain numbers."""
    years, parts = (np.unique(column) for column in np.transpose(pairs))
    if years[0] not in _YEARS or years[-1] not in _YEARS:
        return None
    if letter := _LETTER.search(example.lower()):
        return _PARTS_BY_LETTER[letter[0][0]]
    most, crosses_years = int(parts[-1]), len(years) > 1
    if re.fullmatch(r"[\d.]+", example) and not _are_codes(example, years, parts):
        return None
    if most > 12:
        ends_a_year = crosses_years and (years[0], most) in pairs
        return most if most > 53 or (most in _OTHER_PARTS and ends_a_year) else 52
    is_padded = bool(re.search(r"(?<!\d)\d\d(?!\d)|\d{6}", example))
    if crosses_years and (most == 4 or (most < 4 and not is_padded)):
        return 2 if most == 2 else 4
    return 12


def _are_codes(example: str, years: Array, parts: Array) -> bool:
    """Years such as 2001 to 2012, counts of days and fractions of a year look much like codes."""
    if parts[0] < 1 or parts[-1] > 53:
        return False
    has_neighbours = bool(np.any(np.diff(parts) == 1))
    if "." in example:
        return has_neighbours
    if len(example) == 4:
        return len(years) > 1 and has_neighbours and bool(parts[-1] <= 12)
    return len(example) == 6 or bool(parts[-1] <= 4 and np.all(np.diff(years) == 1))
