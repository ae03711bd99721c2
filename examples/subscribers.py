"""Subscribers whose time to leaving is beta-geometric, and the paper's own such design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import betaln, expit

from examples.populations import (
    Array,
    additive_basis,
    as_table,
    draw_binary,
    draw_features,
    feature_names,
    population,
)


def survival(log_alpha: Array, log_beta: Array, horizon: int) -> Array:
    alpha, beta = np.exp(log_alpha), np.exp(log_beta)
    return np.exp(betaln(alpha, beta + horizon) - betaln(alpha, beta))


def hazard_and_slope(log_alpha: Array, log_beta: Array, period: int) -> tuple[Array, Array]:
    """The hazard, and the ``(2, rows)`` derivative of its logit in the two log shapes."""
    alpha, beta = np.exp(log_alpha), np.exp(log_beta)
    slope = np.stack([np.ones_like(beta), -beta / (beta + period - 1)])
    return alpha / (alpha + beta + period - 1), slope


@dataclass(frozen=True)
class Subscribers:
    log_shapes: Callable[[Array, Array], tuple[Array, Array]]
    """log α and log β, from the features and the treatment."""
    propensity: Callable[[Array], Array]
    n_features: int = 3
    periods: int = 6
    """Everyone is censored after this many."""
    dropout: Callable[[Array], Array] | None = None
    """The chance of being censored at the end of each earlier period."""

    @property
    def features(self) -> list[str]:
        return [*feature_names(self.n_features), "treated"]

    def draw(self, generator: np.random.Generator, rows: int) -> pd.DataFrame:
        x = draw_features(generator, rows, self.n_features)
        treated = draw_binary(generator, self.propensity(x))
        chance = generator.beta(*np.exp(self.log_shapes(x, treated)))
        # Small shapes give chances of exactly 0 or 1, which generator.geometric refuses.
        with np.errstate(divide="ignore", over="ignore"):
            leaves = np.floor(generator.exponential(size=rows) / -np.log1p(-chance)) + 1
        watched = self.periods
        if self.dropout is not None:
            watched = np.minimum(watched, generator.geometric(self.dropout(x)))
        time, event = np.minimum(leaves, watched).astype(int), (leaves <= watched).astype(int)
        return as_table(x).assign(treated=treated.astype(int), time=time, event=event)

    def row_survival(self, table: pd.DataFrame, horizon: int) -> Array:
        *x, treated = table[self.features].to_numpy(float).T
        return survival(*self.log_shapes(np.array(x), treated), horizon)

    def mean_survival(self, horizon: int) -> float:
        control, treated = self._survival_by_arm(horizon)
        return float(np.mean(control + self.propensity(population()) * (treated - control)))

    def survival_effect(self, horizon: int) -> float:
        control, treated = self._survival_by_arm(horizon)
        return float(np.mean(treated - control))

    def _survival_by_arm(self, horizon: int) -> list[Array]:
        x = population()
        return [survival(*self.log_shapes(x, np.full(x.shape[1], a)), horizon) for a in (0.0, 1.0)]

    def efficient_deviation(self, horizon: int) -> float:
        """The efficiency bound for mean survival in the additive model, times √rows."""
        x = np.tile(population(13)[: self.n_features], 2)
        treated = np.repeat([0.0, 1.0], x.shape[1] // 2)
        mass = np.where(treated, self.propensity(x), 1 - self.propensity(x))
        mass /= mass.sum()
        shapes = self.log_shapes(x, treated)
        basis = np.column_stack([additive_basis(x), treated])
        value = survival(*shapes, horizon)
        staying = 1 if self.dropout is None else 1 - self.dropout(x)

        information, derivative = np.zeros((2 * basis.shape[1],) * 2), np.zeros(2 * basis.shape[1])
        for period in range(1, max(horizon, self.periods) + 1):
            hazard, slope = hazard_and_slope(*shapes, period)
            terms = np.hstack([basis * each[:, None] for each in slope])
            if period <= horizon:
                derivative -= (mass * value * hazard) @ terms
            if period <= self.periods:
                at_risk = mass * survival(*shapes, period - 1) * staying ** (period - 1)
                information += (terms.T * at_risk * hazard * (1 - hazard)) @ terms
        between_rows = mass @ (value - mass @ value) ** 2
        return float(np.sqrt(between_rows + derivative @ np.linalg.solve(information, derivative)))


def _index(x: Array) -> Array:
    return np.sqrt(3) * (x[0] + x[1] + x[2])


PAPER = Subscribers(
    log_shapes=lambda x, treated: (-0.1 + _index(x) + 0.25 * treated, _index(x) + 0.1),
    propensity=lambda x: expit(2 * _index(x)),
)
