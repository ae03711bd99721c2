"""Bands and tests over several targets at once."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from boostdml import losses
from boostdml.targets import Effect, Mean, Projection, Survival

SQUARED = losses.SquaredError("y")


def critical_values(summary):
    return (summary.ci_high - summary.estimate) / summary.std_error


def test_a_band_over_independent_groups_is_sidaks(classical, trial):
    model = classical(SQUARED, (Mean() - 0.5).by("g"), [], trial())
    band, pointwise = model.summary(simultaneous=True), model.summary()
    assert_allclose(critical_values(band), stats.norm.isf((1 - 0.95 ** (1 / 3)) / 2), atol=0.04)
    assert_allclose(band.p_value, 1 - (1 - pointwise.p_value) ** 3, atol=0.015)


def test_copies_of_one_target_cost_nothing(classical, trial):
    model = classical(SQUARED, [Effect("a"), 2 * Effect("a"), -Effect("a")], [], trial())
    assert_allclose(critical_values(model.summary(simultaneous=True)), 1.96, atol=0.04)
    test = model.result_.wald_test()
    assert test.df == 1
    assert test.p_value == pytest.approx(model.summary().p_value[0], rel=1e-6, abs=0)


def test_a_wald_test_of_a_line_ignores_where_its_column_starts(classical, trial):
    centred, shifted = (
        classical(SQUARED, Projection(["x"]), [], table).result_.wald_test()
        for table in (trial(), trial().assign(x=lambda rows: rows.x + 100))
    )
    assert_allclose(shifted, centred, rtol=1e-6)


def test_a_wald_test_of_one_clustered_ratio_is_its_t_test(classical, trial):
    ratio = Effect("a", scale="ratio")
    model = classical(losses.Logistic("b"), ratio, [], trial(), clusters="site")
    assert model.result_.wald_test().p_value == pytest.approx(
        model.summary().p_value[0], rel=1e-6, abs=0
    )
    assert model.result_.wald_test(null=model.summary().ci_low[0]).p_value == pytest.approx(0.05)


@pytest.mark.parametrize("null", [0, np.nan, [1, 2]])
def test_an_impossible_null_is_refused(classical, trial, null):
    model = classical(losses.Logistic("b"), Effect("a", scale="ratio"), [], trial())
    with pytest.raises(ValueError, match="null must be"):
        model.result_.wald_test(null=null)


def test_the_band_and_the_test_hold_for_a_true_curve(classical, subscribers, true_survival):
    horizons = [1, 2, 3, 4, 6, 9, 12, 18, 24]
    loss, truth = losses.BetaGeometric("time", "event"), true_survival(horizons)
    misses, statistics = 0, []
    for seed in range(40):
        model = classical(loss, Survival(horizons), ["x", "z", "v", "a"], subscribers(500, seed))
        band = model.summary(simultaneous=True)
        misses += np.any((truth < band.ci_low) | (truth > band.ci_high))
        test = model.result_.wald_test(null=truth)
        statistics.append(test.statistic / test.df)
    # Two misses are expected, and the mean of the statistics is 1 with an error of 0.12.
    assert misses <= 7
    assert np.mean(statistics) == pytest.approx(1, abs=0.5)


def test_horizons_are_tested_alike_as_a_list_or_one_by_one(classical, subscribers, true_survival):
    horizons = [1, 2, 3, 4, 6, 9, 12, 18, 24]
    loss, truth = losses.BetaGeometric("time", "event"), true_survival(horizons)
    listed, apart = (
        classical(loss, target, ["x", "z", "v", "a"], subscribers()).result_.wald_test(null=truth)
        for target in (Survival(horizons), [Survival(each) for each in horizons])
    )
    assert_allclose(apart, listed, rtol=1e-4)


def test_a_ratio_below_zero_is_tested_against_one_on_its_own_scale(classical, trial):
    result = classical(losses.Logistic("b"), Effect("a", scale="ratio"), [], trial()).result_
    result = replace(result, values={result.method: np.array([-0.5])})
    assert result.wald_test().statistic == pytest.approx(1.5**2 / result.covariance.iloc[0, 0])
