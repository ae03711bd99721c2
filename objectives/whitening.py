"""Coordinates in which a loss's outputs are uncorrelated and alike in scale.

A booster sees only the diagonal of the curvature, so it crawls along any direction in which
correlated outputs trade off.
"""

from __future__ import annotations

import numpy as np

from objectives.validation import Array

_SMALLEST_EIGENVALUE = 0.01
"""Of the mean curvature's correlation matrix. Flatter directions stay small."""


def diagonal_scale(matrix: Array) -> Array:
    """The units that give a symmetric matrix a diagonal of ones, where it is not zero."""
    return np.sqrt(np.where(np.diag(matrix) != 0, np.abs(np.diag(matrix)), 1.0))


def whitening(mean_curvature: Array, *, mixes: bool = True) -> Array:
    """Maps whitened scores to raw ones. Unless it ``mixes`` outputs, it only scales them."""
    scale = diagonal_scale(mean_curvature)
    if not mixes:
        return np.diag(1 / scale)
    values, vectors = np.linalg.eigh(mean_curvature / np.outer(scale, scale))
    return vectors / np.sqrt(values.clip(min=_SMALLEST_EIGENVALUE)) / scale[:, None]


def gradient_scale(rotation: Array, mean_squares: Array) -> Array:
    """The spread of each whitened gradient, given the mean outer product of the raw ones.

    XGBoost makes no split whose gain is under a fixed floor, so gradients must be of order one.
    """
    spread = np.sqrt(np.diag(rotation.T @ mean_squares @ rotation).clip(min=0))
    return np.where(spread > 0, spread, 1.0)


def rotate(matrices: Array, rotation: Array) -> Array:
    """``rotation.T @ matrix @ rotation`` for each of ``(points, outputs, outputs)``."""
    size, kept = rotation.shape
    if size == kept == 1:
        return matrices * rotation[0, 0] ** 2
    if size > 4:
        return rotation.T @ matrices @ rotation
    flat = matrices.reshape(len(matrices), size * size) @ np.kron(rotation, rotation)
    return flat.reshape(len(matrices), kept, kept)
