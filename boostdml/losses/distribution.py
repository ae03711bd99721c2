"""The loss behind the quantiles of an outcome in the population."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

import objectives
from boostdml.data import checks
from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.table import Table
from boostdml.losses.base import Loss, Workspace
from boostdml.losses.regression import outcome_strata
from objectives.base import Array, Objective


@dataclass(frozen=True, repr=False)
class Distribution(Loss):
    """For ``targets.Quantile``. No shape is assumed, and ties and heavy tails are allowed.

    θ is the mean of the normal score of the rank of ``outcome``, so its units do not matter.

    For a mean in the same fit, put it in a ``Product`` beside ``SquaredError``.
    """

    outcome: str

    outputs = ("normal_score",)
    column_fields = ("outcome",)
    is_distribution = True
    takes_fixed_effects = True

    def strata(self, sample: Sample) -> list[Array]:
        return outcome_strata(sample, self.outcomes(sample.table), self.outcome)

    def outcomes(self, table: Table) -> Array:
        return checks.numbers(table, self.outcome, "outcome")

    def build(self, workspace: Workspace) -> tuple[Objective, Points]:
        sample = workspace.sample
        scores = normal_scores(self.outcomes(sample.table), sample.weight)
        return objectives.SquaredError(scores), workspace.points

    def require_response(self) -> None:
        raise ValueError(
            "a bare Mean() has no meaning for Distribution; use targets.Quantile(0.5), as in "
            "Effect(treatment, of=Quantile(0.5)), or the SquaredError loss for a mean"
        )


def normal_scores(values: Array, weight: Array) -> Array:
    """Tied values share their middle rank. ``weight`` sums to the number of people."""
    position = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(position, weight)
    return ndtri((np.cumsum(mass) - mass / 2 + 0.5) / (mass.sum() + 1))[position]
