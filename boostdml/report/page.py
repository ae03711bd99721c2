"""A model's report: a section for each target, then the drivers and diagnostics."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from boostdml.estimators.base import Estimator
from boostdml.inference import markup
from boostdml.inference.estimates import warnings_of_no_row
from boostdml.panels.estimator import DifferenceInDifferences
from boostdml.plots import canvas
from boostdml.report import answers, diagnostics, grounds, parts
from boostdml.report.anonymity import without_cells
from boostdml.report.baseline import baseline
from boostdml.report.drivers import drivers
from boostdml.report.fit import Fit, Question
from boostdml.report.panel import panel_page
from boostdml.saving.atomic import replacing
from boostdml.wording.meaning import capitalised, counted, listed


def write_report(
    model: Estimator | DifferenceInDifferences,
    table: Any,
    path: str | os.PathLike[str],
    reading: Sequence[str] = (),
) -> None:
    """``table`` is the one that ``model`` was fitted on. ``reading`` warns about its file."""
    model._require_fitted()
    if isinstance(table, str | os.PathLike) or not isinstance(path, str | os.PathLike):
        raise TypeError("give the file's path and then the table: model.report(path, table)")
    canvas.require_matplotlib()
    if isinstance(model, Estimator):
        page = _page(Fit.of(model, table), reading)
    else:
        page = panel_page(model, table, reading)
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))


def _page(fit: Fit, reading: Sequence[str]) -> str:
    dates = fit.model._fitted.spell_columns
    ids = [*fit.identifiers, fit.model.clusters, dates and dates.id]
    body = [
        parts.note(_scope(fit)),
        parts.of_reading(without_cells(reading, fit.sample.table.names, ids)),
        *(parts.warning(fit.reworded(str(each))) for each in warnings_of_no_row(fit.model.result_)),
        *(parts.section(each.title, _answers(fit, each)) for each in fit.questions),
        parts.section("Who differs, in the model", parts.attempted("the drivers", drivers(fit))),
        parts.section(diagnostics.TITLE, diagnostics.of_model(fit)),
    ]
    return parts.document(_title(fit), body)


def _title(fit: Fit) -> str:
    """What the report is about."""
    subjects = [
        "retention" if each.is_spell_model else getattr(each, "outcome", None)
        for each in fit.model.loss.leaves().values()
    ]
    known = list(dict.fromkeys(each for each in subjects if each is not None))
    return f"Report on {listed(known)}" if 0 < len(known) <= 3 else "Report on the estimates"


def _scope(fit: Fit) -> str:
    model, sample = fit.model, fit.sample
    text = f"From {counted(sample.n_rows, 'row')}"
    if model.counts is not None:
        text += f", which stand for {sample.count.sum() + sample.n_copies:,.0f} people"
    if model.weights is not None:
        text += f", weighted by {model.weights}"
    if model.clusters is not None:
        text += f", in {sample.n_units:,} clusters by {model.clusters}"
    if sample.has_copies:
        text += f", of which {sample.n_units:,} are independent and the rest are copies"
    text += f". {grounds.INTERVALS}"
    if getattr(model, "missing", None) == "at_random":
        text += " Missing outcomes are taken to be like those of rows with the same features."
    return text


def _answers(fit: Fit, question: Question) -> Iterator[str]:
    marks, blocks = markup.Marks(), question.blocks
    # One column may name both the groups and the arms, and arms are not groups.
    groups = Counter(map(str, question.target.grouped_by()))
    for block in blocks:
        has_groups = bool(block.dimensions) and Counter(block.dimensions) <= groups
        yield from answers.sentences(block, fit.model.result_, marks, has_groups=has_groups)
        yield from parts.attempted("the control arm's mean", baseline(fit, question.target, block))
    if question.definition:
        yield diagnostics.folded("The formula in words", parts.note(f"{question.definition}."))
    yield from map(parts.note, grounds.of_question(fit, question))
    for block in blocks:
        if len(blocks) > 1:
            yield parts.subheading(capitalised(block.meaning.phrase))
        yield from answers.evidence(block, marks)
