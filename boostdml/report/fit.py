"""A fitted model beside its table, with its estimates sorted into the questions that were asked."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from boostdml.data import checks
from boostdml.data.fingerprint import require_size
from boostdml.data.life_table import observed_survival
from boostdml.data.sample import Sample
from boostdml.data.table import Table
from boostdml.errors import DataError
from boostdml.estimators.base import Estimator
from boostdml.estimators.observed import observed_curves
from boostdml.estimators.problem import named_targets
from boostdml.estimators.summary_rows import SummaryRow, target_name
from boostdml.inference.estimates import Estimate, estimates_of, grouped
from boostdml.losses.spells import SpellLoss
from boostdml.plots import survival
from boostdml.report.anonymity import anonymous, identifiers
from boostdml.report.block import Block
from boostdml.targets.base import Target
from boostdml.targets.linearized import Key
from boostdml.wording.meaning import Context, Meaning, capitalised
from boostdml.wording.messages import phrases_of_outcomes, phrases_within, rewording
from boostdml.wording.names import by_name, needs_name
from boostdml.wording.of_targets import meaning_of
from objectives.base import Array

OTHER_TABLE = "the report needs the table that the model was fitted on, and this one"
Asked = tuple[str | None, Target, list[Estimate]]


@dataclass(frozen=True)
class Question:
    title: str
    target: Target
    blocks: list[Block]
    definition: str
    """In words, for a formula that the sentences call by its name."""


@dataclass(frozen=True)
class Fit:
    model: Estimator
    sample: Sample
    context: Context
    questions: list[Question]
    reworded: Callable[[str], str]
    """Gives a warning with words for its targets. The estimates' own have them already."""
    identifiers: list[str]
    """The columns whose values the page must not show. ``model``'s result has none of them."""
    is_in_order: bool
    """Whether the table's rows are in the order of the fit's values for each row."""

    @classmethod
    def of(cls, model: Estimator, frame: Any) -> Fit:
        asked = list(_asked(model))
        grouped_by = [name for _, target, _ in asked for name in target.grouped_by()]
        table = Table.of(frame).with_labels(grouped_by)
        _require_same_shape(model, table)
        sample = model._sample(table)
        rows = [
            SummaryRow(e.name, e.family, target, e.key) for _, target, own in asked for e in own
        ]
        _require_same_groups(rows, table)
        observed = survival.by_row(observed_curves(rows, model.loss, sample))
        _require_same_spells(model, sample, observed)
        is_in_order = model._fitted.check_table(table)

        hidden, model = identifiers(model, sample), copy.copy(model)
        model.result_ = anonymous(model.result_, sample, hidden)
        asked = list(_asked(model))
        dates = model._fitted.spell_columns
        context = Context(model._fitted.loss or model.loss, table, dates.unit if dates else None)
        spells = [each for each in model.loss.leaves().values() if each.is_spell_model]
        periods = {context.period_of(each) for each in spells}
        period, questions = periods.pop() if len(periods) == 1 else "period", []
        names = [_name_in_sentences(each, at, context) for at, each in enumerate(asked)]
        meanings = [
            cache(partial(_meaning, target, name, context, period))
            for (_, target, _), name in zip(asked, names, strict=True)
        ]
        reworded = cache(rewording(dict(_phrases(asked, meanings, context))))
        for (given, target, own), name, meaning_at in zip(asked, names, meanings, strict=True):
            plain = [
                replace(e, warnings=tuple(reworded(_beside(m, target)) for m in e.warnings))
                for e in own
            ]
            title = given or name or capitalised(meaning_at(()).phrase.removeprefix("the "))
            blocks = Block.all_of(plain, meaning_at, period, observed)
            definition = name and capitalised(meaning_of(target, (), context).phrase)
            questions.append(Question(title, target, blocks, definition))
        return cls(model, sample, context, questions, reworded, hidden, is_in_order)


def _name_in_sentences(asked: Asked, place: int, context: Context) -> str:
    """Empty where the target's own words serve."""
    given, target, own = asked
    if not needs_name(meaning_of(target, own[0].key, context), has_name=bool(given)):
        return ""
    return given or f"Target {place + 1}"


def _meaning(target: Target, name: str, context: Context, period: str, key: Key) -> Meaning:
    found = meaning_of(target, key, context)
    return by_name(found, name, key, target.grouped_by(), period) if name else found


def _beside(message: str, target: Target) -> str:
    """The words for a whole target would take in the arms and outcomes that are not at fault."""
    return re.sub(rf"^{re.escape(repr(target))} (?!\[)", "an estimate with this mark ", message)


def _phrases(
    asked: list[Asked], meanings: Sequence[Callable[[Key], Meaning]], context: Context
) -> Iterator[tuple[str, str]]:
    """A bare name that the user gave stays, as it may be an everyday word."""
    yield from phrases_of_outcomes(context)
    for (name, target, own), meaning_at in zip(asked, meanings, strict=True):
        yield from phrases_within(target, context)
        yield repr(target), meaning_at(()).phrase
        for each in own:
            if each.name != name:
                yield each.name, meaning_at(each.key).phrase


def _asked(model: Estimator) -> Iterator[Asked]:
    """Each target's name and estimates. Neighbours that are written alike may share theirs."""
    rest, before = estimates_of(model.result_), None
    for name, target in named_targets(model.target):
        family, keys, own = target_name(name, target), set(), []
        while rest and rest[0].family == family and rest[0].key not in keys:
            keys.add(rest[0].key)
            own.append(rest.pop(0))
        if own:
            yield name, target, own
        elif family != before:
            break
        before = family
    else:
        if not rest:
            return
    raise ValueError("the model's targets were changed after its fit; fit it again")


def _require_same_shape(model: Estimator, table: Table) -> None:
    require_size(table, model._fitted.n_rows)
    for name in [*model._fitted.features, *model.loss.own_columns()]:
        table.series(name)


def _require_same_groups(rows: list[SummaryRow], table: Table) -> None:
    pairs = {pair for row in rows for pair in row.groups}
    for column, own in grouped(sorted(pairs, key=str), lambda pair: pair[0]).items():
        names = checks.groups(table, column, "group")[1]
        for level in (level for _, level in own if level not in names):
            raise DataError(f"{OTHER_TABLE} has no rows with {column}={level}")


def _require_same_spells(model: Estimator, sample: Sample, observed: Mapping[int, Array]) -> None:
    """Another table's Kaplan-Meier beside these estimates would look like a bad or a good fit."""
    result, loss = model.result_, model.loss
    pairs = [(curve, observed.get(rows[0], curve[:, :1])) for rows, curve in result.observed]
    if not pairs and isinstance(loss, SpellLoss) and survival.has_one_curve(result):
        pooled = survival.observed_curve(result)[["period", "observed"]].to_numpy().T
        spells = loss.spells(sample.table)
        times = np.append(0, pooled[0, pooled[0] <= spells.time[sample.weight > 0].max()])
        pairs = [(pooled, np.array([times, observed_survival(spells, sample.weight, times)]))]
    if not all(
        np.isclose(then[0, -1], now[0, -1]) and survival.agree(then, now) for then, now in pairs
    ):
        raise DataError(f"{OTHER_TABLE} shows another retention than that one did")
