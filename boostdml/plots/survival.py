"""Survival curves beside Kaplan-Meier: as estimated, as fitted, and as forecast in a backtest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from boostdml.inference.estimates import Estimate, estimates_of
from boostdml.inference.intervals import critical_value
from boostdml.inference.result import Result
from boostdml.inference.units import Unit
from boostdml.plots import canvas, curves, estimates
from boostdml.plots.canvas import GREY
from objectives.base import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BACKTEST = ["horizon", "forecast", "ci_low", "ci_high", "observed", "observed_std_error"]


def plot_survival(result: Result, targets: Any, level: float, ax: Axes | None) -> Axes:
    rows = [row for row in estimates.rows_of(result, targets) if row in result.survival_horizons]
    if not rows and targets is not None:
        raise ValueError(f"{targets!r} is not a plain Survival target; use plot_estimates")
    if not rows:
        return plot_fit(result, level, ax)
    pooled, own = observed_curve(result), by_row(result.observed)
    points = estimates_of(result, rows, level=level, simultaneous=True)
    # Targets that differ only in their horizons make one curve, and arms one each.
    found = estimates.split_into_curves(points, "horizon", lambda _: "Estimate")
    if not all(_is_one_curve(each, own) for each in found.values()):
        found = estimates.split_into_curves(points, "horizon")
    ax = canvas.axes_or_new(ax, (canvas.SIZE[0], estimates.height_for(found)))
    ax.set_xlabel("Period")
    if len(found) > curves.MOST_CURVES:
        curves.draw_heat_map(ax, found, "horizon")
    else:
        canvas.add_legend(ax, _draw_beside_pooled(ax, found, own, pooled, level))
    return ax


def by_row(observed: Sequence[tuple[list[int], Array]]) -> dict[int, Array]:
    """See ``Result.observed``."""
    return {row: curve for rows, curve in observed for row in rows}


def agree(first: Array, second: Array) -> bool:
    """Whether two observed curves, each times and shares, are equal at the times that both have."""
    _, in_first, in_second = np.intersect1d(first[0], second[0], return_indices=True)
    return np.allclose(first[1, in_first], second[1, in_second])


def draw_retention(
    ax: Axes, found: curves.Curves, observed: Mapping[int, Array]
) -> list[tuple[Any, str]]:
    """Curves from 100%, each beside what ``observed`` has for its rows. Returns the legend's."""
    from matplotlib.lines import Line2D

    entries = curves.draw_curves(ax, found, "horizon", start=1.0)
    look: dict[str, Any] = {"linewidth": 1, "alpha": 0.75, "drawstyle": "steps-post"}
    longest = max(each.place("horizon") for points in found.values() for each in points)
    rows = {f"C{at}": points[0].row for at, points in enumerate(found.values())}
    steps = {colour: observed[row] for colour, row in rows.items() if row in observed}
    for colour, (times, shares) in steps.items():
        ax.plot(times[times <= longest], shares[times <= longest], color=colour, **look)
    if steps:
        entries.append((Line2D([], [], color=GREY, **look), "Observed (Kaplan-Meier)"))
    _scale(ax)
    return entries


def _is_one_curve(points: Sequence[Estimate], observed: Mapping[int, Array]) -> bool:
    """Whether no horizon comes twice, and the same rows lie behind them all."""
    seen = [observed[each.row] for each in points if each.row in observed]
    is_same = all(agree(seen[0], each) for each in seen)
    return is_same and len({each.horizon for each in points}) == len(points)


def _draw_beside_pooled(
    ax: Axes, found: curves.Curves, own: Mapping[int, Array], pooled: pd.DataFrame, level: float
) -> list[tuple[Any, str]]:
    """The Kaplan-Meier of all rows goes beside a curve of all rows, or curves with no other."""
    entries = draw_retention(ax, found, own)
    of_all = [points[0] for points in found.values() if not points[0].beside("horizon")]
    whole = pooled[["period", "observed"]].to_numpy().T
    if not own or any(each.row not in own or agree(own[each.row], whole) for each in of_all):
        entries.append((_draw_observed(ax, pooled, level), "Kaplan-Meier, all rows"))
    end = ax.axvline(pooled["period"].max(), color=GREY, linestyle=":")
    ax.autoscale(axis="x")
    ax.set_xlim(left=0)
    ax.set_ylabel(f"Share surviving, with a {canvas.percent(level)} simultaneous band")
    return [*entries, (end, "End of the data")]


def plot_fit(result: Result, level: float, ax: Axes | None) -> Axes:
    """The held-out model against Kaplan-Meier, inside the observed periods."""
    observed = observed_curve(result)
    ax = canvas.axes_or_new(ax)
    (line,) = ax.plot([0, *observed["period"]], [1, *observed["fitted"]], color="C0")
    label = f"Kaplan-Meier, {canvas.percent(level)} interval"
    canvas.add_legend(ax, [(line, "Fitted"), (_draw_observed(ax, observed, level), label)])
    ax.set(xlabel="Period", ylabel="Share surviving")
    _scale(ax)
    return ax


def plot_backtest(backtest: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draws the table that ``boostdml.backtest`` returns: each forecast beside what happened.

    A gap that grows with the horizon is the kind of error to expect past the end of the full data.
    """
    if not isinstance(backtest, pd.DataFrame) or not set(_BACKTEST) <= set(backtest.columns):
        raise TypeError(f"expected the table that boostdml.backtest returns, with {_BACKTEST}")
    ax, table = canvas.axes_or_new(ax), backtest.sort_values("horizon")
    ends = table["horizon"], table["ci_low"], table["ci_high"]
    (line,) = ax.plot(table["horizon"], table["forecast"], "o--", color="C0", mfc="white")
    band = ax.fill_between(*ends, color="C0", alpha=0.2, linewidth=0)
    if len(table) == 1:
        ax.vlines(*ends, color="C0", linewidth=2)
    observed = _draw_observed(ax, table.rename(columns={"horizon": "period"}), 0.95)
    ax.set(xlabel="Period", ylabel="Share surviving")
    canvas.whole_ticks(ax.xaxis)
    canvas.show_unit(ax.yaxis, Unit("share"))
    canvas.add_legend(
        ax, [((band, line), "Forecast, 95% interval"), (observed, "Kaplan-Meier, 95% interval")]
    )
    return ax


def has_one_curve(result: Result) -> bool:
    table = result.diagnostics.survival
    return len(table) > 0 and not table.duplicated(["repeat", "period"]).any()


def observed_curve(result: Result) -> pd.DataFrame:
    if not has_one_curve(result):
        raise ValueError(
            "a survival plot needs exactly one Hazard or BetaGeometric loss; use plot_estimates"
        )
    columns = ["fitted", "observed", "observed_std_error"]
    return result.diagnostics.survival.groupby("period", as_index=False)[columns].mean()


def _draw_observed(ax: Axes, table: pd.DataFrame, level: float, colour: str = "0.15") -> Any:
    reach = critical_value(level, None) * table["observed_std_error"].to_numpy()
    style: dict[str, Any] = {"markersize": 4.5, "markerfacecolor": "white", "linewidth": 1}
    return ax.errorbar(table["period"], table["observed"], reach, fmt="s", color=colour, **style)


def _scale(ax: Axes) -> None:
    ax.set_ylim(0, 1.03)
    ax.set_xlim(left=0)
    canvas.whole_ticks(ax.xaxis)
    canvas.show_unit(ax.yaxis, Unit("share"))
