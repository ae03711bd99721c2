"""Spells with a known hazard of any shape, a confounded treatment, and censoring."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import betaln, expit

from objectives.base import Array

_POPULATION = 400_000
Hazard = Callable[[pd.DataFrame, Array], Array]
"""From rows and periods to each row's chance of leaving in each, ``(rows, periods)``."""


def people(random: np.random.Generator, rows: int) -> pd.DataFrame:
    x, z, v = random.uniform(-1, 1, (3, rows))
    plan = np.where(random.random(rows) < 0.3, "annual", "monthly")
    a = random.binomial(1, expit(1.2 * x - 0.6 * z))
    return pd.DataFrame({"x": x, "z": z, "v": v, "plan": plan, "a": a})


def paper_people(random: np.random.Generator, rows: int) -> pd.DataFrame:
    table = people(random, rows).drop(columns="plan")
    return table.assign(a=random.binomial(1, expit(2 * np.sqrt(3) * (table.x + table.z + table.v))))


def _column(values: pd.Series) -> Array:
    return values.to_numpy()[:, None]


def renewals(table: pd.DataFrame, period: Array) -> Array:
    risk = _column(np.exp(0.6 * table.x + 0.3 * table.z**2 - 0.4 * table.a))
    monthly = 1 / (9 + period) + 0.08 * (period == 4)
    annual = 0.002 + 0.3 * (period % 12 == 0) / np.sqrt(period / 12)
    return -np.expm1(-risk * np.where(_column(table.plan == "annual"), annual, monthly))


def crossing(table: pd.DataFrame, period: Array) -> Array:
    shape, scale = (
        _column(1.2 + 1.3 * table.a),
        _column(20 * np.exp(-0.4 * table.x + 0.2 * table.v)),
    )
    return -np.expm1(((period - 1) / scale) ** shape - (period / scale) ** shape)


def fading(table: pd.DataFrame, period: Array) -> Array:
    early = _column(np.sin(2 * table.z) - 0.6 * table.a) * np.exp(-period / 10)
    return expit(-3.2 + _column(1.2 * table.x) + early)


def paper(table: pd.DataFrame, period: Array) -> Array:
    score = np.sqrt(3) * (table.x + table.z + table.v)
    alpha, beta = _column(np.exp(score - 0.1 + 0.25 * table.a)), _column(np.exp(score + 0.1))
    return alpha / (alpha + beta + period - 1)


@dataclass(frozen=True)
class Spells:
    hazard: Hazard
    follow_up: Callable[[pd.DataFrame, np.random.Generator], Array]
    horizons: tuple[int, ...]
    people: Callable[[np.random.Generator, int], pd.DataFrame] = people
    last: int = 36

    def draw(self, random: np.random.Generator, rows: int) -> pd.DataFrame:
        table = self.people(random, rows)
        survival = np.cumprod(1 - self.hazard(table, np.arange(1, self.last + 1)), axis=1)
        life = 1 + np.sum(survival > random.random((rows, 1)), axis=1)
        seen = np.minimum(self.follow_up(table, random), self.last)
        return table.assign(time=np.minimum(life, seen), event=life <= seen)

    @cached_property
    def truths(self) -> dict[str, float]:
        """By a large draw of the features, whose error is under 0.0005."""
        table = self.people(np.random.default_rng(0), _POPULATION)
        periods = np.arange(1, max(self.horizons) + 1)
        seen, treated, control = (
            np.cumprod(1 - self.hazard(table.assign(a=a), periods), axis=1).mean(axis=0)
            for a in (table.a, 1, 0)
        )
        curves = {"survival": seen, "effect": treated - control}
        return {
            f"{name} at {h}": each[h - 1] for name, each in curves.items() for h in self.horizons
        }


def staggered(table: pd.DataFrame, random: np.random.Generator) -> Array:
    return random.integers(37, size=len(table))


def by_feature(table: pd.DataFrame, random: np.random.Generator) -> Array:
    """Those who are likelier to leave, and the treated, are lost to follow-up sooner."""
    return random.geometric(expit(-3.3 + 1.1 * table.x + 0.4 * table.a))


DESIGNS = {
    "renewals": Spells(renewals, staggered, (12, 24)),
    "crossing": Spells(crossing, staggered, (8, 24)),
    "censoring": Spells(fading, by_feature, (6, 18)),
    "paper": Spells(paper, lambda table, _: np.full(len(table), 6), (2, 6), paper_people, 6),
}


def export(
    random: np.random.Generator, rows: int, trend: float = 0.0
) -> tuple[pd.DataFrame, Array]:
    """36 monthly cohorts that differ a little, oldest first, and each one's survival at 12."""
    cohort = np.arange(rows) * 36 // rows
    pro, seen = random.integers(2, size=rows), 35 - cohort
    level = random.normal(0, 0.14, 36) + trend * np.linspace(-1, 1, 36)
    alpha = np.exp(level[cohort] - 0.3 * pro)
    life = random.geometric(random.beta(alpha, 8).clip(1e-9))
    table = pd.DataFrame({"cohort": [f"c{each:02d}" for each in cohort], "pro": pro})
    table = table.assign(time=np.minimum(life, seen), event=life <= seen)
    both = np.exp(level - [[0], [0.3]])
    return table, np.exp(betaln(both, 20) - betaln(both, 8)).mean(axis=0)
