"""A long table, checked and laid out with a row for each unit and a column for each period."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from boostdml import limits
from boostdml.data import checks
from boostdml.data.sample import Sample
from boostdml.data.table import Table
from boostdml.errors import DataError
from boostdml.panels.periods import COARSER, Periods
from objectives.base import Array

_CHANGES = "changes within a unit"


@dataclass(frozen=True)
class Cell:
    """One cohort's change from a base period, beside that of its comparison units."""

    cohort: int
    period: int
    base: int
    """All three are places among the periods."""
    treated: Array
    comparison: Array
    """Both mark units."""

    @property
    def is_usable(self) -> bool:
        return bool(self.treated.any() and self.comparison.any())


@dataclass(frozen=True)
class Panel:
    table: Table
    units: list[str]
    periods: Periods
    row: Array
    """The table's row for each unit and period, or -1."""
    outcome: Array
    """In the same shape, with NaN where it was not seen."""
    cohort: Array
    """Each unit's first treated period, or the number of periods."""
    sample: Sample
    """Of the units."""
    changing: list[str]
    """The features that change over time."""

    @classmethod
    def of(
        cls,
        table: Table,
        outcome: str,
        unit: str,
        period: str,
        first_treated: str,
        features: Sequence[str],
        weights: str | None,
        clusters: str | None,
    ) -> Panel:
        own = Sample.of(table, weights, None, clusters)
        for name in (name for name in (outcome, unit, period, first_treated) if name in features):
            raise DataError(f"column {name!r} defines the panel; leave it out of the features")
        (place, units), periods = (
            checks.groups(table, unit, "unit"),
            Periods.of(table, period, first_treated),
        )
        repeated = pd.Series(place * len(periods.names) + periods.place).duplicated().to_numpy()
        fix = "give one row for each unit and period, by summing or averaging the others"
        table.refuse(unit, repeated, "unit", f"repeats a {period!r}", fix)
        _require_few_cells(periods, len(units))
        row = np.full((len(units), len(periods.names)), -1)
        row[place, periods.place] = np.arange(table.n_rows)
        some = row.max(axis=1)

        def changes(values: Array) -> Array:
            first = values[some][place]
            return np.asarray((values != first) & ~(np.isnan(values) & np.isnan(first)))

        fix = "give the period of its first treatment in all of a unit's rows, and not a 0/1 flag"
        table.refuse(first_treated, changes(1.0 * periods.first), "first_treated", _CHANGES, fix)
        if weights is not None:
            fix = "give each unit one weight, such as its size before any treatment"
            table.refuse(weights, changes(own.weight), "weights", _CHANGES, fix)
        if clusters is not None and own.cluster is not None:
            fix = "errors are clustered by unit already, so give a coarser column, or none"
            table.refuse(clusters, changes(1.0 * own.cluster), "clusters", _CHANGES, fix)
        seen = np.flatnonzero(~np.isnan(table.column(outcome).values))
        values = np.full(table.n_rows + 1, np.nan)
        values[seen] = checks.numbers(table.take(seen), outcome, "outcome")
        return cls(
            table=table,
            units=units,
            periods=periods,
            row=row,
            outcome=values[row],
            cohort=periods.first[some],
            sample=Sample.of(table.take(some), weights, None, clusters),
            changing=[name for name in features if changes(table.column(name).values).any()],
        )

    @property
    def n_periods(self) -> int:
        return len(self.periods.names)

    @property
    def observed(self) -> Array:
        """The places of the periods in which some unit has an outcome."""
        return np.flatnonzero(~np.isnan(self.outcome).all(axis=0))

    @property
    def has_baseline(self) -> Array:
        """Marks the units that were still untreated in the first period with outcomes."""
        return np.asarray(self.cohort > self.observed.min(initial=self.n_periods))

    def cells(self, comparison: str) -> Iterator[Cell]:
        """Before treatment the base is the period before, and after it the last untreated one."""
        live, observed = self.sample.weight > 0, self.observed
        is_treated = live & self.has_baseline & (self.cohort < self.n_periods)
        for cohort in np.unique(self.cohort[is_treated]).tolist():
            for period in observed[1:].tolist():
                base = int(observed[observed < min(period, cohort)][-1])
                seen = live & ~np.isnan(self.outcome[:, [base, period]]).any(axis=1)
                last = self.n_periods - 1 if comparison == "never" else period
                others = seen & (self.cohort > last) & (self.cohort != cohort)
                yield Cell(cohort, period, base, seen & (self.cohort == cohort), others)


def _require_few_cells(periods: Periods, n_units: int) -> None:
    cohorts = np.unique(periods.first)
    n_cohorts = np.count_nonzero((cohorts > 0) & (cohorts < len(periods.names)))
    n_cells = max(int(n_cohorts), 1) * int(np.count_nonzero(np.bincount(periods.place)) - 1)
    limits.require_within(n_cells, limits.CELLS, "cells (cohorts times periods)", COARSER)
    limits.require_within(n_cells * n_units, limits.UNIT_CELLS, "cells times units", COARSER)
