"""DATA to the table that a model reads."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from boostdml.cli import spells as dated
from boostdml.data.spells import SpellColumns
from boostdml.errors import DataError
from boostdml.files.cells import tell
from boostdml.files.read import RawTable, read_cells
from boostdml.files.roles import Roles


@dataclass(frozen=True)
class Export:
    """A file's own columns, and those that ``[spells]`` makes from them."""

    raw: RawTable
    spells: SpellColumns | None
    decimal: str | None

    @cached_property
    def dates(self) -> dated.Dates:
        assert self.spells is not None
        return dated.Dates.read(self.spells, self.raw)

    def is_made(self, name: str) -> bool:
        return self.spells is not None and name in self.spells.made

    def table(self, columns: Sequence[str], roles: Roles) -> pd.DataFrame:
        """Those of the columns that were read or can be made."""
        own = [name for name in columns if name in self.raw.cells and not self.is_made(name)]
        table = self.raw.converted(own, roles, self.decimal)
        for name in filter(self.is_made, columns):
            if name in self.raw.header:
                tell(f"the file's column {name!r} is not used: [spells] makes one of that name")
            table[name] = self._made(name, own, roles)
        return table

    @cached_property
    def counted(self) -> pd.DataFrame:
        return self.dates.periods_and_events().set_axis(self.raw.cells.index)

    def _made(self, name: str, own: Sequence[str], roles: Roles) -> pd.Series:
        spells = self.spells
        assert spells is not None
        if name == "cohort":
            return pd.Series(self.dates.cohorts(), self.raw.cells.index, dtype=object)
        if name == "price_per_period" and spells.price is not None:
            # Beside the other columns, which may show the decimal mark.
            names = list(dict.fromkeys([*own, spells.price]))
            labels = {key: each for key, each in roles.labels.items() if key != spells.price}
            groups = set(roles.groups) - {spells.price}
            roles = replace(
                roles, labels=labels, groups=groups, numbers={*roles.numbers, spells.price}
            )
            price = self.raw.converted(names, roles, self.decimal)[spells.price]
            return dated.price_per_period(spells, price, self.raw)
        if name == "event" and spells.cause is not None:
            roles = Roles(groups={spells.cause}, words={spells.cause: [""]})
            reasons = self.raw.converted([spells.cause], roles, self.decimal)[spells.cause]
            return dated.causes(reasons, self.counted["event"])
        return self.counted[name]


@contextmanager
def opened(
    path: str,
    options: Namespace,
    spells: SpellColumns | None,
    columns: Sequence[str],
    optional: Sequence[str] = (),
) -> Iterator[Export]:
    """A fault that is found in the file, here or by the caller, gets the file's name."""
    piped = path == "-"
    if piped and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError("DATA is -, but nothing is piped to standard input")
    if spells is not None:
        made = [name for name in columns if name in spells.made]
        columns = [name for name in columns if name not in made] + dated.sources(spells, made)
        # The end dates may show the order of day and month in the start dates.
        optional = [*optional, spells.end] if "cohort" in made else optional
    data = sys.stdin.buffer.read() if piped else Path(path).read_bytes()
    try:
        raw = read_cells(
            data, columns, optional=optional, encoding=options.encoding, sheet=options.sheet
        )
        yield Export(raw, spells, options.decimal)
    except DataError as error:
        raise DataError(f"{'standard input' if piped else path}: {error}") from error


def with_options(spells: SpellColumns | None, options: Namespace) -> SpellColumns | None:
    """The flags win over the spec, so that one spec or model serves each new export."""
    given = {key: value for key in ("as_of", "date_order") if (value := getattr(options, key))}
    if spells is None and given:
        flag = "--" + next(iter(given)).replace("_", "-")
        raise ValueError(f"{flag} applies only to the dates of a spec's [spells]")
    return spells and replace(spells, **given)
