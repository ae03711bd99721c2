"""Orthogonality, by exact enumeration of the people who share one value of the controls."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import objectives
from objectives.orthogonality import cross_derivatives

TREATMENT, Y = np.array(list(itertools.product([0.0, 1.0], repeat=2))).T
STRATA = [(0.3, 0.2, 0.55), (0.9, 0.7, 0.05)]


def bernoulli(value, chance):
    return np.where(value == 1, chance, 1 - chance)


def chances(propensity, control, treated):
    return bernoulli(TREATMENT, propensity) * bernoulli(Y, np.where(TREATMENT, treated, control))


def mean_gradient_and_drift(build, theta, chance, **truth):
    """The mean gradient, and the largest mean derivative of the gradient in a nuisance."""

    def gradient(nuisances):
        return build(**nuisances).gradient(np.full(len(chance), theta))

    nuisances = {name: np.full(len(chance), value) for name, value in truth.items()}
    slopes = cross_derivatives(gradient, nuisances)
    drift = max(abs(chance @ slope[:, 0]) for slope in slopes.values())
    return chance @ gradient(nuisances)[:, 0], drift


def effect_loss(kind, theta, stratum):
    names = ("propensity", "control_mean", "treated_mean")
    return mean_gradient_and_drift(
        lambda **nuisances: kind(Y, TREATMENT, **nuisances),
        theta,
        chances(*stratum),
        **dict(zip(names, stratum, strict=True)),
    )


@pytest.mark.parametrize("stratum", STRATA)
@pytest.mark.parametrize(
    ("kind", "scale", "orthogonal_at_any_theta"),
    [
        (objectives.DRLearner, float, True),
        (objectives.LogRelativeRisk, np.log, True),
        (objectives.LogOddsRatio, logit, False),
    ],
)
def test_effect_losses(kind, scale, orthogonal_at_any_theta, stratum):
    effect = scale(stratum[2]) - scale(stratum[1])
    assert_allclose(effect_loss(kind, effect, stratum), 0, atol=1e-7)
    gradient, drift = effect_loss(kind, effect + 1, stratum)
    assert gradient > 0.01
    assert drift < 1e-7 if orthogonal_at_any_theta else drift > 0.01


@pytest.mark.parametrize("stratum", STRATA)
@pytest.mark.parametrize("error", [0, 1])
def test_r_learner(stratum, error):
    propensity, control, treated = stratum
    gradient, drift = mean_gradient_and_drift(
        lambda mean, propensity: objectives.RLearner(Y - mean, TREATMENT - propensity),
        treated - control + error,
        chances(*stratum),
        mean=control + propensity * (treated - control),
        propensity=propensity,
    )
    assert gradient == pytest.approx(error * propensity * (1 - propensity), abs=1e-12)
    assert drift < 1e-7


@pytest.mark.parametrize("first_error", [0, 0.5])
def test_driv_is_orthogonal_only_with_a_consistent_first_effect(first_error):
    instrument, confounder, treatment = np.array(list(itertools.product([0, 1], repeat=3))).T
    uptake = 0.1 + 0.5 * instrument + 0.3 * confounder
    chance = bernoulli(instrument, 0.4) * bernoulli(confounder, 0.3) * bernoulli(treatment, uptake)
    y = 2 * treatment + 3 * confounder

    def build(outcome_mean, treatment_mean, instrument_mean, compliance, first_effect):
        residuals = y - outcome_mean, treatment - treatment_mean, instrument - instrument_mean
        return objectives.DRIV(*residuals, compliance, first_effect)

    gradient, drift = mean_gradient_and_drift(
        build,
        2.0,
        chance,
        outcome_mean=chance @ y,
        treatment_mean=chance @ treatment,
        instrument_mean=0.4,
        compliance=chance @ (treatment * (instrument - 0.4)),
        first_effect=2 + first_error,
    )
    assert gradient == pytest.approx(0, abs=1e-12)
    assert drift > 1 if first_error else drift < 1e-7


@pytest.mark.parametrize("stratum", STRATA)
def test_inverse_weighting_alone_is_unbiased_but_not_orthogonal(stratum):
    propensity, control, treated = stratum

    def build(propensity):
        return objectives.SquaredError(Y * (TREATMENT - propensity) / propensity / (1 - propensity))

    gradient, drift = mean_gradient_and_drift(
        build, treated - control, chances(*stratum), propensity=propensity
    )
    assert gradient == pytest.approx(0, abs=1e-12)
    assert drift == pytest.approx(treated / propensity + control / (1 - propensity), rel=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_cross_derivatives_in_any_units(unit):
    values = np.array([-2, 0, 1e-12, 0.5, 3])
    slopes = cross_derivatives(lambda n: np.sin(n["a"] / unit)[:, None], {"a": unit * values})
    assert_allclose(slopes["a"][:, 0] * unit, np.cos(values), rtol=1e-7)


def test_steps_keep_a_probability_inside_its_bounds():
    near = np.array([1e-8, 0.5, 1 - 1e-6])
    slopes = cross_derivatives(lambda n: logit(n["p"])[:, None], {"p": near})
    assert_allclose(slopes["p"][:, 0], 1 / (near * (1 - near)), rtol=1e-6)

    def gradient(nuisances):
        return objectives.Logistic(nuisances["p"]).gradient(np.zeros(4))

    assert_allclose(cross_derivatives(gradient, {"p": [0, 1e-17, 0.5, 1]})["p"], -1, rtol=1e-7)
