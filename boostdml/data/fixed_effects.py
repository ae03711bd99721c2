"""Fixed effects: a free constant for each level of a column such as a shop, firm or product.

A constant that is cross-fitted from a level's few other rows keeps an error that more levels do
not shrink. So these constants are never learned. They are solved for, and what is learned is only
how rows differ from the others of their level.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from boostdml.data.sums import total
from boostdml.errors import DataError
from objectives.base import Array

_ACCURACY = 1e-7
_MOST_STEPS = 2_000
_COLUMNS_AT_ONCE = 16


@dataclass(frozen=True)
class FixedEffects:
    features: tuple[int, ...]
    """The columns' places among the features. The one with most levels comes first."""
    names: tuple[str, ...]
    values: tuple[Array, ...]
    """Each column's distinct values, as they are encoded, in order and with NaN last."""
    level: Array
    """``(rows, columns)``: places among the levels of all the columns, end to end."""

    def take(self, rows: Array | slice) -> FixedEffects:
        return replace(self, level=self.level[rows])

    @property
    def n_levels(self) -> int:
        return sum(map(len, self.values))

    @cached_property
    def _indicators(self) -> sparse.csr_array:
        n_rows, width = self.level.shape
        entries = np.ones(n_rows * width), self.level.ravel(), np.arange(n_rows + 1) * width
        return sparse.csr_array(entries, shape=(n_rows, self.n_levels))

    def sums(self, terms: Array) -> Array:
        """Within each level, from ``(rows, ...)`` to ``(levels, ...)``."""
        return total(self._indicators.T @ terms)

    def at_rows(self, effects: Array) -> Array:
        """The sum of each row's effects, from ``(levels, ...)`` to ``(rows, ...)``."""
        return self._indicators @ effects

    def in_empty_level(self, weight: Array) -> Array:
        """Marks the rows that lie in a level with no weight."""
        return self.at_rows(1.0 * (self.sums(weight) == 0)) > 0

    def solve(self, weight: Array, sums: Array, ridge: Array | float = 0.0) -> Array:
        """The u of (ZᵀWZ + ridge) u = sums, where Z marks each row's levels. ``(levels, k)``.

        A level with no weight gets 0. Several columns need the method of conjugate gradients.
        """
        ridge = np.broadcast_to(ridge, self.n_levels)[:, None]
        diagonal = self.sums(weight)[:, None] + ridge
        inverse = np.divide(1, diagonal, out=np.zeros(diagonal.shape), where=diagonal > 1e-300)
        if len(self.values) == 1:
            return inverse * sums
        # One column's effects can rise as another's fall, and rounding must not drive them apart.
        ridge = ridge + 1e-10 * diagonal
        effects, left = np.zeros(sums.shape), sums.astype(float)
        direction = inverse * left
        size = first = np.sum(left * direction, axis=0)
        for _ in range(_MOST_STEPS):
            going = size > _ACCURACY**2 * first
            if not going.any():
                return effects
            image = self.sums(weight[:, None] * self.at_rows(direction)) + ridge * direction
            length = going * size / np.where(going, np.sum(direction * image, axis=0), 1.0)
            effects += length * direction
            left -= length * image
            before, size = size, np.sum(left * inverse * left, axis=0)
            direction = inverse * left + going * size / np.where(going, before, 1.0) * direction
        raise DataError(
            f"the columns {list(self.names)} are linked by so few rows that their effects cannot "
            "be told apart; join them into one column, or leave one out"
        )

    def between(self, values: Array, weight: Array) -> Array:
        """The weighted least-squares fit of ``(rows, k)`` by the levels alone."""
        return self.at_rows(self.solve(weight, self.sums(weight[:, None] * values)))

    def follows_levels(self, values: Array, weight: Array) -> bool:
        """Whether ``(rows,)`` is constant within each level of the first column."""
        first = replace(self, values=self.values[:1], level=self.level[:, :1])
        column = np.array(values, dtype=float, ndmin=2)
        first.centre(column, weight)
        return not total(np.count_nonzero(column * weight))

    def centre(self, columns: Array, weight: Array) -> None:
        """Takes that fit out of each of ``(columns, rows)``, in place."""
        for first in range(0, len(columns), _COLUMNS_AT_ONCE):
            part = columns[first : first + _COLUMNS_AT_ONCE]
            size = total(np.abs(part) @ weight)
            part -= self.between(np.ascontiguousarray(part.T), weight).T
            # Of a column that is constant within levels, only rounding error is left.
            part[total(np.abs(part) @ weight) <= 1e-6 * size] = 0.0
