"""CSV and its relatives, as rows of cells."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence

import pandas as pd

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
) -> tuple[pd.DataFrame, Sequence[str], str]:
    """The wanted columns as text, the header, and the separator under which it names them."""
    # The default of 128 kB would refuse a file for a long comment in a column that nobody wants.
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    declared = _DECLARATION.match(text)
    if declared:
        text = text[declared.end() - 1 :]
    separators = declared[1] if declared else _SEPARATORS
    lines = io.StringIO(text, newline=None).readlines()
    sought = [*wanted, *optional]
    headers = {each: find_header(_rows(lines[:_HEAD], each), sought) for each in separators}
    separator = max(headers, key=lambda each: (headers[each].rank, len(headers[each].names)))
    header = headers[separator]
    if len(header.names) == 1:
        # A lone column has no separators, so a comma in it belongs to the value.
        separator = _NO_SEPARATOR
    rows = _rows(lines, separator, width=len(header.names))
    return read_body(rows, header, wanted, optional, even=True), header.names, separator


def _rows(lines: list[str], separator: str, width: int | None = None) -> Iterator[Row]:
    """Once the table's ``width`` is known, the rows that span several lines are checked."""
    # Not strict, which would refuse padding after a closing quote.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    joined = []
    for cells in reader:
        if width is not None and reader.line_num > number:
            spanned = lines[number - 1 : reader.line_num]
            _require_closed_quotes(spanned, number, separator)
            if width > 1 and all(line.count(separator) == width - 1 for line in spanned):
                joined.append(number)
        yield number, cells
        number = reader.line_num + 1
    if joined:
        tell(
            f'in {name_rows(joined)}, a quote (") runs over lines that look like rows; they were '
            "read as one row, so remove the quotes if they are several"
        )


def _require_closed_quotes(lines: list[str], number: int, separator: str) -> None:
    """A stray quote swallows the rows up to the next one, and may leave the cell count right."""
    try:
        next(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        raise DataError(
            f'a quote (") opens in row {number} and runs on to row {number + len(lines) - 1}; '
            "close it, or remove it"
        ) from None
