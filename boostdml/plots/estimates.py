"""Estimates with their intervals: one above another, or as curves."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from boostdml.data.table import label
from boostdml.inference.result import Result
from boostdml.plots import canvas
from boostdml.plots.canvas import GREY, PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ROWS = 60
MOST_CURVES = 10
"""The colours that matplotlib cycles through."""
_MARKED_POINTS = 15


def plot_estimates(
    result: Result, targets: Any, method: str | None, level: float, ax: Axes | None
) -> Axes:
    rows = rows_of(result, targets)
    axis, horizons = curve_axis(result, rows)
    if horizons and method != "all":
        curves = split_into_curves(result, rows, result.families, axis)
        table = summary_of(result, rows, method=method, level=level, simultaneous=True)
        ax = canvas.axes_or_new(ax)
        entries = draw_curves(ax, table.assign(horizon=horizons), curves)
        ax.set_xlabel("Horizon" if axis == "horizon" else canvas.wrapped(axis, 70), **PLAIN)
        ax.set_ylabel(f"Estimate, with a {canvas.percent(level)} simultaneous band")
        _mark_no_effect(result, rows, ax.get_ylim(), ax.axhline)
        canvas.add_legend(ax, entries)
        return ax
    table = summary_of(result, rows, method=method, level=level)
    if len(table) > MOST_ROWS:
        raise ValueError(f"{len(table)} estimates are too many to read; choose some with targets=")
    labels = table["target"] + (": " + table["method"] if method == "all" else "")
    labels = [canvas.wrapped(each, 42) for each in labels]
    lines = max(each.count("\n") for each in labels) + 1
    ax = canvas.axes_or_new(ax, size_for(len(table), lines))
    place = np.arange(len(table))
    ax.hlines(place, table["ci_low"], table["ci_high"], color="C0", linewidth=2)
    ax.plot(table["estimate"], place, "o", color="C0")
    _mark_no_effect(result, rows, ax.get_xlim(), ax.axvline)
    ax.set_yticks(place, labels, **PLAIN)
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=f"Estimate and {canvas.percent(level)} interval")
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)
    return ax


def size_for(n_rows: int, lines: int = 2) -> tuple[float, float]:
    return canvas.SIZE[0], 0.8 + n_rows * (0.15 + 0.16 * lines)


def rows_of(result: Result, targets: Any) -> list[int]:
    """``targets`` names rows of the summary, or whole targets."""
    known = list(dict.fromkeys([*result.names, *result.families]))
    wanted = set(canvas.chosen(targets, known, "target"))
    pairs = zip(result.names, result.families, strict=True)
    return [row for row, pair in enumerate(pairs) if wanted.intersection(pair)]


def curve_axis(result: Result, rows: Sequence[int]) -> tuple[str, list[Any]]:
    """The horizon or the column along which all the rows lie, if any, and each one's place."""
    # A group's level is text, so a column that is called "horizon" is not taken for one.
    numbers = [{n: v for n, v in result.keys[row] if not isinstance(v, str)} for row in rows]
    for axis in reversed(numbers[0]):
        found = [each.get(axis) for each in numbers]
        if None not in found and len(set(found)) > 1:
            return axis, found
    return "", []


def summary_of(result: Result, rows: Sequence[int], **options: Any) -> pd.DataFrame:
    """A band is then simultaneous over these rows alone."""
    return result._part(rows).summary(**options)


def group_of(result: Result, row: int, axis: str = "horizon") -> tuple[tuple[str, Any], ...]:
    return tuple((n, v) for n, v in result.keys[row] if n != axis or isinstance(v, str))


def split_into_curves(
    result: Result, rows: Sequence[int], titles: Sequence[str], axis: str = "horizon"
) -> dict[str, list[int]]:
    """Positions in ``rows``, by the label of their curve. ``titles`` has one for every row."""
    curves = defaultdict(list)
    several = len({titles[row] for row in rows}) > 1
    for position, row in enumerate(rows):
        group = [f"{column}={label(level)}" for column, level in group_of(result, row, axis)]
        curves[", ".join([titles[row]] * (several or not group) + group)].append(position)
    return curves


def draw_curves(
    ax: Axes, table: pd.DataFrame, curves: dict[str, list[int]]
) -> list[tuple[Any, str]]:
    """Returns the entries of the legend."""
    if len(curves) > MOST_CURVES:
        raise ValueError(f"{len(curves)} curves are too many to read; choose some with targets=")
    entries = []
    for number, (title, positions) in enumerate(curves.items()):
        curve, colour = table.iloc[positions].sort_values("horizon"), f"C{number}"
        horizon, low, high = curve["horizon"], curve["ci_low"], curve["ci_high"]
        marker = "o" if len(curve) <= _MARKED_POINTS else ""
        # Without an interval, an estimate is only the model's guess.
        estimate = curve["estimate"].where(low.notna())
        if low.isna().any():
            ax.plot(horizon, curve["estimate"], ":", color=colour, linewidth=1)
        (line,) = ax.plot(horizon, estimate, color=colour, marker=marker, markersize=4)
        band = ax.fill_between(horizon, low, high, color=colour, alpha=0.2, linewidth=0)
        if len(curve) == 1:
            ax.vlines(horizon, low, high, color=colour, linewidth=2)
        entries.append(((band, line), title))
    if table["horizon"].dtype.kind == "i":
        canvas.whole_ticks(ax.xaxis)
    return entries


def _mark_no_effect(
    result: Result, rows: list[int], limits: tuple[float, float], draw: Callable[..., Any]
) -> None:
    """Not where it lies so far from the intervals that it would squash them."""
    null, reach = float(result.is_ratio[rows].all()), 3 * abs(limits[1] - limits[0])
    is_survival = all(row in result.survival_horizons for row in rows)
    if not is_survival and min(limits) - reach < null < max(limits) + reach:
        draw(null, color=GREY, linewidth=0.8, zorder=0)
