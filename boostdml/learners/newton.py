"""Newton's method for a model that is linear in the columns of a design."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from boostdml.data.sample import Sample
from boostdml.data.sums import gather, total
from boostdml.learners.structure import Structure
from objectives.base import Array, Objective

_GRAM_POINTS = 2048
_SMALLEST_EIGENVALUE = 0.01
"""Of the mean curvature's correlation matrix, when whitening. Flatter directions stay small."""


@dataclass(frozen=True)
class Risk:
    """The weighted sum of an objective over some points."""

    objective: Objective
    sample: Sample
    row: Array
    """The row of the sample behind each point."""
    anchor: Array
    """Precision of the pull toward zero on each unit of weight, ``(outputs,)``."""

    @cached_property
    def weight(self) -> Array:
        return self.sample.weight[self.row]

    @cached_property
    def people(self) -> Array:
        return self.sample.count[self.row].clip(min=1)

    @cached_property
    def units(self) -> sparse.csc_array:
        """Maps terms at the points to weighted sums over independent units."""
        return self.sample.unit_sums(self.row)

    @cached_property
    def fold(self) -> Array:
        return self.sample.fold[self.row]

    @property
    def takes_one_step(self) -> bool:
        """Whether a single Newton step reaches the minimum. All workers must agree on it."""
        return self.objective.quadratic and not total(float(not self.objective.curvature_is_exact))

    def take(self, points: Array | slice) -> Risk:
        return Risk(self.objective.take(points), self.sample, self.row[points], self.anchor)

    def values(self, raw: Array) -> Array:
        values = self.objective.value(raw)
        return values + (raw * raw) @ (self.anchor / 2) if self.anchor.any() else values

    def value(self, raw: Array) -> float:
        with np.errstate(all="ignore"):
            value = float(total(self.weight @ self.values(raw)))
        return value if np.isfinite(value) else np.inf

    def derivatives(self, raw: Array) -> tuple[Array, Array]:
        """The gradient and the curvature at each point, unweighted."""
        gradient, curvature = self.objective.derivatives(raw)
        if self.anchor.any():
            return gradient + raw * self.anchor, curvature + np.diag(self.anchor)
        return gradient, curvature

    def is_clear_gain(self, before: Array, after: Array, errors: float) -> bool:
        """Whether the losses at the points have fallen by more than some standard errors."""
        gaps = before - after
        gain = self.sum(gaps)
        spread = self.units @ (gaps - gain / total(self.weight.sum()))
        return bool(gain > errors * np.sqrt(total(spread @ spread)))

    def sum(self, terms: Array) -> Array:
        flat = terms.reshape(len(terms), int(np.prod(terms.shape[1:])))
        return total(self.weight @ flat).reshape(terms.shape[1:])


def rotate(matrices: Array, rotation: Array) -> Array:
    """``rotation.T @ matrix @ rotation`` for each of ``(points, outputs, outputs)``."""
    size, kept = rotation.shape
    if size == kept == 1:
        return matrices * rotation[0, 0] ** 2
    if size > 4:
        return rotation.T @ matrices @ rotation
    flat = matrices.reshape(len(matrices), size * size) @ np.kron(rotation, rotation)
    return flat.reshape(len(matrices), kept, kept)


def whitening(mean_curvature: Array, structure: Structure) -> Array:
    """Maps whitened scores to raw ones. It mixes only outputs that share a structure."""
    rotation = np.zeros_like(mean_curvature)
    for block in structure.blocks:
        part = np.ix_(block.outputs, block.outputs)
        scale = np.sqrt(np.diag(mean_curvature[part]))
        scale = np.where(scale > 0, scale, 1.0)
        values, vectors = np.linalg.eigh(mean_curvature[part] / np.outer(scale, scale))
        rotation[part] = vectors / np.sqrt(values.clip(min=_SMALLEST_EIGENVALUE)) / scale[:, None]
    return rotation


def gram(design: Array, matrices: Array) -> Array:
    """The Hessian in the coefficients, output by output, from weighted Hessians at the points."""
    size, n_outputs = len(design), matrices.shape[1]
    out = np.zeros((n_outputs, size, n_outputs, size))
    for first in range(n_outputs):
        for second in range(first + 1):
            block = (design * matrices[:, first, second]) @ design.T
            out[first, :, second] = out[second, :, first] = block
    return total(out.reshape(n_outputs * size, n_outputs * size))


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


def inverse(matrix: Array) -> Array:
    """Of a positive semi-definite matrix. Directions with no curvature get no step."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return np.linalg.pinv(matrix, rcond=1e-12, hermitian=True)
    root = lapack.dtrtri(factor, lower=True)[0]
    return root.T @ root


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
    starts = gather(objective._initial() if objective.n_rows else None)
    constant = np.mean([start for start in starts if start is not None], axis=0)
    shape = (objective.n_rows, objective.n_outputs)
    value = risk.value(np.broadcast_to(constant, shape))
    for _ in range(100):
        raw = np.broadcast_to(constant, shape)
        gradient, curvature = risk.derivatives(raw)
        score, information = risk.sum(gradient), risk.sum(curvature)
        step = -solve_scaled(information, score)
        if objective.quadratic:
            return constant + step
        noise = total(np.sum((risk.units @ (gradient @ step)) ** 2))
        length, value = step_length(risk, raw, step, value)
        constant = constant + length * step
        if length == 0 or (score @ step) ** 2 <= 1e-4 * noise:
            break
    return constant


def solve_scaled(matrix: Array, right: Array, tolerance: float = 1e-12) -> Array:
    """The least-norm solution of a symmetric system whose unknowns have any units."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(scale > 0, scale, 1.0)
    scaled = np.linalg.pinv(matrix / np.outer(scale, scale), rcond=tolerance, hermitian=True)
    return scaled / np.outer(scale, scale) @ right


def inverse_root(matrix: Array, tolerance: float = 1e-10) -> Array:
    """Columns, orthonormal under a semi-definite matrix, that span all but its flat directions."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    kept = values > tolerance * max(values.max(initial=0), 1.0)
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
