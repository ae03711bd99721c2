"""Every plot that applies to a fit, with a caption, as an image that a page can embed."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from boostdml.data import checks
from boostdml.data.life_table import kaplan_meier, spread_times
from boostdml.data.sample import Sample
from boostdml.data.table import Table
from boostdml.estimators.base import Estimator
from boostdml.estimators.problem import named_targets
from boostdml.estimators.summary_rows import target_name
from boostdml.inference.result import Result
from boostdml.inference.sensitivity import Norms, no_norm
from boostdml.losses.spells import SpellLoss
from boostdml.panels.estimator import DifferenceInDifferences
from boostdml.plots import balance, canvas, components, estimates, learning, survival
from boostdml.plots.representer import plot_representer
from boostdml.plots.sensitivity import plot_sensitivity
from boostdml.targets.base import Target
from boostdml.targets.contrasts import Contrasts
from boostdml.targets.effects import Contrast
from boostdml.targets.linearized import Key

_MOST_TARGETS = 12
_MOST_EFFECTS = 3


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    address: str | None
    """A ``data:`` address, or None where the caption says why there is no image."""


def pictures(model: Estimator | DifferenceInDifferences, table: Any) -> list[Picture]:
    canvas.require_matplotlib()
    from matplotlib import style

    # Text stays text, for the browser to draw in its own fonts, which cover every script.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "boostdml"}
    with style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if isinstance(model, DifferenceInDifferences):
            caption = "The effects before treatment should be near zero, if trends were parallel."
            return [Picture("Event study", caption, _drawn(model.plot_event_study))]
        return [*_of_targets(model, table), *_of_sensitivity(model), *_of_model(model, table)]


def _of_targets(model: Estimator, table: Any) -> Iterator[Picture]:
    """One plot a target, since two targets rarely share a scale."""
    result = model.result_
    families = list(dict.fromkeys(result.families))
    for family in families[:_MOST_TARGETS]:
        rows = estimates.rows_of(result, family)
        axis = estimates.curve_axis(result, rows)[0]
        is_curve = bool(axis)
        n_curves = len(estimates.split_into_curves(result, rows, result.families, axis))
        if n_curves > (estimates.MOST_CURVES if is_curve else estimates.MOST_ROWS):
            yield Picture(family, f"Its {n_curves} groups are too many to draw.", None)
        elif is_curve and rows[0] in result.survival_horizons and survival.has_one_curve(result):
            observed_in = partial(_kaplan_meier, model, Table.of(table))
            caption = (
                "The band holds for all horizons at once. Past the end of the data the curve rests "
                "on assumptions: the band allows for several shapes under Hazard, and for none but "
                "its own under BetaGeometric."
            )
            draw = partial(survival.plot_survival, result, family, 0.95, observed_in=observed_in)
            yield Picture(family, caption, _drawn(draw))
        else:
            caption = "The band holds for all points at once." if is_curve else ""
            size = canvas.SIZE if is_curve else estimates.size_for(len(rows))
            draw = partial(estimates.plot_estimates, result, family, None, 0.95)
            yield Picture(family, caption, _drawn(draw, size=size))
    if len(families) > _MOST_TARGETS:
        yield Picture("Other targets", f"Only the first {_MOST_TARGETS} are drawn.", None)


def _of_sensitivity(model: Estimator) -> Iterator[Picture]:
    """For effects only: nobody asks what would bring a mean or a survival rate to zero."""
    result, effects = model.result_, _effects(model)
    if effects and isinstance(result.norms, str):
        yield Picture("Sensitivity", f"Not drawn: {result.norms}.", None)
        return
    for family in effects[:_MOST_EFFECTS]:
        row = result.families.index(family)
        title, name = f"Sensitivity of {result.names[row]}", result.names[row]
        if np.isnan(Norms.of(result).scale[row]):
            yield Picture(title, f"{no_norm(name)}.", None)
            continue
        caption = (
            "How far confounders that are not among the features could move the estimate towards "
            "no effect, by their strength. The larger the robustness value, the safer the finding."
        )
        draw = partial(plot_sensitivity, result, name, None, 1.0, None, None)
        yield Picture(title, caption, _drawn(draw, size=(6.0, 5.0)))


def _effects(model: Estimator) -> list[str]:
    return [
        target_name(name, target)
        for name, target in named_targets(model.target)
        if model.loss.is_effect or _has_contrast(target)
    ]


def _has_contrast(target: Target) -> bool:
    return isinstance(target, Contrast | Contrasts) or any(map(_has_contrast, target.inner()))


def _of_model(model: Estimator, table: Any) -> Iterator[Picture]:
    result = model.result_
    if survival.has_one_curve(result):
        caption = "The line should pass through the intervals of what was observed."
        draw = partial(survival.plot_fit, result, 0.95)
        yield Picture("Fitted against observed survival", caption, _drawn(draw))
    if names := model._fitted.encoder.names:
        shown = names[: components.MOST_PANELS]
        caption = (
            "How the model's raw output moves with each feature, averaged over the others. These "
            "describe the fit: they are not debiased, and need not be causal."
        ) + _first(len(shown), len(names))
        draw = partial(components.plot_components, model, table, shown)
        yield Picture("Components of the model", caption, _drawn(draw, len(shown)))
    if len(gaps := result.diagnostics.balance) and _effects(model):
        caption = (
            "How far the arms differ in each feature, for the first effect. After weighting, every "
            "point should lie near the grey band."
        )
        size = balance.size_for(gaps["feature"].nunique())
        yield Picture(
            "Balance", caption, _drawn(partial(balance.plot_balance, result, None), size=size)
        )
    if result.rows is not None:
        caption = (
            "Each row's weight in the correction, for the estimate whose weights are most uneven. "
            "A few rows far from the rest mean poor overlap."
        )
        draw = partial(plot_representer, result, _most_uneven(result))
        yield Picture("Representer", caption, _drawn(draw, size=(canvas.SIZE[0], 3.2)))
    if names := learning.boosted_functions(result):
        shown = names[: learning.MOST_PANELS]
        caption = (
            "Held-out loss as trees are added to the smooth start. A curve that only rises means "
            "that no trees were needed."
        ) + _first(len(shown), len(names))
        draw = partial(learning.plot_learning_curves, result, shown)
        yield Picture("Learning curves", caption, _drawn(draw, len(shown)))


def _first(shown: int, total: int) -> str:
    return f" These are the first {shown} of {total}." if shown < total else ""


def _most_uneven(result: Result) -> str:
    """The estimate with the largest share of its squared weights on one row."""
    squares = np.square(result._rows().representer).sum(axis=2)
    return result.names[int(np.argmax(squares.max(axis=0) / (squares.sum(axis=0) + 1e-300)))]


def _kaplan_meier(model: Estimator, table: Table, group: Key) -> pd.DataFrame:
    (loss,) = (each for each in model.loss.leaves().values() if isinstance(each, SpellLoss))
    rows = checks.rows_in(table, group)
    sample = Sample.of(table, model.weights, model.counts, model.clusters).take(rows)
    spells = loss.spells(table).take(rows)
    periods = spread_times(spells.time[sample.weight > 0].max())
    observed, error = kaplan_meier(spells, sample, periods)
    return pd.DataFrame({"period": periods, "observed": observed, "observed_std_error": error})


def _drawn(
    draw: Callable[..., Any], count: int = 1, size: tuple[float, float] = canvas.SIZE
) -> str:
    # Not through pyplot, which would open windows and keep every figure alive.
    from matplotlib.figure import Figure

    figure, image = Figure(layout="constrained"), io.BytesIO()
    panels = canvas.panels_in(figure, count, size)
    draw(ax=panels[0] if count == 1 else panels)
    figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
