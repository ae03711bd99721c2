"""The known chances of a randomised column."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from boostdml.data import checks
from boostdml.data.features import Feature
from boostdml.data.sums import gather, total
from boostdml.data.table import Table, label, require_name
from boostdml.errors import DataError
from objectives.base import Array

_ROUNDING = 0.0101
"""How far chances may be from adding up to 1, as three times 0.33 is."""


@dataclass(frozen=True)
class Assignment:
    column: str
    given: Any
    """``{arm: chance}``, or the chance of arm 1. A chance is a number or a column's name."""

    @classmethod
    def all_of(cls, argument: Any) -> tuple[Assignment, ...]:
        if argument is None:
            return ()
        if not isinstance(argument, Mapping):
            raise TypeError(
                "assignment must map a column to its chances, as {'arm': 0.5} or "
                f"{{'arm': {{'A': 0.5, 'B': 0.5}}}} do, not be {argument!r}"
            )
        return tuple(cls(require_name(column), given) for column, given in argument.items())

    def __post_init__(self) -> None:
        for chance in self._sources:
            if not (isinstance(chance, str) or (checks.is_number(chance) and 0 < chance < 1)):
                raise ValueError(
                    f"assignment gives {self.column!r} the chance {chance!r}; a chance is a number "
                    "strictly between 0 and 1, or the name of a column of them"
                )

    @property
    def _sources(self) -> list[Any]:
        return list(self.given.values()) if isinstance(self.given, Mapping) else [self.given]

    @property
    def chance_columns(self) -> list[str]:
        return [each for each in self._sources if isinstance(each, str)]

    def varying_columns(self, table: Table) -> list[str]:
        """Those of the chances that differ between rows, and so confound the treatment."""
        distinct = {c: gather(np.unique(table.column(c).values)[:2]) for c in self.chance_columns}
        return [c for c, parts in distinct.items() if len(np.unique(np.concatenate(parts))) > 1]

    def chances(self, table: Table) -> dict[float, Array]:
        """Each row's chance of each arm, by the arm's code as a feature."""
        name = self.column
        fix = "fill in the arms that they were assigned to, whatever they went on to get"
        table.refuse(name, np.isnan(table.column(name).values), "randomised", "is missing", fix)
        feature = Feature.learn(table, name)
        arm = feature.encode(table)
        if not isinstance(self.given, Mapping):
            other = (arm != 0) & (arm != 1) | (feature.levels is not None)
            fix = f"give each arm's chance, as in assignment={{{name!r}: {{'A': 0.5, 'B': 0.5}}}}"
            table.refuse(name, other, "randomised", "is not 0/1, True/False or Yes/No", fix)
            treated = _read(table, self.given)
            return {0.0: 1 - treated, 1.0: treated}
        found = {}
        for level, source in self.given.items():
            try:
                code = float(feature.encode_setting(level, 1)[0])
            except DataError:
                code = np.nan
            if code in found or not total(np.count_nonzero(arm == code)):
                raise DataError(
                    f"assignment gives a chance to {label(level)!r}, which is repeated or not in "
                    f"column {name!r}; give each arm in the table once, with chances that add to 1"
                )
            found[code] = _read(table, source)
        fix = "give it one in assignment"
        table.refuse(
            name, ~np.isin(arm, list(found)), "randomised", "has an arm with no chance", fix
        )
        whole = sum(found.values(), np.zeros(table.n_rows))
        fault, fix = "has chances that do not add up to 1", "correct them in assignment"
        table.refuse(name, np.abs(whole - 1) > _ROUNDING, "randomised", fault, fix)
        return {code: chance / whole for code, chance in found.items()}


def _read(table: Table, source: float | str) -> Array:
    if not isinstance(source, str):
        return np.full(table.n_rows, float(source))
    values = checks.numbers(table, source, "assignment")
    fix = "every row needs a chance of every arm; give shares, and leave out rows that had none"
    table.refuse(source, (values <= 0) | (values >= 1), "assignment", "is not between 0 and 1", fix)
    return values
