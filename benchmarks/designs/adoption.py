"""A panel with staggered adoption, whose trends are parallel only given the features."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

FEATURES = ["x1", "x2", "x3", "x4"]
YEARS, COHORTS = np.arange(2001, 2006), (2003, 2004)


def _chance(x: np.ndarray) -> np.ndarray:
    return expit(1.5 * x[0] ** 2 + x[1] - 0.7)


def staggered(generator: np.random.Generator, units: int, violation: float = 0.0) -> pd.DataFrame:
    """``violation`` is a yearly trend of the treated units that no feature explains."""
    x = generator.uniform(-1, 1, (4, units))
    since = (generator.random(units) < _chance(x)) * generator.choice(COHORTS, units)
    trend = 2 * x[0] ** 2 + np.sin(2 * x[1]) + x[2] * x[3] + violation * (since > 0)
    exposure = (YEARS - since[:, None] + 1).clip(min=0) * (since[:, None] > 0)
    effect = exposure * (0.5 + x[1, :, None] / 2)
    level = generator.normal(since > 0, 2)
    y = level[:, None] + np.outer(trend, YEARS - YEARS[0]) + effect
    table = pd.DataFrame(x.T, columns=FEATURES).assign(unit=np.arange(units), since=since)
    table = table.merge(pd.DataFrame({"year": YEARS}), "cross")
    return table.assign(y=y.ravel() + generator.normal(size=y.size))


@cache
def true_effects() -> dict[Any, float]:
    """By event time, and "overall". The two cohorts are alike but for their start."""
    x = np.array(np.meshgrid(*[np.linspace(-1, 1, 801)[1::2]] * 2))
    yearly = float(np.average(0.5 + x[1] / 2, weights=_chance(x)))
    exposure = np.mean([np.mean(np.arange(YEARS[-1] - each + 1) + 1) for each in COHORTS])
    return {"overall": yearly * exposure} | {lag: yearly * max(lag + 1, 0) for lag in range(-2, 3)}
