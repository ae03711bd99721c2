"""Held-out loss after each round of boosting."""

from __future__ import annotations

from typing import Any

from boostdml.inference.result import Result
from boostdml.plots import canvas

MOST_PANELS = 9
_VISIBLE_GAIN = 0.01
"""Of the held-out loss at the start."""


def boosted_functions(result: Result) -> list[str]:
    curves = result.diagnostics.learning_curves
    return list(curves.loc[curves["round"] > 0, "function"].unique()) if len(curves) else []


def improved_functions(result: Result) -> list[str]:
    """Those whose kept trees lowered the held-out loss visibly, from the largest gain down."""
    fits, curves = result.diagnostics.fits, result.diagnostics.learning_curves
    gains: dict[str, float] = {}
    for fit, curve in curves.groupby("fit") if len(curves) else ():
        losses, name = curve["held_out_loss"].to_numpy(), fits.at[fit, "function"]
        gain = losses[0] - losses[: int(fits.at[fit, "rounds"]) + 1][-1]
        if gain > _VISIBLE_GAIN * abs(losses[0]) > 0:
            gains[name] = max(gain / abs(losses[0]), gains.get(name, 0.0))
    return sorted(gains, key=lambda name: -gains[name])


def plot_learning_curves(result: Result, functions: Any, ax: Any) -> Any:
    known = boosted_functions(result)
    if not known:
        raise ValueError("nothing was boosted in this fit, so it has no learning curves")
    names = canvas.chosen(functions, known if functions is not None else known[:MOST_PANELS], "fit")
    panels = canvas.panels_or_new(ax, len(names))
    fits, curves = result.diagnostics.fits, result.diagnostics.learning_curves
    for panel, name in zip(panels, names, strict=True):
        for fit, curve in curves[curves["function"] == name].groupby("fit"):
            # The fits of one function, such as a curve's representers, start far apart.
            change = curve["held_out_loss"] - curve["held_out_loss"].iloc[0]
            panel.plot(curve["round"], change, color="C0")
            kept = curve["round"] == fits.at[fit, "rounds"]
            (dot,) = panel.plot(curve["round"][kept], change[kept], "o", color="C1")
            role = fits.at[fit, "role"]
        title = canvas.wrapped(name if name == role else f"{role}: {name}", 30)
        panel.set_title(title, fontsize="medium", **canvas.PLAIN)
        panel.set(xlabel="Round", ylabel="Change in held-out loss")
        panel.yaxis.set_major_formatter("{x:.3g}")
        panel.axhline(0, color=canvas.GREY, linewidth=0.6, zorder=0)
        canvas.whole_ticks(panel.xaxis)
    canvas.add_legend(panels[0], [(dot, "Rounds kept")])
    return panels[0] if isinstance(functions, str) else panels
