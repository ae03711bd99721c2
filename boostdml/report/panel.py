"""The report of a difference in differences."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from boostdml.data.table import Table
from boostdml.errors import DataError
from boostdml.inference import markup
from boostdml.inference.estimates import estimates_of, grouped, warnings_of_no_row
from boostdml.losses.base import column_list
from boostdml.panels.estimator import DifferenceInDifferences
from boostdml.panels.panel import Panel
from boostdml.plots.event_study import plot_event_study
from boostdml.report import answers, diagnostics, grounds, parts, tables
from boostdml.report.anonymity import anonymous, without_cells
from boostdml.report.block import Block
from boostdml.report.fit import OTHER_TABLE
from boostdml.targets.linearized import Key
from boostdml.wording.meaning import Meaning, capitalised, quoted
from boostdml.wording.trends import NOT_PARALLEL, PARALLEL


def panel_page(model: DifferenceInDifferences, frame: Any, reading: Sequence[str]) -> str:
    panel, model = _panel_of(model, Table.of(frame)), copy.copy(model)
    result = model.result_ = anonymous(model.result_, panel.sample, ())
    effect = model._meaning(panel.table)
    families = grouped(estimates_of(result), lambda each: each.family)
    blocks = {
        family: Block(own, partial(_meaning, effect, family)) for family, own in families.items()
    }
    cohorts = model._fitted.cohorts
    treated = cohorts.loc[cohorts["cohort"] != "never", "units"].sum()
    scope = (
        f"A difference in differences, from {cohorts['units'].sum():,} units (by {model.unit}), of "
        f"which {treated:,} were treated. "
    )
    if model.weights is not None:
        scope += f"They are weighted by {model.weights}. "
    body = [
        parts.note(scope + grounds.INTERVALS),
        parts.of_reading(without_cells(reading, panel.table.names, [model.unit, model.clusters])),
        *(parts.warning(str(each)) for each in warnings_of_no_row(result)),
        parts.section("Overall effect", _overall(model, blocks["overall"])),
        parts.section("Effect by time since treatment", _by_time(model, blocks)),
        parts.section("Effect by when treatment began", _by_cohort(model, blocks["cohort"])),
        parts.section(diagnostics.TITLE, _diagnostics(model, blocks["cell"])),
    ]
    return parts.document(f"Report on {model.outcome}", body)


def _panel_of(model: DifferenceInDifferences, table: Table) -> Panel:
    columns = (model.outcome, model.unit, model.period, model.first_treated)
    features = column_list(model.features, "features")
    panel = Panel.of(table, *columns, features, model.weights, model.clusters)
    if (rows := model.result_.rows) is not None and len(rows.index) != len(panel.units):
        raise DataError(f"{OTHER_TABLE} has {len(panel.units):,} units, not {len(rows.index):,}")
    names = np.array([*panel.periods.names, "never"])[panel.cohort]
    for cohort, used in model._fitted.cohorts.itertuples(index=False):
        if (found := np.count_nonzero(names == cohort)) < used:
            raise DataError(f"{OTHER_TABLE} has {found:,} units in cohort {cohort}, not {used:,}")
    periods = {level for key in model.result_.keys for name, level in key if name == "period"}
    for period in sorted(periods - set(panel.periods.names)):
        raise DataError(f"{OTHER_TABLE} lacks the period {period}")
    if (fingerprint := model._fitted.fingerprint) is not None:
        fingerprint.check(table)
    return panel


def _meaning(effect: Meaning, family: str, key: Key) -> Meaning:
    own = dict(key)
    if "cohort" in own:
        return replace(effect, where=(f"treatment began in {quoted(own['cohort'])}",))
    treated = effect.qualified("among the treated")
    if "event_time" in own:
        return treated.qualified(f"at time {own['event_time']:g}")
    return replace(treated, by=("cohort",) * (family == "cohort"))


def _overall(model: DifferenceInDifferences, block: Block) -> Iterator[str]:
    marks, features = markup.Marks(), column_list(model.features, "features")
    yield from answers.sentences(block, model.result_, marks, has_groups=False)
    yield _trends(model)
    others = "never treated" if model.comparison == "never" else "not yet treated"
    alike = f" and alike in {grounds.few_of(features)}" if features else ""
    yield parts.note(
        f"This rests on parallel trends, not on randomisation: without the treatment, "
        f"{model.outcome} would have moved among the treated as among those {others}{alike}. "
        "It is the average over the periods after treatment, and over cohorts by their sizes."
    )
    yield from answers.evidence(block, marks)


def _trends(model: DifferenceInDifferences) -> str:
    try:
        p_value = model.placebo_test()["p_value"]
    except ValueError as error:
        return parts.note(f"Earlier trends could not be compared: {error}.")
    if p_value < PARALLEL:
        return parts.warning(f"{capitalised(NOT_PARALLEL)}.")
    return "<p>Before the treatment, the treated and the others show no clear gap in trend.</p>"


def _by_time(model: DifferenceInDifferences, blocks: dict[str, Block]) -> Iterator[str]:
    marks, block, mean = markup.Marks(), blocks["event"], blocks["event_average"]
    after = [each for each in block.estimates if each.place("event_time") >= 0]
    after = [each for each in after if each.has_interval] or after
    named = after[:1] + after[1:][-1:]
    yield from (answers.answer(block, each, marks) for each in named)
    yield parts.note("With each time from 0 counted equally:")
    yield answers.answer(mean, mean.estimates[0], marks)
    yield marks.new([*named, *mean.estimates])
    caption = (
        "Time 0 is the first treated period, and late times rest on the early cohorts alone. "
        "Before 0 there was no treatment, so those points should be near zero."
    )
    draw = partial(plot_event_study, model, 0.95, legend="below")
    yield parts.picture(f"Event study of the effect on {model.outcome}", caption, draw, 3.9, 3.9)
    yield tables.of_block(block, marks, by_series=False)


def _by_cohort(model: DifferenceInDifferences, block: Block) -> Iterator[str]:
    marks = markup.Marks()
    yield from answers.sentences(block, model.result_, marks, has_groups=False)
    yield parts.note("Each cohort is averaged over its own periods after treatment.")
    yield from answers.evidence(block, marks)


def _diagnostics(model: DifferenceInDifferences, cells: Block) -> Iterator[str]:
    yield parts.subheading("Trends before treatment")
    try:
        test = markup.table(model.placebo_test().to_frame().T)
        yield parts.note("A small p-value says that trends were not parallel.") + test
    except ValueError as error:
        yield parts.note(f"Not tested: {error}.")
    if changing := model._fitted.changing:
        yield parts.note(
            f"These change over time, and were read before treatment: {grounds.few_of(changing)}."
        )
    yield parts.subheading("Tables")
    each_cell = tables.of_block(cells, markup.Marks(), by_series=False)
    placebos = parts.note("A period before the cohort's own is a placebo.")
    yield diagnostics.folded("Each cohort in each period", placebos + each_cell)
    yield diagnostics.folded("Units in each cohort", markup.table(model._fitted.cohorts))
    yield from diagnostics.closing(model)
