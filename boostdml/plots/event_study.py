"""A panel's effects by the time since treatment."""

from __future__ import annotations

from typing import TYPE_CHECKING

from boostdml.inference.estimates import estimates_of
from boostdml.plots import canvas
from boostdml.plots.canvas import GREY, PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from boostdml.panels.estimator import DifferenceInDifferences


def plot_event_study(
    model: DifferenceInDifferences, level: float, ax: Axes | None, *, legend: str = "best"
) -> Axes:
    points, band = (
        model.summary(by="event", level=level, simultaneous=each) for each in (False, True)
    )
    ax, entries, time = canvas.axes_or_new(ax), [], points["event_time"]
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    sides = {"Before treatment (placebo)": time < 0, "After treatment": time >= 0}
    for colour, (name, rows) in zip(("C1", "C0"), sides.items(), strict=True):
        if rows.any():
            for ends, width in ((band[rows], 1), (points[rows], 3)):
                ax.vlines(
                    time[rows], ends["ci_low"], ends["ci_high"], color=colour, linewidth=width
                )
            entries.append(
                (ax.plot(time[rows], points["estimate"][rows], "o", color=colour)[0], name)
            )
    if (bare := points["ci_low"].isna()).any():
        (rings,) = ax.plot(time[bare], points["estimate"][bare], "o", color=GREY, mfc="white")
        entries.append((rings, "Too few units for an interval"))
    text = f"Time since treatment (thick: {canvas.percent(level)} interval; thin: joint band)"
    ax.set_xlabel(canvas.fitted(ax, text))
    unit = estimates_of(model.result_, [0])[0].unit
    text = f"Effect on {model.outcome}" + f" ({unit.name})" * (unit.kind == "points")
    ax.set_ylabel(canvas.wrapped(text, 36), **PLAIN)
    canvas.show_unit(ax.yaxis, unit)
    canvas.whole_ticks(ax.xaxis)
    canvas.add_legend(ax, entries, legend)
    return ax
