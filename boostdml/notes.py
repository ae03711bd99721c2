"""What a fit learns about itself along the way: warnings, rows of tables, and held-out columns."""

from __future__ import annotations

from collections import defaultdict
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

    def warn(self, topic: str, warning: InferenceWarning) -> None:
        self.warnings.setdefault(topic, warning)

    def record(self, table: str, /, **row: Any) -> None:
        self.tables[table].append(row)
