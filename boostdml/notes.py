"""What a fit learns about itself along the way: warnings, rows of tables, and held-out columns."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from boostdml.errors import InferenceWarning
from objectives.base import Array

_NAMED = 3
"""A topic gives so many warnings at most, and each names so many others that it stands for."""


class Concern(NamedTuple):
    """What a warning is about."""

    topic: str
    subject: str
    """A target. For a warning about the whole fit, its message without the numbers."""
    place: str = ""
    """A group of the target, or one of its estimates."""


class Comparison(NamedTuple):
    """Two arms that an effect has set against each other."""

    name: str
    column: str
    codes: tuple[float, float]
    """Of the control and the treated arm."""
    among: str
    rows: Array
    """Marks those of the effect's group, in any arm."""
    sources: dict[int, Array]
    """The effect's derivative in each mean behind it."""
    part: str | None
    """See ``Effect.part_compared``."""


@dataclass
class Notes:
    warnings: dict[Concern, InferenceWarning] = field(default_factory=dict)
    """The first for each concern."""
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=lambda: defaultdict(list))
    nuisances: dict[str, Array] = field(default_factory=dict)
    """Held-out predictions before any clipping, ``(rows,)``."""
    propensities: dict[tuple[str, float], Array] = field(default_factory=dict)
    """The chance of a column's level, by its code, where a representer has used it."""
    log_odds: dict[tuple[str, float], tuple[Any, int]] = field(default_factory=dict)
    """For each chance that was learned, its ``Ensemble``, and -1 if that is the other level's."""
    comparisons: list[Comparison] = field(default_factory=list)
    unclaimed: list[str] = field(default_factory=list)
    """Every message that was not raised for some estimates alone, and so concerns them all."""
    by_estimate: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))
    estimates: Sequence[tuple[str, str]] = ()
    """The target and the name of each row of the summary, once they are known."""
    claimants: tuple[str, ...] = ()
    """The target that is being estimated, and the groups that it is within."""

    def warn(self, topic: str, warning: InferenceWarning, rows: Sequence[int] = ()) -> None:
        """``rows`` are those of the summary that it concerns, once they are known."""
        if rows:
            concern = Concern(topic, *self.estimates[rows[0]])
        elif self.claimants:
            concern = Concern(topic, self.claimants[0], ", ".join(self.claimants[1:]))
        else:
            concern = Concern(topic, re.sub(r"(?<![\w'=])\d[\d.,]*", "", str(warning)))
        self.warnings.setdefault(concern, warning)
        for messages in [self.by_estimate[row] for row in rows] or [self.unclaimed]:
            messages.append(str(warning))

    @contextmanager
    def claiming(self, claimant: str) -> Iterator[list[str]]:
        """Yields the messages of the warnings that are raised inside, for a target or a group."""
        outer = self.unclaimed, self.claimants
        self.unclaimed, self.claimants = [], (*self.claimants, claimant)
        try:
            yield self.unclaimed
        finally:
            self.unclaimed, self.claimants = outer

    def digest(self) -> list[InferenceWarning]:
        """One warning for each topic and subject, so that 36 cohorts do not give 36 of them."""
        topics: dict[str, dict[str, list[Concern]]] = defaultdict(lambda: defaultdict(list))
        for concern in self.warnings:
            topics[concern.topic][concern.subject].append(concern)
        found = []
        for subjects in topics.values():
            names = list(subjects)
            for at, name in enumerate(names[:_NAMED]):
                first, *rest = subjects[name]
                further = names[_NAMED:] if at == _NAMED - 1 else []
                others = [each.place for each in rest] + further
                found.append(_standing_for(self.warnings[first], others))
        return found

    def record(self, table: str, /, **row: Any) -> None:
        self.tables[table].append(row)

    def include(self, other: Notes, /, *, without: Collection[str] = (), **labels: Any) -> None:
        """Takes another fit's new warnings, and its tables' rows with some further columns."""
        self.warnings |= {c: w for c, w in other.warnings.items() if c not in self.warnings}
        for table, rows in other.tables.items():
            if table not in without:
                self.tables[table] += [row | labels for row in rows]


def _standing_for(warning: InferenceWarning, others: Iterable[str]) -> InferenceWarning:
    names = [each or "the whole table" for each in others]
    if not names:
        return warning
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return type(warning)(
        f"{warning}. Likewise for {'; '.join(names[:_NAMED])}{more}: see summary(details=True)"
    )
