"""Tests all the cells before treatment at once, by the largest of their statistics.

Averages by event time would hide trends that cancel between cohorts, and a Wald test would need
more units in each cohort than it has cells.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from boostdml.inference import intervals
from boostdml.inference.result import Result


def placebo_test(result: Result, periods: Sequence[str]) -> pd.Series:
    """``periods`` are in order, or else that is the cells' own."""
    covariance = result.covariances[result.method]
    rows = [row for row in _cells_before(result, periods) if covariance[row, row] > 0]
    if not rows:
        raise ValueError("the test needs several units that have two periods before treatment")
    covariance = covariance[np.ix_(rows, rows)]
    ratios = result.values[result.method][rows] / np.sqrt(np.diag(covariance))
    # Each cell has its own t distribution, so they are compared by their tail chances.
    tail = special.stdtr(np.take(result.own_freedom, rows), -np.abs(ratios)).min()
    statistic = -special.ndtri(max(tail, 1e-300))
    draws = intervals.largest_deviations(covariance, None)
    simulated = (1 + np.count_nonzero(draws >= statistic)) / (1 + len(draws))
    # Bonferroni's bound reaches further into the tail than any number of draws.
    p_value = min(simulated, 2 * tail * len(rows))
    return pd.Series([statistic, len(rows), p_value], index=["statistic", "df", "p_value"])


def _cells_before(result: Result, periods: Sequence[str]) -> list[int]:
    cells = {row: dict(key) for row, key in enumerate(result.keys) if "period" in dict(key)}
    order = dict.fromkeys([*periods, *(cell["period"] for cell in cells.values())])
    place = {name: at for at, name in enumerate(order)}
    return [
        row for row, cell in cells.items() if place[cell["period"]] < place.get(cell["cohort"], 0)
    ]
