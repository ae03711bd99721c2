"""Tables and warnings as HTML, for notebooks and the report. Every user's text is escaped here."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from html import escape
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

STYLE = """
.boostdml .scroll { overflow-x: auto }
.boostdml table { border-collapse: collapse; font-size: 14px; margin: .3em 0 }
.boostdml th, .boostdml td { padding: .25em .7em; text-align: left; vertical-align: top;
                             border-bottom: 1px solid #8884 }
.boostdml .number { text-align: right; font-variant-numeric: tabular-nums }
.boostdml td.number { white-space: nowrap }
.boostdml .warning { border-left: 4px solid #d9820b; background: #d9820b1a; padding: .4em .8em }
"""
_HEADINGS = {"ci_low": "95% low", "ci_high": "95% high", "p_value": "p-value"}
_SMALLEST_P = 1e-4
_NOTEBOOK_ROWS = 60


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


def result(summary: pd.DataFrame, found: Sequence[Warning]) -> str:
    more = len(summary) - _NOTEBOOK_ROWS
    rest = f"<p>and {more:,} more rows: see summary()</p>" if more > 0 else ""
    return _styled(table(summary[:_NOTEBOOK_ROWS]) + rest + warnings(found))


def tables(frames: Sequence[pd.DataFrame]) -> str:
    return _styled("".join(map(table, frames)))


def estimator(name: str, parameters: Mapping[str, Any], results: str) -> str:
    heading = f"<summary><b>{escape(name)}</b>: {escape(repr(parameters['loss']))}</summary>"
    return _styled(f"<details>{heading}{settings(parameters)}</details>") + results


def _styled(content: str) -> str:
    return f'<div class="boostdml"><style>{STYLE}</style>{content}</div>'


def _texts(values: pd.Series) -> list[str]:
    if values.name == "p_value":
        return ["< 0.0001" if each < _SMALLEST_P else _text(each, 4) for each in values]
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
