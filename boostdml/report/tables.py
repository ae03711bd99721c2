"""Every estimate of a block, with its interval, its basis and its warnings beside it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from html import escape

from boostdml.data.table import label
from boostdml.inference import markup
from boostdml.inference.estimates import Estimate, grouped
from boostdml.inference.markup import Marks
from boostdml.report.block import Block
from boostdml.report.parts import note

_NUMBER = '<td class="number">{}</td>'
_ROWS_IN_VIEW = 14
"""A longer table scrolls in a box, so that it does not push the next answer out of sight."""
_COLUMNS_IN_VIEW = 3
_COLUMNS_ON_PAPER = 7
"""Further ones go in another table, since paper does not scroll."""
_SHORT_LABEL = 12


def of_block(block: Block, marks: Marks, *, by_series: bool) -> str:
    """A grid has its series down the side under ``by_series``, as a heat map does."""
    is_grid = block.axis is not None and len(block.series) > 1
    found = list(_grids(block, marks, by_series)) if is_grid else [list(_list(block, marks))]
    n_rows = len(found[0]) - 1
    is_tall = n_rows > _ROWS_IN_VIEW
    n_columns = len(block.estimates) / len(block.series) if by_series else len(block.series)
    hints = [f"Scroll within the table for all {n_rows:,} rows."] * is_tall
    hints += ["On a narrow screen the table scrolls sideways."] * (
        is_grid and n_columns > _COLUMNS_IN_VIEW
    )
    key = ["Under each estimate is its 95% interval."] * is_grid
    if block.is_retention:
        key.append("“Seen” is what was observed (Kaplan-Meier), with no model.")
    if block.meaning.unit.kind == "points":
        key.append("“pp” is percentage points.")
    hint = f'<div class="on-screen">{note(" ".join(hints))}</div>' * bool(hints)
    return hint + "".join(_boxed(each, is_tall) for each in found) + note(" ".join(key))


def _boxed(lines: Sequence[str], is_tall: bool) -> str:
    table = f"<table><thead>{lines[0]}</thead><tbody>{''.join(lines[1:])}</tbody></table>"
    # It takes the focus, so that a keyboard can scroll it.
    return f'<div class="scroll estimates{" tall" * is_tall}" tabindex="0">{table}</div>'


def _list(block: Block, marks: Marks) -> Iterator[str]:
    """One estimate a row."""
    axis, every = block.axis, block.estimates
    side = ", ".join(block.dimensions) if axis is None else block.axis_title
    has_p = any(not math.isnan(each.p_value) for each in every)
    headings = ["Estimate", "95% interval", *["Seen"] * block.is_retention, *["p-value"] * has_p]
    yield _head(side, headings)
    for each in every if axis is None else sorted(every, key=lambda e: e.place(axis)):
        cells = [_value(block, each, marks) + _basis(each)]
        cells.append(f'<span class="span">{_interval(block, each)}</span>')
        cells += [_seen(block, each)] * block.is_retention
        cells += [escape(markup.p_value(each.p_value))] * has_p
        name = block.label(each) if axis is None else label(each.place(axis))
        yield _row(name if side else None, cells) + marks.row_of_new([each], len(cells) + 1)


def _grids(block: Block, marks: Marks, by_series: bool) -> Iterator[list[str]]:
    axis = block.axis
    assert axis is not None
    ordered = sorted(block.estimates, key=lambda each: each.place(axis))
    rows, columns = grouped(ordered, lambda each: label(each.place(axis))), block.series
    side, top = block.axis_title, ", ".join(block.dimensions)
    if by_series:
        rows, columns, side, top = columns, rows, top, side
    width = math.ceil(len(columns) / math.ceil(len(columns) / _COLUMNS_ON_PAPER))
    for start in range(0, len(columns), width):
        names = list(columns)[start : start + width]
        spanning = f'<tr><td></td><th class="over" colspan="{len(names)}">{escape(top)}</th></tr>'
        lines = [spanning + _head(side, names)]
        for name, own in rows.items():
            inside = {each.row for each in own}
            shown = [[each for each in columns[at] if each.row in inside] for at in names]
            cells = ["".join(_cell(block, each, marks) for each in cell) for cell in shown]
            doubts = marks.row_of_new([each for cell in shown for each in cell], len(cells) + 1)
            lines.append(_row(name, cells) + doubts)
        yield lines


def _head(side: str, headings: Sequence[str]) -> str:
    cells = "".join(f'<th class="number" scope="col">{escape(each)}</th>' for each in headings)
    return "<tr>" + (side and f'<th scope="col">{escape(side)}</th>') + f"{cells}</tr>"


def _row(name: str | None, cells: Sequence[str]) -> str:
    # A cohort such as 2024-01 would break at its hyphen.
    kind = ' class="short"' * (len(name or "") <= _SHORT_LABEL)
    side = "" if name is None else f'<th scope="row"{kind}>{escape(name)}</th>'
    return f"<tr>{side}{''.join(map(_NUMBER.format, cells))}</tr>"


def _cell(block: Block, estimate: Estimate, marks: Marks) -> str:
    seen = _seen(block, estimate)
    below = f"<small>{_interval(block, estimate).replace('%', '')}</small>{_basis(estimate)}"
    return _value(block, estimate, marks) + below + (seen and f"<small>seen {seen}</small>")


def _value(block: Block, estimate: Estimate, marks: Marks) -> str:
    text = estimate.unit.short(
        estimate.value, block.decimals_of(estimate), signed=estimate.is_signed
    )
    return f"<b>{text}</b>{marks.of(estimate)}"


def _basis(estimate: Estimate) -> str:
    return '<small class="forecast">forecast</small>' * estimate.is_forecast


def _interval(block: Block, estimate: Estimate) -> str:
    if not estimate.has_interval:
        return "no interval"
    unit, signed = estimate.unit, estimate.is_signed
    return unit.span(estimate.low, estimate.high, block.decimals_of(estimate), signed=signed)


def _seen(block: Block, estimate: Estimate) -> str:
    share = block.seen(estimate)
    return "" if share is None else estimate.unit.short(share, block.decimals_of(estimate))
