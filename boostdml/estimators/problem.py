"""A table, a loss and some targets, checked against each other before anything is fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from boostdml.data import checks
from boostdml.data.features import Encoder, refuse_identifier
from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.sums import gather, total, weighted_mean
from boostdml.data.table import Table
from boostdml.errors import DataError, OverlapWarning
from boostdml.learners.structure import Structure
from boostdml.losses.base import Loss
from boostdml.losses.effects import (
    DRIV,
    DRLearner,
    EffectLoss,
    LogOddsRatio,
    LogRelativeRisk,
    RLearner,
)
from boostdml.notes import Notes
from boostdml.targets.base import By, Target
from boostdml.targets.effects import Contrast, Effect
from boostdml.targets.linearized import Linearized
from boostdml.targets.means import Mean
from boostdml.targets.scope import Request, Scope, product_of
from objectives.base import Array

_STEP = 0.125
"""Of a column's mean absolute deviation: a tenth of a normal column's standard deviation."""
_LINEAR_STEP = 1e-4
_FEW_AT_VALUE = 5
_MARGIN = 0.2
"""How far a column may be set past its range, in mean absolute deviations: more than a step."""
_SHARE_OUTSIDE = 0.05
_ADJUSTING: dict[type[Loss], tuple[str, ...]] = {
    RLearner: ("propensity",),
    DRLearner: ("propensity",),
    LogRelativeRisk: ("propensity",),
    # Unlike a mean, a conditional odds ratio changes when the outcome's predictors are left out.
    LogOddsRatio: ("propensity", "outcome_control", "outcome_treated"),
    # A constant compliance would weight each row's effect by its true one.
    DRIV: ("instrument", "compliance"),
}
"""The nuisances that, if known, keep an effect and its interval right with the rest constant."""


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
        divided = sample.cluster is None and any(gather(sample.count.max(initial=0) > 1))
        requests = _rehearse(loss, targets, features, sample, divided or train is not None)
        if train is not None:
            try:
                _rehearse(loss, targets, features, train, rows_will_change=True)
            except DataError as error:
                raise DataError(f"in train, {error}") from None
        names = _with_added_columns(features, requests, loss)
        _refuse_leaks(loss, names)
        _require_controls(loss, features)
        whole = sample if train is None else sample.learning_from(train)
        controls = [name for part in loss.leaves().values() for name in part.control_columns()]
        for name in dict.fromkeys(names + controls):
            refuse_identifier(whole.table, name, whole.count)
        encoder = Encoder.learn(whole.table, names)
        parsed = Structure.parse(structure, names, loss.output_names)
        for target in targets:
            _refuse_forced_ratio(target, loss, parsed, names)
        for request in requests:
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


def _rehearse(
    loss: Loss, targets: list[Target], features: list[str], sample: Sample, rows_will_change: bool
) -> list[Request]:
    """Checks the columns, and returns every request that the fit will make of the model."""
    for name in [*features, *loss.named_columns()]:
        sample.table.series(name)
    loss.strata(sample)
    rehearsal = _Rehearsal()
    scope = Scope(loss, sample.table, rehearsal, sample, rows_will_change=rows_will_change)
    loss.rehearse(scope)
    with np.errstate(all="ignore"):
        for target in targets:
            target.estimate(scope)
    return rehearsal.requests


def _settings_of(request: Request) -> list[tuple[str, Any]]:
    return [item for setting in request.functional.settings for item in setting.items()]


def _with_added_columns(features: list[str], requests: list[Request], loss: Loss) -> list[str]:
    """Sorted, so that the order of the targets does not matter."""
    added = {column for request in requests for column, _ in _settings_of(request)}
    grouped = {name for request in requests for each in request.weights for name in each.columns}
    grouped |= {name for request in requests for name in request.target.weighted_by()}
    added |= grouped - set(loss.own_columns())
    return features + sorted(added - set(features), key=str)


def _refuse_leaks(loss: Loss, features: list[str]) -> None:
    for name in (name for name in loss.outcome_columns() if name in features):
        raise DataError(f"column {name!r} is modelled by the loss; leave it out of the features")
    for part in loss.leaves().values():
        own = part.own_columns()
        if own and set(own) <= set(features) and not part.has_nuisances:
            raise DataError(
                f"every column of the loss, {own}, is a feature, so the model would see its own "
                "outcome; leave that out of the features"
            )
        for name in (name for name in part.outcome_columns() if name in part.control_columns()):
            raise DataError(
                f"column {name!r} is modelled by the loss; leave it out of the controls"
            )


def _require_controls(loss: Loss, features: list[str]) -> None:
    """``features`` are the user's own: a column that a target adds is no choice of controls."""
    for part in loss.leaves().values():
        if features or not isinstance(part, EffectLoss) or part.controls is not None:
            continue
        given = part.nuisances or {}
        needed = _ADJUSTING.get(type(part), part.nuisance_names)
        has_learner = not all(isinstance(each, str) for each in given.values())
        if has_learner or not set(needed) <= set(given):
            raise ValueError(
                f"with features=[], {type(part).__name__} has nothing to adjust for; give "
                "controls=[...], or controls=[] for a randomised treatment, or only columns as "
                f"nuisances, among them {list(needed)}"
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
    if not isinstance(request.target, Contrast) or not request.functional.linear:
        return
    zeros = np.zeros((len(request.weights[0].values), structure.n_outputs))
    slopes = request.functional.read([zeros] * len(request.functional.settings))[1][0]
    if total(np.count_nonzero(slopes != slopes[:1])):
        # The target scales θ by a column of its own, so its groups can differ anyway.
        return
    read = set(np.flatnonzero(slopes.any(axis=(0, 1))).tolist())
    _require_interaction(request.target, groups[0], read, structure, features)


def _refuse_forced_ratio(
    target: Target, loss: Loss, structure: Structure, features: list[str], group: str | None = None
) -> None:
    """Under a log link, it is the ratio of two means that an additive term makes constant."""
    if isinstance(target, Effect) and target.scale == "ratio" and group is not None:
        mean = target.of
        if isinstance(mean, Mean) and mean.output is None:
            part, outputs = loss.part(mean.part)
            if part.response_is_exponential:
                _require_interaction(target, group, {outputs.start}, structure, features)
    for inner in target.inner():
        own = target.column if isinstance(target, By) else group
        _refuse_forced_ratio(inner, loss, structure, features, own)


def _require_interaction(
    contrast: Contrast, group: str, outputs: set[int], structure: Structure, features: list[str]
) -> None:
    column = getattr(contrast, contrast.column_fields[0])
    at = features.index(column)
    for block in (block for block in structure.blocks if outputs & set(block.outputs)):
        # A curve in the dose gives each group its own mean slope, unlike a line.
        bends = not block.linear and not isinstance(contrast, Effect)
        if bends or any(at in each and len(each) > 1 for each in block.groups):
            return
    raise ValueError(
        f"the structure forces the effect of {column!r} to be the same for every value of "
        f"{group!r}; use structure='full', or let the two interact: "
        f"structure=[[{column!r}, {group!r}]]"
    )


def _deviation(table: Table, name: str, weight: Array) -> float:
    column = table.column(name)
    values = column.values if column.levels is None else column.recode(checks.as_number)
    if not (known := np.isfinite(values)).all():
        values, weight = np.where(known, values, 0.0), weight * known
    with np.errstate(invalid="ignore"):
        deviation = weighted_mean(np.abs(values - weighted_mean(values, weight)), weight)
    return float(deviation) if deviation > 0 else 1.0


def warn_of_unseen_values(request: Request, points: Points, sample: Sample, notes: Notes) -> None:
    """A flexible model has no √n estimate at one value of a continuous column, or past its ends."""
    for column, value in _settings_of(request):
        if np.ndim(value):
            _warn_of_range(column, value, request, points, sample, notes)
        else:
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


def _warn_of_range(
    column: str, value: Any, request: Request, points: Points, sample: Sample, notes: Notes
) -> None:
    at = points.encoder.names.index(column)
    if points.encoder.features[at].levels is not None:
        return
    seen = points.observed[sample.learning_weight > 0, at]
    lowest = min(gather(np.nanmin(seen, initial=np.inf)))
    highest = max(gather(np.nanmax(seen, initial=-np.inf)))
    margin = _MARGIN * _deviation(sample.table, column, sample.weight)
    values = points.encoder.features[at].encode_setting(value, sample.n_rows)
    outside = (values < lowest - margin) | (values > highest + margin)
    weight = sample.estimating_weight * (product_of(request.weights, sample.n_rows) != 0)
    share = weighted_mean(outside.astype(float), weight)
    if share > _SHARE_OUTSIDE:
        message = (
            f"the target sets {column!r} outside its observed range, {lowest:.4g} to "
            f"{highest:.4g}, in {share:.0%} of the rows, so the answer rests on extrapolation that "
            "the interval does not cover; make a smaller change, or a Policy that stays in range"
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
