"""The data rows, told apart from titles, blank rows, totals and footnotes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import pandas as pd

from boostdml.errors import DataError
from boostdml.files.cells import Cell, Row, Spanned, Uncalculated, name_rows, quoted, tell, tidy
from boostdml.files.header import Header, locate, present
from boostdml.files.totals import Body, remove_totals_and_notes


def read_body(
    rows: Iterable[Row],
    header: Header,
    wanted: Sequence[str],
    optional: Sequence[str],
    *,
    even: bool,
) -> tuple[pd.DataFrame, list[int]]:
    """The wanted cells, indexed by row number, and the numbers of the empty rows among them.

    With ``even``, all rows must be equally long.
    """
    if not header.names:
        raise DataError("the file is empty")
    wanted = [*wanted, *present(header.names, optional)]
    positions = list(locate(header.names, wanted).values())
    body = _collect(rows, header, positions, even)
    if sum(map(bool, header.names)) > 1:
        remove_totals_and_notes(body, even=even)
    if not body.numbers:
        raise DataError(f"there is a header in row {header.row}, but no rows of data below it")
    if even:
        _require_even(body, header)
    else:
        _require_values(body, wanted)
    cells = pd.DataFrame(body.cells, index=body.numbers, columns=list(wanted), dtype=object)
    return cells, body.empty


def _collect(rows: Iterable[Row], header: Header, positions: list[int], even: bool) -> Body:
    body = Body()
    above: list[int] = []
    blank: list[int] = []
    repeats: list[int] = []
    names = [name for name in header.names if name]
    for number, cells in rows:
        lead = next(filter(None, map(tidy, cells)), "")
        if number <= header.row:
            above += [number] if lead and number < header.row else []
        elif not lead and not (even and len(cells) == len(header.names) == 1):
            # In a lone column, a quoted blank is a missing value and not a blank row.
            blank.append(number)
            # A bare line in a text file is only spacing, unless the table has one column.
            if not even or len(cells) > 1 or len(header.names) == 1:
                body.empty.append(number)
        elif lead == names[0] and len(names) > 1 and names == [*filter(None, map(tidy, cells))]:
            repeats.append(number)
        elif not body.numbers and len(names) > 1 and _is_rule(cells):
            tell(f"skipped row {number}, which holds only dashes")
        else:
            if even and any(map(tidy, cells[len(header.names) :])):
                raise _uneven(number, len(cells), f"the header has {len(header.names)}")
            body.numbers.append(number)
            body.cells.append([cells[at] if at < len(cells) else "" for at in positions])
            body.leads.append(lead)
            body.filled.append(bytes([cell != "" and not str(cell).isspace() for cell in cells]))
    # Empty rows below the last one that holds something are no part of the table.
    body.cut(len(body.numbers))
    inside = [number for number in blank if body.numbers and number < body.numbers[-1]]
    for skipped, why in (
        (above, "above the header"),
        (inside, "blank"),
        (repeats, "the header again"),
    ):
        if skipped:
            tell(f"skipped {name_rows(skipped)}: {why}")
    return body


def _is_rule(cells: Sequence[Cell]) -> bool:
    return not any(tidy(cell).strip("-–—=: ") for cell in cells)


def _require_even(body: Body, header: Header) -> None:
    named = max(at for at, name in enumerate(header.names) if name) + 1
    widths = list(map(len, body.filled))
    usual = int(pd.Series(widths).mode().iloc[0])
    expected, other = (usual, "most rows have") if usual >= named else (named, "the header has")
    for number, width in zip(body.numbers, widths, strict=True):
        if width != expected:
            raise _uneven(number, width, f"{other} {expected}")


def _uneven(number: int, width: int, expected: str) -> DataError:
    return DataError(
        f"row {number} has {width} {'cell' if width == 1 else 'cells'}, but {expected}; complete "
        "or remove the row, and put quotes around values that hold the separator"
    )


def _require_values(body: Body, wanted: Sequence[str]) -> None:
    for number, cells in zip(body.numbers, body.cells, strict=True):
        for name, cell in zip(wanted, cells, strict=True):
            if isinstance(cell, Uncalculated):
                raise DataError(
                    f"column {name!r} holds the formula {quoted(cell)} in row {number}, whose "
                    "value the file does not store; open the workbook in a spreadsheet, "
                    "calculate it, and save it again"
                )
            if isinstance(cell, Spanned):
                raise DataError(
                    f"column {name!r} is merged with the column to its left in row {number}; "
                    "unmerge the cells, and give each its own value"
                )
