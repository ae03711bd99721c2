"""Estimates in one unit along a horizon or a dose: as curves, or as a heat map of many curves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from boostdml.data.table import label
from boostdml.inference.estimates import Estimate
from boostdml.plots import canvas, intervals
from boostdml.plots.canvas import PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Curves = Mapping[str, Sequence[Estimate]]
MOST_CURVES = 10
"""The colours that matplotlib cycles through."""
_MARKED_POINTS = 15
_SHADES = {"Blues": (0.05, 0.65), "PuOr": (0.2, 0.8)}
_CELL_TEXT = 0.075
"""The inches that a character in a cell of a heat map takes."""


def draw_curves(
    ax: Axes, curves: Curves, axis: str, *, start: float | None = None
) -> list[tuple[Any, str]]:
    """Returns the entries of the legend. ``start`` is every curve's known value at zero."""
    from matplotlib.lines import Line2D

    entries: list[tuple[Any, str]] = []
    marks: dict[str, Any] = {}
    for number, (title, points) in enumerate(curves.items()):
        curve, colour = sorted(points, key=lambda each: each.place(axis)), f"C{number}"
        x, y, low, high = np.transpose([(e.place(axis), e.value, e.low, e.high) for e in curve])
        size = 4.5 if len(curve) <= _MARKED_POINTS else 3
        ax.plot(x, y, "o", color=colour, markersize=size)
        band = ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
        # A band has no width at a point whose neighbours have no interval.
        has_band = np.pad(~np.isnan(low), 1)
        if (alone := has_band[1:-1] & ~has_band[2:] & ~has_band[:-2]).any():
            ax.vlines(x[alone], low[alone], high[alone], color=colour, linewidth=2)
        marks |= {name: h for h, name in intervals.mark_doubts(ax, x, y, curve, colour, size)}
        is_firm = np.array([each.has_interval and not each.is_forecast for each in curve])
        # One straight line to a lone estimate would contradict the observed curve beside it.
        if start is not None and len(curve) > 1:
            x, y, is_firm = np.append(0, x), np.append(start, y), np.append(True, is_firm)
        (line,) = ax.plot(x, np.where(is_firm, y, np.nan), color=colour)
        if not is_firm.all():
            is_near = np.convolve(~is_firm, np.ones(3))[1:-1] > 0
            ax.plot(x, np.where(is_near, y, np.nan), "--", color=colour, linewidth=1.2)
        entries.append(((band, line), title))
    every = [each for points in curves.values() for each in points]
    if all(float(each.place(axis)).is_integer() for each in every):
        canvas.whole_ticks(ax.xaxis)
    canvas.show_unit(ax.yaxis, every[0].unit)
    intervals.mark_no_effect(every, ax.get_ylim(), ax.axhline)
    ax.grid(axis="y", color="0.93")
    ax.set_axisbelow(True)
    dashes = Line2D([], [], color=canvas.GREY, linestyle="--", linewidth=1.2)
    return entries + [((dashes, handle), name) for name, handle in marks.items()]


def heat_map_height(labels: Sequence[str], width: int) -> float:
    return intervals.height_for(labels, width) + 1.0 - 0.05 * len(labels)


def draw_heat_map(ax: Axes, curves: Curves, axis: str) -> None:
    """A row for each curve."""
    from matplotlib import colormaps
    from matplotlib.collections import PatchCollection
    from matplotlib.colors import CenteredNorm, ListedColormap, Normalize
    from matplotlib.patches import Patch, Rectangle

    every = [each for points in curves.values() for each in points]
    places, first = sorted({each.place(axis) for each in every}), every[0]
    column = {place: at for at, place in enumerate(places)}
    cells = {
        (row, column[each.place(axis)]): each
        for row, points in enumerate(curves.values())
        for each in points
    }
    values = np.full((len(curves), len(places)), np.nan)
    for cell, each in cells.items():
        values[cell] = each.value
    norm, name = (
        (Normalize(), "Blues") if first.null is None else (CenteredNorm(first.null), "PuOr")
    )
    # A guess with no interval must not set the scale, and the darkest shades would hide hatching.
    norm.autoscale([each.value for each in every if each.has_interval] or values[~np.isnan(values)])
    colours = ListedColormap(colormaps[name](np.linspace(*_SHADES[name], 128)))
    mesh = ax.pcolormesh(values, norm=norm, cmap=colours, edgecolors="face", linewidth=0.3)
    bar = ax.figure.colorbar(mesh, ax=ax, location="top", aspect=35, pad=0.02, fraction=0.1)
    bar.set_label(canvas.fitted(ax, first.unit.name), **PLAIN)
    canvas.show_unit(bar.ax.xaxis, first.unit)

    entries: list[tuple[Any, str]] = []
    for name, hatch, marked in (
        ("Forecast", "///", [at for at, e in cells.items() if e.is_forecast and e.has_interval]),
        ("No interval", "xxx", [at for at, each in cells.items() if not each.has_interval]),
    ):
        if marked:
            look: dict[str, Any] = {"hatch": hatch, "edgecolor": "0.3", "linewidth": 0}
            boxes = [Rectangle((x, y), 1, 1) for y, x in marked]
            ax.add_collection(PatchCollection(boxes, facecolor="none", label=name, **look))
            entries.append((Patch(facecolor="white", **look), name))

    inches = 0.7 * ax.figure.bbox.width / ax.figure.dpi / len(places)
    decimals = first.unit.decimals(np.nanmax(abs(values)), 0) - (first.unit.kind == "share")
    texts = {at: first.unit.short(each.value, decimals) for at, each in cells.items()}
    if inches > _CELL_TEXT * (max(map(len, texts.values())) + 1):
        _write_cells(ax, texts, mesh.to_rgba(values))
    ticks = range(0, len(places), int(np.ceil(0.1 * (len(label(places[-1])) + 1) / inches)))
    ax.set_xticks(np.add(ticks, 0.5), [label(places[at]) for at in ticks])
    names = [canvas.wrapped(each, canvas.label_width(ax)) for each in curves]
    ax.set_yticks(np.arange(len(curves)) + 0.5, names, **PLAIN)
    ax.set_ylim(len(curves), 0)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    canvas.add_legend(ax, entries, "under")


def _write_cells(ax: Axes, texts: Mapping[tuple[int, int], str], colours: Any) -> None:
    for (y, x), text in texts.items():
        # Its own ground keeps a number clear of the hatching.
        ground = {"facecolor": colours[y, x], "linewidth": 0, "pad": 1}
        look: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": "small"}
        ax.text(x + 0.5, y + 0.5, text, bbox=ground, in_layout=False, **look)
