"""The paper's second experiment: an average effect from an additive R-learner.

The outcome carries a perturbation that shrinks as 1/√rows, under which an irregular estimator keeps
a bias as large as its standard error. Unlike the paper, which uses regression splines and the
highly adaptive lasso, the nuisances and autoDML's effect and representer are boosted from a smooth
start. The sieves use the additive highly adaptive lasso, as the paper's do. Writes summary.csv and
figure.png.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

if not __package__:
    # Run as a file, Python puts this folder on the path and not the repository.
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import boostdml as bd
from examples.figures import draw_performance
from examples.populations import Array, as_table, draw_binary, draw_features, feature_names
from examples.simulation import (
    Cell,
    Estimate,
    can_judge,
    conduct,
    estimates_of,
    experiment_options,
    fit_options,
)
from examples.summaries import judge_coverage, report, summarise, tabulate, verdict

FEATURES = feature_names(3)
N_FOLDS = 10
REPLICATIONS = {
    "boosted": {500: 300, 2_000: 300, 5_000: 300},
    "sieves": {500: 200, 2_000: 200, 5_000: 200},
}
QUICK_REPLICATIONS = {"boosted": {500: 10, 1_000: 10}, "sieves": {500: 10, 1_000: 10}}
METHODS = {
    "tml": "autoTML",
    "one_step": "autoDML",
    "aipw": "AIPW",
    "sieve": "autoSieve",
    "cross_validated_sieve": "cross-validated sieve",
}


def outcome_mean(x: Array, treated: Array, rows: int) -> Array:
    auxiliary = expit(x[1])
    perturbation = (treated - auxiliary) / (auxiliary * (1 - auxiliary)) / np.sqrt(rows)
    effect = 0.3 + 2 * x[2] ** 2 + np.sin(2 * x[0])
    return perturbation + np.sin(2 * x[0]) + np.abs(x[2]) + treated * effect


def draw(generator: np.random.Generator, rows: int) -> pd.DataFrame:
    x = draw_features(generator, rows, len(FEATURES))
    treated = draw_binary(generator, expit(np.sin(2 * x[0]) + 2 * x[1] + np.abs(x[2])))
    outcome = generator.normal(outcome_mean(x, treated, rows), 0.5 + (x[0] + x[2]) / 8)
    fold = generator.permutation(rows) % N_FOLDS
    return as_table(x).assign(treated=treated.astype(int), y=outcome, fold=fold)


def truths(rows: int) -> dict[str, float]:
    return {"effect": 0.3 + 2 / 3 + (2 + 2 * np.sinh(1)) / np.sqrt(rows)}


def shared_arguments(generator: np.random.Generator) -> dict[str, Any]:
    # One column of folds lets a later fit reuse an earlier one's held-out nuisances.
    return {"target": bd.targets.Mean(), "folds": "fold", **fit_options(generator)}


def with_nuisances(table: pd.DataFrame, model: Any) -> pd.DataFrame:
    held_out = model.result_.nuisances
    return table.assign(**{name: held_out[name].to_numpy() for name in ("outcome", "propensity")})


def renamed(estimates: list[Estimate], method: str) -> list[Estimate]:
    return [each | {"method": method} for each in estimates]


def boosted(generator: np.random.Generator, rows: int) -> list[Estimate]:
    table, shared = draw(generator, rows), shared_arguments(generator)
    model = bd.AutoDML(
        loss=bd.losses.RLearner("y", "treated"), features=FEATURES, structure="additive", **shared
    ).fit(table)
    # The mean of the DR-learner's pseudo-outcome is AIPW, with no model for the effect.
    doubly_robust = bd.losses.DRLearner(
        "y", "treated", controls=FEATURES, nuisances={"propensity": "propensity"}
    )
    aipw = bd.AutoDML(loss=doubly_robust, features=[], method="one_step", **shared)
    aipw.fit(with_nuisances(table, model))
    ours = [
        each for each in estimates_of(model, ["effect"], method="all") if each["method"] in METHODS
    ]
    return ours + renamed(estimates_of(aipw, ["effect"]), "aipw")


def sieves(generator: np.random.Generator, rows: int) -> list[Estimate]:
    table, shared = draw(generator, rows), shared_arguments(generator)
    sieve = partial(bd.AutoSieve, features=FEATURES, structure="additive", basis="hal", **shared)
    undersmoothed = sieve(loss=bd.losses.RLearner("y", "treated")).fit(table)
    columns = {"outcome": "outcome", "propensity": "propensity"}
    validated = sieve(loss=bd.losses.RLearner("y", "treated", nuisances=columns), undersmooth=False)
    validated.fit(with_nuisances(table, undersmoothed))
    return estimates_of(undersmoothed, ["effect"]) + renamed(
        estimates_of(validated, ["effect"]), "cross_validated_sieve"
    )


def plan(replications: Mapping[str, Mapping[int, int]]) -> list[Cell]:
    return [
        Cell("perturbed", arm, rows, count, run, partial(truths, rows))
        for arm, run in (("boosted", boosted), ("sieves", sieves))
        for rows, count in replications[arm].items()
    ]


def judge(summary: pd.DataFrame) -> None:
    spread = summary.pivot_table(index="rows", columns="method", values="sd")
    for method in ("one_step", "tml"):
        own = summary.query("arm == 'boosted' and method in [@method, 'failed']")
        judge_coverage(METHODS[method], own, 0.92, 0.97)
        if {method, "aipw"} <= set(spread):
            ratios = (spread[method] / spread["aipw"]).dropna()
            evidence = ", ".join(f"{ratio:.2f} at {rows:,}" for rows, ratio in ratios.items())
            verdict(f"{METHODS[method]} varies less than AIPW", (ratios < 1).all(), evidence)


def main() -> None:
    options = experiment_options("r_learner_experiment", __doc__)
    cells, records = conduct(plan(QUICK_REPLICATIONS if options.quick else REPLICATIONS), options)
    summary = summarise(tabulate(cells, records))
    report(summary, records, options.output, shown=summary)
    if can_judge(options):
        judge(summary)
    draw_performance(summary, options.output / "figure.png", METHODS)


if __name__ == "__main__":
    main()
