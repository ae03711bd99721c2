"""Predictions for single rows: their names, intervals and warnings, and the improved effects."""

import pickle
import warnings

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
from boostdml.targets import Contrasts, Effect, Mean, Projection, Survival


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
    assert found["squared_error"] < 0.85 * found["outcome_model"]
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


def test_an_effect_is_the_same_with_an_interval_and_in_every_copy(trial, tmp_path):
    table = trial()
    targets = {"effect": Effect("a"), "net": 2 * Effect("a") - 1, "arm": Contrasts("a", 0)}
    model = bd.AutoDML(SquaredError("y"), targets, ["x"]).fit(table)
    new = table[["x"]].head(20).copy()
    table.loc[:, ["x", "y"]] = 0.0
    plain, found = model.predict(new), model.predict(new, interval=True)
    assert list(plain) == model.result_.names == list(found)[::4]
    assert found[list(plain)].equals(plain)
    assert_allclose(plain["net"], 2 * plain["effect"] - 1)
    assert_allclose(plain["arm[a=1]"], plain["effect"])
    assert_allclose(found["net std_error"], 2 * found["effect std_error"])
    model.save(tmp_path / "model")
    for copy in (pickle.loads(pickle.dumps(model)), bd.load(tmp_path / "model")):
        assert copy.predict(new).equals(plain)
        assert copy.predict(new, interval=True).equals(found)


def test_predictions_are_chances_under_the_targets_names(classical, trial):
    table = trial()
    model = classical(Logistic("b"), {"chance": Mean()}, ["x"], table)
    reference = smf.logit("b ~ x", table.astype({"b": int})).fit(disp=False)
    assert_allclose(model.predict(table)["chance"], reference.predict(), atol=1e-6)
    assert_allclose(model.predict(table, raw=True)["log_odds"], reference.fittedvalues, atol=1e-5)
    other = model.predict(table, target={"percent": 100 * Mean(), "rest": 1 - Mean()})
    assert_allclose(other["percent"] / 100 + other["rest"], 1)
    assert list(model.predict(table, target=[Mean(), 1 - Mean()])) == ["Mean()", "1 - Mean()"]
    with pytest.raises(ValueError, match="neither target= nor interval="):
        model.predict(table, raw=True, interval=True)


def test_a_fitted_target_without_row_values_does_not_stop_the_others(classical, trial):
    table, slope = trial(), Projection(["x"])
    model = classical(SquaredError("y"), {"slope": slope, "mean": Mean()}, ["x"], table)
    with pytest.warns(UserWarning, match="left out the target 'slope'"):
        assert list(model.predict(table)) == ["mean"]
    with pytest.raises(ValueError, match="no value for a single row"):
        model.predict(table, target=[slope, Mean()])
    with pytest.raises(ValueError, match=r"predict Mean\(\) instead.*raw"):
        classical(SquaredError("y"), slope, ["x"], table).predict(table)


def customers(size, seed):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": random.integers(18, 80, size),
            "spend": random.lognormal(3, 1, size),
            "followers": random.pareto(0.7, size),
            "returns": random.standard_cauchy(size),
            "tickets": random.poisson(0.1, size),
            "score": np.where(random.random(size) < 0.1, np.nan, random.random(size)),
            "plan": random.choice(["basic", "plus"], size),
            "a": random.integers(2, size=size),
            "y": random.normal(size=size),
        }
    )


@pytest.fixture(scope="module")
def scorer(classical, tmp_path_factory):
    table, path = customers(800, 0), tmp_path_factory.mktemp("scorer") / "model"
    classical(SquaredError("y"), Effect("a"), list(table)[:-2], table).save(path)
    return bd.load(path)


@pytest.mark.parametrize(
    ("column", "broken", "fault"),
    [
        ("plan", None, "is missing in 500 rows"),
        ("age", lambda rows: rows.age.where(rows.index != 3), "is missing in 1 row"),
        ("age", lambda rows: rows.age.where(rows.index > 40, 999), "is far out of range"),
        ("age", lambda rows: 2024 - rows.age, "is far out of range"),
        ("spend", lambda rows: 100 * rows.spend, "is far out of range"),
        ("spend", lambda rows: rows.spend / 1000, "is far out of range"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"raw": True}, {"interval": True}])
def test_a_broken_column_is_named_once(scorer, column, broken, fault, options):
    with pytest.warns(UserWarning, match=f"{column!r} {fault}") as caught:
        scorer.predict(customers(500, 1).assign(**{column: broken}), **options)
    assert len(caught) == 1


def test_fresh_rows_raise_no_alarm_though_their_tails_are_heavy(scorer):
    with warnings.catch_warnings(action="error"):
        for seed, size in enumerate([1, 5, 50, 500, 5_000, 50_000] * 3, start=1):
            # The effect sets the treatment, so the table's own column is not read.
            assert len(scorer.predict(customers(size, seed).assign(a=np.nan))) == size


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


@pytest.mark.may_warn("was still improving")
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


def test_several_values_a_row_get_the_intervals_that_each_gets_alone(model, trial):
    found = model.predict(trial(), target={"at": bd.targets.Curve("x", at=[0, 1])}, interval=True)
    alone = model.predict(trial(), target=Mean(at={"x": 1}), interval=True)
    assert_allclose(found.filter(like="at[x=1]"), alone)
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
    with pytest.warns(UserWarning, match="far out of range"):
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
