"""Positive semidefinite stand-ins for a stack of symmetric matrices."""

from __future__ import annotations

import numpy as np

from objectives.validation import Array

# A matrix of low rank is indefinite by rounding error half the time, and needs no repair.
_ROUNDING = 1e-13


def nearest_semidefinite(matrices: Array) -> Array:
    """Set negative eigenvalues to zero. If there are none, return ``matrices`` itself."""
    rows = np.flatnonzero(_indefinite(matrices))
    if not len(rows):
        return matrices
    repaired = matrices.copy()
    repaired[rows] = _without_negative_eigenvalues(matrices[rows])
    return repaired


def _indefinite(matrices: Array) -> Array:
    """Cholesky's elimination on all rows at once: far cheaper than their eigenvalues."""
    size = matrices.shape[1]
    rest = {(i, j): matrices[:, i, j] for i in range(size) for j in range(i)}
    pivots = [matrices[:, i, i] * (1 + _ROUNDING) for i in range(size)]
    found = np.zeros(len(matrices), dtype=bool)
    for step in range(size):
        pivot = pivots[step]
        found |= pivot < 0
        for i in range(step + 1, size):
            found |= (pivot == 0) & (rest[i, step] != 0)
            ratio = rest[i, step] / np.where(pivot > 0, pivot, np.inf)
            pivots[i] = pivots[i] - ratio * rest[i, step]
            for j in range(step + 1, i):
                rest[i, j] = rest[i, j] - ratio * rest[j, step]
    return found


def _without_negative_eigenvalues(matrices: Array) -> Array:
    size = matrices.shape[1]
    if size == 1:
        return np.zeros_like(matrices)
    if size == 2:
        first, second = matrices[:, 0, 0], matrices[:, 1, 1]
        centre = (first + second) / 2
        radius = np.hypot((first - second) / 2, matrices[:, 1, 0])
        # Less its smaller eigenvalue, the matrix is 2 · radius times the projector on the larger.
        shifted = matrices - (centre - radius)[:, None, None] * np.eye(2)
        shifted[:, [0, 1], [0, 1]] = np.maximum(shifted[:, [0, 1], [0, 1]], 0)
        factor = np.maximum(centre + radius, 0) / np.where(radius > 0, 2 * radius, 1)
        return factor[:, None, None] * shifted
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0)[:, None, :]) @ vectors.transpose(0, 2, 1)


def shrink_to_semidefinite(matrices: Array) -> Array:
    """A repair that commutes with a change of each output's units, as the nearest matrix does not.

    Negative diagonal entries become zero, and the others shrink to correlations of at most one.
    That can overstate the mean curvature in a weakly identified direction.
    If no matrix is indefinite, return ``matrices`` itself.
    """
    rows = np.flatnonzero(_indefinite(matrices))
    if not len(rows):
        return matrices
    broken = matrices[rows]
    root = np.sqrt(np.maximum(np.diagonal(broken, axis1=1, axis2=2), 0))
    bound = root[:, :, None] * root[:, None, :]
    correlations = broken.clip(-bound, bound) / np.where(bound > 0, bound, 1)
    repaired = matrices.copy()
    repaired[rows] = bound * nearest_semidefinite(correlations)
    return repaired
