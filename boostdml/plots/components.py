"""How θ varies with each feature: its additive component, or else its partial dependence."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from boostdml.data.features import Feature
from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.table import Table
from boostdml.estimators.fitted import Predictor
from boostdml.plots import canvas
from boostdml.plots.canvas import GREY, PLAIN
from objectives.base import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from boostdml.estimators.base import Estimator

MOST_PANELS = 12
_BACKGROUND_ROWS = 100
_GRID = 60
_MOST_LEVELS = 12
_MARKED_VALUES = 5


def plot_components(model: Estimator, table: Any, features: Any, ax: Any) -> Any:
    every, outputs = list(model._fitted.features), (model._fitted.loss or model.loss).output_names
    if not every:
        raise ValueError("the model has no features, so θ is a constant with no components")
    known = every[:MOST_PANELS] if features is None else every
    names = canvas.chosen(features, known, "feature")
    sample = Sample.of(Table.of(table), model.weights, model.counts, None)
    share = sample.weight / sample.weight.sum()
    drawn = np.random.default_rng(0).choice(len(share), _BACKGROUND_ROWS, p=share)
    panels = canvas.panels_or_new(ax, len(names))
    for panel, name in zip(panels, names, strict=True):
        fitted = next(each for each in model._fitted.models if name in each.encoder.names)
        at, feature = fitted.encoder.names.index(name), model._fitted.features[name]
        grid, mass = _grid(feature.encode(sample.table), share, feature)
        background = fitted.encoder.encode(sample.table)[drawn]
        heights = _partial_dependence(fitted, background, at, grid)
        heights -= mass @ heights / mass.sum()
        is_curve = feature.levels is None and len(grid) > _MARKED_VALUES
        if is_curve:
            handles = _draw_curve(panel, grid, heights)
        else:
            handles = _draw_levels(panel, _labels(sample.table, feature, grid), heights)
        panel.set_title(canvas.wrapped(name, 30), fontsize="medium", **PLAIN)
        if panel is panels[0] and len(outputs) > 1:
            place = "best" if is_curve else "upper left"
            if not is_curve:
                # A legend among the levels would be read as more of them, so it gets its own room.
                panel.set_ylim(top=-0.5 - 0.15 * len(grid) * min(len(outputs), 4))
            canvas.add_legend(panel, list(zip(handles, outputs, strict=True)), place)
        change = canvas.wrapped("Change in " + (outputs[0] if len(outputs) == 1 else "θ"), 30)
        (panel.set_ylabel if is_curve else panel.set_xlabel)(change, **PLAIN)
    _share_scale(panels)
    return panels if features is None or np.ndim(features) else panels[0]


def _grid(values: Array, share: Array, feature: Feature) -> tuple[Array, Array]:
    """Values to read the model at, with NaN last, and the share of the rows near each."""
    distinct, position = np.unique(values[share > 0], return_inverse=True)
    mass = np.bincount(position, share[share > 0])
    if feature.levels is not None:
        commonest = np.sort(np.argsort(-mass, kind="stable")[:_MOST_LEVELS])
        return distinct[commonest], mass[commonest]
    known = ~np.isnan(distinct)
    if known.sum() <= _GRID:
        return distinct, mass
    cumulative = np.cumsum(mass[known]) / mass[known].sum()
    # Without the outermost hundredths, where one wild value would take up the whole axis.
    quantiles = distinct[np.searchsorted(cumulative, np.linspace(0.01, 0.99, _GRID // 2))]
    grid = np.union1d(quantiles, np.linspace(quantiles[0], quantiles[-1], _GRID // 2))
    closest = np.searchsorted((grid[1:] + grid[:-1]) / 2, distinct[known])
    near = np.bincount(closest, mass[known], len(grid))
    return np.append(grid, distinct[~known]), np.append(near, mass[~known])


def _partial_dependence(fitted: Predictor, background: Array, at: int, grid: Array) -> Array:
    """``(grid, outputs)``."""
    matrix = np.tile(background, (len(grid), 1))
    matrix[:, at] = np.repeat(grid, len(background))
    scores = fitted.scores(Points.of(fitted.encoder, matrix), np.arange(len(matrix)))
    return scores.reshape(len(grid), len(background), -1).mean(axis=1)


def _labels(table: Table, feature: Feature, grid: Array) -> list[str]:
    names = dict(enumerate(feature.levels or ()))
    if feature.levels is None and table.column(feature.name).levels is not None:
        names = {0: "No", 1: "Yes"}
    return ["(missing)" if np.isnan(each) else names.get(each, f"{each:g}") for each in grid]


def _draw_curve(ax: Axes, grid: Array, heights: Array) -> list[Any]:
    known = ~np.isnan(grid)
    handles = []
    for number, column in enumerate(heights.T):
        handles += ax.plot(grid[known], column[known], color=f"C{number}")
        for height in column[~known]:
            ax.axhline(height, color=f"C{number}", linestyle="--", linewidth=1)
            ax.set_xlabel("Dashed: where it is missing")
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    return handles


def _draw_levels(ax: Axes, labels: list[str], heights: Array) -> list[Any]:
    place, n_outputs = np.arange(len(labels)), heights.shape[1]
    offsets = (np.arange(n_outputs) - (n_outputs - 1) / 2) * 0.3 / n_outputs
    handles = []
    for number, (column, offset) in enumerate(zip(heights.T, offsets, strict=True)):
        ax.hlines(place + offset, 0, column, color=f"C{number}", linewidth=1)
        handles += ax.plot(column, place + offset, "o", color=f"C{number}")
    ax.axvline(0, color=GREY, linewidth=0.6, zorder=0)
    ax.set_yticks(place, [canvas.wrapped(each, 16) for each in labels], fontsize="small", **PLAIN)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    return handles


def _share_scale(panels: Array) -> None:
    """One scale for θ in all panels, so that a feature which hardly matters looks flat."""
    sideways = [each.yaxis_inverted() for each in panels]
    pairs = list(zip(panels, sideways, strict=True))
    ends = np.array([each.get_xlim() if side else each.get_ylim() for each, side in pairs])
    for each, side in pairs:
        (each.set_xlim if side else each.set_ylim)(ends.min(), ends.max())
