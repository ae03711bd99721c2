"""Contours of the bound on one estimate, over the strength of omitted variables."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from boostdml.errors import DataError
from boostdml.inference.estimates import estimates_of
from boostdml.inference.result import Result
from boostdml.inference.sensitivity import Bounds, check_strength, no_norm, strength_of
from boostdml.inference.units import Unit
from boostdml.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 120
_SHARES_SHOWN = (0.05, 0.95)
"""The least and the most to which the axes run."""


def plot_sensitivity(
    result: Result,
    target: str | None,
    benchmarks: dict[str, pd.DataFrame] | None,
    correlation: float,
    level: float | None,
    null: float | None,
    ax: Axes | None,
) -> Axes:
    bounds = Bounds.of(result, 0.95 if level is None else level)
    check_strength(0, 0, correlation)
    (name,) = canvas.chosen([result.names[0] if target is None else target], result.names, "target")
    at, with_error = result.names.index(name), level is not None
    if np.isnan(bounds.variance[at]):
        raise DataError(f"{name} has no interval, and so no bounds; choose another with target=")
    if np.isnan(bounds.scale[at]):
        raise DataError(no_norm(name))
    bounds = bounds.only(at)
    claimed = bounds.null(null)
    side = -1 if bounds.centre[0] > claimed[0] else 1
    robustness = float(bounds.robustness(claimed, correlation, with_error=with_error)[0])
    marks = _marks(benchmarks, name)
    reach = np.clip(1.5 * np.max([robustness, *np.ravel(list(marks.values()))]), *_SHARES_SHOWN)
    # The bound moves with the root of each share, so the grid is finest near zero.
    shares = reach * np.linspace(0, 1, _GRID) ** 2
    strength = strength_of(shares[:, None], shares, correlation)
    ends = bounds.natural(bounds.end(strength, side, with_error=with_error))
    null_value = float(bounds.natural(claimed)[0])

    ax = canvas.axes_or_new(ax, (6.0, 5.0))
    entries = []
    if np.ptp(ends) > 0:
        _contours(ax, shares, ends, null_value, estimates_of(result, [at])[0].unit)
    if 0 < robustness < reach:
        ax.contour(shares, shares, ends, [null_value], colors="C3", linestyles="solid")
        (point,) = ax.plot(robustness, robustness, "o-", color="C3")
        entries.append((point, f"reaches {null_value:g}; robustness value {robustness:.1%}"))
    for number, (label, mark) in enumerate(marks.items()):
        (point,) = ax.plot(*mark, "D^sv"[number % 4], color="C0", clip_on=False, zorder=3)
        entries.append((point, f"as strong as {label}"))
    which = "Lower" if side < 0 else "Upper"
    what = "bound" if level is None else f"end of the {canvas.percent(level)} interval"
    ax.set_title(
        canvas.fitted(ax, f"{which} {what} of {name}", 60), fontsize="medium", **canvas.PLAIN
    )
    ax.set(xlim=(0, reach), ylim=(0, reach))
    ax.set_xlabel("Hidden confounder's share of\nthe treatment's unexplained variation")
    ax.set_ylabel("Hidden confounder's share of\nthe outcome's unexplained variation")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(lambda share, _: canvas.percent(round(share, 6)))
    if entries:
        canvas.add_legend(ax, entries)
    return ax


def _contours(ax: Axes, shares: np.ndarray, ends: np.ndarray, null: float, unit: Unit) -> None:
    from matplotlib.ticker import MaxNLocator

    # The far corner of a wide plot would otherwise take most of the contours.
    levels = np.asarray(MaxNLocator(8).tick_values(*np.quantile(ends, [0.01, 0.99])))
    levels = levels[np.abs(levels - null) > 1e-9 * np.ptp(ends)]
    lines = ax.contour(
        shares, shares, ends, levels, colors=canvas.GREY, linewidths=0.8, linestyles="solid"
    )
    suffix = {"share": "%", "points": " pp"}.get(unit.kind, "")
    ax.clabel(lines, fmt=lambda end: f"{unit.factor * end:g}{suffix}", fontsize="small")


def _marks(benchmarks: dict[str, pd.DataFrame] | None, name: str) -> dict[str, np.ndarray]:
    if benchmarks is not None and not isinstance(benchmarks, dict):
        raise TypeError("benchmarks must be {label: a table from sensitivity_benchmark}")
    marks = {}
    for label, table in (benchmarks or {}).items():
        own = table.loc[table["target"] == name, ["representer_share", "model_share"]].dropna()
        if own.empty:
            raise ValueError(f"the benchmark {label!r} has no shares for {name}")
        marks[label] = own.to_numpy()[0]
    return marks
