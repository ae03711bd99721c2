"""autoSieve: its one-step identity, what undersmoothing gains, and a non-linear beta-geometric."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import boostdml as bd
from benchmarks.designs.problem import Problem
from benchmarks.designs.survival import CURVED, JUMP, survival_problem
from examples.populations import as_table, draw_binary, draw_features, feature_names
from examples.simulation import Cell, Estimate, command_line, conduct, estimates_of, fit_options
from examples.summaries import report, summarise, tabulate, verdict


def draw_rough(generator: np.random.Generator, rows: int) -> pd.DataFrame:
    """A wave that drives the treatment, and moves the outcome too little to be worth fitting."""
    x = draw_features(generator, rows, 3)
    wave = np.sin(3 * np.pi * x[0])
    treated = draw_binary(generator, expit(2 * wave))
    outcome = generator.normal(treated + x[0] - x[1] + 0.15 * wave)
    return as_table(x).assign(treated=treated.astype(int), y=outcome)


def rough_arguments() -> dict[str, Any]:
    loss, target = bd.losses.SquaredError("y"), bd.targets.Effect("treated")
    return {"loss": loss, "target": target, "features": feature_names(3)}


ROUGH = Problem(draw_rough, rough_arguments, lambda: {"effect": 1.0})


def estimate(
    problem: Problem, generator: np.random.Generator, rows: int, **settings: Any
) -> list[Estimate]:
    table = problem.draw(generator, rows)
    arguments = {"structure": "additive"} | problem.arguments() | settings
    model = bd.AutoSieve(**arguments | fit_options(generator)).fit(table)
    dimensions = model.result_.diagnostics.fits.set_index("role")["dimension"].to_dict()
    estimates = model.result_.estimates
    gap = float((estimates["sieve"] - estimates["one_step"]).abs().max())
    return [each | dimensions | {"gap": gap} for each in estimates_of(model, problem.targets)]


def plan() -> list[Cell]:
    def cell(design: str, problem: Problem, arm: str, rows: int, count: int, **own: Any) -> Cell:
        return Cell(design, arm, rows, count, partial(estimate, problem, **own), problem.truths)

    curved, jump = (survival_problem(each, each.mean_survival) for each in (CURVED, JUMP))
    cells = []
    for basis, count in (("spline", 200), ("hal", 100)):
        cells += [
            cell("rough", ROUGH, basis, 2_000, 200, basis=basis),
            cell("rough", ROUGH, f"{basis}_validated", 2_000, 200, basis=basis, undersmooth=False),
            cell("curved", curved, basis, 4_000, count, basis=basis),
            cell("jump", jump, basis, 2_000, count, basis=basis),
        ]
    return cells


def judge(estimates: pd.DataFrame, summary: pd.DataFrame) -> None:
    gap = estimates["gap"].max()
    verdict("the plug-in equals its one-step estimate to 1e-8", gap < 1e-8, f"at most {gap:.0e}")
    coverage = summary.query("design == 'rough'").set_index("arm")["coverage"]
    for basis, own in estimates.query("design == 'rough'").groupby("arm"):
        if f"{basis}_validated" in coverage:
            ours, validated = coverage[basis], coverage[f"{basis}_validated"]
            larger = (own["representer"] > own["model"]).mean()
            verdict(
                f"for a rough representer, undersmoothing {basis} grows it and covers better",
                larger > 0.5 and ours > validated,
                f"larger in {larger:.0%} of fits; {ours:.1%} against {validated:.1%}",
            )
    for cell in summary.query("design == 'curved'").itertuples():
        evidence = f"{cell.coverage:.1%} ({cell.coverage_mc:.1%})"
        verdict(
            f"{cell.arm} covers at least 91% of the curved design", cell.coverage >= 0.91, evidence
        )


def main() -> None:
    options = command_line("sieve", __doc__).parse_args()
    cells, records = conduct(plan(), options)
    estimates = tabulate(cells, records)
    summary = summarise(estimates)
    report(summary, records, options.output, shown=summary)
    dimensions = estimates.groupby(["design", "arm"])[["model", "representer", "refit"]].median()
    print(f"Median dimensions:\n{dimensions.to_string()}\n")
    judge(estimates, summary)


if __name__ == "__main__":
    main()
