"""Excel workbooks, as rows of cells."""

from __future__ import annotations

import datetime
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd

from boostdml.data.table import label, nearest
from boostdml.errors import DataError
from boostdml.files.body import read_body
from boostdml.files.cells import Cell
from boostdml.files.header import find_header
from boostdml.files.layout import Layout
from boostdml.files.unpacking import Allowance, measure_archive

_FIX = "remove the sheets, rows and columns that are not needed, or save the table as CSV"
# What Python spends on a cell of a row, and on the row itself.
_CELL_BYTES, _ROW_BYTES = 8, 128


def read_workbook(
    data: bytes, wanted: Sequence[str], optional: Sequence[str], sheet: str | None, limit: int
) -> tuple[pd.DataFrame, list[int], Sequence[str], datetime.date]:
    """The wanted columns, the empty rows, the header, and the day from which dates are numbered.

    They come from the named sheet, or the only one that has them.
    """
    import openpyxl

    with _as_data_error():
        measure_archive(data, Allowance(limit, _FIX))
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {each.title: each for each in book.worksheets if sheet in (None, each.title)}
        sought = wanted or optional
        headers = {title: find_header(_rows(each, limit), sought) for title, each in sheets.items()}
    if not sheets:
        raise DataError(f"there is no sheet {sheet!r}; {nearest(sheet, book.sheetnames)}")
    complete = [title for title, header in headers.items() if header.matches == len(sought)]
    if len(complete) > 1:
        raise DataError(
            f"the sheets {', '.join(map(repr, complete))} all have the columns; "
            "choose one with --sheet"
        )
    title = max(headers, key=lambda each: headers[each].rank)
    with _as_data_error():
        rows = list(_rows(sheets[title], limit))
        Layout.read(data, sheets[title]).fill([row for _, row in rows], Allowance(limit, _FIX))
    cells, empty = read_body(rows, headers[title], wanted, optional, even=False)
    return cells, empty, headers[title].names, book.epoch.date()


@contextmanager
def _as_data_error() -> Iterator[None]:
    with warnings.catch_warnings():
        # These are about styles and extensions, which hold no values.
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            yield
        except DataError:
            raise
        # A damaged file fails in the archive, the XML parser or openpyxl, with no common class.
        except Exception as error:
            raise DataError(
                f"this archive is not a readable .xlsx workbook ({error}); unpack it, or save the "
                "table again as .xlsx or CSV"
            ) from error


def _rows(sheet: Any, limit: int) -> Iterator[tuple[int, list[Cell]]]:
    # Some programs record a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    # A file leaves out its empty rows and cells, so a few bytes can stand for a vast sheet.
    allowance = Allowance(limit, _FIX)
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        allowance.spend(_ROW_BYTES + _CELL_BYTES * len(values))
        yield number, [_cell(value) for value in values]


def _cell(value: Any) -> Cell:
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        return label(value)
    # A workbook stores a date as its midnight.
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return value if type(value) in (int, float) else str(value)
