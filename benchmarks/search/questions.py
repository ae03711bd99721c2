"""The losses and the targets, with true values that use none of the code under study."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logit

from benchmarks.search.outcomes import Amount, Binary, Count, Outcome, Revenue, Spell
from benchmarks.search.tables import DOSE_STEP, LARGEST_INDEX, SEGMENTS, People
from boostdml import losses, targets
from boostdml.targets import Effect, Mean
from examples.populations import Array

Truths = dict[str, float]
Value = Callable[[Array | float], Array]
"""From a treatment to each person's value under it."""


@dataclass(frozen=True)
class Reading:
    """What a target reads from the model: its ``of``, and the true value at each index."""

    of: Any
    at_index: Callable[[Any, Array], Array]

    def value(self, people: People) -> Value:
        grid = np.linspace(-LARGEST_INDEX, LARGEST_INDEX, 1_201)
        values = self.at_index(people.design.outcome, grid)
        return lambda treatment: np.interp(people.index(treatment), grid, values)


def _survival(horizon: int) -> Reading:
    return Reading(targets.Survival(horizon), lambda law, at: law.survival(at, horizon)[:, -1])


READINGS = {
    "mean": Reading(Mean(), lambda law, at: law.mean(at)),
    "median": Reading(Mean(), lambda law, at: law.quantile(at, 0.5)),
    "upper quantile": Reading(Mean(), lambda law, at: law.quantile(at, 0.8)),
    "log odds": Reading(Mean(), lambda law, at: logit(law.mean(at))),
    "log mean": Reading(Mean(), lambda law, at: np.log(law.mean(at))),
    "survival": _survival(6),
    "forecast": _survival(18),
    "restricted mean": Reading(
        targets.RestrictedMean(9), lambda law, at: law.survival(at, 8).sum(axis=1)
    ),
    "lifetime value": Reading(
        targets.LifetimeValue(0.05, horizon=10),
        lambda law, at: law.survival(at, 9) @ 1.05 ** -np.arange(10.0),
    ),
    "incidence": Reading(
        targets.Incidence(6, "price"),
        lambda law, at: law.price_share(at) * (1 - law.survival(at, 6)[:, -1]),
    ),
}


@dataclass(frozen=True)
class Question:
    target: Callable[[Any], Any]
    """From a reading's ``of``."""
    truths: Callable[[People, Value], Truths]
    """In the order of the summary's rows, or by segment."""
    treatment: str = "binary"
    compares_arms: bool = True
    by_segment: bool = False
    unlisted: str = ""
    """A column that the target reads, and that the user leaves out of the features."""
    effect_features: tuple[str, ...] | None = None
    """Under an effect loss, what the effect may vary with. By default, every column."""


def _mean(values: Array) -> Truths:
    return {"all": float(np.mean(values))}


def _by_segment(people: People, values: Array, weights: Array | None = None) -> Truths:
    weights = np.ones(len(values)) if weights is None else weights
    members = {str(name): people.segment == at for at, name in enumerate(SEGMENTS)}
    return {
        name: float(values[member].sum() / weights[member].sum())
        for name, member in members.items()
        if member.any()
    }


def _effect(people: People, value: Value) -> Truths:
    return _mean(value(1) - value(0))


def _effect_by_segment(people: People, value: Value) -> Truths:
    return _by_segment(people, value(1) - value(0))


def _among(arm: int, people: People, value: Value) -> Truths:
    chance = people.propensity if arm else 1 - people.propensity
    return _mean((value(1) - value(0)) * chance / chance.mean())


def _ratio(link: Callable[[float], float], people: People, value: Value) -> Truths:
    return {"all": float(np.exp(link(value(1).mean()) - link(value(0).mean())))}


def _projection(people: People, value: Value) -> Truths:
    slope, intercept = np.polyfit(people.x[0], value(1) - value(0), 1)
    return {"intercept": float(intercept), "x1": float(slope)}


def _policy(people: People, value: Value) -> Truths:
    return _mean(value(people.x[2] > 0.2))


def _policy_gain(people: People, value: Value) -> Truths:
    return _mean(value(people.x[2] > 0.2) - value(people.treatment))


def _shifted(people: People, value: Value) -> Array:
    return value(people.treatment + DOSE_STEP) - value(people.treatment)


def _slopes(people: People, value: Value) -> Array:
    """The central difference that ``AverageDerivative`` is defined as."""
    dose = people.treatment
    step = np.mean(np.abs(dose - dose.mean())) / 8
    return (value(dose + step) - value(dose - step)) / (2 * step)


def _covariance_and_variance(people: People, value: Value) -> tuple[Array, Array]:
    """Twice each, given the features: of the treatment with the outcome, and of the treatment."""
    # Reversed, the noise gives everyone a second, independent treatment.
    one, other = people.treatment, people.treatment_from(people.treatment_noise[::-1])
    return (one - other) * (value(one) - value(other)), (one - other) ** 2


def _overlap_weighted(people: People, value: Value) -> Truths:
    covariance, variance = _covariance_and_variance(people, value)
    return _mean(covariance / variance.mean())


def _rule(row: Any) -> Any:
    return row["x3"] > 0.2


def _late(of: Any) -> Any:
    return Effect("invited", of=Mean(part="outcome")) / Effect("invited", of=Mean(part="uptake"))


QUESTIONS = {
    "effect": Question(lambda of: Effect("a", of=of), _effect),
    "ratio": Question(lambda of: Effect("a", of=of, scale="ratio"), partial(_ratio, np.log)),
    "odds ratio": Question(
        lambda of: Effect("a", of=of, scale="odds_ratio"), partial(_ratio, logit)
    ),
    "among treated": Question(lambda of: Effect("a", of=of, among="treated"), partial(_among, 1)),
    "among controls": Question(lambda of: Effect("a", of=of, among="control"), partial(_among, 0)),
    "effect by group": Question(
        lambda of: Effect("a", of=of).by("segment"), _effect_by_segment, by_segment=True
    ),
    "projection": Question(
        lambda of: targets.Projection(["x1"], of=Effect("a", of=of)), _projection
    ),
    "mean": Question(
        lambda of: of, lambda people, value: _mean(value(people.treatment)), compares_arms=False
    ),
    "mean by group": Question(
        lambda of: of.by("segment"),
        lambda people, value: _by_segment(people, value(people.treatment)),
        compares_arms=False,
        by_segment=True,
    ),
    "policy": Question(lambda of: targets.Policy("a", "pick", of=of), _policy),
    "policy gain": Question(lambda of: targets.Policy("a", _rule, of=of) - of, _policy_gain),
    "policy, unlisted column": Question(
        lambda of: targets.Policy("a", _rule, of=of), _policy, unlisted="x3"
    ),
    "shift": Question(
        lambda of: targets.Shift("a", DOSE_STEP, of=of),
        lambda people, value: _mean(_shifted(people, value)),
        "dose",
    ),
    "derivative": Question(
        lambda of: targets.AverageDerivative("a", of=of),
        lambda people, value: _mean(_slopes(people, value)),
        "dose",
    ),
    "derivative by group": Question(
        lambda of: targets.AverageDerivative("a", of=of).by("segment"),
        lambda people, value: _by_segment(people, _slopes(people, value)),
        "dose",
        by_segment=True,
    ),
}
OF_OUTCOMES = tuple(name for name in QUESTIONS if name != "odds ratio")

QUESTIONS |= {
    "mean effect": Question(lambda of: of, _effect),
    "mean effect by group": Question(
        lambda of: of.by("segment"), _effect_by_segment, by_segment=True
    ),
    "projected effect": Question(lambda of: targets.Projection(["x1"]), _projection),
}
OF_EFFECTS = ("mean effect", "mean effect by group", "projected effect")

QUESTIONS |= {
    "constant effect": Question(lambda of: of, _effect, effect_features=()),
    "effect in one feature": Question(
        lambda of: targets.Projection(["x1"]), _projection, effect_features=("x1",)
    ),
    "partially linear": Question(lambda of: of, _overlap_weighted, effect_features=()),
    "partially linear dose": Question(lambda of: of, _overlap_weighted, "dose", effect_features=()),
    "dose slope by group": Question(
        lambda of: of.by("segment"),
        lambda people, value: _by_segment(people, *_covariance_and_variance(people, value)),
        "dose",
        by_segment=True,
        effect_features=("segment",),
    ),
    # Who follows the invitation has nothing to do with the effect, so both are the average effect.
    "instrumented effect": Question(lambda of: of, _effect, "invited", effect_features=("x1",)),
    "local effect": Question(_late, _effect, "invited"),
}


@dataclass(frozen=True)
class Model:
    loss: Callable[[str, Sequence[str]], Any]
    """From the reading's name and the controls."""
    frequency: float
    outcomes: tuple[Outcome, ...]
    questions: tuple[str, ...]
    readings: tuple[str, ...] = ("mean",)


def _of_effect(loss: Any, *columns: str) -> Callable[[str, Sequence[str]], Any]:
    return lambda _, controls: loss("y", "a", *columns, controls=controls)


def _hazard(reading: str, controls: Sequence[str]) -> Any:
    return losses.Hazard("time", "event", censored="active" if reading == "incidence" else None)


def _uptake(reading: str, controls: Sequence[str]) -> Any:
    return losses.Product({"outcome": losses.SquaredError("y"), "uptake": losses.Logistic("a")})


ANY = (Amount(), Amount(), Amount(), Binary(), Count(), Revenue())
OF_SPELLS = ("survival", "survival", "restricted mean", "lifetime value")
PARTIALLY_LINEAR = ("partially linear", "partially linear dose", "dose slope by group")
MODELS = {
    "SquaredError": Model(lambda *_: losses.SquaredError("y"), 24, ANY, OF_OUTCOMES),
    "Logistic": Model(
        lambda *_: losses.Logistic("y"), 14, (Binary(),), (*OF_OUTCOMES, "odds ratio", "odds ratio")
    ),
    "Poisson": Model(
        lambda *_: losses.Poisson("y"), 10, (Count(), Count(), Revenue()), OF_OUTCOMES
    ),
    "Quantile": Model(
        lambda reading, _: losses.Quantile("y", 0.5 if reading == "median" else 0.8),
        7,
        (Amount(),),
        OF_OUTCOMES,
        ("median", "upper quantile"),
    ),
    "RLearner": Model(_of_effect(losses.RLearner), 11, ANY, OF_EFFECTS + PARTIALLY_LINEAR),
    "DRLearner": Model(
        _of_effect(losses.DRLearner),
        9,
        ANY,
        (*OF_EFFECTS, "constant effect", "effect in one feature"),
    ),
    "LogOddsRatio": Model(
        _of_effect(losses.LogOddsRatio), 3, (Binary(),), OF_EFFECTS, ("log odds",)
    ),
    "LogRelativeRisk": Model(
        _of_effect(losses.LogRelativeRisk), 3, (Binary(), Count()), OF_EFFECTS, ("log mean",)
    ),
    "DRIV": Model(_of_effect(losses.DRIV, "invited"), 2, (Amount(),), ("instrumented effect",)),
    "Product": Model(_uptake, 2, (Amount(),), ("local effect",)),
    "Hazard": Model(_hazard, 9, (Spell(False),), OF_OUTCOMES, (*OF_SPELLS, "incidence")),
    "BetaGeometric": Model(
        lambda *_: losses.BetaGeometric("time", "event"),
        6,
        (Spell(True),),
        OF_OUTCOMES,
        (*OF_SPELLS, "forecast"),
    ),
}
