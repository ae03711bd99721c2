"""A third of the outcomes missing at random, beside the complete cases of the same tables.

The chance of being seen depends on the treatment, on a confounder, and on a feature that changes
the effect. So the complete cases have another average effect than all the rows have.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

import boostdml as bd
from benchmarks.designs.problem import Problem, headline
from examples.populations import (
    Array,
    as_table,
    draw_binary,
    draw_features,
    feature_names,
    population,
)
from examples.simulation import Cell, command_line, conduct
from examples.summaries import judge_coverage, names_of, report, summarise, tabulate

ROWS, REPLICATIONS, N_FEATURES = 2_000, 200, 5
QUANTILE = 0.75
LOW, HIGH = 0.92, 0.98


def propensity(x: Array) -> Array:
    return expit(x[0] + 0.6 * np.sin(3 * x[1]))


def chance_seen(x: Array, a: Array) -> Array:
    return 0.15 + 0.85 * expit(1.1 + 2.5 * x[2] + 0.8 * x[0] - 0.8 * a)


def index(x: Array, a: Array | float) -> Array:
    baseline = x[0] + np.sin(3 * x[1]) + x[2] ** 2 + 0.5 * x[0] * x[3]
    return baseline + a * (1 + 1.5 * x[2] + 0.5 * x[0])


def spread(x: Array, a: Array | float) -> Array:
    """It varies, so that a quantile's effect is not the mean's."""
    return 0.8 + a * (0.4 + 0.2 * x[2])


def risk(x: Array, a: Array | float) -> Array:
    return expit(index(x, a) - 1)


def rate(x: Array, a: Array | float) -> Array:
    return np.exp(0.5 * index(x, a))


def quantile(x: Array, a: Array | float) -> Array:
    return index(x, a) + ndtri(QUANTILE) * spread(x, a)


def amounts(random: np.random.Generator, x: Array, a: Array) -> Array:
    return random.normal(index(x, a), spread(x, a))


def events(random: np.random.Generator, x: Array, a: Array) -> Array:
    return draw_binary(random, risk(x, a))


def counts(random: np.random.Generator, x: Array, a: Array) -> Array:
    return random.poisson(rate(x, a))


@dataclass(frozen=True)
class Design:
    loss: Any
    target: Any
    outcomes: Callable[[np.random.Generator, Array, Array], Array] = amounts
    value: Callable[[Array, float], Array] = index
    """What the loss models in each arm."""

    def draw(self, random: np.random.Generator, rows: int) -> pd.DataFrame:
        x = draw_features(random, rows, N_FEATURES)
        a = draw_binary(random, propensity(x))
        is_seen = random.random(rows) < chance_seen(x, a)
        return as_table(x).assign(a=a, y=np.where(is_seen, self.outcomes(random, x, a), np.nan))

    def draw_complete(self, random: np.random.Generator, rows: int) -> pd.DataFrame:
        return self.draw(random, rows).dropna()

    def arguments(self) -> dict[str, Any]:
        return {"loss": self.loss, "target": self.target, "features": feature_names(N_FEATURES)}

    def truths(self) -> dict[str, float]:
        return {"effect": float(np.mean(self.value(population(), 1) - self.value(population(), 0)))}


EFFECT, MEAN = bd.targets.Effect("a"), bd.targets.Mean()
DESIGNS = {
    "squared_error": Design(bd.losses.SquaredError("y"), EFFECT),
    "logistic": Design(bd.losses.Logistic("y"), EFFECT, events, risk),
    "poisson": Design(bd.losses.Poisson("y"), EFFECT, counts, rate),
    "quantile": Design(bd.losses.Quantile("y", QUANTILE), EFFECT, value=quantile),
    "r_learner": Design(bd.losses.RLearner("y", "a"), MEAN),
    "dr_learner": Design(bd.losses.DRLearner("y", "a"), MEAN),
}


def plan() -> list[Cell]:
    cells, sizes = [], {ROWS: REPLICATIONS}
    for name, design in DESIGNS.items():
        problem = partial(Problem, arguments=design.arguments, truths=design.truths)
        cells += problem(design.draw).cells(name, "at_random", sizes, missing="at_random")
        cells += problem(design.draw_complete).cells(name, "complete_cases", sizes)
    return cells


def main() -> None:
    options = command_line("missing", __doc__).parse_args()
    cells, records = conduct(plan(), options)
    summary = summarise(tabulate(cells, records))
    shown = headline(summary)
    report(summary, records, options.output, shown=shown)
    adjusted = shown[shown["arm"] == "at_random"]
    if not adjusted.empty:
        judge_coverage('missing="at_random"', adjusted, LOW, HIGH)
        outside = adjusted[~adjusted["coverage"].between(LOW, HIGH)]
        print(f"Outside that band, by chance or not: {names_of(outside)}")


if __name__ == "__main__":
    main()
