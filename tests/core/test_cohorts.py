"""Cohorts under both losses on spells, and what the summary says of each row."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import boostdml as bd
from boostdml.losses import BetaGeometric, Hazard, SquaredError
from boostdml.targets import Effect, Incidence, Mean, Survival
from examples.billing_export import AS_OF, billing_export

both_losses = pytest.mark.parametrize("loss", [Hazard, BetaGeometric])
BY_COHORT = Survival(10).by("cohort")


def survival(alpha, periods):
    return np.cumprod(
        1 - np.outer(alpha, np.ones(periods)) / np.add.outer(alpha, 12 + np.arange(periods)), axis=1
    )


def export(alphas, size=400, seed=0):
    """The last cohort has no finished period, and each before it one more."""
    random = np.random.default_rng(seed)
    cohort = np.repeat(np.arange(len(alphas)), size)
    life = random.geometric(random.beta(np.take(alphas, cohort), 12).clip(1e-9))
    seen = len(alphas) - 1 - cohort
    return pd.DataFrame({"cohort": cohort, "time": np.minimum(life, seen), "event": life <= seen})


def fit(loss, table, target, features=()):
    return bd.AutoDML(loss("time", "event"), target, features, n_folds=3).fit(table)


@both_losses
@pytest.mark.may_warn("has no finished period")
def test_a_young_cohort_keeps_its_own_level_and_an_empty_one_has_no_interval(loss):
    alphas = np.array([1.0] * 10 + [2.0, 1, 1, 1])
    model = fit(loss, export(alphas), BY_COHORT)
    found = model.summary(details=True, simultaneous=True)
    assert np.all((abs(found.estimate - survival(alphas, 10)[:, -1]) < 3.5 * found.std_error)[:-1])
    assert found.estimate[10] < found.estimate[:4].min() - 0.1
    assert found.std_error[12] > 1.5 * found.std_error[0]
    assert list(found.basis) == ["observed"] * 4 + ["forecast"] * 10
    assert found.iloc[-1][["std_error", "ci_low", "ci_high", "p_value"]].isna().all()
    assert list(found.warning != "") == [False] * 13 + [True]
    assert "cohort=13 has no finished period" in str(model.result_.warnings[0])
    with pytest.raises(ValueError, match=r"cohort=13.*no interval"):
        model.result_.wald_test(equal=True)


@both_losses
@pytest.mark.may_warn("has no finished period")
def test_young_cohorts_leave_the_old_ones_alone(loss):
    table = export(np.ones(14))
    beside, alone = (
        fit(loss, t, BY_COHORT).summary()[:4] for t in (table, table[table.cohort < 4])
    )
    assert np.all(abs(beside.estimate - alone.estimate) < 0.3 * alone.std_error)
    assert_allclose(beside.std_error, alone.std_error, rtol=0.05)


@both_losses
@pytest.mark.may_warn("does not fit the observed periods")
def test_early_differences_that_did_not_last_widen_the_interval(loss):
    """Cohorts differ in their first period alone, so the assumption of borrowing is false."""
    first = np.append(np.random.default_rng(0).uniform(0.05, 0.25, 11), 0.24)
    hazard = np.column_stack([first, np.tile(0.1 / np.sqrt(np.arange(1, 12)), (12, 1))])
    left = np.rint(50_000 * np.cumprod(np.column_stack([np.ones(12), 1 - hazard]), axis=1))
    truth = left[:, 10] / 50_000
    left[np.add.outer(np.arange(12), np.arange(13)) > 12] = np.nan
    rows = bd.rows_from_cohorts(pd.DataFrame(left).assign(cohort=range(12)), range(13))
    model = bd.AutoDML(loss("periods", "event"), BY_COHORT, [], counts="count").fit(rows)
    youngest = model.summary().iloc[-1]
    assert youngest.ci_low < truth[-1] < youngest.ci_high
    # The two terms of a sum share their doubt.
    twice = model.set_params(target=(Survival(10) + Survival(10)).by("cohort")).fit(rows)
    assert twice.summary().std_error.iloc[-1] == pytest.approx(2 * youngest.std_error)


@both_losses
def test_a_treatment_that_was_launched_lately(loss):
    random = np.random.default_rng(0)
    seen = random.integers(1, 31, 4000)
    a = (seen <= 5) * random.integers(2, size=4000)
    life = random.geometric(random.beta(np.where(a, 0.6, 1), 12).clip(1e-9))
    table = pd.DataFrame({"a": a, "x": random.random(4000), "time": life.clip(max=seen)})
    targets = [Effect("a", of=Survival([3, 24])), Survival([3, 24], at={"a": 1})]
    found = fit(loss, table.assign(event=life <= seen), targets, ["x"]).summary(details=True)
    treated, control = survival(np.array([0.6, 1]), 24)[:, [2, 23]]
    assert np.all(abs(found.estimate - [*(treated - control), *treated]) < 3 * found.std_error)
    assert found.std_error.max() < 0.1
    assert list(found.basis) == ["observed", "forecast"] * 2


def test_a_young_cohort_keeps_its_own_mix_of_causes():
    table = export(np.ones(13), 3000).query("cohort in [0, 1, 8]")
    is_price = np.random.default_rng(1).random(len(table)) < np.where(table.cohort == 8, 0.7, 0.3)
    table = table.assign(why=np.where(table.event, np.where(is_price, "price", "moved"), ""))
    model = bd.AutoDML(Hazard("time", "why", censored=""), Incidence(10, "price").by("cohort"), [])
    found = model.fit(table).summary()
    assert_allclose(found.estimate, np.array([0.3, 0.3, 0.7]) * 10 / 22, atol=0.025)


@pytest.mark.parametrize(
    ("labels", "frame", "second"),
    [
        (pd.period_range("2024-01", periods=4, freq="M"), pd.DataFrame, "2024-02"),
        (pd.date_range("2024-01-01", periods=4, freq="MS"), pd.DataFrame, "2024-02-01"),
        (pd.date_range("2024-01-01", periods=4, freq="MS").date, pl.from_pandas, "2024-02-01"),
        (pd.Categorical(months := ["Jan", "Feb", "Mar", "Apr"], months, True), pd.DataFrame, "Feb"),
    ],
)
def test_cohorts_keep_the_order_of_their_labels(labels, frame, second):
    table = export(np.ones(8), 150).query("cohort < 4")
    table = frame(table.assign(cohort=labels[table.cohort.to_numpy()]))
    model = fit(Hazard, table, Survival([2, 4]).by("cohort"))
    wide = model.summary(details=True).pivot(index="cohort", columns="horizon", values="estimate")
    assert (wide.index[1], list(wide)) == (second, [2, 4])
    assert_allclose(wide.to_numpy().ravel(), model.summary().estimate)
    assert len(model.predict(table, target=Survival(2))) == 600


@pytest.mark.may_warn("merge small groups", "overlap is poor or absent")
def test_details_name_each_row(trial):
    table = trial().assign(basis=lambda rows: np.where(rows.index < 12, "few", "many"))
    targets = [Mean().by("basis").by("a"), Effect("a", scale="ratio")]
    model = bd.AutoDML(SquaredError("exposure"), targets, ["x"]).fit(table)
    plain, found = model.summary(), model.summary(details=True)
    assert list(found) == [*plain, "a", "basis_group", "null", "basis", "warning"]
    assert_allclose(found.a, [0, 0, 1, 1, np.nan])
    assert (list(found.null.fillna(-1)), set(found.basis)) == ([-1, -1, -1, -1, 1], {"observed"})
    assert list(found.warning.str.contains("has only")) == [True, False, True, False, False]


@pytest.mark.may_warn("does not fit the observed periods")
def test_a_misfit_is_told_in_the_numbers_of_the_summary():
    random = np.random.default_rng(0)
    annual, life = np.arange(2000) % 2, random.geometric(random.beta(1, 4, 2000).clip(1e-9))
    life = life * np.where(annual, 12, 1)
    table = pd.DataFrame({"annual": annual, "time": life.clip(max=30), "event": life <= 30})
    model = fit(BetaGeometric, table, Survival(12).by("annual"))
    row = model.summary(details=True).iloc[1]
    observed = np.mean(life[annual == 1] > 12)
    assert (
        f"{row.target} is {row.estimate:.3f}, where Kaplan-Meier gives {observed:.3f}"
        in row.warning
    )
    assert "Hazard" in row.warning
    assert "backtest" not in "".join(map(str, model.result_.warnings))


def test_a_category_of_dates_keeps_the_levels_that_saved_models_hold(trial):
    table = trial().assign(month=lambda rows: pd.Categorical(pd.to_datetime(rows.a, unit="D")))
    model = bd.AutoDML(SquaredError("y"), Mean(at={"month": "1970-01-02 00:00:00"}), []).fit(table)
    assert model.summary().estimate[0] == pytest.approx(table.y[table.a == 1].mean(), abs=0.02)


@pytest.mark.parametrize(("year", "churn"), [(12, 0.07), (365, 0.002)], ids=["months", "days"])
def test_a_cohort_that_is_a_period_short_of_a_renewal_borrows_that(year, churn):
    random = np.random.default_rng(0)
    seen, annual = random.integers(3 * year, size=3000), random.random(3000) < 0.4
    life = np.where(annual, year * random.geometric(0.3, 3000), random.geometric(churn, 3000))
    table = pd.DataFrame({"annual": annual, "year": seen // year, "event": life <= seen})
    table["time"] = np.minimum(life, seen)
    targets = [Survival([year, 2 * year]), Survival([year, 2 * year]).by("year")]
    found = fit(Hazard, table, targets, ["annual"]).summary(details=True)
    truth = 0.4 * 0.7 ** (found.horizon / year) + 0.6 * (1 - churn) ** found.horizon
    assert (np.abs(found.estimate - truth) < 3 * found.std_error).all()
    assert found.std_error.max() < 0.04


def test_the_last_few_rows_of_an_export_do_not_blame_censoring_on_an_idle_feature():
    for seed in range(6):
        random = np.random.default_rng(seed)
        life, seen = random.geometric(0.04, 1500), random.integers(45, size=1500)
        table = pd.DataFrame({"time": np.minimum(life, seen), "event": life <= seen})
        table["age"] = random.uniform(18, 70, 1500)
        model = bd.AutoDML(
            Hazard("time", "event"), Survival(60), ["age"], learner=bd.XGBoost(rounds=0), n_folds=2
        )
        assert not model.fit(table).result_.warnings


def test_young_annual_customers_get_no_credit_for_months_in_which_none_can_leave():
    gaps = []
    for seed in range(3):
        raw = billing_export(seed=seed)
        spells = bd.periods_from_dates(raw["Signup Date"], raw["Cancel Date"], AS_OF, unit="month")
        quarter = pd.to_datetime(raw["Signup Date"]).dt.to_period("Q").astype(str)
        table = raw.assign(time=spells.periods, event=spells.event, quarter=quarter)
        due = table.query("Plan == 'annual' and time >= 12")
        found = fit(Hazard, table, Survival(12).by("Plan"), ["quarter"]).summary()
        gaps.append(found.estimate[0] - due.eval("time > 12 or event == 0").mean())
    assert abs(np.mean(gaps)) < 0.012


@pytest.mark.may_warn("of the variance of")
def test_churn_has_the_interval_of_retention_turned_round():
    table = pd.DataFrame({"time": 1 + np.arange(60) % 6, "event": np.arange(60) % 20 == 0})
    kept, lost = fit(Hazard, table, [Survival(1), 1 - Survival(1)]).summary().itertuples()
    assert_allclose([lost.ci_low, lost.ci_high], [1 - kept.ci_high, 1 - kept.ci_low])
    assert lost.ci_low >= 0 > lost.estimate - 1.96 * lost.std_error


def two_plans(factor):
    """Annual renewal is 70% throughout, and only the newest cohort's monthly churn changes."""
    random = np.random.default_rng(0)
    seen, annual = random.integers(1, 37, 8000), random.random(8000) < 0.4
    monthly = random.geometric(np.where(seen <= 9, 0.05 * factor, 0.05))
    life = np.where(annual, 12 * random.geometric(0.3, 8000), monthly)
    table = pd.DataFrame({"annual": annual, "cohort": (seen - 1) // 9, "event": life <= seen})
    targets = [Survival(12).by("annual"), Survival(12), Effect("annual", of=Survival(12))]
    found = fit(Hazard, table.assign(time=np.minimum(life, seen)), targets, ["cohort"]).summary()
    kept = 0.25 * (1 - 0.05 * factor) ** 12 + 0.75 * 0.95**12
    return found.assign(truth=[kept, 0.7, 0.6 * kept + 0.4 * 0.7, 0.7 - kept])


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_change_in_monthly_churn_is_not_taken_as_certain_for_annual_plans(factor):
    found = two_plans(factor)
    assert (np.abs(found.estimate - found.truth) < 2.5 * found.std_error).all()
    assert found.std_error[0] < 0.015


def test_annual_plans_lose_no_precision_where_young_cohorts_are_like_the_old():
    renewals_seen = 8000 * 0.4 * 25 / 36
    assert two_plans(1).std_error[1] < 1.5 * np.sqrt(0.7 * 0.3 / renewals_seen)
