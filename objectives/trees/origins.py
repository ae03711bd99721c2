"""Keeps the digits of large numbers, such as timestamps, in a booster's single precision."""

from __future__ import annotations

import numpy as np

from objectives.validation import Array

_SAMPLED = 1000
_ENOUGH_KEPT = 0.99
_ROUNDING = 1e-13
"""Values that differ by less than this share are the same number, computed in two ways."""


def origin_of(values: Array) -> float:
    """What to subtract from a feature so that its values stay apart. Usually that is 0."""
    sample = values[:: max(len(values) // _SAMPLED, 1)]
    distinct = np.unique(sample[np.isfinite(sample)])
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > _ROUNDING * np.abs(distinct)]

    def kept(origin: float) -> int:
        return len(np.unique((distinct - origin).astype(np.float32)))

    if kept(0.0) >= _ENOUGH_KEPT * len(distinct):
        return 0.0
    return float(max(np.quantile(distinct, [0.5, 0.1, 0.9], method="lower"), key=kept))
