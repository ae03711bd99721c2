"""The correction and the degrees of freedom for an estimate that few clusters carry.

The rows on which the representer α is positive are compared with those on which it is negative,
as two arms are. A cluster's leverage h is its share of the sum of αᵀHα on its side, and its
residuals are divided by √(1 − h), as in the CR2 variance of Bell and McCaffrey. If it makes the
share a of the variance, then Satterthwaite's degrees of freedom are 1 / Σ a² / (1 − h). That share
is the one it would make were its rows perfectly correlated, which is the worst case. For a mean
over G even clusters, these are the usual G / (G − 1) and G − 1.
"""

from __future__ import annotations

import numpy as np

from boostdml.data.sample import Sample
from objectives.base import Array

_EVEN, _MANY = 0.8, 30
"""With this share of the usual degrees of freedom, or with so many, the usual formulas serve."""
_MOST_LEVERAGE = 0.9
"""A cluster that carries a whole estimate has no residual left to scale up."""


def small_sample(sample: Sample, information: Array) -> tuple[Array, Array]:
    """A factor on the influence values, ``(rows, estimates)``, and each estimate's freedom.

    ``information`` is αᵀHα with α's sign, in the same shape as the factor.
    """
    assert sample.cluster is not None
    cluster, usual = sample.cluster, sample.n_units - 1

    def by_cluster(values: Array) -> Array:
        return np.array([np.bincount(cluster, sample.weight * column) for column in values.T])

    sides = [by_cluster((sign * information).clip(min=0)) for sign in (-1, 1)]
    on_both = _over(
        sides[0] * _shares(sides[0]) + sides[1] * _shares(sides[1]), sides[0] + sides[1]
    )
    leverage = on_both.clip(max=_MOST_LEVERAGE)
    carried = _shares(by_cluster(np.sqrt(np.abs(information))) ** 2)
    noise = np.sum(carried**2 / (1 - leverage), axis=1)
    is_uneven = noise * min(_EVEN * usual, _MANY) > 1
    # The sample's own covariance is already multiplied by G / (G − 1).
    factor = np.where(is_uneven[:, None], np.sqrt(usual / (usual + 1) / (1 - leverage)), 1.0)
    return factor.T[cluster], 1 / np.where(is_uneven, noise.clip(max=1), 1 / usual)


def _shares(sums: Array) -> Array:
    return _over(sums, sums.sum(axis=1, keepdims=True))


def _over(part: Array, whole: Array) -> Array:
    return part / np.where(whole > 0, whole, np.inf)
