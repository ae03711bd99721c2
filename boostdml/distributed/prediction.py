"""Predictions for a Dask DataFrame, one partition at a time. They need no cluster."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import dask
import pandas as pd

from boostdml.distributed.support import require_target
from boostdml.estimators.base import Estimator
from boostdml.targets.base import Target


def predict_lazily(
    model: Estimator, table: Any, targets: Sequence[Target], asked: dict[str, Any]
) -> Any:
    """``asked`` holds the arguments of ``predict``, which come to ``targets``."""
    for target in targets:
        require_target(target)
    # A copy, so that fitting the model again does not change what is yet to be computed.
    model = copy.copy(model)
    del model.result_
    model._studies = ()
    # Predicting no rows names the columns, and refuses a table that lacks one at once.
    blank = model.predict(table._meta, **asked)
    once = dask.delayed((model, asked), traverse=False)
    return table.map_partitions(_predict, once, meta=blank)


def _predict(partition: pd.DataFrame, asked: tuple[Estimator, dict[str, Any]]) -> pd.DataFrame:
    return asked[0].predict(partition, **asked[1])
