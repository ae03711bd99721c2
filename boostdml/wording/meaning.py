"""What a number stands for, and the phrases that every target's description is built from."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from boostdml.data import checks
from boostdml.data.table import Table, flag, label
from boostdml.guards.arms import numbers_in
from boostdml.inference.units import Unit
from boostdml.losses.base import Loss

_PERIODS = re.compile(r"(?<![a-z])(hour|day|week|month|quarter|year)s?(?![a-z])")
_MULTIPLES = re.compile(
    r"\d|(?<![a-z])(half|semi|bi|two|three|four|six|ten|cycles?|blocks?)(?![a-z])"
)
"""A column such as ``half_years`` or ``28_day_cycles`` names a unit that it does not count."""


@dataclass(frozen=True)
class Meaning:
    noun: str
    """Such as "the share still there after 12 months"."""
    unit: Unit
    null: float | None = None
    """The value that means no effect or no difference. A level has none."""
    change: str = ""
    """For an effect, what is done, such as "adding 1 to price"."""
    outcome: str = ""
    """And the noun that it is done to."""
    where: tuple[str, ...] = ()
    """What marks its rows, such as "age is 40"."""
    by: tuple[str, ...] = ()
    """The columns of its groups, when it stands for all of them."""
    causes: tuple[str, ...] = ()
    """The columns that must be as good as random, for it to be true."""
    notes: tuple[str, ...] = ()
    depth: int = 0
    """Of its arithmetic: 1 for a ratio of two means, and 2 for a ratio of two such ratios."""
    is_known: bool = True
    """False if it rests on a user's own code, which may give a level or an effect."""

    @property
    def is_formula(self) -> bool:
        return self.depth > 0

    @property
    def phrase(self) -> str:
        """The noun with its rows."""
        where = f" where {listed(self.where)}" if self.where else ""
        return self.noun + where + (f", by {listed(self.by)}" if self.by else "")

    @property
    def details(self) -> dict[str, Any]:
        """What a result keeps, to show the number. One that may be an effect keeps its test."""
        null = 0.0 if self.null is None and not self.is_known else self.null
        return {"unit": (self.unit.kind, self.unit.of), "null": null}

    def qualified(self, words: str, *causes: str) -> Meaning:
        return replace(
            self,
            noun=f"{self.noun} {words}",
            outcome=self.outcome and f"{self.outcome} {words}",
            causes=(*self.causes, *causes),
        )

    def under(self, at: Mapping[str, Any] | None) -> Meaning:
        """With the columns of a target's ``at`` set."""
        if not at:
            return self
        settings = [
            f"{name} set to {'given values' if np.ndim(value) else quoted(value)}"
            for name, value in at.items()
        ]
        return self.qualified(f"with {listed(settings)} for all", *at)

    def effect_of(self, change: str, cause: str, scale: str = "difference") -> Meaning:
        outcome = f"the odds behind {self.noun}" if scale == "odds_ratio" else self.noun
        found = replace(self, change=change, outcome=outcome, causes=(*self.causes, cause))
        if scale == "difference":
            noun = f"the effect of {change} on {outcome}"
            return replace(found, noun=noun, unit=self.unit.difference, null=0.0, is_known=True)
        noun = f"the factor by which {change} multiplies {outcome}"
        return replace(found, noun=noun, unit=Unit("ratio", self.unit.of), null=1.0, is_known=True)

    def noting(self, *notes: str) -> Meaning:
        return replace(self, notes=(*self.notes, *notes))


@dataclass(frozen=True)
class Context:
    """What the words depend on, besides the target."""

    loss: Loss
    table: Table
    period: str | None = None
    """Such as "month", where the column ``periods`` was counted from dates."""
    _flags: dict[str, tuple[str, str] | None] = field(default_factory=dict)

    def period_of(self, loss: Loss) -> str:
        """Any other time column may have its unit in its name, as ``tenure_months`` does."""
        time = str(getattr(loss, "time", ""))
        if time == "periods" and self.period:
            return self.period
        named = _PERIODS.findall(time.lower())
        return named[0] if len(named) == 1 and not _MULTIPLES.search(time.lower()) else "period"

    def no_and_yes(self, column: str) -> tuple[str, str] | None:
        if column not in self._flags:
            self._flags[column] = no_and_yes(self.table, column)
        return self._flags[column]

    def switch(self, column: str, levels: Sequence[Any] | None) -> str:
        """The change from the control arm to the treated one."""
        control, treated = (self.no_and_yes(column) or (0, 1)) if levels is None else levels
        return f"changing {column} from {quoted(control)} to {quoted(treated)}"


def no_and_yes(table: Table, column: str) -> tuple[str, str] | None:
    """How a column spells its two values, if it holds only no, yes and blanks."""
    levels = table.column(column).levels
    if levels is None:
        if not checks.is_binary(np.nan_to_num(numbers_in(table, column))):
            return None
        return ("False", "True") if table.series(column).dtype.kind == "b" else ("0", "1")
    spelled = {flag(each): each for each in levels}
    return (spelled[0], spelled[1]) if spelled.keys() == {0, 1} else None


def quoted(level: Any) -> str:
    """A level in a sentence, where bare text could be taken for one of the sentence's words."""
    text = f"{level:.10g}" if isinstance(level, float) else label(level)
    return f"“{text}”" if np.isnan(checks.as_number(text)) else text


def listed(items: Sequence[Any]) -> str:
    *most, last = map(str, items)
    return f"{', '.join(most)} and {last}" if most else last


def counted(number: float, noun: str) -> str:
    return f"{number:,.12g} {noun}{'s' * (number != 1)}"


def percentile(q: float) -> str:
    rank = f"{100 * q:.10g}"
    ending = {"1": "st", "2": "nd", "3": "rd"}.get(rank[-1], "th")
    is_teen = rank[-2:-1] == "1"
    return "median" if q == 0.5 else f"{rank}{'th' if is_teen else ending} percentile"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]
