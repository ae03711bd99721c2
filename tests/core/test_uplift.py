"""Groups by rank, the gain curve, and rules for whom to treat."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import boostdml as bd
from boostdml.data.features import Encoder
from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.table import Table
from boostdml.learners.engine import Engine
from boostdml.losses import SquaredError
from boostdml.targets import Effect, Mean, Policy
from boostdml.uplift.gains import Ranks, top_gains
from boostdml.uplift.question import Question
from boostdml.uplift.ranking import N_FOLDS, Scored
from boostdml.uplift.rule import learn_rule

LOSS = SquaredError("y")


@pytest.fixture(scope="module")
def table(trial):
    """The effect is 1 + 3x."""
    rows = trial(1200)
    return rows.assign(y=rows.y + 2 * rows.a * rows.x, arm=np.where(rows.a, "drug", "placebo"))


@pytest.fixture(scope="module")
def model(table):
    return bd.AutoDML(LOSS, Effect("arm", levels=("placebo", "drug")), ["x", "z", "g"]).fit(table)


@pytest.fixture(scope="module")
def found(model, table):
    return bd.heterogeneity(model, table, cost=1.6)


def points_of(table):
    encoder = Encoder.learn(Table.of(table), list(table))
    return Points.of(encoder, encoder.encode(Table.of(table)))


def test_every_figure_is_near_its_truth(found, model):
    groups, gain = found.groups, found.gain
    assert list(groups) == list(model.summary())
    assert np.all(np.abs(groups.estimate - [-1.4, -0.2, 1, 2.2, 3.4]) < 3.5 * groups.std_error)
    assert groups.estimate.mean() == pytest.approx(model.summary().estimate[0])
    assert (gain.share * (2.4 - 3 * gain.share)).between(gain.ci_low, gain.ci_high).all()
    assert found.test.estimate == pytest.approx(0.5, abs=3 * found.test.std_error)
    assert found.test.p_value < 1e-10
    assert found.importance["x"] > 0.9
    assert found.rule_value.estimate == pytest.approx(0.48, abs=3 * found.rule_value.std_error)
    assert [len(each.lines) for each in found.plot()] == [2, 3, 0]


@pytest.mark.may_warn("learned from this table", "ignores how an effect may differ")
def test_a_policy_follows_the_rule_but_not_on_its_own_table(found, table, classical):
    assert str(found.rule).startswith("treat if x > 0.")
    assert np.mean((found.rule(table) == "drug") == (table.x > 0.2)) > 0.9
    policy = Policy("arm", found.rule)
    new = classical(LOSS, policy, ["z"], table.iloc[1:])
    assert list(new.feature_names_in_) == ["z", "arm", "x"]
    assert "this table's outcomes" not in repr(new.result_.warnings)
    own = classical(LOSS, policy - Mean(), ["z"], table[::-1])
    assert any("this table's outcomes" in str(each) for each in own.result_.warnings)


def test_a_constant_effect_gains_nothing_from_a_rule(table):
    rows = table.assign(y=table.y - 3 * table.a * table.x)
    model = bd.AutoDML(LOSS, Effect("a"), ["x", "z"], structure="additive").fit(rows)
    found = bd.heterogeneity(model, rows, n_groups=2)
    assert found.test.p_value > 0.01
    assert str(found.rule) == "treat everyone"
    assert found.rule_value.tolist() == [0, 0, 1]


def test_a_negated_effect_treats_those_whose_outcome_falls(table):
    rows = table.assign(y=-table.y)
    model = bd.AutoDML(LOSS, Effect("a"), ["x"], weights="w", clusters="site").fit(rows)
    found = bd.heterogeneity(model, rows, target=-10 * Effect("a"), cost=10)
    assert found.rule({"x": [-0.5, 0.5]}).tolist() == [0, 1]
    assert found.rule_value.estimate == pytest.approx(7.5, abs=3 * found.rule_value.std_error)


def test_the_rows_of_a_pair_do_not_rank_each_other():
    random = np.random.default_rng(0)
    pair, names = np.arange(600) // 2, [f"x{at}" for at in range(8)]
    level, a = random.normal(size=300)[pair], np.arange(600) % 2
    # Some pairs are treated whole, and have higher outcomes, so the pairs need fixed effects.
    a = np.where(np.abs(level) > 1, level > 0, a)
    rows = pd.DataFrame(random.normal(size=(300, 8))[pair], columns=names)
    rows = rows.assign(
        pair=[f"p{each}" for each in pair], a=a, y=3 * level + a + random.normal(size=600)
    )
    model = bd.AutoDML(LOSS, Effect("a"), [*names, "pair"]).fit(rows)
    assert len(model.result_.diagnostics.fixed_effects)
    scored = Question.of(model, None, rows).scored(random).in_folds(N_FOLDS, random)
    assert np.array_equal(scored.sample.fold[::2], scored.sample.fold[1::2])


def test_a_rule_for_a_dose_is_no_policy(table):
    model = bd.AutoDML(LOSS, bd.targets.Shift("dose", 0.1), ["x"]).fit(table[:300])
    rule = bd.heterogeneity(model, table[:300]).rule
    with pytest.raises(ValueError, match="whose dose"):
        model.set_params(target=Policy("dose", rule)).fit(table)


def test_no_fold_judges_itself_or_its_own_judge(table):
    rows = table[["x"]]
    whole = Scored(points_of(rows), np.zeros(1200), Sample.of(Table.of(rows)), Engine(bd.XGBoost()))
    scored = whole.in_folds(N_FOLDS, np.random.default_rng(0))
    judges = [set(scored.judging(fold).sample.fold) for fold in range(N_FOLDS)]
    assert all(judges)
    assert not any(
        fold in judges[other] for fold in range(N_FOLDS) for other in {fold, *judges[fold]}
    )


def test_a_gains_error_matches_its_spread_with_ties_and_a_steep_effect():
    sample, random = Sample.of(Table.of(pd.DataFrame(index=range(400)))), np.random.default_rng(0)
    gains, errors = [], []
    for _ in range(400):
        x = random.uniform(size=400).round(1)
        gain, influence = top_gains(
            9 + 10 * x + random.normal(size=400), Ranks.of(x, sample), sample, [0.3]
        )
        gains.append(gain[0])
        errors.append(influence.std() / 20)
    assert np.mean(errors) == pytest.approx(np.std(gains), rel=0.12)


@pytest.mark.parametrize(
    ("wanted", "text"),
    [
        ("x > 0.5 and x <= 1.5", "treat if 0.5 < x <= 1.5"),
        ("g != 'b' and x <= 1", "treat if x <= 1 and g is not 'b'"),
        ("gappy != gappy", "treat if gappy is missing"),
        ("gappy != gappy or gappy > 1", "treat if (gappy > 1 or is missing)"),
        ("stamp > 1700000000000000", "treat if stamp > 1700000000000000"),
        ("x > 5", "treat no one"),
    ],
)
def test_a_rule_says_and_does_what_was_planted(wanted, text):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.uniform(0, 2, 4000), "g": random.choice(list("abcd"), 4000)})
    rows["gappy"] = np.where(random.random(4000) < 0.2, np.nan, random.uniform(0, 2, 4000))
    rows["stamp"] = 1.7e15 + random.integers(-3, 4, 4000)
    treated = rows.eval(wanted).to_numpy()
    rule = learn_rule(points_of(rows), treated - 0.5, np.ones(4000))
    assert str(rule) == text
    assert_allclose(rule(rows), treated)


def test_what_is_no_single_effect_or_another_table_is_refused(model, table):
    for target in (Mean(), Effect("a", scale="ratio"), Effect("a", among="treated")):
        with pytest.raises(ValueError, match="needs one effect"):
            bd.heterogeneity(model, table, target=target)
    with pytest.raises(bd.DataError, match="table of the fit"):
        bd.heterogeneity(model, table.head(500))
