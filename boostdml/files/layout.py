"""The cells that a spreadsheet shows though its file stores no value for them."""

from __future__ import annotations

import io
import re
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from boostdml.files.cells import Cell, Spanned, Uncalculated
from boostdml.files.unpacking import Allowance

_TAGS = re.compile(rb"[<:](f|mergeCell)[\s>/]")
_RECALCULATES = re.compile(rb"fullCalcOnLoad=[\"'](1|true)")
_CELL_BYTES = 64

Range = tuple[int, int, int, int]
"""The first column, first row, last column and last row, counted from 1."""


@dataclass
class Layout:
    """What openpyxl's reader of values leaves out."""

    merged: list[Range] = field(default_factory=list)
    uncalculated: list[tuple[Range, str]] = field(default_factory=list)
    """The range that each such formula fills, and its text."""

    @classmethod
    def read(cls, data: bytes, sheet: Any) -> Layout:
        from openpyxl.utils import range_boundaries

        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            xml = archive.read(sheet._worksheet_path)
            books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
            is_stale = any(_RECALCULATES.search(archive.read(name)) for name in books)
        layout = cls()
        if not _TAGS.search(xml):
            return layout
        zeros, calculated_columns, row = [], set(), 0
        for _, element in ElementTree.iterparse(io.BytesIO(xml)):
            if element.tag.endswith("}mergeCell"):
                layout.merged.append(range_boundaries(element.attrib["ref"]))
            elif element.tag.endswith("}row"):
                row = int(float(element.get("r", row + 1)))
                for area, text, value in _formulas(element, row):
                    if value is None:
                        layout.uncalculated.append((area, text))
                    elif value == "0":
                        zeros.append((area, text))
                    else:
                        calculated_columns.add(area[0])
                element.clear()
        if is_stale:
            # XlsxWriter stores 0 for every formula, and asks Excel to calculate on opening.
            layout.uncalculated += [each for each in zeros if each[0][0] not in calculated_columns]
        return layout

    def fill(self, rows: list[list[Cell]], allowance: Allowance) -> None:
        """Writes into the rows, of which the first is the sheet's row 1."""

        def write(number: int, first: int, last: int, value: Cell) -> None:
            allowance.spend(_CELL_BYTES * (last - first + 1))
            cells = rows[number - 1]
            allowance.spend(_CELL_BYTES * max(last - len(cells), 0))
            cells += [""] * (last - len(cells))
            cells[first - 1 : last] = [value] * (last - first + 1)

        for (left, top, right, bottom), text in self.uncalculated:
            for number in range(top, min(bottom, len(rows)) + 1):
                write(number, left, right, Uncalculated(text))
        # A row that holds nothing of its own only makes the one above it taller.
        filled = [at for at, cells in enumerate(rows, 1) if any(cell != "" for cell in cells)]
        for left, top, right, bottom in self.merged:
            if top > len(rows) or left > len(rows[top - 1]) or rows[top - 1][left - 1] == "":
                continue
            for number in filled[bisect_left(filled, top) : bisect_right(filled, bottom)]:
                write(number, left, left, rows[top - 1][left - 1])
                if right > left:
                    write(number, left + 1, right, Spanned())


def _formulas(element: ElementTree.Element, row: int) -> Iterator[tuple[Range, str, str | None]]:
    """Each formula of a row: its range, its text, and its stored value if it has one."""
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    column = 0
    for cell in element:
        column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
        parts = {part.tag.rpartition("}")[2]: part for part in cell}
        if "f" not in parts:
            continue
        formula, value = parts["f"], parts.get("v", parts.get("is"))
        stored = None if value is None else "".join(value.itertext())
        # Only a formula that gives text can have stored an empty value.
        if stored == "" and cell.get("t") not in ("str", "inlineStr"):
            stored = None
        area = (column, row, column, row)
        if formula.get("t") == "array" and "ref" in formula.attrib:
            area = range_boundaries(formula.attrib["ref"])
        yield area, f"={formula.text or '...'}", stored
