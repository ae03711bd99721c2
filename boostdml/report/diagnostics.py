"""The last section, for a statistician. A plot that would show nothing is left out."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from boostdml.errors import OverlapWarning
from boostdml.inference import markup
from boostdml.inference.estimates import Estimate
from boostdml.inference.result import Result
from boostdml.plots import balance, canvas, intervals, learning, survival
from boostdml.plots.representer import plot_representer
from boostdml.plots.sensitivity import plot_sensitivity
from boostdml.report import grounds
from boostdml.report.fit import Fit
from boostdml.report.parts import attempted, note, picture, subheading
from objectives.base import Array

TITLE = "Diagnostics, for a statistician"
_EXPLAINED = {
    "survival": (
        "Fit to the observed periods",
        "Fitted survival should stay within a few standard errors of the observed (Kaplan-Meier) "
        "one; a z-score beyond 3 marks a stretch of periods that the model misses.",
    ),
    "representers": (
        "Overlap",
        "A scale near 1 and many effective rows mean that the data cover what the target asks; "
        "epsilon is the size of the targeting step.",
    ),
    "influence": (
        "Influential rows",
        "The share of each variance that is due to the most influential row or cluster, and to the "
        "top five. A top share above 0.4 makes the interval doubtful.",
    ),
    "balance": (
        "Balance",
        "Standardised differences in each feature, before and after weighting, largest first. "
        "After weighting they should be within about 0.1 of zero.",
    ),
    "fixed_effects": (
        "Fixed effects",
        "The columns that have them, and the share of rows in levels where the treatment varies.",
    ),
    "copies": (
        "Copies",
        "Some rows were identical in continuous columns, as after a join that repeats rows. Each "
        "set of them was counted as one cluster.",
    ),
    "clipping": (
        "Clipping",
        "Rows whose nuisance was moved away from an extreme value. Many of them mean poor overlap.",
    ),
    "orthogonality": (
        "Orthogonality",
        "Whether errors in a nuisance leak into the custom loss. Each should have passed.",
    ),
    "structures": (
        "Structures",
        "The held-out loss of each structure that was tried. Lower is better.",
    ),
    "fits": (
        "Fits",
        "Every function that was learned. A held-out loss below that of a constant means that the "
        "features helped; zero rounds means that trees added nothing to the smooth start.",
    ),
}
_WORST_FIRST = {"balance": "after", "influence": "top_share"}
_MOST_ROWS = 2_000
"""Of the table of balance, which has a row for every feature in every group."""
_BALANCED = 0.1
"""Within this before and after weighting, a picture of balance has nothing to show."""
_FEW_WEIGHTS = 10
_TYPICAL_OF_LARGEST = 0.4
_LEARNING_CURVES = 3
_OPEN_ROWS = 6
_SOME_ROBUSTNESS = 0.001


def of_model(fit: Fit) -> Iterator[str]:
    result = fit.model.result_
    yield from attempted("the sensitivity bounds", _sensitivity(fit))
    yield from attempted("all the diagnostic pictures", _pictures(fit))
    yield subheading("Tables")
    tables = result.diagnostics.tables()
    tables.pop("learning_curves", None)
    for name in [name for name in dict.fromkeys([*_EXPLAINED, *tables]) if name in tables]:
        title, explanation = _EXPLAINED.get(name, (name.replace("_", " ").capitalize(), ""))
        table = tables[name].dropna(axis="columns", how="all")
        if fit.model.n_repeats == 1:
            table = table.drop(columns="repeat", errors="ignore")
        if name in _WORST_FIRST:
            table = table.sort_values(_WORST_FIRST[name], key=abs, ascending=False, kind="stable")
        if name == "balance" and len(table) > _MOST_ROWS:
            explanation += f" These are the {_MOST_ROWS:,} largest in result_.diagnostics.balance."
            table = table[:_MOST_ROWS]
        yield folded(title, note(explanation) + markup.table(table))
    errors = np.sqrt(np.diag(result.covariances[result.method]))
    explanation = (
        f"Unrounded, by every method. The report gives {result.method}, whose standard error is "
        "here. The debiased ones should agree; plugin is the model's own average, uncorrected."
    )
    methods = result.estimates.assign(std_error=errors).reset_index()
    yield folded("Methods", note(explanation) + markup.table(methods))
    yield from closing(fit.model)


def closing(model: Any) -> Iterator[str]:
    if found := model.result_.warnings:
        yield folded("Warnings, as they were raised", markup.warnings(found))
    yield folded("Settings", markup.settings(model.get_params(deep=False)))


def folded(title: str, content: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{content}</details>"


def _effects(fit: Fit) -> list[Estimate]:
    """Those that rest on the features. Nobody asks what would bring a level to zero."""
    return [
        each
        for question in fit.questions
        for block in question.blocks
        if not all(grounds.is_randomised(fit, column) for column in block.meaning.causes)
        for each in block.estimates
        if each.null is not None and each.has_interval
    ]


def _sensitivity(fit: Fit) -> Iterator[str]:
    result, effects = fit.model.result_, _effects(fit)
    if not effects:
        return
    yield subheading("Sensitivity to omitted confounders")
    if isinstance(result.norms, str):
        yield note(f"Not given: {result.norms}.")
        return
    nulls = 1.0 * result.is_ratio
    nulls[[each.row for each in effects]] = [each.null for each in effects]
    with warnings.catch_warnings():
        # The note below says the same.
        warnings.simplefilter("ignore", OverlapWarning)
        table = fit.model.sensitivity(null=nulls).iloc[[each.row for each in effects]]
    shares = table[["robustness_value", "robustness_value_ci"]]
    yield note(
        "The share of what is unexplained, in both the outcome and the treatment (its Riesz "
        "representer), that a hidden confounder would have to explain to bring the estimate or its "
        "interval to no effect. Larger is safer. A blank means that overlap is too poor, or the "
        "rows too few, for a bound."
    )
    shown = shares.map(lambda share: "" if np.isnan(share) else f"{share:.1%}")
    shown.columns = ["robustness of the estimate", "of its interval"]
    values = markup.table(pd.concat([table["target"], shown], axis=1))
    yield values if len(table) <= _OPEN_ROWS else folded("Each effect's robustness", values)
    if (found := shares["robustness_value_ci"].to_numpy() > _SOME_ROBUSTNESS).any():
        clear = effects[int(np.argmax(found))]
        draw = partial(plot_sensitivity, result, clear.name, None, 1.0, None, clear.null)
        caption = "For the first clear effect. result_.plot_sensitivity draws any other."
        yield picture(f"Sensitivity of {clear.name}", caption, draw, 4.5, 4.0)


def _pictures(fit: Fit) -> Iterator[str]:
    result = fit.model.result_
    if survival.has_one_curve(result):
        title = "Fitted against observed survival"
        caption = "The line should pass through the intervals of what was observed."
        draw = partial(survival.plot_fit, result, 0.95)
        yield subheading(title) + picture(title, caption, draw, 3.4, 3.2)
    gaps = _balance_of_an_effect(fit)
    if len(gaps) and gaps[["before", "after"]].abs().max(axis=None) > _BALANCED:
        caption = (
            "How far the arms differ in each feature, for one effect. After weighting, every "
            "point should lie near the grey band."
        )
        names = list(gaps["feature"].unique()[: balance.MOST_FEATURES])
        heights = (0.7 + intervals.height_for(names, width) for width in canvas.LABEL_WIDTHS)
        draw = partial(balance.plot_balance, result, gaps["mean"].iloc[0])
        yield subheading("Balance") + picture("Balance", caption, draw, *heights)
    if (name := _most_uneven(result)) is not None:
        caption = (
            "Each row's weight in the correction, for the estimate whose weights are most uneven. "
            "A few rows far from the rest mean poor overlap."
        )
        draw = partial(plot_representer, result, name)
        yield subheading("Representer") + picture("Representer", caption, draw, 3.0, 3.0)
    for at, name in enumerate(learning.improved_functions(result)[:_LEARNING_CURVES]):
        if not at:
            yield subheading("Learning curves")
            yield note("Held-out loss as trees are added, for the fits that they helped most.")
        draw = partial(learning.plot_learning_curves, result, name)
        yield picture(f"Learning curve of {name}", "", draw, 2.8, 2.8)


def _balance_of_an_effect(fit: Fit) -> pd.DataFrame:
    """The first mean that names a column which was not randomised. Others compare groups."""
    table = fit.model.result_.diagnostics.balance
    causes = {c for own in fit.questions for block in own.blocks for c in block.meaning.causes}
    names = [(repr(c), f"effect of {c}") for c in causes if not grounds.is_randomised(fit, c)]
    for mean, rows in table.groupby("mean", sort=False) if len(table) else ():
        if any(quoted in mean or mean.endswith(of_loss) for quoted, of_loss in names):
            return rows
    return table[:0]


def _most_uneven(result: Result) -> str | None:
    """The estimate with the largest share of its squared weights on one row, if any vary."""
    if result.rows is None:
        return None
    best, name = 0.0, None
    for own, values in zip(result.names, result.rows.representer.swapaxes(0, 1), strict=True):
        squares = np.square(values).sum(axis=1)
        if squares.max() > best * squares.sum() and _varies(squares):
            best, name = squares.max() / squares.sum(), own
    return name


def _varies(squares: Array) -> bool:
    """Not if the weights have no tail, or only the few sizes that arms and folds give them."""
    sizes = np.sqrt(squares[squares > 0] / squares.max())
    return bool(
        np.median(sizes) < _TYPICAL_OF_LARGEST and len(np.unique(sizes.round(2))) > _FEW_WEIGHTS
    )
