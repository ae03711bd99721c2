"""Newton's method for a model that is linear in the columns of a design."""

from __future__ import annotations

from functools import partial

import numpy as np

from boostdml.data.sums import gather, in_step, total
from boostdml.learners.algebra import inverse_root, solve, solve_scaled
from boostdml.learners.risk import Risk
from boostdml.learners.structure import Structure
from objectives.base import Array
from objectives.whitening import whitening

WEAKEST_EXACT = 0.1
"""Where the exact Hessian is less than this share of the curvature, its inverse is noise."""
_GRAM_POINTS = 2048  # Summed in single precision, before rounding can build up.


def block_whitening(mean_curvature: Array, structure: Structure) -> Array:
    """Maps whitened scores to raw ones. It mixes only outputs that share a structure."""
    rotation = np.zeros_like(mean_curvature)
    for block in structure.blocks:
        part = np.ix_(block.outputs, block.outputs)
        rotation[part] = whitening(mean_curvature[part], mixes=structure.mixes_outputs)
    return rotation


def gram(design: Array, matrices: Array) -> Array:
    """The Hessian in the coefficients, output by output, from weighted Hessians at the points."""
    return total(own_gram(design, matrices))


def own_gram(design: Array, matrices: Array) -> Array:
    """``gram`` of this process's points."""
    size, n_outputs = len(design), matrices.shape[1]
    out = np.zeros((n_outputs, size, n_outputs, size))
    for first in range(n_outputs):
        for second in range(first + 1):
            block = (design * matrices[:, first, second]) @ design.T
            out[first, :, second] = out[second, :, first] = block
    return out.reshape(n_outputs * size, n_outputs * size)


def quick_gram(design: Array, curvature: Array) -> Array:
    """``gram`` of this process's points in single precision, for whitened, semi-definite matrices.

    It only sets the direction of a step, whose gradient is still exact.
    """
    size, n_outputs = len(design), curvature.shape[1]
    out = np.zeros((n_outputs, size, n_outputs, size))

    def block(entries: Array) -> Array:
        # A matrix times its own transpose takes half the time of any other product.
        roots = (np.sqrt(entries.clip(min=0)) * (entries > 1e-20)).astype(np.float32)
        product = np.zeros((size, size))
        for start in range(0, len(roots), _GRAM_POINTS):
            part = slice(start, start + _GRAM_POINTS)
            if roots[part].any():
                scaled = np.multiply(design[:, part], roots[part], dtype=np.float32)
                product += scaled @ scaled.T
        return product

    for first in range(n_outputs):
        out[first, :, first] = block(curvature[:, first, first])
        for second in range(first):
            both = curvature[:, first, first] + curvature[:, second, second]
            mixed = block(both + 2 * curvature[:, first, second])
            mixed -= out[first, :, first] + out[second, :, second]
            out[first, :, second] = out[second, :, first] = mixed / 2
    square = out.reshape(n_outputs * size, n_outputs * size)
    # Enough to keep collinear columns positive despite the rounding.
    square[np.diag_indices_from(square)] *= 1 + 4e-6
    return square


def step_length(
    risk: Risk, raw: Array, change: Array, before: float, penalty: tuple[float, float] = (0, 0)
) -> tuple[float, float]:
    """The longest halving of a step that lowers the risk, or 0, and the risk after it.

    ``penalty`` holds the linear and the quadratic coefficient of a penalty along the step.
    """
    length = 1.0
    for _ in range(30):
        after = risk.value(raw + length * change)
        if after + length * penalty[0] + length**2 * penalty[1] < before:
            return length, after
        length /= 2 if length > 0.01 else 16
        if length < 1e-12:
            break
    return 0.0, before


def best_constant(risk: Risk) -> Array:
    """``(outputs,)``."""
    objective = risk.objective
    # One worker's rows may all lack their outcomes.
    has_rows = objective.n_rows if objective.weights is None else objective.weights.any()
    starts = gather(objective.first_guess() if has_rows else None)
    constant = np.mean([start for start in starts if start is not None], axis=0)
    shape = (objective.n_rows, objective.n_outputs)
    for _ in range(100):
        raw = np.broadcast_to(constant, shape)
        gradient, curvature = risk.derivatives(raw)
        score, information, value = in_step(
            partial(risk.sum, gradient), partial(risk.sum, curvature), partial(risk.value, raw)
        )
        step = -solve_scaled(information, score)
        if objective.quadratic:
            return constant + step
        noise, (length, _) = in_step(
            partial(total, np.sum((risk.units @ (gradient @ step)) ** 2)),
            partial(step_length, risk, raw, step, value),
        )
        constant = constant + length * step
        if length == 0 or (score @ step) ** 2 <= 1e-4 * noise:
            break
    return constant


def whitened_start(risk: Risk, structure: Structure) -> tuple[Array, Array]:
    """The best constant, and the whitening of the mean curvature there."""
    constant = best_constant(risk)
    curvature = risk.derivatives(np.tile(constant, (len(risk.weight), 1)))[1]
    return constant, block_whitening(risk.sum(curvature) / risk.size, structure)


def ridge_step(gram: Array, score: Array, ridge: Array, allowed: Array) -> Array:
    """−(H + Λ)⁻¹ g in the allowed coefficients β. To penalise β itself, add Λβ to the score g."""
    active = np.flatnonzero(allowed)
    matrix = gram[np.ix_(active, active)] + np.diag(ridge.ravel()[active])
    step = np.zeros(allowed.shape)
    step.flat[active] = -solve(matrix, score.ravel()[active])
    return step


def is_positive(exact: Array, safe: Array) -> bool:
    root = inverse_root(safe)
    return bool(np.linalg.eigvalsh(root.T @ exact @ root).min(initial=1) > WEAKEST_EXACT)
