"""Losses whose minimiser is a conditional mean, on the identity, logit or log scale."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from objectives.base import Array, Mean, Objective, read_only
from objectives.validation import column, non_negative, proportion, require


def softplus(score: Array) -> Array:
    """log(1 + exp(score)), several times faster than ``numpy.logaddexp``."""
    return np.maximum(score, 0) + np.log1p(np.exp(-np.abs(score)))


def sigmoid_and_slope(score: Array) -> tuple[Array, Array]:
    """The logistic function and its derivative, which stays positive in both tails."""
    odds = np.exp(-np.abs(score))
    larger = 1 / (1 + odds)
    smaller = odds * larger
    return np.where(score > 0, larger, smaller), larger * smaller


def smallest_amount(y: Array) -> float:
    """A low quantile of the positive outcomes, which is 1 for small counts."""
    return float(np.quantile(y[y > 0], 0.05)) if y.any() else 1.0


class PseudoOutcome(Objective):
    """½ · pseudo_weight · (y − θ)²."""

    quadratic = True

    def __init__(
        self,
        y: ArrayLike,
        *,
        pseudo_weight: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        self.y = column(y, "y")
        super().__init__(len(self.y), weights)
        self.pseudo_weight = (
            np.ones(self.n_rows)
            if pseudo_weight is None
            else non_negative(pseudo_weight, "pseudo_weight", self.n_rows)
        )

    def _value(self, raw: Array) -> Array:
        return 0.5 * self.pseudo_weight * (raw[:, 0] - self.y) ** 2

    def _derivatives(self, raw: Array) -> tuple[Array, Array]:
        gradient = raw[:, 0] - self.y
        gradient *= self.pseudo_weight
        return gradient[:, None], read_only(self.pseudo_weight[:, None, None])

    def first_guess(self) -> Array:
        weight = self._mean(self.pseudo_weight)
        return np.array([self._mean(self.pseudo_weight * self.y) / weight if weight else 0.0])


class SquaredError(PseudoOutcome):
    """½ (y − θ)²."""

    def __init__(self, y: ArrayLike, *, weights: ArrayLike | None = None) -> None:
        super().__init__(y, weights=weights)

    def _booster_labels(self) -> tuple[Array, ...]:
        return (self.y,)


class Logistic(Objective):
    """log(1 + exp(θ)) − y θ, for y from 0 to 1; θ is the log odds."""

    has_log_outputs = True

    def __init__(self, y: ArrayLike, *, weights: ArrayLike | None = None) -> None:
        self.y = proportion(y, "y")
        super().__init__(len(self.y), weights)

    def _value(self, raw: Array) -> Array:
        score = raw[:, 0]
        return ((score > 0) - self.y) * score + np.log1p(np.exp(-np.abs(score)))

    def _derivatives(self, raw: Array) -> tuple[Array, Array]:
        mean, slope = sigmoid_and_slope(raw[:, 0])
        return (mean - self.y)[:, None], slope[:, None, None]

    def _response(self, raw: Array) -> Array:
        return np.asarray(expit(raw))

    def first_guess(self) -> Array:
        return np.array([logit(self._smoothed_mean(self.y, 0.5))])

    def _booster_labels(self) -> tuple[Array, ...]:
        return (self.y,)


class Poisson(Objective):
    """exposure · exp(θ) − y θ; θ is the log rate for a unit of exposure."""

    has_log_outputs = True

    def __init__(
        self, y: ArrayLike, *, exposure: ArrayLike | None = None, weights: ArrayLike | None = None
    ) -> None:
        self.y = non_negative(y, "y")
        super().__init__(len(self.y), weights)
        if exposure is None:
            self.exposure = np.ones(self.n_rows)
        else:
            self.exposure = non_negative(exposure, "exposure", self.n_rows)
            possible = (self.exposure > 0) | (self.y == 0)
            require(possible, "exposure", self.exposure, "a positive number wherever y is positive")

    def _expected(self, raw: Array) -> Array:
        # A line search that steps too far needs an infinite loss, not a warning.
        with np.errstate(over="ignore"):
            return self.exposure * np.exp(raw[:, 0])

    def _value(self, raw: Array) -> Array:
        return self._expected(raw) - self.y * raw[:, 0]

    def _derivatives(self, raw: Array) -> tuple[Array, Array]:
        expected = self._expected(raw)
        return (expected - self.y)[:, None], expected[:, None, None]

    def _response(self, raw: Array) -> Array:
        return np.exp(raw)

    def first_guess(self) -> Array:
        count = self._mean(self.y) or self._smoothed_mean(self.y, 0.5)
        return np.array([np.log(count / (self._mean(self.exposure) or 1.0))])

    def anchor(self, mean: Mean) -> tuple[Array, Array]:
        precision, centre = super().anchor(mean)
        terms = self._weighted(np.column_stack([self.y, self.y > 0, self.exposure]))
        amount, events, exposure = mean(terms)
        if not events:
            return precision, centre
        return precision * amount / events, centre + np.log(amount / exposure)

    def _smallest_event(self) -> float:
        return smallest_amount(self.y)

    def _booster_labels(self) -> tuple[Array, ...]:
        return (self.y,)
