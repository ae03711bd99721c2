"""Survival to period 12 with cross-fitted defaults: coverage, efficiency, flat hazards and time."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.designs.problem import headline
from benchmarks.designs.survival import (
    CURVED,
    FLAT_HAZARD,
    HORIZON,
    JUMP,
    RISING_HAZARD,
    survival_problem,
)
from examples.beta_geometric_experiment import paper_recipe
from examples.simulation import Cell, command_line, conduct
from examples.subscribers import PAPER
from examples.summaries import judge_coverage, judge_error, report, summarise, tabulate, verdict

REPLICATIONS = {500: 300, 2_000: 300}
SENSIBLE_ERROR = 0.05
"""For one fit of a hazard that does not fall: several standard errors at 2,000 rows."""


def plan() -> list[Cell]:
    paper, curved, jump = (
        survival_problem(each, each.mean_survival) for each in (PAPER, CURVED, JUMP)
    )
    flat, rising = (
        survival_problem(each, each.geometric_survival, "full")
        for each in (FLAT_HAZARD, RISING_HAZARD)
    )
    return [
        *paper.cells("paper", "xgboost", REPLICATIONS | {10_000: 50}),
        *paper.cells("paper", "lightgbm", REPLICATIONS | {10_000: 50}, learner="lightgbm"),
        *paper.cells("paper", "recipe", {2_000: 30}, **paper_recipe(2_000)),
        *curved.cells("curved", "xgboost", REPLICATIONS),
        *curved.cells("curved", "sieve", {4_000: 200}, sieve=True, structure="additive"),
        *jump.cells("jump", "xgboost", REPLICATIONS),
        *flat.cells("flat_hazard", "xgboost", {2_000: 40}),
        *rising.cells("rising_hazard", "xgboost", {2_000: 40}),
    ]


def judge_intervals(summary: pd.DataFrame) -> None:
    for arm, own in summary.query("design == 'paper' and arm != 'recipe'").groupby("arm"):
        judge_coverage(f"the paper's design on {arm}", own, 0.93, 0.97)
        judge_error(f"RMSE over the efficiency bound on {arm}", own, own["efficiency_bound"], 1.10)
    for design in ("curved", "jump"):
        own = summary.query("design == @design and arm == 'xgboost'")
        judge_coverage(f"the {design} design", own, 0.93, 0.97)
    for cell in summary.query("arm == 'sieve'").itertuples():
        evidence = f"{cell.coverage:.1%} ({cell.coverage_mc:.1%})"
        verdict("autoSieve covers at least 91%", cell.coverage >= 0.91, evidence)


def judge_hazards(estimates: pd.DataFrame) -> None:
    for design, own in estimates.query("design in ['flat_hazard', 'rising_hazard']").groupby(
        "design"
    ):
        error, widest = own["error"].abs().max(skipna=False), own["std_error"].max(skipna=False)
        verdict(
            f"every fit of {design} is within {SENSIBLE_ERROR} of the geometric limit",
            error < SENSIBLE_ERROR and widest < SENSIBLE_ERROR,
            f"largest error {error:.4f}, largest standard error {widest:.4f}",
        )


def judge_time(estimates: pd.DataFrame) -> None:
    own = estimates.query("design == 'paper' and rows == 2_000").dropna(subset="estimate")
    paired = own.pivot(index="replication", columns="arm", values="seconds")
    paired = paired.reindex(columns=["xgboost", "recipe"]).dropna()
    if not paired.empty:
        ours, recipe = paired.median()
        evidence = f"medians of {ours:.2f} s and {recipe:.2f} s on {len(paired)} tables"
        verdict("the defaults take less time than the paper's recipe", ours < recipe, evidence)


def main() -> None:
    options = command_line("retention", __doc__).parse_args()
    cells, records = conduct(plan(), options)
    estimates = tabulate(cells, records)
    summary = summarise(estimates)
    bound = PAPER.efficient_deviation(HORIZON) / np.sqrt(summary["rows"])
    summary["efficiency_bound"] = bound.where(summary["design"] == "paper")
    summary["rmse_over_bound"] = summary["rmse"] / summary["efficiency_bound"]
    report(summary, records, options.output, shown=headline(summary))
    judge_intervals(headline(summary))
    judge_hazards(headline(estimates))
    judge_time(headline(estimates))


if __name__ == "__main__":
    main()
