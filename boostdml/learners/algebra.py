"""Operations on long arrays, where the plain way in NumPy is slow."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from objectives.base import Array


def even_slices(length: int, most: int) -> list[slice]:
    """None is a short remainder, because a quantile's curvature takes its scale from its points."""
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


def extremes_of(values: Array) -> Array:
    """The positions of a least and a greatest value, passing over NaN."""
    ends = np.array([np.argmin(values), np.argmax(values)])
    if np.isnan(values[ends[0]]) and not np.isnan(values).all():
        return np.array([np.nanargmin(values), np.nanargmax(values)])
    return ends
