"""What must hold for every objective."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import objectives

METHODS = ("value", "gradient", "hessian", "curvature")


def scores(objective):
    return np.random.default_rng(1).normal(size=(objective.n_rows, objective.n_outputs))


def whole_weights(objective):
    return np.random.default_rng(2).integers(0, 4, objective.n_rows)


def differences(function, raw, step=1e-5):
    shifts = step * np.eye(raw.shape[1])
    return np.stack([function(raw + s) - function(raw - s) for s in shifts], axis=-1) / (2 * step)


def test_gradient_is_the_derivative_of_the_value(example):
    objective = example.build()
    raw = scores(objective)
    assert_allclose(objective.gradient(raw), differences(objective.value, raw), 1e-6, 1e-8)


def test_hessian_is_the_derivative_of_the_gradient(example):
    objective = example.build()
    raw = scores(objective)
    if isinstance(objective, objectives.Quantile):
        # Its kernel is the derivative of the gradient averaged over normal noise in the score.
        noise = np.linspace(-6, 6, 2001)
        kernel = noise * np.exp(-(noise**2) / 2) / np.sqrt(2 * np.pi) * (noise[1] - noise[0])
        slopes = np.array([objective.gradient(raw + 0.4 * shift) for shift in noise])
        assert_allclose(
            objective.hessian(raw)[:, 0], np.tensordot(kernel, slopes, 1) / 0.4, 0, 3e-3
        )
    else:
        assert_allclose(objective.hessian(raw), differences(objective.gradient, raw), 1e-6, 1e-7)


def test_curvature_is_symmetric_and_never_indefinite(example):
    objective = example.build()
    curvature = objective.curvature(3 * scores(objective))
    assert_allclose(curvature, curvature.transpose(0, 2, 1), rtol=1e-10, atol=1e-14)
    eigenvalues = np.linalg.eigvalsh(curvature)
    assert (eigenvalues[:, 0] >= -1e-12 * eigenvalues[:, -1]).all()


def test_flags_tell_the_truth(example):
    objective = example.build()
    raw = scores(objective)
    curvature = objective.curvature(raw)
    assert objective.curvature_is_exact == np.array_equal(curvature, objective.hessian(raw))
    assert objective.quadratic == np.array_equal(curvature, objective.curvature(2 * raw))


def test_one_pass_gives_the_same_derivatives(example):
    objective = example.build()
    raw = scores(objective)
    gradient, curvature = objective.derivatives(raw)
    assert_allclose(gradient, objective.gradient(raw), rtol=1e-13)
    assert_array_equal(curvature, objective.curvature(raw))


@pytest.mark.parametrize("method", METHODS)
def test_weights_multiply_each_row(example, method):
    plain = example.build()
    weights, raw = whole_weights(plain), scores(plain)
    expected = (getattr(plain, method)(raw).T * weights).T
    assert_allclose(getattr(example.build(weights), method)(raw), expected, rtol=1e-13)


@pytest.mark.parametrize(
    "rows", [np.array([7, 3, 3, 399]), slice(5, 90, 2), slice(0, 0)], ids=["list", "slice", "none"]
)
def test_take_gives_the_same_rows(example, rows):
    objective = example.build(whole_weights(example.build()))
    raw = scores(objective)
    for method in METHODS:
        expected = getattr(objective, method)(raw)[rows]
        assert_allclose(getattr(objective.take(rows), method)(raw[rows]), expected, rtol=1e-11)


def test_results_belong_to_the_caller_and_scores_are_left_alone(example):
    objective = example.build()
    raw = scores(objective)
    for method in METHODS:
        expected = getattr(objective, method)(raw).copy()
        getattr(objective, method)(raw)[...] = np.nan
        assert_array_equal(getattr(objective, method)(raw), expected)
    assert_array_equal(raw, scores(objective))


def test_no_search_improves_on_the_best_constant(example):
    objective = example.build(whole_weights(example.build()))

    def loss(constant):
        return objective.mean_value(np.tile(constant, (objective.n_rows, 1)))

    best = objective.best_constant()
    search = minimize(loss, best + 0.1, method="Nelder-Mead", options={"fatol": 1e-9})
    assert loss(best) <= search.fun + 1e-10


def test_whole_weights_act_as_repeated_rows(example):
    plain = example.build()
    weights = whole_weights(plain)
    repeated = plain.take(np.repeat(np.arange(plain.n_rows), weights))
    assert_allclose(example.build(weights).best_constant(), repeated.best_constant(), atol=1e-6)


def test_an_objective_survives_pickling(example):
    objective = example.build()
    raw = scores(objective)
    assert_array_equal(pickle.loads(pickle.dumps(objective)).hessian(raw), objective.hessian(raw))


def test_wrong_shapes_and_weights_are_refused(example):
    objective = example.build()
    with pytest.raises(ValueError, match=r"expected \(rows, outputs\)"):
        objective.value(scores(objective).T)
    with pytest.raises(ValueError, match="weights is invalid"):
        example.build(-np.ones(objective.n_rows))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: objectives.SquaredError([1, np.nan]), "nan in row 1"),
        (lambda: objectives.Logistic([0, 2]), "from 0 to 1"),
        (lambda: objectives.Poisson([1, 1], exposure=[1, 0]), "wherever y is positive"),
        (lambda: objectives.Quantile([1, 2], 1), "strictly between"),
        (lambda: objectives.BetaGeometric([0, 2], [1, 1]), "at least 1"),
        (lambda: objectives.BetaGeometric([1.5], [1]), "whole numbers"),
        (lambda: objectives.DRLearner([1], [1], [1.0], [0], [0]), "clip them"),
        (lambda: objectives.DensityRatio([1, 1]), "both samples"),
        (lambda: objectives.Riesz([[[1, 2], [0, 1]]], [[0, 0]]), "symmetric"),
    ],
)
def test_impossible_data_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("kind", [objectives.Logistic, objectives.Poisson])
def test_an_outcome_that_is_always_zero_has_a_finite_best_constant(kind):
    assert -300 < kind(np.zeros(50)).best_constant()[0] < -10


@pytest.mark.parametrize("unit", [1e-7, 1, 1e7])
def test_the_quantile_kernel_estimates_the_density(unit):
    y = unit * np.random.default_rng(0).normal(size=20_000)
    density = objectives.Quantile(y, 0.5).curvature(np.zeros(len(y))).mean()
    assert density * unit == pytest.approx(1 / np.sqrt(2 * np.pi), rel=0.04)
