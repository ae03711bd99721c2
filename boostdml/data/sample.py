"""How the rows were sampled: their weights, counts and clusters, and their folds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from boostdml import limits
from boostdml.data import checks
from boostdml.data.fixed_effects import FixedEffects
from boostdml.data.sums import gather, preceding, total, totals, weighted_mean
from boostdml.data.table import Table
from boostdml.errors import DataError, TooFewRows
from objectives.base import Array

NO_FOLD = -1
"""The fold of a row that no model learns from. It is predicted by the mean of all folds."""


class Sizes(NamedTuple):
    """Over all the workers' rows."""

    rows: float
    people: float
    learning_rows: float
    learning_people: float
    learning_weight: float
    rows_apart: float
    """Those in no fold."""
    estimating_weight: float
    lone_rows: float
    """The workers that hold exactly one row."""


@dataclass(frozen=True)
class Sample:
    table: Table
    count: Array
    """How many identical people each row stands for."""
    weight: Array
    """Count times sampling weight, scaled to sum to the number of people."""
    cluster: Array | None
    fold: Array
    n_folds: int = 1
    fixed: FixedEffects | None = None
    """Any function that is learned on these rows has these effects beside it."""
    cluster_column: str | None = None
    n_copies: float = 0.0
    """How many counted people were copies of others, and were taken out of ``count``."""

    @classmethod
    def of(
        cls,
        table: Table,
        weights: str | None = None,
        counts: str | None = None,
        clusters: str | None = None,
    ) -> Sample:
        if total(table.n_rows) == 0:
            raise DataError("the table has 0 rows; check the filter or the file that made it")
        count = np.ones(table.n_rows)
        if counts is not None:
            fix = "counts are numbers of people; pass shares or sampling weights as weights="
            count = checks.whole_numbers(table, counts, "counts", fix)
            what = f"the sum of counts column {counts!r}"
            limits.require_within(total(count.sum()), limits.PEOPLE, what, fix)
        weight = count
        if weights is not None:
            given = checks.non_negative(table, weights, "weights")
            # Constant weights then become exactly 1, and no rounding can tip a choice in the fit.
            weight = count * (given / (max(gather(given.max(initial=0))) or 1.0))
        people, whole = totals(count[weight > 0].sum(), weight.sum())
        if whole == 0:
            raise DataError(
                f"column {weights or counts!r} leaves all {total(table.n_rows):,.0f} rows with "
                "no weight; give some rows a positive weight and count"
            )
        count = np.where(weight > 0, count, 0.0)
        weight = weight * (people / whole)
        cluster = None if clusters is None else checks.groups(table, clusters, "clusters")[0]
        fold = np.zeros(table.n_rows, dtype=np.intp)
        return cls(table, count, weight, cluster, fold, cluster_column=clusters)

    @property
    def n_rows(self) -> int:
        return self.table.n_rows

    @cached_property
    def n_units(self) -> int:
        """The number of independent draws: clusters if there are any, or else people."""
        return int(self.sizes.people) if self.cluster is None else self.units_among(self.weight > 0)

    @property
    def has_copies(self) -> bool:
        """Whether some people were found to be copies, and so were clustered or counted once."""
        return self.n_copies > 0 or (self.cluster is not None and self.cluster_column is None)

    @property
    def has_counts(self) -> bool:
        """Whether some row that is learned from stands for several people."""
        return bool(self.sizes.learning_people > self.sizes.learning_rows)

    @cached_property
    def learning_units(self) -> int:
        if self.cluster is None:
            return int(self.sizes.learning_people)
        return self.units_among(self.learning_weight > 0)

    @cached_property
    def sizes(self) -> Sizes:
        apart, learning = self.fold == NO_FOLD, self.learning_weight > 0
        found = Sizes(
            *totals(
                self.n_rows,
                self.count[self.weight > 0].sum(),
                np.count_nonzero(learning),
                self.count[learning].sum(),
                self.learning_weight.sum(),
                np.count_nonzero(apart),
                self.weight[apart].sum(),
                self.n_rows == 1,
            )
        )
        return (
            found if found.rows_apart else found._replace(estimating_weight=found.learning_weight)
        )

    @cached_property
    def checked(self) -> dict[Any, Any]:
        """The results of checks that a target would otherwise make each time that it is read."""
        return {}

    def uniform(self, seed: int, count: int) -> Array:
        """Random numbers for this worker's rows: those that they would get on one machine."""
        return np.random.Generator(np.random.PCG64(seed).advance(self._first_row)).random(count)

    @cached_property
    def _first_row(self) -> int:
        return int(preceding(self.n_rows))

    def units_among(self, rows: Array) -> int:
        if self.cluster is None:
            return int(total(self.count[rows].sum()))
        return int(total(len(np.unique(self.cluster[rows]))))

    def require_level(self, rows: Array, column: str, level: object, role: str) -> None:
        """One unit at a level would leave nothing to measure that level's variance by."""
        units = self.units_among(rows & (self.weight > 0))
        if units < 2:
            kind = "rows" if self.cluster is None else "clusters"
            raise TooFewRows(
                f"{role} column {column!r} has the level {level!r} in {units} of {self.n_units:,} "
                f"{kind} that carry weight; an effect needs several {kind} at both levels"
            )

    def deviation(self, name: str) -> float:
        """A numeric column's mean absolute deviation, or 1 if it is constant."""
        column, weight = self.table.column(name), self.weight
        values = column.values if column.levels is None else column.recode(checks.as_number)
        if not (known := np.isfinite(values)).all():
            values, weight = np.where(known, values, 0.0), weight * known
        with np.errstate(invalid="ignore"):
            deviation = weighted_mean(np.abs(values - weighted_mean(values, weight)), weight)
        return float(deviation) if deviation > 0 else 1.0

    def effective_units(self, rows: Array) -> float:
        """Kish's count: how many units of equal weight the marked rows are worth to an estimate."""
        marked = np.flatnonzero(rows * self.estimating_weight)
        units = self.unit_sums(marked) @ np.ones(len(marked))
        squares, weight = totals(np.sum(units**2), self.weight[marked].sum())
        return float(weight**2 / squares) if squares else 0.0

    def mean(self, values: Array) -> Array:
        return weighted_mean(values, self.weight)

    def take(self, rows: Array) -> Sample:
        cluster = None if self.cluster is None else self.cluster[rows]
        return replace(
            self,
            table=self.table.take(rows),
            count=self.count[rows],
            weight=self.weight[rows],
            cluster=cluster,
            fold=self.fold[rows],
            fixed=self.fixed and self.fixed.take(rows),
        )

    def learning_from(self, train: Sample) -> Sample:
        """These rows, in no fold, followed by an independent sample's rows in their folds."""
        cluster = None
        if self.cluster is not None or train.cluster is not None:
            # Only one of the two may hold copies.
            first, second = (
                np.arange(part.n_rows) if part.cluster is None else part.cluster
                for part in (self, train)
            )
            cluster = np.concatenate([first, second + self.n_rows])
        return Sample(
            self.table.followed_by(train.table),
            np.concatenate([self.count, train.count]),
            np.concatenate([self.weight, train.weight]),
            cluster,
            np.concatenate([np.full(self.n_rows, NO_FOLD), train.fold]),
            train.n_folds,
            cluster_column=self.cluster_column,
            n_copies=self.n_copies + train.n_copies,
        )

    @cached_property
    def learning_weight(self) -> Array:
        return np.where(self.fold == NO_FOLD, 0.0, self.weight)

    @cached_property
    def estimating_weight(self) -> Array:
        """The weights of a target's mean, which leaves out an independent training sample."""
        return self.weight * (self.fold == NO_FOLD) if self.sizes.rows_apart else self.weight

    def unit_sums(self, rows: Array) -> sparse.csc_array:
        """Maps terms at ``rows`` to independent sums, whose squares add up to their variance."""
        if self.cluster is None:
            unit, scale = rows, self.weight[rows] / np.sqrt(np.maximum(self.count[rows], 1))
        else:
            unit, scale = self.cluster[rows], self.weight[rows]
        starts = np.arange(len(rows) + 1)
        if np.all(unit[1:] > unit[:-1]):
            position = starts[:-1]
        else:
            position = (np.cumsum(np.bincount(unit) > 0) - 1)[unit]
        shape = (position.max(initial=-1) + 1, len(rows))
        return sparse.csc_array((scale, position, starts), shape=shape)

    def unit_terms(self, influence: Array) -> Array:
        """Each independent unit's part in the error of a mean, from ``(rows, components)``."""
        rows = np.flatnonzero(self.estimating_weight)
        sums = self.unit_sums(rows) / self.sizes.estimating_weight
        influence = influence if len(rows) == len(influence) else influence[rows]
        # Where each row is a unit, the matrix is diagonal.
        return (sums.data * influence.T).T if self.cluster is None else sums @ influence

    def covariance_of_mean(self, influence: Array) -> Array:
        terms = self.unit_terms(influence)
        covariance, units = totals(terms.T @ terms, len(terms))
        return covariance if self.cluster is None else covariance * units / (units - 1)
