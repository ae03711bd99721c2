"""Cells to columns of numbers or of categories."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from boostdml.errors import DataError
from boostdml.files import categories, numbers
from boostdml.files.cells import Cells, tell, tidy
from objectives.base import Array

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "\\n", "?", "."}
_MISSING |= {"-", "--", "–", "—"}
_ERRORS = {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!"}
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4}|\d\d?/\d\d?/\d\d"
    rf"|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?, \d{{4}})([ T]\d.*)?",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]* ?[^\d-]+")
# With more distinct numbers than this, a column is a measurement rather than a set of codes.
_MOST_CODES = 10


@dataclass(frozen=True)
class _Reading:
    """A column's distinct values as numbers, under each decimal mark that reads the most."""

    cells: Cells
    missing: Array
    by_mark: dict[str, Array]

    @classmethod
    def of(cls, cells: Cells, marks: Sequence[str]) -> _Reading:
        texts = [value if isinstance(value, str) else "0" for value in cells.values]
        missing = np.array([text.lower() in _MISSING for text in texts])
        parsed: dict[str, Array] = {}
        for mark in marks:
            # One failure rules out the second mark, which spares most columns a second pass.
            if any((~np.isnan(each) | missing).all() for each in parsed.values()):
                filled = compress(cells.values, ~missing)
                if any(math.isnan(numbers.number(value, mark)) for value in filled):
                    continue
            parsed[mark] = numbers.parse(cells.values, mark)
        read = {mark: cells.counts[~np.isnan(each)].sum() for mark, each in parsed.items()}
        best = {mark: each for mark, each in parsed.items() if read[mark] == max(read.values())}
        return cls(cells, missing, best)

    @property
    def is_text(self) -> Array:
        return np.isnan(next(iter(self.by_mark.values()))) & ~self.missing


def convert(
    frame: pd.DataFrame,
    labels: Mapping[str, Sequence[str]],
    decimal: str | None,
    usual_mark: str | None,
) -> pd.DataFrame:
    """Columns of cells as numbers or text. Those that already have a type keep it.

    ``usual_mark`` is the decimal mark that the kind of file implies, if it implies one.
    """
    cells = {name: Cells.of(name, frame[name]) for name in frame if _holds_cells(frame[name])}
    marks = [numbers.MARKS[decimal]] if decimal else list(numbers.MARKS.values())
    readings = {name: _Reading.of(cells[name], marks) for name in cells if name not in labels}
    numeric = [each for each in readings.values() if not each.is_text.any()]
    shown = {mark for each in numeric if len(each.by_mark) == 1 for mark in each.by_mark}
    columns = {name: frame[name] for name in frame}
    for name, each in cells.items():
        _refuse_errors(each)
        if name in labels:
            values = _as_text(each, categories.known_spellings(each, labels[name]))
        elif readings[name].is_text.any():
            values = _as_categories(readings[name], decimal)
        else:
            values = _as_numbers(readings[name], _choose_mark(readings[name], shown, usual_mark))
        columns[name] = pd.Series(values[each.codes], index=frame.index, dtype=values.dtype)
    return pd.DataFrame(columns, index=frame.index)


def _holds_cells(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.StringDtype):
        return True
    return column.dtype == object and set(map(type, column)) <= {str, int, float, type(None)}


def _refuse_errors(cells: Cells) -> None:
    failed = [isinstance(value, str) and value.lower() in _ERRORS for value in cells.values]
    if any(failed):
        raise DataError(f"{cells.describe(failed)}; mend the formula, or leave the cell blank")


def _choose_mark(reading: _Reading, shown: set[str], usual_mark: str | None) -> str:
    """``shown`` has the marks that other columns leave no doubt about."""
    if len(reading.by_mark) == 1:
        return next(iter(reading.by_mark))
    differs = (reading.by_mark["."] != reading.by_mark[","]) & ~reading.missing
    if not differs.any():
        return "."
    written = "," if "," in tidy(reading.cells.values[int(np.argmax(differs))]) else "."
    where = reading.cells.describe(differs)
    if len(shown) == 1:
        (mark,) = shown
        if mark != written:
            tell(f"{where}, read as thousands, going by the decimals in the other columns")
        return mark
    if not shown and written == usual_mark:
        return written
    raise DataError(
        f"{where}, where {written!r} may mark decimals or thousands; name the decimal mark with "
        "--decimal point or --decimal comma"
    )


def _as_numbers(reading: _Reading, mark: str) -> Array:
    cells, values = reading.cells, reading.by_mark[mark]
    if reading.missing.any():
        tell(f"{cells.describe(reading.missing)}, read as missing")
    texts = [value if isinstance(value, str) else "" for value in cells.values]
    if numbers.symbol("".join(texts)):
        _check_symbols(reading)
    padded = [len(text) > 1 and text[0] == "0" and text.isdigit() for text in texts]
    if any(padded):
        tell(f"{cells.describe(padded)}, read as a number without its leading zeros")
    bracketed = [text.startswith("(") for text in texts]
    if any(bracketed):
        tell(f"{cells.describe(bracketed)}, read as negative")
    if not reading.missing.any():
        _check_last_row(cells, values[cells.codes])
    return values


def _check_symbols(reading: _Reading) -> None:
    cells = reading.cells
    symbols = np.array([numbers.symbol(value) for value in cells.values])
    first = str(next(filter(None, symbols)))
    # Among amounts a bare number is harmless, but among percentages 5 may be 5% or 500%.
    other = (symbols != first) & ~reading.missing & ((symbols != "") | (first == "%"))
    if other.any():
        raise DataError(f"{cells.describe(other)} among values in {first}; give all in one unit")
    how = "as a fraction of one" if first == "%" else "without the currency sign"
    tell(f"{cells.describe(symbols == first)}, read {how}")


def _check_last_row(cells: Cells, values: Array) -> None:
    """A total whose label is absent, or in a language that is not recognised."""
    above, last = values[:-1], values[-1]
    if np.count_nonzero(above) < 5 or not np.abs(values).max() < 1e100:
        return
    if abs(last) > np.abs(above).max() and np.isclose(last, above.sum(), rtol=1e-5, atol=0):
        tell(
            f"in column {cells.name!r}, row {cells.rows[-1]} is the sum of the rows above; it was "
            "read as data, so remove it if it is a total"
        )


def _as_categories(reading: _Reading, decimal: str | None) -> Array:
    cells, is_text = reading.cells, reading.is_text
    texts = [tidy(value) for value in cells.values]
    words = [text for text, marked in zip(texts, is_text, strict=True) if marked]
    is_number = ~is_text & ~reading.missing
    if all(map(categories.is_answer, words)):
        spelled = np.where(reading.missing, "", categories.commonest_spellings(cells))
        return _as_text(cells, spelled.tolist())
    if all(map(_DATE.fullmatch, words)):
        raise DataError(
            f"{cells.describe(is_text)}, a date; give a number instead, such as the days since a "
            "fixed date or the whole periods from start to end"
        )
    for mark in numbers.MARKS.values():
        if not np.isnan(numbers.parse(words, mark)).any():
            fault = f"--decimal {decimal}" if decimal else "the decimal mark of its other rows"
            raise DataError(f"{cells.describe(is_text)}, which does not fit {fault}")
    if is_number.any():
        _check_mixture(cells, is_number, is_text)
    elif len(words) > _MOST_CODES and all(map(_WITH_UNIT.fullmatch, words)):
        tell(f"{cells.describe(is_text)}, read as categories; for numbers, remove the units")
    markers = reading.missing & np.array([text.lower() not in ("", "none") for text in texts])
    if markers.any():
        # NA is also North America and Namibia.
        tell(f"{cells.describe(markers)}, read as a category; if it is missing, leave it blank")
    return _as_text(cells, categories.commonest_spellings(cells))


def _check_mixture(cells: Cells, is_number: Array, is_text: Array) -> None:
    """Numbers beside text are categories, as in 1, 2 and 3+, or else a typing mistake."""
    counts = cells.counts
    mostly_numbers = counts[is_number].sum() > counts[is_text].sum()
    is_measurement = is_number.sum() > max(_MOST_CODES, is_text.sum())
    if is_measurement or (mostly_numbers and counts[is_text].max() == 1):
        raise DataError(
            f"{cells.describe(is_text)} among numbers; correct it or leave it blank, or, if the "
            "column holds categories, give them names that are not numbers"
        )
    tell(f"{cells.describe(is_text)}, so its numbers were read as categories too")


def _as_text(cells: Cells, texts: list[str]) -> Array:
    blank = [not text for text in texts]
    if any(blank):
        tell(f"{cells.describe(blank)}, read as missing")
    return np.array([text or None for text in texts], dtype=object)
