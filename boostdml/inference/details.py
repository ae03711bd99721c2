"""The further columns of ``summary(details=True)``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from boostdml.data.checks import as_number
from boostdml.data.table import label

if TYPE_CHECKING:
    from boostdml.inference.result import Result


def details_of(result: Result, taken: Sequence[str]) -> pd.DataFrame:
    """A group whose column has one of the ``taken`` names, or one of ours, gets "_group" added."""
    details = result.details
    columns: dict[str, Any] = {}
    horizons = [each["horizon"] for each in details]
    if any(each is not None for each in horizons):
        columns["horizon"] = pd.Series(horizons, dtype=float if None in horizons else int)
    last = {
        "null": result.nulls,
        "basis": [each["basis"] for each in details],
        "warning": [each["warning"] for each in details],
    }
    groups = [
        {name: level for name, level in key if not isinstance(level, int)} for key in result.keys
    ]
    for name in dict.fromkeys(name for each in groups for name in reversed(each)):
        shown = f"{name}_group" if name in (*taken, *columns, *last) else name
        levels = [each.get(name) for each in groups]
        is_curve = not any(isinstance(each, str) for each in levels)
        labels = [None if each is None else label(each) for each in levels]
        columns[shown] = pd.Series(levels, dtype=float) if is_curve else _levels(labels)
    return pd.DataFrame(columns | last)


def _levels(labels: list[str | None]) -> pd.Series:
    """Numbers and flags as themselves. Text keeps its order in a pivot."""
    distinct = [each for each in dict.fromkeys(labels) if each is not None]
    values: dict[str | None, Any] = {each: each for each in distinct}
    if set(distinct) <= {"True", "False"}:
        values = {each: each == "True" for each in distinct}
    elif all(label(as_number(each)) == each for each in distinct):
        values = {each: pd.to_numeric(each) for each in distinct}
    column, order = pd.Series([values.get(each, np.nan) for each in labels]), list(values.values())
    return column if order == sorted(order) else column.astype(pd.CategoricalDtype(order, True))
