"""Sums of a survival curve over many periods, from its values at a few."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from objectives.base import Array

_EXACT_PERIODS = 32
_SEPARATE_PAYMENTS = 4096
_NODES = 12
"""On a stretch that doubles in length, these interpolate any survival curve to about 1e-9."""


@lru_cache(maxsize=16)
def discounted_sum_weights(horizons: Sequence[int], rate: float) -> tuple[Array, Array]:
    """Periods, and ``(periods, horizons)`` weights for Σ S(s) / (1 + rate)^s over s < horizon."""
    ends = np.array(horizons)
    nodes, weights = [], []
    start = 0
    while start < ends.max():
        stop = 2 * start or min(_EXACT_PERIODS, int(ends.max()))
        periods = np.arange(start, stop)
        chosen, interpolation = (periods, np.eye(stop)) if start == 0 else _interpolation(periods)
        running = np.cumsum(interpolation * np.exp(-np.log1p(rate) * periods)[:, None], axis=0)
        running = np.concatenate([np.zeros((1, len(chosen))), running])
        nodes.append(chosen)
        weights.append(running[np.clip(ends - start, 0, len(periods))].T)
        start = stop
    return np.concatenate(nodes), np.concatenate(weights)


@lru_cache(maxsize=16)
def payment_weights(horizons: Sequence[int], rate: float) -> tuple[Array, Array]:
    """The same sum for a curve with steps: every period, until far ones share their middle one."""
    last = max(horizons)
    far = np.geomspace(min(last, _SEPARATE_PAYMENTS), last, 1000).round()
    edges = np.unique(np.concatenate([np.arange(min(last, _SEPARATE_PAYMENTS)), far, horizons]))
    first, count, force = edges[:-1], np.diff(edges), np.log1p(rate)
    worth = np.exp(-force * first) * (
        np.expm1(-force * count) / np.expm1(-force) if rate else count
    )
    return first + count // 2, worth[:, None] * (first[:, None] < np.array(horizons))


def _interpolation(periods: Array) -> tuple[Array, Array]:
    """Whole periods near Chebyshev's points, and the weights that fill in the rest from them."""
    at = np.unique(np.rint((chebyshev.chebpts1(_NODES) + 1) / 2 * (len(periods) - 1)).astype(int))
    powers = chebyshev.chebvander(np.linspace(-1, 1, len(periods)), len(at) - 1)
    return periods[at], powers @ np.linalg.inv(powers[at])
