"""Finds rows that are copies of each other, as a bad join makes, and gives them one cluster.

Independent rows also tie: through rounding, heaping, a list of prices, or features that a group
shares. Such a tie in some columns says little about the others, whereas a copy agrees in all of
them. So the table is taken to hold copies if, however its columns are cut in two, rows agree on
both sides far more often than their agreement on each side explains. A counted row is read as that
many identical rows.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from boostdml.data.sample import Sample
from boostdml.data.sums import is_shared
from boostdml.data.table import Column
from boostdml.errors import DataError
from objectives.base import Array

_NEGLIGIBLE = 1.02
"""Copies that multiply a variance by less than this are left alone."""
_FEWEST_VALUES = 20
"""A column with fewer distinct values is discrete."""
_UNEVEN = 3.0
"""Popular prices and round amounts repeat far more unevenly than this. Geometric counts give 2."""
_FEW_REPEATS = 20
_LONG_LIST = 100
"""Lists of prices or plans are seldom longer than this."""
_FINE_GRID = {"fractions": 50, "whole numbers": 5_000}
"""With so many distinct values, a column is continuous even if they fill an even grid."""
_BEYOND_CHANCE = 3.0
"""Rows must agree this many times as often as chance explains."""
_EVIDENCE = 10
"""Chance must have been expected to part this many sets of identical rows."""
_NEIGHBOURS = 16
"""Rows are compared within runs of so many distinct values, so that a trend is no agreement."""
_EXAMINED = 20_000
"""A large table is judged on about so many of its distinct rows."""


def with_copies_clustered(
    sample: Sample, names: Sequence[str], outcomes: Collection[str]
) -> Sample:
    """``names`` are the columns that the fit reads. The user's own clusters are kept."""
    if sample.cluster is not None or is_shared():
        return sample
    live = np.flatnonzero(sample.weight > 0)
    try:
        by_name = {name: sample.table.column(name) for name in names}
    except DataError:
        # The fit's own checks refuse such a column, and know its role.
        return sample
    columns = list(by_name.values())
    if len(live) < sample.n_rows:
        columns = [replace(column, values=column.values[live]) for column in columns]
    found = clusters_of_copies(columns, [name in outcomes for name in by_name], sample.count[live])
    if found is None:
        return sample
    cluster = -1 - np.arange(sample.n_rows)
    cluster[live] = found
    return replace(sample, cluster=pd.factorize(cluster)[0])


def clusters_of_copies(
    columns: Sequence[Column], is_outcome: Sequence[bool], count: Array
) -> Array | None:
    """Each row's cluster, or None if the rows show no copies."""
    fields, is_counted = [], count.max() > 1
    for column, role in sorted(zip(columns, is_outcome, strict=True), key=lambda pair: not pair[1]):
        field = _Field.of(column, role)
        if len(field.values) == len(count) and not is_counted:
            return None
        if len(field.values) > 1:
            fields.append(field)
    if not any(field.is_continuous for field in fields):
        return None
    pair = _matching_measurements(fields)
    rows = _DistinctRows.of(pair or fields, count)
    is_evident = bool(pair) or (rows.inflation > _NEGLIGIBLE and _are_copies(rows))
    return _clusters(rows, count) if is_evident and rows.inflation > _NEGLIGIBLE else None


@dataclass(frozen=True)
class _Field:
    """A column, as each row's place among its distinct values."""

    code: Array
    values: Array
    is_number: bool
    is_outcome: bool

    @classmethod
    def of(cls, column: Column, is_outcome: bool) -> _Field:
        code, values = pd.factorize(column.values, use_na_sentinel=False)
        return cls(code, values, column.levels is None, is_outcome)

    @cached_property
    def ordered(self) -> Array:
        return np.sort(self.values[np.isfinite(self.values)])

    @cached_property
    def is_continuous(self) -> bool:
        if not self.is_number or len(self.ordered) < _FEWEST_VALUES:
            return False
        grid = "fractions" if np.any(self.ordered % 1 > 0) else "whole numbers"
        return len(self.ordered) >= _FINE_GRID[grid] or _are_even(self.ordered).mean() < 0.5

    @cached_property
    def is_unrounded(self) -> bool:
        return self.is_continuous and _share_unrounded(self.ordered) > 0.5

    @cached_property
    def may_be_heap(self) -> Array:
        """Marks the values at which independent rows pile up: blank, zero and the two ends."""
        inside = (self.values > self.ordered[0]) & (self.values < self.ordered[-1])
        return np.asarray(~inside | (self.values == 0))


@dataclass(frozen=True)
class _DistinctRows:
    fields: Sequence[_Field]
    of_row: Array
    """The distinct row that each of the table's rows equals."""
    first: Array
    """One of the table's rows for each."""
    people: Array

    @classmethod
    def of(cls, fields: Sequence[_Field], count: Array) -> _DistinctRows:
        of_row = _groups([field.code for field in fields], len(count))
        first = np.zeros(of_row.max() + 1, dtype=np.intp)
        first[of_row] = np.arange(len(count))
        return cls(fields, of_row, first, np.bincount(of_row, count))

    @cached_property
    def is_marked(self) -> Array:
        """Marks those with a continuous value that no other has, which chance seldom repeats."""
        is_marked = np.zeros(len(self.first), dtype=bool)
        for field in (field for field in self.fields if field.is_continuous):
            code = field.code[self.first]
            is_marked |= (np.bincount(code)[code] == 1) & ~field.may_be_heap[code]
        return is_marked

    @cached_property
    def inflation(self) -> float:
        """How many times the true variance is that of independent rows, if these are copies."""
        people = self.people[self.is_marked]
        return float(people @ people / people.sum()) if len(people) else 1.0


def _matching_measurements(fields: Sequence[_Field]) -> list[_Field]:
    """An unrounded outcome and feature that tie in the same rows, which nothing but copies do.

    Those rows are one unit's even if they differ in a column that the join brought.
    """
    unrounded = sorted((f for f in fields if f.is_unrounded), key=lambda f: -len(f.values))
    outcomes = [field for field in unrounded if field.is_outcome]
    features = [field for field in unrounded if not field.is_outcome]
    if not (outcomes and features):
        return []
    pair = [outcomes[0], features[0]]
    n_pairs = _groups([field.code for field in pair], len(pair[0].code)).max() + 1
    return pair if n_pairs < 1.02 * min(len(field.values) for field in pair) else []


def _are_copies(rows: _DistinctRows) -> bool:
    continuous = sorted((f for f in rows.fields if f.is_continuous), key=lambda f: -len(f.values))
    finest, outcome = continuous[0], next((f for f in continuous if f.is_outcome), None)
    if finest.is_outcome and _fills_a_grid(rows, finest):
        return False
    evidence = _agreement_beyond_chance(rows, finest)
    if evidence is None:
        return False
    if outcome is not None and _has_fixed_multiples(rows.people):
        return True
    is_long, repeats = len(rows.people) >= _LONG_LIST, rows.people[rows.is_marked].mean()
    if evidence < _EVIDENCE:
        # With no other column to confirm them, only a few repeats of exact numbers are telling.
        if outcome is None or not is_long or rows.people.max() > _FEW_REPEATS:
            return False
        repeated = outcome.values[outcome.code[rows.people[rows.of_row] > 1]]
        return _share_unrounded(repeated) > 0.8
    # A price from a list can fix the other columns too, but the list is short for its table.
    is_seldom = repeats < np.sqrt(len(rows.people)) / 4
    if all(field.is_outcome for field in continuous):
        if rows.inflation > _UNEVEN * repeats:
            return False
        if not finest.is_unrounded:
            return bool(is_long and is_seldom)
    return bool(is_long or is_seldom)


def _agreement_beyond_chance(rows: _DistinctRows, finest: _Field) -> float | None:
    """How many repeated rows chance would have parted, or None if chance explains some cut.

    The cuts set the outcomes, and then each single column, against all the other columns.
    """
    run = np.argsort(np.argsort(finest.values))[finest.code[rows.first]] // _NEIGHBOURS
    examined = np.flatnonzero(run % max(len(run) // _EXAMINED, 1) == 0)
    run, people, first = run[examined], rows.people[examined], rows.first[examined]
    hashes = np.array([_hashed(field.code[first], at) for at, field in enumerate(rows.fields)])
    whole = hashes.sum(axis=0)
    of_outcomes = hashes[[field.is_outcome for field in rows.fields]].sum(axis=0)
    parted = []
    for side in (of_outcomes, *hashes):
        agreement, chance, of_cut = _agreement(run, side, whole - side, people)
        if agreement < _BEYOND_CHANCE * chance:
            return None
        parted.append(of_cut)
    return parted[0]


def _agreement(run: Array, left: Array, right: Array, people: Array) -> tuple[float, float, float]:
    """The two sums of Mantel and Haenszel's odds ratio, for agreeing on both sides of a cut.

    Each person has a table of the others in their run, by whether they agree with that person on
    the left and on the right. Large ties get little weight, or one heap would decide the ratio.
    The third number is how many of the repeated rows chance would have parted.
    """
    in_run, on_left, on_right = (
        np.bincount(group, people)[group]
        for group in (_groups([run, *side], len(run)) for side in ([], [left], [right]))
    )
    neither, smaller = in_run - on_left - on_right + people, np.minimum(on_left, on_right)
    weight = people / (on_left * on_right * smaller)
    parted = (people > 1) * neither / np.maximum(in_run - smaller, 1)
    return (
        float(weight @ ((people - 1) * neither)),
        float(weight @ ((on_left - people) * (on_right - people))),
        float(parted.sum()),
    )


def _fills_a_grid(rows: _DistinctRows, outcome: _Field) -> bool:
    """Whether rows with equal features have evenly spaced outcomes, as price times count has."""
    features = [field.code[rows.first] for field in rows.fields if not field.is_outcome]
    cell, values = _groups(features, len(rows.first)), outcome.values[outcome.code[rows.first]]
    order = np.lexsort((values, cell))
    is_even = _are_even(values[order])[cell[order][:-2] == cell[order][2:]]
    return bool(len(is_even) > len(cell) / 20 and is_even.mean() > 0.5)


def _has_fixed_multiples(people: Array) -> bool:
    """Whether some number of repeats is far commoner than independent draws could make it.

    Draws from any list are a mixture of Poisson counts, so if f(k) values are drawn k times,
    k f(k)² is at most (k + 1) f(k - 1) f(k + 1). The constants allow for noise.
    """
    sizes, frequency = np.unique(people, return_counts=True)
    by_size = pd.Series(frequency, sizes)
    below, above = (by_size.reindex(sizes + step, fill_value=0).to_numpy() + 3 for step in (-1, 1))
    return bool(np.any((sizes > 1) & (sizes * frequency**2.0 > 4 * (sizes + 1) * below * above)))


def _clusters(rows: _DistinctRows, count: Array) -> Array | None:
    """A heap, such as the rows that spent nothing, is cut into clusters of the copies' size."""
    is_heap = (rows.people > rows.people[rows.is_marked].max())[rows.of_row]
    if np.any(count[is_heap] > 3 * rows.people[rows.is_marked].max()):
        # A counted row cannot be cut, and as one cluster it would swamp the variance.
        return None
    piece = np.zeros(len(count), dtype=np.intp)
    before = pd.Series(count[is_heap]).groupby(rows.of_row[is_heap]).cumsum() - count[is_heap]
    piece[is_heap] = before // round(rows.inflation)
    return _groups([rows.of_row, piece], len(count))


def _share_unrounded(values: Array) -> float:
    """The share that need over six digits, and are not logarithms of numbers that need fewer."""
    some = values[:: max(len(values) // 200, 1)]
    shares = []
    for numbers in (np.abs(some.clip(-1e300, 1e300)), np.exp(some.clip(-700, 700))):
        rounded = np.array([float(f"{number:.6g}") for number in numbers])
        # Single precision blurs the seventh digit.
        is_rounded = np.abs(numbers - rounded) <= 1e-7 * numbers
        shares.append(1 - is_rounded.mean())
    return float(min(shares) if 0.01 < np.nanmedian(np.abs(some)) < 30 else shares[0])


def _are_even(ordered: Array) -> Array:
    """For each three values in a row, whether their two gaps are about equal."""
    with np.errstate(invalid="ignore"):
        gaps = np.diff(ordered)
        return np.asarray(np.abs(np.diff(gaps)) < 0.1 * (gaps[1:] + gaps[:-1]))


def _hashed(code: Array, place: int) -> Array:
    """Numbers whose sums over columns are equal only where all of those columns are."""
    return np.asarray(pd.util.hash_array(code.astype(np.uint64) + np.uint64((place + 1) << 40)))


def _groups(codes: Sequence[Array], n_rows: int) -> Array:
    """Numbers the distinct rows of some columns, in the order in which they first appear."""
    hashes = np.zeros(n_rows, dtype=np.uint64)
    for place, code in enumerate(codes):
        hashes += _hashed(code, place)
    return pd.factorize(hashes)[0]
