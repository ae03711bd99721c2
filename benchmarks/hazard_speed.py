"""The time and memory of the free hazard, beside the beta-geometric's. Each fit has a process."""

from __future__ import annotations

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd

import boostdml as bd
from benchmarks.designs.spells import DESIGNS
from benchmarks.timings import stopwatch
from examples.summaries import verdict

CASES = [
    ("BetaGeometric", 4_000, 1),
    ("Hazard", 4_000, 1),
    ("Hazard", 100_000, 1),
    ("Hazard", 100_000, 100),
    ("Hazard", 1_000_000, 1),
]
"""The loss, the rows, and into how many parts each of 36 months is cut."""


def measure(loss: str, rows: int, parts: int) -> dict[str, float]:
    warnings.simplefilter("ignore", bd.InferenceWarning)
    random, figures = np.random.default_rng(0), dict[str, float]()
    sizes = [min(rows - start, 50_000) for start in range(0, rows, 50_000)]
    table = pd.concat([DESIGNS["renewals"].draw(random, size) for size in sizes])
    table["time"] = (table.time * parts - random.integers(parts, size=rows)).clip(lower=0)
    spells, target = getattr(bd.losses, loss)("time", "event"), bd.targets.Survival(12 * parts)
    model = bd.AutoDML(spells, target.by("plan"), ["x", "z", "v", "a"])
    # The first fit pays for the imports.
    model.fit(table.head(500))
    with stopwatch(figures):
        model.fit(table)
    return figures


def main() -> None:
    found = {}
    for case in CASES:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            found[case] = pool.submit(measure, *case).result()
    table = pd.DataFrame(found).T.rename_axis(["loss", "rows", "parts of a month"])
    print(table.round(2).to_string())
    paper, small, middle, _, large = table["seconds"]
    verdict(
        "4,000 rows take at most 3 times the beta-geometric's",
        small <= 3 * paper,
        f"{small / paper:.1f}",
    )
    verdict(
        "ten times the rows take at most 12 times as long",
        large <= 12 * middle,
        f"{large / middle:.1f}",
    )
    peak = table["peak_gib"].iloc[-1]
    verdict("a million rows take at most 4 GiB", peak <= 4, f"{peak:.2f}")


if __name__ == "__main__":
    main()
