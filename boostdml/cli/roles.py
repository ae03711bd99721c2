"""The roles that a model gives to the columns of a file."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from itertools import compress

from boostdml.estimators.base import Estimator
from boostdml.estimators.problem import named_targets
from boostdml.files import currencies
from boostdml.files.roles import Roles
from boostdml.losses import Hazard
from boostdml.losses.effects import EffectLoss
from boostdml.panels.estimator import DifferenceInDifferences
from boostdml.panels.periods import NEVER
from boostdml.targets import AverageDerivative, Contrasts, Effect, Shift
from boostdml.targets.base import Target
from boostdml.targets.curves import CurveTarget

_OF_NUMBERS = (Shift, AverageDerivative, CurveTarget)


def in_fitting(model: Estimator) -> Roles:
    asked = [target for _, target in named_targets(model.target)]
    targets = [each for target in asked for each in with_inner(target)]
    identifiers = {name for name in (model.clusters, model.folds) if name is not None}
    modelled = copy.copy(model).set_params(clusters=None, folds=None)._named_columns()

    groups = {name for target in asked for name in target.grouped_by()}
    for each in targets:
        if isinstance(each, Effect) and any(isinstance(level, str) for level in each.levels or ()):
            groups.add(each.treatment)
        if isinstance(each, Contrasts):
            groups.add(each.treatment)
        if isinstance(setting := getattr(each, "at", None), Mapping):
            # A price that a target spells out, as "USD 9.99", is one of that column's labels.
            spelled = currencies.split(list(setting.values()))[1]
            groups.update(compress(setting, spelled))
    parts = model.loss.leaves().values()
    labelled = {each.treatment for each in parts if isinstance(each, EffectLoss) and each.levels}
    groups |= labelled

    numbers = {model.weights, model.counts}
    numbers |= {name for each in model._assignment() for name in each.chance_columns}
    numbers |= {each.column for each in targets if isinstance(each, _OF_NUMBERS)}
    numbers |= {name for target in asked for name in target.weighted_by()}
    for loss in parts:
        has_causes = isinstance(loss, Hazard) and loss.censored is not None
        numbers |= set(loss.own_columns()) - {getattr(loss, "event", None) if has_causes else None}

    return Roles(
        labels={name: () for name in identifiers if name not in modelled},
        groups=groups | identifiers,
        identifiers=identifiers,
        numbers={name for name in numbers if name is not None} - labelled,
    )


def in_panel(model: DifferenceInDifferences) -> Roles:
    identifiers = {name for name in (model.unit, model.clusters) if name is not None}
    return Roles(
        labels={name: () for name in identifiers if name not in model.features},
        groups={*identifiers, model.period, model.first_treated},
        identifiers=identifiers,
        numbers={name for name in (model.outcome, model.weights) if name is not None},
        words={model.first_treated: NEVER},
    )


def in_prediction(model: Estimator) -> Roles:
    features = model._fitted.features.values()
    return Roles(
        labels={each.name: each.levels for each in features if each.levels is not None},
        numbers={each.name for each in features if each.levels is None},
    )


def with_inner(target: Target) -> Iterator[Target]:
    yield target
    for each in target.inner():
        yield from with_inner(each)
