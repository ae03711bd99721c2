"""Outcomes that are missing at random."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import boostdml as bd
from boostdml import losses
from boostdml.losses import SquaredError
from boostdml.targets import Effect, Mean


def with_drop_out(size=3000, seed=0):
    """Those whom the treatment helps least are lost most, so complete cases overstate it."""
    random = np.random.default_rng(seed)
    x, z = random.uniform(-1, 1, (2, size))
    a = random.binomial(1, expit(x))
    effect, hidden = 0.5 + z, random.normal(size=size)
    took = a + hidden / 2
    outcomes = {
        "y": x + 2 * a * effect + random.normal(size=size),
        "b": np.where(random.random(size) < expit(x + 3 * a * z), "Yes", "No"),
        "c": random.poisson(np.exp(x / 2 + a * effect)),
        "gain": x + 2 * took * effect + hidden,
        "days": np.ones(size),
    }
    is_seen = pd.Series(random.random(size) < expit(1 + 2 * z - a / 2))
    return pd.DataFrame(outcomes).where(is_seen, axis=0).assign(x=x, z=z, a=a, took=took)


def fit(loss, target, table, features=("x", "z"), **arguments):
    return bd.AutoDML(loss, target, features, missing="at_random", **arguments).fit(table)


def squared_gap(theta, row):
    return (theta[:, 0] - row["y"]) ** 2


@pytest.mark.parametrize(
    ("loss", "target", "truth"),
    [
        (SquaredError("y"), Effect("a"), 1),
        (losses.Logistic("b"), Effect("a"), 0),
        (
            losses.Poisson("c", exposure="days"),
            Effect("a", scale="ratio"),
            np.exp(0.5) * np.sinh(1),
        ),
        (losses.Quantile("y", 0.5), Effect("a"), 1),
        (losses.Custom(squared_gap, ["y"], ["mean"]), Effect("a"), 1),
        (losses.RLearner("y", "a"), Mean(), 1),
        (losses.DRLearner("y", "a"), Mean(), 1),
        (losses.LogOddsRatio("b", "a"), Mean(), 0),
        (losses.LogRelativeRisk("c", "a"), Mean(), 0.5),
        (losses.DRIV("gain", "took", "a"), Mean(), 1),
    ],
    ids=lambda each: type(each).__name__,
)
def test_the_answer_is_that_of_all_rows_and_not_of_the_complete_ones(loss, target, truth):
    table = with_drop_out()
    model = fit(loss, target, table)
    found, complete = model.summary().iloc[0], fit(loss, target, table.dropna()).summary().iloc[0]
    assert abs(found.estimate - truth) < 3 * found.std_error
    assert abs(complete.estimate - truth) > 3 * found.std_error
    assert not model.result_.warnings


@pytest.mark.parametrize(
    ("loss", "target"), [(SquaredError("y"), Effect("a")), (losses.DRLearner("y", "a"), Mean())]
)
def test_no_seen_outcome_stands_in_for_the_missing_ones(loss, target):
    """The first seen row fills the gaps, and here it has no weight."""
    table = with_drop_out(600).assign(w=1.0)
    tables = [pd.concat([table.head(1).assign(y=y, w=0.0), table]) for y in (0.0, 1e3)]
    one, other = (fit(loss, target, each, weights="w").summary() for each in tables)
    assert_allclose(one[["estimate", "std_error"]], other[["estimate", "std_error"]], rtol=1e-6)


def test_with_one_category_it_is_post_stratification():
    table = with_drop_out().assign(band=lambda t: np.where(t.z > 0, "high", "low"))
    found = fit(SquaredError("y"), Mean(), table, ["band"], structure="linear", n_folds=1)
    expected = table.groupby("band").y.transform("mean").mean()
    assert abs(found.summary().estimate[0] - expected) < 0.05 * found.summary().std_error[0]


def test_a_complete_table_gives_what_it_gave_without_the_option(trial):
    plain = bd.AutoDML(SquaredError("y"), Effect("a"), ["x", "z"]).fit(trial())
    assert fit(SquaredError("y"), Effect("a"), trial()).summary().equals(plain.summary())


def test_one_gap_hardly_matters(trial):
    table = trial().assign(gappy=lambda t: t.y.where(t.index != 7))
    whole, gappy = (fit(SquaredError(c), Effect("a"), table).summary() for c in ("y", "gappy"))
    assert abs(gappy.estimate[0] - whole.estimate[0]) < 0.5 * whole.std_error[0]


@pytest.mark.may_warn("almost never seen")
def test_rows_of_a_kind_that_is_never_seen_warn():
    table = with_drop_out(1500).assign(y=lambda t: t.y.where(t.x < 0.6))
    model = fit(SquaredError("y"), Effect("a"), table)
    assert any("almost never seen" in str(each) for each in model.result_.warnings)


@pytest.mark.may_warn("of the variance of")
def test_refusals_name_the_remedy():
    table = with_drop_out(300)
    with pytest.raises(bd.DataError, match="missing='at_random'"):
        bd.AutoDML(SquaredError("y"), Effect("a"), ["x"]).fit(table)
    with pytest.raises(bd.DataError, match="missing in all rows"):
        fit(SquaredError("y"), Effect("a"), table.assign(y=np.nan))
    with pytest.raises(bd.DataError, match="treatment column 'c' is missing"):
        fit(losses.RLearner("y", "c"), Mean(), table)
    with pytest.raises(ValueError, match="does not apply to BetaGeometric"):
        fit(losses.BetaGeometric("c", "a"), bd.targets.Survival(3), table)
    with pytest.raises(ValueError, match="chance that an outcome is seen"):
        fit(SquaredError("y"), Effect("a"), table).sensitivity()


def test_the_aids_trial_runs_as_it_is(public):
    table = public("actg175.csv")
    features = ["age", "wtkg", "hemo", "homo", "drugs", "karnof", "race", "gender", "cd40", "cd80"]
    found = fit(SquaredError("cd496"), Effect("treat"), table, features)
    # The complete cases differ by 53.8, with an error of 10.8 that the baseline count lowers.
    assert abs(found.summary().estimate[0] - 53.8) < 15
    assert 8 < found.summary().std_error[0] < 10.8
    assert len(found.result_.nuisances["seen"]) == 2139
