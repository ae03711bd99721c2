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
_SHORT_LABEL = 12


def of_block(block: Block, marks: Marks, *, by_series: bool) -> str:
    """A grid has its series down the side under ``by_series``, as a heat map does."""
    is_grid = block.axis is not None and len(block.series) > 1
    head, *body = _grid(block, marks, by_series) if is_grid else _list(block, marks)
    is_tall = len(body) > _ROWS_IN_VIEW
    key = [f"The table scrolls through all {len(body):,} rows."] * is_tall
    n_columns = len(block.estimates) / len(block.series) if by_series else len(block.series)
    key += ["On a narrow screen it scrolls sideways."] * (is_grid and n_columns > _COLUMNS_IN_VIEW)
    key += ["Under each estimate is its 95% interval."] * is_grid
    if block.is_retention:
        key.append("“Seen” is what was observed (Kaplan-Meier), with no model.")
    if block.meaning.unit.kind == "points":
        key.append("“pp” is percentage points.")
    inside = f"<thead>{head}</thead><tbody>{''.join(body)}</tbody>"
    # It takes the focus, so that a keyboard can scroll it.
    table = f'<div class="scroll estimates{" tall" * is_tall}" tabindex="0"><table>{inside}</table>'
    return f"{table}</div>{note(' '.join(key))}"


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


def _grid(block: Block, marks: Marks, by_series: bool) -> Iterator[str]:
    axis = block.axis
    assert axis is not None
    ordered = sorted(block.estimates, key=lambda each: each.place(axis))
    rows, columns = grouped(ordered, lambda each: label(each.place(axis))), block.series
    side, top = block.axis_title, ", ".join(block.dimensions)
    if by_series:
        rows, columns, side, top = columns, rows, top, side
    spanning = f'<tr><td></td><th class="over" colspan="{len(columns)}">{escape(top)}</th></tr>'
    yield spanning + _head(side, list(columns))
    for name, own in rows.items():
        inside = {each.row for each in own}
        cells = [
            "".join(_cell(block, each, marks) for each in column if each.row in inside)
            for column in columns.values()
        ]
        yield _row(name, cells) + marks.row_of_new(own, len(cells) + 1)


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
    text = estimate.unit.short(estimate.value, block.decimals, signed=estimate.is_signed)
    return f"<b>{text}</b>{marks.of(estimate)}"


def _basis(estimate: Estimate) -> str:
    return '<small class="forecast">forecast</small>' * estimate.is_forecast


def _interval(block: Block, estimate: Estimate) -> str:
    if not estimate.has_interval:
        return "no interval"
    unit, signed = estimate.unit, estimate.is_signed
    return unit.span(estimate.low, estimate.high, block.decimals, signed=signed)


def _seen(block: Block, estimate: Estimate) -> str:
    share = block.seen(estimate)
    return "" if share is None else estimate.unit.short(share, block.decimals)
