"""Finds the rows of a table of spells that are one customer's at several times."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from boostdml.data.life_table import Spells
from boostdml.data.sums import is_shared
from boostdml.data.table import Table
from objectives.base import Array

ALMOST_ALL = 0.9
_SAMPLED = 200
"""A column is judged by the ids of so many events and censored rows, which keeps it quick."""
_FEWEST_STEPS = 20
_LONGEST_HISTORY = 2000


@dataclass(frozen=True)
class Histories:
    """The rows of some ids that have several, sorted by id and then by time."""

    rows: Array
    spells: Spells
    first: Array
    """Where each id starts."""
    later: Array
    """The places of all but each id's first row."""

    @classmethod
    def of(cls, ids: Array, rows: Array, spells: Spells) -> Histories:
        """``ids`` are the codes of ``rows``, and ``spells`` are the whole table's."""
        is_repeated = np.bincount(ids)[ids] > 1
        ids, rows = ids[is_repeated], rows[is_repeated]
        order = np.lexsort((spells.event[rows], spells.time[rows], ids))
        is_first = np.diff(ids[order], prepend=-1) != 0
        places = np.flatnonzero(is_first), np.flatnonzero(~is_first)
        return cls(rows[order], spells.take(rows[order]), *places)

    @property
    def sizes(self) -> Array:
        return np.diff(self.first, append=len(self.rows))

    @property
    def last(self) -> Array:
        return self.first + self.sizes - 1

    @property
    def continues(self) -> Array:
        """Whether each later row starts where the one before it was censored."""
        spells, before = self.spells, self.later - 1
        return np.isclose(spells.entry[self.later], spells.time[before]) & (
            spells.event[before] == 0
        )


def candidate_ids(table: Table) -> Iterator[tuple[Any, Array]]:
    """Each column and level of the index that could tell whose a row is, coded with -1 if blank."""
    # Reading a column may take an exchange, so no worker may stop before the others.
    for name, series in list(_columns(table)) if is_shared() else _columns(table):
        try:
            codes = pd.factorize(series)[0]
        except (TypeError, ValueError, NotImplementedError):
            # Nested values are no ids.
            continue
        yield name, codes


def _columns(table: Table) -> Iterator[tuple[Any, pd.Series]]:
    index: pd.Index = pd.RangeIndex(0)
    for name in table.names:
        try:
            series = table.series(name)
        except (TypeError, ValueError):
            # A column that the fit does not read may be of any kind, or share its name.
            continue
        index = series.index
        yield name, series
    if not isinstance(index, pd.RangeIndex):
        for level, name in enumerate(index.names):
            yield name or "index", index.get_level_values(level).to_series()


def histories_of(ids: Array, rows: Array, spells: Spells) -> Histories | None:
    """Of a sample of the ids that ``rows`` have. None if they are too few to show a pattern."""
    rows = rows[ids[rows] >= 0]
    sizes = np.bincount(ids[rows])
    rows = rows[sizes[ids[rows]] > 1]
    # So few values in so many rows are levels, and would bring in the whole table.
    if len(rows) < _FEWEST_STEPS or np.count_nonzero(sizes) * _LONGEST_HISTORY < len(rows):
        return None
    random, is_sampled = np.random.default_rng(0), np.zeros(len(sizes), dtype=bool)
    for kind in (rows[spells.event[rows] == event] for event in (0, 1)):
        is_sampled[ids[random.choice(kind, min(len(kind), _SAMPLED), replace=False)]] = True
    rows = rows[is_sampled[ids[rows]]]
    histories = Histories.of(ids[rows], rows, spells)
    return histories if len(histories.later) >= _FEWEST_STEPS else None


def previous_rows(table: Table, spells: Spells) -> Array:
    """In a table of start and stop times, the row that each one continues, or else -1."""
    previous, rows = np.full(table.n_rows, -1), np.arange(table.n_rows)
    for _, ids in candidate_ids(table):
        sample = histories_of(ids, rows, spells)
        if sample is not None and sample.continues.mean() >= ALMOST_ALL:
            whole = Histories.of(ids[ids >= 0], rows[ids >= 0], spells)
            later = whole.later[whole.continues]
            previous[whole.rows[later]] = whole.rows[later - 1]
            break
    return previous
