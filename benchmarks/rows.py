"""The error of each row's value, and the coverage of its interval, on new rows.

A to D are Nie and Wager's designs, with the default call for an effect. The others have other
losses and targets. ``benchmarks.acic`` measures the same on its tables.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.designs.effects import ROW_DESIGNS, RowDesign
from boostdml.data.table import Table
from boostdml.estimators.fitted import RowReader
from examples.simulation import Cell, Estimate, command_line, conduct, fit_options
from examples.summaries import figures_by_cell, verdict

LARGEST_ERROR = {"A": 0.045, "B": 0.045, "C": 0.025, "D": 0.28}


def row_figures(model: Any, table: pd.DataFrame, truth: pd.Series) -> dict[str, float]:
    found = model.predict(table, interval=True)
    fitted = model._fitted
    plain = fitted.values(
        model.target, RowReader(fitted, Table.of(table), fitted.loss or model.loss)
    )
    return {
        "squared_error": float(np.mean((found["estimate"] - truth) ** 2)),
        "outcome_model": float(np.mean((plain.value[:, 0] - truth) ** 2)),
        "coverage": float(truth.between(found["ci_low"], found["ci_high"]).mean()),
        "length": float(np.mean(found["ci_high"] - found["ci_low"])),
    }


def estimate(design: RowDesign, generator: np.random.Generator, rows: int) -> list[Estimate]:
    table, new = design.draw(generator, rows), design.draw(generator, 2_000)
    return [row_figures(design.fit(table, **fit_options(generator)), new, new["truth"])]


def main() -> None:
    plan = [
        Cell(
            name, "defaults", each.rows, 60 if name in "ABCD" else 30, partial(estimate, each), dict
        )
        for name, each in ROW_DESIGNS.items()
    ]
    figures = figures_by_cell(*conduct(plan, command_line("rows", __doc__).parse_args()))
    figures["length_in_errors"] = figures["length"] / np.sqrt(figures["squared_error"])
    print(figures.to_string(float_format="%.4g"))
    for name, own in figures[figures.index.isin(list(LARGEST_ERROR))].iterrows():
        error, coverage, length = own[["squared_error", "coverage", "length_in_errors"]]
        limit = LARGEST_ERROR[name]
        verdict(f"{name}: the squared error is at most {limit}", error <= limit, f"{error:.4f}")
        verdict(
            f"{name}: 90% to 98% of rows are covered", 0.9 <= coverage <= 0.98, f"{coverage:.1%}"
        )
        verdict(f"{name}: the length is at most 5 errors", length <= 5, f"{length:.2f}")


if __name__ == "__main__":
    main()
