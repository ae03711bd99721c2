"""CSV and its relatives, as rows of cells."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence

import pandas as pd

from boostdml import limits
from boostdml.errors import DataError
from boostdml.files.body import read_body
from boostdml.files.cells import Row, name_rows, tell
from boostdml.files.header import find_header

_SEPARATORS = ",;\t|"
_NO_SEPARATOR = "\x1f"
_DECLARATION = re.compile(r'"?sep=([^"\r\n])"?[\r\n]', re.IGNORECASE)
_HEAD = 1000


def read_delimited(
    text: str, wanted: Sequence[str], optional: Sequence[str]
) -> tuple[pd.DataFrame, list[int], Sequence[str], str]:
    """The wanted columns as text, the empty rows, the header, and the separator."""
    # The default of 128 kB would refuse a file for a long comment in a column that nobody wants.
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    declared = _DECLARATION.match(text)
    if declared:
        text = text[declared.end() - 1 :]
    separators = declared[1] if declared else _SEPARATORS
    lines = _lines(text)
    _require_short(lines)
    sought, head = [*wanted, *optional], "".join(lines[:_HEAD])
    del lines
    headers = {each: find_header(_rows(head, each), sought) for each in separators}
    separator = max(headers, key=lambda each: (headers[each].rank, len(headers[each].names)))
    header = headers[separator]
    if len(header.names) == 1:
        # A lone column has no separators, so a comma in it belongs to the value.
        separator = _NO_SEPARATOR
    rows = _rows(text, separator, width=len(header.names))
    return *read_body(rows, header, wanted, optional, even=True), header.names, separator


def _lines(text: str) -> list[str]:
    """With their ends as they are, since a quoted cell may hold them."""
    return io.StringIO(text, newline="").readlines()


def _require_short(lines: list[str]) -> None:
    longest = max(lines, key=len, default="")
    if len(longest) > limits.LINE:
        what = f"characters in row {lines.index(longest) + 1}"
        fix = "save the table with a line for each row, and without the longest texts"
        limits.require_within(len(longest), limits.LINE, what, fix)


def _without_padded_quotes(text: str, separator: str) -> str:
    """Spaces before an opening quote are padding. Any others belong to their cell."""
    if ' "' not in text:
        return text
    quoted_cell = rf'(?<![^\r\n{re.escape(separator)}]) *+("(?:[^"]++|"")*+"?)'
    return re.sub(quoted_cell, r"\1", text)


def _rows(text: str, separator: str, width: int | None = None) -> Iterator[Row]:
    """Once the table's ``width`` is known, the rows that span several lines are checked."""
    lines = _lines(_without_padded_quotes(text, separator))
    # Not strict, which would refuse padding after a closing quote.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator == " ")
    number = 1
    joined = []
    for cells in reader:
        if width is not None and reader.line_num > number:
            spanned = lines[number - 1 : reader.line_num]
            _require_closed_quotes(spanned, number, separator)
            if width > 1 and all(line.count(separator) == width - 1 for line in spanned):
                _refuse_ditto_marks(spanned, number, separator)
                joined.append(number)
        yield number, cells
        number = reader.line_num + 1
    if joined:
        tell(
            f'in {name_rows(joined)}, a quote (") runs over lines that look like rows; they were '
            "read as one row, so remove the quotes if they are several"
        )


def _refuse_ditto_marks(lines: list[str], number: int, separator: str) -> None:
    """Two of them in one column would be read as the quotes around one cell."""
    first, last = (
        [cell.strip() == '"' for cell in line.split(separator)] for line in (lines[0], lines[-1])
    )
    if any(first) and first == last:
        raise DataError(
            f'a quote (") in row {number} joins it to row {number + len(lines) - 1}, though both '
            "are whole rows; write out the values that ditto marks stand for"
        )


def _require_closed_quotes(lines: list[str], number: int, separator: str) -> None:
    """A stray quote swallows the rows up to the next one, and may leave the cell count right."""
    try:
        next(csv.reader(lines, delimiter=separator, strict=True))
    except csv.Error:
        raise DataError(
            f'a quote (") opens in row {number} and runs on to row {number + len(lines) - 1}; '
            "close it, or remove it"
        ) from None
