"""A few checksums of a fit's table, by which a later call knows that table again."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from boostdml.data import checks
from boostdml.data.table import Table
from boostdml.errors import DataError
from objectives.base import Array

_DROPPED_BITS = np.uint64(29)
"""A fraction keeps the digits of a float32, since a text file may change its last ones."""


@dataclass(frozen=True)
class Fingerprint:
    """Each checksum is a sum over all the rows, so no row can be read from it.

    Saved models hold these, so the way in which they are computed must never change.
    """

    n_rows: int
    columns: dict[Any, int]
    """Of each column's values, in any order."""
    rows: int
    """Of the whole rows, in any order."""
    order: int

    @classmethod
    def of(cls, table: Table, names: Iterable[Any]) -> Fingerprint:
        columns, of_rows = {}, np.zeros(table.n_rows, dtype=np.uint64)
        for name in dict.fromkeys(names):
            bits = _bits(table, name)
            columns[name] = _checksum(_mixed(bits))
            of_rows = _mixed(of_rows + bits)
        in_order = _mixed(of_rows + np.arange(table.n_rows, dtype=np.uint64))
        return cls(table.n_rows, columns, _checksum(of_rows), _checksum(in_order))

    def check(self, table: Table, role: str = "table") -> bool:
        """Refuses a table of other rows, and says whether they are in the same order."""
        require_size(table, self.n_rows, role)
        given = Fingerprint.of(table, self.columns)
        fix = f"pass the {role} of the fit, or fit the model to this one"
        for name, checksum in self.columns.items():
            if given.columns[name] != checksum:
                raise DataError(f"column {name!r} holds other values than in the fit; {fix}")
        if given.rows != self.rows:
            raise DataError(
                f"each column holds the values of the fit, but they make up other rows; {fix}"
            )
        return given.order == self.order


def require_size(table: Table, n_rows: int | None, role: str = "table") -> None:
    if n_rows not in (None, table.n_rows):
        raise DataError(
            f"the {role} has {table.n_rows:,} rows, not {n_rows:,}; pass the {role} of the fit, or "
            "fit the model to this one"
        )


def _bits(table: Table, name: Any) -> Array:
    """The same for a value, whichever kind of frame and of column holds it."""
    column = table.with_labels([name]).column(name)
    if column.levels is None:
        return _bits_of_numbers(column.values)
    numbers = np.array([*map(checks.as_number, column.levels), np.nan])
    bits = _bits_of_numbers(numbers)
    for at in np.flatnonzero(np.isnan(numbers[:-1])):
        text = column.levels[at].encode(errors="surrogatepass")
        bits[at] = int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "little")
    return bits[np.nan_to_num(column.values, nan=-1).astype(np.intp)]


def _bits_of_numbers(values: Array) -> Array:
    # Adding zero turns -0.0 into 0.0.
    bits = (values + 0.0).view(np.uint64)
    half = np.uint64(1) << (_DROPPED_BITS - np.uint64(1))
    rounded = (bits + half) >> _DROPPED_BITS << _DROPPED_BITS
    bits = np.where(values == np.floor(values), bits, rounded)
    bits[np.isnan(values)] = 1
    return bits


def _mixed(bits: Array) -> Array:
    """SplitMix64. pandas has such a hash, but does not promise to keep it."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return np.asarray(bits ^ (bits >> np.uint64(31)))


def _checksum(hashes: Array) -> int:
    """Half of the bits, which is enough to notice a change and too few to undo the hash."""
    return int(hashes.sum(dtype=np.uint64)) >> 32
