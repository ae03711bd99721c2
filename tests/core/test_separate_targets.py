"""A target's answer depends on that target alone."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import boostdml as bd
from boostdml.losses import Hazard, Logistic, Product, SquaredError
from boostdml.targets import Effect, Mean, Policy, Ratio, Survival

SPEND = SquaredError("spend")
OFFER, OPENED = Effect("offer"), Effect("opened")


@pytest.fixture(scope="module")
def mailing():
    """The offer adds 1.5 to spend, all of it through opening the message, which adds 2.5."""
    random = np.random.default_rng(3)
    offer, age = random.integers(2, size=1000), random.uniform(20, 60, 1000)
    opened = 1 * (random.random(1000) < 0.2 + 0.6 * offer)
    spend = age / 10 + 2.5 * opened + random.normal(size=1000)
    return pd.DataFrame({"offer": offer, "opened": opened, "age": age, "spend": spend})


def numbers(model):
    return model.summary()[["estimate", "std_error", "ci_low", "ci_high"]].to_numpy()


@pytest.fixture(scope="module")
def alone(mailing):
    return bd.AutoDML(SPEND, OFFER, ["age"]).fit(mailing)


@pytest.mark.parametrize(
    "other",
    [
        Mean().by("opened"),
        OPENED,
        Mean(at={"opened": 1}),
        Policy("offer", lambda r: r["opened"] > 9),
    ],
    ids=repr,
)
def test_an_effect_is_not_adjusted_for_another_targets_column(mailing, alone, other):
    model = bd.AutoDML(SPEND, [other, OFFER], ["age"]).fit(mailing)
    assert_allclose(numbers(model)[-1:], numbers(alone), rtol=1e-12)
    assert numbers(model)[-1, 0] == pytest.approx(1.5, abs=0.3)
    assert model.predict(mailing, target=OFFER).equals(alone.predict(mailing))
    assert_allclose(model.sensitivity().ci_low.iloc[-1], alone.sensitivity().ci_low[0])


def test_each_side_of_a_formula_has_its_own_model(mailing, tmp_path):
    older = mailing.assign(old=mailing.age > 40)
    gap = OPENED - OFFER
    asked = [OPENED, OFFER, gap, Ratio(OFFER, OPENED), OPENED.by("old"), OFFER.by("old")]
    model = bd.AutoDML(SPEND, [*asked, gap.by("old"), OFFER.by("opened")], ["age"]).fit(older)
    value, covariance = model.summary().estimate.to_numpy(), model.result_.covariance.to_numpy()
    assert_allclose(value[2:4], [value[0] - value[1], value[1] / value[0]])
    assert_allclose(value[8:10], value[4:6] - value[6:8])
    assert covariance[2, 2] == pytest.approx([1, -1] @ covariance[:2, :2] @ [1, -1])
    model.save(tmp_path / "model")
    rows = bd.load(tmp_path / "model").predict(older, target=[OPENED, OFFER, gap]).to_numpy()
    assert_allclose(rows[:, 2], rows[:, 0] - rows[:, 1])
    assert rows[:, 1].mean() == pytest.approx(1.5, abs=0.3)


def test_uplift_is_not_ranked_by_another_targets_column(mailing):
    model = bd.AutoDML(SPEND, [OFFER, Mean().by("opened")], ["age"]).fit(mailing)
    uplift = bd.heterogeneity(model, mailing, target=OFFER)
    assert uplift.groups.estimate.mean() == pytest.approx(1.5, abs=0.3)


def test_a_structure_may_name_a_column_that_only_one_target_adds(mailing):
    model = bd.AutoDML(SPEND, [Mean(), OFFER], ["age"], structure=[["offer", "age"]])
    assert numbers(model.fit(mailing))[0, 0] == pytest.approx(mailing.spend.mean(), abs=0.01)
    with pytest.raises(ValueError, match="'ofer', not a feature"):
        model.set_params(structure=[["ofer", "age"]]).fit(mailing)


def test_a_treatment_gives_no_fixed_effects_to_a_plain_mean(mailing):
    shops = mailing.assign(shop=[f"s{at % 200}" for at in range(1000)])
    features = ["age", "offer", "shop"]
    both, mean = (bd.AutoDML(SPEND, t, features).fit(shops) for t in ([Mean(), OFFER], Mean()))
    assert_allclose(numbers(both)[:1], numbers(mean), rtol=1e-12)


def test_values_that_print_alike_share_no_weights(classical, mailing):
    """NumPy prints only the ends of a long array."""
    table = pd.concat([mailing, mailing.assign(age=mailing.age + 0.1)], ignore_index=True)
    none, middle = np.zeros(2000), np.r_[np.zeros(5), np.ones(1990), np.zeros(5)]
    mean = Mean()
    asked = [Effect("opened", of=Mean(at={"offer": each})) for each in (none, middle)]
    asked += [Policy("offer", lambda row, v=each: v, of=mean) for each in (none, middle)]
    together = numbers(classical(SPEND, asked, ["age"], table))
    assert_allclose(together, [numbers(classical(SPEND, t, ["age"], table))[0] for t in asked])


def test_a_groups_one_value_meets_each_of_its_horizons(subscribers):
    table, loss = subscribers(), Hazard("time", "event")
    asked = [
        Survival([2, 4]).by("a") / Survival(1).by("a"),
        (Survival([2, 4]) / Survival(1)).by("a"),
    ]
    apart, together = np.split(numbers(bd.AutoDML(loss, asked, []).fit(table)), 2)
    assert_allclose(apart, together)


@pytest.mark.parametrize(
    ("broken", "cause"),
    [
        (Mean().by("country"), "too few for an interval"),
        (Effect("offer", of=Mean() - 100, scale="ratio"), "needs means above 0"),
        (Mean() / (Mean() - Mean()), "not finite"),
        (bd.targets.Custom(lambda theta, row: np.log(theta()[:, 0] - 4)), "not finite"),
    ],
    ids=["thin group", "negative ratio", "division by zero", "undefined"],
)
def test_a_target_that_fails_leaves_the_others(mailing, alone, broken, cause, tmp_path):
    table = mailing.assign(country=["Peru"] + ["Chile"] * 999)
    with pytest.warns(bd.ModelWarning, match=f"has no interval.*{cause}"):
        model = bd.AutoDML(SPEND, {"broken": broken, "offer": OFFER}, ["age"]).fit(table)
    assert np.isnan(numbers(model)[0, 1:]).all()
    assert_allclose(numbers(model)[1:], numbers(alone), rtol=1e-12)
    assert model.summary(details=True, simultaneous=True).warning[1] == ""
    assert_allclose(model.sensitivity().ci_low[1], alone.sensitivity().ci_low[0])
    model.report(tmp_path / "page.html", table)
    assert not re.search(r"[ >+]nan[ <%]", (tmp_path / "page.html").read_text())
    with pytest.raises(bd.DataError, match=cause):
        bd.AutoDML(SPEND, broken, ["age"]).fit(table)


def test_a_misspelt_column_is_still_refused(mailing):
    both = Product({"spend": SPEND, "opened": Logistic("opened")})
    with pytest.raises(bd.DataError, match="no column 'ofer'"):
        bd.AutoDML(both, [Mean(part="spend"), Mean(part="spend").by("ofer")], []).fit(mailing)
