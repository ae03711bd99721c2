"""Finds rows that are copies of each other, as a bad join makes, and gives them one cluster.

Rows are copies if they tie in continuous columns where independent rows could not. Independent rows
tie too, through rounding or a list of prices, but then they are draws from a list of values. Three
things tell against such draws:

- The numbers of repeats are not those of any list, as when every row comes four times.
- The outcome has all its digits, so there is no list to draw it from.
- Rows with equal features have equal outcomes, although rows with nearly equal features do not.

A table that shows none of these is left alone. A counted row is read as that many identical rows.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse, special, stats

from boostdml.data.sample import Sample
from boostdml.data.sums import is_shared
from boostdml.data.table import Column, Table
from boostdml.errors import DataError
from objectives.base import Array

_NEGLIGIBLE = 1.02
"""Copies that multiply a variance by less than this are left alone."""
_FEWEST_VALUES = 20
"""A column with fewer distinct values is discrete."""
_HEAPS = 4
"""Independent rows may pile up at so many values, such as zero, a top code or an imputed mean."""
_LOG_ODDS = 3.0
"""The evidence against independent draws that counts as proof, as the log of a Bayes factor."""
_MOST_COPIES = 1000
"""Larger sets of tied rows are left out of that evidence, because they would slow the search."""
_EXAMINED = 5000
"""The most sets of tied rows that are weighed, so that a slight misfit is never taken for proof."""


def with_copies_clustered(
    sample: Sample, names: Sequence[str], outcomes: Collection[str]
) -> Sample:
    """``names`` are the features and the loss's columns. The user's own clusters are kept."""
    if sample.cluster is not None or is_shared():
        return sample
    live = np.flatnonzero(sample.weight > 0)
    try:
        columns = {name: sample.table.column(name) for name in names}
    except DataError:
        # The fit's own checks refuse such a column, with a message that names its role.
        return sample
    ties = _copies(
        [_Field.of(column, live) for name, column in columns.items() if name in outcomes],
        [column for name, column in columns.items() if name not in outcomes],
        live,
        sample.count[live],
    )
    return sample if ties is None else _clustered(sample, live, ties)


@dataclass(frozen=True)
class _Field:
    """A column, as each row's rank among its distinct values."""

    rank: Array
    values: Array
    is_number: bool

    @classmethod
    def of(cls, column: Column, rows: Array) -> _Field:
        rank, values = pd.factorize(column.values[rows], sort=True, use_na_sentinel=False)
        return cls(rank, values, column.levels is None)

    @property
    def fifth(self) -> Array:
        """The fifth of the column in which each row's value has its middle."""
        rows = np.bincount(self.rank)
        return np.asarray(5 * (2 * rows.cumsum() - rows) // (2 * len(self.rank)))[self.rank]

    @cached_property
    def share_on_grid(self) -> float:
        """The share of values that lie midway between their neighbours, as rounded ones do."""
        gaps = np.diff(self.values[np.isfinite(self.values)])
        is_midway = np.abs(np.diff(gaps)) < 0.02 * (gaps[1:] + gaps[:-1])
        return float(is_midway.sum() / max(len(is_midway), 1))

    @cached_property
    def is_continuous(self) -> bool:
        """Counts and scores fill their grid, whereas rounded measurements leave gaps in it."""
        if not self.is_number or len(self.values) < _FEWEST_VALUES:
            return False
        has_fractions = np.any(self.values[np.isfinite(self.values)] % 1 > 0)
        return self.share_on_grid < (0.9 if has_fractions else 0.5)


@dataclass(frozen=True)
class _Ties:
    """The sets of rows that are equal in some columns."""

    of_row: Array
    people: Array
    """How many people each set holds."""
    is_rounded: bool = False
    """Whether a set may join the copies of several rows that tie by chance."""

    @classmethod
    def of(cls, fields: Sequence[_Field], count: Array) -> _Ties:
        of_row = _groups([field.rank for field in fields], len(count))
        return cls(of_row, np.bincount(of_row, count))

    @cached_property
    def largest(self) -> float:
        """The most people that one row's copies can be. Any larger set is a heap."""
        if self.is_rounded and (divisor := np.gcd.reduce(self.people.astype(np.int64))) > 1:
            return float(divisor)
        ordered = np.sort(self.people)[::-1]
        usual = ordered[min(max(_HEAPS, len(ordered) // 100), len(ordered) - 1)]
        return float(usual if usual == 1 else ordered[ordered <= 2 * usual][0])

    @cached_property
    def inflation(self) -> float:
        """How many times the true variance is that of independent rows, if these are copies."""
        people = self.people[self.people <= self.largest]
        return float(people @ people / people.sum()) if len(people) else self.largest

    @property
    def is_short_list(self) -> bool:
        """Whether there are few sets for their size, as when many customers share a few plans."""
        return bool(np.median(self.people) ** 2 > 2 * len(self.people))

    @property
    def is_too_regular(self) -> bool:
        """The more that clusters would widen an interval, the more evidence they need."""
        return bool(self.log_odds > _LOG_ODDS * max(np.log(self.inflation), 1))

    @cached_property
    def log_odds(self) -> float:
        """The evidence that independent draws from a list did not give the sets their sizes.

        Whatever the list, such sizes follow a mixture of Poisson laws without their zeros. The
        Bayes factor sets a Dirichlet process around the best mixture against that mixture itself.
        """
        sizes, frequency = np.unique(self.people[self.people <= _MOST_COPIES], return_counts=True)
        if self.inflation <= _NEGLIGIBLE or not len(sizes):
            return 0.0
        frequency = frequency * min(_EXAMINED / frequency.sum(), 1.0)
        n_sets, rates = frequency.sum(), np.arange(0.01, np.sqrt(sizes[-1]), 0.1) ** 2
        laws = stats.poisson.pmf(sizes[:, None], rates) / -np.expm1(-rates)
        mixture = np.full(len(rates), 1 / len(rates))
        # These are steps of the EM algorithm.
        for _ in range(1000):
            mixture *= (frequency / (laws @ mixture)) @ laws / n_sets
        chance, strengths = laws @ mixture, np.geomspace(3, n_sets, 10)
        prior = np.outer(strengths, chance)
        by_size = special.gammaln(prior + frequency) - special.gammaln(prior)
        in_all = special.gammaln(strengths + n_sets) - special.gammaln(strengths)
        return float(np.max(by_size.sum(axis=1) - in_all) - frequency @ np.log(chance))


def _copies(
    outcomes: Sequence[_Field], others: Sequence[Column], live: Array, count: Array
) -> _Ties | None:
    """The sets of copies, or None if independent rows could have tied as these do."""
    by_outcome = _Ties.of(outcomes, count)
    if not outcomes or by_outcome.people.max() == 1:
        return None
    features = []
    for column in others:
        features.append(_Field.of(column, live))
        if len(features[-1].values) == count.sum():
            # This feature tells all the rows apart, so the others need not be read.
            features = features[-1:]
            break
    is_measured = any(field.is_continuous for field in outcomes)
    if not any(field.is_continuous for field in (*outcomes, *features)):
        return None
    # A join can bring a feature that differs between copies, so fewer columns are tried first.
    unrounded = [field for field in features if _is_unrounded(field, count)]
    if unrounded and _outcomes_agree(outcomes, unrounded, count):
        features = unrounded
    by_row = _Ties.of([*outcomes, *features], count)
    is_confirmed = by_row.inflation > _NEGLIGIBLE and _outcomes_agree(outcomes, features, count)
    is_exact = any(_is_unrounded(field, count) for field in outcomes)
    if is_exact and (is_confirmed or not by_outcome.is_short_list):
        return by_outcome if by_outcome.inflation > _NEGLIGIBLE else None
    ties = by_outcome if is_measured and by_outcome.log_odds > by_row.log_odds else by_row
    # Shops of equal size repeat their features regularly, so a discrete outcome must confirm it.
    if ties.is_too_regular and (is_measured or is_confirmed):
        return replace(ties, is_rounded=not (is_exact or unrounded))
    # A short list of products can fix the outcome too, but its numbers would be rounded.
    if is_confirmed and (unrounded or not by_row.is_short_list):
        return by_row
    return None


def _is_unrounded(field: _Field, count: Array) -> bool:
    """Whether the values that repeat are too exact for rounding to have made them equal.

    A ratio of rounded numbers, such as BMI, has many digits but is a simple fraction. So it is
    again once a logarithm or a change of units is undone. Other functions leave a visible grid.
    """
    if not field.is_continuous:
        return False
    repeated = field.values[(np.bincount(field.rank, count) > 1) & np.isfinite(field.values)]
    if len(repeated) <= max(_HEAPS, 2 * field.share_on_grid * len(field.values)):
        return False
    values = repeated[:: max(len(repeated) // 50, 1)]
    rescaled = (values[1:-1] - values[0]) / (values[-1] - values[0])
    logs = values[np.abs(values) < 20]
    views = [values, rescaled, np.exp(logs), 10 ** logs[logs < 6]]
    return all(2 * sum(map(_is_simple, view.tolist())) <= len(view) for view in views)


def _is_simple(number: float) -> bool:
    """Whether it fits nine digits, single precision, or a fraction of two short whole numbers."""
    with np.errstate(over="ignore"):
        forms = [float(f"{number:.9g}"), float(np.float32(number))]
    if 1e-6 < abs(number) < 1e9:
        forms.append(float(Fraction(number).limit_denominator(int(1e6 / abs(number) ** 0.5))))
    return any(abs(form - number) <= 1e-13 * abs(number) for form in forms)


def _outcomes_agree(outcomes: Sequence[_Field], features: Sequence[_Field], count: Array) -> bool:
    """Whether equal features bring equal outcomes, where nearly equal ones bring different ones.

    A cell is the rows with equal features, and its neighbours are the cells beside it once they are
    sorted. An outcome that follows from the features, as revenue does from a price, falls in the
    same fifth of its range in a cell's neighbours as in the cell, and so is no evidence.
    """
    cell = _groups([field.rank for field in features], len(count))
    people, first = np.bincount(cell, count), np.unique(cell, return_index=True)[1]
    if len(people) < _FEWEST_VALUES:
        return False
    exact, rough = (
        sparse.csr_array((count / people[cell], (cell, _groups(codes, len(count)))))
        for codes in ([field.rank for field in outcomes], [field.fifth for field in outcomes])
    )
    within = ((exact * exact).sum(axis=1) * people - 1) / np.maximum(people - 1, 1)
    # A shop's features can predict its customers' yes or no well, but never their exact amounts.
    tolerance = 0.5 if any(field.is_continuous for field in outcomes) else 0.1
    keys = [field.rank[first] for field in sorted(features, key=lambda field: len(field.values))]
    for order in (np.lexsort(keys), np.lexsort(keys[::-1])):
        is_repeated = people[order] > 1
        agree = within[order][is_repeated]
        by_chance = _agreement_with_neighbours(exact[order])[is_repeated]
        excess = agree - _agreement_with_neighbours(rough[order])[is_repeated]
        if np.sum(1 - agree) > tolerance * np.sum(1 - by_chance):
            return False
        # A log Bayes factor is about half a squared z. Neighbours overlap, so twice that is asked.
        if excess.sum() <= max(np.sum(1 - by_chance) / 2, np.sqrt(4 * _LOG_ODDS * excess @ excess)):
            return False
    return True


def _agreement_with_neighbours(shares: sparse.csr_array) -> Array:
    """The chance that someone in a cell has the outcome of someone in the cell before or after."""
    with_next = np.pad((shares[:-1] * shares[1:]).sum(axis=1), 1, "edge")
    return np.asarray(with_next[:-1] + with_next[1:]) / 2


def _clustered(sample: Sample, live: Array, ties: _Ties) -> Sample:
    """A heap, such as the rows that spent nothing, is cut into clusters of the copies' size."""
    count, size = sample.count[live], round(ties.inflation)
    is_heap = (ties.people > ties.largest)[ties.of_row]
    if np.any(count > ties.largest):
        # A row cannot be in several clusters, so its count becomes that of its independent people.
        units = np.zeros(sample.n_rows)
        units[live] = np.where(is_heap, np.maximum(np.rint(count / ties.inflation), 1), 1)
        weight = sample.weight * (units.sum() / sample.weight.sum())
        return replace(sample, count=units, weight=weight, n_copies=count.sum() - units.sum())
    piece = np.zeros(len(live), dtype=np.intp)
    if is_heap.any():
        rows = _alike_together(sample.table, live, ties.of_row, is_heap)
        before = pd.Series(count[rows]).groupby(ties.of_row[rows]).cumsum() - count[rows]
        piece[rows] = before // size
    cluster = -1 - np.arange(sample.n_rows)
    cluster[live] = _groups([ties.of_row, piece], len(live))
    return replace(sample, cluster=pd.factorize(cluster)[0])


def _alike_together(table: Table, live: Array, tie: Array, is_heap: Array) -> Array:
    """The heaps' rows, sorted so that a cluster does not mix, say, treated and untreated rows.

    All the table's columns sort them, so the order is the same whichever targets are asked for.
    Columns in which copies agree come first, because those describe the unit and not the copy.
    """
    codes = []
    for name in table.names:
        try:
            codes.append(pd.factorize(table.column(name).values[live], use_na_sentinel=False)[0])
        except DataError:
            # A column that cannot be read is in no model, so the clusters need not respect it.
            continue
    codes.sort(key=lambda code: -len(np.unique(_groups([tie, code], len(live))[~is_heap])))
    return np.asarray(np.flatnonzero(is_heap)[np.lexsort([code[is_heap] for code in codes])])


def _groups(codes: Sequence[Array], n_rows: int) -> Array:
    """Numbers the distinct rows of some columns, in the order in which they first appear."""
    group = np.zeros(n_rows, dtype=np.intp)
    for code in codes:
        group = pd.factorize(group * (int(code.max()) + 1) + code)[0]
    return group
