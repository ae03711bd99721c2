"""Unpenalised M-estimation by Newton's method, for a linear model or one space of a sieve.

Each step solves H δ = −g in the coefficients, by the exact Hessian where that is positive definite
and by the curvature elsewhere, and is halved until the risk falls.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from boostdml.data.sums import total
from boostdml.errors import DataError
from boostdml.learners.linear import newton
from boostdml.learners.linear.terms import Inputs, SmoothModel, Term, design
from boostdml.learners.risk import Risk
from boostdml.learners.structure import Structure
from objectives.base import Array
from objectives.whitening import rotate

_FLAT = 1e-8
"""Curvature, relative to that at the best constant, under which a direction has run away."""
_NEAR = 0.5
"""A step this small, in squared standard errors, leaves too little to change a held-out loss."""
_STEPS_TO_APPROACH = 12  # A space that needs more is diverging, and will not be chosen.
_STEPS_TO_SOLVE = 200  # A quantile's kinks make for many short steps.


@dataclass(frozen=True)
class Solution:
    coefficients: Array
    """Whitened, ``(outputs, terms)``."""
    root: Array
    """Times its transpose, the inverse of the exact Hessian in the flattened coefficients."""
    unseen: Array
    """Projects flattened coefficients on the combinations that are zero at all the points."""
    is_convex: bool
    """False if the exact Hessian is not positive definite, and ``root`` is by the curvature."""


@dataclass(frozen=True)
class Space:
    """A risk as a function of the coefficients of some terms."""

    risk: Risk
    columns: Array
    """``(terms, points)``."""
    allowed: Array
    """``(outputs, terms)``."""
    constant: Array
    rotation: Array
    """Maps whitened scores to raw ones."""

    def leading(self, size: int) -> Space:
        return replace(self, columns=self.columns[:size], allowed=self.allowed[:, :size])

    def raw(self, coefficients: Array) -> Array:
        return self.constant + self._change(coefficients)

    def gram(self, matrices: Array) -> Array:
        weighted = rotate(matrices, self.rotation) * self.risk.weight[:, None, None]
        return newton.gram(self.columns, weighted)

    def score(self, gradient: Array) -> Array:
        weighted = gradient @ self.rotation * self.risk.weight[:, None]
        return total(weighted.T @ self.columns.T).ravel()

    def approach(self, start: Array) -> Array:
        """Coefficients near enough to the minimum to be judged on other rows."""
        coefficients = self._padded(start)
        raw = self.raw(coefficients)
        value = self.risk.value(raw)
        # A level that only the held-out rows have would leave the matrix singular.
        # The ridge damps each step, and does not pull the coefficients toward zero.
        ridge = np.full(coefficients.shape, _FLAT * self.risk.size)
        for _ in range(_STEPS_TO_APPROACH):
            gradient, curvature = self.risk.derivatives(raw)
            gram, score = self.gram(curvature), self.score(gradient)
            step = newton.ridge_step(gram, score, ridge, self.allowed)
            change = self._change(step)
            length, value = newton.step_length(self.risk, raw, change, value)
            coefficients, raw = coefficients + length * step, raw + length * change
            if self.risk.objective.quadratic or length * self._gain(gradient, change) < _NEAR:
                break
        return coefficients

    def solve(self, start: Array) -> Solution | None:
        """The minimum, to rounding error where the loss is smooth. None if it is not finite."""
        risk, (span, unseen) = self.risk, self._span()
        coefficients = self._padded(start)
        coefficients -= (unseen @ coefficients.ravel()).reshape(coefficients.shape)
        raw = self.raw(coefficients)
        value, last_gain = risk.value(raw), np.inf
        for _ in range(_STEPS_TO_SOLVE):
            gradient, curvature = risk.derivatives(raw)
            root = self._inverse_root(span, risk.objective.hessian(raw))
            is_convex = root is not None
            if root is None and (root := self._inverse_root(span, curvature)) is None:
                return None
            step = -(root @ (root.T @ self.score(gradient))).reshape(coefficients.shape)
            change = self._change(step)
            gain = self._gain(gradient, change)
            length, value = newton.step_length(risk, raw, change, value)
            # So near the minimum the loss is flat to rounding, but the score still shows the way.
            if risk.objective.quadratic or gain < min(1e-6, last_gain / 4):
                length = 1.0
            coefficients, raw = coefficients + length * step, raw + length * change
            solution = Solution(coefficients, root, unseen, is_convex)
            if risk.objective.quadratic or length == 0 or gain < 1e-16:
                return solution
            last_gain = gain
        # Between the kinks of a quantile's loss, ever shorter steps can go on without end.
        return solution if length < 1 and length**2 * gain < 1e-8 else None

    def _change(self, step: Array) -> Array:
        return (self.rotation @ step @ self.columns).T

    def _padded(self, start: Array) -> Array:
        return np.pad(start, [(0, 0), (0, len(self.columns) - start.shape[1])])

    def _gain(self, gradient: Array, change: Array) -> float:
        """The size of a step, in squared standard errors."""
        slopes = np.sum(gradient * change, axis=1)
        noise = total(np.sum((self.risk.units @ slopes) ** 2))
        return float(self.risk.sum(slopes) ** 2 / noise) if noise > 0 else 0.0

    def _span(self) -> tuple[Array, Array]:
        """Coefficients of orthonormal functions that span the space, and ``Solution.unseen``."""
        moments = total((self.columns * self.risk.weight) @ self.columns.T)
        active = np.flatnonzero(self.allowed)
        values, own = np.linalg.eigh(
            np.kron(np.eye(len(self.allowed)), moments)[np.ix_(active, active)]
        )
        vectors = np.zeros((self.allowed.size, len(active)))
        vectors[active] = own
        kept = values > 1e-11 * values[-1]
        return vectors[:, kept] / np.sqrt(values[kept]), vectors[:, ~kept] @ vectors[:, ~kept].T

    def _inverse_root(self, span: Array, matrices: Array) -> Array | None:
        matrix = span.T @ self.gram(matrices) @ span
        if not np.isfinite(matrix).all():
            return None
        values, vectors = np.linalg.eigh(matrix)
        return span @ vectors / np.sqrt(values) if values[0] > _FLAT else None


def classical_fit(
    risk: Risk, inputs: Inputs, terms: Sequence[Term], structure: Structure
) -> SmoothModel:
    """The minimiser over the span of ``terms``: maximum likelihood, where the loss is one."""
    columns = design(terms, inputs)
    constant, rotation = newton.whitened_start(risk, structure)
    allowed = np.ones((len(constant), len(columns)), dtype=bool)
    solution = Space(risk, columns, allowed, constant, rotation).solve(np.zeros(allowed.shape))
    if solution is None:
        raise DataError(
            "the unpenalised fit diverges: the data leave some direction of the model flat, as "
            "when a feature separates the outcomes, a treatment is collinear with the features, or "
            "a hazard does not fall; use cross-fitting (n_folds=5), which adds a penalty, or "
            "leave out features that confound nothing"
        )
    return SmoothModel(tuple(terms), solution.coefficients.T @ rotation.T, constant)
