"""Cells to columns of numbers or of categories."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, zip_longest
from typing import Literal

import numpy as np
import pandas as pd

from boostdml.errors import DataError
from boostdml.files import categories, codes, currencies, numbers, times
from boostdml.files.cells import Cell, Cells, note, tell, tidy
from boostdml.files.roles import Roles
from boostdml.files.totals import is_sum_of
from objectives.base import Array

Source = Literal["text", "workbook", "parquet"]

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "\\n", "?", "."}
_MISSING |= {"-", "--", "–", "—"}
_MARKERS = _MISSING - {"", "none"}
# Such as #DIV/0!, #NAME? and their translations, and a number that was too wide for its column.
_ERROR = re.compile(r"#[¡¿]?[A-ZÀ-ÞА-Я][A-ZÀ-ÞА-Я/0_]{1,15}[!?]|#GETTING_DATA|#{4,}|Err:\d{3}")
_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]* ?[^\d-]+")
# With more distinct numbers than this, a column is a measurement rather than a set of codes.
_MOST_CODES = 10
_MOST_SLOTS = 96
"""So many times may name the slots of a day: its quarters of an hour."""


@dataclass(frozen=True)
class _Reading:
    """A column's distinct values as numbers, under each decimal mark that reads the most."""

    cells: Cells
    missing: Array
    by_mark: dict[str, Array]
    currencies: Sequence[str] = ()
    """Of each value, where some name theirs in letters."""

    @classmethod
    def with_currencies(cls, cells: Cells, marks: Sequence[str], is_amount: bool) -> _Reading:
        """Without ``is_amount``, the values themselves must show that they are money."""
        plain = cls.of(cells, marks, cells.values)
        if not plain.is_text.any():
            return plain
        amounts, names = currencies.split(cells.values)
        if not (any(names) if is_amount else currencies.look_like_prices(amounts, names)):
            return plain
        named = replace(cls.of(cells, marks, amounts), currencies=names)
        return named if is_amount or not named.is_text.any() else plain

    @classmethod
    def of(cls, cells: Cells, marks: Sequence[str], values: Sequence[Cell]) -> _Reading:
        texts = [value if isinstance(value, str) else "0" for value in values]
        missing = np.array([text.lower() in _MISSING for text in texts])
        parsed: dict[str, Array] = {}
        for mark in marks:
            # One failure rules out the second mark, which spares most columns a second pass.
            if any((~np.isnan(each) | missing).all() for each in parsed.values()):
                filled = compress(values, ~missing)
                if any(math.isnan(numbers.number(value, mark)) for value in filled):
                    continue
            parsed[mark] = numbers.parse(values, mark)
        read = {mark: cells.counts[~np.isnan(each)].sum() for mark, each in parsed.items()}
        best = {mark: each for mark, each in parsed.items() if read[mark] == max(read.values())}
        return cls(cells, missing, best)

    @property
    def is_money(self) -> bool:
        return any(self.currencies) or bool({*map(numbers.symbol, self.cells.values)} - {"", "%"})

    @property
    def is_text(self) -> Array:
        return np.isnan(next(iter(self.by_mark.values()))) & ~self.missing


def convert(
    frame: pd.DataFrame, source: Source, roles: Roles, decimal: str | None, usual_mark: str | None
) -> pd.DataFrame:
    """Columns of cells as numbers or text. Those that already have a type keep it.

    ``usual_mark`` is the decimal mark that the kind of file implies, if it implies one.
    """
    names = [name for name in frame if source != "parquet" or _is_text(frame[name])]
    cells = {name: Cells.of(name, frame[name], roles.words.get(name, ())) for name in names}
    marks = [numbers.MARKS[decimal]] if decimal else list(numbers.MARKS.values())
    stored_as_text = {
        name
        for name, each in cells.items()
        if source != "text"
        and name not in roles.numbers
        and all(isinstance(value, str) for value in each.values)
    }
    as_spelled = {*stored_as_text, *roles.groups} - set(roles.numbers)
    readings = {
        name: _Reading.of(each, marks, each.values)
        if name in as_spelled
        else _Reading.with_currencies(each, marks, name in roles.numbers)
        for name, each in cells.items()
        if name not in roles.labels
    }
    numeric = {
        name: each
        for name, each in readings.items()
        if not each.is_text.any() and name not in stored_as_text
    }
    shown = {mark for each in numeric.values() if len(each.by_mark) == 1 for mark in each.by_mark}
    columns = {name: frame[name] for name in frame}
    for name, each in cells.items():
        _refuse_errors(each, source)
        if name in stored_as_text and name not in roles.groups and name in readings:
            _check_stored_text(readings[name])
        if name in stored_as_text and source == "parquet":
            # As in a frame, so that a model means the same from Python and from here.
            categories.commonest_spellings(each, merge=False)
            continue
        if name in roles.groups or name not in roles.numbers:
            codes.check_shortened(each, is_group=name in roles.groups)
        if name in roles.labels:
            values = _as_labels(each, roles.labels[name])
        elif name in numeric:
            mark = _choose_mark(numeric[name], shown, usual_mark)
            values = _as_numbers_or_codes(numeric[name], mark, roles)
        else:
            values = _as_categories(readings[name], roles, decimal, name in stored_as_text)
        columns[name] = pd.Series(values[each.codes], index=frame.index, dtype=values.dtype)
    return pd.DataFrame(columns, index=frame.index)


def _is_text(column: pd.Series) -> bool:
    return column.dtype == object and pd.api.types.infer_dtype(column) == "string"


def _check_stored_text(reading: _Reading) -> None:
    counts, is_number = reading.cells.counts, ~reading.is_text & ~reading.missing
    if counts[is_number].sum() > counts[reading.is_text].sum():
        codes.check_stored_text(reading.cells, is_number)


def _as_labels(cells: Cells, known: Sequence[str]) -> Array:
    texts = categories.known_spellings(cells, known)
    if not known:
        _tell_of_markers(cells)
        # Unlike 01 and 1, these are likelier one label that two programs wrote.
        plain, present = map(codes.without_empty_decimals, texts), set(texts)
        twins = [each != text and each in present for each, text in zip(plain, texts, strict=True)]
        if any(twins):
            tell(f"{cells.describe(twins)}, kept apart from the same number without decimals")
    return _as_text(cells, texts)


def _as_numbers_or_codes(reading: _Reading, mark: str, roles: Roles) -> Array:
    cells = reading.cells
    values = codes.exact(cells, reading.by_mark[mark], mark)
    is_group, is_amount = cells.name in roles.groups, cells.name in roles.numbers
    if codes.are_labels(cells, values, is_group=is_group, is_amount=is_amount):
        texts = [tidy(value) for value in cells.values]
        return _as_text(cells, np.where(reading.missing, "", texts).tolist())
    _check_numbers(reading, mark)
    return values


def _refuse_errors(cells: Cells, source: Source) -> None:
    """In a text file #N/A is a usual word for missing, but in a workbook it is a failed lookup."""
    failed = [
        isinstance(value, str)
        and (bool(_ERROR.fullmatch(value)) or (source == "workbook" and value == "#N/A"))
        for value in cells.values
    ]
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
    remedy = "name the decimal mark with --decimal point or --decimal comma"
    if len(shown) > 1 or (not shown and written != usual_mark):
        raise DataError(f"{where}, where {written!r} may mark decimals or thousands; {remedy}")
    mark = next(iter(shown), written)
    if mark != written:
        tell(f"{where}, read as thousands, going by the decimals in the other columns")
    elif reading.is_money:
        # Money is often formatted for its own country, whatever the other columns show.
        raise DataError(f"{where}, with three decimals, which money seldom has; {remedy}")
    return mark


def _check_numbers(reading: _Reading, mark: str) -> None:
    cells, values = reading.cells, reading.by_mark[mark]
    if (missing := cells.unexpected(reading.missing)).any():
        tell(f"{cells.describe(missing)}, read as missing")
    texts = [value if isinstance(value, str) else "" for value in cells.values]
    if reading.currencies or numbers.symbol("".join(texts)):
        _check_symbols(reading)
    padded = [codes.is_padded(text) for text in texts]
    if any(padded):
        tell(f"{cells.describe(padded)}, read as a number without its leading zeros")
    bracketed = [text.startswith("(") for text in texts]
    if any(bracketed):
        tell(f"{cells.describe(bracketed)}, read as negative")
    _refuse_unlabelled_total(cells, np.nan_to_num(values[cells.codes]))


def _check_symbols(reading: _Reading) -> None:
    cells = reading.cells
    named = zip_longest(reading.currencies, cells.values)
    symbols = np.array([name or numbers.symbol(value) for name, value in named])
    first = str(next(filter(None, symbols)))
    # Among amounts a bare number is one more, but among percentages 5 may be 5% or 500%.
    other = (symbols != first) & ~reading.missing & ((symbols != "") | (first == "%"))
    if other.any():
        raise DataError(f"{cells.describe(other)} among values in {first}; give all in one unit")
    if first == "%":
        tell(f"{cells.describe(symbols == first)}, read as a fraction of one")
    elif (bare := (symbols == "") & ~reading.missing).any():
        tell(f"{cells.describe(bare)}, read as an amount in {first}, like the others")
    else:
        note(f"{cells.name!r} is in {first}")


def _refuse_unlabelled_total(cells: Cells, values: Array) -> None:
    """A total whose label is absent, or in a language that is not recognised."""
    if np.count_nonzero(values) <= 5 or not np.abs(values).max() < 1e100:
        return
    for at, others in ((-1, values[:-1]), (0, values[1:])):
        is_largest = abs(values[at]) > np.abs(others).max()
        if is_largest and is_sum_of(values[at], others):
            raise DataError(
                f"in column {cells.name!r}, row {cells.rows[at]} is the sum of the other rows; "
                "remove it if it is a total, and move it among the others if it is data"
            )


def _as_categories(reading: _Reading, roles: Roles, decimal: str | None, is_stored: bool) -> Array:
    """``is_stored``: the file itself says that these cells are text."""
    cells, is_text = reading.cells, reading.is_text
    is_group, merge = cells.name in roles.groups, cells.name not in roles.identifiers
    texts = [tidy(value) for value in cells.values]
    words = list(compress(texts, is_text))
    is_number = ~is_text & ~reading.missing
    if all(map(categories.is_answer, words)):
        spelled = categories.commonest_spellings(cells, merge=merge)
        return _as_text(cells, np.where(reading.missing, "", spelled).tolist())
    if kind := times.kind_of_time(words):
        if is_group:
            return _as_named_times(reading, texts)
        _check_times(cells, is_text, words, kind)
    if not is_stored:
        _check_marks(cells, is_text, words, decimal)
        # Left as text, a sound price such as $5 would later be blamed for its sign.
        has_sign = reading.currencies or numbers.symbol("".join(compress(texts, is_number)))
        if cells.name in roles.numbers and has_sign:
            raise DataError(f"{cells.describe(is_text)} among amounts; give the amount alone")
        if is_number.any() and cells.unexpected(is_text).any():
            _check_mixture(cells, is_number, is_text, is_group)
    if len(words) > _MOST_CODES and not is_number.any() and all(map(_WITH_UNIT.fullmatch, words)):
        tell(f"{cells.describe(is_text)}, read as categories; for numbers, remove the units")
    _tell_of_markers(cells)
    return _as_text(cells, categories.commonest_spellings(cells, merge=merge))


def _as_named_times(reading: _Reading, texts: list[str]) -> Array:
    local = [times.is_local_date(text) for text in texts]
    if any(local):
        tell(
            f"{reading.cells.describe(local)}, so its groups are named and sorted as text; for "
            "the order of time, write dates as 2024-01-31"
        )
    names = np.where(reading.missing, "", [times.name_of(text) for text in texts])
    return _as_text(reading.cells, names.tolist())


def _check_times(cells: Cells, is_text: Array, words: list[str], kind: str) -> None:
    found = f"{cells.describe(is_text)}, {kind}"
    if len(words) > _MOST_SLOTS or not times.may_be_names(words):
        raise DataError(
            f"{found}; give a number instead, such as the days since a fixed date or the whole "
            "periods from start to end, which a spec's [spells] makes from dates"
        )
    tell(f"{found}, read as categories; for an amount of time, give a number")


def _check_marks(cells: Cells, is_text: Array, words: list[str], decimal: str | None) -> None:
    for mark in numbers.MARKS.values():
        if not np.isnan(numbers.parse(words, mark)).any():
            fault = f"--decimal {decimal}" if decimal else "the decimal mark of its other rows"
            raise DataError(f"{cells.describe(is_text)}, which does not fit {fault}")


def _tell_of_markers(cells: Cells) -> None:
    markers = [tidy(value).lower() in _MARKERS for value in cells.values]
    if any(markers):
        # NA is also North America and Namibia.
        tell(f"{cells.describe(markers)}, read as a category; if it is missing, leave it blank")


def _check_mixture(cells: Cells, is_number: Array, is_text: Array, is_group: bool) -> None:
    """Numbers beside text are categories, as in 1, 2 and 3+, or else a typing mistake."""
    counts = cells.counts
    mostly_numbers = counts[is_number].sum() > counts[is_text].sum()
    is_measurement = is_number.sum() > max(_MOST_CODES, is_text.sum())
    if not is_group and (is_measurement or (mostly_numbers and counts[is_text].max() == 1)):
        raise DataError(
            f"{cells.describe(is_text)} among numbers; correct it or leave it blank, or, if the "
            "column holds categories, give them names that are not numbers"
        )
    tell(f"{cells.describe(is_text)}, so its numbers were read as categories too")


def _as_text(cells: Cells, texts: list[str]) -> Array:
    blank = cells.unexpected([not text for text in texts])
    if blank.any():
        tell(f"{cells.describe(blank)}, read as missing")
    return np.array([text or None for text in texts], dtype=object)
