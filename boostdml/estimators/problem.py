"""A table, a loss and some targets, checked against each other before anything is fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from boostdml.data import checks
from boostdml.data.features import Encoder
from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.sums import weighted_mean
from boostdml.data.table import Table
from boostdml.errors import DataError, OverlapWarning
from boostdml.learners.structure import Structure
from boostdml.losses.base import Loss
from boostdml.notes import Notes
from boostdml.targets.base import Target
from boostdml.targets.linearized import Linearized
from boostdml.targets.scope import Request, Scope
from objectives.base import Array

_STEP = 0.125
"""Of a column's mean absolute deviation: a tenth of a normal column's standard deviation."""
_LINEAR_STEP = 1e-4
_FEW_AT_VALUE = 5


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

    @classmethod
    def of(
        cls,
        loss: Loss,
        targets: list[Target],
        features: list[str],
        structure: Any,
        sample: Sample,
        train: Sample | None,
    ) -> Problem:
        for each in filter(None, (sample, train)):
            for name in [*features, *loss.named_columns()]:
                each.table.series(name)
            loss.strata(each)
        rehearsal = _Rehearsal()
        scope = Scope(loss, sample.table, rehearsal, sample)
        loss.rehearse(scope)
        with np.errstate(all="ignore"):
            for target in targets:
                target.estimate(scope)
        names = _with_added_columns(features, rehearsal.requests, loss)
        _refuse_leaks(loss, names)
        whole = sample if train is None else sample.learning_from(train)
        encoder = Encoder.learn(whole.table, names)
        parsed = Structure.parse(structure, names, loss.output_names)
        for request in rehearsal.requests:
            _refuse_forced_constant(request, loss, parsed, names)
            for column, value in _settings_of(request):
                encoder.features[names.index(column)].encode_setting(value, sample.n_rows)
        step = _LINEAR_STEP if parsed.is_linear else _STEP
        steps = {
            feature.name: step * _deviation(sample.table, feature.name, sample.weight)
            for feature in encoder.features
            if feature.levels is None
        }
        return cls(loss, targets, sample, train, encoder, parsed, steps)


@dataclass
class _Rehearsal:
    """Collects the requests, and answers with a number that every target accepts."""

    requests: list[Request] = field(default_factory=list)

    def mean(self, request: Request) -> Linearized:
        self.requests.append(request)
        keys = request.functional.keys
        return Linearized(np.full((1, len(keys)), np.nan), np.zeros((1, 1, len(keys))), keys)


def _settings_of(request: Request) -> list[tuple[str, Any]]:
    return [item for setting in request.functional.settings for item in setting.items()]


def _with_added_columns(features: list[str], requests: list[Request], loss: Loss) -> list[str]:
    """Sorted, so that the order of the targets does not matter."""
    added = {column for request in requests for column, _ in _settings_of(request)}
    grouped = {name for request in requests for each in request.weights for name in each.columns}
    added |= grouped - set(loss.own_columns())
    return features + sorted(added - set(features), key=str)


def _refuse_leaks(loss: Loss, features: list[str]) -> None:
    for name in (name for name in loss.outcome_columns() if name in features):
        raise DataError(f"column {name!r} is modelled by the loss; leave it out of the features")
    for part in loss.leaves().values():
        for name in (name for name in part.outcome_columns() if name in part.control_columns()):
            raise DataError(
                f"column {name!r} is modelled by the loss; leave it out of the controls"
            )
        if part.is_effect and not features and getattr(part, "controls", None) is None:
            given = getattr(part, "nuisances", None) or {}
            if not given or not all(isinstance(each, str) for each in given.values()):
                raise ValueError(
                    f"with features=[], {type(part).__name__} has nothing to adjust for; give "
                    "controls=[...], or controls=[] for a randomised treatment"
                )


def _refuse_forced_constant(
    request: Request, loss: Loss, structure: Structure, features: list[str]
) -> None:
    changed = {column for column, _ in _settings_of(request)}
    groups = [name for each in request.weights for name in each.columns if name not in changed]
    if not groups:
        return
    if not features and all(part.is_effect for part in loss.leaves().values()):
        raise ValueError(
            f"with features=[] the effect is the same in every group of {groups[0]!r}; "
            "give the features that it may vary with"
        )
    treatment = request.target.contrasted_column()
    if treatment is None or not request.functional.linear:
        return
    zeros = np.zeros((len(request.weights[0].values), structure.n_outputs))
    slopes = request.functional.read([zeros] * len(request.functional.settings))[1][0]
    read = set(np.flatnonzero(slopes.any(axis=(0, 1))))
    at = features.index(treatment)
    blocks = [block for block in structure.blocks if read & set(block.outputs)]
    if not any(at in group and len(group) > 1 for block in blocks for group in block.groups):
        raise ValueError(
            f"the structure forces the effect of {treatment!r} to be the same for every value of "
            f"{groups[0]!r}; use structure='full', or let the two interact: "
            f"structure=[[{treatment!r}, {groups[0]!r}]]"
        )


def _deviation(table: Table, name: str, weight: Array) -> float:
    column = table.column(name)
    values = column.values if column.levels is None else column.recode(checks.as_number)
    known = np.isfinite(values)
    values, weight = np.where(known, values, 0.0), weight * known
    with np.errstate(invalid="ignore"):
        deviation = weighted_mean(np.abs(values - weighted_mean(values, weight)), weight)
    return float(deviation) if deviation > 0 else 1.0


def warn_of_unseen_values(request: Request, points: Points, sample: Sample, notes: Notes) -> None:
    """A flexible model has no √n estimate at one value of a continuous column."""
    for column, value in _settings_of(request):
        if np.ndim(value) == 0:
            at = points.encoder.names.index(column)
            there = points.observed[:, at] == points.encoder.features[at].encode_setting(value, 1)
            count = sample.units_among(there & (sample.weight > 0))
            if count < min(_FEW_AT_VALUE, sample.n_units):
                message = (
                    f"the target sets {column!r} to {value!r}, a value that only {count} rows or "
                    "clusters have, so the answer rests on smoothing that the interval does not "
                    "cover; use Shift or AverageDerivative, or bin the column"
                )
                notes.warn("overlap", OverlapWarning(message))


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
