"""The table as a user's own function sees it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from boostdml.data.table import Table, flag
from objectives.base import Array


def _as_numbers(values: Any) -> Any:
    """Yes and No as 1 and 0, and any other text as NaN, which equals nothing."""
    if isinstance(values, str):
        return flag(values)
    if not isinstance(values, list | tuple | np.ndarray):
        return values
    if np.asarray(values).dtype.kind not in "OUT":
        return np.asarray(values)
    return np.frompyfunc(_as_numbers, 1, 1)(np.asarray(values, dtype=object))


class _Answer(np.float64):
    """One entry of a ``YesNo``, for a function that loops over the rows."""

    __hash__ = np.float64.__hash__

    def __eq__(self, other: Any) -> Any:
        return np.float64(float(self)) == _as_numbers(other)

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)


class YesNo(np.ndarray):
    """Ones and zeros that also equal "Yes" and "No", so that neither reading is silently false."""

    def __eq__(self, other: Any) -> Any:
        return np.asarray(self) == _as_numbers(other)

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return _Answer(found) if isinstance(found, np.float64) else found

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        # These convert their arguments to plain arrays, and so would never ask ``__eq__``.
        if function in (np.isin, np.array_equal):
            named = {name: _as_numbers(each) for name, each in keywords.items() if name != "kind"}
            return function(*map(_as_numbers, arguments), **named)
        return super().__array_function__(function, types, arguments, keywords)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        # autograd knows only the plain array type.
        return np.asarray(array)[()]


class Columns(Mapping[str, Array]):
    """Whole columns by name: floats for numbers and Yes/No, and text for the rest."""

    def __init__(self, table: Table, rows: Array | slice = slice(None)) -> None:
        self._table = table
        self._rows = rows
        self._looked_up: list[str] = []

    def __getitem__(self, name: str) -> Array:
        column = self._table.column(name)
        self._looked_up.append(name)
        if column.levels is None:
            values = column.values[self._rows]
        elif not np.isnan([flag(level) for level in column.levels]).any():
            values = column.recode(flag)[self._rows].view(YesNo)
        else:
            series = self._table.series(name)
            if series.hasnans:
                # pandas' own NA cannot be compared, and each kind of frame has another marker.
                series = series.astype(object).where(series.notna(), None)
            values = series.to_numpy()[self._rows]
        # A view, so that a function that writes to its input cannot change the user's table.
        values.flags.writeable = False
        return values

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._table.names

    def __iter__(self) -> Iterator[str]:
        return iter(self._table.names)

    def __len__(self) -> int:
        return len(self._table.names)


def table_behind(given: Any, names: Iterable[str]) -> Table:
    """For a rule of our own, which reads the named columns of a frame or of a policy's ``row``."""
    if not isinstance(given, Columns):
        return Table.of(pd.DataFrame(dict(given)) if isinstance(given, Mapping) else given)
    given._looked_up += names
    return given._table.take(np.arange(given._table.n_rows)[given._rows])


def looked_up(row: Columns) -> tuple[tuple[str, ...], bool]:
    """The columns that a function has read, and whether it simply took them all.

    It is no method, since every public name of ``row`` stands for a column.
    """
    names = tuple(dict.fromkeys(row._looked_up))
    return names, len(names) == len(row)
