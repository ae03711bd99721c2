"""The designs' truths against independent figures, and against their own draws."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.designs import rieszboost, survival, treatments
from examples import r_learner_experiment
from examples.populations import as_table, population
from examples.subscribers import PAPER, hazard_and_slope


@pytest.mark.parametrize(
    ("horizon", "mean", "effect"),
    [(6, 0.198285, -0.052504), (12, 0.152595, -0.041048), (24, 0.126959, -0.034372)],
)
def test_the_papers_design_matches_quadrature(horizon: int, mean: float, effect: float) -> None:
    assert PAPER.mean_survival(horizon) == pytest.approx(mean, abs=2e-6)
    assert PAPER.survival_effect(horizon) == pytest.approx(effect, abs=2e-6)


def test_the_efficiency_bound() -> None:
    assert PAPER.efficient_deviation(12) == pytest.approx(0.3773, abs=2e-4)


@pytest.mark.parametrize("design", [PAPER, survival.CURVED, survival.JUMP])
def test_drawn_subscribers_stay_as_long_as_the_truth_says(design: survival.Subscribers) -> None:
    table = design.draw(np.random.default_rng(0), 200_000)
    assert 1 - table["event"].mean() == pytest.approx(design.mean_survival(6), abs=0.004)


def test_the_perturbed_effect_is_the_mean_difference_of_outcomes() -> None:
    treated, control = (r_learner_experiment.outcome_mean(population(), a, 500) for a in (1, 0))
    assert r_learner_experiment.truths(500)["effect"] == pytest.approx(np.mean(treated - control))


def test_rieszboost_truths() -> None:
    truths = {**rieszboost.BINARY.truths(), **rieszboost.CONTINUOUS.truths()}
    assert truths == pytest.approx({"average": 29.5, "treated": 30.786, "shift": 109}, abs=1e-3)


def test_the_minimiser_of_a_right_model_is_the_truth() -> None:
    design = replace(survival.CURVED, propensity=lambda x: np.zeros(x.shape[1]))
    same = survival.Hazards(lambda x, at: hazard_and_slope(*design.log_shapes(x, 0), at)[0])
    assert same.additive_survival(12) == pytest.approx(design.mean_survival(12), abs=2e-5)


def test_a_flat_hazard_is_its_own_geometric_limit() -> None:
    table = survival.FLAT_HAZARD.draw(np.random.default_rng(0), 200_000)
    limit = survival.FLAT_HAZARD.geometric_survival(6)
    assert 1 - table["event"].mean() == pytest.approx(limit, abs=0.004)


def test_weights_undo_the_biased_sample() -> None:
    generator = np.random.default_rng(0)
    everyone = treatments.SMOOTH.draw(generator, 100_000)["y"].mean()
    sample = treatments.BIASED_SAMPLE.draw(generator, 100_000)
    assert sample["y"].mean() > everyone + 0.3
    assert np.average(sample["y"], weights=sample["weight"]) == pytest.approx(everyone, abs=0.03)


@pytest.mark.parametrize(
    "name", ["JUMPS", "HEAVY_TAILS", "MANY_LEVELS", "MISSING_VALUES", "CLUSTERS"]
)
def test_true_inverse_weights_recover_the_effect(name: str) -> None:
    design = replace(getattr(treatments, name), recorded=as_table)
    table = design.draw(np.random.default_rng(0), 200_000)
    x = table[design.features].to_numpy().T
    propensity = design.propensity(x)
    weights = (table["treated"] - propensity) / (propensity * (1 - propensity))
    estimate = np.mean(weights * (table["y"] - design.baseline(x)))
    assert estimate == pytest.approx(design.truths()["effect"], abs=0.035)
