"""How boldly to boost, and when to stop. More rows bear bolder steps and deeper trees."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from objectives.base import Objective

LARGEST_STEP = 10.0
"""In standard deviations of the gradient. It binds only where the curvature has all but gone."""
LARGEST_LOG_STEP = 2.0
_ROWS_IN_LEAF = 20.0
"""Points without curvature still have a gradient, so a leaf must hold real curvature."""
_EVENTS_IN_LEAF = 5.0
_NEGLIGIBLE = 1e-8
"""A fall in the held-out loss, as a share of all that has been gained on a constant."""


def usual_rate(n_rows: float) -> float:
    return float(np.clip(0.1 + 0.1 * _decades(n_rows), 0.1, 0.3))


def usual_depth(n_rows: float) -> int:
    return int(np.clip(3.5 + 1.5 * _decades(n_rows), 3, 6))


def leaf_limits(objective: Objective, row: float) -> tuple[float, float]:
    """The least curvature in a leaf, and its penalty, in rows whose own curvature is ``row``.

    On a log scale curvature counts events. Where rows have many on average, those that have few
    could never fill a leaf.
    """
    if not (objective.log_outputs.all() and row > 0):
        return _ROWS_IN_LEAF, 1.0
    rows_per_event = objective._smallest_event() / row
    return min(_ROWS_IN_LEAF, _EVENTS_IN_LEAF * rows_per_event), min(1.0, rows_per_event)


def has_stalled(
    curve: Sequence[float], patience: int, constant_loss: float, tolerance: float = 0.0
) -> bool:
    """``curve`` is the held-out loss after each round, from none.

    A fall by less than the share ``tolerance`` of it is not worth more rounds.
    """
    best_round = int(np.argmin(curve))
    patience += best_round // 10
    if len(curve) <= patience:
        return False
    # Where the features fix the outcome, the loss could fall by a steady share for ever.
    worthwhile = max(tolerance * abs(curve[-1]), _NEGLIGIBLE * (constant_loss - curve[best_round]))
    return min(curve[:-patience]) - min(curve[-patience:]) <= worthwhile


def _decades(n_rows: float) -> float:
    return float(np.log10(max(n_rows, 1) / 1000))
