"""Matrix operations where the plain way in NumPy is slow, or fails on a flat direction."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from objectives.base import Array
from objectives.whitening import diagonal_scale

_CHUNK = 8192
"""Points evaluated at once. Fewer cost more in calls than they gain from the cache."""


def even_slices(length: int, most: int) -> list[slice]:
    """Of nearly equal length: on a short last slice, a quantile's bandwidth would be noisy."""
    count = -(-length // most)
    ends = [at * length // max(count, 1) for at in range(count + 1)]
    return [slice(*pair) for pair in pairwise(ends)]


def times(vectors: Array, matrix: Array) -> Array:
    """``vectors @ matrix``, which NumPy is slow at where the vectors have one entry."""
    return vectors * matrix if len(matrix) == 1 else vectors @ matrix


def product(small: Array, large: Array) -> Array:
    """``small @ large``, worked in the precision of the second so that it is never copied."""
    if small.dtype == large.dtype:
        return small @ large
    # A gradient has the units of the outcome, which may lie beyond single precision's range.
    size = np.abs(small).max(initial=0) or 1.0
    return ((small / size).astype(large.dtype) @ large).astype(float) * size


def inverse(matrix: Array) -> Array:
    """Of a positive semi-definite matrix. Directions with no curvature get no step."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return np.linalg.pinv(matrix, rcond=1e-12, hermitian=True)
    root = lapack.dtrtri(factor, lower=True)[0]
    return root.T @ root


def solve(matrix: Array, right: Array) -> Array:
    """``inverse(matrix) @ right``, in a fifth of the time."""
    # The transpose is the same matrix, in the order that LAPACK works in.
    solution, failed = lapack.dposv(matrix.T, right, lower=True)[1:]
    return inverse(matrix) @ right if failed else solution


def solve_and_diagonal(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Also gives the diagonal of the inverse."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed:
        whole = inverse(matrix)
        return whole @ right, np.diag(whole)
    root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return root @ right @ root, np.einsum("ij,ij->j", root, root)


def solve_scaled(matrix: Array, right: Array, tolerance: float = 1e-12) -> Array:
    """The least-norm solution of a symmetric system whose unknowns have any units."""
    scale = diagonal_scale(matrix)
    scaled = np.linalg.pinv(matrix / np.outer(scale, scale), rcond=tolerance, hermitian=True)
    return scaled / np.outer(scale, scale) @ right


def inverse_root(matrix: Array, tolerance: float = 1e-10) -> Array:
    """Columns, orthonormal under a semi-definite matrix, that span all but its flat directions."""
    scale = diagonal_scale(matrix)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    kept = values > tolerance * max(values.max(initial=0), 1.0)
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]


def chunks(indices: Array) -> Iterator[tuple[slice, Array]]:
    return ((part, indices[part]) for part in even_slices(len(indices), _CHUNK))


def quotient(top: Array, bottom: Array) -> Array:
    """``top / bottom``, and 0 where the bottom is not positive, as where no row has weight."""
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)
