"""Difference in differences, where trends are parallel only given a non-linear function.

The design "violation" adds a trend of a third of the noise a year to the treated units. The arm
"doubleml" is DoubleML's multi-period estimator with default LightGBM learners, on the same tables.
The designs "small" and "small_noisy" have three cohorts of ten beside 30 untreated units, over ten
periods with no effect. In the second, the cohorts are three times as noisy as the others.
"""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np
import pandas as pd

import boostdml as bd
from benchmarks.designs.adoption import FEATURES, staggered, true_effects
from examples.simulation import Cell, Estimate, command_line, conduct, fit_options
from examples.summaries import figures_by_cell, verdict

UNITS = 1_000


def _of_overall(estimate: float, low: float, high: float) -> dict[str, float]:
    truth = true_effects()["overall"]
    error = float(estimate - truth)
    return {"bias": error, "squared_error": error**2, "covers": float(low <= truth <= high)}


def ours(violation: float, generator: np.random.Generator, units: int) -> list[Estimate]:
    table = staggered(generator, units, violation)
    model = bd.DifferenceInDifferences(
        "y", "unit", "year", "since", FEATURES, **fit_options(generator)
    )
    band = model.fit(table).summary(by="event", simultaneous=True)
    truth = band["event_time"].map(true_effects())
    figures = {
        "band": float(truth.between(band["ci_low"], band["ci_high"]).all()),
        "rejects": float(model.placebo_test()["p_value"] < 0.05),
        "warned": float(bool(model.result_.warnings)),
    }
    return [_of_overall(*model.summary().loc[0, ["estimate", "ci_low", "ci_high"]]) | figures]


def small_cohorts(noise: float, generator: np.random.Generator, units: int) -> list[Estimate]:
    unit, period = np.divmod(np.arange(units * 10), 10)
    since = np.where(unit < 30, 6 + 2 * (unit % 3), 0)
    outcome = generator.normal(0, np.where(since > 0, noise, 1.0))
    table = pd.DataFrame({"unit": unit, "year": period + 1, "since": since, "y": outcome})
    model = bd.DifferenceInDifferences("y", "unit", "year", "since", []).fit(table)
    return [{"rejects": float(model.placebo_test()["p_value"] < 0.05)}]


def peer(generator: np.random.Generator, units: int) -> list[Estimate]:
    from doubleml.data import DoubleMLPanelData
    from doubleml.did import DoubleMLDIDMulti
    from lightgbm import LGBMClassifier, LGBMRegressor

    table = staggered(generator, units)
    table["since"] = table["since"].where(table["since"] > 0, np.inf)
    data = DoubleMLPanelData(
        table, y_col="y", d_cols="since", t_col="year", id_col="unit", x_cols=FEATURES
    )
    settings = {"n_jobs": 1, "verbose": -1, "random_state": 0}
    np.random.seed(int(generator.integers(2**31)))  # noqa: NPY002 - DoubleML draws its folds so.
    with warnings.catch_warnings(action="ignore"):
        model = DoubleMLDIDMulti(data, LGBMRegressor(**settings), LGBMClassifier(**settings)).fit()
    overall = model.aggregate("group").overall_aggregated_framework
    return [_of_overall(overall.thetas[0], *overall.confint().to_numpy()[0])]


def main() -> None:
    plan = [
        Cell("parallel", "defaults", UNITS, 200, partial(ours, 0.0), dict),
        Cell("violation", "defaults", UNITS, 30, partial(ours, 1 / 3), dict),
        Cell("small", "defaults", 60, 1_000, partial(small_cohorts, 1.0), dict),
        Cell("small_noisy", "defaults", 60, 1_000, partial(small_cohorts, 3.0), dict),
        Cell("parallel", "doubleml", UNITS, 30, peer, dict, library="doubleml"),
    ]
    cells, records = conduct(plan, command_line("adoption", __doc__).parse_args())
    found = {}
    for cell in cells:
        if own := {key: each for key, each in records.items() if key[0] == cell.name}:
            found[f"{cell.design}/{cell.arm}"] = figures_by_cell([cell], own).iloc[0]
    print(pd.DataFrame(found).to_string(float_format="%.4g"))
    for name, figure, low, high in (
        ("parallel/defaults", "covers", 0.92, 0.98),
        ("parallel/defaults", "band", 0.92, 0.98),
        ("parallel/defaults", "rejects", 0.0, 0.08),
        ("small/defaults", "rejects", 0.0, 0.07),
        ("small_noisy/defaults", "rejects", 0.0, 0.07),
        ("violation/defaults", "rejects", 0.8, 1.0),
    ):
        if name in found:
            share = found[name][figure]
            verdict(
                f"{name}: {figure} in {low:.0%} to {high:.0%}", low <= share <= high, f"{share:.1%}"
            )


if __name__ == "__main__":
    main()
