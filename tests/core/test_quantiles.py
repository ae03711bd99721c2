"""Quantiles of an outcome and of a lifetime, against NumPy, SciPy and known populations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import boostdml as bd
from benchmarks.designs.quantiles import FEATURES, LEVELS, table_of, true_effects
from boostdml.losses import BetaGeometric, Distribution, Hazard, Product, SquaredError
from boostdml.targets import Curve, Effect, Mean, Projection, Quantile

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


def test_a_thin_tail_is_warned_of_alone(table):
    found = summary(Quantile([0.5, 0.995]), table)
    assert not found.warning[0]
    assert "about 3 rows beyond" in found.warning[1]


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


def test_a_median_past_the_data_is_a_forecast_and_each_row_has_its_own():
    random = np.random.default_rng(0)
    plan = random.integers(2, size=4_000)
    life = random.geometric(random.beta(1, np.where(plan, 20, 4)).clip(1e-9))
    rows = pd.DataFrame({"plan": plan, "time": life.clip(max=10), "event": life <= 10})
    model = bd.AutoDML(BetaGeometric("time", "event"), Quantile(0.5).by("plan"), []).fit(rows)
    found = model.summary(details=True)
    assert_near(found, [4, 20])
    assert list(found.basis) == ["observed", "forecast"]
    own = model.predict(pd.DataFrame({"plan": [0, 1]}), target=Quantile(0.5))
    assert_near(found, own.to_numpy()[:, 0])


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
