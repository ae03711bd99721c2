"""Tables and warnings as HTML, for notebooks and the report. Every user's text is escaped here."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from html import escape
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from boostdml.inference.estimates import Estimate

STYLE = """
.boostdml .scroll { overflow-x: auto }
.boostdml table { border-collapse: collapse; font-size: 14px; margin: .3em 0 }
.boostdml th, .boostdml td { padding: .25em .7em; text-align: left; vertical-align: top;
                             border-bottom: 1px solid #8884 }
.boostdml .number { text-align: right; font-variant-numeric: tabular-nums }
.boostdml td.number { white-space: nowrap }
.boostdml .mark { color: #a85a00; font-weight: bold; white-space: nowrap; line-height: 0 }
.boostdml .tall { max-height: 40em; overflow-y: auto }
.boostdml .warning { border-left: 4px solid #d9820b; background: #d9820b1a; padding: .4em .8em }
"""
_HEADINGS = {"ci_low": "95% low", "ci_high": "95% high", "p_value": "p-value"}
_SMALLEST_P = 1e-4


def table(frame: pd.DataFrame) -> str:
    columns = []
    for name, values in frame.items():
        kind = ' class="number"' if values.dtype.kind in "iuf" else ""
        heading = escape(_HEADINGS.get(name, str(name).replace("_", " ")))
        cells = (f"<td{kind}>{escape(each)}</td>" for each in _texts(values))
        columns.append([f"<th{kind}>{heading}</th>", *cells])
    head, *body = (f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
    inside = f"<thead>{head}</thead><tbody>{''.join(body)}</tbody>"
    return f'<div class="scroll"><table>{inside}</table></div>'


def warnings(found: Sequence[Warning]) -> str:
    return "".join(
        f'<p class="warning"><b>{type(each).__name__}:</b> {escape(str(each))}</p>'
        for each in found
    )


def settings(parameters: Mapping[str, Any]) -> str:
    given = {name: repr(value) for name, value in parameters.items() if value is not None}
    return table(pd.DataFrame({"argument": list(given), "value": list(given.values())}))


def result(estimates: Sequence[Estimate], others: Sequence[Warning]) -> str:
    """Each warning follows the first row that it concerns. ``others`` concern no row."""
    marks = Marks()
    headings = ("estimate", "95% interval", "p-value")
    rows = ["<tr><th>target</th>" + "".join(f'<th class="number">{h}</th>' for h in headings)]
    for each in estimates:
        cells = (_value(each) + marks.of(each), _interval(each), escape(p_value(each.p_value)))
        numbers = "".join(f'<td class="number">{cell}</td>' for cell in cells)
        name = escape(each.name) + " (forecast)" * each.is_forecast
        rows += [f"<tr><td>{name}</td>{numbers}</tr>", marks.row_of_new([each], len(cells) + 1)]
    return _styled(
        f'<div class="scroll tall"><table>{"".join(rows)}</table></div>{warnings(others)}'
    )


class Marks:
    """Numbers the warnings of some estimates, so that each is written once, and then marked."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        self._written: set[str] = set()

    def of(self, estimate: Estimate) -> str:
        numbers = ",".join(map(str, sorted(map(self._number, estimate.warnings))))
        return numbers and f' <sup class="mark">⚠{numbers}</sup>'

    def new(self, estimates: Sequence[Estimate]) -> str:
        """Those of their warnings that have not been written yet."""
        messages = dict.fromkeys(message for each in estimates for message in each.warnings)
        fresh = [each for each in messages if each not in self._written]
        self._written.update(fresh)
        return "".join(
            f'<p class="warning"><b>⚠{self._number(each)}</b> {escape(each)}</p>' for each in fresh
        )

    def row_of_new(self, estimates: Sequence[Estimate], width: int) -> str:
        found = self.new(estimates)
        return found and f'<tr><td colspan="{width}" class="aside">{found}</td></tr>'

    def _number(self, message: str) -> int:
        return self._numbers.setdefault(message, len(self._numbers) + 1)


def p_value(value: float) -> str:
    return "< 0.0001" if value < _SMALLEST_P else _text(value, 4)


def _value(estimate: Estimate) -> str:
    return _in_unit(estimate, estimate.value)


def _interval(estimate: Estimate) -> str:
    ends = (_in_unit(estimate, end) for end in (estimate.low, estimate.high))
    return " to ".join(ends) if estimate.has_interval else "none"


def _in_unit(estimate: Estimate, value: float) -> str:
    """An analyst gets more digits than a report's reader."""
    return estimate.unit.short(value, 2) if estimate.unit.factor > 1 else _text(value)


def tables(frames: Sequence[pd.DataFrame]) -> str:
    return _styled("".join(map(table, frames)))


def estimator(name: str, parameters: Mapping[str, Any], results: str) -> str:
    heading = f"<summary><b>{escape(name)}</b>: {escape(repr(parameters['loss']))}</summary>"
    return _styled(f"<details>{heading}{settings(parameters)}</details>") + results


def _styled(content: str) -> str:
    return f'<div class="boostdml"><style>{STYLE}</style>{content}</div>'


def _texts(values: pd.Series) -> list[str]:
    if values.name == "p_value":
        return [p_value(each) for each in values]
    return [_text(each) for each in values]


def _text(value: Any, decimals: int | None = None) -> str:
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if not isinstance(value, Real):
        return str(value)
    number = float(value)
    if decimals is not None:
        return f"{number:.{decimals}f}"
    if number.is_integer() and abs(number) < 1e15:
        return f"{int(number):,}"
    if not 1e-4 <= abs(number) < 1e15:
        return f"{number:.2e}"
    return f"{number:,.{max(3 - int(np.floor(np.log10(abs(number)))), 1)}f}"
