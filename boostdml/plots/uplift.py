"""The effect by predicted rank, the gain from treating the top, and what drives the effect."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from boostdml.plots import canvas
from boostdml.plots.canvas import GREY, PLAIN

if TYPE_CHECKING:
    from boostdml.uplift.analysis import Heterogeneity

_MOST_FEATURES = 8


def plot_heterogeneity(found: Heterogeneity, ax: Any) -> np.ndarray:
    panels = canvas.panels_or_new(ax, 3)
    by_rank, of_gain, of_features = panels
    unit = f"\n({found._unit.name})" * (found._unit.kind == "points")

    groups, place = found.groups, np.arange(1, len(found.groups) + 1)
    by_rank.axhline(0, color=GREY, linewidth=0.8)
    by_rank.vlines(place, groups["ci_low"], groups["ci_high"], color="C0", linewidth=2)
    by_rank.plot(place, groups["estimate"], "o", color="C0")
    by_rank.set(xlabel="Group, by predicted effect", ylabel=f"Effect and 95% interval{unit}")
    canvas.show_unit(by_rank.yaxis, found._unit)
    canvas.whole_ticks(by_rank.xaxis)

    gain, share = found.gain, found.gain["share"]
    of_gain.axhline(0, color=GREY, linewidth=0.8)
    band = of_gain.fill_between(share, gain["ci_low"], gain["ci_high"], alpha=0.2, linewidth=0)
    (line,) = of_gain.plot(share, gain["estimate"], color="C0")
    (by_lot,) = of_gain.plot([0, 1], [0, gain["estimate"].iloc[-1]], "--", color=GREY)
    of_gain.set(xlabel="Share treated", ylabel=f"Net gain per row and 95% band{unit}")
    canvas.show_unit(of_gain.yaxis, found._unit)
    of_gain.xaxis.set_major_formatter("{x:.0%}")
    canvas.add_legend(of_gain, [((band, line), "Best first"), (by_lot, "At random")])

    drivers = found.importance[:_MOST_FEATURES]
    of_features.barh(np.arange(len(drivers)), drivers, color="C0")
    of_features.set_yticks(
        range(len(drivers)), [canvas.wrapped(n, 20) for n in drivers.index], **PLAIN
    )
    of_features.set(xlabel="Importance", ylim=(len(drivers) - 0.5, -0.5), xlim=(0, 1))
    of_features.xaxis.set_major_formatter("{x:.0%}")
    return panels
