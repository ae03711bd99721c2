"""What the smooth start and the trees can learn, judged against the functions behind the data."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import boostdml as bd
from boostdml.learners.linear.basis import Basis
from boostdml.learners.smooth import start
from boostdml.targets import Effect, Mean

SQUARED = bd.losses.SquaredError("y")
FEATURES = [f"x{at}" for at in range(10)]


@pytest.mark.parametrize("n_splines", [1, 3, 12])
@pytest.mark.parametrize("shape", [np.asarray, np.round, lambda z: np.exp(5 * z)])
def test_splines_agree_with_scipys(shape, n_splines):
    values = shape(np.random.default_rng(0).normal(size=3000))
    basis = Basis.learn(values[:, None], np.ones(3000), (0,), n_splines)
    curve, columns = basis.parts[0], basis.evaluate(values[:, None], None, float, 1)
    spline = BSpline(curve.knots, curve.splines, len(curve.knots) - len(curve.splines) - 1)
    scaled = (values.clip(curve.low, curve.high) - curve.centre) / curve.spread
    assert_allclose(columns[2:], spline(scaled).T, atol=1e-8)


@pytest.mark.parametrize("replication", [13, 34])
def test_a_slope_that_only_the_controls_show_is_not_magnified(public, replication):
    table = public("ihdp_50.csv.gz").query("rep == @replication")
    features = [f"x{at}" for at in range(1, 26)]
    model = bd.AutoDML(SQUARED, Effect("treatment"), features).fit(table)
    # Only two treated rows have x23, which moves the controls' outcome by tens.
    rare = ((table.treatment == 1) & (table.x23 == 1)).to_numpy()
    assert_allclose(model.result_.theta["mean"][rare], table.mu1[rare], atol=30)
    assert model.summary().estimate[0] == pytest.approx((table.mu1 - table.mu0).mean(), abs=0.4)


def test_a_wave_in_a_long_tail_does_not_confound():
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(2, 60_000))
    chance = 1 / (1 + np.exp(-np.sin(3 * x)))
    a = random.random(len(x)) < chance
    table = pd.DataFrame({"x": x, "a": a, "y": a + 1.5 * np.sin(3 * x) + noise})
    found = bd.AutoDML(SQUARED, Effect("a"), ["x"]).fit(table).summary().iloc[0]
    terms = 1 + (a / chance - ~a / (1 - chance)) * noise
    error = terms.std() / np.sqrt(len(x))
    assert found.estimate == pytest.approx(terms.mean(), abs=0.25 * error)
    assert found.std_error == pytest.approx(error, rel=0.02)


def test_trimming_a_tail_keeps_a_common_value_apart():
    random = np.random.default_rng(0)
    values = np.where(random.random(5000) < 0.05, 0, random.normal(10, 1, 5000))
    curve = Basis.learn(values[:, None], np.ones(5000), (0,), 10).parts[0].trimmed()
    assert curve.low == 0
    assert np.count_nonzero(values > curve.high) == 20


def rings(seed, size=8000):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.uniform(-1, 1, (size, 10)), columns=FEATURES)
    truth = 2 * np.cos(4 * np.sqrt(table.x2**2 + table.x5**2 + table.x7**2))
    return table.assign(truth=truth, y=truth + random.normal(0, 0.5, size))


@pytest.mark.parametrize("learner", [bd.XGBoost, bd.LightGBM])
def test_trees_find_what_the_start_leaves_of_an_interaction(learner, tmp_path):
    table, fresh = rings(0), rings(1, 2000)
    errors = []
    for rounds in (0, None):
        model = bd.AutoDML(SQUARED, Mean(), FEATURES, learner=learner(rounds=rounds)).fit(table)
        errors.append(np.mean((model.predict(fresh, raw=True)["mean"] - fresh.truth) ** 2))
    assert errors[1] < errors[0] / 2
    fit = model.result_.diagnostics.fits.iloc[0]
    held_out = model.result_.theta["mean"]
    assert fit.held_out_loss == pytest.approx(np.mean((table.y - held_out) ** 2) / 2)
    model.save(tmp_path / "model")
    assert (
        bd.load(tmp_path / "model").predict(fresh, raw=True).equals(model.predict(fresh, raw=True))
    )


@pytest.mark.parametrize("learner", ["xgboost", "lightgbm"])
def test_trees_on_a_few_features_keep_to_the_structure(learner):
    table = rings(0, 4000).assign(y=lambda t: t.y + 3 * t.x8 * t.x9 + 3 * t.x2 * t.x9)
    structure = [["x2", "x5", "x7"], ["x8", "x9"]]
    model = bd.AutoDML(SQUARED, Mean(), FEATURES, structure=structure, learner=learner).fit(table)
    assert model._fitted.functions[0][0].forests[0].features == (2, 5, 7, 8, 9)
    corners = [table[:200].assign(x2=x2, x9=x9) for x2 in (-0.7, 0.7) for x9 in (-0.7, 0.7)]
    interaction = np.array([1, -1, -1, 1]) @ [
        model.predict(each, raw=True)["mean"] for each in corners
    ]
    assert np.abs(interaction).max() < 1e-4


def test_the_groups_of_a_ratio_share_a_representer_for_each_arm(trial):
    target = Effect("a", scale="ratio").by("g")
    model = bd.AutoDML(bd.losses.Logistic("b"), target, ["x"]).fit(trial())
    assert (model.result_.diagnostics.fits.role == "representer").sum() == 2


def test_a_rule_that_treats_a_corner_has_the_efficient_error():
    """Its weights are the inverse propensities inside the corner, and nothing outside."""
    rule = bd.targets.Policy("a", lambda row: (row["x"] > 0.5) & (row["v"] > 0.5))
    model, ratios = bd.AutoDML(SQUARED, rule - Mean(at={"a": 0}), ["x", "z", "v"]), []
    for seed in range(3):
        random = np.random.default_rng(seed)
        x, z, v, noise = random.normal(size=(4, 4000))
        chance, corner = 1 / (1 + np.exp(-z / 2)), (x > 0.5) & (v > 0.5)
        a = random.binomial(1, chance)
        table = pd.DataFrame({"x": x, "z": z, "v": v, "a": a, "y": x + z + noise})
        bound = np.sqrt(np.mean(corner / (chance * (1 - chance))) / len(table))
        ratios.append(model.fit(table).summary().std_error[0] / bound)
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def test_with_more_features_than_rows_a_null_effect_keeps_its_error_and_the_fit_warns():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.integers(2, size=(300, 410))).add_prefix("x")
    features = list(table)
    table["a"] = random.binomial(1, 0.25 + table.x0 / 2)
    table["y"] = 2 * table.x0 + random.normal(size=300)
    model = bd.AutoDML(bd.losses.SquaredError("y"), bd.targets.Effect("a"), features)
    with pytest.warns(bd.ModelWarning, match="300 rows are too few"):
        found = model.fit(table).summary().iloc[0]
    assert found.std_error == pytest.approx(np.sqrt(16 / 3 / 300), rel=0.3)
    assert abs(found.estimate) < 3 * found.std_error


@pytest.mark.parametrize(
    ("shops", "size", "change", "between"),
    [
        (40, 10, {}, "40 whole clusters"),
        (40, 1, {"clusters": None}, "40 rows"),
        (40, 10, {"loss": bd.losses.RLearner("y", "a"), "target": bd.targets.Mean()}, "40 whole"),
        (80, 5, {}, None),
        (8, 1, {"assignment": {"a": 0.5}, "clusters": None}, None),
        (40, 10, {"assignment": {"a": 0.5}}, None),
        (40, 10, {"target": bd.targets.AverageDerivative("own")}, None),
    ],
)
def test_too_few_units_for_their_features_warn(shops, size, change, between):
    random, shop = np.random.default_rng(0), np.arange(shops * size) // size
    table = pd.DataFrame(random.normal(size=(shops, 8))[shop]).add_prefix("x")
    features = [*table, "own"]
    table["own"], table["y"] = random.normal(size=(2, len(shop)))
    model = bd.AutoDML(
        bd.losses.SquaredError("y"), bd.targets.Effect("a"), features, clusters="shop"
    ).set_params(learner=bd.XGBoost(rounds=0), n_folds=2, **change)
    with warnings.catch_warnings(action="ignore", category=bd.InferenceWarning):
        model.fit(table.assign(shop=shop, a=shop % 2))
    found = [str(each) for each in model.result_.warnings if "too few to adjust" in str(each)]
    assert [between in each for each in found] == [True] * bool(between)


def test_a_representer_that_is_kept_constant_still_tells_the_arms_apart(trial, monkeypatch):
    monkeypatch.setattr(start, "_choose", lambda *_: "constant")
    table = trial(1000).assign(a=np.arange(1000) % 2)
    model = bd.AutoDML(
        bd.losses.SquaredError("y"), bd.targets.Effect("a"), ["x"], learner=bd.XGBoost(rounds=0)
    )
    assert model.fit(table).summary().std_error[0] == pytest.approx(
        2 * table.y.std() / 1000**0.5, rel=0.1
    )
