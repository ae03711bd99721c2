"""Warns where a user's own nuisance, a column or a learner, may bias the estimate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from boostdml.data.sums import total, weighted_mean
from boostdml.errors import ModelWarning
from boostdml.notes import Notes
from objectives.base import Array, Objective

if TYPE_CHECKING:
    from boostdml.losses.base import Loss, Workspace

_CLEAR = 3.0
"""In standard errors. A true propensity in an experiment is itself no better than a constant."""
_FAR = 1.5
"""In standard errors of the effect."""
_EXCESS = 0.02
_EXCESS_OF_LEARNER = 0.1
"""A learner that has nothing to find overfits by a few percent, which does no harm."""


def warn_of_poor_nuisance(
    loss: Loss, workspace: Workspace, name: str, source: Any, column: str, rows: Array | bool
) -> None:
    """The nuisance ``name`` stands for the mean of ``column`` in the marked ``rows``."""
    sample, name = workspace.sample, workspace.nuisances.prefix + name
    outcome = loss.numbers(sample.table, column)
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


def warn_of_disagreement(
    loss: Loss, workspace: Workspace, objective: Objective, held_out: Array
) -> None:
    """Fits the nuisances by our own engine too, and compares the mean gradients of the two losses.

    An overfitted learner, or a column that was not held out, can beat a constant and still bias an
    effect. Sound nuisances differ only by noise, unless they know more than the controls do.
    """
    theirs, sample = workspace.nuisances, workspace.nuisances.sample
    ours = theirs.afresh(given={}, notes=Notes(), free_coefficients=[])
    rival = loss.objective(workspace.sample.table, ours)

    def mean_and_error(terms: Array) -> tuple[float, float]:
        mean = weighted_mean(terms, sample.estimating_weight)
        return mean, np.sqrt(sample.covariance_of_mean((terms - mean)[:, None])[0, 0])

    def knows_more(name: str, column: str) -> bool:
        given, own = (each.notes.nuisances.get(theirs.prefix + name) for each in (theirs, ours))
        if given is None or own is None:
            return False
        cause = loss.numbers(sample.table, column)
        gain, noise = mean_and_error((cause - own) ** 2 - (cause - given) ** 2)
        # A prediction that has seen its own row errs on the side of that row's value.
        excess, spread = mean_and_error((cause - given) * (given - own))
        # One error is enough: a known propensity must not be doubted for our own one's faults.
        return bool(gain > noise and excess <= _CLEAR * spread)

    causes = zip(("propensity", "instrument"), loss.own_columns()[1:], strict=False)
    trusted = {n: theirs.given[n] for n, c in causes if n in theirs.given and knows_more(n, c)}
    if trusted:
        # The others can be judged only if, beside these, any honest fit of them would do.
        suffice = getattr(loss, "adjusting_nuisances", ())
        if len(trusted) == len(theirs.given) or not suffice or not trusted.keys() >= set(suffice):
            return
        ours = theirs.afresh(given=trusted, notes=Notes(), free_coefficients=[])
        rival = loss.objective(workspace.sample.table, ours)
    gradient = objective.gradient(held_out)[:, 0]
    gap, noise = mean_and_error(gradient - rival.gradient(held_out)[:, 0])
    if abs(gap) > max(_CLEAR * noise, _FAR * mean_and_error(gradient)[1]):
        doubted = [name for name in theirs.given if name not in trusted]
        message = (
            f"the nuisances that were given, {doubted}, move the effect far from where boostdml's "
            "own put it, so the estimate may be biased; regularise a learner, check that a column "
            "was predicted without its own row, or leave them to boostdml"
        )
        workspace.notes.warn("disagreeing nuisances", ModelWarning(message))
