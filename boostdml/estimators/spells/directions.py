"""Further directions for the representer of a survival target, whose loadings are solved exactly.

They are a constant in each output for each group and arm, so that none leans on another's scale;
the first output alone where it is young; and that output for each cohort, which α does not see.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from boostdml.data.sums import total
from boostdml.estimators.dml.methods import best_loadings
from boostdml.estimators.dml.representer import information_along
from boostdml.estimators.spells.cohorts import Cohorts
from boostdml.estimators.spells.follow_up import Stratum
from boostdml.estimators.view import View
from boostdml.losses.hazard import TimedHazard
from objectives.base import Array

_CLEAR = 2.5
"""A z-score. A derivative within its own noise, times an error in θ, is a second-order bias."""
_NEW_SHARE = 1e-8
_COMPONENTS_TESTED = 4
_COHORT_DIRECTIONS = 3
_LEAST_INFORMATION = 2.0
"""In events. A cohort that is expected to have had fewer tells nothing of its level."""


def all_directions(
    view: View,
    learned: Array,
    strata: Sequence[Stratum],
    balance: Array,
    cohorts: Cohorts | None,
    borrows: bool,
    linear: Array,
) -> Array:
    """``balance`` is the inverse propensity. ``borrows`` says that the mean reads young rows."""
    n_outputs = view.scores.shape[1]
    if borrows:
        # Everyone's constants, less an older arm's, would free the shape of a young one.
        own = [each.points * balance for each in strata if each.events]
        always = [_in_outputs(view, [np.ones(len(balance))], n_outputs), _in_outputs(view, own, 1)]
        if_needed = [learned]
    else:
        own = [each.points * balance for each in strata]
        always, if_needed = [learned[:0]], [_in_outputs(view, own, n_outputs), learned]
    if cohorts is not None:
        levels = _cohort_levels(view, cohorts, np.concatenate(always + if_needed), linear)
        (always if borrows else if_needed).append(levels)
    if not isinstance(view.part.loss, TimedHazard):
        return np.concatenate(always + if_needed)
    if all(each.is_uniform for each in strata):
        return np.concatenate(always)
    return _with_a_derivative(
        view, np.concatenate(always + if_needed), linear, sum(map(len, always))
    )


def _with_a_derivative(view: View, directions: Array, linear: Array, n_certain: int) -> Array:
    """The first directions, and those others along which the mean's derivative is clearly not 0.

    A group's own baseline often leaves no derivative but noise. A loading fitted to that noise
    would be correlated with the rows' residuals, and bias a small group.
    """
    information = information_along(view, directions, exact=False)
    axes = np.zeros((0, len(directions)))
    is_certain = []
    for at, axis in enumerate(np.eye(len(directions))):
        axis = axis - axes.T @ (axes @ information[at])
        if (norm := axis @ information @ axis) > _NEW_SHARE * information[at, at] > 0:
            axes = np.vstack([axes, axis / np.sqrt(norm)])
            is_certain.append(at < n_certain)
    is_needed = np.array(is_certain, dtype=bool)
    for component in np.unique(np.linspace(0, linear.shape[1] - 1, _COMPONENTS_TESTED, dtype=int)):
        terms = view.along(directions, linear[:, component]) @ axes.T
        mean = total(view.weight[: len(terms)] @ terms)
        is_needed |= mean**2 > _CLEAR**2 * np.diag(view.sample.covariance_of_mean(terms - mean))
    return np.tensordot(axes[is_needed], directions, 1)


def _cohort_levels(view: View, cohorts: Cohorts, directions: Array, linear: Array) -> Array:
    """In each cohort, what the other directions leave of the derivative, over its information."""
    level, own = cohorts.level_of(view.points.feature(cohorts.feature)), slice(view.n_own)
    curvature = view.loss.curvature[:, 0]

    def by_cohort(terms: Array) -> Array:
        weighted = terms.T * view.weight[: len(terms)]
        size = len(cohorts.followed)
        return total(np.transpose([np.bincount(level[: len(terms)], w, size) for w in weighted]))

    supplied = by_cohort(np.einsum("po,dpo->pd", curvature, directions[:, own]))
    asked, information = by_cohort(linear[:, :, 0]), by_cohort(curvature[:, :1])
    left = asked - supplied @ best_loadings(view, directions, linear, exact=False)
    people = view.sample.sizes.estimating_weight
    root = np.where(information * people >= _LEAST_INFORMATION, np.sqrt(information), np.inf)
    vectors, values, _ = np.linalg.svd(left / root, full_matrices=False)
    kept = vectors[:, values > 1e-6 * np.linalg.norm(asked / root)][:, :_COHORT_DIRECTIONS]
    return _in_outputs(view, list((kept / root)[level].T), 1)


def _in_outputs(view: View, functions: Sequence[Array], count: int) -> Array:
    """Each function of the points in each of the first outputs. The first sets the level."""
    directions = np.zeros((len(functions), count, *view.scores.shape))
    for at, function in enumerate(functions):
        directions[at, range(count), :, range(count)] = function
    return directions.reshape(len(functions) * count, *view.scores.shape)
