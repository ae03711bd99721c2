"""Groups, projections, ratios and arithmetic, against formulas that do not use the library."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import boostdml as bd
from boostdml import losses
from boostdml.targets import AverageDerivative, Effect, Mean, Policy, Projection, Shift

SQUARED = losses.SquaredError("y")


def test_group_means_are_sample_means(classical, trial):
    table = trial()
    summary = classical(SQUARED, Mean().by("g"), [], table).summary()
    groups = table.groupby("g").y
    assert list(summary.target) == ["Mean()[g=east]", "Mean()[g=north]", "Mean()[g=west]"]
    assert_allclose(summary.estimate, groups.mean())
    assert_allclose(summary.std_error, groups.std(ddof=0) / np.sqrt(groups.size()))


def test_a_projection_of_the_mean_is_least_squares(classical, trial):
    table = trial()
    model = classical(SQUARED, Projection(["x", "g"]), ["z", "a"], table, weights="w")
    reference = smf.wls("y ~ x + g", table, weights=table.w).fit(cov_type="HC0")
    terms = ["Intercept", "x", "g[T.north]", "g[T.west]"]
    assert_allclose(model.summary().estimate, reference.params[terms])
    assert_allclose(model.result_.covariance, reference.cov_params().loc[terms, terms], rtol=1e-6)


def test_a_projection_within_groups_is_least_squares_in_each(classical, trial):
    table = trial().assign(term=lambda rows: rows.a, product=lambda rows: rows.a * rows.x)
    summary = classical(SQUARED, Projection(["x"]).by("term"), ["product"], table).summary()
    fits = [smf.ols("y ~ x", rows).fit(cov_type="HC0") for _, rows in table.groupby("term")]
    assert_allclose(summary.estimate, np.concatenate([each.params for each in fits]))
    assert_allclose(summary.std_error, np.concatenate([each.bse for each in fits]))
    assert summary.target[1] == "Projection(['x'])[x][term=0]"


def test_ratios_match_the_two_by_two_table(classical, trial):
    table = trial()
    effects = [Effect("a", scale=scale) for scale in ("difference", "ratio", "odds_ratio")]
    summary = classical(losses.Logistic("b"), effects, [], table).summary()
    risk, size = table.groupby("a").b.mean(), table.groupby("a").size()
    odds, variance = risk / (1 - risk), risk * (1 - risk) / size
    assert_allclose(summary.estimate, [risk[1] - risk[0], risk[1] / risk[0], odds[1] / odds[0]])
    assert summary.std_error[0] == pytest.approx(np.sqrt(variance.sum()))
    for at, slope in ((1, 1 / risk), (2, 1 / risk / (1 - risk))):
        row, log_error = summary.iloc[at], np.sqrt((slope**2 * variance).sum())
        assert row.std_error == pytest.approx(row.estimate * log_error)
        ends = np.exp(stats.norm.interval(0.95, np.log(row.estimate), log_error))
        assert_allclose([row.ci_low, row.ci_high], ends)
        assert row.p_value == pytest.approx(2 * stats.norm.sf(np.log(row.estimate) / log_error))


def logistic_targets(table, weight):
    """Plain g-computation, for any weights on the rows."""
    design = np.column_stack([np.ones(len(table)), table.a, table.x])
    beta = np.zeros(3)
    for _ in range(8):
        chance = expit(design @ beta)
        information = (design.T * weight * chance * (1 - chance)) @ design
        beta += np.linalg.solve(information, design.T @ (weight * (table.b.to_numpy() - chance)))
    a, x = design.T[1:]

    def mean(a, x, among=1):
        return np.average(expit(beta[0] + beta[1] * a + beta[2] * x), weights=weight * among)

    return np.array(
        [
            mean(1, x, a) - mean(0, x, a),
            mean(1, x, 1 - a) / mean(0, x, 1 - a),
            mean(a, x + 0.1) - mean(a, x),
            (mean(a, x + 1e-4) - mean(a, x - 1e-4)) / 2e-4,
            mean(x > 0, x),
            (1 - mean(1, x)) ** 2 / mean(a, x) - 3 * mean(0, x) * mean(a, x),
            -(mean(1, x) ** mean(0, x)) + 1 / mean(a, x),
        ]
    )


@pytest.mark.may_warn("ignores how an effect may differ")
def test_influence_values_are_derivatives_in_each_rows_weight(classical, trial):
    table, (control, treated) = trial(150), (Mean(at={"a": level}) for level in (0, 1))
    asked = [
        Effect("a", among="treated"),
        Effect("a", among="control", scale="ratio"),
        Shift("x", 0.1),
        AverageDerivative("x"),
        Policy("a", lambda row: row["x"] > 0),
        (1 - treated) ** 2 / Mean() - np.float64(3) * control * Mean(),
        -(treated**control) + 1 / Mean(),
    ]
    result = classical(losses.Logistic("b"), asked, ["a", "x"], table).result_
    assert_allclose(result.estimates.tml, logistic_targets(table, np.ones(150)), rtol=1e-6)
    for row in range(0, 150, 15):
        bump = 1e-3 * (np.arange(150) == row)
        slope = (logistic_targets(table, 1 + bump) - logistic_targets(table, 1 - bump)) / 2e-3
        assert_allclose(result.influence.iloc[row], 150 * slope, rtol=1e-4, atol=1e-5)


def test_boosted_effects_find_their_truths(trial):
    table = trial(2000).assign(side=lambda rows: np.where(rows.x > 0, "right", "left"))
    asked = {
        "side": Effect("a").by("side"),
        "line": Projection(["x"], of=Effect("a")),
        "treated": Effect("a", among="treated"),
    }
    summary = bd.AutoDML(SQUARED, asked, ["x", "z"]).fit(table).summary()
    grid = np.linspace(-1, 1, 2001)
    truth = [0.5, 1.5, 1, 1, np.average(1 + grid, weights=expit(grid))]
    assert list(summary.target[:3]) == [
        "side[side=left]",
        "side[side=right]",
        "line[term=intercept]",
    ]
    assert np.all(np.abs(summary.estimate - truth) < 4 * summary.std_error)
    assert summary.std_error.max() < 0.13


@pytest.mark.parametrize(
    ("spelling", "levels", "sign"),
    [
        ([False, True], None, 1),
        (["No", "Yes"], None, 1),
        (["No", "Yes"], ("Yes", "No"), -1),
        (["old", "new"], ("old", "new"), 1),
        ([7, 3], (3, 7), -1),
    ],
)
def test_an_effect_is_treated_minus_control_in_any_spelling(
    classical, trial, spelling, levels, sign
):
    table = trial()
    means = table.groupby("a").y.mean()
    table["a"] = np.array(spelling)[table.a]
    model = classical(SQUARED, Effect("a", levels=levels), [], table)
    assert model.summary().estimate[0] == pytest.approx(sign * (means[1] - means[0]))


@pytest.mark.may_warn("ignores how an effect may differ")
def test_a_rule_may_be_a_function_a_column_or_values(classical, trial):
    table = trial().assign(choice=lambda rows: np.where(rows.x > 0, "Yes", "No"))
    asked = [
        Policy("a", lambda row: row.x > 0),
        Policy("a", lambda row: row["choice"] == "Yes"),
        Policy("a", "choice"),
        Mean(at={"a": (table.x > 0).to_numpy()}),
    ]
    line = smf.ols("y ~ a + x + choice", table).fit()
    expected = line.predict(table.assign(a=1 * (table.x > 0))).mean()
    assert_allclose(classical(SQUARED, asked, ["x", "choice"], table).summary().estimate, expected)


def test_a_prediction_is_each_rows_value(classical, trial):
    table, new = trial(), trial(5, seed=1).set_axis(list("vwxyz"))
    model = classical(losses.Logistic("b"), Effect("a"), ["x"], table)
    reference = smf.logit("b ~ a + x", table).fit(disp=False)
    assert_allclose(expit(model.predict(new, raw=True)["log_odds"]), reference.predict(new))
    ratio = model.predict(new.drop(columns="a"), target=Effect("a", scale="ratio"))
    expected = reference.predict(new.assign(a=1)) / reference.predict(new.assign(a=0))
    assert_allclose(ratio.iloc[:, 0], expected)
    assert list(ratio.index) == list("vwxyz")


def test_rules_of_one_name_on_one_inner_target_keep_their_own_errors(classical, trial):
    table, half, doses = trial(), Mean() / 2, (1.0, -3.0)
    rules = [lambda row, dose=dose: np.full(len(table), dose) for dose in doses]
    policies = [Policy("dose", rule, of=half) for rule in rules]
    summary = classical(SQUARED, policies, [], table).summary()
    line = (
        smf.ols("y ~ dose", table).fit(cov_type="HC0").get_prediction(table[:2].assign(dose=doses))
    )
    assert_allclose(summary.estimate, line.predicted_mean / 2)
    assert_allclose(summary.std_error, line.se_mean / 2)
