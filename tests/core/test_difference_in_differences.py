"""Staggered adoption: published figures, identities, and panels as people keep them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import boostdml as bd
from benchmarks.designs.adoption import FEATURES, staggered, true_effects

COLUMNS = ("y", "unit", "year", "since")


@pytest.fixture(scope="module")
def panel():
    return staggered(np.random.default_rng(0), 600)


def fit(table, features=(), **options):
    return bd.DifferenceInDifferences(*COLUMNS, list(features), **options).fit(table)


def said(model):
    return " ".join(map(str, model.result_.warnings))


def test_the_minimum_wage_figures_of_callaway_and_santanna(public):
    columns = ("lemp", "countyreal", "year", "first.treat")
    model = bd.DifferenceInDifferences(*columns, []).fit(public("mpdta.csv"))
    cells = model.summary(by="cell").query("period >= cohort")
    found = pd.concat([cells, model.summary(), model.summary(by="event_average")])
    published = [-0.0105, -0.0704, -0.1373, -0.1008, -0.0046, -0.0412, -0.0261, -0.031, -0.0772]
    assert_allclose(found.estimate, published, atol=5e-5)
    errors = [0.0246, 0.0332, 0.0397, 0.0357, 0.0179, 0.0192, 0.0170, 0.0126, 0.0219]
    assert_allclose(found.std_error, errors, rtol=0.15)
    adjusted = model.set_params(features=["lpop"]).fit(public("mpdta.csv")).summary(by="cell")
    gaps = adjusted.estimate[cells.index] - [
        -0.0145,
        -0.0764,
        -0.1404,
        -0.1069,
        0.001,
        -0.0413,
        -0.0288,
    ]
    assert np.all(
        gaps.abs() < 0.5 * np.array([0.0222, 0.0303, 0.0382, 0.0358, 0.0204, 0.021, 0.0161])
    )


def test_features_undo_a_trend_that_is_not_linear_in_them(panel, tmp_path):
    plain, adjusted = fit(panel), fit(panel, FEATURES[:2], clusters="unit")
    truth = true_effects()
    band = adjusted.summary(by="event", simultaneous=True)
    assert np.all(np.abs(band.estimate - band.event_time.map(truth)) < 4 * band.std_error)
    assert band.std_error.max() < 0.3
    assert (
        abs(adjusted.summary().estimate[0] - truth["overall"]) < 3 * adjusted.summary().std_error[0]
    )
    assert plain.placebo_test().p_value < 0.01 < adjusted.placebo_test().p_value
    adjusted.save(tmp_path / "model")
    loaded = bd.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.summary(by="event", simultaneous=True), band)
    assert len(loaded.plot_event_study().collections) == 4


@pytest.mark.parametrize("comparison", ["never", "not_yet"])
@pytest.mark.may_warn("lack an outcome in some period", "rests on under 10")
def test_influence_is_the_derivative_in_a_units_weight(panel, comparison):
    table = panel[(panel.unit < 60) & (panel.index % 17 > 0)].assign(w=lambda t: 1.0 + t.unit % 3)
    result = fit(table, comparison=comparison, weights="w").result_
    bumped = table.assign(w=table.w + 1e-6 * (table.unit < 9))
    moved = fit(bumped, comparison=comparison, weights="w").result_
    slope = (moved.estimates.tml - result.estimates.tml) * 120 / 1e-6
    assert_allclose(slope, result.influence.head(9).sum(), atol=1e-3)


@pytest.mark.may_warn("treated from the first period")
def test_an_idle_feature_leaves_weighted_and_clustered_errors_alone(panel):
    table = panel.query("year in (2002, 2003)").assign(
        w=lambda t: 1 + t.unit % 3, state=lambda t: t.unit // 5
    )
    table["noise"] = np.random.default_rng(1).normal(size=600)[table.unit]
    options = {"weights": "w", "clusters": "state"}
    table = table.assign(since=table.since.mask(table.unit < 200, 2002))
    plain, adjusted = (fit(table, each, **options).summary().iloc[0] for each in ([], ["noise"]))
    assert adjusted.std_error == pytest.approx(plain.std_error, rel=0.05)
    assert adjusted.estimate == pytest.approx(plain.estimate, abs=0.3 * plain.std_error)


def noise_panel(random, since, periods):
    table = pd.DataFrame({"unit": range(len(since)), "since": since})
    table = table.merge(pd.DataFrame({"year": range(1, periods + 1)}), "cross")
    return table.assign(y=random.normal(size=len(table)))


@pytest.mark.may_warn("of the variance of")
def test_a_dozen_treated_units_keep_the_intervals_and_the_tests_level():
    random = np.random.default_rng(0)
    models = [fit(noise_panel(random, [10] * 12 + [0] * 100, 10)) for _ in range(60)]
    assert np.mean([each.placebo_test().p_value < 0.05 for each in models]) < 0.15
    # With two samples and one period, Welch's error is the known answer.
    table = noise_panel(random, [2] * 12 + [0] * 100, 2)
    change = table.groupby("unit").y.diff().dropna().to_numpy()
    welch = np.sqrt(change[:12].var(ddof=1) / 12 + change[12:].var(ddof=1) / 100)
    assert fit(table).summary().std_error[0] == pytest.approx(welch, rel=0.02)


@pytest.mark.may_warn(
    "no treated or no comparison units", "no cell after treatment", "lone treated or comparison"
)
def test_one_last_unit_to_compare_with_gives_no_narrow_interval():
    table = noise_panel(np.random.default_rng(0), [2, 3] * 200 + [5] * 100 + [6], 6)
    found = fit(table, comparison="not_yet").summary(details=True)
    assert np.isnan(found.std_error[0])
    assert "lone treated or comparison" in found.warning[0]


@pytest.mark.may_warn("hardly any comparison units")
def test_every_cohort_without_overlap_is_named(panel):
    table = panel.query("year in (2002, 2003, 2004)").assign(x1=lambda t: t.x1 + 3 * (t.since > 0))
    model = fit(table, ["x1"], learner=bd.XGBoost(rounds=0), n_folds=2)
    (warning,) = (str(w) for w in model.result_.warnings if "hardly any" in str(w))
    assert "2003" in warning
    assert "2004" in warning


def test_a_missing_year_shifts_no_event_time(panel):
    found = fit(panel[(panel.year != 2004) & (panel.since != 2004)]).summary(by="event")
    assert list(found.event_time) == [-1, 0, 2]


def test_an_ordered_category_and_a_time_zone_keep_their_order(panel):
    months = dict(zip(range(2001, 2006), [10, 11, 12, 1, 2], strict=True))
    year = pd.Categorical(panel.year.map(months), list(months.values()), ordered=True)
    dates = {each: pd.Timestamp(2024, each - 2000, 1) for each in months}
    zoned = panel.year.map(dates).dt.tz_localize("Europe/Paris")
    for period, spelling in ((year, months), (zoned, dates)):
        found = fit(panel.assign(year=period, since=panel.since.map(spelling)))
        assert_allclose(
            found.summary(by="cohort").estimate, fit(panel).summary(by="cohort").estimate
        )
        assert found.cohorts_.cohort[0] == spelling[2003]


def test_the_not_yet_treated_join_the_comparison(panel):
    wide, since = (
        panel.pivot(index="unit", columns="year", values="y"),
        panel.groupby("unit").since.first(),
    )
    change = wide[2003] - wide[2002]
    expected = change[since == 2003].mean() - change[since != 2003].mean()
    cells = fit(panel, comparison="not_yet").summary(by="cell").set_index(["cohort", "period"])
    assert cells.estimate[2003, 2003] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("spell", "never"),
    [
        (lambda year: year, np.inf),
        (lambda year: year, 3000),
        (lambda year: pd.Timestamp(year, 1, 1), pd.NaT),
        (lambda year: f"{year}-01", ""),
        (lambda year: f"week {year - 1994}", "never"),
        (lambda year: f"2020.{year - 1994}", ""),
        (lambda year: f"Q{(year - 1999) % 4 + 1} {2000 + (year - 1999) // 4}", ""),
        (lambda year: f"{2000 + (year - 1999) // 4}Q{(year - 1999) % 4 + 1}", None),
        (lambda year: f"{pd.Timestamp(2024, year - 2000, 1):%b %Y}", 0),
    ],
)
def test_every_spelling_of_periods_gives_the_same(panel, spell, never):
    since = [spell(each) if each else never for each in panel.since]
    table = panel.assign(year=panel.year.map(spell), since=since).sample(frac=1, random_state=0)
    model = fit(table)
    pd.testing.assert_frame_equal(model.summary(by="event"), fit(panel).summary(by="event"))
    assert model.summary(by="cohort").cohort[0] == spell(2003)
    assert not model.result_.warnings


def calendar(frequency, start="2022-09-01"):
    return pd.period_range(start, periods=12, freq=frequency)


MONTHS, QUARTERS, WEEKS, YEARS = (
    calendar("M"),
    calendar("Q"),
    calendar("W", "2020-12-01"),
    calendar("Y"),
)
DAYS = calendar("D", "2024-02-24")
SPELLINGS = {
    "months": (MONTHS, MONTHS),
    "first days": (MONTHS.start_time, MONTHS),
    "last days": (MONTHS.end_time.normalize(), MONTHS),
    "last moments": (MONTHS.end_time, MONTHS),
    "last working days": (pd.bdate_range("2022-09-01", periods=12, freq="BME"), MONTHS),
    "plain dates": (MONTHS.start_time.date, MONTHS),
    "zoned": (MONTHS.start_time.tz_localize("Asia/Tokyo"), MONTHS),
    "yyyymm": (MONTHS.year * 100 + MONTHS.month, MONTHS),
    "yyyymm as floats": (MONTHS.year * 100.0 + MONTHS.month, MONTHS),
    "yymm": (MONTHS.year % 100 * 100 + MONTHS.month, MONTHS),
    "yyyymmdd": (MONTHS.strftime("%Y%m%d").astype(int), MONTHS),
    "yyyy.mm": (MONTHS.strftime("%Y.%m").astype(float), MONTHS),
    "twelfths": (np.round(MONTHS.year + (MONTHS.month - 1) / 12, 2), None),
    "serial days": ((MONTHS.start_time - pd.Timestamp("1899-12-30")).days, None),
    **{
        form: (MONTHS.strftime(form), MONTHS)
        for form in ("%Y-%m", "%b %Y", "%B %Y", "%m/%Y", "%YM%m", "%Y/%m/%d", "%d %b %Y")
    },
    "ordered names": (
        pd.CategoricalIndex(MONTHS.strftime("%b"), MONTHS.strftime("%b"), True),
        None,
    ),
    "quarters": (QUARTERS, QUARTERS),
    "2024Q1": (QUARTERS.astype(str), QUARTERS),
    "Q1 2024": (QUARTERS.strftime("Q%q %Y"), QUARTERS),
    "yyyyq": (QUARTERS.year * 10 + QUARTERS.quarter, QUARTERS),
    "yyyy.q": (QUARTERS.year + QUARTERS.quarter / 10, QUARTERS),
    "2024-1": (QUARTERS.strftime("%Y-%q"), None),
    "13 a year": ([f"{2023 + at // 13} P{at % 13 + 1}" for at in range(6, 18)], None),
    "days since 1970": ((MONTHS.start_time - pd.Timestamp(0)).days, None),
    "quarters by first month": (QUARTERS.start_time.strftime("%Y-%m"), QUARTERS),
    "quarters by last month": (QUARTERS.end_time.strftime("%Y%m").astype(int), QUARTERS),
    "2022/23": ([f"{year}/{year % 100 + 1}" for year in YEARS.year], None),
    "2000-01": ([f"{year}-{year % 100 + 1:02}" for year in range(2000, 2012)], None),
    "FY99/00": ([f"FY{year % 100:02}/{(year + 1) % 100:02}" for year in range(1995, 2007)], None),
    "202223": (YEARS.year * 100 + YEARS.year % 100 + 1, None),
    "fourths": (QUARTERS.year + (QUARTERS.quarter - 1) / 4, QUARTERS),
    "quarters' first days": (QUARTERS.start_time, QUARTERS),
    "quarters' last days": (QUARTERS.end_time.normalize(), QUARTERS),
    "fiscal quarters": (calendar("Q-FEB"), calendar("Q-FEB")),
    "years": (YEARS.year, YEARS),
    "years' last days": (YEARS.end_time.normalize(), YEARS),
    "weeks": (WEEKS, WEEKS),
    "Mondays": (WEEKS.start_time, WEEKS),
    "weeks' last moments": (WEEKS.end_time, WEEKS),
    "ISO weeks": (WEEKS.start_time.strftime("%G-W%V"), WEEKS),
    "yyyyww": (WEEKS.start_time.strftime("%G%V").astype(int), WEEKS),
    "days": (DAYS.start_time, DAYS),
    "working days": (pd.bdate_range("2024-02-22", periods=12), None),
    "hours": (calendar("h").start_time, calendar("h")),
    "week 9": ([f"week {at}" for at in range(5, 17)], None),
}


@pytest.mark.parametrize("missing", [[], [3, 4, 9]])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_event_time_counts_real_periods_however_they_are_written(spelling, missing):
    """The effect is 1 in the first treated period and grows by 1 in each, with hardly any noise."""
    labels, spans = SPELLINGS[spelling]
    unit, step = np.divmod(np.arange(480), 12)
    start = np.array([2, 4, 7, 99])[unit % 4]
    noise = np.random.default_rng(0).normal(0, 1e-3, 480)
    table = pd.DataFrame({"unit": unit, "y": (1 + step - start).clip(min=0) + noise})
    table["year"] = pd.Series(labels).iloc[step].array
    starts = [pd.Series(labels)]
    if spans is not None:
        starts.append(pd.Series(spans.start_time + (spans.end_time - spans.start_time) / 2))
    for written in starts:
        table["since"] = written.reindex(start).array
        model = fit(table[~np.isin(step, missing)].sample(frac=1, random_state=0))
        events = model.summary(by="event")
        assert events.event_time.tolist()[-3:] == [7, 8, 9]
        assert_allclose(events.estimate, (1 + events.event_time).clip(lower=0), atol=0.01)
        assert model.cohorts_.units.tolist() == [10] * 4
        assert model.placebo_test().df == (7 if missing else 10)
        assert not model.result_.warnings


def days_since(origin):
    return lambda dates: (dates - pd.Timestamp(origin)).days


def in_utc(zone):
    return lambda dates: dates.tz_localize(zone).tz_convert("UTC").tz_localize(None)


def as_code(form):
    return lambda dates: dates.strftime(form).astype(int)


def assert_fifth_period_is_the_first_treated(periods, start):
    table = noise_panel(np.random.default_rng(0), [5, 0] * 20, len(periods))
    written = table.assign(year=periods[table.year - 1], since=start.repeat(len(table)))
    model = fit(written.assign(since=written.since.where(table.since > 0)))
    pd.testing.assert_frame_equal(model.summary(by="event"), fit(table).summary(by="event"))
    return model


@pytest.mark.parametrize(
    ("periods", "write"),
    [
        (MONTHS.end_time.normalize(), days_since("1899-12-30")),
        (MONTHS.end_time.normalize(), days_since("1960-01-01")),
        (MONTHS.end_time.normalize(), days_since("1970-01-01")),
        (MONTHS.start_time, days_since("1899-12-30")),
        (MONTHS.end_time.normalize(), lambda dates: dates.as_unit("ms").astype("int64")),
    ],
)
def test_dates_that_are_stored_as_numbers_keep_their_calendar(periods, write):
    start = pd.DatetimeIndex(["2023-01-02"])
    assert_fifth_period_is_the_first_treated(write(periods), write(start))


@pytest.mark.parametrize("form", ["%Y%m", "%Y%m%d"])
def test_a_coded_start_beside_years_is_a_date(form):
    start = as_code(form)(pd.DatetimeIndex(["2026-02-02"]))
    assert_fifth_period_is_the_first_treated(YEARS.year, start)


@pytest.mark.may_warn("between two of the periods")
@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London", "Asia/Kolkata"])
@pytest.mark.parametrize("day", [1, 2, 31])
def test_local_months_that_are_stored_in_utc_keep_their_start(zone, day):
    write, start = in_utc(zone), pd.DatetimeIndex([f"2023-01-{day}"])
    model = assert_fifth_period_is_the_first_treated(write(MONTHS.start_time), write(start))
    assert bool(model.result_.warnings) == (day > 1)


def test_a_period_of_blank_outcomes_is_a_missing_period(panel):
    blank, absent = panel.assign(y=panel.y.mask(panel.year == 2002)), panel[panel.year != 2002]
    pd.testing.assert_frame_equal(fit(blank).summary(by="event"), fit(absent).summary(by="event"))


@pytest.mark.parametrize(
    "dates",
    [
        ("2023-02-15", "2023-11-05"),
        ("2023-02-01", "2023-11-01"),
        ("2023-01", "2024-01"),
        ("2023Q1", "2024Q1"),
    ],
)
def test_a_start_between_two_surveys_treats_the_second(dates):
    table = noise_panel(np.random.default_rng(0), [2, 0] * 20, 2)
    dated = table.assign(
        year=np.take(dates, table.year - 1), since=np.where(table.since, "2023-04-01", "")
    )
    pd.testing.assert_frame_equal(fit(dated).summary(), fit(table).summary())


@pytest.mark.may_warn("and then leap", "between two of the periods")
def test_periods_that_may_be_misread_are_said(panel):
    weeks = dict(zip(range(2001, 2006), [1, 2, 50, 51, 52], strict=True))
    table = panel.assign(year=panel.year.map(weeks), since=panel.since.map(weeks))
    assert "leap to 50" in said(fit(table))
    sundays = dict(zip(weeks, pd.date_range("2024-01-07", periods=5, freq="W"), strict=True))
    since = panel.since.map(sundays) + pd.Timedelta(days=2)
    assert "first day of its" in said(fit(panel.assign(year=panel.year.map(sundays), since=since)))


def test_the_placebo_test_keeps_its_level_in_cohorts_of_ten():
    random, since = np.random.default_rng(0), [6, 8, 10] * 10 + [0] * 30
    p_values = np.array(
        [fit(noise_panel(random, since, 10)).placebo_test().p_value for _ in range(60)]
    )
    assert np.mean(p_values < 0.05) < 0.12
    assert 0.3 < np.mean(p_values < 0.5) < 0.7


def test_one_placebo_has_its_own_p_value_and_opposite_ones_do_not_cancel():
    table = noise_panel(np.random.default_rng(0), [3] * 30 + [0] * 400, 3)
    model = fit(table)
    assert model.placebo_test().p_value == pytest.approx(
        model.summary(by="cell").p_value[0], abs=0.01
    )
    table = noise_panel(np.random.default_rng(0), [3, 4, 0] * 100, 4)
    jump = (table.year >= table.since - 1) * table.since.map({3: 2, 4: -2, 0: 0})
    model = fit(table.assign(y=table.y + jump))
    assert model.summary(by="event").set_index("event_time").p_value[-1] > 0.05
    assert model.placebo_test().p_value < 1e-9


def test_more_periods_than_a_loss_has_outputs_are_adjusted():
    random = np.random.default_rng(0)
    table = noise_panel(random, [30] * 60 + [0] * 90, 35)
    table["x"] = (random.normal(size=150) + 0.5 * (np.arange(150) < 60))[table.unit]
    table["y"] = table.y / 10 + table.x * table.year
    model = fit(table, ["x"], learner=bd.XGBoost(rounds=0), n_folds=2)
    # Without the feature, every cell would be off by 0.5 or more.
    assert model.summary(by="cell").estimate.abs().max() < 0.15


@pytest.mark.parametrize(("cohorts", "periods"), [(100, 200), (1, 9_000)])
def test_too_many_cells_are_refused_at_once(cohorts, periods):
    table = noise_panel(np.random.default_rng(0), [*range(2, cohorts + 2), 0], periods)
    with pytest.raises(bd.DataError, match="past the limit of 8,000"):
        fit(table)


@pytest.mark.may_warn("no comparison unit has", "hardly any comparison units")
def test_a_region_without_comparison_units_is_named(panel):
    region = np.where((panel.since == 2003) & (panel.unit % 4 == 0), 9, panel.unit % 3)
    table = panel.assign(region=region).query("year in (2002, 2003)")
    assert "have a value of 'region' that no comparison" in said(fit(table, ["region"]))


@pytest.mark.may_warn("rests on under 10", "of the variance of")
def test_the_result_has_the_intervals_of_the_summary(panel):
    model = fit(panel[(panel.since == 0) | (panel.unit < 12)])
    own, whole = model.summary().iloc[0], model.result_.summary().set_index("target")
    assert whole.ci_low[own.target] == own.ci_low < own.estimate - 2.1 * own.std_error


@pytest.mark.may_warn(
    "treated from the first period",
    "lack an outcome in some period",
    "no treated or no comparison units",
    "no cell after treatment",
)
def test_what_is_left_out_is_said(panel):
    early = fit(panel.assign(since=panel.since.mask(panel.unit < 30, 2001)))
    assert "30 units are treated from the first period" in said(early)
    pd.testing.assert_frame_equal(early.summary(), fit(panel[panel.unit >= 30]).summary())
    assert "50 of 600 units lack an outcome" in said(
        fit(panel[(panel.unit >= 50) | (panel.year != 2004)])
    )
    assert "no comparison units" in said(fit(panel[panel.since > 0], comparison="not_yet"))


@pytest.mark.may_warn("lone treated or comparison", "hardly any comparison units")
def test_a_cohort_of_one_counts_in_the_average_but_has_no_interval(panel):
    first = panel.unit[panel.since == 2003].iloc[0]
    table = panel[(panel.since != 2003) | (panel.unit == first)].query("year in (2002, 2003, 2004)")
    model = fit(table, ["x1"])
    assert model.summary(by="cohort").std_error.isna().tolist() == [True, False]
    assert model.summary().std_error.notna().all()
    assert "no interval" in said(model)


def test_a_feature_is_read_before_the_treatment_changes_it(panel):
    table = panel.query("year in (2002, 2003)")
    moved = table.assign(x1=table.x1 + 5 * (table.year == 2003) * (table.since == 2003))
    pd.testing.assert_frame_equal(fit(moved, ["x1"]).summary(), fit(table, ["x1"]).summary())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: pd.concat([t, t.head(1)]), "repeats a 'year'"),
        (lambda t: t.assign(since=t.since * (t.year >= t.since)), "changes within a unit"),
        (lambda t: t.assign(since=1 * (t.since > 0)), "not a 0/1 flag"),
        (lambda t: t[t.since > 0], "comparison='not_yet'"),
        (
            lambda t: t.assign(year="01/0" + (t.year - 2000).astype(str) + "/2024"),
            "order is not clear",
        ),
        (lambda t: t.assign(since="wave " + t.since.astype(str)), "not written as the periods"),
        (
            lambda t: t.assign(year=t.year - 2003, since=(t.since - 2003).clip(lower=0)),
            "may be a period",
        ),
    ],
)
def test_a_panel_that_cannot_be_read_is_refused(panel, change, message):
    with pytest.raises(bd.DataError, match=message):
        fit(change(panel))


@pytest.mark.may_warn("of the variance of")
def test_a_unit_that_decides_the_variance_is_named_as_a_unit(panel):
    treated = panel["since"].between(1, panel["year"])
    unit = panel.loc[treated, "unit"].iloc[0]
    table = panel.assign(y=panel["y"] + 2000 * (treated & (panel["unit"] == unit)))
    row = np.flatnonzero(panel["unit"] == unit)[-1]
    assert f"one unit, that of the row at position {row}, makes" in said(fit(table))
