"""Time, accuracy and peak memory beside DoubleML and gbnet, as ratios from one run.

"effect" is an average effect with 20 features, and "rough" one whose confounding needs deep trees.
"paper" is the paper's beta-geometric design, "wide" has 30 features and spells of up to 72 periods,
and "wide_long" the same with 720. Every fit has default settings and a new process, whose peak
memory includes the table and the imports. The boosters' share includes that of binning the table.
gbnet needs PyTorch, and is left out unless it is installed. Run this on an idle machine.
"""

from __future__ import annotations

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from fnmatch import fnmatchcase
from importlib.util import find_spec
from itertools import pairwise, product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from benchmarks.timings import EFFECTS, Case, measure
from examples.summaries import verdict

SIZES = {
    "effect": (10_000, 100_000, 1_000_000),
    "rough": (100_000, 1_000_000),
    "paper": (10_000, 100_000),
    "wide": (10_000, 100_000),
    "wide_long": (100_000,),
}
PEERS = {"effect": "doubleml", "rough": "doubleml", "paper": "gbnet", "wide": "gbnet"}
FIGURES = [
    "seconds",
    "cpu_seconds",
    "peak_gib",
    "booster_share",
    "binning_share",
    "std_error",
    "row_rmse",
]


def plan(learner: str) -> list[Case]:
    installed = {peer for peer in PEERS.values() if find_spec(peer)}
    for peer in sorted(set(PEERS.values()) - installed):
        print(f"{peer} is not installed, so nothing is compared with it.")
    return [
        Case(design, arm, rows)
        for design, sizes in SIZES.items()
        for rows in sizes
        for arm in (learner, PEERS.get(design))
        if arm == learner or arm in installed
    ]


def measure_apart(case: Case, seed: int, threads: int) -> dict[str, Any]:
    # A process's peak memory never falls, so no two fits may share one.
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        try:
            figures = pool.submit(measure, case, seed, threads).result()
        except Exception as error:
            figures = {"failure": f"{type(error).__name__}: {error}"}
            tqdm.write(f"{case.name} failed with {figures['failure']}")
    blank = dict.fromkeys([*FIGURES, "error"], np.nan) | {"failure": None}
    return asdict(case) | {"seed": seed, "threads": threads} | blank | figures


def summarise(measurements: pd.DataFrame) -> pd.DataFrame:
    groups = measurements.groupby(["design", "arm", "rows"], sort=False)
    rmse = groups["error"].agg(lambda errors: np.sqrt((errors**2).mean()))
    return groups[FIGURES].median().assign(rmse=rmse, failures=groups["failure"].count())


def judge(summary: pd.DataFrame, learner: str) -> None:
    def limit(claim: str, figure: str, case: tuple, base: tuple, most: float) -> None:
        if case in summary.index and base in summary.index:
            ratio = summary.loc[case, figure] / summary.loc[base, figure]
            verdict(f"{claim}: {figure} at most {most:g} times", ratio <= most, f"{ratio:.2f}")

    for design in EFFECTS:
        ours, theirs = (design, learner, 100_000), (design, "doubleml", 100_000)
        for figure, most in (("seconds", 0.5), ("rmse", 1), ("std_error", 1)):
            limit(f"{design} against DoubleML at 100,000 rows", figure, ours, theirs, most)
        if (largest := (design, learner, 1_000_000)) in summary.index:
            memory, share = summary.loc[largest, ["peak_gib", "booster_share"]]
            claim = f"{design} at a million rows"
            verdict(f"{claim} fits in 2 GiB", memory < 2, f"{memory:.2f}")
            verdict(f"{claim} spends 60% of its time in the boosters", share >= 0.6, f"{share:.1%}")
    for design in ("paper", "wide"):
        ours, theirs = (design, learner, 100_000), (design, "gbnet", 100_000)
        for figure, most in (("seconds", 2), ("row_rmse", 0.5)):
            limit(f"{design} against gbnet", figure, ours, theirs, most)
    for design, sizes in SIZES.items():
        for fewer, more in pairwise(sizes):
            claim = f"{design} from {fewer:,} to {more:,} rows"
            for figure, most in (("seconds", 13), ("peak_gib", 11)):
                limit(claim, figure, (design, learner, more), (design, learner, fewer), most)
    longer, shorter = ("wide_long", learner, 100_000), ("wide", learner, 100_000)
    limit("spells ten times as long", "seconds", longer, shorter, 2)


def beside_peers(summary: pd.DataFrame, learner: str) -> pd.DataFrame:
    """Adds our time over the peer's to each of our rows."""
    seconds = summary["seconds"]
    theirs = [
        seconds.get((design, PEERS.get(design, ""), rows), np.nan) if arm == learner else np.nan
        for design, arm, rows in summary.index
    ]
    return summary.assign(time_over_peer=seconds / theirs)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--only", nargs="+", default=["*"], metavar="PATTERN", help="designs, arms or patterns")
    add("--sizes", nargs="+", type=int, metavar="ROWS", help="keep the cases of these sizes")
    add("--learner", choices=["xgboost", "lightgbm"], default="xgboost")
    add("--threads", type=int, default=1, help="for every library (default: 1)")
    add("--repeats", type=int, default=1, help="tables for each case; one gives a noisy RMSE")
    add("--output", type=Path, default=Path("output/speed"))
    options = parser.parse_args()

    cases = [
        case
        for case in plan(options.learner)
        if case.rows in (options.sizes or [case.rows])
        and any(
            fnmatchcase(name, pattern)
            for name in (case.name, case.design, case.arm)
            for pattern in options.only
        )
    ]
    if not cases or options.repeats < 1:
        parser.error("nothing is left to measure")
    options.output.mkdir(parents=True, exist_ok=True)
    rows = []
    for seed, case in tqdm(list(product(range(options.repeats), cases)), disable=None):
        rows.append(measure_apart(case, seed, options.threads))
        pd.DataFrame(rows).to_csv(options.output / "measurements.csv", index=False)
    summary = beside_peers(summarise(pd.DataFrame(rows)), options.learner)
    summary.to_csv(options.output / "summary.csv", float_format="%.6g")
    print(summary.to_string(float_format="%.4g", na_rep=""), end="\n\n")
    judge(summary, options.learner)


if __name__ == "__main__":
    main()
