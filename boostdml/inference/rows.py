"""What a fit knows of each row. It is held out wherever the fit is cross-fitted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from objectives.base import Array


@dataclass(frozen=True)
class RowResults:
    index: Any
    outputs: tuple[str, ...]
    influence: dict[str, Array]
    """By method, ``(rows, components)``."""
    theta: Array
    """``(rows, outputs)``."""
    representer: Array
    """``(rows, components, outputs)``."""
    nuisances: dict[str, Array]
    folds: Array
    """``(rows, repeats)``."""
