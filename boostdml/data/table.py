"""A user's frame of any kind, read by column name into plain arrays."""

from __future__ import annotations

import difflib
import sys
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from boostdml.data.sums import gather, total
from boostdml.errors import DataError
from objectives.base import Array

_FLAGS = {"0": 0.0, "no": 0.0, "false": 0.0, "1": 1.0, "yes": 1.0, "true": 1.0}
_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_TEMPORAL = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"}


def label(value: Any) -> str:
    """A level's name. ``1``, ``1.0`` and ``"1"`` are one level, whichever frame held them."""
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer()):
        return str(int(value))  # type: ignore[call-overload]
    return str(value)


def flag(level: str) -> float:
    """0 or 1 for a spelling of no or yes, and NaN for anything else."""
    return _FLAGS.get(level.strip().lower(), np.nan)


def nearest(name: object, known: Iterable[object]) -> str:
    """A hint that names the closest known spelling, or else the choices."""
    names = [str(each) for each in known]
    by_lowercase = {each.lower(): each for each in names}
    close = difflib.get_close_matches(str(name).lower(), by_lowercase, n=1)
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
            return cls(list(frame.columns), len(frame), frame.__getitem__)
        if is_partitioned(frame):
            raise DataError(
                "only AutoDML.fit and predict take a Dask DataFrame; for train=, backtest, "
                "sensitivity_benchmark and plots, compute the table, or a sample of it, first"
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
        return cls(wrapped.columns, len(wrapped), lambda name: _as_series(wrapped[name]))

    def take(self, rows: Array) -> Table:
        return Table(self.names, len(rows), lambda name: self.series(name).iloc[rows])

    def followed_by(self, other: Table) -> Table:
        def fetch(name: Any) -> pd.Series:
            return stacked([self.series(name), other.series(name)])

        return Table(self.names, self.n_rows + other.n_rows, fetch)

    def with_columns(self, replacements: Mapping[Any, Array]) -> Table:
        def fetch(name: Any) -> pd.Series:
            return pd.Series(replacements[name]) if name in replacements else self.series(name)

        added = [name for name in replacements if name not in self.names]
        return Table(self.names + added, self.n_rows, fetch)

    def with_dates_as_text(self, names: Collection[Any]) -> Table:
        """For columns that label groups, as a month labels a cohort."""

        def fetch(name: Any) -> pd.Series:
            series = self.series(name)
            if name not in names or not _is_temporal(series):
                return series
            codes, distinct = pd.factorize(series)
            labels = np.array(
                [*(label(d).removesuffix(" 00:00:00") for d in distinct), None], dtype=object
            )
            return pd.Series(labels[codes], series.index, dtype=object)

        return Table(self.names, self.n_rows, fetch) if names else self

    def series(self, name: Any) -> pd.Series:
        copies = Counter(self.names)[require_name(name)]
        if copies == 0:
            raise DataError(f"the table has no column {name!r}; {nearest(name, self.names)}")
        if copies > 1:
            raise DataError(f"the table has {copies} columns named {name!r}; rename all but one")
        return self._fetch(name)

    def column(self, name: Any) -> Column:
        if require_name(name) not in self._columns:
            self._columns[name] = _convert(name, self.series(name))
        return self._columns[name]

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


def stacked(parts: Sequence[pd.Series]) -> pd.Series:
    """The parts of a column, end to end. It holds categories if any of them does."""
    alike = all(each.dtype == parts[0].dtype for each in parts)
    if alike or not any(_is_categorical(each.dtype) for each in parts):
        return pd.concat(parts)
    # pandas would turn numbered categories into plain numbers where their sets differ.
    return pd.concat([each.astype(object) for each in parts]).astype("category")


def _as_series(series: Any) -> pd.Series:
    import narwhals

    numeric = series.dtype.is_integer() or series.dtype.is_float()
    # NumPy has no integers of 128 bits.
    if (
        numeric
        and series.null_count() == 0
        and series.dtype not in (narwhals.Int128, narwhals.UInt128)
    ):
        return pd.Series(series.to_numpy())
    values = pd.Series(series.to_list(), dtype=object)
    if series.dtype == narwhals.Enum:
        return values.astype(pd.CategoricalDtype(series.cat.get_categories().to_list(), True))
    return values.astype("category") if series.dtype == narwhals.Categorical else values


def _is_categorical(dtype: Any) -> bool:
    # An Arrow dictionary of numbers holds categories too, as it did before pandas converted it.
    arrow = getattr(dtype, "pyarrow_dtype", None)
    return isinstance(dtype, pd.CategoricalDtype) or hasattr(arrow, "index_type")


def _is_temporal(series: pd.Series) -> bool:
    if _is_categorical(series.dtype) or series.dtype.kind in "biuf":
        return False
    return series.dtype.kind in "mM" or pd.api.types.infer_dtype(series.dropna()) in _TEMPORAL


def _convert(name: Any, series: pd.Series) -> Column:
    categorical = _is_categorical(series.dtype)
    plain = not categorical and series.dtype.kind in "biuf"
    kind = "categorical" if categorical else "floating"
    if not (categorical or plain):
        kind = pd.api.types.infer_dtype(series.dropna())
    # One worker's part of a text column may hold only numbers, or nothing.
    numeric = all(gather(kind in _NUMERIC))
    if plain and numeric:
        return Column(series.to_numpy(dtype=float, na_value=np.nan))
    if _is_temporal(series):
        raise DataError(
            f"column {name!r} holds dates or durations; turn them into numbers, such as days "
            "since a fixed date, or into periods and events with boostdml.periods_from_dates"
        )
    if numeric:
        try:
            return Column(series.astype(object).where(series.notna(), np.nan).to_numpy(dtype=float))
        except OverflowError:
            raise DataError(f"column {name!r} holds numbers beyond 1e308; rescale it") from None
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError):
        kind = "nested"
    if kind in ("nested", "complex"):
        raise DataError(f"column {name!r} holds {kind} values; give one number or text a row")
    found = Column(np.where(codes < 0, np.nan, codes), tuple(map(label, distinct)))
    # Sorted, so that neither the order of the rows nor that of the categories matters.
    levels = tuple(sorted({level for part in gather(found.levels) for level in part or ()}))
    position = {level: float(index) for index, level in enumerate(levels)}
    return Column(found.recode(position.__getitem__), levels)
