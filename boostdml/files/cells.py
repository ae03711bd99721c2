"""The cells of a file, and the words in which messages point to them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from boostdml.data.table import label
from objectives.base import Array
from objectives.messages import warn

Cell = str | float
"""Text, or a number that a workbook stored as one. An empty cell is empty text."""

Row = tuple[int, Sequence[Cell]]
"""A row's number as an editor or a spreadsheet shows it, and its cells."""


class Uncalculated(str):
    """The text of a formula whose value the workbook does not store."""


class Spanned(str):
    """An empty cell that is merged with one to its left, whose value a spreadsheet shows in it."""


_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u200b\u200e\u200f\ufeff]")


def tidy(cell: Cell) -> str:
    """A cell's text without padding or invisible marks, and with its accents composed."""
    if not isinstance(cell, str):
        return label(cell)
    if cell.isascii() and cell.isprintable():
        return cell.strip()
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).strip()


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def name_rows(numbers: Sequence[int] | Array) -> str:
    if len(numbers) == 1:
        return f"row {numbers[0]}"
    return f"{len(numbers):,} rows (first: row {numbers[0]})"


def tell(message: str) -> None:
    warn(message)


class Note(UserWarning):
    """Says how something ordinary was read, and asks for no action."""


def note(message: str) -> None:
    warn(message, Note)


@dataclass(frozen=True)
class Cells:
    """One column, held as its distinct values so that each is examined once."""

    name: str
    values: list[Cell]
    codes: Array
    """Each row's position in ``values``."""
    rows: Array
    expected: Collection[str] = ()
    """See ``Roles.words``."""

    @classmethod
    def of(cls, name: str, column: pd.Series, expected: Collection[str] = ()) -> Cells:
        raw_codes, raw = pd.factorize(column.to_numpy(dtype=object, na_value=""))
        tidied = [tidy(cell) if isinstance(cell, str) else cell for cell in raw]
        codes, values = pd.factorize(np.array(tidied, dtype=object))
        return cls(name, list(values), codes[raw_codes], column.index.to_numpy(), expected)

    @property
    def counts(self) -> Array:
        return np.bincount(self.codes, minlength=len(self.values))

    def unexpected(self, marked: Sequence[bool] | Array) -> Array:
        """Those of the marked values that call for a warning."""
        if not self.expected:
            return np.asarray(marked)
        return np.asarray(marked) & [
            tidy(each).lower() not in self.expected for each in self.values
        ]

    def describe(self, marked: Sequence[bool] | Array) -> str:
        """The first of the marked values, and the rows that hold any of them."""
        return self.describe_rows(np.asarray(marked)[self.codes])

    def describe_rows(self, marked: Array) -> str:
        """The same, where it is the rows that are marked."""
        rows = np.flatnonzero(marked)
        first = tidy(self.values[self.codes[rows[0]]])
        shown = quoted(first) if first else "a blank"
        others = " or the like" if np.ptp(self.codes[rows]) else ""
        return f"column {self.name!r} holds {shown}{others} in {name_rows(self.rows[rows])}"
