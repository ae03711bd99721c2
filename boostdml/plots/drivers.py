"""A target's value among kinds of row, on the target's own scale."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from boostdml.estimators.profiles import Profile
from boostdml.inference.units import Unit
from boostdml.plots import canvas
from boostdml.plots.canvas import GREY, PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def height_for(profiles: Sequence[Profile], width: int) -> float:
    return 0.7 + 0.19 * sum(_lines(each, width) for each in _labels(profiles))


def draw_drivers(ax: Axes, profiles: Sequence[Profile], unit: Unit, null: float | None) -> None:
    """All on one scale, so that a feature which matters less looks it."""
    labels = _labels(profiles)
    lines = np.array([_lines(each, canvas.label_width(ax)) for each in labels])
    place, start = np.cumsum(lines) - lines / 2, 0
    ax.set_yticks(place, [canvas.wrapped(each, canvas.label_width(ax)) for each in labels], **PLAIN)
    for profile in profiles:
        ax.get_yticklabels()[start].set_fontweight("bold")
        own = place[start + 1 : start + 1 + len(profile.labels)]
        centre = np.average(profile.values, weights=profile.shares)
        ax.hlines(own, centre, profile.values, color="C0", linewidth=1)
        ax.vlines(centre, own[0] - 0.5, own[-1] + 0.5, color="C0", linewidth=0.6)
        ax.plot(profile.values, own, "o", color="C0")
        start += 1 + len(profile.labels)
    low, high = ax.get_xlim()
    if null is not None and 2 * low - high < null < 2 * high - low:
        ax.axvline(null, color=GREY, linewidth=0.8)
    ax.set_ylim(lines.sum() + 0.3, 0)
    ax.set_xlabel(
        canvas.fitted(ax, "The model's value" + (unit.name and f" ({unit.name})"), 48), **PLAIN
    )
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)
    canvas.show_unit(ax.xaxis, unit)


def _labels(profiles: Sequence[Profile]) -> list[str]:
    return [label for each in profiles for label in (str(each.feature), *each.labels)]


def _lines(label: str, width: int) -> int:
    return canvas.wrapped(label, width).count("\n") + 1
