"""One self-contained HTML page: the estimates, the warnings, the plots and the diagnostics."""

from __future__ import annotations

import os
from collections.abc import Iterator
from html import escape
from typing import Any

from boostdml.estimators.base import Estimator
from boostdml.inference import markup
from boostdml.panels.estimator import DifferenceInDifferences
from boostdml.plots.gallery import pictures
from boostdml.saving.atomic import replacing

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2126; background: #fff;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { margin-bottom: 0 }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #d5d9dd }
h3 { margin: 1.8rem 0 0 }
.note { color: #525b64; margin: .2rem 0 .7rem }
img { max-width: 100%; height: auto }
summary { cursor: pointer; color: #1f5f96 }
@media print { img, tr { break-inside: avoid } h2, h3, .note { break-after: avoid } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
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
_OPEN_ROWS = 15
_MOST_ROWS = 1_000


def write_report(
    model: Estimator | DifferenceInDifferences, table: Any, path: str | os.PathLike[str]
) -> None:
    """``table`` is the one that ``model`` was fitted on."""
    model._require_fitted()
    page = "\n".join(_page(model, table))
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))


def _page(model: Estimator | DifferenceInDifferences, table: Any) -> Iterator[str]:
    result = model.result_
    yield '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    yield f"<title>boostdml report</title>\n<style>{_STYLE}{markup.STYLE}</style>\n</head>"
    yield '<body class="boostdml">\n<h1>boostdml report</h1>'
    what = repr(model.loss) if isinstance(model, Estimator) else "Difference in differences"
    yield _note(f"{what} on {len(table):,} rows")

    yield "<h2>Warnings</h2>"
    yield markup.warnings(result.warnings) or _note("The fit raised none.")

    yield "<h2>Estimates</h2>"
    yield _note(
        f"Debiased estimates (method {result.method}) with 95% intervals. An interval covers "
        "sampling error, not a wrong model. A p-value tests the value in the column null."
    )
    yield _folded(result._displayed().drop(columns="method"), 2 * _OPEN_ROWS)

    yield "<h2>Plots</h2>"
    for picture in pictures(model, table):
        yield f"<h3>{escape(picture.title)}</h3>{_note(picture.caption)}"
        if picture.address is not None:
            yield f'<img alt="{escape(picture.title)}" src="{picture.address}">'

    yield "<h2>Diagnostics</h2>"
    yield from _diagnostics(model) if isinstance(model, Estimator) else _of_panel(model)

    yield "<h2>Settings</h2>"
    yield markup.settings(model.get_params(deep=False))
    yield "</body>\n</html>\n"


def _of_panel(model: DifferenceInDifferences) -> Iterator[str]:
    yield "<h3>Trends before treatment</h3>"
    try:
        test = model.placebo_test().to_frame().T.assign(null=0.0)
        yield _note("A small p-value says that trends were not parallel.") + markup.table(test)
    except ValueError as error:
        yield _note(f"Not tested: {error}.")
    yield f"<h3>Cohorts</h3>{_folded(model._fitted.cohorts, _OPEN_ROWS)}"
    if changing := model._fitted.changing:
        yield _note(f"The features {changing} change over time, and were read before treatment.")


def _diagnostics(model: Estimator) -> Iterator[str]:
    tables = model.result_.diagnostics.tables()
    tables.pop("learning_curves", None)
    for name in [name for name in dict.fromkeys([*_EXPLAINED, *tables]) if name in tables]:
        title, explanation = _EXPLAINED.get(name, (name.replace("_", " ").capitalize(), ""))
        table = tables[name].dropna(axis="columns", how="all")
        if model.n_repeats == 1:
            table = table.drop(columns="repeat", errors="ignore")
        if name in _WORST_FIRST:
            table = table.sort_values(_WORST_FIRST[name], key=abs, ascending=False, kind="stable")
        yield f"<h3>{title}</h3>{_note(explanation)}{_folded(table, _OPEN_ROWS)}"
    if len(model.result_.values) > 1:
        yield "<h3>Methods</h3>"
        yield _note(
            "The estimate by every method. The debiased ones should agree; plugin is the model's "
            "own average, before any correction."
        )
        yield _folded(model.result_.estimates.reset_index(), _OPEN_ROWS)


def _folded(table: Any, shown: int) -> str:
    """The first rows, and the others behind a click."""
    if len(table) <= shown + 5:
        return markup.table(table)
    rest = table[shown:_MOST_ROWS]
    label = f"{len(rest):,} more rows" + (f", of {len(table):,}" if len(table) > _MOST_ROWS else "")
    more = f"<details><summary>{label}</summary>{markup.table(rest)}</details>"
    return markup.table(table[:shown]) + more


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'
