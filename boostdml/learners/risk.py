"""The empirical risk: an objective summed over the rows, with their weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from boostdml.data.sample import Sample
from boostdml.data.sums import total, totals, weighted_mean
from objectives.base import Array, Objective


@dataclass(frozen=True)
class Risk:
    """The weighted sum of an objective over some points."""

    objective: Objective
    sample: Sample
    row: Array
    """The row of the sample behind each point."""
    anchor: Array
    """Precision of the pull toward ``centre`` on each unit of weight, ``(outputs,)``."""
    centre: Array | float = 0.0

    @classmethod
    def anchored(cls, objective: Objective, sample: Sample, row: Array) -> Risk:
        """With the objective's faint penalty, which keeps a flat direction finite."""
        weight = sample.learning_weight[row]
        precision, centre = objective.anchor(lambda terms: weighted_mean(terms, weight))
        return cls(objective, sample, row, precision / sample.sizes.learning_weight, centre)

    @cached_property
    def weight(self) -> Array:
        return self.sample.weight[self.row]

    @cached_property
    def people(self) -> Array:
        return self.sample.count[self.row].clip(min=1)

    @cached_property
    def units(self) -> sparse.csc_array:
        """Maps terms at the points to weighted sums over independent units."""
        return self.sample.unit_sums(self.row)

    @cached_property
    def fold(self) -> Array:
        return self.sample.fold[self.row]

    @cached_property
    def _totals(self) -> list[float]:
        is_inexact = self.objective.quadratic and not self.objective.curvature_is_exact
        return totals(self.weight.sum(), len(self.row), is_inexact)

    @property
    def size(self) -> float:
        return float(self._totals[0])

    @property
    def n_points(self) -> int:
        return int(self._totals[1])

    @property
    def takes_one_step(self) -> bool:
        """Whether a single Newton step reaches the minimum. All workers must agree on it."""
        return self.objective.quadratic and not self._totals[2]

    def take(self, points: Array | slice) -> Risk:
        return replace(self, objective=self.objective.take(points), row=self.row[points])

    def values(self, raw: Array) -> Array:
        values = self.objective.value(raw)
        if self.anchor.any():
            return values + (raw - self.centre) ** 2 @ (self.anchor / 2)
        return values

    def value(self, raw: Array) -> float:
        with np.errstate(all="ignore"):
            value = float(total(self.weight @ self.values(raw)))
        return value if np.isfinite(value) else np.inf

    def derivatives(self, raw: Array) -> tuple[Array, Array]:
        """The gradient and the curvature at each point, unweighted."""
        gradient, curvature = self.objective.derivatives(raw)
        if self.anchor.any():
            return gradient + (raw - self.centre) * self.anchor, curvature + np.diag(self.anchor)
        return gradient, curvature

    def is_clear_gain(self, before: Array, after: Array, errors: float) -> bool:
        """Whether the losses at the points have fallen by more than some standard errors."""
        gaps = before - after
        units = self.units @ np.column_stack([gaps, np.ones(len(gaps))])
        gain, products = totals(self.weight @ gaps, units.T @ units)
        centring = np.array([1, -gain / self.size])
        return bool(gain > errors * np.sqrt(abs(centring @ products @ centring)))

    def sum(self, terms: Array) -> Array:
        flat = terms.reshape(len(terms), int(np.prod(terms.shape[1:])))
        return total(self.weight @ flat).reshape(terms.shape[1:])
