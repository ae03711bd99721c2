"""A two-worker Dask fit against a local one: agreement, peak memory, and traffic.

    python -m benchmarks.dask_memory --rows 100000 400000

The rows are drawn on the workers. A peak is the highest resident size of a process so far, so the
sizes run from small to large, and the local fits come last. The client's process also holds the
scheduler. Traffic is all that crosses the loopback interface, so keep the machine otherwise quiet.
"""

from __future__ import annotations

import argparse
import resource
import sys
import time
import warnings
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster
from scipy.special import expit

import boostdml as bd

FEATURES = [f"x{at}" for at in range(10)]
PARTITION_ROWS = 12_500
ROUNDS = (5, 25)
MEBIBYTE = 2**20


def partition(number: int) -> pd.DataFrame:
    """The average effect is 1."""
    random = np.random.default_rng(number)
    x = random.normal(size=(PARTITION_ROWS, len(FEATURES)))
    treated = random.random(len(x)) < expit(0.7 * x[:, 0] + 0.5 * np.sin(2 * x[:, 1]))
    mean = x[:, 0] + np.sin(2 * x[:, 1]) + x[:, 2] * x[:, 3] + treated * (1 + x[:, 0])
    table = pd.DataFrame(x, columns=FEATURES)
    return table.assign(treated=treated, y=mean + random.normal(size=len(x)))


def table_of(rows: int) -> Any:
    return dd.from_map(partition, range(rows // PARTITION_ROWS), meta=partition(0)[:0])


def model(**options: Any) -> bd.AutoDML:
    loss, target = bd.losses.SquaredError("y"), bd.targets.Effect("treated")
    return bd.AutoDML(loss, target, FEATURES, n_jobs=1, progress=False, **options)


def peak_mebibytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / MEBIBYTE


def loopback_mebibytes() -> float:
    counters = psutil.net_io_counters(pernic=True)
    return counters["lo" if "lo" in counters else "lo0"].bytes_sent / MEBIBYTE


def timed(estimator: bd.AutoDML, table: Any) -> tuple[pd.DataFrame, float, float]:
    """The summary, the seconds and the traffic."""
    began, sent = time.perf_counter(), loopback_mebibytes()
    summary = estimator.fit(table).summary(method="all")
    return summary, time.perf_counter() - began, loopback_mebibytes() - sent


def traffic_of_a_round(rows: int) -> float:
    """From two fits that differ only in the rounds of θ."""
    idle = bd.XGBoost(start="constant", rounds=0)
    learners = (bd.XGBoost(start="constant", rounds=each, max_depth=6) for each in ROUNDS)
    models = (model(learner=each, riesz_learner=idle) for each in learners)
    # The idle representer is no use for inference, and the fit says so.
    with warnings.catch_warnings(action="ignore", category=bd.InferenceWarning):
        few, many = (timed(each, table_of(rows))[2] for each in models)
    return (many - few) / (ROUNDS[1] - ROUNDS[0])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", nargs="+", type=int, default=[100_000, 400_000])
    sizes = sorted(parser.parse_args().rows)
    if any(rows <= 0 or rows % (2 * PARTITION_ROWS) for rows in sizes):
        parser.error(f"--rows takes multiples of {2 * PARTITION_ROWS}")

    figures, summaries = {}, {}
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        for rows in sizes:
            summaries[rows], seconds, traffic = timed(model(), table_of(rows))
            figures[rows] = {
                "client's peak, MiB": peak_mebibytes(),
                "largest worker's peak, MiB": max(client.run(peak_mebibytes).values()),
                "traffic of the fit, MiB": traffic,
                "seconds on Dask": seconds,
            }
        for rows in sizes:
            figures[rows]["traffic of a round, MiB"] = traffic_of_a_round(rows)
    for rows, spread in summaries.items():
        local, seconds, _ = timed(model(), table_of(rows).compute(scheduler="synchronous"))
        error = local["std_error"].iloc[-1]
        gaps = (spread["estimate"] - local["estimate"]).abs() / error
        figures[rows] |= {
            "seconds locally": seconds,
            "local peak, MiB": peak_mebibytes(),
            "estimate on Dask": spread["estimate"].iloc[-1],
            "local estimate": local["estimate"].iloc[-1],
            "standard error on Dask": spread["std_error"].iloc[-1],
            "local standard error": error,
        }
        for method, gap in zip(local["method"], gaps, strict=True):
            figures[rows][f"gap of {method}, in standard errors"] = gap
    print(pd.DataFrame(figures).rename_axis(columns="rows").to_string(float_format="{:.5g}".format))


if __name__ == "__main__":
    main()
