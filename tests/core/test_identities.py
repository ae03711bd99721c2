"""The estimators, rebuilt from the held-out model and representer that a fit exposes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

import boostdml as bd
from boostdml import losses, targets


def fit_arms(loss, table, method):
    """Each row's own arm is all that ``Mean(at=...)`` needs where the representer is not zero."""
    return bd.AutoDML(loss, targets.Effect("a"), ["x", "z"], method=method).fit(table).result_


def test_one_step_is_the_plugin_plus_the_weighted_residuals(trial):
    table = trial()
    result = fit_arms(losses.SquaredError("y"), table, "one_step")
    correction = np.mean(result.representer.iloc[:, 0] * (table.y - result.theta["mean"]))
    estimates, influence = result.estimates.iloc[0], result.influence.iloc[:, 0]
    assert estimates.one_step == pytest.approx(estimates.plugin + correction)
    assert influence.mean() == pytest.approx(0, abs=1e-12)
    assert result.summary().std_error[0] == pytest.approx(np.sqrt(np.mean(influence**2) / 400))


def test_targeting_equals_stabilising_for_a_quadratic_loss(trial):
    summary = fit_arms(losses.SquaredError("y"), trial(), "tml").summary(method="all")
    summary = summary.set_index("method")
    assert summary.estimate.tml == pytest.approx(summary.estimate.stabilized, rel=1e-10)
    assert summary.std_error.tml == pytest.approx(summary.std_error.stabilized, rel=0.05)
    assert summary.loc["plugin", "std_error":].isna().all()


@pytest.mark.may_warn("which the model cannot see")
def test_every_method_from_its_formula(trial):
    table = trial()
    target = targets.Custom(lambda theta, row: row["w"] * expit(theta()[:, 0]))
    result = bd.AutoDML(losses.Logistic("b"), target, ["x", "a"]).fit(table).result_
    theta, representer = result.theta.iloc[:, 0], result.representer.iloc[:, 0]

    def terms(step):
        chance = expit(theta + step * representer)
        slope = chance * (1 - chance) * representer
        scale = np.sum(table.w * slope) / np.sum(slope * representer)
        return table.w * chance, (chance - table.b) * representer, scale

    value, score, scale = terms(0)
    moved, moved_score, moved_scale = terms(brentq(lambda step: terms(step)[1].sum(), -1, 1))
    expected = [value, value - score, value - scale * score, moved]
    assert_allclose(result.estimates.iloc[0], np.mean(expected, axis=1), rtol=1e-5)
    # The correction is widened a little, for the noise of the fits.
    correction, scaled = (
        moved - moved.mean() - result.influence.iloc[:, 0],
        moved_scale * moved_score,
    )
    widening = correction.std() / scaled.std()
    assert 1 < widening < 1.05
    assert_allclose(correction, widening * scaled, atol=1e-3)


def test_targeting_solves_the_score_equation(subscribers):
    loss = losses.BetaGeometric("time", "event")
    model = bd.AutoDML(loss, targets.Survival([2, 12]), ["x", "z"]).fit(subscribers())
    # The values are centred on the estimate, so what is left of the mean is that of the score.
    assert np.all(model.result_.influence.mean().abs() < 1e-5 * model.summary().std_error.min())


def test_the_representer_of_an_effect_is_the_inverse_propensity(trial):
    table = trial(4000)
    weights = table.a / table.propensity - (1 - table.a) / (1 - table.propensity)
    result = fit_arms(losses.SquaredError("y"), table, "one_step")
    # The weights ±2, which ignore x, are off by 0.6.
    assert np.sqrt(np.mean((result.representer.iloc[:, 0] - weights) ** 2)) < 0.35


# Of the two fits, one is all but a constant: a single stump with a tiny step.
CRIPPLED = bd.XGBoost(start="constant", rounds=1, max_depth=1, learning_rate=1e-6)


@pytest.mark.parametrize(
    ("learner", "riesz_learner", "is_consistent"),
    [(CRIPPLED, "xgboost", True), ("xgboost", CRIPPLED, True), (CRIPPLED, CRIPPLED, False)],
    ids=["wrong model", "wrong representer", "both wrong"],
)
@pytest.mark.may_warn("overlap is poor or absent")
def test_one_step_is_doubly_robust(trial, learner, riesz_learner, is_consistent):
    model = bd.AutoDML(
        losses.SquaredError("y"),
        targets.Effect("a"),
        ["x"],
        learner=learner,
        riesz_learner=riesz_learner,
        method="one_step",
    ).fit(trial(4000))
    # The raw difference in means is 1.8, and the efficient error 0.04.
    assert (abs(model.summary().estimate[0] - 1) < 0.25) == is_consistent


def test_terms_that_cancel_are_not_a_finding(classical, trial):
    table = trial()
    weights = bd.AutoDML(losses.Representer(targets.Effect("a")), targets.Mean(), ["x"]).fit(table)
    assert weights.summary().p_value[0] > 0.01
    nothing = targets.Effect("a") - (targets.Mean(at={"a": 1}) - targets.Mean(at={"a": 0}))
    summary = classical(losses.SquaredError("y"), nothing, ["x"], table).summary()
    assert summary.p_value[0] > 0.5
    assert summary.std_error[0] < 1e-12
