"""The studies of groups, of missing outcomes and of ACIC: their truths, references and scores."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

from benchmarks import acic, groups, missing
from benchmarks.designs import panels


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("name", ["products_binary", "firms_price", "shops_price", "uneven_binary"])
def test_regression_within_groups_is_least_squares_with_dummies(name: str) -> None:
    panel = (panels.MAIN | panels.UNTUNED)[name]
    table = panel.draw(np.random.default_rng(0), 600)
    dummies = pd.get_dummies(table[panel.id_columns].astype(str), dtype=float)
    model = sm.OLS(table["y"], np.column_stack([table["a"], panels.right_form(table), dummies]))
    clustered = {"groups": table.get(panel.clusters), "use_correction": False}
    fitted = model.fit(cov_type="cluster", cov_kwds=clustered) if panel.clusters else model.fit()
    found = groups.regress_within(table, panel)
    assert found["estimate"] == pytest.approx(fitted.params.iloc[0])
    correction = np.sqrt(75 / 74) if panel.clusters else 1
    assert found["std_error"] == pytest.approx(correction * fitted.bse.iloc[0])


@pytest.mark.parametrize("name", ["products_price", "firms_binary"])
def test_the_groups_confound_and_regression_within_them_finds_the_truth(name: str) -> None:
    panel = (panels.MAIN | panels.UNTUNED)[name]
    table = panel.draw(np.random.default_rng(0), 60_000)
    truth, found = panel.truths()["effect"], groups.regress_within(table, panel)
    assert abs(found["estimate"] - truth) < 4 * found["std_error"] < 0.08
    assert np.polyfit(table["a"], table["y"], 1)[0] > truth + 1


def test_a_varying_effect_has_another_average_under_overlap_weights() -> None:
    # The log odds are normal, and the effect's regression on them has the slope 0.45 / 1.09.
    push = np.linspace(-8, 8, 801)
    weights = expit(push) * expit(-push) * np.exp(-((push + 0.3) ** 2) / (2 * 1.09))
    expected = 1 + 0.45 / 1.09 * np.average(push + 0.3, weights=weights)
    panel = panels.UNTUNED["varying_binary"]
    assert panel.truths(by_overlap=True)["effect"] == pytest.approx(expected, abs=0.002)
    assert panel.truths()["effect"] == pytest.approx(1, abs=0.002)


def test_the_effect_on_counts_is_a_mean_of_log_normals() -> None:
    # The baseline is 2.25 levels and half a normal, beside the wave.
    x = np.random.default_rng(0).normal(size=100_000)
    untreated = np.exp((2.25**2 + 0.5**2) / 32) * np.mean(np.exp(np.sin(2 * x) / 4))
    truth = panels.UNTUNED["counts_binary"].truths()["effect"]
    assert truth == pytest.approx(untreated * np.expm1(0.25), rel=0.004)


@pytest.mark.parametrize("name", ["squared_error", "logistic", "poisson"])
def test_a_third_is_missing_and_only_weights_for_that_recover_the_effect(name: str) -> None:
    design = missing.DESIGNS[name]
    table = design.draw(np.random.default_rng(0), 300_000)
    assert table["y"].isna().mean() == pytest.approx(1 / 3, abs=0.01)
    table = table.dropna()
    x, a = table.filter(like="x").to_numpy().T, table["a"].to_numpy()
    chance = expit((2 * a - 1) * (x[0] + 0.6 * np.sin(3 * x[1]))) * missing.chance_seen(x, a)
    control, treated = (np.average(table["y"], weights=(a == arm) / chance) for arm in (0, 1))
    truth = design.truths()["effect"]
    assert treated - control == pytest.approx(truth, rel=0.04)
    assert np.mean(design.value(x, 1) - design.value(x, 0)) > 1.15 * truth


def test_acic_scores_are_in_standard_deviations() -> None:
    answers = {"estimate": [1.6, 0.2], "low": [0.9, np.nan], "high": [2.1, np.nan]}
    found = acic.scores(pd.DataFrame(answers).assign(method="m", truth=1, spread=2)).loc["m"]
    assert found.to_dict() == pytest.approx(
        {"tables": 2, "bias": -0.05, "rmse": 0.125**0.5, "coverage": 0.5, "length": 0.6}
    )
