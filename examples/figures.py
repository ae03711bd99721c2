"""The figure of both experiments: bias, standard error and coverage against the rows."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import (
    LogLocator,
    MaxNLocator,
    NullFormatter,
    PercentFormatter,
    StrMethodFormatter,
)

from examples.summaries import LEVEL

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")
MARKERS = "os^Dv"
PANELS = {"bias": "Absolute bias", "sd": "Standard error", "coverage": "Coverage of 95% intervals"}


def draw_performance(
    summary: pd.DataFrame,
    path: Path,
    methods: Mapping[str, str],
    *,
    arms: Mapping[str, str] | None = None,
    bound: float | None = None,
) -> None:
    """Draws the labelled methods, with bars of one Monte Carlo error.

    Args:
        arms: Labels for arms that each get a row of panels. By default all share one.
        bound: The efficient influence function's standard deviation.
    """
    parts = {label: summary[summary["arm"] == arm] for arm, label in (arms or {}).items()}
    parts = {label: part for label, part in parts.items() if len(part)} or {"": summary}
    figure = Figure(figsize=(12, 0.8 + 3.4 * len(parts)), layout="constrained")
    rows = figure.subfigures(len(parts), squeeze=False).ravel()
    for row, (label, part) in zip(rows, parts.items(), strict=True):
        row.suptitle(label[:1].upper() + label[1:], fontweight="bold")
        panels = dict(zip(PANELS, row.subplots(1, 3), strict=True))
        draw_panels(panels, part, methods, bound)
    lines, labels = panels["sd"].get_legend_handles_labels()
    row.legend(lines, labels, loc="outside lower center", ncols=len(lines), frameon=False)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}.")


def draw_panels(
    panels: Mapping[str, Axes],
    summary: pd.DataFrame,
    methods: Mapping[str, str],
    bound: float | None,
) -> None:
    for at, (method, label) in enumerate(methods.items()):
        style = {"color": COLOURS[at], "marker": MARKERS[at], "markersize": 4, "linewidth": 1.3}
        line = summary[summary["method"] == method].sort_values("rows")
        # Methods often coincide, and would hide each other without a nudge.
        rows = line["rows"].to_numpy() * 1.025 ** (at - len(methods) / 2)
        for name, axes in panels.items() if len(line) else ():
            values, errors = line[name].abs().to_numpy(), line[f"{name}_mc"].to_numpy()
            axes.errorbar(rows, values, errors, label=label, **style)
    sizes = np.unique(summary["rows"])
    reference = {"color": "black", "linestyle": ":", "linewidth": 1.2}
    if bound is not None:
        panels["sd"].plot(sizes, bound / sizes**0.5, label="efficiency bound", **reference)
    panels["coverage"].axhline(LEVEL, **reference)
    label_panels(panels, sizes)


def label_panels(panels: Mapping[str, Axes], sizes: np.ndarray) -> None:
    for name, axes in panels.items():
        axes.set(title=PANELS[name], xlabel="rows", xscale="log")
        axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
        axes.set_xticks([], minor=True)
        axes.spines[["top", "right"]].set_visible(False)
    panels["bias"].set_ylim(bottom=0)
    panels["sd"].set_yscale("log")
    panels["sd"].yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
    panels["sd"].yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    panels["sd"].yaxis.set_minor_formatter(NullFormatter())
    panels["coverage"].set_ylim(min(panels["coverage"].get_ylim()[0], 0.8), 1.005)
    panels["coverage"].yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    panels["coverage"].yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
