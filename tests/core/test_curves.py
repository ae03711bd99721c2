"""Dose-response curves, and targets along a column."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import boostdml as bd
from benchmarks.designs.effects import CURVE_DESIGNS
from boostdml.losses import SquaredError
from boostdml.targets import Curve, Effect, Mean, Projection

LOSS = SquaredError("y")


def band_holds(model, truth):
    band = model.summary(simultaneous=True, details=True)
    return truth(band.iloc[:, 7]).between(band.ci_low, band.ci_high).all()


@pytest.mark.parametrize("name", ["kinked_dose", "bent_effect"])
def test_a_band_holds_a_confounded_curve_with_a_corner(name):
    draw, target, truth = CURVE_DESIGNS[name]
    model = bd.AutoDML(LOSS, target, ["x1", "x2", "x3"]).fit(draw(np.random.default_rng(0), 1500))
    assert len(model.summary()) == 21
    assert band_holds(model, truth)
    assert model.summary().std_error.median() < 0.25


def test_the_correction_recovers_what_a_flattened_model_misses():
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, 3000)
    dose = x / 2 + random.normal(size=3000)
    table = pd.DataFrame({"x": x, "dose": dose, "y": dose**2 + 2 * x + random.normal(size=3000)})
    flat = bd.XGBoost(start="constant", rounds=0)
    target = Curve("dose", at=[-1, 0, 1])
    model = bd.AutoDML(LOSS, target, ["x"], learner=flat, riesz_learner="xgboost").fit(table)
    assert_allclose(model.result_.estimates.plugin, table.y.mean(), atol=0.05)
    # The rows at those doses have means of 0.7, 0 and 1.3.
    assert_allclose(model.result_.estimates.tml, [1, 0, 1], atol=0.2)


def test_groups_weights_and_a_lump_at_zero():
    random = np.random.default_rng(0)
    side, x = random.choice(["l", "r"], 1200), random.normal(size=1200)
    dose = (x / 3 + random.normal(size=1200)).clip(min=0)
    y = x + (side == "r") * dose + 2 * (dose > 0) + random.normal(size=1200)
    table = pd.DataFrame({"side": side, "x": x, "dose": dose, "y": y, "w": np.exp(x / 2)})
    target = Curve("dose", at=[0, 0.5, 1]).by("side")
    found = bd.AutoDML(LOSS, target, ["x"], weights="w").fit(table).summary(details=True)
    truth = 0.5 + (found.side == "r") * found.dose + 2 * (found.dose > 0)
    assert np.all(np.abs(found.estimate - truth) < 3.5 * found.std_error)
    assert found.std_error.max() < 0.35


def test_along_has_the_error_of_the_noise_and_not_of_the_slope():
    random = np.random.default_rng(0)
    x, side = random.uniform(-1, 1, 1000), random.integers(2, size=1000)
    table = pd.DataFrame({"x": x, "side": side, "y": 50 + 100 * x + random.normal(size=1000)})
    found = bd.AutoDML(LOSS, Mean().along("x", at=[0.5]).by("side"), []).fit(table).summary()
    assert_allclose(found.estimate, 100, atol=0.5)
    assert found.std_error.between(0.05, 0.3).all()


def test_few_values_are_arms_and_groups(classical, trial):
    curves = [Curve("n"), Mean().along("n")]
    plain = [*(Mean(at={"n": each}) for each in (1, 2, 3)), Mean().by("n")]
    found, expected = (classical(LOSS, each, ["x"], trial()).summary() for each in (curves, plain))
    assert_allclose(found.iloc[:, 2:], expected.iloc[:, 2:])


@pytest.mark.may_warn("hardly any rows have such")
def test_a_point_outside_the_data_has_no_interval_and_moves_no_other(trial):
    def fit(at):
        return bd.AutoDML(LOSS, Mean().along("x", at=at), ["z"]).fit(trial()).summary(details=True)

    found = fit([0, 7])
    assert np.isnan(found.std_error[1])
    assert "hardly any rows" in found.warning[1]
    pd.testing.assert_frame_equal(found.head(1), fit([0]))


@pytest.mark.may_warn("overlap is poor or absent")
def test_a_dose_that_the_features_all_but_fix_is_warned_of(trial):
    table = trial(800).assign(dose=lambda rows: rows.x + rows.dose / 10)
    model = bd.AutoDML(LOSS, Curve("dose", at=[0]), ["x"]).fit(table)
    assert any(isinstance(each, bd.OverlapWarning) for each in model.result_.warnings)


def test_the_allowance_for_smoothing_does_not_cancel_in_a_difference(trial):
    asked = [Effect("a"), Mean(at={"a": 1}) - Mean(at={"a": 0})]
    model = bd.AutoDML(LOSS, [each.along("x", at=[0]) for each in asked], []).fit(trial(1000))
    first, second = model.summary().std_error
    assert 0.8 < second / first < 2.5


def test_a_young_cohort_along_a_curve_is_a_forecast():
    random = np.random.default_rng(0)
    cohort, life = random.integers(20, size=600), random.geometric(0.1, 600)
    table = pd.DataFrame(
        {"cohort": cohort, "time": life.clip(max=21 - cohort), "left": life <= 21 - cohort}
    )
    target = bd.targets.Survival(10).along("cohort", at=[3, 17])
    model = bd.AutoDML(bd.losses.Hazard("time", "left"), target, []).fit(table)
    assert list(model.summary(details=True).basis) == ["observed", "forecast"]


def test_prediction_uses_the_grid_of_the_fit(classical, trial):
    model = classical(LOSS, Curve("dose"), ["x"], trial())
    assert list(model.predict(trial(5)[["x"]], target=Curve("dose"))) == model.result_.names
    with pytest.raises(ValueError, match="give at="):
        model.predict(trial(5), target=Curve("x"))


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (Curve("g"), "holds categories"),
        (Curve("dose").along("x"), "within another curve"),
        (Projection(["z"]).along("x"), "cannot be part of a curve"),
        (Effect("a").along("x"), "forces the effect"),
        (Mean().along("n", at=[1.5]), "only the values"),
        (Curve("n", at=[1.5]), "only the values"),
    ],
)
def test_what_makes_no_curve_is_refused(classical, trial, target, message):
    with pytest.raises(ValueError, match=message):
        classical(LOSS, target, ["x"], trial())
