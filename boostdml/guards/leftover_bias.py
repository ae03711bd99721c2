"""A warning of the bias that is left when two learned functions both miss a pattern.

That bias is how far the truth would move a debiased estimate, which cannot be seen. How far the
trees moved it from the smooth start can be, and where trees learn slowly the two are alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from boostdml.data.many_levels import ManyLevels
from boostdml.data.sample import Sample
from boostdml.data.sums import total, weighted_mean
from boostdml.errors import ModelWarning
from boostdml.learners.algebra import quotient, solve_scaled
from boostdml.learners.engine import CrossFit
from boostdml.notes import Notes
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.estimators.split import Part
    from boostdml.estimators.view import View

_CLEAR = 3.0
"""The z-score past which the trees' move of an estimate is taken to be more than noise."""


@dataclass(frozen=True)
class BeforeTrees:
    """One part of the model with its smooth starts alone. None stands for no change."""

    model: CrossFit | None
    gradient: Array | None
    """At the fitted θ, under the nuisances' starts, ``(points, outputs)``."""

    @classmethod
    def of(cls, part: Part, model: CrossFit) -> BeforeTrees:
        sample, gradient = part.workspace.sample, None
        if (nuisances := part.workspace.nuisances.without_trees()) is not None:
            gradient = part.loss.objective(sample.table, nuisances).gradient(model.held_out)
        start = model.without_trees(part.points, sample) if model.outgrew_start else None
        return cls(start, gradient)

    def moves(self, view: View, representer: Array, linear: Array) -> list[Array]:
        """Each row's part in how far trees moved the estimate, to first order in θ.

        It averages to zero if the other functions are right. The arguments are
        ``(points, outputs)``.
        """
        own, found = slice(view.n_own), []
        if self.model is not None:
            hessian, imbalance = view.loss.hessian, linear.copy()
            imbalance[own] -= np.einsum("pij,pj->pi", hessian, representer[own])
            change = view.scores - self.model.at(view.points, view.sample)
            found.append(view.along(change[None], imbalance)[:, 0])
        if self.gradient is not None:
            change = self.gradient - view.gradient
            found.append(view.along(representer[None], change)[:, 0])
        return found


def warn_of_leftover_bias(
    sample: Sample, name: str, moves: list[Array], influence: Array, notes: Notes
) -> None:
    if not moves:
        return
    move = np.sum(moves, axis=0)
    mean = weighted_mean(move, sample.estimating_weight)
    covariance = sample.covariance_of_mean(np.column_stack([move - mean, influence]))
    noise, error = np.sqrt(np.diag(covariance))
    if error > 0 and abs(mean) > max(_CLEAR * noise, error):
        message = (
            f"{name} depends on a pattern that is hard to learn from these rows: trees moved it by "
            f"{abs(mean) / error:.1f} standard errors, and what they have yet to learn may bias it "
            "by as much; give known interactions or ratios as columns"
        )
        notes.warn("leftover bias", ModelWarning(message))


def warn_of_unbalanced_levels(
    columns: Sequence[ManyLevels],
    view: View,
    name: str,
    representer: Array,
    linear: Array,
    error: float,
) -> None:
    """``warn_of_unlearned_levels``, for a mean. The arrays are ``(points, outputs)``."""
    own = slice(view.n_own)
    curvature, imbalance = view.loss.curvature, linear.copy()
    imbalance[own] -= np.einsum("pij,pj->pi", curvature, representer[own])
    typical = total(np.tensordot(view.weight[own], curvature, 1))
    step, notes = view.by_row(solve_scaled(typical, view.gradient.T).T), view.part.workspace.notes
    warn_of_unlearned_levels(columns, name, view.by_row(imbalance), step, error, notes)


def warn_of_unlearned_levels(
    columns: Sequence[ManyLevels],
    name: str,
    imbalance: Array,
    step: Array,
    error: float,
    notes: Notes,
) -> None:
    """For the columns with many levels that have no fixed effects.

    The bias is what α leaves unbalanced in each level, times the model's error there, which shows
    in the Newton steps of the level's other rows. Both are ``(rows, outputs)``.
    """
    for column in columns:
        sample = column.sample
        weight = sample.estimating_weight
        # Rows of one cluster share their noise, so only other clusters count, if a level has any.
        cell = np.arange(len(weight)) if column.is_nested else column.cell

        def others(terms: Array, column: ManyLevels = column, cell: Array = cell) -> Array:
            return column.sums(terms)[column.level] - np.bincount(cell, terms)[cell]

        rest = others(weight)
        rest *= rest > 1e-9 * weight
        errors = np.column_stack([quotient(others(weight * each), rest) for each in step.T])
        terms = weight * np.sum(imbalance * errors, axis=1) / total(weight.sum())
        bias = abs(total(terms.sum()))
        # Each pair of rows counts twice.
        noise = np.sqrt(2 * total(np.sum(np.bincount(cell, terms) ** 2)))
        if error > 0 and bias > max(_CLEAR * noise, error):
            message = (
                f"the levels of {column.name!r} have too few rows to be learned, and they still "
                f"confound {name}: its bias is about {bias / error:.1f} standard errors; for fixed "
                "effects, give the column as text under a loss such as SquaredError, Poisson or "
                "RLearner, and supply no nuisances"
            )
            notes.warn(f"levels of {column.name}", ModelWarning(message))
