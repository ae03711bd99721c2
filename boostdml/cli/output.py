"""Frames as text, for people and for programs."""

from __future__ import annotations

import csv
import io
import json
import math
import re
from typing import Any

import pandas as pd

from boostdml.data.table import time_label

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_SIGNED = re.compile(r"[-+][0-9]+([.,][0-9]+)?")


def one_line(text: str) -> str:
    """Without line breaks, or the control characters that a terminal would obey."""
    joined = " ".join(text.split())
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in joined)


def is_formula(text: str) -> bool:
    """Whether a spreadsheet would run it, as it does even in quotes. A signed number is safe."""
    return bool(_FORMULA.match(text)) and not _SIGNED.fullmatch(text)


def as_table(frame: pd.DataFrame) -> str:
    columns = []
    for name in frame:
        is_number = frame[name].dtype.kind in "iuf"
        # These are whole numbers, though a gap among them makes them floats.
        is_measured = frame[name].dtype.kind == "f" and name not in ("horizon", "event_time", "df")
        cells = [one_line(name), *map(_rounded if is_measured else _text, frame[name])]
        width = max(map(len, cells))
        columns.append([cell.rjust(width) if is_number else cell.ljust(width) for cell in cells])
    return "".join("  ".join(row).rstrip() + "\n" for row in zip(*columns, strict=True))


def as_json(frame: pd.DataFrame) -> str:
    rows = [
        {name: None if _is_absent(value) else _plain(value) for name, value in row.items()}
        for row in frame.to_dict("records")
    ]
    return json.dumps(rows, indent=2) + "\n"


def as_csv(frame: pd.DataFrame) -> str:
    text = io.StringIO()
    # Text is quoted because spreadsheets in many locales also split on semicolons and tabs.
    quoting = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    if all(re.fullmatch(r"\w[\w.]*", name) for name in frame):
        text.write(",".join(frame) + "\n")
    else:
        quoting.writerow(map(_csv_cell, frame))
    quoting.writerows(map(_csv_cell, row) for row in frame.itertuples(index=False, name=None))
    return text.getvalue()


def _rounded(value: float) -> str:
    if math.isnan(value):
        return ""
    return f"{value:.1f}" if 1e3 <= abs(value) < 1e12 else f"{value:#.4g}"


def _text(value: Any) -> str:
    return "" if pd.isna(value) else one_line(time_label(value))


def _plain(value: Any) -> Any:
    return value if isinstance(value, str | int | float) else time_label(value)


def _is_absent(value: Any) -> bool:
    """JSON has neither NaN nor infinity."""
    return not math.isfinite(value) if isinstance(value, float) else bool(pd.isna(value))


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if is_formula(value) else value
    return "" if pd.isna(value) else _plain(value)
