"""Without folds, a linear fit is maximum likelihood: other libraries and papers know the answer."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import boostdml as bd
from boostdml import losses, targets

SHAPES = [targets.Mean(output="log_alpha"), targets.Mean(output="log_beta")]
COEFFICIENTS = [
    targets.Effect("a", of=targets.Mean(output=0)),
    targets.AverageDerivative("x", of=targets.Mean(output=0)),
    targets.Effect("g", levels=("east", "west"), of=targets.Mean(output=0)),
]
TERMS = ["a", "x", "g[T.west]"]
MODELS = {
    "ols": (losses.SquaredError("y"), sm.families.Gaussian()),
    "logit": (losses.Logistic("b"), sm.families.Binomial()),
    "poisson": (losses.Poisson("c", exposure="exposure"), sm.families.Poisson()),
}


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("clusters", [None, "site"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("name", MODELS)
def test_coefficients_match_statsmodels(classical, trial, name, weights, clusters):
    table, (loss, family) = trial(), MODELS[name]
    model = classical(
        loss, COEFFICIENTS, ["a", "x", "g"], table, weights=weights, clusters=clusters
    )
    robust = {"cov_type": "HC0"}
    if clusters:
        robust = {"cov_type": "cluster", "cov_kwds": {"groups": table.site, "use_correction": 0}}
    reference = smf.glm(
        f"{loss.outcome} ~ a + x + g",
        table,
        family=family,
        exposure=table.exposure if name == "poisson" else None,
        var_weights=table.w if weights else None,
    ).fit(tol=1e-13, **robust)
    covariance = reference.cov_params().loc[TERMS, TERMS] * (50 / 49 if clusters else 1)
    for method in ("plugin", "one_step", "stabilized", "tml"):
        assert_allclose(model.summary(method=method).estimate, reference.params[TERMS], rtol=1e-6)
        if method != "plugin":
            assert_allclose(model.result_.covariances[method], covariance, rtol=1e-5, atol=1e-10)


def test_summary_and_wald_test_match_ols(classical, trial):
    table = trial()
    model = classical(losses.SquaredError("y"), COEFFICIENTS, ["a", "x", "g"], table)
    reference = smf.ols("y ~ a + x + g", table).fit(cov_type="HC0")
    summary = model.summary(level=0.9)
    assert_allclose(summary[["ci_low", "ci_high"]], reference.conf_int(0.1).loc[TERMS], rtol=1e-6)
    assert_allclose(summary.p_value, reference.pvalues[TERMS], rtol=1e-4)
    for ours, hypothesis in [
        (model.result_.wald_test(null=[1, 2.5, 0]), "a = 1, x = 2.5, g[T.west] = 0"),
        (model.result_.wald_test(targets=summary.target[:2], equal=True), "a = x"),
        (model.result_.wald_test(equal=True), "a = x, x = g[T.west]"),
    ]:
        theirs = reference.wald_test(hypothesis, scalar=True, use_f=False)
        assert_allclose(ours, [theirs.statistic, theirs.df_denom, theirs.pvalue], rtol=1e-4)


def test_clustered_intervals_use_students_t(classical, trial):
    model = classical(losses.SquaredError("y"), targets.Effect("a"), [], trial(), clusters="site")
    row = model.summary().iloc[0]
    assert row.ci_high - row.estimate == pytest.approx(stats.t.ppf(0.975, 49) * row.std_error)
    assert row.p_value == pytest.approx(
        2 * stats.t.sf(row.estimate / row.std_error, 49), rel=1e-6, abs=0
    )


def test_fader_and_hardie_high_end(classical):
    """How to Project Customer Retention (2007): the share left after each of seven years."""
    left = np.array([1000, 869, 743, 653, 593, 551, 517, 491])
    table = pd.DataFrame(
        {"year": [*range(1, 8), 7], "left": [1] * 7 + [0], "people": [*-np.diff(left), left[-1]]}
    )
    model = classical(losses.BetaGeometric("year", "left"), SHAPES, [], table, counts="people")
    assert_allclose(np.exp(model.summary().estimate), [0.668, 3.806], atol=5e-4)


@pytest.mark.parametrize(
    ("group", "shapes"), [("smokers", [3.019, 7.942]), ("nonsmokers", [2.988, 4.334])]
)
def test_weinberg_and_gladen(classical, public, group, shapes):
    table = public("weinberg_gladen_1986.csv")
    model = classical(losses.BetaGeometric("cycle", "pregnant"), SHAPES, [], table, counts=group)
    assert_allclose(np.exp(model.summary().estimate), shapes, atol=1e-3)


def test_all_four_beta_geometric_estimates_agree(classical, subscribers):
    loss, curve = losses.BetaGeometric("time", "event"), targets.Survival([3, 12])
    model = classical(loss, curve, ["x", "z", "v", "a"], table := subscribers())
    plugin = model.predict(table, target=curve).mean()
    for method in model.result_.estimates:
        assert_allclose(model.result_.estimates[method], plugin, rtol=1e-7)


def test_entry_undoes_left_truncation(classical):
    random = np.random.default_rng(0)
    life, entry = random.geometric(random.beta(1.5, 4, 20_000)), random.integers(0, 4, 20_000)
    table = pd.DataFrame({"time": np.minimum(life, 12), "event": life <= 12, "entry": entry})
    loss = losses.BetaGeometric("time", "event", entry="entry")
    summary = classical(loss, SHAPES, [], table[life > entry]).summary()
    assert np.all(np.abs(summary.estimate - np.log([1.5, 4])) < 4 * summary.std_error)
    assert summary.std_error.max() < 0.1


@pytest.mark.parametrize("fault", ["separation", "partial", "empty arm", "rising hazard"])
def test_a_fit_that_diverges_raises(classical, trial, fault):
    table = trial()
    life = np.random.default_rng(0).integers(1, 9, len(table))
    loss, table = {
        "separation": (losses.Logistic("b"), table.assign(b=table.x > 0)),
        "partial": (losses.Logistic("b"), table.assign(b=table.b * (table.g != "east"))),
        "empty arm": (losses.Poisson("c"), table.assign(c=table.c * table.a)),
        "rising hazard": (losses.BetaGeometric("time", "event"), table.assign(time=life, event=1)),
    }[fault]
    with pytest.raises(bd.DataError, match=r"diverges.*cross-fitting"):
        classical(loss, COEFFICIENTS[0], ["x", "g"], table)


@pytest.mark.may_warn("add data, or merge small groups")
def test_a_quantile_fit_does_not_stop_at_the_first_kink(classical):
    y = [0, 0, 1, 1, 3, 4, 7, 8, 9, 38, 46, 65, 67, 5120, 70, 83, 502, 543, 1547, 7241]
    table = pd.DataFrame({"a": [0] * 14 + [1] * 6, "y": y})
    model = classical(bd.losses.Quantile("y", 0.9), bd.targets.Effect("a"), [], table)
    assert model.result_.estimates.plugin.iloc[0] == pytest.approx(7241 - 67, rel=0.05)
