"""Features as one matrix of numbers, encoded the same way in fitting and in prediction."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from boostdml import limits
from boostdml.data import checks
from boostdml.data.precision import as_typed
from boostdml.data.sums import each_in_step, in_step, shared_between, total
from boostdml.data.table import Column, Table, flag, label, nearest
from boostdml.errors import DataError
from objectives.base import Array
from objectives.messages import warn

FEW_VALUES = 10
"""A numeric column with no more distinct values than this has levels, not a range."""
FEW_AT_VALUE = 5
"""With fewer rows at a value than this, a model read there rests on smoothing alone."""


@dataclass(frozen=True)
class Feature:
    """A number, or one of ``levels``. Yes/No and True/False are the numbers 1 and 0."""

    name: str
    levels: tuple[str, ...] | None = None
    precision: str | None = None
    """The type of its floats if that is narrow. A value that a target sets is rounded to it."""

    @classmethod
    def learn(cls, table: Table, name: str) -> Feature:
        column = table.column(name)
        if column.is_empty:
            raise DataError(
                f"feature column {name!r} is missing in all {total(table.n_rows):,.0f} rows; "
                "leave it out of the features"
            )
        if column.levels is None or not np.isnan([flag(each) for each in column.levels]).any():
            return cls(name, precision=column.precision)
        return cls(name, column.levels, column.precision)

    def encode(self, table: Table) -> Array:
        column = table.with_labels([self.name] if self.levels else []).column(self.name)
        if self.levels is None and column.levels is None:
            values = column.values
        elif self.levels is None:
            values = column.recode(checks.as_number)
            is_flag = ~np.isnan([flag(level) for level in column.levels or ()])
            if not is_flag.any():
                fix = "it held numbers or Yes/No in fitting, so convert it to those"
                table.refuse(self.name, _lost(column, values), "feature", "holds text", fix)
        else:
            position = {level: float(index) for index, level in enumerate(self.levels)}
            values = _as_levels(column).recode(lambda level: position.get(level, np.nan))
        lost = _lost(column, values)
        _, unseen = in_step(
            lambda: checks.refuse_infinite(table, self.name, values, "feature"),
            lambda: table.describe(self.name, lost, "feature", "has an unseen level"),
        )
        if unseen is not None:
            warn(f"{unseen}; it counts as missing")
        return values

    def name_of(self, code: float) -> str:
        return label(code) if self.levels is None else self.levels[int(code)]

    def encode_setting(self, value: Any, n_rows: int) -> Array:
        """The code of a value that a target sets: one for all rows, or one for each."""
        values = np.asarray(value)
        if values.shape not in ((), (n_rows,)):
            raise ValueError(
                f"the target sets {self.name!r} to values of shape {values.shape}; give one "
                f"value, or one for each of the {n_rows:,} rows"
            )
        # Values for each row stay as they are, since a small shift would be lost in rounding.
        is_one_float = values.ndim == 0 and values.dtype.kind == "f"
        if self.precision and is_one_float and abs(float(values)) <= np.finfo(self.precision).max:
            values = as_typed(values, self.precision)
        table = Table.without_columns(values.size).with_columns({"": values.ravel()})
        # All workers have the same single value, so they need not compare notes on it.
        with nullcontext() if values.ndim else shared_between(None):
            found = table.column("")
        if self.levels is None:
            codes = found.values if found.levels is None else found.recode(checks.as_number)
            choices = "it holds numbers, which must be finite and within 1e37"
        else:
            position = {level: float(index) for index, level in enumerate(self.levels)}
            found = _as_levels(found)
            codes = found.recode(lambda level: position.get(level, np.nan))
            choices = nearest(next(iter(values.ravel()[np.isnan(codes)]), ""), self.levels)
        usable = np.abs(codes) <= checks.LARGEST
        if not usable.all():
            example = values.ravel().tolist()[int(np.argmin(usable))]
            raise DataError(f"the target sets column {self.name!r} to {example!r}; {choices}")
        return np.broadcast_to(codes, (n_rows,))


@dataclass(frozen=True)
class Encoder:
    features: tuple[Feature, ...]

    @classmethod
    def learn(cls, table: Table, names: Sequence[str]) -> Encoder:
        return cls(tuple(each_in_step(lambda name: Feature.learn(table, name), names)))

    @property
    def names(self) -> list[str]:
        return [feature.name for feature in self.features]

    @property
    def n_levels(self) -> tuple[int, ...]:
        """For each feature, with 0 for a number."""
        return tuple(len(feature.levels or ()) for feature in self.features)

    def encode(self, table: Table) -> Array:
        """``(rows, features)``, with each feature contiguous."""
        matrix = np.empty((table.n_rows, len(self.features)), order="F")

        def fill(at: int) -> None:
            matrix[:, at] = self.features[at].encode(table)

        each_in_step(fill, range(len(self.features)))
        return matrix


def _lost(column: Column, values: Array) -> Array:
    return np.isnan(values) & ~np.isnan(column.values)


def _as_levels(column: Column) -> Column:
    if column.levels is not None:
        return column
    distinct, codes = np.unique(column.values, return_inverse=True)
    return Column(np.where(np.isnan(column.values), np.nan, codes), tuple(map(label, distinct)))


def require_few_levels(table: Table, names: Sequence[str]) -> None:
    """Of the columns that a learner sees. Fixed effects have no such limit."""
    for name in names:
        count, what = len(table.column(name).levels or ()), f"levels of feature column {name!r}"
        limits.require_within(count, limits.LEVELS, what, "merge the rare ones")


def refuse_identifier(table: Table, name: str, count: Array) -> None:
    """Refuses text with too many levels to learn from. A row stands for ``count`` people."""
    levels = Feature.learn(table, name).levels
    if levels is None:
        return
    n_rows = total(count.clip(min=1) @ ~np.isnan(table.column(name).values))
    numeric = ~np.isnan([checks.as_number(level) for level in levels])
    fractional = any("." in level for level, number in zip(levels, numeric, strict=True) if number)
    like_identifier = len(levels) > 50 and len(levels) > n_rows / 2
    # Converting would merge versions such as 1.1 and 1.10, or long ids.
    would_merge = len(set(map(checks.as_number, np.array(levels)[numeric]))) < numeric.sum()
    is_padded = not fractional and any(each[:1] == "0" and each[1:2].isdigit() for each in levels)
    is_numeric = len(levels) > 20 and numeric.mean() > 0.9 and not (would_merge or is_padded)
    if is_numeric and (fractional or like_identifier):
        example = levels[int(np.argmin(numeric))]
        raise DataError(
            f"feature column {name!r} holds numbers as text, such as {example!r}, and would be "
            f"read as {len(levels):,} categories; convert it with pandas.to_numeric or, if "
            "these are codes of products or the like, put a letter before each"
        )
    # Pairs are still of use, with fixed effects, even if many have lost a member.
    if like_identifier and len(levels) > 0.75 * n_rows:
        raise DataError(
            f"feature column {name!r} looks like an identifier: {len(levels):,} different texts "
            f"in {n_rows:,.0f} rows, such as {levels[0]!r}; leave it out of the features or, "
            "for fixed effects, keep only the levels that have several rows"
        )
