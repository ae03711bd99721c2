"""What a fit learns about itself along the way: warnings, rows of tables, and held-out columns."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from boostdml.errors import InferenceWarning
from objectives.base import Array


@dataclass
class Notes:
    warnings: dict[str, InferenceWarning] = field(default_factory=dict)
    """By topic. Only the first of a topic is kept, so that a curve does not warn at each point."""
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=lambda: defaultdict(list))
    nuisances: dict[str, Array] = field(default_factory=dict)
    """Held-out predictions before any clipping, ``(rows,)``."""
    unclaimed: list[str] = field(default_factory=list)
    """Every message that was not raised for some estimates alone, and so concerns them all."""
    by_estimate: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))

    def warn(self, topic: str, warning: InferenceWarning, rows: Sequence[int] = ()) -> None:
        """``rows`` are those of the summary that it concerns, once they are known."""
        self.warnings.setdefault(topic, warning)
        for messages in [self.by_estimate[row] for row in rows] or [self.unclaimed]:
            messages.append(str(warning))

    @contextmanager
    def claiming(self) -> Iterator[list[str]]:
        """Yields the messages of the warnings that are raised inside."""
        outer, self.unclaimed = self.unclaimed, []
        try:
            yield self.unclaimed
        finally:
            self.unclaimed = outer

    def record(self, table: str, /, **row: Any) -> None:
        self.tables[table].append(row)
