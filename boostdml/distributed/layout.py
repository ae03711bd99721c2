"""Gives each worker one run of consecutive partitions, as one pandas frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from boostdml.data.checks import as_number
from boostdml.data.table import Table, stacked
from boostdml.distributed.cluster import finish
from boostdml.estimators.base import Estimator


def lay_out(client: Any, model: Estimator, table: Any, workers: Sequence[str]) -> dict[str, Any]:
    """The future of each worker's rows, in their order. A worker that gets none is left out.

    The layout follows from the partitions and the number of workers alone, so a fit repeats.
    """
    named = model._named_columns()
    for name in named:
        Table.of(table._meta).series(name)
    partitions = client.compute(table[named].to_delayed())
    weights = [name for name in (model.weights, model.counts) if name is not None]
    counted = [client.submit(_weighted_rows, each, weights) for each in partitions]
    finish(client, counted, workers)
    owner = owners(np.array(client.gather(counted)), len(workers))
    frames = {
        workers[at]: client.submit(
            _joined,
            [each for each, own in zip(partitions, owner, strict=True) if own == at],
            workers=[workers[at]],
            pure=False,
        )
        for at in np.unique(owner)
    }
    finish(client, list(frames.values()), workers)
    return frames


def owners(sizes: np.ndarray, n_workers: int) -> np.ndarray:
    """Each partition's worker. One of size zero goes with a neighbour, so no worker has nothing."""
    filled = np.flatnonzero(sizes)
    if not len(filled):
        return np.zeros(len(sizes), dtype=np.intp)
    middles = (np.cumsum(sizes) - sizes / 2)[filled] / sizes.sum()
    next_filled = np.searchsorted(filled, np.arange(len(sizes))).clip(max=len(filled) - 1)
    return (middles * n_workers).astype(np.intp)[next_filled]


def _weighted_rows(partition: pd.DataFrame, weights: Sequence[str]) -> int:
    """A bad weight counts as one. The fit refuses it, with the number of all such rows."""
    table, weighted = Table.of(partition), np.ones(len(partition), dtype=bool)
    for column in map(table.column, weights):
        weighted &= (column.values if column.levels is None else column.recode(as_number)) != 0
    return int(weighted.sum())


def _joined(partitions: list[pd.DataFrame]) -> pd.DataFrame:
    # An empty partition may have other types, which would spread to the rest.
    filled = [each for each in partitions if len(each)] or partitions[:1]
    # Dask's own concat fails on categories that are ordered, or absent from one partition.
    frame = pd.DataFrame(
        {
            name: stacked([each[name] for each in filled]).reset_index(drop=True)
            for name in filled[0]
        },
        copy=False,
    )
    frame.index = filled[0].index.append([each.index for each in filled[1:]])
    return frame
