"""A file's bytes to a frame. The content decides the format, so standard input needs no name."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from boostdml.data.table import time_label
from boostdml.errors import DataError
from boostdml.files.cells import Cells
from boostdml.files.columns import Source, convert
from boostdml.files.dates import DAY_ZERO
from boostdml.files.delimited import read_delimited
from boostdml.files.encoding import decode, marked_encoding
from boostdml.files.parquet import read_parquet
from boostdml.files.roles import Roles
from boostdml.files.unpacking import unpacked_limit, without_gzip
from boostdml.files.workbook import read_workbook

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"\x1f\x8b": "a gzip file inside another",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    **{b"BZh%d1AY" % level: "compressed with bzip2" for level in range(1, 10)},
    b"%PDF": "a PDF document",
    b"ARROW1": "an Arrow (Feather) file",
    b"<stata_dta>": "a Stata file",
    b"<?xml": "an XML document",
    b"<!DOCTYPE": "a web page",
    b"<html": "a web page",
    b'[{"': "JSON",
    b'{"': "JSON",
}
_BINARY = re.compile(rb"[\x01-\x08\x0e-\x19]")


@dataclass(frozen=True)
class RawTable:
    """Some of a file's columns, before anything is made of their spelling."""

    cells: pd.DataFrame
    header: Sequence[str]
    """The names of all the file's columns."""
    source: Source
    usual_mark: str | None = None
    day_zero: date = DAY_ZERO
    empty_rows: Sequence[int] = ()
    """The numbers of those that were skipped inside the table."""

    def converted(self, names: Sequence[str], roles: Roles, decimal: str | None) -> pd.DataFrame:
        return convert(self.cells[list(names)], self.source, roles, decimal, self.usual_mark)

    def verbatim(self, name: str) -> pd.Series:
        """Text as it is, and what the file stores as a number or a date with every digit."""
        codes, values = pd.factorize(self.cells[name])
        texts = [each if isinstance(each, str) else time_label(each) for each in values]
        return pd.Series(np.array([*texts, ""], dtype=object)[codes], self.cells.index, object)

    def column(self, name: str) -> Cells:
        return Cells.of(name, self.verbatim(name))


def read_cells(
    data: bytes,
    columns: Sequence[str],
    *,
    optional: Sequence[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> RawTable:
    """Read some columns of a CSV, TSV, Parquet or Excel file, which may be gzipped.

    The rows are indexed by their numbers in the file, so that later errors point there.

    Args:
        data: The file's content.
        columns: The names to read. They also serve to find the header, separator and sheet.
        optional: Columns that are read if they are there.
        encoding: Of a text file. By default it is detected.
        sheet: Of a workbook. By default the one that has the columns.
    """
    limit = unpacked_limit(len(data))
    data = without_gzip(data, limit)
    wanted = list(dict.fromkeys(columns))
    optional = [name for name in dict.fromkeys(optional) if name not in wanted]
    if data.startswith(b"PK\x03\x04"):
        cells, empty, header, day_zero = read_workbook(data, wanted, optional, sheet, limit)
        return RawTable(cells, header, "workbook", day_zero=day_zero, empty_rows=empty)
    if sheet is not None:
        raise DataError("--sheet was given, but this is not an .xlsx workbook")
    if data.startswith(b"PAR1") and not data[4:5].decode("latin-1").isprintable():
        return RawTable(*read_parquet(data, wanted, optional, limit), "parquet")
    _require_text(data, encoding)
    cells, empty, header, separator = read_delimited(decode(data, encoding), wanted, optional)
    # Where the comma marks decimals, programs separate with something else.
    return RawTable(cells, header, "text", "." if separator == "," else None, empty_rows=empty)


def _require_text(data: bytes, encoding: str | None) -> None:
    kind = next((kind for start, kind in _UNREAD.items() if data.startswith(start)), None)
    if not (kind or encoding or marked_encoding(data)) and len(_BINARY.findall(data[:1000])) > 10:
        kind = "binary data of an unknown kind"
    if kind:
        raise DataError(f"this is {kind}; save the table as CSV, Parquet or a plain .xlsx workbook")
