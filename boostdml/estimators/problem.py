"""A table, a loss and some targets, checked against each other before anything is fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from boostdml.data.assignment import Assignment
from boostdml.data.features import Encoder, refuse_identifier
from boostdml.data.sample import Sample
from boostdml.data.sums import each_in_step
from boostdml.estimators.rehearsal import Rehearsal
from boostdml.guards.controls import require_controls
from boostdml.guards.forced_constants import (
    refuse_forced_constant,
    refuse_forced_ratio,
    refuse_forced_shape,
)
from boostdml.guards.leaks import refuse_leaks
from boostdml.guards.unseen_columns import unseen_columns
from boostdml.learners.structure import NAMES, Structure, is_auto, restricted
from boostdml.losses.base import Loss
from boostdml.targets.base import Target
from boostdml.targets.linearized import Linearized
from boostdml.targets.scope import RuleReading

_STEP = 0.125
"""Of a column's mean absolute deviation: a tenth of a normal column's standard deviation."""
_LINEAR_STEP = 1e-4


@dataclass(frozen=True)
class Inputs:
    """What the user gave, apart from the targets."""

    loss: Loss
    features: list[str]
    structure: Any
    sample: Sample
    train: Sample | None
    missing: bool
    assignment: tuple[Assignment, ...]

    @cached_property
    def whole(self) -> Sample:
        """The sample, followed by the rows of ``train``."""
        return self.sample if self.train is None else self.sample.learning_from(self.train)


@dataclass(frozen=True)
class Term:
    """A target, or a side of one's formula, with what it needs of its model."""

    target: Target
    rehearsal: Rehearsal
    features: list[str]
    """The user's, followed by the columns that this target adds."""
    known: set[str]
    """The columns that its rules read, and that tell the model nothing new."""
    blank: Linearized
    """Its answer's shape, without numbers."""

    @property
    def named_rules(self) -> list[RuleReading]:
        return [rule for rule in self.rehearsal.rules if not rule.is_whole_table]


@dataclass(frozen=True)
class Problem:
    """One model, and the targets that are read from it."""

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
    def of(cls, inputs: Inputs, terms: list[Term], chosen: dict[str, tuple[Any, ...]]) -> Problem:
        """The terms all need the same model."""
        loss, sample, whole, structure = inputs.loss, inputs.sample, inputs.whole, inputs.structure
        names = terms[0].features
        refuse_leaks(loss, names)
        require_controls(loss, inputs.features, [each.column for each in inputs.assignment])
        controls = [name for part in loss.leaves().values() for name in part.control_columns()]
        each_in_step(
            lambda name: refuse_identifier(whole.table, name, whole.count),
            dict.fromkeys(names + controls),
        )
        encoder = Encoder.learn(whole.table, names)
        spec = "full" if is_auto(structure) else restricted(structure, names)
        parsed = Structure.parse(spec, names, loss.output_names)
        _refuse_forced(loss, terms, parsed)
        for request in (request for term in terms for request in term.rehearsal.requests):
            for column, value in request.set_values:
                encoder.features[names.index(column)].encode_setting(value, sample.n_rows)
        step = _LINEAR_STEP if parsed.is_linear else _STEP
        numeric = [feature.name for feature in encoder.features if feature.levels is None]
        steps = dict(each_in_step(lambda name: (name, step * sample.deviation(name)), numeric))
        return cls(
            loss,
            [term.target for term in terms],
            sample,
            inputs.train,
            encoder,
            parsed,
            steps,
            inputs.missing,
            set_columns=tuple(terms[0].rehearsal.set_columns),
            apart=tuple(_kept_apart(term.named_rules, names, parsed) for term in terms),
            read=tuple(tuple(term.rehearsal.read) for term in terms),
            unseen=tuple(
                unseen_columns(
                    term.rehearsal.read,
                    _names_in(term.named_rules),
                    [*names, *term.known],
                    loss,
                    sample,
                )
                for term in terms
            ),
            candidates=candidate_structures(loss, terms) if is_auto(structure) else {},
            assignment=inputs.assignment,
            chosen=chosen,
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


def _refuse_forced(loss: Loss, terms: list[Term], given: Structure) -> None:
    refuse_forced_shape(loss, given)
    for term in terms:
        refuse_forced_ratio(term.target, loss, given, term.features)
        for request in term.rehearsal.requests:
            refuse_forced_constant(request, loss, given, term.features)


def candidate_structures(loss: Loss, terms: list[Term]) -> dict[str, tuple[str, ...]]:
    """From the simplest to the widest."""
    outputs = loss.output_names

    def is_allowed(part: str, name: str) -> bool:
        spec = dict.fromkeys(outputs, "full")
        spec |= dict.fromkeys(outputs[loss.part(part or None)[1]], name)
        try:
            _refuse_forced(loss, terms, Structure.parse(spec, terms[0].features, outputs))
        except ValueError:
            return False
        return True

    return {p: tuple(each for each in NAMES[::-1] if is_allowed(p, each)) for p in loss.leaves()}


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
