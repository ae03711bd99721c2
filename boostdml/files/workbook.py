"""Excel workbooks, as rows of cells."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd

from boostdml.data.table import nearest
from boostdml.errors import DataError
from boostdml.files.body import read_body
from boostdml.files.cells import Cell, Row
from boostdml.files.header import find_header


def read_workbook(data: bytes, wanted: Sequence[str], sheet: str | None) -> pd.DataFrame:
    """The wanted columns, from the sheet that is named or the only one that has them."""
    import openpyxl

    with _as_data_error():
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {each.title: each for each in book.worksheets if sheet in (None, each.title)}
        headers = {title: find_header(_rows(each), wanted) for title, each in sheets.items()}
    if not sheets:
        raise DataError(f"there is no sheet {sheet!r}; {nearest(sheet, book.sheetnames)}")
    complete = [title for title, header in headers.items() if header.matches == len(wanted)]
    if len(complete) > 1:
        raise DataError(
            f"the sheets {', '.join(map(repr, complete))} all have the columns; "
            "choose one with --sheet"
        )
    title = max(headers, key=lambda each: headers[each].rank)
    with _as_data_error():
        rows = list(_rows(sheets[title]))
    return read_body(rows, headers[title], wanted, even=False)


@contextmanager
def _as_data_error() -> Iterator[None]:
    with warnings.catch_warnings():
        # These are about styles and extensions, which hold no values.
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            yield
        # A damaged file fails in the archive, the XML parser or openpyxl, with no common class.
        except Exception as error:
            raise DataError(
                f"this archive is not a readable .xlsx workbook ({error}); unpack it, or save the "
                "table again as .xlsx or CSV"
            ) from error


def _rows(sheet: Any) -> Iterator[Row]:
    # Some programs record a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        yield number, [_cell(value) for value in values]


def _cell(value: Any) -> Cell:
    if value is None:
        return ""
    return value if type(value) in (int, float) else str(value)
