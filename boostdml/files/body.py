"""The data rows, told apart from titles, blank rows, totals and footnotes."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import pandas as pd

from boostdml.errors import DataError
from boostdml.files.cells import Cell, Row, name_rows, quoted, tell, tidy
from boostdml.files.header import Header, locate, present

_TOTAL = re.compile(
    r"((.+ )?(sub-?)?total(s|e|es)?( general| général)?|sum|summe|gesamt(ergebnis)?|totaal"
    r"|итого|合计|合計|总计) ?:?",
    re.IGNORECASE,
)
_NUMBER_LIKE = re.compile(r"[^a-zA-Z]*\d[^a-zA-Z]*|[-+.\d]+[eE][-+]?\d+")


@dataclass
class _Body:
    numbers: list[int] = field(default_factory=list)
    cells: list[list[Cell]] = field(default_factory=list)
    """Of the wanted columns only."""
    leads: list[str] = field(default_factory=list)
    """Each row's first filled cell."""
    filled: list[int] = field(default_factory=list)
    widths: list[int] = field(default_factory=list)

    def cut(self, length: int) -> None:
        for each in (self.numbers, self.cells, self.leads, self.filled, self.widths):
            del each[length:]


def read_body(
    rows: Iterable[Row],
    header: Header,
    wanted: Sequence[str],
    optional: Sequence[str],
    *,
    even: bool,
) -> pd.DataFrame:
    """The wanted cells, indexed by row number. With ``even``, all rows must be equally long."""
    if not header.names:
        raise DataError("the file is empty")
    wanted = [*wanted, *present(header.names, optional)]
    positions = list(locate(header.names, wanted).values())
    body = _collect(rows, header, positions, even)
    _cut_footer(body, header)
    if not body.numbers:
        raise DataError(f"there is a header in row {header.row}, but no rows of data below it")
    if even:
        _require_even(body, header)
    _check_subtotals(body)
    return pd.DataFrame(body.cells, index=body.numbers, columns=list(wanted), dtype=object)


def _collect(rows: Iterable[Row], header: Header, positions: list[int], even: bool) -> _Body:
    body = _Body()
    above: list[int] = []
    blank: list[int] = []
    repeats: list[int] = []
    names = [name for name in header.names if name]
    for number, cells in rows:
        filled = [cell for cell in cells if cell != ""]
        lead = next(filter(None, map(tidy, filled)), "")
        if number <= header.row:
            above += [number] if lead and number < header.row else []
        elif not lead and not (even and len(cells) == len(header.names) == 1):
            # In a lone column, a quoted blank is a missing value and not a blank row.
            blank.append(number)
        elif lead == names[0] and len(names) > 1 and names == [*filter(None, map(tidy, cells))]:
            repeats.append(number)
        elif not body.numbers and len(names) > 1 and _is_rule(filled):
            tell(f"skipped row {number}, which holds only dashes")
        else:
            if even and any(map(tidy, cells[len(header.names) :])):
                raise _uneven(number, len(cells), f"the header has {len(header.names)}")
            body.numbers.append(number)
            body.cells.append([cells[at] if at < len(cells) else "" for at in positions])
            body.leads.append(lead)
            body.filled.append(len(filled))
            body.widths.append(len(cells))
    inside = [number for number in blank if body.numbers and number < body.numbers[-1]]
    for skipped, why in (
        (above, "above the header"),
        (inside, "blank"),
        (repeats, "the header again"),
    ):
        if skipped:
            tell(f"skipped {name_rows(skipped)}: {why}")
    return body


def _is_rule(cells: list[Cell]) -> bool:
    return not any(tidy(cell).strip("-–—=: ") for cell in cells)


def _cut_footer(body: _Body, header: Header) -> None:
    """Totals and notes close a table, and begin with words that no row of data begins with."""
    if sum(map(bool, header.names)) < 2:
        return
    end = len(body.leads)
    while end > 1:
        lead = body.leads[end - 1]
        is_note = body.filled[end - 1] == 1 and not _NUMBER_LIKE.fullmatch(lead)
        # One word in a full row is rather an identifier or a category, with the rest missing.
        is_note &= " " in lead or body.widths[end - 1] < body.widths[0]
        is_summary = _TOTAL.fullmatch(lead) or lead.lower().rstrip(":") in ("average", "mean")
        if not (is_note or is_summary) or body.leads.index(lead) < end - 1:
            break
        end -= 1
    if end < len(body.leads):
        first = quoted(body.leads[end])
        tell(f"skipped {name_rows(body.numbers[end:])}: a total or a note below the data, {first}")
        body.cut(end)


def _require_even(body: _Body, header: Header) -> None:
    named = max(at for at, name in enumerate(header.names) if name) + 1
    usual = int(pd.Series(body.widths).mode().iloc[0])
    expected, other = (usual, "most rows have") if usual >= named else (named, "the header has")
    for number, width in zip(body.numbers, body.widths, strict=True):
        if width != expected:
            raise _uneven(number, width, f"{other} {expected}")


def _uneven(number: int, width: int, expected: str) -> DataError:
    return DataError(
        f"row {number} has {width} {'cell' if width == 1 else 'cells'}, but {expected}; complete "
        "or remove the row, and put quotes around values that hold the separator"
    )


def _check_subtotals(body: _Body) -> None:
    words = {lead for lead in set(body.leads) if _TOTAL.fullmatch(lead)}
    marked = [at for at, lead in enumerate(body.leads) if lead in words]
    if not marked:
        return
    where = name_rows([body.numbers[at] for at in marked])
    found = f"a label such as {quoted(body.leads[marked[0]])} begins {where}"
    fullest = max(body.filled)
    if all(body.filled[at] < fullest for at in marked):
        raise DataError(f"{found}, with blanks beside it; remove the totals from the table")
    tell(f"{found}, read as data; remove any totals from the table")
