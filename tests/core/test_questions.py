"""The answer is to the question that was asked, and what the user supplies is checked."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

import boostdml as bd
from boostdml import losses, targets
from boostdml.losses import SquaredError
from boostdml.targets import Effect, Mean, Policy, Projection, Shift

SQUARED = SquaredError("y")


def fit(loss, target, features, table, train=None, **arguments):
    return bd.AutoDML(loss, target, features, n_jobs=1, **arguments).fit(table, train=train)


def said(model):
    return "\n".join(map(str, model.result_.warnings))


@pytest.mark.parametrize("rule", ["pick", lambda row: row["x"] > 0])
def test_the_columns_of_a_rule_join_the_features(trial, rule):
    """The effect is 1 + x, so treating those with x > 0 gains half of 1.5 over treating none."""
    table = trial(3000).assign(a=lambda t: t.index % 2, pick=lambda t: t.x > 0)
    table["y"] = table.z + table.a * (1 + table.x) + table.dose - table.x / 2
    found = fit(SQUARED, Policy("a", rule) - Mean(at={"a": 0}), ["z"], table).summary().iloc[0]
    assert abs(found.estimate - 0.75) < 3 * found.std_error < 0.12


@pytest.mark.may_warn("which the model cannot see")
def test_a_rule_that_reads_an_identifier_warns(trial):
    table = trial().assign(email=lambda t: "p" + t.index.astype(str))
    rule = Policy("a", lambda row: np.char.endswith(row["email"].astype(str), "1"))
    assert "reads 'email', which the model cannot see" in said(fit(SQUARED, rule, ["x"], table))


@pytest.mark.may_warn("overlap is poor or absent", "which the model cannot see")
def test_a_custom_target_that_reads_an_unseen_column_warns(trial):
    target = targets.Custom(lambda theta, row: theta()[:, 0] * row["z"])
    assert "reads 'z', which the model cannot see" in said(fit(SQUARED, target, ["x"], trial()))
    assert not said(fit(SQUARED, target, ["x", "z"], trial()))


def test_the_chosen_structure_leaves_groups_free(trial):
    table = trial(900).assign(y=lambda t: t.x + t.a + t.dose)
    model = fit(SQUARED, Effect("a").by("g"), ["x"], table, structure="auto")
    assert model.summary().estimate.round(6).nunique() == 3


@pytest.mark.may_warn("overlap is poor or absent")
def test_the_chosen_structure_keeps_the_warning_of_no_overlap(trial):
    table = trial(1500).eval("made = a * (z + 1)").eval("y = x + a + made + dose")
    assert "overlap" in said(fit(SQUARED, Effect("a"), ["x", "z", "made"], table, structure="auto"))


@pytest.mark.may_warn("outside its observed range", "overlap is poor or absent")
def test_a_shift_warns_by_the_share_of_its_movement_past_a_cap(trial):
    table = trial(1000)
    assert not said(fit(SQUARED, Shift("dose", 0.01), ["x"], table))
    capped = table.assign(dose=table.dose.clip(upper=0))
    assert "outside its observed range" in said(fit(SQUARED, Shift("dose", 0.01), ["x"], capped))


def test_two_projections_of_one_target_keep_their_own_representers(trial):
    table = trial(600).eval("x = x + 2").eval("z = z + x")

    def errors(first, second):
        asked = [Projection(["x"], of=first), Projection(["x", "z"], of=second)]
        loss = losses.DRLearner("y", "a")
        return fit(loss, asked, ["x", "z"], table, structure="additive").summary().std_error

    assert_allclose(errors(*[Mean()] * 2), errors(Mean(), Mean()), rtol=1e-6)


def test_the_outcomes_of_rows_without_weight_do_not_reach_a_quantiles_kernel(trial):
    table = trial(600).assign(w=lambda t: 1.0 * (t.index >= 60))
    spoiled = table.assign(y=table.y.where(table.w > 0, 999))
    ask = losses.Quantile("y", 0.5), Effect("a"), ["x"]
    one, other = (fit(*ask, each, weights="w").summary() for each in (table, spoiled))
    assert_allclose(one.std_error, other.std_error, rtol=1e-6)


@pytest.mark.may_warn("overlap is poor or absent")
def test_each_target_has_its_own_warning(trial):
    table = trial(800).assign(first=lambda t: t.x > 0, second=lambda t: t.z > 0)
    found = said(fit(SQUARED, [Effect("first"), Effect("second")], ["x", "z"], table))
    assert "Effect('first')" in found
    assert "Effect('second')" in found


@pytest.mark.parametrize(
    ("nuisances", "warns"),
    [
        ({"propensity": "propensity"}, False),
        ({"propensity": "flipped"}, True),
        ({"outcome": LinearRegression()}, False),
        ({"outcome": "shuffled"}, True),
        ({"propensity": DecisionTreeRegressor()}, True),
    ],
)
@pytest.mark.may_warn("move the effect far", "worse than a constant")
def test_a_nuisance_that_is_worse_than_a_constant_warns(trial, nuisances, warns):
    table = trial(1500).eval("flipped = 1 - propensity").assign(shuffled=lambda t: t.y.values[::-1])
    loss = losses.RLearner("y", "a", controls=["x", "z"], nuisances=nuisances)
    assert ("worse than a constant" in said(fit(loss, Mean(), [], table))) == warns


@pytest.mark.parametrize(
    ("change", "fault"),
    [("x = x", None), ("x = x + 1", "the feature 'x'"), ("y = y + 1", "the outcome")],
)
@pytest.mark.may_warn("train differs from the table")
def test_a_training_sample_unlike_the_table_warns(trial, change, fault):
    model = fit(SQUARED, Effect("a"), ["x", "z"], trial(1000), trial(1000, seed=1).eval(change))
    assert f"train differs from the table in {fault}" in said(model) if fault else not said(model)


@pytest.mark.parametrize(
    ("loss", "target"),
    [
        (SQUARED, Effect("a")),
        (losses.Logistic("y"), Effect("a")),
        (losses.Poisson("y"), Effect("a")),
        (losses.DRLearner("y", "a"), Mean()),
        (losses.RLearner("y", "a"), Mean()),
    ],
    ids=lambda each: type(each).__name__,
)
@pytest.mark.may_warn("add data, or merge small groups")
def test_an_arm_without_events_warns_under_every_loss(trial, loss, target):
    table = trial(2000).assign(a=lambda t: 1 * (t.index < 60))
    table["y"] = 1 * (table.index % 50 == 0) * (1 - table.a)
    assert "no rows with a=1 and y>0" in said(fit(loss, target, ["x"], table))


@pytest.mark.may_warn("add data, or merge small groups", "of the variance of")
def test_uneven_amounts_need_more_buyers_than_even_ones(trial):
    table = trial(6000).assign(a=lambda t: 1 * (t.index < 600), buys=lambda t: t.index % 30 == 0)
    even, uneven = (table.assign(y=table.buys * np.exp(s * table.dose)) for s in (0.1, 1.2))
    assert not said(fit(SQUARED, Effect("a"), ["z"], even))
    assert "amounts that are so uneven" in said(fit(SQUARED, Effect("a"), ["z"], uneven))


@pytest.mark.parametrize(("lost", "warns"), [(0.2, False), (0.45, True)])
@pytest.mark.may_warn("almost never followed")
def test_rows_that_are_almost_never_followed_to_the_horizon_warn(trial, lost, warns):
    table, random = trial(3000), np.random.default_rng(1)
    table["abroad"] = random.random(3000) < 0.4
    life = random.geometric(expit(table.x - 3))
    end = random.geometric(np.where(table.abroad, lost, 0.05))
    table = table.assign(time=np.minimum(life, end), event=life <= end)
    model = fit(losses.Hazard("time", "event"), targets.Survival(8), ["x", "abroad"], table)
    assert ("almost never followed" in said(model)) == warns


@pytest.mark.may_warn("ignores how an effect may differ")
def test_a_rule_whose_column_the_structure_keeps_apart_warns(trial):
    rule = Policy("a", lambda row: row["z"] > 0)
    assert "keeps it apart" in said(fit(SQUARED, rule, ["x"], trial(), structure=[["x", "a"]]))


@pytest.mark.may_warn("which the model cannot see")
def test_a_rule_may_read_a_column_that_cannot_be_a_feature(trial):
    table = trial().assign(ratio=lambda t: t.z.mask(t.z > 0.9, np.inf))
    rule = Policy("a", lambda row: row["ratio"] > 0)
    assert "which the model cannot see" in said(fit(SQUARED, rule, ["x"], table))


@pytest.mark.parametrize(
    ("nuisances", "warns"),
    [
        ({"propensity": "half"}, True),
        ({"outcome": "in_sample"}, True),
        ({"propensity": "leaked"}, True),
        ({"propensity": "propensity"}, False),
        ({"outcome": LinearRegression()}, False),
    ],
    ids=str,
)
@pytest.mark.may_warn("move the effect far")
def test_nuisances_that_beat_a_constant_and_still_bias_the_effect_warn(trial, nuisances, warns):
    table = trial(2000).eval("y = y + 5 * a").assign(half=0.5, in_sample=lambda t: (t.y + t.x) / 2)
    table["leaked"] = 0.7 * table.propensity + 0.3 * table.a
    loss = losses.RLearner("y", "a", controls=["x", "z"], nuisances=nuisances)
    assert ("move the effect far" in said(fit(loss, Mean(), [], table))) == warns


@pytest.mark.parametrize(("share", "warns"), [(0.0, False), (0.5, True)])
@pytest.mark.may_warn("move the effect far")
def test_a_known_propensity_does_not_excuse_an_outcome_that_saw_its_row(trial, share, warns):
    table = trial(2000).eval(f"guess = x + {share} * (y - x)")
    loss = losses.RLearner("y", "a", nuisances={"propensity": "propensity", "outcome": "guess"})
    assert ("['outcome'], move" in said(fit(loss, Mean(), [], table))) == warns


@pytest.mark.may_warn("add data, or merge small groups")
def test_a_projection_counts_the_arms_in_each_of_its_levels(trial):
    table = trial().assign(few=lambda t: (t.a == 0) & (t.index < 50))
    model = fit(losses.DRLearner("y", "a", controls=["x"]), Projection(["few"]), [], table)
    assert "about 0 rows with a=1 in the group few=" in said(model)


@pytest.mark.may_warn("ignores how an effect may differ")
def test_another_target_does_not_hide_that_a_rule_is_kept_from_its_treatment(trial):
    asked = [Policy("a", lambda row: row["z"] > 0), Effect("b")]
    model = fit(SQUARED, asked, ["x", "z"], trial(), structure=[["x", "a"], ["z", "b"]])
    assert "reads 'z', but" in said(model)
