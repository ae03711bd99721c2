"""Intervals for single rows, and the improved effects behind them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import boostdml as bd
from benchmarks.designs.effects import ROW_DESIGNS
from benchmarks.rows import row_figures
from boostdml.data.points import Points
from boostdml.data.table import Table
from boostdml.estimators.rows.effects import EffectStudy
from boostdml.learners import spread
from boostdml.losses import Hazard, Logistic, SquaredError
from boostdml.targets import Effect, Mean, Survival


@pytest.mark.parametrize("clusters", [None, "site"])
def test_a_classical_models_interval_is_the_sandwich(classical, trial, monkeypatch, clusters):
    # So that clusters straddle the chunks of rows.
    monkeypatch.setattr(spread, "_ROWS", 70)
    table = trial()
    model = classical(SquaredError("y"), Mean(), ["x", "z", "g"], table, clusters=clusters)
    robust = {"cov_type": "HC0"}
    if clusters:
        robust = {
            "cov_type": "cluster",
            "cov_kwds": {"groups": table.site, "use_correction": False},
        }
    expected = smf.ols("y ~ x + z + g", table).fit(**robust).get_prediction(table)
    found = model.predict(table, interval=True)
    assert_allclose(found.estimate, expected.predicted_mean, atol=1e-8)
    assert_allclose(found.std_error, expected.se_mean, rtol=1e-6)


def test_with_no_features_a_rows_survival_has_about_greenwoods_error(subscribers):
    table = subscribers(2000)
    model = bd.AutoDML(Hazard("time", "event"), Survival([1, 6, 18]), []).fit(table)
    rows = [model.predict(table.head(1), target=Survival(h), interval=True) for h in (1, 6, 18)]
    ratio = pd.concat(rows).std_error.to_numpy() / model.summary().std_error
    # The folds' jackknife counts the same noise once more.
    assert np.all((ratio > 0.85) & (ratio < 2))


def test_an_effect_of_unlike_arms_is_improved_and_covered():
    """Each arm's mean is a simple function of its own, which one model of both learns badly."""
    design, random = ROW_DESIGNS["D"], np.random.default_rng(0)
    new = design.draw(random, 1000)
    found = row_figures(design.fit(design.draw(random, 4000)), new, new.truth)
    assert found["squared_error"] < 0.85 * found["without_interval"]
    assert found["coverage"] > 0.85
    assert found["length"] < 7 * found["squared_error"] ** 0.5


def test_where_nobody_was_treated_a_row_effect_stays_near_the_outcome_models(monkeypatch):
    """The R-loss is all but flat there, so its learner must be told what to do."""
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, 1500)
    a = 1 * (random.random(1500) < 0.5 * (x < 0))
    table = pd.DataFrame({"x": x, "a": a, "y": a + random.normal(size=1500)})
    model = bd.AutoDML(SquaredError("y"), Effect("a", among="treated"), ["x"]).fit(table)
    # As if the outcome models had found an effect of 5 in those rows.
    arm, far = EffectStudy._arm, x > 0.2
    monkeypatch.setattr(EffectStudy, "_arm", lambda own, code: arm(own, code) + 4 * code * far)
    (effect,) = model._with_row_effects().effects
    points = model._fitted.encoder.encode(Table.of(table))
    others = Points.of(model._fitted.encoder, points).dropping("a")
    found = effect.functions[0].predict(others, np.arange(1500))[:, 0]
    assert found[x > 0.4].mean() == pytest.approx(5, abs=1)
    assert found[x < -0.2].mean() == pytest.approx(1, abs=0.3)


@pytest.fixture(scope="module")
def model(trial):
    return bd.AutoDML(SquaredError("y"), Effect("a"), ["x", "z"]).fit(trial())


def test_asking_for_intervals_changes_no_other_answer_and_no_copy_differs(trial, tmp_path):
    table = trial()
    model = bd.AutoDML(SquaredError("y"), Effect("a"), ["x"]).fit(table)
    new, copy = table[["x"]].head(20).copy(), pickle.loads(pickle.dumps(model))
    before = model.predict(new, target=Effect("a"))
    table.loc[:, ["x", "y"]] = 0.0
    model.save(tmp_path / "model")
    found = model.predict(new, interval=True)
    assert model.predict(new, target=Effect("a")).equals(before)
    assert not np.allclose(found.estimate, before.iloc[:, 0])
    assert found.equals(copy.predict(new, interval=True))
    assert found.equals(bd.load(tmp_path / "model").predict(new, interval=True))


def test_an_interval_follows_arithmetic_and_the_order_of_the_arms(model, trial):
    new = trial(30, seed=1)
    found = model.predict(new, interval=True)
    other_way = model.predict(new, target=3 * Effect("a", levels=(1, 0)), interval=True)
    assert_allclose(other_way.estimate, -3 * found.estimate)
    assert_allclose(other_way.ci_low, -3 * found.ci_high)
    assert_allclose(model.predict(new.iloc[[7]], interval=True), found.iloc[[7]])
    narrow = model.predict(new, interval=True, level=0.5)
    assert_allclose(narrow.ci_high - narrow.estimate, 0.67449 * found.std_error, rtol=1e-4)
    assert model.predict(new.head(0), interval=True).shape == (0, 4)


def test_a_chance_stays_between_0_and_1_and_a_ratio_above_0(trial):
    table = trial().assign(b=lambda rows: rows.b * (rows.x > -0.5))
    model = bd.AutoDML(Logistic("b"), Effect("a", scale="ratio"), ["x"]).fit(table)
    chances = model.predict(table, target=Mean(), interval=True)
    assert 0 <= chances.to_numpy().min() < chances.to_numpy().max() <= 1
    assert (model.predict(table, interval=True).ci_low > 0).all()


def test_a_new_shop_is_less_certain_than_a_known_one():
    random = np.random.default_rng(0)
    shop, level = np.arange(800) // 8, random.normal(0, 2, 100)
    a = 1 * (level[shop] / 2 + random.normal(size=800) > 0)
    table = pd.DataFrame({"shop": shop, "a": a, "y": level[shop] + a + random.normal(size=800)})
    model = bd.AutoDML(SquaredError("y"), Effect("a"), ["shop"]).fit(table)
    found = model.predict(table, target=Mean(), interval=True)
    assert pd.Series(level[shop] + a).between(found.ci_low, found.ci_high).mean() > 0.88
    new = model.predict(table.head(1).assign(shop=500), target=Mean(), interval=True)
    assert new.std_error[0] == pytest.approx(2, rel=0.3)
    assert model.predict(table, interval=True).std_error.max() < 0.5


def test_several_values_a_row_are_refused(model, trial):
    with pytest.raises(ValueError, match="one value a row"):
        model.predict(trial(), target=bd.targets.Curve("x", at=[0, 1]), interval=True)
    with pytest.raises(TypeError, match="level="):
        model.predict(trial(), interval=0.9)


@pytest.mark.parametrize(("spread", "clusters"), [(1.5, None), (1.5, "shop"), (0, None)])
def test_effects_that_differ_between_small_shops_widen_the_interval(spread, clusters):
    random = np.random.default_rng(0)
    shop, (level, own) = np.arange(1200) // 12, random.normal(size=(2, 100))
    a, effect = 1 * (level[shop] + random.normal(size=1200) > 0), 1 + spread * own[shop]
    y = 2 * level[shop] + a * effect + random.normal(size=1200)
    table = pd.DataFrame({"shop": shop, "a": a, "y": y})
    model = bd.AutoDML(SquaredError("y"), Effect("a"), ["shop"], clusters=clusters)
    model.set_params(learner=bd.XGBoost(rounds=0)).fit(table)
    assert model.predict(table, interval=True).std_error.mean() == pytest.approx(spread, abs=0.4)


def test_a_row_unlike_any_that_was_seen_gets_a_wide_interval_or_a_warning(trial):
    table = trial(900).assign(a=lambda rows: rows.a * (rows.g != "west"))
    model = bd.AutoDML(SquaredError("y"), Effect("a", among="treated"), ["z", "g"]).fit(table)
    far = model.predict(table.head(1).assign(z=30), target=Mean(), interval=True).iloc[0]
    assert far.std_error > 5
    with pytest.warns(bd.OverlapWarning, match="almost never had"):
        model.predict(table, interval=True)


def test_a_sample_of_a_large_table_keeps_its_rare_levels(monkeypatch):
    monkeypatch.setattr(spread, "_ROWS", 300)
    random = np.random.default_rng(0)
    kind = np.where(np.arange(3000) < 144, np.arange(3000) // 12, 12)
    table = pd.DataFrame(
        {"kind": [f"k{k}" for k in kind], "y": 5 * kind + random.normal(size=3000)}
    )
    model = bd.AutoDML(SquaredError("y"), Mean(), ["kind"]).fit(table)
    assert model.predict(table.head(144), interval=True).std_error.max() < 1.5
