"""The paper's first experiment: survival to period 12 from six periods of data.

An additive beta-geometric model and its representer are learned on an independent sample of the
same size. The arm "recipe" is the paper's (trees from a constant start, the exact Hessian), and
"defaults" is this library's. Writes summary.csv and figure.png.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

if not __package__:
    # Run as a file, Python puts this folder on the path and not the repository.
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import boostdml as bd
from examples.figures import draw_performance
from examples.simulation import (
    Cell,
    Estimate,
    can_judge,
    conduct,
    estimates_of,
    experiment_options,
    fit_options,
)
from examples.subscribers import PAPER
from examples.summaries import judge_coverage, judge_error, report, summarise, tabulate

HORIZON = 12
REPLICATIONS = {500: 400, 2_000: 400, 5_000: 200, 20_000: 200}
QUICK_REPLICATIONS = {500: 30, 1_000: 25, 2_000: 20}
ARMS = {"defaults": "boostdml's defaults", "recipe": "the paper's recipe"}
METHODS = {
    "tml": "autoTML",
    "one_step": "autoDML",
    "stabilized": "stabilized autoDML",
    "plugin": "plug-in",
}


def paper_recipe() -> dict[str, Any]:
    return {"learner": bd.XGBoost(start="constant", whiten=False), "hessian": "exact"}


def estimate(arm: str, generator: np.random.Generator, rows: int) -> list[Estimate]:
    table, independent = PAPER.draw(generator, rows), PAPER.draw(generator, rows)
    model = bd.AutoDML(
        loss=bd.losses.BetaGeometric(time="time", event="event"),
        target=bd.targets.Survival(HORIZON),
        features=PAPER.features,
        structure="additive",
        **(paper_recipe() if arm == "recipe" else {}),
        **fit_options(generator),
    ).fit(table, train=independent)
    return estimates_of(model, ["survival"], method="all")


def truths() -> dict[str, float]:
    return {"survival": PAPER.mean_survival(HORIZON)}


def plan(replications: Mapping[int, int]) -> list[Cell]:
    return [
        Cell("paper", arm, rows, count, partial(estimate, arm), truths)
        for arm in ARMS
        for rows, count in replications.items()
    ]


def main() -> None:
    options = experiment_options("beta_geometric_experiment", __doc__)
    cells, records = conduct(plan(QUICK_REPLICATIONS if options.quick else REPLICATIONS), options)

    deviation = PAPER.efficient_deviation(HORIZON)
    summary = summarise(tabulate(cells, records))
    summary["efficiency_bound"] = deviation / np.sqrt(summary["rows"])
    report(summary, records, options.output, shown=summary)
    if can_judge(options):
        for arm, own in summary.query("method in ['tml', 'failed']").groupby("arm"):
            claim = f"autoTML with {ARMS[arm]}"
            judge_coverage(claim, own, 0.93, 0.97)
            judge_error(f"{claim}: RMSE over the bound", own, own["efficiency_bound"], 1.10)
    draw_performance(summary, options.output / "figure.png", METHODS, arms=ARMS, bound=deviation)


if __name__ == "__main__":
    main()
