"""Standardised differences before and after weighting: a Love plot."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from boostdml.inference.result import Result
from boostdml.plots import canvas
from boostdml.plots.canvas import GREY, PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_FEATURES = 25
_USUAL_BAR = 0.1


def size_for(n_features: int) -> tuple[float, float]:
    return canvas.SIZE[0], 1.5 + 0.22 * min(n_features, MOST_FEATURES)


def plot_balance(result: Result, mean: str | None, ax: Axes | None) -> Axes:
    table = result.diagnostics.balance
    if table.empty:
        raise ValueError("this fit has no table of balance; it needs features, and an effect")
    known = list(dict.fromkeys(table["mean"]))
    (name,) = canvas.chosen(known[:1] if mean is None else [mean], known, "mean")
    own = table[table["mean"] == name]
    own = own[own["output"] == own["output"].iloc[0]]
    gaps = own.groupby("feature", sort=False)[["before", "after"]].mean()
    shown = gaps.loc[gaps.abs().max(axis=1).nlargest(MOST_FEATURES).index]
    ax, place = canvas.axes_or_new(ax, size_for(len(shown))), np.arange(len(shown))
    ax.axvspan(-_USUAL_BAR, _USUAL_BAR, color="0.93", zorder=0)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.hlines(place, shown["before"], shown["after"], color="0.75", linewidth=1, zorder=1)
    (before,) = ax.plot(shown["before"], place, "o", color="C1", markerfacecolor="white")
    (after,) = ax.plot(shown["after"], place, "o", color="C0")
    ax.set_yticks(
        place, [canvas.wrapped(each, canvas.label_width(ax)) for each in shown.index], **PLAIN
    )
    largest = f", the {len(shown)} largest of {len(gaps)}" if len(shown) < len(gaps) else ""
    ax.set(ylim=(len(shown) - 0.5, -0.5), xlabel=f"Standardised difference{largest}")
    ax.set_title(canvas.fitted(ax, name, 56), fontsize="medium", **PLAIN)
    canvas.add_legend(ax, [(before, "Before weighting"), (after, "After weighting")])
    return ax
