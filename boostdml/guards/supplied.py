"""Warns where a user's own nuisance, a column or a learner, predicts worse than a constant."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from boostdml.data.sums import total, weighted_mean
from boostdml.errors import ModelWarning
from boostdml.guards.arms import numbers_in
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.losses.base import Workspace

_CLEAR = 3.0
"""In standard errors. A true propensity in an experiment is itself no better than a constant."""
_EXCESS = 0.02
_EXCESS_OF_LEARNER = 0.1
"""A learner that has nothing to find overfits by a few percent, which does no harm."""


def warn_of_poor_nuisance(
    workspace: Workspace, name: str, source: Any, column: str, rows: Array | bool
) -> None:
    """The nuisance ``name`` stands for the mean of ``column`` in the marked ``rows``."""
    sample, name = workspace.sample, workspace.nuisances.prefix + name
    outcome = numbers_in(sample.table, column)
    inside = rows & ~np.isnan(outcome)
    weight, outcome = sample.estimating_weight * inside, np.nan_to_num(outcome)
    if not total(weight.sum()):
        return
    constant = (outcome - weighted_mean(outcome, weight)) ** 2
    gaps = (outcome - workspace.notes.nuisances[name]) ** 2 - constant
    gap, baseline = weighted_mean(gaps, weight), weighted_mean(constant, weight)
    share = weighted_mean(inside * 1.0, sample.estimating_weight)
    error = np.sqrt(sample.covariance_of_mean(((gaps - gap) * inside / share)[:, None])[0, 0])
    is_column = isinstance(source, str)
    excess = _EXCESS if is_column else _EXCESS_OF_LEARNER
    if baseline and gap > max(_CLEAR * error, excess * baseline):
        given = f"column {source!r}" if is_column else f"learner {type(source).__name__}"
        fix = "check its arm, its scale and the order of its rows" if is_column else "regularise it"
        message = (
            f"the {given}, given as the nuisance {name!r}, predicts {column!r} worse than a "
            f"constant does (its squared error is {gap / baseline:.0%} larger), so the estimate "
            f"may be biased; {fix}, or leave it to boostdml"
        )
        workspace.notes.warn(f"poor nuisance {name}", ModelWarning(message))
