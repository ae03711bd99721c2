"""The header row, found by the names of the columns that are wanted."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

from boostdml.data.table import nearest
from boostdml.errors import DataError
from boostdml.files.cells import Row, tell, tidy

_ROWS_SEARCHED = 100


@dataclass(frozen=True)
class Header:
    row: int
    names: tuple[str, ...]
    matches: int
    """How many of the wanted columns it names."""

    @property
    def rank(self) -> tuple[int, bool]:
        """Higher for the likelier header. A title fills only one cell."""
        return self.matches, sum(map(bool, self.names)) > 1


def find_header(rows: Iterable[Row], wanted: Sequence[str]) -> Header:
    """The first of the rows that name the most wanted columns. It has no names if all are blank."""
    keys = [_key(name) for name in wanted]
    candidates = []
    for number, cells in islice(rows, _ROWS_SEARCHED):
        names = tuple(map(tidy, cells))
        if any(names):
            present = {_key(name) for name in names}
            candidates.append(Header(number, names, sum(key in present for key in keys)))
    return max(candidates, key=lambda header: header.rank, default=Header(0, (), -1))


def locate(names: Sequence[str], wanted: Sequence[str]) -> dict[str, int]:
    """Each wanted column's position. An exact name wins over one in another case or spacing."""
    names = [tidy(name) for name in names]
    exact = {tidy(name) for name in wanted}
    by_name, by_key = defaultdict(list), defaultdict(list)
    for at, each in enumerate(names):
        by_name[each].append(at)
        if each not in exact:
            by_key[_key(each)].append(at)
    positions: dict[str, int] = {}
    for name in wanted:
        found = by_name[tidy(name)] or by_key[_key(name)]
        if not found:
            others = [each for each in names if each and each not in exact] or names
            raise DataError(f"there is no column {name!r}; {nearest(name, others)}")
        if len(found) > 1:
            listed = " and ".join(f"{names[at]!r} (column {at + 1})" for at in found[:3])
            raise DataError(f"{name!r} could be {listed}; rename all but one")
        if found[0] in positions.values():
            raise DataError(f"the column {names[found[0]]!r} is asked for under two spellings")
        positions[name] = found[0]
    loose = [
        f"{names[at]!r} as {name!r}" for name, at in positions.items() if names[at] not in exact
    ]
    if loose:
        tell(f"read the column {', '.join(loose)}")
    return positions


def present(names: Sequence[str], optional: Iterable[str]) -> list[str]:
    """Those of the optional columns that a header names."""
    keys = {_key(name) for name in names}
    return [name for name in optional if _key(name) in keys]


def _key(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", tidy(name)).casefold())
