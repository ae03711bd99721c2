"""How much of a loss's gradient is left for omitted variables to explain.

It is the mean of gᵀ H̄⁻¹ g, where H̄ is the mean curvature given the features. A row's own curvature
will not do, since it can depend on the outcome and be singular. H̄ is taken within cells of rows
whose features predict a like curvature. The answer is then the residual variance for squared error,
and tends to the number of outputs for a right likelihood, whatever the cells are.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.sums import total, weighted_mean
from boostdml.learners.algebra import chunks, inverse, inverse_root, solve_scaled
from boostdml.learners.linear.basis import Basis
from boostdml.learners.linear.terms import Inputs
from objectives.base import Array
from objectives.whitening import rotate

_ROWS_PER_CELL = 150
_MOST_CELLS = 20
_ROWS_PER_PREDICTOR = 50
_MOST_PREDICTORS = 60
_BINS = 512
_RANGE = 4.0
"""Of the bins, in standard deviations."""


def noise_terms(
    gradient: Array, curvature: Array, theta: Array, points: Points, basis: Basis, sample: Sample
) -> Array:
    """Terms with that mean, ``(rows,)``. Their spread allows for H̄ being estimated."""
    weight = sample.estimating_weight
    root = inverse_root(weighted_mean(curvature, weight))
    gradient, curvature = gradient @ root, rotate(curvature, root)
    size = np.einsum("rii->r", curvature)
    if weighted_mean(np.abs(size - root.shape[1]), weight) < 1e-9:
        return np.sum(gradient**2, axis=1)
    n_rows = int(total(np.count_nonzero(weight)))
    n_cells = int(np.clip(n_rows // _ROWS_PER_CELL, 1, _MOST_CELLS))
    predictors = partial(_predictors, theta, points, basis, n_rows // _ROWS_PER_PREDICTOR)
    cell = _cells(_fitted(size, predictors, weight), weight, n_cells)
    terms = np.zeros(len(weight))
    for each in range(n_cells):
        rows = np.flatnonzero(cell == each)
        if not total(weight[rows].sum()):
            continue
        typical = weighted_mean(curvature[rows], weight[rows])
        steps = gradient[rows] @ inverse(typical)
        spread = weighted_mean(steps[:, :, None] * steps[:, None, :], weight[rows])
        terms[rows] = np.sum(steps * gradient[rows], axis=1)
        terms[rows] -= np.einsum("rij,ij->r", curvature[rows] - typical, spread)
    return terms


def _predictors(theta: Array, points: Points, basis: Basis, most: int, rows: Array) -> Array:
    """θ, the first linear columns of the basis, and the squares of both, ``(predictors, rows)``."""
    linear = np.flatnonzero(np.isin(basis.kinds, ("line", "flag", "level")))
    linear = linear[np.argsort(basis.kinds[linear] == "level", kind="stable")]
    linear = linear[: min(most, _MOST_PREDICTORS) // 2]
    columns, own = (
        Inputs.of(basis, points.matrix(rows), linear.tolist()).base[linear],
        theta[rows].T,
    )
    return np.vstack([np.ones(len(rows)), own, own**2, columns, columns**2])


def _fitted(values: Array, predictors: Callable[[Array], Array], weight: Array) -> Array:
    """Least squares, a chunk of rows at a time: all the predictors would outweigh the table."""
    pieces = [chunk for _, chunk in chunks(np.arange(len(values)))]
    size = len(predictors(np.arange(0))) + 1
    sums = np.zeros((size, size))
    for rows in pieces:
        scaled = np.vstack([predictors(rows), values[rows]]) * np.sqrt(weight[rows])
        sums += scaled @ scaled.T
    sums = total(sums)
    coefficients = solve_scaled(sums[:-1, :-1], sums[:-1, -1], 1e-10)
    return np.concatenate([np.empty(0), *(coefficients @ predictors(rows) for rows in pieces)])


def _cells(index: Array, weight: Array, n_cells: int) -> Array:
    """Of about equal weight. A histogram stands in for quantiles, as workers can sum it."""
    centred = index - weighted_mean(index, weight)
    scaled = centred / (np.sqrt(weighted_mean(centred**2, weight)) or 1.0)
    position = np.rint((scaled / _RANGE).clip(-1, 1) * (_BINS // 2)).astype(np.intp) + _BINS // 2
    mass = total(np.bincount(position, weight, _BINS + 1))
    middle = (np.cumsum(mass) - mass / 2) / mass.sum()
    return (middle * n_cells).astype(np.intp).clip(max=n_cells - 1)[position]
