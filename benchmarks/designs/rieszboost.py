"""The two designs of Lee and Schuler (2025), "RieszBoost", arXiv:2501.04871.

Designs and figures are as quoted in the rieszreg repository (commit 9d78206). The continuous
treatment has a standard deviation of 2, the reading that reproduces their quoted truths.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import boostdml as bd
from benchmarks.designs.problem import Problem
from examples.populations import Array, draw_binary, population

ROWS = 1_000
PUBLISHED_RMSE = {"average": 0.187, "treated": 0.177, "shift": 2.796}
"""They learn on half of the rows and estimate on the other half. We cross-fit on all."""


def _propensity(x: Array) -> Array:
    return expit(1.5 - 0.02 * x - x**2 + 4 * np.log(x + 0.3))


def _draw_binary(generator: np.random.Generator, rows: int) -> pd.DataFrame:
    x = generator.uniform(0, 1, rows)
    treated = draw_binary(generator, _propensity(x))
    mean = 5 * x + 9 * x * treated + 5 * np.sin(np.pi * x) + 25 * (treated - 2)
    return pd.DataFrame({"x": x, "treated": treated.astype(int), "y": generator.normal(mean)})


def _binary_truths() -> dict[str, float]:
    x = (population()[0] + 1) / 2
    effect = 9 * x + 25
    return {"average": np.mean(effect), "treated": np.average(effect, weights=_propensity(x))}


def _slope(x: Array) -> Array:
    return 9 * (x + 2) ** 2 + 25


def _draw_continuous(generator: np.random.Generator, rows: int) -> pd.DataFrame:
    x = generator.uniform(0, 2, rows)
    dose = generator.normal(x**2 - 1, 2)
    mean = 5 * x + dose * _slope(x) + 5 * np.sin(np.pi * x)
    return pd.DataFrame({"x": x, "dose": dose, "y": generator.normal(mean)})


def _arguments(target: Any, treatment: str) -> dict[str, Any]:
    return {"loss": bd.losses.SquaredError("y"), "target": target, "features": ["x", treatment]}


BINARY = Problem(
    _draw_binary,
    lambda: _arguments(
        [bd.targets.Effect("treated"), bd.targets.Effect("treated", among="treated")], "treated"
    ),
    _binary_truths,
    targets=("average", "treated"),
)

CONTINUOUS = Problem(
    _draw_continuous,
    lambda: _arguments(bd.targets.Shift("dose", 1), "dose"),
    lambda: {"shift": np.mean(_slope(population()[0] + 1))},
    targets=("shift",),
)
