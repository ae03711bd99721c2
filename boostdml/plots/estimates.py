"""A result's estimates, with a panel for each unit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from boostdml.inference.estimates import Estimate, curve_axis, estimates_of, grouped, written
from boostdml.inference.result import Result
from boostdml.plots import canvas, curves, intervals
from boostdml.plots.canvas import PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_estimates(
    result: Result, targets: Any, method: str | None, level: float, ax: Axes | None
) -> Axes:
    chosen = estimates_of(result, rows_of(result, targets), method=method, level=level)
    panels = list(grouped(chosen, lambda each: each.unit.axis).values())
    axes = [None if method == "all" else curve_axis(each) for each in panels]
    heights = [
        intervals.height_for(_labels(own, method), canvas.LABEL_WIDTHS[0])
        if axis is None
        else height_for(split_into_curves(own, axis))
        for own, axis in zip(panels, axes, strict=True)
    ]
    ax = canvas.axes_or_new(ax, (canvas.SIZE[0], sum(heights)))
    for panel, own, axis in zip(canvas.divided(ax, heights), panels, axes, strict=True):
        if axis is None:
            entries = intervals.draw_intervals(panel, own, _labels(own, method), level)
            canvas.add_legend(panel, entries)
        else:
            rows = [each.row for each in own]
            band = estimates_of(result, rows, method=method, level=level, simultaneous=True)
            _draw_along(panel, split_into_curves(band, axis), axis, level)
    return ax


def rows_of(result: Result, targets: Any) -> list[int]:
    """``targets`` names rows of the summary, or whole targets."""
    known = list(dict.fromkeys([*result.names, *result.families]))
    wanted = set(canvas.chosen(targets, known, "target"))
    pairs = zip(result.names, result.families, strict=True)
    return [row for row, pair in enumerate(pairs) if wanted.intersection(pair)]


def split_into_curves(
    estimates: Sequence[Estimate],
    axis: str,
    title: Callable[[Estimate], str] = lambda each: each.family,
) -> dict[str, list[Estimate]]:
    """By the label of their curve."""
    several = len(set(map(title, estimates))) > 1

    def label_of(each: Estimate) -> str:
        group = written(each.beside(axis))
        return f"{title(each)}, {group}" if several and group else group or title(each)

    return grouped(estimates, label_of)


def height_for(found: curves.Curves) -> float:
    is_map = len(found) > curves.MOST_CURVES
    return curves.heat_map_height(list(found), canvas.LABEL_WIDTHS[0]) if is_map else canvas.SIZE[1]


def _labels(estimates: Sequence[Estimate], method: str | None) -> list[str]:
    return [each.name + (f": {each.method}" if method == "all" else "") for each in estimates]


def _draw_along(ax: Axes, found: curves.Curves, axis: str, level: float) -> None:
    ax.set_xlabel("Horizon" if axis == "horizon" else canvas.wrapped(axis, 70), **PLAIN)
    if len(found) > curves.MOST_CURVES:
        curves.draw_heat_map(ax, found, axis)
        return
    unit = next(iter(found.values()))[0].unit.name
    text = f"Estimate{unit and f' ({unit})'}, with a {canvas.percent(level)} simultaneous band"
    ax.set_ylabel(canvas.wrapped(text, 45), **PLAIN)
    canvas.add_legend(ax, curves.draw_curves(ax, found, axis))
