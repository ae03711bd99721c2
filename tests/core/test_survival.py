"""Survival targets against direct sums, and Kaplan-Meier against statsmodels."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import betaln
from statsmodels.duration.survfunc import SurvfuncRight

import boostdml as bd
from boostdml import losses
from boostdml.targets import LifetimeValue, RestrictedMean, Survival

LOSS = losses.BetaGeometric("time", "event")


@pytest.fixture(scope="module")
def model(classical, subscribers):
    return classical(LOSS, Survival(12), ["x", "z", "v"], subscribers())


@pytest.fixture
def rows():
    """From those who leave almost at once to those who all but never do."""
    ends = np.linspace(-1.5, 1.5, 5)
    return pd.DataFrame({"x": ends, "z": ends, "v": ends, "age": [0, 1, 5, 40, 7], "fee": ends + 3})


def curve(model, rows, length, survived=0):
    alpha, beta = np.exp(model.predict(rows, raw=True).to_numpy().T)
    periods = np.arange(length)[:, None]
    return np.exp(betaln(alpha, beta + survived + periods) - betaln(alpha, beta + survived))


def test_survival_is_a_ratio_of_beta_functions(model, rows):
    found = model.predict(rows, target=Survival([0, 1, 500], survived="age"))
    assert_allclose(found.T, curve(model, rows, 501, rows.age.to_numpy())[[0, 1, 500]])


@pytest.mark.parametrize("horizon", [1, 2, 32, 33, 100, 3650])
def test_sums_over_periods_match_direct_ones(model, rows, horizon):
    found = model.predict(rows, target=RestrictedMean(horizon))
    assert_allclose(found.iloc[:, 0], curve(model, rows, horizon).sum(axis=0), rtol=1e-7)
    value = LifetimeValue(0.01, value="fee", horizon=horizon, survived="age")
    direct = 1.01 ** -np.arange(horizon) @ curve(model, rows, horizon, rows.age.to_numpy())
    assert_allclose(model.predict(rows, target=value).iloc[:, 0], rows.fee * direct, rtol=1e-7)


@pytest.mark.parametrize("rate", [1e-3, 0.01, 0.5])
def test_an_endless_lifetime_value_is_hypergeometric(model, rows, rate):
    shapes = np.exp(model.predict(rows, raw=True).to_numpy())
    expected = [
        float(mpmath.hyp2f1(1, beta, alpha + beta, 1 / (1 + rate))) for alpha, beta in shapes
    ]
    assert_allclose(model.predict(rows, target=LifetimeValue(rate)).iloc[:, 0], expected, rtol=1e-7)


def test_a_restricted_mean_has_the_error_of_its_summed_curve(classical, subscribers):
    asked = [RestrictedMean(40), Survival(range(40))]
    result = classical(LOSS, asked, ["x"], subscribers()).result_
    influence = result.influence.to_numpy()
    assert_allclose(influence[:, 0], influence[:, 1:].sum(axis=1), atol=1e-4)


@pytest.mark.parametrize("learner", ["xgboost", "lightgbm"])
def test_the_papers_design_is_estimated_near_the_efficiency_bound(subscribers, learner):
    model = bd.AutoDML(
        LOSS, Survival(12), ["x", "z", "v", "a"], structure="additive", learner=learner
    )
    row = model.fit(subscribers(2000)).summary().iloc[0]
    bound = 0.3773 / np.sqrt(2000)
    assert abs(row.estimate - 0.152595) < 4 * bound
    assert row.std_error == pytest.approx(bound, rel=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_a_curve_falls_and_stays_between_zero_and_one(subscribers, seed):
    model = bd.AutoDML(LOSS, Survival([*range(25), 100, 3650]), ["x", "z"], random_state=seed)
    estimates = model.fit(subscribers(120, seed)).summary().estimate
    assert estimates[0] == 1
    assert np.all(np.diff(estimates) < 0)
    assert estimates.min() >= 0


def censored(subscribers):
    table = subscribers(800, last=20)
    seen = np.random.default_rng(1).integers(3, 25, len(table))
    return table.assign(time=np.minimum(table.time, seen), event=table.event * (table.time <= seen))


@pytest.mark.parametrize("entry", [None, "entry"])
def test_the_backtest_observes_kaplan_meier_with_greenwoods_error(subscribers, entry):
    table = censored(subscribers).assign(entry=lambda rows: rows.index % 3 if entry else 0)
    table = table[table.time > table.entry]
    loss = losses.BetaGeometric("time", "event", entry=entry)
    model = bd.AutoDML(loss, Survival(12), [], n_folds=1)
    found = bd.backtest(model, table, 6, [2, 9, 15])
    # Half a period later, since statsmodels counts a row at risk at the moment of its entry.
    reference = SurvfuncRight(table.time, table.event, entry=table.entry + 0.5)
    at = np.searchsorted(reference.surv_times, [2, 9, 15], side="right") - 1
    assert_allclose(found.observed, reference.surv_prob[at])
    # Under late entry, influence values give Greenwood's formula only in the limit.
    tolerance = 0.05 if entry else 1e-7
    assert_allclose(found.observed_std_error, reference.surv_prob_se[at], rtol=tolerance)


def test_the_backtest_forecasts_from_the_cut_table_alone(classical, subscribers):
    table = censored(subscribers)
    model = bd.AutoDML(LOSS, Survival(99), ["x"], structure="linear", n_folds=1)
    found = bd.backtest(model, table, cutoff=4, horizons=[8, 12])
    cut = table.assign(time=table.time.clip(upper=4), event=table.event * (table.time <= 4))
    expected = classical(LOSS, Survival([8, 12]), ["x"], cut).summary()
    assert_allclose(found.iloc[:, 1:4], expected[["estimate", "ci_low", "ci_high"]])
    assert list(found) == [
        "horizon",
        "forecast",
        "ci_low",
        "ci_high",
        "observed",
        "observed_std_error",
    ]
    assert not hasattr(model, "result_")


def test_a_backtest_needs_rows_at_risk_from_the_first_period(subscribers):
    table = subscribers().query("time > 2").assign(entry=2)
    loss = losses.BetaGeometric("time", "event", entry="entry")
    with pytest.raises(bd.DataError, match="no row at risk in period 1"):
        bd.backtest(bd.AutoDML(loss, Survival(6), [], n_folds=1), table, 5, [6])


@pytest.mark.parametrize(
    ("cutoff", "horizons", "message"),
    [(6, [6], "ends at period 6"), (3, [7], "ends at period 6"), (1, [4], "at least 2")],
)
def test_a_backtest_with_nothing_to_compare_is_refused(
    model, subscribers, cutoff, horizons, message
):
    with pytest.raises(ValueError, match=message):
        bd.backtest(model, subscribers(), cutoff, horizons)


def test_a_payment_that_goes_with_survival_is_seen_by_the_model(subscribers):
    table = subscribers().assign(fee=lambda rows: 10 + 5 * rows.x)
    target = LifetimeValue(0.05, value="fee")
    added, listed = (
        bd.AutoDML(LOSS, target, features, structure="linear").fit(table).summary()
        for features in (["z", "v"], ["z", "v", "fee"])
    )
    pd.testing.assert_frame_equal(added, listed)


@pytest.mark.may_warn("nearly flat in one direction")
@pytest.mark.parametrize("seed", range(6))
def test_a_flat_hazard_does_not_shrink_the_error(seed):
    random = np.random.default_rng(seed)
    x = random.uniform(-1, 1, 2000)
    life = random.geometric(0.1 + 0.05 * x)
    table = pd.DataFrame({"x": x, "time": life.clip(max=6), "event": life <= 6})
    error = bd.AutoDML(LOSS, Survival(12), ["x"]).fit(table).summary()["std_error"][0]
    # Even a model that knew the hazard to be flat would have this error, by the delta method.
    known_flat = 12 * 0.9**11 * np.sqrt(0.1 * 0.9 / table["time"].sum())
    assert known_flat < error < 4 * known_flat
