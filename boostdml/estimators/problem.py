"""A table, a loss and some targets, checked against each other before anything is fitted."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from boostdml.data.assignment import Assignment
from boostdml.data.features import Encoder, refuse_identifier
from boostdml.data.sample import Sample
from boostdml.data.sums import each_in_step
from boostdml.data.watched import WatchedTable
from boostdml.errors import DataError
from boostdml.estimators.rule_columns import rule_columns
from boostdml.guards.controls import require_controls
from boostdml.guards.forced_constants import (
    refuse_forced_constant,
    refuse_forced_ratio,
    refuse_forced_shape,
)
from boostdml.guards.leaks import refuse_leaks
from boostdml.guards.unseen_columns import unseen_columns
from boostdml.learners.structure import NAMES, Structure
from boostdml.losses.base import Loss
from boostdml.losses.hazard import with_timelines
from boostdml.losses.missing import fold_strata
from boostdml.targets.base import Target
from boostdml.targets.linearized import Linearized
from boostdml.targets.scope import Request, RuleReading, Scope

_STEP = 0.125
"""Of a column's mean absolute deviation: a tenth of a normal column's standard deviation."""
_LINEAR_STEP = 1e-4


@dataclass(frozen=True)
class Problem:
    loss: Loss
    targets: list[Target]
    sample: Sample
    train: Sample | None
    encoder: Encoder
    structure: Structure
    """The widest one, where it is left to the data."""
    steps: dict[str, float]
    missing: bool = False
    """Whether outcomes may be missing, at random."""
    set_columns: tuple[str, ...] = ()
    apart: tuple[frozenset[str], ...] = ()
    """For each target, its rules' columns that the structure keeps from changing their effect."""
    read: tuple[tuple[str, ...], ...] = ()
    """For each target, the columns that it reads."""
    unseen: tuple[tuple[str, ...], ...] = ()
    """For each target, the columns that it reads and the model cannot see."""
    candidates: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """For each part, the named structures under which no target would be refused."""
    assignment: tuple[Assignment, ...] = ()
    chosen: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    """See ``Scope.chosen``."""

    def is_randomised(self, column: str) -> bool:
        return any(each.column == column for each in self.assignment)

    @property
    def has_nuisances(self) -> bool:
        return self.loss.has_nuisances or self.missing

    @classmethod
    def of(
        cls,
        loss: Loss,
        targets: list[Target],
        features: list[str],
        structure: Any,
        sample: Sample,
        train: Sample | None,
        missing: bool = False,
        assignment: tuple[Assignment, ...] = (),
    ) -> Problem:
        whole = sample if train is None else sample.learning_from(train)
        loss = with_timelines(loss, whole)
        divided = sample.cluster_column is None and sample.has_counts
        rehearse = partial(_rehearse, loss, targets, features, missing)
        rehearsal = rehearse(sample, rows_will_change=divided or train is not None)
        requests = rehearsal.requests
        if train is not None:
            try:
                rehearse(train, rows_will_change=True)
            except DataError as error:
                raise DataError(f"in train, {error}") from None
        of_rules, known = rule_columns(rehearsal.rules, loss, sample)
        set_columns = tuple(dict.fromkeys(c for each in requests for c, _ in each.set_values))
        for each in assignment:
            each.chances(whole.table)
        asked = [each for each in assignment if each.column in set_columns]
        of_chances = {name for each in asked for name in each.varying_columns(whole.table)}
        names = _with_added_columns(features, requests, loss, of_rules | of_chances)
        refuse_leaks(loss, names)
        require_controls(loss, features, [each.column for each in assignment])
        controls = [name for part in loss.leaves().values() for name in part.control_columns()]
        each_in_step(
            lambda name: refuse_identifier(whole.table, name, whole.count),
            dict.fromkeys(names + controls),
        )
        encoder = Encoder.learn(whole.table, names)
        is_auto = isinstance(structure, str) and structure == "auto"
        parsed = Structure.parse("full" if is_auto else structure, names, loss.output_names)
        refuse = partial(_refuse_forced, targets, requests, loss, names)
        refuse(parsed)
        for request in requests:
            for column, value in request.set_values:
                encoder.features[names.index(column)].encode_setting(value, sample.n_rows)
        step = _LINEAR_STEP if parsed.is_linear else _STEP
        numeric = [feature.name for feature in encoder.features if feature.levels is None]
        steps = dict(each_in_step(lambda name: (name, step * sample.deviation(name)), numeric))
        return cls(
            loss,
            targets,
            sample,
            train,
            encoder,
            parsed,
            steps,
            missing,
            set_columns=set_columns,
            apart=tuple(_kept_apart(rules, names, parsed) for _, rules in rehearsal.read),
            read=tuple(tuple(read) for read, _ in rehearsal.read),
            unseen=tuple(
                unseen_columns(read, _names_in(rules), [*names, *known], loss, sample)
                for read, rules in rehearsal.read
            ),
            candidates=_candidates(loss, names, refuse) if is_auto else {},
            assignment=assignment,
            chosen=rehearsal.chosen,
        )


def _names_in(rules: list[RuleReading]) -> list[str]:
    return [name for rule in rules for name in rule.names]


def _kept_apart(rules: list[RuleReading], names: list[str], given: Structure) -> frozenset[str]:
    """Under an effect's loss the treatment is no feature, and every feature changes its effect."""
    pairs = ((name, rule.column) for rule in rules for name in rule.names if name != rule.column)
    return frozenset(
        name
        for name, column in pairs
        if {name, column} <= set(names)
        and not given.lets_interact(names.index(name), names.index(column))
    )


def _refuse_forced(
    targets: list[Target], requests: list[Request], loss: Loss, names: list[str], given: Structure
) -> None:
    refuse_forced_shape(loss, given)
    for target in targets:
        refuse_forced_ratio(target, loss, given, names)
    for request in requests:
        refuse_forced_constant(request, loss, given, names)


def _candidates(
    loss: Loss, names: list[str], refuse: Callable[[Structure], None]
) -> dict[str, tuple[str, ...]]:
    """From the simplest to the widest."""
    outputs = loss.output_names

    def is_allowed(part: str, name: str) -> bool:
        spec = dict.fromkeys(outputs, "full")
        spec |= dict.fromkeys(outputs[loss.part(part or None)[1]], name)
        try:
            refuse(Structure.parse(spec, names, outputs))
        except ValueError:
            return False
        return True

    return {p: tuple(each for each in NAMES[::-1] if is_allowed(p, each)) for p in loss.leaves()}


@dataclass
class _Rehearsal:
    """Collects the requests, and answers with a number that every target accepts."""

    requests: list[Request] = field(default_factory=list)
    rules: list[RuleReading] = field(default_factory=list)
    read: list[tuple[list[str], list[RuleReading]]] = field(default_factory=list)
    """For each target, every column that it read, and its rules that name theirs."""
    chosen: dict[str, tuple[Any, ...]] = field(default_factory=dict)

    def mean(self, request: Request) -> Linearized:
        self.requests.append(request)
        keys = request.functional.keys
        return Linearized(np.full((1, len(keys)), np.nan), np.zeros((1, 1, len(keys))), keys)


def _rehearse(
    loss: Loss,
    targets: list[Target],
    features: list[str],
    missing: bool,
    sample: Sample,
    rows_will_change: bool,
) -> _Rehearsal:
    """Checks the columns, and collects every request that the fit will make of the model."""
    for name in [*features, *loss.named_columns()]:
        sample.table.series(name)
    fold_strata(loss, sample, features, missing)
    rehearsal = _Rehearsal()
    scope = Scope(loss, sample.table, rehearsal, sample, rows_will_change=rows_will_change)
    scope = replace(scope, rule_readings=rehearsal.rules, chosen=rehearsal.chosen)
    loss.rehearse(scope)
    with np.errstate(all="ignore"):
        for target in targets:
            watched, earlier = WatchedTable(sample.table), len(rehearsal.rules)
            target.estimate(replace(scope, observed=watched))
            rules = [each for each in rehearsal.rules[earlier:] if not each.is_whole_table]
            rehearsal.read.append((watched.read, rules))
    return rehearsal


def _with_added_columns(
    features: list[str], requests: list[Request], loss: Loss, further: set[str]
) -> list[str]:
    """Sorted, so that the order of the targets does not matter."""
    added = further | {column for request in requests for column, _ in request.set_values}
    grouped = {name for request in requests for each in request.weights for name in each.columns}
    grouped |= {name for request in requests for name in request.target.weighted_by()}
    added |= grouped - set(loss.own_columns())
    return features + sorted(added - set(features), key=str)


def named_targets(given: Any) -> list[tuple[str | None, Target]]:
    if isinstance(given, Mapping):
        named: list[tuple[str | None, Any]] = [(str(name), each) for name, each in given.items()]
    else:
        named = [(None, each) for each in (given if isinstance(given, list | tuple) else [given])]
    if not named or not all(isinstance(each, Target) for _, each in named):
        raise TypeError(
            f"target must be one of boostdml.targets, a list of them or {{name: target}}: {given!r}"
        )
    return named
