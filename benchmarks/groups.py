"""Many small groups as confounders, beside regression within groups on the same tables.

The designs are 400 products of 5 rows, and 250 firms of 8 years with the firm as the cluster.
--untuned runs other designs in their place. Keep those for judging a finished change: two columns
of ids, uneven groups, effects that vary, events, counts, and DRLearner.
"""

from __future__ import annotations

import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

import boostdml as bd
from benchmarks.designs.panels import MAIN, UNTUNED, Panel, balanced, right_form
from benchmarks.designs.problem import Problem, headline
from benchmarks.timings import stopwatch
from examples.simulation import Cell, Estimate, command_line, conduct
from examples.summaries import report, summarise, tabulate, verdict

REPLICATIONS = 200
LEAST_COVERAGE, LARGEST_RATIO, LARGEST_GIB = 0.92, 1.25, 4
ROWS_PER_LEVEL = 100
OUTCOME_LOSSES = {
    "amount": bd.losses.SquaredError,
    "event": bd.losses.Logistic,
    "count": bd.losses.Poisson,
}


def arguments(panel: Panel, arm: str) -> dict[str, Any]:
    if arm == "outcome":
        loss = OUTCOME_LOSSES[panel.outcome]("y")
        target = bd.targets.AverageDerivative("a") if panel.is_price else bd.targets.Effect("a")
        features = panel.features
    else:
        learner = bd.losses.RLearner if arm == "r_learner" else bd.losses.DRLearner
        loss, target, features = learner("y", "a", controls=panel.features), bd.targets.Mean(), []
    return {"loss": loss, "target": target, "features": features, "clusters": panel.clusters}


def regress_within(table: pd.DataFrame, panel: Panel) -> Estimate:
    """Least squares with a level for every id, in one or two columns."""
    rows, codes = np.arange(len(table)), [pd.factorize(table[name])[0] for name in panel.id_columns]
    dummies = sparse.hstack([sparse.csr_array((np.ones(len(rows)), (rows, at))) for at in codes])
    columns = np.column_stack([table["y"], table["a"], right_form(table)])
    y, *terms = (v - dummies @ lsqr(dummies, v, atol=1e-12, btol=1e-12)[0] for v in columns.T)
    design = np.column_stack(terms)
    weights = np.linalg.pinv(design)
    residual = y - design @ (weights @ y)
    if panel.clusters:
        sums = pd.Series(weights[0] * residual).groupby(table[panel.clusters].to_numpy()).sum()
        freedom = len(sums) - 1
        variance = sums @ sums * len(sums) / freedom
    else:
        # Two columns share one constant in each connected set of their levels.
        shared = (len(codes) - 1) * connected_components(dummies.T @ dummies)[0]
        freedom = len(rows) - dummies.shape[1] + shared - len(terms)
        variance = weights[0] @ weights[0] * (residual @ residual) / freedom
    estimate, error = float(weights[0] @ y), float(np.sqrt(variance))
    low, high = stats.t.interval(0.95, freedom, estimate, error)
    numbers = {"estimate": estimate, "std_error": error, "ci_low": low, "ci_high": high}
    return {"target": "effect", "method": "least_squares", **numbers, "warnings": []}


def within(panel: Panel, generator: np.random.Generator, rows: int) -> list[Estimate]:
    return [regress_within(panel.draw(generator, rows), panel)]


def cell(name: str, panel: Panel, arm: str) -> Cell:
    # With no features, the R-learner weights each row by the variance of its treatment.
    truths = partial(panel.truths, by_overlap=arm == "r_learner")
    if arm == "within":
        return Cell(name, arm, panel.rows, REPLICATIONS, partial(within, panel), truths, "scipy")
    problem = Problem(panel.draw, partial(arguments, panel, arm), truths)
    return problem.cells(name, arm, {panel.rows: REPLICATIONS})[0]


def plan(*, untuned: bool) -> list[Cell]:
    if not untuned:
        arms = ["outcome", "r_learner", "within"]
        return [cell(name, panel, arm) for name, panel in MAIN.items() for arm in arms]
    cells = []
    for name, panel in (MAIN | UNTUNED).items():
        is_new, is_linear = name in UNTUNED, panel.outcome == "amount"
        has_doubly_robust = is_linear and not panel.is_price
        wanted = {
            "outcome": is_new,
            "r_learner": is_new and is_linear,
            "dr_learner": has_doubly_robust,
            # Regression within groups is right only for a constant effect on an amount.
            "within": (is_new or has_doubly_robust) and is_linear and not panel.varying,
        }
        cells += [cell(name, panel, arm) for arm, is_wanted in wanted.items() if is_wanted]
    return cells


def rmse_ratio(ours: pd.DataFrame, theirs: pd.DataFrame) -> tuple[float, float]:
    """With its Monte Carlo error, on the tables that both arms have seen."""
    squares = ours.merge(theirs, on="replication")[["error_x", "error_y"]] ** 2
    means = squares.mean(skipna=False)
    ratio = np.sqrt(means["error_x"] / means["error_y"])
    return ratio, ratio / 2 * (squares / means).diff(axis=1)["error_y"].sem()


def judge(estimates: pd.DataFrame, summary: pd.DataFrame) -> None:
    for row in summary[summary["arm"] != "within"].itertuples():
        name = f"{row.design}/{row.arm}"
        evidence = f"{row.coverage:.1%} ({row.coverage_mc:.1%}) of {row.replications}"
        verdict(f"{name} covers {LEAST_COVERAGE:.0%}", row.coverage >= LEAST_COVERAGE, evidence)
        arms = dict(list(estimates[estimates["design"] == row.design].groupby("arm")))
        if "within" in arms:
            ratio, error = rmse_ratio(arms[row.arm], arms["within"])
            claim = f"{name} has at most {LARGEST_RATIO} times the RMSE within groups"
            verdict(claim, ratio <= LARGEST_RATIO, f"{ratio:.2f} ({error:.2f})")


def measure(rows: int) -> dict[str, float]:
    warnings.simplefilter("ignore", bd.InferenceWarning)
    panel = replace(MAIN["products_price"], layout=partial(balanced, "product", ROWS_PER_LEVEL))
    table, figures = panel.draw(np.random.default_rng(0), rows), dict[str, float]()
    with stopwatch(figures):
        model = bd.AutoDML(**arguments(panel, "outcome")).fit(table)
    return figures | model.summary().iloc[0][["estimate", "std_error"]].to_dict()


def judge_memory(rows: int) -> None:
    # A process's peak memory never falls, so the fit has one to itself.
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        found = pool.submit(measure, rows).result()
    print(f"A slope of -1 is estimated as {found['estimate']:.4f} ({found['std_error']:.4f}).")
    verdict(
        f"{rows:,} rows with {rows // ROWS_PER_LEVEL:,} levels take at most {LARGEST_GIB} GiB",
        found["peak_gib"] <= LARGEST_GIB,
        f"{found['peak_gib']:.2f} GiB, in {found['seconds']:.1f} s",
    )


def main() -> None:
    parser = command_line("groups", __doc__)
    parser.add_argument("--untuned", action="store_true", help="run the designs that are held back")
    parser.add_argument(
        "--memory",
        type=int,
        nargs="?",
        const=1_000_000,
        metavar="ROWS",
        help="only measure one fit of a million rows, or of so many, with 100 rows a level",
    )
    options = parser.parse_args()
    if options.memory:
        judge_memory(options.memory)
        return
    if options.untuned:
        options.output /= "untuned"
    cells, records = conduct(plan(untuned=options.untuned), options)
    estimates = tabulate(cells, records)
    summary = summarise(estimates)
    report(summary, records, options.output, shown=headline(summary))
    judge(headline(estimates), headline(summary))


if __name__ == "__main__":
    main()
