"""Time, accuracy and peak memory beside DoubleML and gbnet, as ratios from one run.

"effect" is an average effect with 20 features, "many_features" the same with 2,000, and "rough" one
whose confounding needs deep trees. "acic" needs --data, as in benchmarks.acic. "paper" is the
paper's beta-geometric design, "wide" has 30 features and spells of up to 72 periods, and
"wide_long" the same with 720. "curve", "lifetime_value" and "groups" ask more of "wide".

Every fit has default settings and a new process, whose peak memory includes the table and the
imports. The boosters' share includes that of binning the table. gbnet needs PyTorch, and is left
out unless it is installed. Run this on an idle machine.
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

from benchmarks.timings import Case, measure
from examples.summaries import verdict

SIZES = {
    "acic": (4_802,),
    "effect": (10_000, 100_000, 1_000_000),
    "rough": (100_000, 1_000_000),
    "paper": (10_000, 100_000),
    "wide": (10_000, 100_000),
    **dict.fromkeys(("wide_long", "curve", "lifetime_value", "groups"), (100_000,)),
    "many_features": (1_000,),
}
PEERS = dict.fromkeys(("acic", "effect", "rough"), "doubleml") | {"paper": "gbnet", "wide": "gbnet"}
ON_TWO_THREADS = ("effect", 100_000)
FIGURES = [
    "seconds",
    "cpu_seconds",
    "peak_gib",
    "booster_share",
    "binning_share",
    "std_error",
    "row_rmse",
]


def plan(learner: str, threads: int) -> list[Case]:
    installed = {peer for peer in PEERS.values() if find_spec(peer)}
    for peer in sorted(set(PEERS.values()) - installed):
        print(f"{peer} is not installed, so nothing is compared with it.")
    return [
        Case(design, arm, rows, own)
        for design, sizes in SIZES.items()
        for rows in sizes
        for own in sorted({threads, 2 if (design, rows) == ON_TWO_THREADS else threads})
        for arm in (learner, PEERS.get(design))
        if arm == learner or arm in installed
    ]


def measure_apart(case: Case, seed: int, folder: Path) -> dict[str, Any]:
    # A process's peak memory never falls, so no two fits may share one.
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        try:
            figures = pool.submit(measure, case, seed, folder).result()
        except Exception as error:
            figures = {"failure": f"{type(error).__name__}: {error}"}
            tqdm.write(f"{case.name} failed with {figures['failure']}")
    blank = dict.fromkeys([*FIGURES, "error"], np.nan) | {"failure": None}
    return asdict(case) | {"seed": seed} | blank | figures


def summarise(measurements: pd.DataFrame) -> pd.DataFrame:
    groups = measurements.groupby(["design", "arm", "rows", "threads"], sort=False)
    rmse = groups["error"].agg(lambda errors: np.sqrt((errors**2).mean()))
    return groups[FIGURES].median().assign(rmse=rmse, failures=groups["failure"].count())


def judge(summary: pd.DataFrame, learner: str, threads: int) -> None:
    def ours(design: str, rows: int = 100_000, threads: int = threads) -> tuple:
        return design, learner, rows, threads

    def limit(claim: str, figure: str, case: tuple, base: tuple | None, most: float) -> None:
        """On the ratio to ``base``, or on the figure itself."""
        if case in summary.index and (base is None or base in summary.index):
            found = summary.loc[case, figure] / (1 if base is None else summary.loc[base, figure])
            unit = "" if base is None else " times"
            verdict(f"{claim}: {figure} at most {most:.3g}{unit}", found <= most, f"{found:.2f}")

    def against_peer(case: tuple, **limits: float) -> None:
        design, _, rows, threads = case
        claim = f"{design} against {PEERS[design]} at {rows:,} rows and threads={threads}"
        for figure, most in limits.items():
            limit(claim, figure, case, (design, PEERS[design], rows, threads), most)

    against_peer(ours("acic", *SIZES["acic"]), seconds=1, rmse=1)
    for design in ("effect", "rough"):
        against_peer(ours(design), seconds=0.5, rmse=1, std_error=1)
        limit(f"{design} at a million rows", "peak_gib", ours(design, 1_000_000), None, 1.5)
    one, two = (ours(*ON_TWO_THREADS, each) for each in (1, 2))
    against_peer(two, seconds=1 / 4)
    limit("two threads against one", "seconds", two, one, 1 / 1.5)
    for design in ("paper", "wide"):
        against_peer(ours(design), seconds=2, row_rmse=0.5)
    for design in ("wide_long", "curve", "lifetime_value", "groups"):
        limit(f"{design} against wide", "seconds", ours(design), ours("wide"), 2)
    limit("many_features", "seconds", ours("many_features", 1_000), None, 120)
    for design, sizes in SIZES.items():
        for fewer, more in pairwise(sizes):
            claim = f"{design} from {fewer:,} to {more:,} rows"
            for figure, most in (("seconds", 13), ("peak_gib", 11)):
                limit(claim, figure, ours(design, more), ours(design, fewer), most)


def beside_peers(summary: pd.DataFrame, learner: str) -> pd.DataFrame:
    """Adds our time over the peer's to each of our rows."""
    seconds = summary["seconds"]
    theirs = [
        seconds.get((design, PEERS.get(design, ""), rows, threads), np.nan)
        if arm == learner
        else np.nan
        for design, arm, rows, threads in summary.index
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
    add("--data", type=Path, metavar="FOLDER", help="holds the ACIC 2016 tables")
    add("--output", type=Path, default=Path("output/speed"))
    options = parser.parse_args()

    cases = [
        case
        for case in plan(options.learner, options.threads)
        if (options.data or case.design != "acic")
        and case.rows in (options.sizes or [case.rows])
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
        rows.append(measure_apart(case, seed, options.data))
        pd.DataFrame(rows).to_csv(options.output / "measurements.csv", index=False)
    summary = beside_peers(summarise(pd.DataFrame(rows)), options.learner)
    summary.to_csv(options.output / "summary.csv", float_format="%.6g")
    print(summary.to_string(float_format="%.4g", na_rep=""), end="\n\n")
    judge(summary, options.learner, options.threads)


if __name__ == "__main__":
    main()
