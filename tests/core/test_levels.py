"""Shops of a few rows each, beside awkward ids, rules, lists of targets and missing outcomes."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import boostdml as bd
from boostdml.losses import DRLearner, Hazard, SquaredError
from boostdml.targets import AverageDerivative, Effect, Mean, Policy, Survival

SALES, SLOPE = SquaredError("sales"), AverageDerivative("price")


def shops(sizes=(4,) * 400):
    """Better shops charge more and sell more. The slope in the price is -1."""
    random, number = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    quality, size = random.normal(size=(2, len(sizes)))[:, number]
    x, noise, cost = random.normal(size=(3, len(number)))
    price = quality + cost / 2
    columns = {
        "number": number,
        "shop": [f"s{each}" for each in number],
        "quality": quality,
        "revenue": (10_000 * size).round(),
        "x": x,
        "a": random.integers(2, size=len(x)),
        "price": price,
        "sales": 2 * quality - price + x + noise,
        "luck": random.random(len(x)),
    }
    return pd.DataFrame(columns)


def fit(loss, target, features, table, **arguments):
    return bd.AutoDML(loss, target, features, n_jobs=1, **arguments).fit(table)


def said(model):
    return "\n".join(map(str, model.result_.warnings))


def assert_right(model, truth, widest):
    found = model.summary().iloc[0]
    assert abs(found.estimate - truth) < 3 * found.std_error < 3 * widest


def mostly_single():
    return shops(np.random.default_rng(1).geometric(0.78, 1500))


@pytest.mark.parametrize("step", [1, 0.01])
@pytest.mark.may_warn("so its effect is measured there")
def test_the_column_of_the_clusters_is_an_id_whatever_its_numbers(step):
    table = mostly_single().eval("number = number * @step")
    assert_right(fit(SALES, SLOPE, ["number", "x"], table, clusters="number"), -1, 0.15)


def test_an_amount_that_is_jagged_only_in_the_outcome_is_no_id():
    table = shops().assign(age=lambda t: (60 * t.luck).round()).eval("sales = sales + age % 2 * 3")
    assert fit(SALES, Effect("a"), ["age", "x"], table).result_.diagnostics.fixed_effects.empty


def test_integer_ids_that_barely_move_the_treatment_still_get_fixed_effects():
    table = shops().eval("a = luck < 0.5 + quality / 12").eval("sales = sales + price + a")
    assert_right(fit(SALES, Effect("a"), ["number", "x"], table), 1, 0.07)


def test_codes_with_leading_zeros_are_labels():
    table = shops((1, 2) * 500).assign(code=lambda t: t.number.map("{:06d}".format))
    assert_right(fit(SALES, SLOPE, ["code", "x"], table), -1, 0.15)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (mostly_single, "was read as an amount"),
        (lambda: shops().assign(number=lambda t: t.number + 1e17), "have been merged"),
        (lambda: shops().assign(number=lambda t: t.number.mask(t.luck < 0.1)), "share one fixed"),
    ],
)
@pytest.mark.may_warn("was read as an amount", "have been merged", "share one fixed effect")
def test_ids_that_leave_rows_confounded_warn(table, words):
    assert words in said(fit(SALES, SLOPE, ["number", "x"], table()))


def test_a_whole_number_that_describes_clusters_still_shapes_the_effect():
    table = shops().eval("sales = sales + a * revenue / 5000")
    model = fit(DRLearner("sales", "a"), Mean(), ["revenue"], table, clusters="shop")
    assert np.corrcoef(model.predict(table, raw=True).iloc[:, 0], table.revenue)[0, 1] > 0.9


@pytest.mark.may_warn("ignores how an effect may differ")
def test_a_rule_that_picks_small_shops_warns_and_its_column_of_choices_is_right():
    table = shops().eval("pilot = number % 2").eval("sales = sales + a * (4 * pilot - 2)")
    pilots, none = table.shop[table.pilot == 1].unique(), Mean(at={"a": 0})
    rule = Policy("a", lambda row: np.isin(row["shop"], pilots))
    assert "its levels have too few rows" in said(fit(SALES, rule - none, ["x"], table))
    assert_right(fit(SALES, Policy("a", "pilot") - none, ["x", "shop"], table), 1, 0.1)


@pytest.mark.may_warn(
    "rows or clusters have",
    "overlap is poor or absent",
    "add data, or merge small groups",
    "of the variance of",
)
def test_a_target_that_sets_the_shop_leaves_the_others_their_fixed_effects():
    model = fit(SALES, [SLOPE, Mean(at={"shop": "s1"})], ["shop"], shops())
    pd.testing.assert_frame_equal(
        model.summary()[:1], fit(SALES, SLOPE, ["shop"], shops()).summary()
    )


@pytest.mark.may_warn("too few rows to be learned", "of the variance of")
def test_clusters_that_differ_in_price_warn_under_a_loss_without_fixed_effects():
    table = shops((25,) * 40).eval("left = luck < 0.3").assign(months=lambda t: 1 + t.index % 6)
    slope = AverageDerivative("price", of=Survival(3))
    model = fit(Hazard("months", "left"), slope, ["shop"], table, clusters="shop")
    assert "Hazard has no fixed effects" in said(model)


def test_a_mean_allows_for_shops_that_report_more_seldom():
    table = shops((12,) * 150)
    gappy = table.assign(sales=table.sales.where(table.luck < expit(1 + table.quality)))
    assert gappy.sales.mean() - table.sales.mean() > 0.15
    model = fit(SALES, Mean(), ["x", "shop"], gappy, missing="at_random")
    assert_right(model, table.sales.mean(), 0.05)


@pytest.mark.parametrize(("target", "warns"), [(Mean(at={"a": 1}), True), (Effect("a"), False)])
@pytest.mark.may_warn("have no outcome at all")
def test_shops_with_no_outcome_warn_unless_their_level_cancels(target, warns):
    table = shops().assign(sales=lambda t: t.sales.where(t.number % 4 > 0))
    model = fit(SALES, target, ["x", "shop"], table, missing="at_random")
    assert ("have no outcome at all" in said(model)) == warns
    assert model.summary().std_error[0] < 0.2


@pytest.mark.may_warn("is measured mostly in the levels")
def test_the_doubly_robust_loss_warns_of_effects_that_follow_a_shops_size():
    table = shops((2,) * 1000 + (30,) * 60).eval("a = luck < 1 / (1 + exp(-quality))")
    table["sales"] += table.price + 3 * table.a * (table.number >= 1000)
    model = fit(DRLearner("sales", "a", controls=["shop", "x"]), Mean(), [], table)
    assert "is measured mostly in the levels" in said(model)


def test_small_numbered_shops_that_barely_differ_in_treatment_get_fixed_effects():
    table = shops((3,) * 1000).eval("a = 1 * (luck < 0.5 + 0.04 * quality)")
    table["sales"] += table.price + table.quality + table.a
    assert_right(fit(SALES, Effect("a"), ["number", "x"], table), 1, 0.06)


def test_shops_that_barely_differ_in_their_gaps_get_fixed_effects():
    table = shops((6,) * 400).eval("sales = sales + price")
    gappy = table.assign(sales=table.sales.where(table.luck < 0.7 + 0.05 * table.quality))
    model = fit(SALES, Mean(), ["shop", "x"], gappy, missing="at_random")
    assert model.summary().estimate.iloc[0] == pytest.approx(table.sales.mean(), abs=0.06)


@pytest.mark.may_warn("was read as an amount")
def test_standardised_ids_are_named():
    table = shops().eval("number = (number - 200) / 115")
    assert "'number' was read as an amount" in said(fit(SALES, SLOPE, ["number", "x"], table))


@pytest.mark.parametrize(
    ("further", "warning"),
    [("a * quality", "the effect differs"), ("x * quality", "bearing of 'x'"), ("a * x", "")],
)
@pytest.mark.may_warn(
    "is measured mostly in the levels", "differs with how a level", "of the variance of"
)
def test_slopes_that_trend_with_a_shops_treatment_warn_of_a_policys_gain(further, warning):
    table = shops((50,) * 40)
    table["a"] = 1 * (table.luck < expit(table.quality))
    table = table.eval(f"sales = sales + price + {further}")
    gain = Policy("a", lambda row: row["x"] > 0) - Mean()
    told = said(fit(SALES, gain, ["shop", "x"], table, clusters="shop"))
    assert warning in told if warning else not told
