"""Finds the rows of a table of spells that are one customer's at several times."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from boostdml.data.life_table import Spells
from boostdml.data.sums import is_shared
from boostdml.data.table import Table
from objectives.base import Array

ALMOST_ALL = 0.9
_SAMPLED = 2000
"""A column is judged by the ids of so many rows, so that a wide table is quick to search."""
_FEWEST_STEPS = 20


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
        is_shared = np.bincount(ids)[ids] > 1
        ids, rows = ids[is_shared], rows[is_shared]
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


def candidate_ids(table: Table) -> Iterable[tuple[Any, pd.Series]]:
    """Each column, and each level of the index, that could tell whose a row is."""
    # Reading a column may take an exchange, so no worker may stop before the others.
    return list(_columns(table)) if is_shared() else _columns(table)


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


def histories_of(ids: pd.Series, rows: Array, spells: Spells) -> Histories | None:
    """Of a sample of the ids that ``rows`` have. None if they are too few to show a pattern."""
    if len(rows) < _FEWEST_STEPS:
        return None
    ids = ids.iloc[rows]
    try:
        sampled = ids.iloc[np.random.default_rng(0).integers(len(rows), size=_SAMPLED)].dropna()
        sampled = sampled.unique()
        # So few values in so many rows are levels, and would bring in the whole table.
        if len(sampled) * _SAMPLED < len(rows):
            return None
        inside = ids.isin(sampled).to_numpy(dtype=bool)
        histories = Histories.of(pd.factorize(ids[inside])[0], rows[inside], spells)
    except (TypeError, ValueError, NotImplementedError):
        # Nested values are no ids.
        return None
    return histories if len(histories.later) >= _FEWEST_STEPS else None


def previous_rows(table: Table, spells: Spells) -> Array:
    """In a table of start and stop times, the row that each one continues, or else -1."""
    previous, rows = np.full(table.n_rows, -1), np.arange(table.n_rows)
    for _, ids in candidate_ids(table):
        sample = histories_of(ids, rows, spells)
        if sample is not None and sample.continues.mean() >= ALMOST_ALL:
            codes = pd.factorize(ids)[0]
            whole = Histories.of(codes[codes >= 0], rows[codes >= 0], spells)
            later = whole.later[whole.continues]
            previous[whole.rows[later]] = whole.rows[later - 1]
            break
    return previous
