"""The features of a ``BoostedModel`` as numbers, encoded the same way in fitting and prediction."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from objectives.messages import warn
from objectives.validation import Array


def as_pandas(table: Any) -> pd.DataFrame | None:
    """Any data frame, or None for what is not one."""
    if isinstance(table, pd.DataFrame):
        return table
    frame = nw.from_native(table, eager_only=True, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        return None
    # By columns, since a whole frame's conversion needs PyArrow.
    return pd.DataFrame({name: _as_series(frame[name]) for name in frame.columns})


def _as_series(column: Any) -> Any:
    if column.dtype.is_numeric():
        return column.to_numpy()
    values, order = pd.Series(column.to_list()), None
    if column.dtype == nw.Enum:
        order = column.dtype.categories
    elif column.implementation.is_pyarrow() and nw.is_ordered_categorical(column):
        order = column.to_native().unify_dictionaries().combine_chunks().dictionary.to_pylist()
    return values if order is None else values.astype(pd.CategoricalDtype(list(order), True))


def levels_of(frame: pd.DataFrame) -> dict[int, list[Any]]:
    """For each column of categories or text, by its position. A category keeps its own order."""
    levels = {}
    for at, (name, column) in enumerate(frame.items()):
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels[at] = column.cat.categories.tolist()
        elif (kind := pd.api.types.infer_dtype(column.dropna())) == "string":
            levels[at] = sorted(column.dropna().unique().tolist())
        elif kind == "mixed-integer" or (
            kind == "mixed" and any(isinstance(v, str) for v in column)
        ):
            raise ValueError(f"feature {name!r} holds both text and other values; make it one kind")
    return levels


def encode(frame: pd.DataFrame, levels: Mapping[int, list[Any]]) -> Array:
    """A level becomes its position in ``levels``, and a missing value NaN."""
    matrix = np.empty(frame.shape, order="F")
    for at, (name, column) in enumerate(frame.items()):
        matrix[:, at] = _codes(name, column, levels[at]) if at in levels else _numbers(name, column)
    return matrix


@dataclass(frozen=True)
class Seen:
    """What the training rows held, beyond which the trees have learned nothing."""

    names: list[str]
    has_gaps: Array
    unused: dict[int, Array]
    """For each categorical feature, the codes of the levels that no row had."""

    @classmethod
    def of(cls, matrix: Array, names: list[str], levels: Mapping[int, list[Any]]) -> Seen:
        unused = {at: np.setdiff1d(range(len(own)), matrix[:, at]) for at, own in levels.items()}
        return cls(names, np.asarray(np.isnan(matrix).any(axis=0)), unused)

    def warn_of_new(self, matrix: Array, library: str) -> None:
        for at in np.flatnonzero(np.isnan(matrix).any(axis=0) & ~self.has_gaps).tolist():
            is_zero = library == "lightgbm" and at not in self.unused
            fate = "count as 0" if is_zero else "share the scores of some other value"
            message = (
                f"{self.names[at]!r} was never missing in fitting, so its missing values {fate}"
            )
            warn(f"feature {message}")
        for at, codes in self.unused.items():
            if count := np.isin(matrix[:, at], codes).sum():
                message = (
                    f"feature {self.names[at]!r} has a level that fitting did not see in {count:,} "
                    "rows; it shares the scores of some other level"
                )
                warn(message)


def _codes(name: Any, column: pd.Series, levels: list[Any]) -> Array:
    codes = pd.Index(levels, dtype=object).get_indexer(column.astype(object))
    unseen = column[(codes < 0) & column.notna().to_numpy()]
    if len(unseen):
        message = (
            f"feature {name!r} has a level that fitting did not see in {len(unseen):,} rows "
            f"(first: {unseen.iloc[0]!r}); it counts as missing"
        )
        warn(message)
    return np.where(codes < 0, np.nan, codes)


def _numbers(name: Any, column: pd.Series) -> Array:
    kind = pd.api.types.infer_dtype(column.dropna())
    if kind.startswith(("date", "time", "period")):
        raise ValueError(f"feature {name!r} holds dates or durations; give it as a number of days")
    if kind == "complex":
        raise ValueError(f"Complex data not supported, as in feature {name!r}")
    try:
        return column.to_numpy(dtype=float, na_value=np.nan)
    except ValueError as error:
        raise ValueError(f"feature {name!r} must hold numbers, as in fitting: {error}") from None
