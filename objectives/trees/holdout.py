"""Sets aside the part of a table that chooses the number of rounds.

A row is usually one observation, whatever its weight. In a table of cells, such as ``value_counts``
gives, a row stands for many people and no other row can take its place, so the people are divided.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from objectives.base import Objective
from objectives.rows import probed_losses
from objectives.validation import Array

_FEWEST_TO_HOLD_OUT = 10
_ENOUGH_HELD_OUT = 10_000
_FEW_VALUES = 20
"""A column with no more distinct values than this is discrete, even if it repeats none."""
_MANY_IN_ROW = 10
"""Smaller weights are not taken for the sizes of cells merely because the rows fill a grid."""
_AS_READ = 100
"""A row that stands for this many people is all but sure to have some in both parts."""
_TELLING_REPEATS = 4
"""A sample that is expected to repeat this many rows repeats none under 2% of the time."""
_NEARLY_ALL = 0.95


@dataclass(frozen=True)
class Part:
    """Some rows of a table, and what each counts for."""

    rows: Array
    weights: Array | None
    are_people: bool = False
    """Whether the weights count people. If not, each row is one observation."""

    @classmethod
    def whole(cls, objective: Objective, matrix: Array, n_levels: tuple[int, ...]) -> Part:
        """All the rows that have weight."""
        weights = np.ones(objective.n_rows) if objective.weights is None else objective.weights
        rows = np.flatnonzero(weights)
        weights = weights[rows]
        if all(n_levels) and not any(_pairs(_codes(column)) for column in matrix[rows].T):
            # No other row can predict a level that has only one, so both parts get every row.
            return cls(rows, weights / weights.min() * _AS_READ, are_people=True)
        if objective.weights is None:
            return cls(rows, None)
        if _are_cells(objective.take(rows), weights, matrix[rows], n_levels):
            # Shares do not say how many people they stand for, but each stands for at least one.
            return cls(rows, weights / min(weights.min(), 1.0), are_people=True)
        return cls(rows, weights)

    @property
    def size(self) -> float:
        """The number of observations."""
        if self.are_people and self.weights is not None:
            return float(self.weights.sum())
        return len(self.rows)

    def of(self, objective: Objective) -> Objective:
        """The objective on these rows, with weights that add up to their size."""
        taken = objective.take(self.rows)
        if self.weights is not None:
            taken.weights = self.weights * (self.size / self.weights.sum())
        return taken

    def take(self, kept: Array) -> Part:
        weights = None if self.weights is None else self.weights[kept]
        return Part(self.rows[kept], weights, self.are_people)


def hold_out(
    whole: Part, objective: Objective, matrix: Array, groups: Array | None, seed: int
) -> tuple[Part, Part]:
    """The held-out part and the training part. A group's rows stay together."""
    random = np.random.default_rng(seed)
    if groups is None and whole.are_people:
        return _divide_people(whole, random)
    if groups is None:
        units = _copies(objective.take(whole.rows), matrix[whole.rows])
    else:
        units = pd.factorize(groups[whole.rows])[0]
    n_units = int(units.max()) + 1
    is_held = (random.permutation(n_units) < _number_held_out(n_units))[units]
    return whole.take(is_held), whole.take(~is_held)


def _number_held_out(n_units: int) -> int:
    """A fifth, falling to a tenth of a large table."""
    if n_units < _FEWEST_TO_HOLD_OUT:
        raise ValueError(
            f"n_samples = {n_units} rows or groups with weight is too few to hold some out; "
            "give n_rounds="
        )
    return max(min(n_units // 5, _ENOUGH_HELD_OUT), n_units // 10)


def _divide_people(whole: Part, random: np.random.Generator) -> tuple[Part, Part]:
    assert whole.weights is not None
    # The generator counts in 64 bits, and so many people would be divided all but evenly anyway.
    people = np.rint(whole.weights.clip(max=1e12)).astype(np.int64)
    n_people = int(people.sum(dtype=float))
    drawn = random.binomial(people, _number_held_out(n_people) / n_people)
    # Neither part may be left empty.
    if drawn.sum(dtype=float) in (0, n_people):
        return _divide_people(whole, random)
    held_out, training = (
        Part(whole.rows, whole.weights * share, are_people=True).take(share > 0)
        for share in (drawn / people, 1 - drawn / people)
    )
    return held_out, training


def _are_cells(
    objective: Objective, weights: Array, matrix: Array, n_levels: tuple[int, ...]
) -> bool:
    """Whether the rows are the cells of a table, and not a weighted sample.

    Taking survey weights for counts would let the trees memorise the respondents. But a sample
    with discrete features repeats rows by chance, and a table of cells never does.
    """
    n_rows = len(matrix)
    cell, outcome = _codes(matrix), _codes(probed_losses(objective, weighted=False))
    if _pairs(_codes(np.column_stack([cell, outcome]))):
        return False
    if _pairs(cell) * _pairs(outcome) > _TELLING_REPEATS * n_rows * (n_rows - 1) / 2:
        return True
    if weights.mean() < _MANY_IN_ROW:
        return False
    # Where a cell has one row, the outcome is its mean. Otherwise it is one more axis of the grid.
    axes = [*zip(matrix.T, n_levels, strict=True), *([(outcome, 0)] if _pairs(cell) else [])]
    grid = 1
    for values, is_category in axes:
        n_values = len(pd.unique(values))
        if not is_category and n_values > max(_FEW_VALUES, n_rows / 2):
            return False
        grid *= n_values
    # Either the rows fill half the grid, or a sample of so many would have repeated some.
    return grid <= max(2 * n_rows, n_rows**2 / (2 * _TELLING_REPEATS))


def _copies(objective: Objective, matrix: Array) -> Array:
    """A number for each row, which it shares only with its copies, as a bad join makes them.

    Equal rows are copies if the features tell nearly all the different rows apart. Among coarser
    features, rows are equal by chance.
    """
    codes = _codes(np.column_stack([matrix, probed_losses(objective, weighted=False)]))
    n_different = int(codes.max()) + 1
    if _FEW_VALUES < n_different < len(codes) and _codes(matrix).max() >= _NEARLY_ALL * n_different:
        return codes
    return np.arange(len(codes))


def _codes(values: Array) -> Array:
    """Numbers the different rows from 0."""
    hashes = pd.util.hash_pandas_object(pd.DataFrame(values, copy=False), index=False)
    return np.asarray(pd.factorize(hashes)[0])


def _pairs(codes: Array) -> float:
    """How many pairs of rows share a code."""
    counts = np.bincount(codes).astype(float)
    return float(counts @ (counts - 1) / 2)
