"""A user's frame of any kind, read by column name into plain arrays."""

from __future__ import annotations

import datetime
import difflib
import sys
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from boostdml.data.precision import as_floats, factorize, precision_of
from boostdml.data.series import (
    from_narwhals,
    from_pandas,
    is_whole,
    kind_of,
    loses_digits,
    stacked,
)
from boostdml.data.sums import gather, total
from boostdml.errors import DataError
from objectives.base import Array
from objectives.messages import shorten

_FLAGS = {"0": 0.0, "no": 0.0, "false": 0.0, "1": 1.0, "yes": 1.0, "true": 1.0}
# With more distinct values than this, and fewer than two rows for each, a column has no groups.
_MOST_SINGLE_LEVELS = 50
_LONGEST_NAME = 90
"""Comparing two spellings takes the square of their length."""


def label(value: Any) -> str:
    """A level's name. ``1``, ``1.0`` and ``"1"`` are one level, whichever frame held them."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(value))
    if is_whole(value):
        return str(int(value))
    if isinstance(value, Decimal):
        is_short = Decimal(str(float(value))) == value
        return str(float(value)) if is_short else f"{value:f}".rstrip("0")
    return str(value)


def time_label(value: Any) -> str:
    """The name of a date or a duration, without a time of day that says nothing."""
    return label(value).removesuffix(" 00:00:00")


def flag(level: str) -> float:
    """0 or 1 for a spelling of no or yes, and NaN for anything else."""
    return _FLAGS.get(level.strip().lower(), np.nan)


def nearest(name: object, known: Iterable[object]) -> str:
    """A hint that names the closest known spelling, or else the choices."""
    names = [shorten(str(each), _LONGEST_NAME) for each in known]
    by_lowercase = {each.lower(): each for each in names}
    close = difflib.get_close_matches(shorten(str(name), _LONGEST_NAME).lower(), by_lowercase, n=1)
    if close:
        return f"did you mean {by_lowercase[close[0]]!r}?"
    return f"choose from {', '.join(map(repr, names[:12]))}{', ...' if len(names) > 12 else ''}"


def is_partitioned(frame: Any) -> bool:
    """Whether it is a Dask DataFrame, which can exist only once Dask has been imported."""
    return isinstance(frame, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ()))


def require_name(name: Any) -> Any:
    if not isinstance(name, Hashable):
        raise TypeError(
            f"expected the name of one column, not {type(name).__name__}; put the values in the "
            "table, and pass their column's name"
        )
    return name


@dataclass(frozen=True)
class Column:
    """Numbers, or positions in ``levels`` for text and categories. NaN is missing."""

    values: Array
    levels: tuple[str, ...] | None = None
    precision: str | None = None
    """The type of the floats that it was stored as, if that is narrow."""

    @cached_property
    def is_empty(self) -> bool:
        return not total(np.count_nonzero(~np.isnan(self.values)))

    def recode(self, code: Callable[[str], float]) -> Array:
        """Each row's level, mapped to a number."""
        assert self.levels is not None
        codes = np.array([*map(code, self.levels), np.nan])
        return codes[np.nan_to_num(self.values, nan=-1).astype(np.intp)]


class Table:
    """Columns are converted on first use, and the source is never written to."""

    def __init__(self, names: list[Any], n_rows: int, fetch: Callable[[Any], pd.Series]) -> None:
        self.names = names
        self.n_rows = n_rows
        self._fetch = fetch
        self._columns: dict[Any, Column] = {}

    @classmethod
    def of(cls, frame: Any) -> Table:
        if isinstance(frame, Table):
            return frame
        if isinstance(frame, pd.DataFrame):
            return cls(list(frame.columns), len(frame), lambda name: from_pandas(frame[name]))
        if is_partitioned(frame):
            raise DataError(
                "only AutoDML.fit and predict take a Dask DataFrame; for train=, backtest, "
                "heterogeneity, sensitivity_benchmark, a difference in differences and plots, "
                "compute the table, or a sample of it, first"
            )
        import narwhals

        try:
            wrapped = narwhals.from_native(frame, eager_only=True)
        except TypeError:
            raise DataError(
                f"expected a pandas, Polars or Arrow table with named columns, not "
                f"{type(frame).__name__}; collect a lazy frame first, and in a Pipeline call "
                "set_output(transform='pandas')"
            ) from None
        except narwhals.exceptions.DuplicateError as error:
            raise DataError(f"column names must differ; rename them. {error}") from None
        return cls(wrapped.columns, len(wrapped), lambda name: from_narwhals(wrapped[name]))

    @classmethod
    def without_columns(cls, n_rows: int) -> Table:
        return cls([], n_rows, pd.Series)

    def take(self, rows: Array) -> Table:
        return Table(self.names, len(rows), lambda name: self.series(name).iloc[rows])

    def followed_by(self, other: Table) -> Table:
        def fetch(name: Any) -> pd.Series:
            return stacked([self.series(name), other.series(name)])

        return Table(self.names, self.n_rows + other.n_rows, fetch)

    def with_columns(self, replacements: Mapping[Any, Array | pd.Series]) -> Table:
        def fetch(name: Any) -> pd.Series:
            return pd.Series(replacements[name]) if name in replacements else self.series(name)

        added = [name for name in replacements if name not in self._copies]
        return Table(self.names + added, self.n_rows, fetch)

    def with_labels(self, names: Collection[Any]) -> Table:
        """For columns that label groups, as a month labels a cohort and a long number a shop."""

        def fetch(name: Any) -> pd.Series:
            series = self.series(name)
            if name not in names:
                return series
            if kind_of(series) != "time":
                return series.astype("category") if loses_digits(series) else series
            codes, distinct = pd.factorize(series)
            labels = np.array([*map(time_label, distinct), None], dtype=object)
            return pd.Series(labels[codes], series.index, dtype=object)

        return Table(self.names, self.n_rows, fetch) if names else self

    @cached_property
    def _copies(self) -> Counter[Any]:
        return Counter(self.names)

    def series(self, name: Any) -> pd.Series:
        copies = self._copies[require_name(name)]
        if copies == 0:
            raise DataError(f"the table has no column {name!r}; {nearest(name, self.names)}")
        if copies > 1:
            raise DataError(f"the table has {copies} columns named {name!r}; rename all but one")
        return self._fetch(name)

    def column(self, name: Any) -> Column:
        if require_name(name) not in self._columns:
            self._columns[name] = _convert(name, self.series(name))
        return self._columns[name]

    def digest(self, names: Iterable[Any]) -> int:
        """The same for two tables with the same values in some columns, in any order."""
        columns = (np.sort(np.nan_to_num(self.column(name).values)) for name in names)
        return zlib.crc32(b"".join(each.tobytes() for each in columns))

    def describe(self, name: Any, bad: Array, role: str, fault: str) -> str | None:
        """Where the rows marked in ``bad`` are, or None if there are none."""
        count = int(total(np.count_nonzero(bad)))
        if count == 0:
            return None
        example = ""
        if bad.any():
            first = self.series(name).iloc[[int(np.argmax(bad))]]
            example = f" (first: {first.tolist()[0]!r} in row {first.index.tolist()[0]!r})"
        rows = "1 row" if count == 1 else f"{count:,} rows"
        return f"{role} column {name!r} {fault} in {rows}{next(filter(None, gather(example)))}"

    def refuse(self, name: Any, bad: Array, role: str, fault: str, fix: str) -> None:
        where = self.describe(name, bad, role, fault)
        if where is not None:
            raise DataError(f"{where}; {fix}")


def _as_floats(name: Any, series: pd.Series) -> Array:
    if precision := precision_of(series):
        return as_floats(series, precision)
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=float, na_value=np.nan)
    try:
        return series.astype(object).where(series.notna(), np.nan).to_numpy(dtype=float)
    except OverflowError:
        raise DataError(f"column {name!r} holds numbers beyond 1e308; rescale it") from None


def _is_measurement(series: pd.Series) -> bool:
    """Long numbers are identifiers, unless they seldom repeat and stay apart as floats.

    Times in nanoseconds are such a measurement.
    """
    distinct = set().union(*gather(series.dropna().unique().tolist()))
    is_varied = len(distinct) > max(_MOST_SINGLE_LEVELS, total(series.count()) / 2)
    return is_varied and len(set(map(float, distinct))) == len(distinct)


def _convert(name: Any, series: pd.Series) -> Column:
    kind = kind_of(series)
    # One worker's part of a text column may hold only numbers, or nothing.
    kinds, rounded = zip(*gather((kind, loses_digits(series))), strict=True)
    if "time" in kinds:
        raise DataError(
            f"column {name!r} holds dates or durations; turn them into numbers, such as days "
            "since a fixed date, or into periods and events with boostdml.periods_from_dates"
        )
    if set(kinds) == {"number"}:
        values = _as_floats(name, series)
        if not any(rounded) or _is_measurement(series):
            return Column(values, precision=precision_of(series))
    try:
        codes, distinct = factorize(series)
    except (TypeError, NotImplementedError):
        kind = "nested"
    if kind in ("nested", "complex"):
        raise DataError(f"column {name!r} holds {kind} values; give one number or text a row")
    found = Column(np.where(codes < 0, np.nan, codes), tuple(map(label, distinct)))
    # Sorted, so that neither the order of the rows nor that of the categories matters.
    levels = tuple(sorted({level for part in gather(found.levels) for level in part or ()}))
    position = {level: float(index) for index, level in enumerate(levels)}
    return Column(found.recode(position.__getitem__), levels, precision_of(series))
