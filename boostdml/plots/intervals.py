"""Estimates in one unit, one above another, each with its interval."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from boostdml.inference.estimates import Estimate
from boostdml.plots import canvas
from boostdml.plots.canvas import GREY, PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def height_for(labels: Sequence[str], width: int) -> float:
    lines = max(canvas.wrapped(each, width).count("\n") for each in labels) + 1
    return 0.8 + len(labels) * (0.1 + 0.16 * lines)


def draw_intervals(
    ax: Axes, estimates: Sequence[Estimate], labels: Sequence[str], level: float
) -> list[tuple[Any, str]]:
    """Returns the entries of the legend."""
    place, unit = np.arange(len(estimates)), estimates[0].unit
    value, low, high = np.transpose([(each.value, each.low, each.high) for each in estimates])
    ax.hlines(place, low, high, color="C0", linewidth=2)
    ax.plot(value, place, "o", color="C0")
    entries = mark_doubts(ax, value, place, estimates, "C0", 6)
    mark_no_effect(estimates, ax.get_xlim(), ax.axvline)
    ax.set_yticks(place, [canvas.wrapped(each, canvas.label_width(ax)) for each in labels], **PLAIN)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set_ylim(len(place) - 0.5, -0.5)
    text = f"Estimate and {canvas.percent(level)} interval" + (unit.name and f" ({unit.name})")
    ax.set_xlabel(canvas.fitted(ax, text, 56), **PLAIN)
    canvas.show_unit(ax.xaxis, unit)
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)
    return entries


def mark_doubts(
    ax: Axes, x: Any, y: Any, estimates: Sequence[Estimate], colour: str, size: float
) -> list[tuple[Any, str]]:
    """Rings for forecasts, and crosses where there is no interval, with their legend's entries."""
    from matplotlib.lines import Line2D

    # The plug-in has no interval by its nature, which says nothing of the data.
    is_bare = np.array([not (each.has_interval or each.method == "plugin") for each in estimates])
    is_forecast = np.array([each.is_forecast for each in estimates]) & ~is_bare
    entries = []
    for rows, marker, name in ((is_forecast, "o", "Forecast"), (is_bare, "X", "No interval")):
        if rows.any():
            look: dict[str, Any] = {"marker": marker, "mfc": "white", "ls": ""}
            look["markersize"] = size * (1.6 if marker == "X" else 1)
            ax.plot(x[rows], y[rows], color=colour, zorder=3, **look)
            entries.append((Line2D([], [], color=GREY, **look), name))
    return entries


def mark_no_effect(
    estimates: Sequence[Estimate], limits: tuple[float, float], draw: Callable[..., Any]
) -> None:
    """Not where it lies so far from the intervals that it would squash them."""
    reach = 3 * abs(limits[1] - limits[0])
    for null in {each.null for each in estimates if each.null is not None}:
        if len(estimates) == 1 or min(limits) - reach < null < max(limits) + reach:
            draw(null, color=GREY, linewidth=0.8, zorder=1)
