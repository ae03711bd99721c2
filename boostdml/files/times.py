"""Dates, times of day and durations, as programs write them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from boostdml.data.table import time_label

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4}|\d\d?/\d\d?/\d\d"
    rf"|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?, \d{{4}})([ T]\d.*)?",
    re.IGNORECASE,
)
_TIME = re.compile(
    r"(-?\d+ days?,? )?[-+]?\d+:[0-5]\d:[0-5]\d([.,]\d+)?( ?[ap]m|z|[-+]\d\d:?\d\d)?"
    r"|\d\d?:[0-5]\d ?[ap]m|-?P(\d+D)?T(\d+H)?(\d+M)?([\d.]+S)?",
    re.IGNORECASE,
)
_SHORT_TIME = re.compile(r"\d+:[0-5]\d|-?\d+ days?|-?P\d+D")
_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-4]):[0-5]\d(:00)?( ?[ap]m)?", re.IGNORECASE)
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_EMPTY_FRACTION = re.compile(r"(?<=:\d\d)\.0+(?!\d)")


def name_of(text: str) -> str:
    """As a frame's date or time would name its group. Other text stays as it is."""
    if kind_of_time([text]) is None:
        return text
    spaced = text.replace("T", " ") if _ISO_DAY.match(text) else text
    return time_label(_EMPTY_FRACTION.sub("", spaced))


def is_local_date(text: str) -> bool:
    """Such as 1/2/2024, which has many spellings and two meanings."""
    return bool(_DATE.fullmatch(text)) and not _ISO_DAY.match(text)


def kind_of_time(words: Sequence[str]) -> str | None:
    """In words, if all are of one kind."""
    if all(map(_DATE.fullmatch, words)):
        return "a date"
    if all(_TIME.fullmatch(each) or _SHORT_TIME.fullmatch(each) for each in words):
        return "a time or a duration"
    return None


def may_be_names(words: Sequence[str]) -> bool:
    """Such as a dilution of 1:10, the plan "30 days", or the delivery slot 08:00:00."""
    return all(_SHORT_TIME.fullmatch(each) or _TIME_OF_DAY.fullmatch(each) for each in words)
