"""Stratified folds that keep clusters whole and split counted rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from boostdml import limits
from boostdml.data import checks
from boostdml.data.features import FEW_VALUES
from boostdml.data.sample import Sample
from boostdml.data.sums import each_in_step, gather, preceding, total
from boostdml.errors import DataError
from objectives.base import Array

_UNITS_PER_FOLD = 4
_RARE_PER_FOLD = 20
# NumPy's multivariate hypergeometric draw refuses this many people or more.
_LARGEST_DRAW = 10**9


def given_folds(sample: Sample, column: str) -> Sample:
    fold, names = checks.groups(sample.table, column, "folds")
    limits.require_within(len(names), limits.FOLDS, f"folds in column {column!r}", "merge some")
    if np.count_nonzero(total(np.bincount(fold, sample.weight, len(names)))) < 2:
        raise DataError(
            f"folds column {column!r} has one label ({names[0]!r}) in all rows that carry "
            "weight; cross-fitting needs at least two"
        )
    if sample.cluster is not None and not sample.has_copies:
        fold_of_cluster = np.zeros(sample.n_rows, dtype=np.intp)
        fold_of_cluster[sample.cluster] = fold
        split = fold_of_cluster[sample.cluster] != fold
        fix = "give all rows of a cluster the same fold"
        sample.table.refuse(column, split, "folds", "splits a cluster", fix)
    require_enough(sample, 2)
    return replace(sample, fold=fold, n_folds=len(names))


def random_folds(
    sample: Sample, strata: Sequence[Array], n_folds: int, generator: np.random.Generator
) -> tuple[Sample, Array]:
    """The sample in folds, and the row of ``sample`` that each of its rows comes from."""
    require_enough(sample, n_folds)
    stratum = (sample.weight > 0).astype(np.intp)
    for each in strata:
        position, n_distinct = _positions(each)
        stratum = _positions(stratum * n_distinct + position)[0]
    if jumps := preceding(1):
        # Workers with equally many rows would otherwise shuffle them alike.
        generator = np.random.Generator(np.random.PCG64(generator.integers(2**63)).jumped(jumps))
    origin = np.arange(sample.n_rows)
    if sample.cluster is not None:
        sizes = np.bincount(stratum)
        rarest_first = np.argsort(-sizes[stratum], kind="stable")
        # A cluster takes the stratum of its rarest row, which is assigned last and so is kept.
        of_cluster = np.full(sample.cluster.max() + 1, -1)
        live = rarest_first[sample.weight[rarest_first] > 0]
        of_cluster[sample.cluster[live]] = stratum[live]
        fold = _deal(of_cluster, n_folds, generator)[sample.cluster]
    elif sample.has_counts:
        return _split_counts(sample, stratum, n_folds, generator)
    else:
        fold = _deal(stratum, n_folds, generator)
    return replace(sample, fold=fold, n_folds=n_folds), origin


def rare_levels(matrix: Array, sample: Sample, n_folds: int) -> Array:
    """A stratum for each row: the rarest of the rare feature levels that it has, if any.

    Common levels reach every fold by chance. Not asking which feature is the treatment keeps the
    folds the same whichever targets are asked for.
    """

    def count(values: Array) -> tuple[pd.Index, Array] | None:
        first = pd.unique(values[:500])
        own = first if len(first) > FEW_VALUES else pd.unique(values)
        levels = pd.Index(pd.unique(np.concatenate(gather(own[: FEW_VALUES + 1]))))
        if len(levels) > FEW_VALUES:
            return None
        return levels, total(np.bincount(levels.get_indexer(values), sample.count, len(levels)))

    stratum, rarest = np.zeros(len(matrix)), np.full(len(matrix), float(_RARE_PER_FOLD * n_folds))
    for at, counted in enumerate(each_in_step(count, matrix.T)):
        if counted and counted[1].min() < _RARE_PER_FOLD * n_folds:
            level = counted[0].get_indexer(matrix[:, at])
            people = counted[1][level]
            stratum = np.where(people < rarest, 1 + at * FEW_VALUES + level, stratum)
            rarest = np.minimum(people, rarest)
    return stratum


def require_enough(sample: Sample, n_folds: int) -> None:
    needed = _UNITS_PER_FOLD * n_folds if sample.cluster is None else max(n_folds, 4)
    if sample.n_units < needed:
        units = "rows" if sample.cluster is None else "clusters"
        raise DataError(
            f"too few {units}: {sample.n_units} carry weight, and n_folds={n_folds} needs at least "
            f"{needed}; add data, lower n_folds, or pass counts= if a row stands for many"
        )


def _positions(values: Array) -> tuple[Array, int]:
    """Each value's place among the distinct ones in order, and how many of those there are."""
    distinct = np.unique(np.concatenate(gather(pd.unique(values))))
    return np.searchsorted(distinct, values), len(distinct)


def _deal(stratum: Array, n_folds: int, generator: np.random.Generator) -> Array:
    shuffled = generator.permutation(len(stratum))
    order = shuffled[np.argsort(stratum[shuffled], kind="stable")]
    fold = np.empty(len(stratum), dtype=np.intp)
    position, n_strata = _positions(stratum)
    own = np.bincount(position, minlength=n_strata)
    # To keep folds even, each worker starts a stratum at the fold where the last worker stopped.
    elsewhere = total(own).astype(np.intp) - own
    skipped = np.cumsum(elsewhere) - elsewhere + preceding(own)
    fold[order] = (np.arange(len(stratum)) + skipped[position[order]]) % n_folds
    return fold


def _split_counts(
    sample: Sample, stratum: Array, n_folds: int, generator: np.random.Generator
) -> tuple[Sample, Array]:
    """Deals each row's people to the folds at random, since even shares would make folds alike."""
    shares = np.zeros((sample.n_rows, n_folds), dtype=np.int64)
    dealt = preceding(int(sample.count.sum()))
    for each in np.unique(stratum):
        rows = np.flatnonzero(stratum == each)
        left = sample.count[rows].astype(np.int64)
        people = int(left.sum())
        if people >= _LARGEST_DRAW:
            shares[rows] = generator.multinomial(left, np.full(n_folds, 1 / n_folds))
            continue
        for turn in range(n_folds):
            size = people // n_folds + (turn < people % n_folds)
            drawn = generator.multivariate_hypergeometric(left, size)
            shares[rows, (dealt + turn) % n_folds] = drawn
            left = left - drawn
        dealt += people
    kept = shares > 0
    kept[sample.count == 0, 0] = True
    origin, fold = np.nonzero(kept)
    count = shares[origin, fold].astype(float)
    weight = count * sample.weight[origin] / np.maximum(sample.count[origin], 1)
    table = sample.table.take(origin)
    return Sample(table, count, weight, None, fold, n_folds, n_copies=sample.n_copies), origin
