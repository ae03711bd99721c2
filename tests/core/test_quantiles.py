"""Quantiles of an outcome and of a lifetime, against NumPy, SciPy and known populations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import boostdml as bd
from benchmarks.designs.quantiles import FEATURES, LEVELS, table_of, true_effects
from boostdml.losses import BetaGeometric, Distribution, Hazard, Product, SquaredError
from boostdml.targets import Contrasts, Curve, Effect, Mean, Policy, Projection, Quantile, Shift

LOSS = Distribution("y")


@pytest.fixture(scope="module")
def table(trial):
    return trial(600)


def summary(target, table, features=(), loss=LOSS, **options):
    model = bd.AutoDML(loss, target, list(features), **options).fit(table)
    return model.summary(details=True)


def assert_near(found, truth):
    assert np.all(np.abs(found.estimate - truth) <= 3 * found.std_error)


def test_without_features_they_are_numpys(table):
    found = summary(Quantile(LEVELS).by("g"), table, weights="w")
    for (name, rows), (_, own) in zip(table.groupby("g"), found.groupby("g"), strict=True):
        expected = np.quantile(rows.y, LEVELS, weights=rows.w, method="inverted_cdf")
        assert_allclose(own.estimate, expected, err_msg=name)
    plain = summary(Quantile(LEVELS), table)
    assert_array_equal(plain.estimate, np.quantile(table.y, LEVELS, method="inverted_cdf"))
    assert list(plain.q) == LEVELS


def test_the_error_is_that_of_the_theory():
    y = np.random.default_rng(0).lognormal(size=100_000)
    levels = np.array([0.25, 0.5, 0.9])
    density = stats.lognorm(1).pdf(stats.lognorm(1).ppf(levels))
    expected = np.sqrt(levels * (1 - levels) / len(y)) / density
    assert_allclose(
        summary(Quantile(levels), pd.DataFrame({"y": y})).std_error, expected, rtol=0.15
    )


def test_counts_and_clusters_undo_each_other(table):
    copies = table.assign(row=range(len(table))).loc[table.index.repeat(4)]
    once, target = summary(Quantile(0.5), table).iloc[0], Quantile(0.5)
    counted = summary(target, table.assign(n=4), counts="n").iloc[0]
    clustered = summary(target, copies, clusters="row").iloc[0]
    assert once.estimate == counted.estimate == clustered.estimate
    assert clustered.std_error == pytest.approx(once.std_error, rel=0.05)
    assert counted.std_error == pytest.approx(summary(target, copies).std_error[0], rel=0.01)


@pytest.mark.parametrize("design", ["skewed", "spread", "zeros"])
def test_confounding_is_removed(design):
    rows = table_of(design, np.random.default_rng(0), 6_000)
    found, truth = (
        summary(Effect("a", of=Quantile(LEVELS)), rows, FEATURES),
        true_effects(design, 500_000),
    )
    assert_near(found, truth)
    naive = np.diff([np.quantile(own.y, 0.9) for _, own in rows.groupby("a")])
    assert abs(naive - truth[-1]) > 3 * found.std_error.iloc[-1]


def test_among_the_treated_their_own_quantiles_are_as_seen(table):
    found = summary(Quantile(LEVELS, at={"a": 1}).by("a"), table, ["x"]).query("a == 1")
    expected = np.quantile(table.y[table.a == 1], LEVELS, method="inverted_cdf")
    assert_array_equal(found.estimate, expected)


@pytest.mark.may_warn("independent rows beyond it")
def test_they_rise_and_follow_a_change_of_units(table):
    target = Quantile(np.arange(0.05, 1, 0.01), at={"a": 1})
    found = summary(target, table, ["x", "z"])
    assert found.estimate.is_monotonic_increasing
    logged = summary(Quantile(0.3, at={"a": 1}), table.assign(y=np.exp(table.y)), ["x", "z"])
    assert np.log(logged.estimate[0]) == pytest.approx(found.set_index("q").estimate[0.3])


def test_a_tie_is_exact_inside_and_doubtful_at_its_edge():
    found = summary(
        Quantile([0.3, 0.59]), pd.DataFrame({"y": np.repeat([0, 5, 9], [300, 150, 50])})
    )
    assert list(found.estimate) == [0, 0]
    assert found.ci_high[0] == 0
    assert found.ci_high[1] >= 5


@pytest.mark.may_warn("independent rows beyond it")
def test_a_thin_tail_is_warned_of_alone(table):
    found = summary(Quantile([0.5, 0.995]), table)
    assert not found.warning[0]
    assert "about 3 independent rows beyond" in found.warning[1]


@pytest.mark.may_warn("independent rows beyond it")
def test_rows_of_one_cluster_count_once_in_a_tail(table):
    copies = table[:100].assign(row=range(100)).loc[np.arange(100).repeat(20)]
    assert "about 3 indep" in summary(Quantile(0.97), copies, clusters="row").warning[0]


def test_an_adjusted_error_is_the_efficient_one():
    random, size = np.random.default_rng(0), 20_000
    x, noise = random.normal(size=(2, size))
    rows = pd.DataFrame({"x": x, "a": 1 * (random.random(size) < 0.3), "y": 2 * x + noise})
    model = bd.AutoDML(LOSS, Quantile(0.5, at={"a": 1}), ["x"]).fit(rows)
    below, density = stats.norm.cdf(-2 * x), stats.norm(0, 5**0.5).pdf(0)
    of_outcomes = np.mean(below * (1 - below)) / 0.3
    whole, own = (model.summary(population=each).std_error[0] for each in ("all", "sample"))
    assert whole == pytest.approx(np.sqrt((of_outcomes + below.var()) / size) / density, rel=0.2)
    assert (own / whole) ** 2 == pytest.approx(of_outcomes / (of_outcomes + below.var()), rel=0.1)


def test_a_shift_a_policy_and_contrasts_move_every_quantile(table):
    rows = table.assign(y=table.z + table.dose + 2 * (table.g == "west"), rule="west")
    of, west = Quantile(0.5), Quantile(0.5, at={"g": "west"})
    targets = [Shift("dose", 0.3, of=of), Contrasts("g", "east", of=of), Policy("g", "rule", of=of)]
    found = summary([*targets, west], rows, ["z", "dose"])
    assert_allclose(found.estimate[:3], [0.3, 0, 2], atol=0.15)
    assert found.estimate[3] == pytest.approx(found.estimate[4], abs=0.02)


@pytest.mark.parametrize(("shops", "warns"), [(40, False), (250, True)])
@pytest.mark.may_warn("rests on fixed effects")
def test_shops_that_confound_get_fixed_effects(shops, warns):
    random = np.random.default_rng(0)
    shop = np.arange(2_000) % shops
    level = random.normal(size=shops)[shop]
    a = 1 * (random.logistic(size=2_000) < level)
    rows = pd.DataFrame({"shop": shop.astype(str), "a": a})
    rows["y"] = 2 * level + a + random.normal(size=2_000)
    found = summary(Effect("a", of=Quantile(0.5)), rows, ["shop"], clusters="shop")
    assert found.estimate[0] == pytest.approx(1, abs=0.25)
    assert ("Their noise blurs" in found.warning[0]) == warns


def test_outcomes_missing_at_random(trial):
    rows = trial(4_000)
    gappy = rows.assign(y=rows.y.mask(np.random.default_rng(1).random(4_000) < rows.propensity))
    found = summary(Quantile(LEVELS), gappy, ["x", "z"], missing="at_random")
    assert_near(found, np.quantile(rows.y, LEVELS))
    assert abs(gappy.y.median() - rows.y.median()) > 4 * found.std_error[2]


def test_beside_a_mean_and_through_a_file(table, tmp_path):
    loss = Product({"mean": SquaredError("y"), "all": LOSS})
    targets = [Effect("a", of=Mean(part="mean")), Effect("a", of=Quantile([0.5], part="all"))]
    model = bd.AutoDML(loss, targets, ["x"], learner="lightgbm").fit(table)
    assert_near(model.summary(), 1)
    model.save(tmp_path / "model")
    pd.testing.assert_frame_equal(bd.load(tmp_path / "model").summary(), model.summary())
    with pytest.raises(ValueError, match="not given for quantiles"):
        model.sensitivity()


def test_the_pension_figures_of_doubleml(public):
    features = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
    target, loss = Effect("e401", of=Quantile(LEVELS)), Distribution("net_tfa")
    found = summary(target, public("sipp1991_401k.csv"), features, loss)
    gaps = found.estimate - [1210, 1000, 4601, 12410, 21550]
    assert np.sum(gaps.abs() <= [486, 245, 448, 1018, 2279]) >= 4


@pytest.mark.parametrize("periods", [12, 2_000])
def test_a_lifetime_has_the_quantiles_of_kaplan_meier(periods):
    life, end = np.ceil(np.random.default_rng(0).exponential([0.3, 1], (1_500, 2)).T * periods)
    rows = pd.DataFrame({"time": np.minimum(life, end), "event": life <= end})
    curve = stats.ecdf(stats.CensoredData.right_censored(rows.time, ~rows.event)).cdf
    expected = curve.quantiles[np.searchsorted(curve.probabilities, [0.25, 0.5])]
    found = summary(Quantile([0.25, 0.5]), rows, loss=Hazard("time", "event"))
    assert np.all(abs(found.estimate - expected) <= found.std_error / 2)
    assert list(found.basis) == ["observed"] * 2


def test_a_renewal_day_is_found_in_counted_rows_and_in_a_small_group():
    days = np.arange(1, 700)
    rows = pd.DataFrame({"time": days, "event": 1, "n": np.where(days == 365, 600, 1), "plan": "a"})
    rows = pd.concat([rows, rows.assign(n=50, plan="b")], ignore_index=True)
    target = Quantile([0.4, 0.6]).by("plan")
    found = summary(target, rows, loss=Hazard("time", "event"), counts="n")
    assert_allclose(found.estimate, [365, 365, 280, 420], atol=1)


@pytest.mark.may_warn("independent rows beyond it")
def test_what_remains_of_a_lifetime_without_memory_is_as_long():
    random = np.random.default_rng(0)
    entry = random.integers(6, size=3_000)
    rows = pd.DataFrame({"entry": entry, "time": entry + random.geometric(0.15, 3_000), "event": 1})
    loss = Hazard("time", "event", entry="entry")
    found = summary(Quantile([0.001, 0.5], survived="entry"), rows, loss=loss)
    assert list(found.estimate) == [1, 5]
    assert ["beyond it" in each for each in found.warning] == [True, False]


@pytest.mark.may_warn("lies past the data")
def test_a_median_past_the_data_is_a_forecast_and_each_row_has_its_own():
    random = np.random.default_rng(0)
    plan = random.integers(2, size=4_000)
    life = random.geometric(random.beta(1, np.where(plan, 20, 4)).clip(1e-9))
    rows = pd.DataFrame({"plan": plan, "time": life.clip(max=10), "event": life <= 10})
    model = bd.AutoDML(BetaGeometric("time", "event"), Quantile(0.5).by("plan"), []).fit(rows)
    found = model.summary(details=True)
    assert_near(found, [4, 20])
    assert list(found.basis) == ["observed", "forecast"]
    assert ["never come" in each for each in found.warning] == [False, True]
    own = model.predict(pd.DataFrame({"plan": [0, 1]}), target=Quantile(0.5))
    assert_near(found, own.to_numpy()[:, 0])


@pytest.mark.may_warn("where the forecast ends")
def test_a_median_that_is_never_reached_has_no_interval():
    life = np.where(np.arange(2_000) % 10, 1e9, np.arange(2_000) // 10 % 3 + 1)
    rows = pd.DataFrame({"time": life.clip(max=30), "event": life < 30})
    found = summary(Quantile([0.05, 0.5]), rows, loss=Hazard("time", "event"))
    assert list(found.std_error.isna()) == [False, True]
    assert "may lie past" in found.warning[1]


@pytest.mark.parametrize(
    ("loss", "target", "options", "message"),
    [
        (SquaredError("y"), Quantile(0.5), {}, "needs the loss Distribution"),
        (LOSS, Effect("a"), {}, "use targets.Quantile"),
        (LOSS, Quantile(0.5), {"structure": "additive"}, "needs structure='full'"),
        (LOSS, Curve("dose", of=Quantile(0.5)), {}, "cannot be smoothed"),
        (LOSS, Projection(["x"], of=Quantile(0.5)), {}, "not a mean over rows"),
        (LOSS, Quantile(0.5, survived="n"), {}, "needs a survival loss"),
    ],
)
def test_what_has_no_meaning_is_refused(table, loss, target, options, message):
    with pytest.raises(ValueError, match=message):
        summary(target, table, ["x", "z"], loss, **options)


@pytest.mark.parametrize("q", [0, 1, 50, [], [0.5, 0.5], "0.5", [[0.5]], np.nan])
def test_a_bad_level_is_refused(q):
    with pytest.raises(ValueError, match="q "):
        Quantile(q)
