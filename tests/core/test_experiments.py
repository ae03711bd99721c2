"""Known chances, several arms and outcomes, the sample's interval, and balance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import boostdml as bd
from boostdml.losses import DRLearner, Logistic, LogRelativeRisk, Product, RLearner, SquaredError
from boostdml.targets import Contrasts, Effect, Mean, Ratio

LOSS = SquaredError("y")


@pytest.fixture(scope="module")
def ramp_up():
    """Later customers spend more, respond more, and were treated more often. The effect is 2."""
    random = np.random.default_rng(0)
    late, x = random.integers(2, size=2000), random.normal(size=2000)
    chance = np.where(late, 0.5, 0.05)
    a = random.binomial(1, chance)
    y = x + 5 * late + a * 4 * late + random.normal(size=2000)
    return pd.DataFrame({"x": x, "a": a, "y": y, "chance": chance, "half": 1 - chance})


@pytest.mark.parametrize(
    ("loss", "target", "structure"),
    [
        (LOSS, Effect("a"), "full"),
        (LOSS, Effect("a"), "linear"),
        (DRLearner("y", "a"), Mean(), "full"),
    ],
)
def test_known_chances_undo_a_ramp_up_that_no_feature_shows(ramp_up, loss, target, structure):
    model = bd.AutoDML(loss, target, ["x"], structure=structure, assignment={"a": "chance"})
    found = model.fit(ramp_up).summary().iloc[0]
    assert abs(found.estimate - 2) < 3 * found.std_error < 1.2
    assert_allclose(model.result_.nuisances.propensity, ramp_up.chance)
    assert not model.result_.warnings


@pytest.mark.parametrize(
    ("given", "message"), [(0.2, "ratio mismatch"), ("flipped", "differ in flipped")]
)
@pytest.mark.may_warn("sample ratio mismatch", "by more than assignment")
def test_chances_that_the_arms_contradict_are_warned_of(classical, ramp_up, given, message):
    table = ramp_up.assign(flipped=0.55 - ramp_up.chance)
    model = classical(LOSS, Effect("a"), ["x"], table, assignment={"a": given})
    assert message in str(model.result_.warnings[0])


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ({"a": 50}, "strictly between 0 and 1"),
        ({"a": "x"}, "not between 0 and 1"),
        ({"g": 0.5}, "give each arm's chance"),
        ({"g": {"east": 0.5, "west": 0.5}}, "an arm with no chance"),
        ({"g": {"east": 0.5, "west": 0.3, "North": 0.2}}, "'North', which is repeated or not"),
        ({"g": {"east": 0.5, "west": 0.3, "north": 0.3}}, "do not add up to 1"),
    ],
)
def test_impossible_chances_are_refused(classical, trial, assignment, message):
    with pytest.raises(ValueError, match=message):
        classical(LOSS, Effect("a"), ["x"], trial(), assignment=assignment)


def test_contrasts_of_several_outcomes_are_the_effects_one_by_one(classical, trial):
    both, table = Product({"y": LOSS, "b": Logistic("b")}), trial()
    model = classical(both, Contrasts("g", "north", of=Mean(part=["y", "b"])), ["x"], table)
    found = model.summary(details=True)
    assert list(found.g + found.part.astype(str)) == ["easty", "eastb", "westy", "westb"]
    pairs = zip(found.g, found.part, strict=True)
    effects = [Effect("g", levels=("north", arm), of=Mean(part=part)) for arm, part in pairs]
    assert_allclose(
        found.iloc[:, 2:7], classical(both, effects, ["x"], table).summary().iloc[:, 2:]
    )
    assert list(model.predict(table[["x"]], target=model.target)) == model.result_.names


@pytest.mark.parametrize("loss", [RLearner, DRLearner, LogRelativeRisk])
def test_labelled_arms_give_what_0_and_1_do(classical, trial, loss):
    table = trial().assign(arm=lambda rows: np.where(rows.a, "drug", "placebo"))
    found = classical(loss("c", "arm", levels=("placebo", "drug")), Mean(), ["x"], table).summary()
    expected = classical(loss("c", "a"), Mean(), ["x"], table).summary()
    assert_allclose(found.estimate, expected.estimate, atol=0.2 * expected.std_error[0])
    with pytest.raises(bd.DataError, match="levels="):
        classical(loss("c", "arm"), Mean(), ["x"], table)
    with pytest.raises(bd.DataError, match="Contrasts"):
        classical(loss("c", "g", levels=("east", "west")), Mean(), ["x"], table)


def test_a_ratio_tests_1_and_a_display_says_so(classical, trial):
    sides = Mean(at={"g": "east"}), Mean(at={"g": "west"})
    asked = [
        Ratio(*sides),
        sides[0] / sides[1],
        Effect("g", levels=("west", "east"), scale="ratio"),
    ]
    model = classical(Logistic("b"), asked, ["x"], trial())
    found = model.summary()
    assert_allclose(found.iloc[0, 2:].astype(float), found.iloc[1, 2:].astype(float))
    assert_allclose(found.iloc[0, 2:].astype(float), found.iloc[2, 2:].astype(float), rtol=0.05)
    nulls = [line.split()[-1] for line in repr(model.result_).splitlines()]
    assert nulls == ["null", "1.0", "1.0", "1.0"]


def test_known_chances_leave_a_slope_between_the_arms_alone(classical, trial):
    slope, thirds = bd.targets.AverageDerivative("n"), {"n": dict.fromkeys([1, 2, 3], 1 / 3)}
    found = [classical(LOSS, slope, ["x"], trial(), assignment=each) for each in (thirds, None)]
    pd.testing.assert_frame_equal(*(each.summary() for each in found))


def test_the_samples_error_is_that_of_the_residuals(classical, trial):
    table = trial()
    model = classical(LOSS, [Mean(), 2 * Mean().by("a")], ["a", "x"], table)
    squares = (table.y - model.result_.theta["mean"]) ** 2
    expected = [
        squares.sum() ** 0.5 / 400,
        *(2 * squares.groupby(table.a).sum() ** 0.5 / table.groupby("a").size()),
    ]
    found = model.summary(population="sample")
    assert_allclose(found.std_error, expected, rtol=1e-6)
    assert_allclose(found.estimate, model.summary().estimate)


@pytest.mark.parametrize(
    ("loss", "target"),
    [
        (Logistic("b"), Effect("a")),
        (Logistic("b"), Effect("a", scale="ratio", among="treated")),
        (DRLearner("b", "a"), Mean()),
    ],
)
def test_balance_has_the_usual_standardised_differences(trial, loss, target):
    table = trial(1000)
    result = bd.AutoDML(loss, target, ["x", "z"]).fit(table).result_
    chance, arms = result.nuisances.propensity, table.groupby("a")[["x", "z"]]
    assert np.abs(chance - table.propensity).mean() < 0.05
    weight = np.where(table.a, 1 / chance, 1 / (1 - chance))
    weight = weight * (chance if getattr(target, "among", "") == "treated" else 1)
    weighted = [np.average(table[["x", "z"]], 0, weight * (table.a == arm)) for arm in (0, 1)]
    balance, spread = result.diagnostics.balance, np.sqrt(arms.var(ddof=0).mean())
    assert list(balance.feature) == ["x", "z"]
    assert_allclose(balance.before, arms.mean().diff().iloc[1] / spread)
    assert_allclose(balance.after, (weighted[1] - weighted[0]) / spread)
