"""Do the default intervals hold? Eighteen designs that differ in kind, beside DoubleML.

Defaults may be tuned on the tuning half only; the held-out half says whether that generalised.
DoubleML's records have their own file, and need no rerun when boostdml changes.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import binom

from benchmarks.designs import survival, treatments
from benchmarks.designs.problem import Problem, headline
from benchmarks.designs.treatments import Observational
from benchmarks.peers import doubleml_effect
from examples.simulation import Cell, Estimate, command_line, conduct, fit_options
from examples.summaries import (
    CELL,
    LEVEL,
    far_below_level,
    judge_coverage,
    names_of,
    report,
    summarise,
    tabulate,
    verdict,
)

SMALL = {500: 100, 2_000: 100}
ALL_SIZES = SMALL | {20_000: 40}
BAND_HORIZONS = (1, 2, 4, 6, 9, 12, 18, 24)
PEER_SHARE = 0.2
"""Of our replications. DoubleML is slower, and a ratio on shared tables needs fewer."""


@dataclass(frozen=True)
class Entry:
    half: str
    source: Observational | Problem
    replications: Mapping[int, int] = field(default_factory=SMALL.copy)
    sound: bool = True
    """Nothing in it deserves a warning."""


def _misspecified(design: survival.Hazards) -> Problem:
    return survival.survival_problem(design, design.additive_survival)


DESIGNS = {
    "smooth": Entry("tuning", treatments.SMOOTH, ALL_SIZES),
    "pure_interaction": Entry("tuning", treatments.PURE_INTERACTION, {2_000: 100, 10_000: 60}),
    "heavy_tails": Entry("tuning", treatments.HEAVY_TAILS, sound=False),
    "rare_outcome": Entry("tuning", treatments.RARE_OUTCOME, {2_000: 100, 5_000: 100}),
    "many_levels": Entry("tuning", treatments.MANY_LEVELS),
    "corners": Entry("tuning", treatments.CORNERS, {2_000: 100}),
    "ripples": Entry("tuning", treatments.RIPPLES, {2_000: 100, 20_000: 40}, sound=False),
    "wrong_hazard": Entry("tuning", _misspecified(survival.WRONG_HAZARD), ALL_SIZES, sound=False),
    "always_treated": Entry("tuning", treatments.ALWAYS_TREATED, {500: 40, 2_000: 40}, sound=False),
    "survival_band": Entry(
        "tuning", survival.band_problem(survival.CURVED, BAND_HORIZONS), {2_000: 300}
    ),
    "jumps": Entry("held_out", treatments.JUMPS, ALL_SIZES),
    "noise_features": Entry("held_out", treatments.NOISE_FEATURES),
    "weak_overlap": Entry("held_out", treatments.WEAK_OVERLAP, sound=False),
    "clusters": Entry("held_out", treatments.CLUSTERS),
    "missing_values": Entry("held_out", treatments.MISSING_VALUES),
    "biased_sample": Entry("held_out", treatments.BIASED_SAMPLE),
    "random_censoring": Entry("held_out", survival.effect_problem(survival.RANDOM_CENSORING)),
    "wrong_structure": Entry(
        "held_out", _misspecified(survival.WRONG_STRUCTURE), ALL_SIZES, sound=False
    ),
}


def run_doubleml(
    design: Observational, generator: np.random.Generator, rows: int
) -> list[Estimate]:
    table = design.draw(generator, rows)
    return [doubleml_effect(design, table, seed=fit_options(generator)["random_state"])]


def cells_of(name: str, entry: Entry) -> list[Cell]:
    design = entry.source
    if isinstance(design, Problem):
        return design.cells(name, "boostdml", entry.replications)
    cells = design.problem.cells(name, "boostdml", entry.replications)
    # DoubleML's weights define another estimand, and do not reach its learners.
    if design.selection is not None or name == "always_treated":
        return cells
    run = partial(run_doubleml, design)
    return cells + [
        Cell(name, "doubleml", rows, round(PEER_SHARE * count), run, design.truths, "doubleml")
        for rows, count in entry.replications.items()
    ]


def whole_curves(estimates: pd.DataFrame) -> pd.DataFrame:
    """Keeps each band's worst horizon, which is covered exactly when the whole curve is."""
    in_band = estimates["design"] == "survival_band"
    band = estimates[in_band]
    outside = np.maximum(band["ci_low"] - band["truth"], band["truth"] - band["ci_high"])
    ranked = band.assign(outside=outside / band["std_error"]).sort_values("outside")
    worst = ranked.drop_duplicates([*CELL, "replication"], keep="last").drop(columns="outside")
    return pd.concat([estimates[~in_band], worst.assign(target="worst horizon")])


def compare_errors(estimates: pd.DataFrame) -> pd.DataFrame:
    """Our RMSE over DoubleML's, on the tables that both finished."""
    squared = headline(estimates).assign(squared=lambda table: table["error"] ** 2)
    paired = squared.pivot(index=["design", "rows", "replication"], columns="arm", values="squared")
    paired = paired.reindex(columns=["boostdml", "doubleml"]).dropna()
    rows = []
    for (design, size), own in paired.groupby(["design", "rows"]):
        ratio = np.sqrt(own["boostdml"].mean() / own["doubleml"].mean())
        relative = own / own.mean()
        error = ratio * (relative["boostdml"] - relative["doubleml"]).sem() / 2
        rows.append((design, size, len(own), ratio, error))
    return pd.DataFrame(rows, columns=["design", "rows", "tables", "rmse_ratio", "rmse_ratio_mc"])


def judge_cells(cells: pd.DataFrame) -> None:
    if cells.empty:
        return
    for half, own in cells.groupby("half"):
        judge_coverage(f"the {half} half", own, 0.92, 0.98)
    inside = cells["coverage"].between(0.92, 0.98)
    verdict(
        "nine cells in ten cover 92% to 98%",
        inside.mean() >= 0.9,
        f"{inside.sum()} of {len(cells)}; perfect intervals would average "
        f"{chance_inside(cells['replications'], 0.92, 0.98).sum():.1f} at these replications, and "
        f"{far_below_level(cells).sum()} are low beyond chance",
    )
    silent = cells[(cells["coverage"] < 0.85) & (cells["warned"] < 0.5)]
    verdict("no cell is under 85% unless most fits warn", silent.empty, names_of(silent))


def chance_inside(replications: pd.Series, low: float, high: float) -> np.ndarray:
    covered = binom(replications.to_numpy(), LEVEL)
    fewest, most = np.ceil(low * replications - 1e-9), np.floor(high * replications + 1e-9)
    return covered.cdf(most) - covered.cdf(fewest - 1)


def judge_warnings(ours: pd.DataFrame) -> None:
    for claim, own, low, high in (
        ("nine fits in ten warn without overlap", ours.query("design == 'always_treated'"), 0.9, 1),
        ("at most one sound fit in twenty warns", ours[ours["sound"]], 0, 0.05),
    ):
        if not own.empty:
            rate = np.average(own["warned"], weights=own["replications"])
            outside = own[~own["warned"].between(low, high)]
            verdict(claim, low <= rate <= high, f"{rate:.1%}; cells outside: {names_of(outside)}")


def judge(ours: pd.DataFrame, ratios: pd.DataFrame) -> None:
    # No interval can cover an effect that the data do not identify.
    judge_cells(ours.query("design not in ['always_treated', 'survival_band']"))
    judge_coverage("the simultaneous band", ours.query("design == 'survival_band'"), 0.93, 0.97)
    judge_warnings(ours)
    for cell in ours.query("design == 'pure_interaction' and rows == 10_000").itertuples():
        size, error = abs(cell.bias) / cell.std_error, cell.bias_mc / cell.std_error
        claim = "a pure interaction biases by under half a standard error"
        verdict(claim, size < 0.5, f"{size:.2f} ({error:.2f})")
    if not ratios.empty:
        wins = ratios["rmse_ratio"] <= 1
        claim = "RMSE is at most DoubleML's in nine cells of ten"
        verdict(claim, wins.mean() >= 0.9, f"{wins.sum()} of {len(wins)}")


def main() -> None:
    parser = command_line("validity", __doc__)
    parser.add_argument("--half", choices=["tuning", "held_out"], help="default: both")
    options = parser.parse_args()
    chosen = {name: each for name, each in DESIGNS.items() if options.half in (None, each.half)}
    planned = [cell for name, entry in chosen.items() for cell in cells_of(name, entry)]
    cells, records = conduct(planned, options)

    estimates = whole_curves(tabulate(cells, records))
    summary = summarise(estimates)
    summary["half"] = [DESIGNS[name].half for name in summary["design"]]
    summary["sound"] = [DESIGNS[name].sound for name in summary["design"]]
    report(summary, records, options.output, shown=headline(summary))
    ratios = compare_errors(estimates)
    if not ratios.empty:
        ratios.to_csv(options.output / "against_doubleml.csv", index=False, float_format="%.6g")
        print(ratios.to_string(index=False, float_format="%.2f"), end="\n\n")
    judge(headline(summary).query("arm == 'boostdml'"), ratios)


if __name__ == "__main__":
    main()
