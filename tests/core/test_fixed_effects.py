"""Shops, firms and products as confounders. Regression with a dummy for each is the reference."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import Ridge

import boostdml as bd
from boostdml import losses
from boostdml.data.fixed_effects import FixedEffects
from boostdml.losses import RLearner, SquaredError
from boostdml.targets import AverageDerivative, Effect, Mean

CONTROLS = ["shop", "x"]


def panel(n_shops=300, n_years=5, seed=0):
    """Each shop's own level drives its treatments and all of its outcomes."""
    random = np.random.default_rng(seed)
    number, year = np.divmod(np.arange(n_shops * n_years), n_years)
    level, season = random.normal(size=n_shops)[number], random.normal(size=n_years)[year]
    x, z, hidden, noise = random.normal(size=(4, len(number)))
    price = level + 0.5 * random.normal(size=len(x))
    a, offer, timed = (random.binomial(1, expit(level + each)) for each in (x / 2, 0, season))
    uptake = offer + (hidden + level) / 2
    rest = 2 * level + x + noise
    columns = {
        "number": number,
        "shop": [f"shop {each}" for each in number],
        "year": year,
        "x": x,
        "is_large": z > 0,
        "price": price,
        "sales": rest - price,
        "a": a,
        "y": rest + a,
        "varied": rest + a * (1 + 2 * (z > 0)),
        "uneven": rest + a * 2 * level,
        "visits": random.poisson(np.exp(0.6 * level + 0.3 * x + 0.4 * a)),
        "bought": random.binomial(1, expit(2 * level + a)),
        "timed": timed,
        "seasonal": rest + 2 * season + timed,
        "offer": offer,
        "uptake": uptake,
        "gain": rest + uptake + hidden,
    }
    return pd.DataFrame(columns)


def fit(loss, target, features, table, **arguments):
    return bd.AutoDML(loss, target, features, n_jobs=1, **arguments).fit(table)


def assert_holds(model, truth, widest):
    summary = model.summary()
    assert (abs(summary.estimate - truth) < 3 * summary.std_error).all()
    assert (summary.std_error < widest).all()
    assert not model.result_.warnings


def messages(model):
    return "\n".join(map(str, model.result_.warnings))


@pytest.mark.parametrize("n_columns", [1, 2, 3])
def test_centring_is_least_squares_on_dummies(n_columns):
    random = np.random.default_rng(n_columns)
    sizes = [30, 7, 4][:n_columns]
    level = random.integers(sizes, size=(200, n_columns)) + np.cumsum([0, *sizes[:-1]])
    places = tuple(range(n_columns))
    fixed = FixedEffects(places, places, tuple(map(np.arange, sizes)), level)
    values, weight = random.normal(size=(200, 2)), random.exponential(size=200)
    dummies, root = np.eye(sum(sizes))[level].sum(axis=1), np.sqrt(weight)[:, None]
    expected = dummies @ np.linalg.lstsq(dummies * root, values * root)[0]
    assert_allclose(fixed.between(values, weight), expected, atol=1e-5)


@pytest.mark.parametrize("column", ["shop", "number"])
@pytest.mark.parametrize("clusters", [None, "shop"])
def test_a_price_effect_agrees_with_regression_within_shops(column, clusters):
    table = panel()
    line = smf.ols("sales ~ price + x + C(number)", table).fit()
    slope, error = line.params["price"], line.bse["price"]
    for loss, target, features in [
        (SquaredError("sales"), AverageDerivative("price"), [column, "x"]),
        (RLearner("sales", "price", controls=[column, "x"]), Mean(), []),
    ]:
        model = fit(loss, target, features, table, clusters=clusters)
        found = model.summary().iloc[0]
        assert abs(found.estimate - slope) < 1.5 * error
        assert 0.9 < found.std_error / error < 1.35
        assert model.result_.diagnostics.fixed_effects[["column", "levels"]].values.tolist() == [
            [column, 300]
        ]


@pytest.mark.parametrize(
    ("loss", "target", "features", "truth"),
    [
        (SquaredError("y"), Effect("a"), CONTROLS, 1),
        (losses.Poisson("visits"), Effect("a", scale="ratio"), CONTROLS, np.exp(0.4)),
        (losses.DRLearner("y", "a"), Mean(), CONTROLS, 1),
        (losses.LogRelativeRisk("visits", "a", controls=CONTROLS), Mean(), [], 0.4),
        (losses.DRIV("gain", "uptake", "offer", controls=CONTROLS), Mean(), [], 1),
    ],
    ids=lambda each: type(each).__name__,
)
def test_every_loss_that_takes_them_is_right(loss, target, features, truth):
    assert_holds(fit(loss, target, features, panel()), truth, widest=0.12)


def test_two_columns_at_once():
    table = panel(40, 40)
    model = fit(SquaredError("seasonal"), Effect("timed"), ["number", "year", "x"], table)
    assert_holds(model, 1, widest=0.08)
    assert set(model.result_.diagnostics.fixed_effects["column"]) == {"number", "year"}


@pytest.mark.parametrize(
    ("loss", "target"), [(SquaredError("varied"), Effect("a")), (RLearner("varied", "a"), Mean())]
)
def test_effects_that_differ_within_a_shop_are_not_drawn_together(loss, target):
    model = fit(loss, target.by("is_large"), CONTROLS, panel(1200, 3))
    assert_holds(model, [1, 3], widest=0.11)


def test_rows_of_no_weight_and_counted_rows_change_nothing_but_the_folds():
    table = panel().assign(n=1 + np.arange(1500) % 2)
    spoiled = pd.concat([table, table.head(200).assign(y=1e3, n=0)], ignore_index=True)
    expanded = table.loc[table.index.repeat(table.n)]
    ask = SquaredError("y"), Effect("a"), CONTROLS
    counted = fit(*ask, spoiled, counts="n", clusters="shop").summary().iloc[0]
    copied = fit(*ask, expanded, clusters="shop").summary().iloc[0]
    assert abs(counted.estimate - copied.estimate) < 0.5 * copied.std_error
    assert counted.std_error == pytest.approx(copied.std_error, rel=0.1)


def test_predictions_know_each_shop_and_survive_saving(tmp_path):
    table = panel(200, 10)
    old, new = table[table.year < 8], table[table.year >= 8]
    model = fit(SquaredError("y"), Effect("a"), CONTROLS, old)
    # The noise is 1, and a shop's level, from 8 rows, adds an eighth. Without it the error is 5.
    assert np.mean((model.predict(new, raw=True)["mean"] - new.y) ** 2) < 1.4
    with pytest.warns(UserWarning, match="is missing"):
        stranger = model.predict(new.assign(shop=None), raw=True)["mean"]
    assert abs(stranger.mean() - new.y.mean()) < 0.2
    model.save(tmp_path / "model")
    assert bd.load(tmp_path / "model").predict(new, raw=True).equals(model.predict(new, raw=True))


def test_a_smooth_whole_number_is_no_id():
    table = panel().assign(age=lambda t: np.rint(40 + 10 * t.x))
    model = fit(SquaredError("y"), Effect("a"), ["age"], table)
    assert model.result_.diagnostics.fixed_effects.empty


LEARNERS = {"outcome": Ridge(3), "propensity": Ridge(3)}


@pytest.mark.parametrize(
    ("loss", "target", "said"),
    [
        (losses.LogOddsRatio("bought", "a"), Mean(), "too few rows to be learned"),
        (RLearner("sales", "price", nuisances=LEARNERS), Mean(), "too few rows to be learned"),
        (losses.Quantile("y", 0.5), Effect("a"), "too few rows to be learned"),
        (losses.Logistic("bought"), Effect("a", of=Mean(output="log_odds")), "may bias it"),
        (SquaredError("y"), Effect("is_odd"), "never changes within a level of 'shop'"),
    ],
    ids=lambda each: type(each).__name__,
)
@pytest.mark.may_warn(
    "noise of their fixed effects",
    "too few rows to be learned",
    "move the effect far",
    "never changes within a level",
    "overlap is poor or absent",
)
def test_what_is_out_of_reach_warns(loss, target, said):
    table = panel().assign(is_odd=lambda t: t.number % 2)
    assert said in messages(fit(loss, target, CONTROLS, table))


@pytest.mark.may_warn("too few rows to be learned")
def test_a_quantile_compares_rows_within_levels():
    found = fit(losses.Quantile("y", 0.5), Effect("a"), CONTROLS, panel()).summary().iloc[0]
    assert abs(found.estimate - 1) < 3 * found.std_error < 0.6


def test_small_levels_do_not_warn_where_the_treatment_ignores_them():
    table = panel().assign(coin=lambda t: np.random.default_rng(1).integers(2, size=len(t)))
    assert "levels of" not in messages(
        fit(losses.Quantile("y", 0.5), Effect("coin"), CONTROLS, table)
    )


@pytest.mark.may_warn("is measured mostly in the levels")
def test_effects_that_follow_how_a_shop_is_treated_warn():
    table = panel(1500, 4).query("shop.isin(shop[a == 1])")
    model = fit(SquaredError("uneven"), Effect("a"), CONTROLS, table)
    assert "is measured mostly in the levels of 'shop'" in messages(model)
