"""The paper's first experiment: survival to period 12 from six periods of data.

An additive beta-geometric model and its representer are learned on an independent sample of the
same size. The arm "recipe" is the paper's method (boosted stumps from a constant, and the exact
Hessian), "overfit" is the same with too many rounds for the representer, and "defaults" is this
library's. Writes summary.csv and figure.png.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

if not __package__:
    # Run as a file, Python puts this folder on the path and not the repository.
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import boostdml as bd
from examples.figures import draw_performance
from examples.simulation import (
    Cell,
    Estimate,
    conduct,
    estimates_of,
    experiment_options,
    fit_options,
)
from examples.subscribers import PAPER
from examples.summaries import (
    LEVEL,
    brief,
    judge_coverage,
    judge_error,
    report,
    summarise,
    tabulate,
)

HORIZON = 12
REPLICATIONS = {
    "recipe": {500: 200, 2_000: 200, 5_000: 200, 20_000: 200},
    "overfit": {500: 200, 2_000: 200},
    "defaults": {500: 400, 2_000: 400, 5_000: 200, 20_000: 200},
}
QUICK_REPLICATIONS = {"defaults": {500: 150, 2_000: 150}}
ARMS = {
    "recipe": "the paper's recipe",
    "overfit": "the recipe, with an overfitted representer",
    "defaults": "boostdml's defaults",
}
METHODS = {
    "tml": "autoTML",
    "one_step": "autoDML",
    "stabilized": "stabilized autoDML",
    "plugin": "plug-in",
}


def paper_recipe(rows: int, *, overfits: bool = False) -> dict[str, Any]:
    """The paper states no depth, rate or rounds. These were chosen on other tables.

    Held-out loss would stop too soon: what the two fits have yet to learn is the estimate's bias,
    and must fall faster than its standard error as the rows grow.
    """
    stumps = partial(bd.XGBoost, start="constant", whiten=False, max_depth=1, learning_rate=0.5)
    rounds = round(8 * rows ** (1 / 3))
    return {
        "learner": stumps(rounds=rounds),
        "riesz_learner": stumps(rounds=rounds * (3 if overfits else 1)),
        "hessian": "exact",
    }


def estimate(arm: str, generator: np.random.Generator, rows: int) -> list[Estimate]:
    table, independent = PAPER.draw(generator, rows), PAPER.draw(generator, rows)
    model = bd.AutoDML(
        loss=bd.losses.BetaGeometric(time="time", event="event"),
        target=bd.targets.Survival(HORIZON),
        features=PAPER.features,
        structure="additive",
        **({} if arm == "defaults" else paper_recipe(rows, overfits=arm == "overfit")),
        **fit_options(generator),
    ).fit(table, train=independent)
    return estimates_of(model, ["survival"], method="all")


def truths() -> dict[str, float]:
    return {"survival": PAPER.mean_survival(HORIZON)}


def plan(replications: Mapping[str, Mapping[int, int]]) -> list[Cell]:
    return [
        Cell("paper", arm, rows, count, partial(estimate, arm), truths)
        for arm, own in replications.items()
        for rows, count in own.items()
    ]


def tell(summary: pd.DataFrame) -> None:
    """The result in a few lines, for someone who has not read the paper."""
    print(
        f"Simulated subscribers are watched for 6 periods, and {truths()['survival']:.1%} will "
        f"stay past {HORIZON}.\nEach run estimates that share from a new table. Bias and spread "
        "are in\npercentage points, and coverage is how often the 95% interval held the truth."
    )
    for arm, own in summary.groupby("arm", sort=False):
        print(f"\nWith {ARMS[arm]}:")
        print(brief(own, METHODS), end="\n\n")
        runs = own.query("method in ['tml', 'failed']")
        count, held = runs["replications"].sum(), round(runs["coverage"] @ runs["replications"])
        low, high = binom.interval(0.95, count, LEVEL)
        print(
            f"autoTML held the truth in {held} of {count} runs ({held / count:.1%}).\n"
            f"By chance alone, an exact interval would in {low:.0f} to {high:.0f}."
        )


def judge(summary: pd.DataFrame) -> None:
    for arm, own in summary.query("method in ['tml', 'failed']").groupby("arm"):
        claim = f"autoTML with {ARMS[arm]}"
        if arm == "recipe":
            judge_coverage(claim, own, 0.92, 0.97)
        elif arm == "defaults":
            judge_coverage(claim, own, 0.93, 0.97)
            judge_error(f"{claim}: RMSE over the bound", own, own["efficiency_bound"], 1.10)


def main() -> None:
    options = experiment_options("beta_geometric_experiment", __doc__)
    cells, records = conduct(plan(QUICK_REPLICATIONS if options.quick else REPLICATIONS), options)

    deviation = PAPER.efficient_deviation(HORIZON)
    summary = summarise(tabulate(cells, records))
    summary["efficiency_bound"] = deviation / np.sqrt(summary["rows"])
    tell(summary)
    print()
    report(summary, records, options.output, shown=None if options.quick else summary)
    if not options.quick:
        judge(summary)
    draw_performance(summary, options.output / "figure.png", METHODS, arms=ARMS, bound=deviation)


if __name__ == "__main__":
    main()
