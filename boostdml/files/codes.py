"""Labels that look like numbers: versions, codes with leading zeros, and long identifiers."""

from __future__ import annotations

import re
from collections import defaultdict
from itertools import compress

import numpy as np

from boostdml.data.series import EXACT_UP_TO
from boostdml.errors import DataError
from boostdml.files.cells import Cells, quoted, tell, tidy
from objectives.base import Array

_CODE = re.compile(r"[0-9]+([.,][0-9]+)?")
_EMPTY_DECIMALS = re.compile(r"(?<=[0-9])[.,]0+$")
_WITH_LETTER = re.compile(r"[0-9]+[eE][0-9]+")
_PADDED = re.compile(r"0[0-9]+")
# Spreadsheets write a number of twelve digits or more as 1.23457E+11, and store fifteen.
_SHORTENED = re.compile(r"[0-9][.,][0-9]+[eE]\+(1[1-9]|[2-9][0-9])")
_SPREADSHEET_DIGITS = 15
# As categories, so few values lose little even if they are amounts.
_FEW = 20


def is_padded(text: str) -> bool:
    return _PADDED.fullmatch(text) is not None


def without_empty_decimals(text: str) -> str:
    return _EMPTY_DECIMALS.sub("", text) if _CODE.fullmatch(text.removeprefix("-")) else text


def exact(cells: Cells, values: Array, mark: str) -> Array:
    """The cells' numbers, with Python's integers where a float may have lost digits."""
    long = np.flatnonzero((np.abs(values) >= EXACT_UP_TO) & np.isfinite(values))
    whole = {}
    for at in long.tolist():
        digits, _, decimals = tidy(cells.values[at]).partition(mark)
        if not decimals.strip("0") and not re.search("[eE%]", digits):
            size = int(re.sub(r"\D", "", digits).lstrip("0"))
            whole[at] = size if values[at] > 0 else -size
    if not whole:
        return values
    return np.array([whole.get(at, each) for at, each in enumerate(values.tolist())], dtype=object)


def are_labels(cells: Cells, values: Array, *, is_group: bool, is_amount: bool) -> bool:
    """Whether cells that all read as numbers must stay text, for the sake of their spelling.

    In a group any two spellings stay apart. In another feature that takes a sign of codes, since
    files that were joined or typed have 9.5 beside 9.50.
    """
    if is_amount and not is_group:
        return False
    twins = _twins(cells, values)
    if not is_group:
        twins = [each for each in twins if _differ_as_codes(each)]
    if not twins:
        return is_group and not is_amount and _would_be_misnamed(cells, values)
    first, second = map(quoted, twins[0][:2])
    found = f"column {cells.name!r} holds both {first} and {second}"
    if is_group or _look_like_codes([tidy(each) for each in cells.values], values == values):
        tell(
            f"{found}, so it was read as categories, to be named in quotes in a spec; if they are "
            "one number, spell them alike"
        )
        return True
    tell(f"{found}, read as one number; if they are categories, put a letter before each")
    return False


def _would_be_misnamed(cells: Cells, values: Array) -> bool:
    """As the groups 007 and 12E3 would be as numbers, or 1.10 beside 1.2, but not 1.50 and 1.25."""
    filled = [cells.values[at] for at in np.flatnonzero(values == values)]
    texts = [each for each in filled if isinstance(each, str)]
    decimals = [found[1] for found in map(_CODE.fullmatch, map(tidy, filled)) if found and found[1]]
    has_closing_zero = any(each.endswith("0") and each[1:].strip("0") for each in decimals)
    if has_closing_zero and (len(texts) < len(filled) or len(set(map(len, decimals))) > 1):
        return True
    return any(is_padded(each) or _WITH_LETTER.fullmatch(each) for each in texts)


def _twins(cells: Cells, values: Array) -> list[list[str]]:
    """The spellings of each number that has several."""
    _, position, copies = np.unique(values.astype(float), return_inverse=True, return_counts=True)
    spellings = defaultdict(set)
    for at in np.flatnonzero((copies[position] > 1) & (values == values)):
        spellings[values[at]].add(tidy(cells.values[at]))
    return [sorted(each) for each in spellings.values() if len(each) > 1]


def _differ_as_codes(spellings: list[str]) -> bool:
    """Programs write one whole number as 1 and as 1.0, and amounts have signs and separators."""
    plain = {without_empty_decimals(each) for each in spellings if _CODE.fullmatch(each)}
    has_point = {not each.isdigit() for each in plain}
    return len(plain) > 1 and len(has_point) == 1


def _look_like_codes(texts: list[str], is_number: Array) -> bool:
    numbers = [without_empty_decimals(texts[at]) for at in np.flatnonzero(is_number)]
    if len(numbers) <= _FEW or all(each.isdigit() for each in numbers):
        return True
    # Versions count on from 1.9 to 1.10 and 1.11, and have no 1.05, as amounts would.
    minors = {re.split("[.,]", each)[-1] for each in numbers if not each.isdigit()}
    return {"10", "11"} <= minors and not any(each.startswith("0") for each in minors)


def _has_all_digits(number: float) -> bool:
    """Programs other than spreadsheets may write a workbook's integers in full."""
    return isinstance(number, int) and len(str(abs(number)).rstrip("0")) > _SPREADSHEET_DIGITS


def check_stored_text(cells: Cells, is_number: Array) -> None:
    """For numbers that a file stores as text, which are therefore read as categories."""
    texts = [tidy(each) for each in cells.values]
    # These are No and Yes however they are stored.
    if set(compress(texts, is_number)) <= {"0", "1"}:
        return
    found = f"{cells.describe(is_number)}, stored as text"
    fix = "store them as numbers, or save the table as CSV"
    if not _look_like_codes(texts, is_number):
        raise DataError(f"{found}, and too varied for categories; {fix}")
    tell(f"{found} and so read as categories; if these are amounts, {fix}")


def check_shortened(cells: Cells, *, is_group: bool) -> None:
    """Identifiers that were rounded before the file was saved cannot be told apart again."""
    long = {
        each
        for each in cells.values
        if not isinstance(each, str) and abs(each) >= 10**_SPREADSHEET_DIGITS
    }
    if any(_has_all_digits(each) for each in long):
        long = set()
    shortened = np.array(
        [
            bool(_SHORTENED.fullmatch(each)) if isinstance(each, str) else each in long
            for each in cells.values
        ]
    )
    # Rounding that has merged no rows does no harm.
    if not (shortened & (cells.counts > 1)).any():
        return
    found = f"{cells.describe(shortened)}, which may have lost its last digits"
    if is_group:
        raise DataError(f"{found}; export the identifiers again, as text")
    tell(f"{found}; if these are identifiers, export them again as text")
