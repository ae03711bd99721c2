"""The free hazard and cohorts: coverage of survival and of effects on it, inside the data."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

import boostdml as bd
from benchmarks.designs.spells import DESIGNS, export
from boostdml.targets import Effect, Survival
from examples.simulation import Cell, Estimate, command_line, conduct, estimates_of, fit_options
from examples.summaries import judge_coverage, report, summarise, tabulate, verdict

COHORTS = {"cohorts": 0.0, "trending_cohorts": 0.4}
"""How far the log hazard drifts from the middle cohort to the youngest."""
AGES = {"old": range(24), "young": range(24, 33), "youngest": range(33, 35)}
"""Followed for 12 periods or more, for 3 to 11, and for 1 or 2."""


def run_design(name: str, random: np.random.Generator, rows: int) -> list[Estimate]:
    design = DESIGNS[name]
    table, curve = design.draw(random, rows), Survival(design.horizons)
    features = list(table.columns.drop(["time", "event"]))
    loss, targets = bd.losses.Hazard("time", "event"), [curve, Effect("a", of=curve)]
    model = bd.AutoDML(loss, targets, features, **fit_options(random)).fit(table)
    names = [f"{each} at {h}" for each in ("survival", "effect") for h in design.horizons]
    return estimates_of(model, names)


def run_cohorts(trend: float, loss: str, random: np.random.Generator, rows: int) -> list[Estimate]:
    """Each cohort's truth is drawn anew, so it is subtracted from what is recorded."""
    table, truth = export(random, rows, trend)
    spells, target = getattr(bd.losses, loss)("time", "event"), Survival(12).by("cohort")
    model = bd.AutoDML(
        spells, [target, Survival(12)], ["pro", "cohort"], **fit_options(random)
    ).fit(table)
    found, truth = estimates_of(model, map(str, range(37))), np.append(truth, truth.mean())
    return [
        found[at]
        | {"target": age}
        | {k: found[at][k] - truth[at] for k in ("estimate", "ci_low", "ci_high")}
        for age, cohorts in (AGES | {"all": [36]}).items()
        for at in cohorts
    ]


def truths_of(name: str) -> dict[str, float]:
    return DESIGNS[name].truths if name in DESIGNS else dict.fromkeys([*AGES, "all"], 0.0)


def plan() -> list[Cell]:
    designs = [
        Cell(name, "Hazard", 2_000, 300, partial(run_design, name), partial(truths_of, name))
        for name in DESIGNS
    ]
    return designs + [
        Cell(name, loss, 3_060, 60, partial(run_cohorts, trend, loss), partial(truths_of, name))
        for name, trend in COHORTS.items()
        for loss in ("Hazard", "BetaGeometric")
    ]


def judge_cohorts(estimates: pd.DataFrame) -> None:
    for (design, arm), own in estimates.query("design in @COHORTS").groupby(["design", "arm"]):
        covers = own["truth"].between(own["ci_low"], own["ci_high"]).groupby(own["target"]).mean()
        width = (own["ci_high"] - own["ci_low"])[own["target"] == "young"]
        verdict(
            f"{design} under {arm}: the old cover 92%, and the young 88% within a width of 0.35",
            covers["old"] >= 0.92 and covers["young"] >= 0.88 and width.mean() < 0.35,
            f"{covers['old']:.1%} and {covers['young']:.1%}; mean width {width.mean():.3f}, "
            f"and {np.mean(width >= 0.35):.1%} are wider than 0.35",
        )


def main() -> None:
    options = command_line("hazard", __doc__).parse_args()
    cells, records = conduct(plan(), options)
    estimates = tabulate(cells, records)
    summary = summarise(estimates)
    report(summary, records, options.output, shown=summary)
    for kind in ("survival", "effect"):
        judge_coverage(kind, summary[summary["target"].str.startswith(kind)], 0.93, 0.97)
    judge_cohorts(estimates)


if __name__ == "__main__":
    main()
