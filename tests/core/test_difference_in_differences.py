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
def test_influence_is_the_derivative_in_a_units_weight(panel, comparison):
    table = panel[(panel.unit < 60) & (panel.index % 17 > 0)].assign(w=lambda t: 1.0 + t.unit % 3)
    result = fit(table, comparison=comparison, weights="w").result_
    bumped = table.assign(w=table.w + 1e-6 * (table.unit < 9))
    moved = fit(bumped, comparison=comparison, weights="w").result_
    slope = (moved.estimates.tml - result.estimates.tml) * 120 / 1e-6
    assert_allclose(slope, result.influence.head(9).sum(), atol=1e-3)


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


def test_a_dozen_treated_units_keep_the_intervals_and_the_tests_level():
    random = np.random.default_rng(0)
    models = [fit(noise_panel(random, [10] * 12 + [0] * 100, 10)) for _ in range(60)]
    assert np.mean([each.placebo_test().p_value < 0.05 for each in models]) < 0.15
    # With two samples and one period, Welch's error is the known answer.
    table = noise_panel(random, [2] * 12 + [0] * 100, 2)
    change = table.groupby("unit").y.diff().dropna().to_numpy()
    welch = np.sqrt(change[:12].var(ddof=1) / 12 + change[12:].var(ddof=1) / 100)
    assert fit(table).summary().std_error[0] == pytest.approx(welch, rel=0.02)


def test_one_last_unit_to_compare_with_gives_no_narrow_interval():
    table = noise_panel(np.random.default_rng(0), [2, 3] * 200 + [5] * 100 + [6], 6)
    found = fit(table, comparison="not_yet").summary(details=True)
    assert np.isnan(found.std_error[0])
    assert "lone treated or comparison" in found.warning[0]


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


@pytest.mark.parametrize(
    ("periods", "times", "leaps"),
    [
        (["2020.0", "2020.25", "2020.5", "2020.75", "2021.0"], [-0.5, -0.25, 0, 0.25, 0.5], False),
        ([2020.0, 2020.08, 2020.17, 2020.25, 2020.33], np.arange(-2, 3) * 0.0825, False),
        ([20240117, 20240124, 20240131, 20240207, 20240214], range(-2, 3), False),
        ([2410, 2411, 2412, 2501, 2502], range(-2, 3), True),
        ([f"week {each}" for each in (1, 2, 50, 51, 52)], range(-2, 3), True),
    ],
)
def test_event_time_is_even_and_a_leap_is_said(panel, periods, times, leaps):
    spelling = dict(zip(range(2001, 2006), periods, strict=True))
    model = fit(panel.assign(year=panel.year.map(spelling), since=panel.since.map(spelling)))
    found = model.summary(by="event")
    assert_allclose(found.estimate, fit(panel).summary(by="event").estimate)
    assert_allclose(found.event_time[-5:], list(times))
    assert ("leap to" in said(model), len(model.result_.warnings)) == (leaps, leaps)


def test_a_region_without_comparison_units_is_named(panel):
    region = np.where((panel.since == 2003) & (panel.unit % 4 == 0), 9, panel.unit % 3)
    table = panel.assign(region=region).query("year in (2002, 2003)")
    assert "have a value of 'region' that no comparison" in said(fit(table, ["region"]))


def test_the_result_has_the_intervals_of_the_summary(panel):
    model = fit(panel[(panel.since == 0) | (panel.unit < 12)])
    own, whole = model.summary().iloc[0], model.result_.summary().set_index("target")
    assert whole.ci_low[own.target] == own.ci_low < own.estimate - 2.1 * own.std_error


def test_what_is_left_out_is_said(panel):
    early = fit(panel.assign(since=panel.since.mask(panel.unit < 30, 2001)))
    assert "30 units are treated from the first period" in said(early)
    pd.testing.assert_frame_equal(early.summary(), fit(panel[panel.unit >= 30]).summary())
    assert "50 of 600 units lack an outcome" in said(
        fit(panel[(panel.unit >= 50) | (panel.year != 2004)])
    )
    assert "no comparison units" in said(fit(panel[panel.since > 0], comparison="not_yet"))
    assert "between two periods" in said(fit(panel.assign(since=panel.since.replace(2003, 2002.5))))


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
        (lambda t: t.assign(since=t.since.astype(str) + "-01"), "not written as the periods"),
        (
            lambda t: t.assign(year=t.year - 2003, since=(t.since - 2003).clip(lower=0)),
            "may be a period",
        ),
    ],
)
def test_a_panel_that_cannot_be_read_is_refused(panel, change, message):
    with pytest.raises(bd.DataError, match=message):
        fit(change(panel))


def test_a_unit_that_decides_the_variance_is_named_as_a_unit(panel):
    treated = panel["since"].between(1, panel["year"])
    unit = panel.loc[treated, "unit"].iloc[0]
    table = panel.assign(y=panel["y"] + 2000 * (treated & (panel["unit"] == unit)))
    row = np.flatnonzero(panel["unit"] == unit)[-1]
    assert f"one unit, that of the row at position {row}, makes" in said(fit(table))
