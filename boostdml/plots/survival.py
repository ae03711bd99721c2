"""Survival curves beside Kaplan-Meier: as estimated, as fitted, and as forecast in a backtest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from boostdml.inference.intervals import critical_value
from boostdml.inference.result import Result
from boostdml.plots import canvas, estimates
from boostdml.plots.canvas import GREY
from boostdml.targets.linearized import Key

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BACKTEST = ["horizon", "forecast", "ci_low", "ci_high", "observed", "observed_std_error"]


def plot_survival(
    result: Result,
    targets: Any,
    level: float,
    ax: Axes | None,
    observed_in: Callable[[Key], pd.DataFrame] | None = None,
) -> Axes:
    """``observed_in`` gives a group's own Kaplan-Meier, where the table is at hand."""
    rows = [row for row in estimates.rows_of(result, targets) if row in result.survival_horizons]
    if not rows and targets is not None:
        raise ValueError(f"{targets!r} is not a plain Survival target; use plot_estimates")
    if not rows:
        return plot_fit(result, level, ax)
    observed = observed_curve(result)
    table = estimates.summary_of(result, rows, level=level, simultaneous=True)
    table["horizon"] = [result.survival_horizons[row] for row in rows]
    # Targets that differ only in their horizons make one curve, and arms one each.
    titles: Sequence[str] = ["Estimate"] * len(result.names)
    if len({(result.survival_horizons[r], estimates.group_of(result, r)) for r in rows}) < len(
        rows
    ):
        titles = result.families
    curves = estimates.split_into_curves(result, rows, titles)
    ax = canvas.axes_or_new(ax)
    entries = estimates.draw_curves(ax, table, curves)
    groups = [estimates.group_of(result, rows[positions[0]]) for positions in curves.values()]
    if observed_in is not None and any(groups):
        for number, group in enumerate(groups):
            _draw_observed(ax, observed_in(group), level, f"C{number}")
        entries.append((_draw_observed(ax, observed[:0], level), "Kaplan-Meier of each group"))
    else:
        label = "Kaplan-Meier" + ", all rows" * (len(curves) > 1 or any(groups))
        entries.append((_draw_observed(ax, observed, level), label))
    end = observed["period"].max()
    entries.append((ax.axvline(end, color=GREY, linestyle=":"), "End of the data"))
    if table["horizon"].max() > end:
        limits = ax.get_xlim()
        ax.axvspan(end, limits[1], color="0.5", alpha=0.08, linewidth=0, zorder=0)
        ax.set_xlim(limits)
    _finish(ax, entries)
    ax.set_ylabel(f"Share surviving, with a {canvas.percent(level)} simultaneous band")
    return ax


def plot_fit(result: Result, level: float, ax: Axes | None) -> Axes:
    """The held-out model against Kaplan-Meier, inside the observed periods."""
    observed = observed_curve(result)
    ax = canvas.axes_or_new(ax)
    (line,) = ax.plot([0, *observed["period"]], [1, *observed["fitted"]], color="C0")
    label = f"Kaplan-Meier, {canvas.percent(level)} interval"
    _finish(ax, [(line, "Fitted"), (_draw_observed(ax, observed, level), label)])
    return ax


def plot_backtest(backtest: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draws the table that ``boostdml.backtest`` returns: each forecast beside what happened."""
    if not isinstance(backtest, pd.DataFrame) or not set(_BACKTEST) <= set(backtest.columns):
        raise TypeError(f"expected the table that boostdml.backtest returns, with {_BACKTEST}")
    ax = canvas.axes_or_new(ax)
    forecasts = backtest.rename(columns={"forecast": "estimate"})
    entries = estimates.draw_curves(
        ax, forecasts, {"Forecast, 95% interval": list(range(len(backtest)))}
    )
    observed = backtest.rename(columns={"horizon": "period"})
    entries.append((_draw_observed(ax, observed, 0.95), "Kaplan-Meier, 95% interval"))
    ax.set(xlabel="Period", ylabel="Share surviving")
    canvas.add_legend(ax, entries)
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


def _finish(ax: Axes, entries: list[tuple[Any, str]]) -> None:
    ax.set(xlabel="Period", ylabel="Share surviving", ylim=(0, 1.03))
    ax.set_xlim(left=0)
    canvas.whole_ticks(ax.xaxis)
    canvas.add_legend(ax, entries)
