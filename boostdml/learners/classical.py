"""Unpenalised M-estimation on all rows: maximum likelihood for a linear model or a sieve."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from boostdml.data.sums import total
from boostdml.errors import DataError
from boostdml.learners import newton
from boostdml.learners.newton import Risk
from boostdml.learners.structure import Structure
from boostdml.learners.terms import Inputs, SmoothModel, Term, design
from objectives.base import Array

_FLAT = 1e-8
"""Curvature, relative to that at the best constant, under which a direction has run away."""


class DivergedError(DataError):
    """The unpenalised loss has no finite minimum."""


def classical_fit(
    risk: Risk, inputs: Inputs, terms: Sequence[Term], structure: Structure
) -> SmoothModel:
    """The minimiser over the span of ``terms``, to rounding error where the loss is smooth."""
    columns = design(terms, inputs)
    # Redundant columns, such as a categorical's last level, are rotated away.
    size = total(risk.weight.sum())
    values, vectors = np.linalg.eigh(total((columns * risk.weight) @ columns.T) / size)
    kept = values > 1e-11 * values[-1]
    span = vectors[:, kept] / np.sqrt(values[kept])
    columns = span.T @ columns

    constant = newton.best_constant(risk)
    raw = np.tile(constant, (len(risk.weight), 1))
    rotation = newton.whitening(risk.sum(risk.objective.curvature(raw)) / size, structure)
    coefficients = np.zeros((len(constant), len(columns)))
    value, last_gain = risk.value(raw), np.inf
    for _ in range(200):
        gradient, curvature = risk.derivatives(raw)
        score = total((gradient @ rotation * risk.weight[:, None]).T @ columns.T).ravel()
        gram = _hessian(risk, raw, curvature, rotation, columns)
        if np.linalg.eigvalsh(gram)[0] < _FLAT * size:
            break
        step = -np.linalg.solve(gram, score).reshape(coefficients.shape)
        change = (rotation @ step @ columns).T
        noise = total(np.sum((risk.units @ np.sum(gradient * change, axis=1)) ** 2))
        gain = float(score @ step.ravel()) ** 2 / noise if noise > 0 else 0.0
        length, value = newton.step_length(risk, raw, change, value)
        # So near the minimum the loss is flat to rounding, but the score still shows the way.
        if risk.objective.quadratic or (length < 1 and gain < min(1e-6, last_gain / 4)):
            length = 1.0
        coefficients += length * step
        raw = raw + length * change
        if risk.objective.quadratic or length == 0 or gain < 1e-20:
            return SmoothModel(tuple(terms), span @ coefficients.T @ rotation.T, constant)
        last_gain = gain
    raise DivergedError(
        "the unpenalised fit diverges: the data leave some direction of the model flat, as when a "
        "feature separates the outcomes, a treatment is collinear with the features, or a hazard "
        "does not fall; use fewer features, or cross-fitting (n_folds=5), which adds a penalty"
    )


def _hessian(risk: Risk, raw: Array, curvature: Array, rotation: Array, columns: Array) -> Array:
    """The exact one where it is positive definite, for its quadratic convergence."""

    def gram(matrices: Array) -> Array:
        return newton.gram(columns, newton.rotate(matrices, rotation) * risk.weight[:, None, None])

    if total(float(not risk.objective.curvature_is_exact)):
        exact = gram(risk.objective.hessian(raw))
        if np.linalg.eigvalsh(exact)[0] > _FLAT * total(risk.weight.sum()):
            return exact
    return gram(curvature)
