"""The intervals that are not symmetric: Fieller's for a quotient, and Woodruff's for a quantile."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boostdml.targets.linearized import CRITICAL_VALUES
from objectives.base import Array


@dataclass(frozen=True)
class Skew:
    """What those intervals need besides a variance. The last axes run over the estimates."""

    divisor_variance: Array
    """Of a quotient's denominator, over the denominator's square. Zero for other estimates."""
    divisor_covariance: Array
    """Of the estimate with its denominator, over the denominator."""
    has_positive_divisor: Array
    """Whether the denominator cannot be negative, as a share cannot."""
    ends: Array
    """A quantile's interval at each of ``CRITICAL_VALUES``, ``(2, those, estimates)``, or NaN."""
    error_of_ends: Array
    """The standard error that those ends go with."""

    def taking(self, rows: Sequence[int]) -> Skew:
        return Skew(**{name: array[..., rows] for name, array in vars(self).items()})

    @property
    def applies(self) -> Array:
        return (self.divisor_variance > 0) | ~np.isnan(self.ends[0, 0])

    def variance_at(self, estimate: Array, gap: Array, variance: Array) -> Array:
        """That of the gap from a claim, such that its test agrees with the interval.

        For a quotient and the claim r, it is that of (numerator − r × denominator) / denominator.
        """
        moved = variance + 2 * gap * self.divisor_covariance + gap**2 * self.divisor_variance
        for at in np.flatnonzero(~np.isnan(self.ends[0, 0]) & (np.abs(gap) > 0)):
            reach = np.append(0, np.abs(self.ends[int(gap[at] < 0), :, at] - estimate[at]))
            critical, distance = np.append(0, CRITICAL_VALUES), abs(gap[at])
            if (past := np.searchsorted(reach, distance)) < len(reach):
                near = slice(past - 1, past + 1)
                error = distance / np.interp(distance, reach[near], critical[near])
            else:
                error = reach[-1] / critical[-1]
            moved[at] = (error * self._widening(np.sqrt(variance))[at]) ** 2
        return moved.clip(min=0)

    def _widening(self, error: Array) -> Array:
        """By what clusters, repeats or ``population`` have changed a quantile's error."""
        base = self.error_of_ends
        return np.divide(error, base, out=error * 0 + 1, where=base > 0)

    def interval(self, estimate: Array, error: Array, critical: Array) -> Array:
        """The two ends, ``(2, estimates)``."""
        woodruff = self._of_quantiles(estimate, error, critical)
        return np.where(np.isnan(woodruff), self._of_quotients(estimate, error, critical), woodruff)

    def _of_quotients(self, estimate: Array, error: Array, critical: Array) -> Array:
        """The values that the test does not reject: those with gap² ≤ critical² × variance_at."""
        strength = 1 - critical**2 * self.divisor_variance
        tilt, square = critical**2 * self.divisor_covariance, (critical * error) ** 2
        sides = np.array([[-1], [1]])
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.sqrt(tilt**2 + strength * square) + sides * tilt
            reach = np.where(room > 0, square / room, np.inf)
        # A denominator that may have either sign leaves values on both sides of any gap.
        reach = np.where((strength > 0) | self.has_positive_divisor, reach, np.inf)
        return estimate + sides * np.where(square > 0, reach, square)

    def _of_quantiles(self, estimate: Array, error: Array, critical: Array) -> Array:
        """Between two critical values the larger one serves, as the ends may jump there."""
        needed = critical * self._widening(error)
        at = np.searchsorted(CRITICAL_VALUES * (1 + 1e-6), needed)
        ends = self.ends[:, at.clip(max=len(CRITICAL_VALUES) - 1), np.arange(len(at))]
        beyond = estimate + (ends - estimate) * needed / CRITICAL_VALUES[-1]
        return np.where(at < len(CRITICAL_VALUES), ends, beyond)
