"""The laws of an outcome, given one number for each row: its index.

Each is drawn from the index and one standard normal. So rows can share a part of that normal, as
in a cluster, while the law of each row, and with it the truth, stays as it was.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr, ndtri

from examples.populations import Array

FOLLOW_UP = 12
NOISES = {
    "normal": lambda z: z,
    # Tukey's h law. It has a variance, and no fourth moment.
    "heavy": lambda z: 0.7 * z * np.exp(0.15 * z**2),
    "skewed": lambda z: (np.exp(1.2 * z) - np.exp(0.72)) / 2,
}


@dataclass(frozen=True)
class Amount:
    """A measurement, whose spread grows with its mean."""

    noise: str = "normal"
    rounded: bool = False
    cap: float = np.inf

    def draw(self, index: Array, z: Array) -> Array:
        y = 5 + index + (0.6 + 0.8 * expit(index)) * NOISES[self.noise](z)
        return np.minimum(y.round() if self.rounded else y, self.cap)

    def mean(self, index: Array) -> Array:
        if not self.rounded and self.cap == np.inf:
            return 5 + index
        z = np.linspace(-8, 8, 2_001)
        return np.average(self.draw(index[:, None], z), axis=1, weights=stats.norm.pdf(z))

    def quantile(self, index: Array, q: float) -> Array:
        return self.draw(index, ndtri(q))

    def event_chance(self, index: Array) -> Array:
        return np.ones_like(index)


@dataclass(frozen=True)
class Binary:
    level: float = -0.5

    def draw(self, index: Array, z: Array) -> Array:
        return (ndtr(-z) < self.mean(index)).astype(float)

    def mean(self, index: Array) -> Array:
        return expit(self.level + 0.7 * index)

    def event_chance(self, index: Array) -> Array:
        return np.minimum(self.mean(index), 1 - self.mean(index))


@dataclass(frozen=True)
class Revenue:
    """Zero for those who do not buy, and log-normal for those who do."""

    level: float = -0.5
    spread: float = 0.6

    def draw(self, index: Array, z: Array) -> Array:
        rank = ndtr(-z) / self.event_chance(index)
        spent = 20 * np.exp(-self.spread * ndtri(rank.clip(max=1)) - self.spread**2 / 2)
        return np.where(rank < 1, spent, 0.0)

    def mean(self, index: Array) -> Array:
        return 20 * self.event_chance(index)

    def event_chance(self, index: Array) -> Array:
        return expit(self.level + 0.7 * index)


@dataclass(frozen=True)
class Count:
    level: float = 0.3
    overdispersed: bool = False
    cap: float = np.inf

    def law(self, index: Array) -> Any:
        rate = np.exp(self.level + 0.4 * index)
        return stats.nbinom(0.5, 0.5 / (0.5 + rate)) if self.overdispersed else stats.poisson(rate)

    def draw(self, index: Array, z: Array) -> Array:
        return np.minimum(self.law(index).ppf(ndtr(z)), self.cap)

    def mean(self, index: Array) -> Array:
        if self.cap == np.inf:
            return self.law(index).mean()
        return self.law(index).sf(np.arange(self.cap)[:, None]).sum(axis=0)

    def event_chance(self, index: Array) -> Array:
        return self.law(index).sf(0)


@dataclass(frozen=True)
class Spell:
    """Whole periods until leaving. Either beta-geometric, or with renewals and a fading index."""

    beta_geometric: bool
    level: float = 0.0
    causes: bool = False

    def survival(self, index: Array, horizon: int) -> Array:
        """``(rows, horizon + 1)``, from period 0."""
        period, index = np.arange(1, horizon + 1), index[:, None]
        if self.beta_geometric:
            alpha = np.exp(self.level - 0.3 - 0.4 * index)
            hazard = alpha / (alpha + 4 + period - 1)
        else:
            usual = 0.1 * period**-0.3 * np.where(period % 6 == 0, 3, 1)
            hazard = -np.expm1(-usual * np.exp(self.level - (0.5 - 0.02 * period) * index))
        return np.column_stack([np.ones(len(index)), np.cumprod(1 - hazard, axis=1)])

    def draw(self, index: Array, z: Array) -> Array:
        """The period of leaving, or one past the longest follow-up."""
        return (ndtr(-z)[:, None] < self.survival(index, FOLLOW_UP)).sum(axis=1)

    def price_share(self, index: Array) -> Array:
        """Of those who leave, the share whose cause is the price."""
        return expit(0.4 * index)

    def event_chance(self, index: Array) -> Array:
        staying = self.survival(index, FOLLOW_UP // 2)[:, -1]
        # Some leave unseen, after they were censored. With causes, only one of the two counts.
        seen = 0.8 * (1 - staying) * (self.price_share(index) if self.causes else 1)
        return np.minimum(seen, staying)


Outcome = Amount | Binary | Revenue | Count | Spell
