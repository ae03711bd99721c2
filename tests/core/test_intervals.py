"""What each p-value tests, and the intervals of quotients, quantiles and few clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import boostdml as bd
from boostdml.losses import Distribution, Hazard, Logistic, Product, SquaredError
from boostdml.targets import Effect, Mean, Quantile, Ratio, Survival

SQUARED = SquaredError("y")
CONTROL, TREATED = Mean(at={"a": 0}), Mean(at={"a": 1})
ON_Y, ON_UPTAKE = (Effect("z", of=Mean(part=part)) for part in ("y", "took"))
BOTH = Product({"y": SQUARED, "took": SquaredError("took")})


def invitations(pull, seed=0, size=1000):
    random = np.random.default_rng(seed)
    z, keen = random.integers(2, size=size), random.normal(size=size)
    took = 1 * (keen + pull * z > 0.5)
    return pd.DataFrame({"z": z, "took": took, "y": 2 * keen + took + random.normal(size=size)})


def welch_p(table, values):
    arms = values.groupby(table.z)
    gap, variance = arms.mean().diff().iloc[1], (arms.var(ddof=0) / arms.size()).sum()
    return 2 * stats.norm.sf(abs(gap) / np.sqrt(variance))


@pytest.mark.parametrize(
    ("target", "null"),
    [
        (Mean(), np.nan),
        (10 * Mean(), np.nan),
        (1 / Mean(), np.nan),
        (1 - Mean(), np.nan),
        (Mean() - 0.5, 0),
        (TREATED - CONTROL, 0),
        (Effect("a") - 0.1, 0),
        (Effect("a") / CONTROL, 0),
        (Effect("a") / (Effect("a") + 1), 0),
        (TREATED / CONTROL, 1),
        (Ratio(TREATED, CONTROL), 1),
        (100 * (TREATED / CONTROL), 100),
        (100 * (TREATED / CONTROL - 1), 0),
    ],
    ids=repr,
)
def test_each_row_has_one_null(classical, trial, target, null):
    result = classical(Logistic("b"), target, [], trial()).result_
    row = result.summary(details=True).iloc[0]
    assert_allclose(row["null"], null)
    assert np.isnan(row.p_value) == np.isnan(null)
    if not np.isnan(null):
        assert result.wald_test().p_value == pytest.approx(row.p_value)
        ends = result.summary(level=1 - row.p_value)[["ci_low", "ci_high"]].to_numpy()
        assert np.abs(ends - null).min() < 1e-6


@pytest.mark.parametrize("ratio", [ON_Y / ON_UPTAKE, Ratio(ON_Y, ON_UPTAKE), ON_Y * ON_UPTAKE**-1])
def test_a_quotients_interval_is_anderson_and_rubins(classical, ratio):
    table = invitations(0.4)
    row = classical(BOTH, ratio, [], table).summary().iloc[0]
    for end in (row.ci_low, row.ci_high):
        assert welch_p(table, table.y - end * table.took) == pytest.approx(0.05)


def test_quotients_with_one_denominator_count_it_once(classical):
    late = ON_Y / ON_UPTAKE
    rows = classical(BOTH, [3 * late - 1, late + 2 * late - 1], [], invitations(0.4)).summary()
    assert_allclose(*rows[["ci_low", "ci_high", "p_value"]].to_numpy())


@pytest.mark.may_warn("denominator")
def test_repeats_pool_a_quotients_two_sides():
    table = invitations(0.0).assign(x=np.random.default_rng(1).normal(size=1000))
    asked = [ON_Y, ON_UPTAKE, ON_Y / ON_UPTAKE]
    top, bottom, ratio = (
        bd.AutoDML(BOTH, asked, ["x"], n_repeats=3).fit(table).summary().itertuples()
    )
    assert ratio.estimate == pytest.approx(top.estimate / bottom.estimate)
    assert ratio.p_value == pytest.approx(top.p_value)


def test_a_denominator_that_may_be_zero_leaves_no_bounds(classical, tmp_path):
    table = invitations(0.02)
    with pytest.warns(bd.ModelWarning, match="may be zero, so its 95% interval is unbounded"):
        model = classical(BOTH, {"LATE": ON_Y / ON_UPTAKE}, [], table)
    model.save(tmp_path / "model")
    row = bd.load(tmp_path / "model").summary().iloc[0]
    assert (row.ci_low, row.ci_high) == (-np.inf, np.inf)
    assert row.p_value == pytest.approx(welch_p(table, table.y))
    assert model.sensitivity().ci_high[0] == np.inf
    model.report(tmp_path / "page.html", table)
    assert "infinity" in (tmp_path / "page.html").read_text()


def test_a_quotient_counts_the_error_of_a_forecast():
    life = np.random.default_rng(0).geometric(np.random.default_rng(1).beta(1, 3, 100_000))
    cells = pd.DataFrame({"t": life.clip(max=8), "e": life <= 8}).value_counts().reset_index()
    model = bd.AutoDML(Hazard("t", "e"), [Survival(14), 1 / Survival(14)], [], counts="count")
    share, inverse = model.fit(cells).summary().itertuples()
    assert_allclose([inverse.ci_low, inverse.ci_high], [1 / share.ci_high, 1 / share.ci_low])


@pytest.mark.parametrize("level", [0.8, 0.95, 0.97])
def test_a_quantiles_interval_lies_between_order_statistics(level):
    random = np.random.default_rng(4)
    spend = np.where(np.arange(500) < 245, 0, random.lognormal(3, 1, 500))
    asked = [Quantile([0.5, 0.8]), -2 * Quantile(0.8)]
    model = bd.AutoDML(Distribution("y"), asked, []).fit(pd.DataFrame({"y": spend}))
    ends = model.summary(level=level)[["ci_low", "ci_high"]].to_numpy()
    assert ends[0, 0] == 0
    ranks = np.searchsorted(np.sort(spend), ends[1])
    assert_allclose(np.sort(spend)[ranks], ends[1])
    assert_allclose(ranks, stats.binom.interval(level, 500, 0.8), atol=2)
    assert_allclose(ends[2], -2 * ends[1, ::-1])


def test_a_quantile_is_tested_by_its_own_interval():
    table = pd.DataFrame({"y": np.random.default_rng(0).lognormal(0, 2, 200)})
    low, high = bd.AutoDML(Distribution("y"), Quantile(0.9), []).fit(table).summary().iloc[0, 4:6]
    asked = [Quantile(0.9) - claim for claim in (0.99 * low, 1.01 * low, 0.99 * high, 1.01 * high)]
    p_values = bd.AutoDML(Distribution("y"), asked, []).fit(table).summary().p_value
    assert (p_values < 0.05).tolist() == [True, False, False, True]


def sites(sizes, n_treated, seed=0):
    random = np.random.default_rng(seed)
    site = np.repeat(np.arange(len(sizes)), sizes)
    y = random.normal(size=len(sizes))[site] + random.normal(size=len(site))
    return pd.DataFrame({"site": site, "a": site < n_treated, "y": y})


@pytest.mark.may_warn("of the variance of")
def test_few_treated_clusters_are_tested_as_their_means_would_be(classical):
    """Welch's variance of the clusters' means is CR2, and equal variances give it 2.3 freedoms."""
    table = sites([10] * 40, 3)
    with pytest.warns(bd.InfluenceWarning, match="3 clusters"):
        model = classical(SQUARED, Effect("a"), [], table, clusters="site")
    row, means = model.summary().iloc[0], table.groupby(["a", "site"]).y.mean().groupby("a")
    assert row.std_error == pytest.approx(np.sqrt((means.var() / means.size()).sum()), rel=0.005)
    assert row.ci_high - row.estimate == pytest.approx(
        stats.t.isf(0.025, 2.3) * row.std_error, 0.05
    )


def test_uneven_clusters_get_the_exact_correction_of_a_mean(classical):
    table = sites([60, 45, 30] + [5] * 30, 0)
    row = classical(SQUARED, Mean(), [], table, clusters="site").summary().iloc[0]
    sums = (table.y - table.y.mean()).groupby(table.site).agg(["sum", "size"]) / len(table)
    share = sums["size"].to_numpy()
    residuals = np.eye(33) - share
    kept = np.sum(residuals**2, axis=1)
    assert row.std_error**2 == pytest.approx((sums["sum"] ** 2 / kept).sum())
    spread = np.linalg.eigvalsh(residuals.T * share**2 / kept @ residuals)
    critical = stats.t.isf(0.025, spread.sum() ** 2 / (spread @ spread))
    assert row.ci_high - row.estimate == pytest.approx(critical * row.std_error)


@pytest.mark.may_warn("3 clusters", "of the variance")
def test_a_pseudo_outcome_does_not_hide_how_few_clusters_are_treated():
    loss = bd.losses.DRLearner("y", "a", controls=[])
    row = bd.AutoDML(loss, Mean(), [], clusters="site").fit(sites([10] * 40, 3)).summary().iloc[0]
    assert row.ci_high - row.estimate > stats.t.isf(0.025, 3) * row.std_error


def test_each_group_has_the_freedom_of_its_own_clusters(classical):
    table = sites([8] * 45, 20)
    model = classical(SQUARED, Mean().by("a"), [], table, clusters="site")
    for row, (_, arm) in zip(model.summary().itertuples(), table.groupby("a"), strict=True):
        means = arm.groupby("site").y.mean()
        assert_allclose(
            [row.ci_low, row.ci_high], stats.ttest_1samp(means, 0).confidence_interval()
        )
