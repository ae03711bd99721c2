"""The free hazard, against Kaplan-Meier, Aalen-Johansen and designs with known answers."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import boostdml as bd
import objectives
from boostdml.losses import Hazard, Product, SquaredError
from boostdml.targets import Effect, Incidence, LifetimeValue, Mean, RestrictedMean, Survival
from boostdml.targets.tails import forecast
from objectives.renewals import find_renewals

LOSS = Hazard("time", "event")


def fit(table, target, features=(), loss=LOSS, **options):
    return bd.AutoDML(loss, target, features, n_folds=3, **options).fit(table)


def censored(life, seen, **columns):
    return pd.DataFrame({"time": np.minimum(life, seen), "event": life <= seen, **columns})


def kaplan_meier(table, horizons):
    """SciPy's estimates, and Greenwood's errors from its interval."""
    curve = stats.ecdf(stats.CensoredData.right_censored(table.time, ~table.event)).sf
    # SciPy warns that there is no interval where the curve is 0 or 1.
    with warnings.catch_warnings(action="ignore"):
        value, low = curve.evaluate(horizons), curve.confidence_interval().low.evaluate(horizons)
    return value, (value - low) / stats.norm.ppf(0.975)


def assert_near(model, truth, errors=3.5):
    found = model.summary()
    assert np.all(np.abs(found.estimate - truth) < errors * found.std_error), found


def plans(size, last=36, seed=0):
    random = np.random.default_rng(seed)
    annual = random.random(size) < 0.3
    life = np.where(annual, 12 * random.geometric(0.25, size), random.geometric(0.05, size))
    return censored(
        life, random.integers(last, size=size), plan=np.where(annual, "annual", "monthly")
    )


@pytest.mark.parametrize(
    ("grid", "scale"),
    [(1, 1), (1, 100), (1 / 12, 1), (1e-9, 1)],
    ids=["months", "days", "twelfths", "any"],
)
def test_with_no_features_it_is_kaplan_meier(grid, scale):
    random = np.random.default_rng(0)
    life, seen = 12 * scale * random.weibull(1.6, 1500), random.uniform(0, 36 * scale, 1500)
    table = censored(np.ceil(life / grid) * grid, np.floor(seen / grid) * grid).round(9)
    horizons = scale * np.array([3, 10, 20])
    found = fit(table, Survival(horizons)).summary()
    value, error = kaplan_meier(table, horizons)
    assert np.all(np.abs(found.estimate - value) < 0.1 * error)
    assert_allclose(found.std_error, error, rtol=0.03)


@pytest.mark.parametrize("scale", [1, 100.5])
def test_sums_of_the_curve_are_those_of_the_lifetimes(scale):
    life = np.random.default_rng(0).geometric(0.1 / scale, 1500) * (1 if scale == 1 else 0.7)
    end, rate = int(20 * scale), 0.02 / scale
    targets = [RestrictedMean(end), LifetimeValue(rate, value=3, horizon=end)]
    found = fit(censored(life, end + 1), targets).summary()
    payments = np.ceil(life).clip(max=end)
    outcomes = np.array([life.clip(max=end), 3 * (1 - (1 + rate) ** -payments) * (1 + rate) / rate])
    error = outcomes.std(axis=1) / np.sqrt(1500)
    assert np.all(np.abs(found.estimate - outcomes.mean(axis=1)) < 0.1 * error)
    assert_allclose(found.std_error, error, rtol=0.03)


def test_each_plan_follows_its_own_renewals():
    table = plans(3000)
    model = fit(table, Survival([11, 12, 24]).by("plan"))
    expected = [kaplan_meier(each, [11, 12, 24])[0] for _, each in table.groupby("plan")]
    assert_allclose(model.summary().estimate, np.concatenate(expected), atol=0.003)
    assert model.result_.warnings == []
    rows = model.predict(pd.DataFrame({"plan": ["annual", "monthly"]}), target=Survival([11, 12]))
    assert_allclose(rows, [[1, 0.75], [0.95**11, 0.95**12]], atol=0.04)
    # Nobody left, yet a share of 1 is not known exactly.
    assert 0.98 < model.summary().ci_low[0] < 0.999 < model.summary().ci_high[0] <= 1


def test_without_censoring_an_incidence_is_a_share_of_the_rows():
    random = np.random.default_rng(0)
    life, x = random.exponential(5, 1500), random.normal(size=1500)
    why = np.where(life > 9, None, np.where(random.random(1500) < expit(x + life - 4), "a", "b"))
    table, loss = (
        pd.DataFrame({"time": life.clip(max=9), "why": why, "x": x}),
        Hazard("time", "why", censored=""),
    )
    model = fit(table, [Incidence([2, 8], "a"), Incidence([2, 8], "b")], ["x"], loss)
    shares = np.array([np.mean((why == each) & (life <= h)) for each in "ab" for h in (2, 8)])
    assert_near(model, shares, errors=0.5)
    assert_allclose(model.summary().std_error, np.sqrt(shares * (1 - shares) / 1500), rtol=0.06)
    every = Incidence(8, "a") + Incidence(8, "b") + Survival(8)
    assert_allclose(model.predict(table.head(), target=every), 1)


def test_censoring_and_treatment_that_depend_on_a_feature():
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, 5000)
    a = random.binomial(1, expit(1.5 * x))
    life = random.exponential(10 * np.exp(-1.5 * x + 0.5 * a))
    table = censored(life, random.exponential(12 * np.exp(-1.5 * x)), x=x, a=a)
    seen, treated, control = (np.exp(-0.8 * np.exp(1.5 * x - 0.5 * v)).mean() for v in (a, 1, 0))
    targets = [Survival(8), Survival(8, at={"a": 1}), Effect("a", of=Survival(8))]
    assert_near(fit(table, targets, ["x"]), [seen, treated, treated - control])
    assert kaplan_meier(table, 8)[0] > seen + 0.05


def test_late_entry():
    random = np.random.default_rng(0)
    life, entry = 10 * random.weibull(2, 4000), random.uniform(-4, 10, 4000).clip(0)
    table = censored(life, entry + 8, entry=entry)[life > entry]
    loss = Hazard("time", "event", entry="entry")
    model = fit(table, [Survival(9), Survival(3, survived="entry")], loss=loss)
    assert_near(
        model, [np.exp(-0.81), np.exp((table.entry**2 - (table.entry + 3) ** 2) / 100).mean()]
    )
    assert model.result_.warnings == []
    with pytest.warns(bd.ModelWarning, match="nobody was seen before time 2"):
        assert_near(fit(table[table.entry > 2], Survival(9), loss=loss), np.exp(0.04 - 0.81))


def test_counts_weights_clusters_and_parts():
    table = plans(1500).assign(y=lambda rows: rows.index % 7, shop=lambda rows: rows.index)
    target = Survival([6, 18])
    plain = fit(table, target).summary()
    counted = table[["time", "event"]].value_counts().reset_index()
    both = Product({"y": SquaredError("y"), "stay": LOSS})
    others = [
        fit(counted, target, counts="count").summary(),
        fit(pd.concat([table, table]), target, clusters="shop").summary(),
        fit(table, [Survival([6, 18], part="stay"), Mean(part="y")], loss=both).summary()[:2],
    ]
    for other in others:
        assert_allclose(
            other[["estimate", "std_error"]], plain[["estimate", "std_error"]], rtol=0.01
        )
    table["w"] = 1 + 2 * (table.plan == "annual")
    weighted = fit(table, target, weights="w").summary()
    repeated = table.loc[table.index.repeat(table.w)]
    assert_allclose(weighted.estimate, kaplan_meier(repeated, [6, 18])[0], atol=0.002)


def test_a_forecast_keeps_its_doubt_however_many_rows():
    survival = np.cumprod(np.append(1, 1 - 0.02 - 0.2 * 0.6 ** np.arange(24)))
    found = []
    for size in (1e4, 1e8):
        left = pd.DataFrame([np.rint(size * survival[:9])])
        rows = bd.rows_from_cohorts(left, range(9))
        model = fit(rows, Survival([8, 24]), loss=Hazard("periods", "event"), counts="count")
        found.append(model.summary(details=True))
        assert_near(model, survival[[8, 24]], errors=2)
    assert list(found[0].basis) == ["observed", "forecast"]
    shrinkage = found[1].std_error / found[0].std_error
    assert shrinkage[0] < 0.02 < 0.7 < shrinkage[1]


@pytest.mark.parametrize(
    ("curve", "seen", "horizon"),
    [
        (lambda t: 0.4 + 0.6 * np.exp(-0.1 * t), 24, 72),
        (lambda t: np.exp(-0.3 * np.expm1(0.05 * t)), 24, 48),
    ],
    ids=["some never leave", "Gompertz"],
)
def test_a_forecast_leans_to_the_tail_that_fits(curve, seen, horizon):
    left = pd.DataFrame([np.rint(5000 * curve(np.arange(seen + 1)))])
    rows = bd.rows_from_cohorts(left, range(seen + 1))
    model = fit(rows, Survival(horizon), loss=Hazard("periods", "event"), counts="count")
    assert_near(model, curve(horizon), errors=1.2)
    # Not by width alone: it has under half the error of going on at the last eight periods' rate.
    flat = curve(seen) * (curve(seen) / curve(seen - 8)) ** ((horizon - seen) / 8)
    assert abs(model.summary().estimate.iloc[0] - curve(horizon)) < abs(flat - curve(horizon)) / 2


def test_a_forecasts_slope_in_the_history_allows_for_the_moving_weights():
    times, future = np.arange(1.0, 13), np.arange(13.0, 37)
    survival = 0.4 + 0.6 * np.exp(-0.1 * np.arange(13))
    hazard, people = -np.diff(np.log(survival)), 20_000 * survival[:-1]
    slopes = forecast(times, hazard, people, 1.0, future).on_history(np.ones((24, 1)), 12)[:, 0]
    moved = [
        forecast(times, hazard + step, people, 1.0, future).hazard.sum()
        for step in 1e-4 * np.vstack([np.eye(12), -np.eye(12)])
    ]
    differences = np.subtract(moved[:12], moved[12:]) / 2e-4
    assert_allclose(slopes, differences, atol=0.05 * np.abs(differences).max())


@pytest.mark.parametrize(("last", "horizon"), [(36, 48), (20, 24)], ids=["recurs", "seen once"])
def test_a_forecast_goes_on_with_the_renewals(last, horizon):
    model = fit(plans(6000, last), [Survival(horizon).by("plan"), LifetimeValue(0.02).by("plan")])
    periods = np.arange(2000)
    curves = np.array([0.75 ** (periods // 12), 0.95**periods])
    assert_near(model, [*curves[:, horizon], *(curves @ 1.02**-periods)], errors=2.5)


@pytest.mark.parametrize(
    ("spikes", "last", "steps"),
    [
        ({}, 36, []),
        ({4: 3}, 36, []),
        ({12: 3, 24: 3, 36: 3}, 36, [12]),
        ({13: 3, 25: 3}, 36, [12]),
        ({4: 3, 12: 4, 24: 4}, 30, [12]),
        ({period: 9 if period % 12 == 0 else 3 for period in range(3, 49, 3)}, 48, [3, 12]),
        ({round(365.25 * year): 60 for year in range(1, 10)}, 3650, [365.25]),
    ],
)
def test_renewal_cycles_are_told_from_promotions_and_noise(spikes, last, steps):
    at_risk = np.linspace(20_000, 5_000, last)
    hazard = (0.2 + 2 / (3 + np.arange(last))) / last
    hazard[[period - 1 for period in spikes]] *= list(spikes.values())
    cycles, one_off = find_renewals(np.random.default_rng(0).poisson(at_risk * hazard), at_risk)
    assert [each.step for each in cycles] == steps
    assert list(np.flatnonzero(one_off) + 1) == [4] * (4 in spikes)


def test_a_backtest_with_causes_and_fractional_times():
    life = np.random.default_rng(0).exponential(10, 2000)
    why = np.where(life > 20, "on", np.where(np.arange(2000) % 2, "a", "b"))
    model = bd.AutoDML(Hazard("time", "why", censored="on"), Survival(1), [])
    found = bd.backtest(model, pd.DataFrame({"time": life.clip(max=20), "why": why}), 8, [15])
    assert found.observed[0] == pytest.approx(np.mean(life > 15))
    assert found.ci_low[0] < np.exp(-1.5) < found.ci_high[0]


@pytest.mark.parametrize(
    ("loss", "target", "message"),
    [
        (Hazard("time", "plan"), Survival(3), "censored="),
        (Hazard("time", "plan", censored="Annual"), Survival(3), "did you mean 'annual'"),
        (Hazard("time", "plan", censored="annual"), Incidence(3, "montly"), "did you mean"),
        (LOSS, Incidence(3, 1), "needs causes"),
        (LOSS, Mean(), "use Survival"),
    ],
)
def test_refusals(loss, target, message):
    with pytest.raises(ValueError, match=message):
        fit(plans(200).query("time > 0"), target, loss=loss)


def test_one_stray_row_past_the_others_does_not_move_a_forecast():
    random = np.random.default_rng(0)
    table = censored(random.geometric(0.08, 2000), 12)
    alone = fit(table, Survival(24)).summary()
    for time, event in ((14, True), (20, False)):
        stray = pd.concat([table, pd.DataFrame({"time": [time], "event": [event]})])
        found = fit(stray, Survival(24)).summary()
        assert_allclose(
            found[["estimate", "std_error"]], alone[["estimate", "std_error"]], rtol=0.02
        )


def test_nobody_outlasts_a_fixed_term():
    random = np.random.default_rng(0)
    fixed, life = np.arange(1500) % 2, random.geometric(0.05, 1500)
    table = censored(
        np.where(fixed, life.clip(max=12), life), 30, fixed=fixed, x=random.random(1500)
    )
    found = fit(table, Survival([12, 40]).by("fixed"), ["x"]).summary()[2:]
    assert_allclose(found[["estimate", "ci_low"]], 0, atol=1e-9)
    assert found.ci_high.between(1e-4, 0.01).all()


def test_fractional_starts_count_the_next_renewal():
    model = fit(plans(3000), Survival(1).by("plan"))
    rows = pd.DataFrame({"plan": "annual", "since": np.linspace(11.01, 12.99, 700)})
    found = model.predict(rows, target=Survival(1, survived="since")).to_numpy()[:, 0]
    assert_allclose(found, np.where(rows.since < 12, 0.75, 1), atol=0.04)


def test_a_target_that_wraps_a_curve_is_refused():
    class Percent(Survival):
        def functional(self, scope):
            inner = super().functional(scope)
            return replace(inner, read=lambda scores: inner.read(scores))

    with pytest.raises(ValueError, match="with arithmetic"):
        fit(plans(300), Percent(6))


def test_the_objective_at_zero_scores_gives_kaplan_meiers_curve():
    random = np.random.default_rng(0)
    table = censored(random.geometric(0.1, 500), random.integers(1, 13, 500))
    objective = objectives.Hazard(table.time.to_numpy(), table.event.to_numpy())
    raw, horizons = np.zeros((1, objective.n_outputs)), [1, 5, 12]
    found = [objective.survival(raw, each)[0] for each in horizons]
    assert_allclose(found, kaplan_meier(table, horizons)[0])
    with pytest.raises(ValueError, match="where the data end"):
        objective.survival(raw, 13)
