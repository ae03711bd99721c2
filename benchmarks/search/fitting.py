"""One case as a cell of the harness: its fit, and how far that is from the truth."""

from __future__ import annotations

import time
import zlib
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import boostdml as bd
from benchmarks.search.cases import MAIN, Case
from benchmarks.search.tables import draw_table
from examples.simulation import Cell, Estimate, fit_options
from examples.summaries import NUMBERS


def cell_of(case: Case) -> Cell:
    """Its name holds a digest, so a seed that comes to mean another case is fitted again."""
    seed, digest = f"seed {case.design.seed}", f"{zlib.crc32(repr(case).encode()):08x}"
    return Cell(seed, digest, case.design.rows, 1, partial(examine, case), case.truths)


def prepare(case: Case, generator: np.random.Generator) -> tuple[bd.AutoDML, pd.DataFrame]:
    table = draw_table(case.design, generator, case.design.rows)
    return bd.AutoDML(**case.arguments(), **fit_options(generator)), table


def distance(estimate: float, std_error: float, truth: float, *, is_ratio: bool) -> float:
    """In standard errors. A ratio's is on the log scale, as its interval is."""
    with np.errstate(divide="ignore", invalid="ignore"):
        gap = estimate * np.log(np.divide(estimate, truth)) if is_ratio else estimate - truth
        return float(np.divide(gap, std_error))


def main_rows(model: Any) -> pd.DataFrame:
    return model.summary(details=True)[np.equal(model.result_.families, MAIN)]


def compare(model: Any, truths: dict[str, float]) -> list[Estimate]:
    summary = main_rows(model)
    # A tiny group may have no row in the table, and so none in the summary.
    names = summary.get("segment", truths)
    return [
        {
            "target": name,
            "truth": truths[name],
            **{each: row[each] for each in NUMBERS},
            "z": distance(
                row["estimate"], row["std_error"], truths[name], is_ratio=row["null"] == 1
            ),
            "is_warned": bool(row["warning"]),
        }
        for name, row in zip(names, summary.to_dict("records"), strict=True)
    ]


def examine(case: Case, generator: np.random.Generator, rows: int) -> list[dict[str, Any]]:
    """One entry for the whole fit. The harness records any other error as a crash."""
    doubts, (model, table) = case.doubts(), prepare(case, generator)
    found = {"doubts": doubts, "refusal": "", "warnings": [], "rows": []}
    began = time.process_time()
    try:
        model.fit(table)
    except bd.DataError as error:
        return [found | {"refusal": str(error)}]
    found["seconds"] = time.process_time() - began
    # A warning about the second target must not excuse a miss of the first.
    messages = "\n".join(main_rows(model)["warning"]).split("\n")
    found["warnings"] = list(dict.fromkeys(filter(None, messages)))
    return [found | {"rows": compare(model, case.truths())}]
