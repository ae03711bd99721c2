"""The correction and the degrees of freedom for an estimate that few clusters carry.

The rows on which the representer α is positive are compared with those on which it is negative, as
two arms are, and a cluster's leverage h is its share of the sum of αᵀHα on its side. Both figures
take each cluster's rows as perfectly correlated, which is the worst case. A cluster's residual then
has the variance 1 − 2h + Σh², by whose root it is divided, as in Bell and McCaffrey's CR2. The
degrees of freedom are Satterthwaite's. For a mean over G even clusters, these are the usual
G / (G − 1) and G − 1.
"""

from __future__ import annotations

import numpy as np

from boostdml.data.sample import Sample
from objectives.base import Array

_EVEN, _MANY = 0.8, 30
"""With this share of the usual degrees of freedom, or with so many, the usual formulas serve."""
_LEAST_KEPT = 0.1
"""A cluster that carries a whole estimate has no residual left to scale up."""


def small_sample(sample: Sample, information: Array) -> tuple[Array, Array]:
    """A factor on the influence values, ``(rows, estimates)``, and each estimate's freedom.

    ``information`` is αᵀHα with α's sign, in the same shape as the factor.
    """
    assert sample.cluster is not None
    cluster, usual = sample.cluster, sample.n_units - 1
    factor, freedom = np.ones(information.shape), np.full(information.shape[1], float(usual))
    for at, signed in enumerate(information.T):
        sides = np.column_stack(
            [np.bincount(cluster, sample.weight * (sign * signed).clip(min=0)) for sign in (-1, 1)]
        )
        if not sides.any():
            continue
        share, mixture = _normalised(sides, axis=0), _normalised(sides, axis=1)
        of_mean = np.sum(mixture @ (share.T @ share) * mixture, axis=1)
        kept = (1 - 2 * np.sum(share * mixture, axis=1) + of_mean).clip(min=_LEAST_KEPT)
        mass = np.bincount(cluster, sample.weight * np.sqrt(np.abs(signed)))
        own = _satterthwaite((mass / mass.sum()) ** 2 / kept, share, mixture)
        if own < min(_EVEN * usual, _MANY):
            # The sample's own covariance is already multiplied by G / (G − 1).
            factor[:, at] = np.sqrt(usual / (usual + 1) / kept)[cluster]
            freedom[at] = max(own, 1.0)
    return factor, freedom


def _satterthwaite(weight: Array, share: Array, mixture: Array) -> float:
    """(tr M)² / tr M², for a variance that is the clusters' squared residuals times ``weight``.

    The residuals are R times the errors, with R = I − mixture shareᵀ, and M = diag(weight) R Rᵀ.
    As R Rᵀ = I + U C Uᵀ for a U of four columns, no matrix of clusters by clusters is needed.
    """
    basis, identity = np.hstack([mixture, share]), np.eye(2)
    core = np.block([[share.T @ share, -identity], [-identity, 0 * identity]])
    once, twice = (core @ (basis.T * weight**power) @ basis for power in (1, 2))
    trace = weight.sum() + np.trace(once)
    squares = weight @ weight + 2 * np.trace(twice) + np.trace(once @ once)
    return float(trace**2 / squares) if squares > 0 else 1.0


def _normalised(sums: Array, axis: int) -> Array:
    whole = sums.sum(axis=axis, keepdims=True)
    return sums / np.where(whole > 0, whole, np.inf)
