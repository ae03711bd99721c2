"""Builds an objective from the ``y`` and ``sample_weight`` of a scikit-learn call."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import column_or_1d

from objectives.base import Objective
from objectives.features import as_pandas
from objectives.validation import Array, non_negative


def built(build: Callable[..., Objective], y: Any, sample_weight: Any, n_rows: int) -> Objective:
    if not callable(build):
        raise TypeError(
            "objective must be a class, such as objectives.Poisson, or a function that builds "
            f"an objective from the columns of y; it is of type {type(build).__name__}"
        )
    names, columns = _columns_of(y)
    if any(len(each) != n_rows for each in columns):
        raise ValueError(f"y has {len(columns[0]):,} rows, and X has {n_rows:,}")
    _require_arguments(build, names, n_rows)
    objective = build(*columns)
    if not isinstance(objective, Objective) or objective.n_rows != n_rows:
        raise TypeError(f"objective must build an objective on the {n_rows:,} rows of y alone")
    if sample_weight is None:
        return objective
    weights = non_negative(sample_weight, "sample_weight", n_rows)
    if not weights.any():
        raise ValueError("sample_weight must hold at least one non-zero weight")
    return objective._weighted_by(weights)


def _columns_of(y: Any) -> tuple[list[Any], list[Array]]:
    """With their names, or else their positions."""
    if y is None:
        raise ValueError("BoostedModel requires y to be passed, but the target y is None")
    frame = as_pandas(y)
    if frame is None and getattr(getattr(y, "dtype", None), "names", None):
        frame = pd.DataFrame(y)
    if frame is not None and frame.shape[1] != 1:
        return list(frame.columns), [column.to_numpy() for _, column in frame.items()]
    array = np.asarray(y if frame is None else frame)
    if array.ndim == 2 and array.shape[1] != 1:
        return list(range(array.shape[1])), list(array.T)
    return [0], [column_or_1d(array, warn=True)]


def _require_arguments(build: Callable[..., Objective], names: list[Any], n_rows: int) -> None:
    try:
        bound = inspect.signature(build).bind(*names).arguments
    except TypeError as error:
        raise ValueError(
            f"the columns of y, here {len(names)}, are the objective's positional arguments, but "
            f"do not fit them ({error}); fix any others with functools.partial"
        ) from None
    if any(name != argument and name in list(bound) for argument, name in bound.items()):
        raise ValueError(
            f"y has the columns {names}, but the objective takes {list(bound)} in order"
        )
    for name, value in getattr(build, "keywords", {}).items():
        if name != "initial" and np.shape(value)[:1] == (n_rows,):
            raise ValueError(
                f"{name}= has a value for each row, which would not follow the rows into a fold or "
                "a score; make it a column of y, and pass it on in a function"
            )
