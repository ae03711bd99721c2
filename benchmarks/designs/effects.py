"""Tables in which every row's true value is known, for intervals of rows, curves and uplift."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaln, expit

import boostdml as bd
from boostdml.losses import BetaGeometric, DRLearner, Hazard, Logistic, Poisson, SquaredError
from boostdml.targets import Effect, Mean, Survival

FEATURES = [f"x{at}" for at in range(1, 7)]


def _table(x: np.ndarray, **columns: Any) -> pd.DataFrame:
    return pd.DataFrame(x.T, columns=FEATURES).assign(**columns)


def _positive(values: np.ndarray) -> np.ndarray:
    return values.clip(min=0)


def nie_wager(setup: str, generator: np.random.Generator, rows: int) -> pd.DataFrame:
    """The four setups of Nie and Wager, Biometrika 108, 2021, with six features and unit noise."""
    x = generator.uniform(size=(6, rows)) if setup == "A" else generator.normal(size=(6, rows))
    first, second, ripple = x[:3].sum(axis=0), _positive(x[3] + x[4]), np.sin(np.pi * x[0] * x[1])
    base, chance, effect = {
        "A": (
            ripple + 2 * (x[2] - 0.5) ** 2 + x[3] + x[4] / 2,
            ripple.clip(0.1, 0.9),
            (x[0] + x[1]) / 2,
        ),
        "B": (np.maximum(_positive(x[0] + x[1]), x[2]) + second, 0.5, x[0] + np.logaddexp(0, x[1])),
        "C": (2 * np.logaddexp(0, first), expit(-x[1] - x[2]), 1.0),
        "D": (
            (_positive(first) + second) / 2,
            1 / (1 + np.exp(-x[0]) + np.exp(-x[1])),
            _positive(first) - second,
        ),
    }[setup]
    a = generator.binomial(1, chance, rows)
    return _table(x, a=a, y=base + (a - 0.5) * effect + generator.normal(size=rows), truth=effect)


def visits(generator: np.random.Generator, rows: int) -> pd.DataFrame:
    """An A/B test of a rare event, with an uplift that few rows can show."""
    x, a = generator.normal(size=(6, rows)), generator.integers(2, size=rows)
    without, under = (
        expit(-2 + 0.6 * x[0] - 0.4 * x[1] + arm * (0.3 + 0.4 * (x[2] > 0))) for arm in (0, 1)
    )
    return _table(
        x, a=a, y=generator.binomial(1, np.where(a, under, without)), truth=under - without
    )


def spend(generator: np.random.Generator, rows: int) -> pd.DataFrame:
    """A mean with a product, a jump and a bend, under noise that grows with it."""
    x = generator.uniform(-1, 1, (6, rows))
    mean = 2 * x[0] * x[1] + (x[2] > 0.3) + np.sin(3 * x[3]) + 0.2 * x[4]
    return _table(x, y=mean + generator.normal(size=rows) * (1 + x[0] / 2), truth=mean)


def claims(generator: np.random.Generator, rows: int) -> pd.DataFrame:
    x = generator.normal(size=(6, rows))
    rate = np.exp(-0.5 + 0.5 * np.tanh(x[0] + x[1]) + 0.2 * np.abs(x[2]) + 0.05 * x[3])
    return _table(x, y=generator.poisson(rate), truth=rate)


def subscribers(horizon: int, generator: np.random.Generator, rows: int) -> pd.DataFrame:
    """Beta-geometric lives, seen for 12 periods."""
    x = generator.uniform(-1, 1, (6, rows))
    alpha, beta = np.exp(0.6 * x[0] - 0.4 * x[1] ** 2), np.exp(1.8 + 0.5 * x[2] + 0.1 * x[3])
    life = generator.geometric(generator.beta(alpha, beta).clip(1e-9, 1))
    truth = np.exp(betaln(alpha, beta + horizon) - betaln(alpha, beta))
    return _table(x, time=life.clip(max=12), left=life <= 12, truth=truth)


@dataclass(frozen=True)
class RowDesign:
    draw: Callable[[np.random.Generator, int], pd.DataFrame]
    """Its column ``truth`` holds each row's value of the target."""
    loss: Any = field(default_factory=lambda: SquaredError("y"))
    target: Any = field(default_factory=lambda: Effect("a"))
    rows: int = 1_000

    def fit(self, table: pd.DataFrame, **options: Any) -> bd.AutoDML:
        return bd.AutoDML(self.loss, self.target, FEATURES, **options).fit(table)


ROW_DESIGNS = {setup: RowDesign(partial(nie_wager, setup)) for setup in "ABCD"} | {
    "B_dr_learner": RowDesign(partial(nie_wager, "B"), DRLearner("y", "a"), Mean()),
    "visits": RowDesign(visits, Logistic("y"), rows=4_000),
    "spend": RowDesign(spend, target=Mean()),
    "claims": RowDesign(claims, Poisson("y"), Mean(), 2_000),
    "hazard": RowDesign(partial(subscribers, 6), Hazard("time", "left"), Survival(6), 2_000),
    "forecast": RowDesign(partial(subscribers, 24), Hazard("time", "left"), Survival(24), 2_000),
    "beta_geometric": RowDesign(
        partial(subscribers, 24), BetaGeometric("time", "left"), Survival(24), 2_000
    ),
}


def kinked_dose(generator: np.random.Generator, rows: int) -> pd.DataFrame:
    """A normal dose that stops working at 0.3. The features explain a quarter of its variance."""
    x = generator.normal(size=(6, rows))
    dose = 0.5 * x[0] + 0.3 * x[1] + generator.normal(size=rows)
    mean = 1.5 * np.minimum(dose, 0.3) + 0.3 * dose * x[2] + x[0] + np.sin(2 * x[1])
    return _table(x, dose=dose, y=mean + generator.normal(size=rows))


def skewed_dose(generator: np.random.Generator, rows: int) -> pd.DataFrame:
    """A log-normal dose whose response rises and falls, under skewed noise."""
    x = generator.uniform(-1, 1, (6, rows))
    dose = np.exp(0.4 * x[0] + 0.4 * x[1] * x[2] + 0.5 * generator.normal(size=rows))
    mean = 5 * dose * np.exp(-dose) + 2 * x[0] + x[1] * x[2]
    return _table(x, dose=dose, y=mean + generator.exponential(size=rows) - 1)


def bent_effect(generator: np.random.Generator, rows: int) -> pd.DataFrame:
    """A confounded treatment whose effect has a corner in ``x1``, and varies with ``x3`` too."""
    x = generator.normal(size=(6, rows))
    x[2] += x[0] / 2
    a = generator.binomial(1, expit(0.6 * x[0] + 0.5 * x[1]))
    effect = 1.5 * np.abs(x[0]) + x[2] / 2
    return _table(x, a=a, y=x[0] + x[1] ** 2 / 2 + a * effect + generator.normal(size=rows))


def wavy_effect(generator: np.random.Generator, rows: int) -> pd.DataFrame:
    x = generator.uniform(-2, 2, (6, rows))
    a = generator.binomial(1, expit(x[0] * x[1] / 2 + x[2] / 2))
    mean = x[0] * x[1] + x[2] + a * np.sin(2 * x[0])
    return _table(x, a=a, y=mean + generator.normal(size=rows))


CURVE_DESIGNS: dict[str, tuple[Callable[..., pd.DataFrame], Any, Callable[..., np.ndarray]]] = {
    "kinked_dose": (kinked_dose, bd.targets.Curve("dose"), lambda at: 1.5 * np.minimum(at, 0.3)),
    "skewed_dose": (skewed_dose, bd.targets.Curve("dose"), lambda at: 5 * at * np.exp(-at)),
    "bent_effect": (bent_effect, Effect("a").along("x1"), lambda at: 1.5 * np.abs(at) + at / 4),
    "wavy_effect": (wavy_effect, Effect("a").along("x1"), lambda at: np.sin(2 * at)),
}
"""Each has its tables, its target and the true curve."""
