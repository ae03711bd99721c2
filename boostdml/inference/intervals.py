"""Intervals, bands and tests from estimates and their covariance."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from objectives.base import Array

_NEAR_AN_END = 4.0
"""In standard errors: about 16 events, below which a symmetric interval covers too seldom."""
_DRAWS = 20_000
_BATCHES = 10
_THINNEST = 1e-8
"""The least eigenvalue of the correlations that a Wald test uses."""
_THINNEST_OF_CURVE = 0.05
"""A curve's horizons all but determine each other. Along their thin directions second-order errors
outweigh the variance, and a true curve would be rejected most of the time."""


def critical_value(level: float, freedom: float | None) -> float:
    tail = (1 + level) / 2
    return float(special.ndtri(tail) if freedom is None else special.stdtrit(freedom, tail))


def of_shares(share: Array, error: Array, critical: Array | float) -> Array:
    """The two ends: symmetric as a rule, but Wilson's near 0 or 1, which never passes them."""
    inside = share.clip(0, 1)
    # A share of 0 with an error of 1 / n counts as one of n people.
    spread = np.maximum(inside * (1 - inside), error)
    pull = critical**2 * np.divide(error**2, spread, out=error.copy(), where=spread > 0)
    reach = np.sqrt(pull * inside * (1 - inside) + pull**2 / 4)
    wilson = (inside + pull / 2 + np.outer([-1, 1], reach)) / (1 + pull)
    # Within half an error of an end, the end itself is not ruled out.
    wilson = np.where([inside <= error / 2, inside >= 1 - error / 2], [[0], [1]], wilson)
    is_near = np.minimum(inside, 1 - inside) <= np.maximum(_NEAR_AN_END, critical) * error
    return np.where(is_near, wilson.clip(0, 1), share + np.outer([-1, 1], critical * error))


def two_sided_p(z_scores: Array, freedom: int | None) -> Array:
    below = -np.abs(z_scores)
    return 2 * (special.ndtr(below) if freedom is None else special.stdtr(freedom, below))


def as_student(critical: float, freedom: ArrayLike) -> Array:
    """The values of t that leave the same tail as a normal critical value."""
    return -special.stdtrit(freedom, special.ndtr(-critical))


def as_normal(t_scores: Array, freedom: ArrayLike) -> Array:
    """The sizes of the normal scores that leave the same tails."""
    return -special.ndtri(special.stdtr(freedom, -np.abs(t_scores)))


def largest_deviations(covariance: Array, freedom: int | None) -> Array:
    """Sorted draws of the largest standardised error among all the estimates.

    This is the multiplier bootstrap with normal multipliers. A sum of influence values times such
    multipliers is exactly normal with this covariance, so the rows themselves are not needed.
    """
    error = np.sqrt(np.diag(covariance))
    unit = np.where(error > 0, error, np.inf)
    values, vectors = np.linalg.eigh(covariance / unit / unit[:, None])
    root = (vectors * np.sqrt(values.clip(min=0)))[:, values > 1e-12].T
    generator = np.random.default_rng(0)
    shape = (_DRAWS // _BATCHES, len(root))
    batches = (generator.standard_normal(shape) @ root for _ in range(_BATCHES))
    largest = np.concatenate([np.abs(each).max(axis=1) for each in batches])
    if freedom is not None:
        largest /= np.sqrt(generator.chisquare(freedom, len(largest)) / freedom)
    return np.sort(largest)


def wald(
    gaps: Array, covariance: Array, freedom: float | None, is_curve: bool
) -> tuple[float, int, float]:
    """The statistic, its degrees of freedom (the rank) and its p-value."""
    error = np.sqrt(np.diag(covariance))
    unit = np.where(error > 0, error, np.inf)
    values, vectors = np.linalg.eigh(covariance / unit / unit[:, None])
    kept = values > (_THINNEST_OF_CURVE if is_curve else _THINNEST)
    rank = int(kept.sum())
    if rank == 0 or (freedom is not None and rank > freedom):
        raise ValueError("these estimates do not vary independently enough to be tested jointly")
    statistic = float(np.sum((gaps / unit @ vectors[:, kept]) ** 2 / values[kept]))
    if freedom is None:
        return statistic, rank, float(special.chdtrc(rank, statistic))
    # Hotelling's form, which allows for a covariance estimated from few clusters.
    rest = freedom - rank + 1
    return statistic, rank, float(special.fdtrc(rank, rest, statistic * rest / (freedom * rank)))
