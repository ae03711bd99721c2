"""Confounded tables whose quantile effects are known from their potential outcomes."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from objectives.base import Array

FEATURES = [f"x{at}" for at in range(1, 7)]
LEVELS = [0.1, 0.25, 0.5, 0.75, 0.9]
Draw = Callable[[np.random.Generator, Array, Array], Array]


def _skewed(generator: np.random.Generator, x: Array, a: Array) -> Array:
    """Log-normal, and the treatment raises both its level and its spread."""
    level = 0.5 * x[0] + 0.4 * np.sin(2 * x[1]) + 0.3 * x[2] * x[3] + 0.3 * a
    return np.exp(level + (0.5 + 0.2 * a) * generator.normal(size=len(a)))


def _spread(generator: np.random.Generator, x: Array, a: Array) -> Array:
    """The confounders move only the spread, and the tails are heavy."""
    return a + x[4] + np.exp(0.5 * x[0] + 0.3 * np.abs(x[1])) * generator.standard_t(3, len(a))


def _zeros(generator: np.random.Generator, x: Array, a: Array) -> Array:
    """About half spend nothing, and many of the others a round sum."""
    buys = generator.random(len(a)) < expit(-0.25 + 0.8 * x[0] + 0.5 * a)
    amount = np.exp(3 + 0.5 * np.abs(x[1]) + 0.2 * a + 0.8 * generator.normal(size=len(a)))
    return buys * np.where(generator.random(len(a)) < 0.3, 25 * np.ceil(amount / 25), amount)


def _counts(generator: np.random.Generator, x: Array, a: Array) -> Array:
    return generator.poisson(np.exp(1 + 0.4 * x[0] + 0.3 * np.abs(x[1]) + 0.3 * a)) * 1.0


def _lifetimes(generator: np.random.Generator, x: Array, a: Array) -> Array:
    return 10 * np.exp(0.4 * a - 0.5 * x[0] + 0.3 * x[2]) * generator.weibull(1.2, len(a))


OUTCOMES: dict[str, Draw] = {
    "skewed": _skewed,
    "spread": _spread,
    "zeros": _zeros,
    "counts": _counts,
    "lifetimes": _lifetimes,
}


def table_of(design: str, generator: np.random.Generator, rows: int) -> pd.DataFrame:
    """Lifetimes are censored at random, by time 60 at the latest."""
    x = generator.normal(size=(len(FEATURES), rows))
    a = 1 * (generator.random(rows) < expit(0.6 * x[0] + 0.5 * np.abs(x[1]) + 0.3 * x[2] - 0.6))
    y = OUTCOMES[design](generator, x, a)
    table = pd.DataFrame(x.T, columns=FEATURES).assign(a=a, y=y)
    if design == "lifetimes":
        end = generator.uniform(0, 60, rows)
        table = table.assign(y=np.minimum(y, end), event=1 * (y <= end))
    return table


@cache
def true_effects(design: str, rows: int = 4_000_000) -> Array:
    """At ``LEVELS``, by simulation."""
    x = np.random.default_rng(0).normal(size=(len(FEATURES), rows))
    outcomes = (OUTCOMES[design](np.random.default_rng(1), x, np.full(rows, a)) for a in (1, 0))
    return np.subtract(*(np.quantile(y, LEVELS, method="inverted_cdf") for y in outcomes))
