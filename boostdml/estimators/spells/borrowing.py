"""Gives young rows the shape of the older cohorts' hazard, and a level of their own.

The model's own shape for them extrapolates a few periods, with an error that no interval shows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from boostdml.data.points import Points
from boostdml.data.sums import gather, total
from boostdml.estimators.spells.cohorts import Cohorts
from boostdml.estimators.view import View
from boostdml.learners.algebra import quotient
from boostdml.learners.engine import CrossFit
from boostdml.losses.hazard import TimedHazard
from boostdml.losses.spells import SpellLoss
from objectives.base import Array

_OLDER_COHORTS = 4
_NEWTON_STEPS = 8
_PRIOR_EVENTS = 0.5
"""A faint pull toward the model's level, which keeps that of a cohort with no events finite."""


def with_borrowed_shape(
    view: View, model: CrossFit, cohorts: Sequence[Cohorts], young: Array, needed: float
) -> tuple[View, Array]:
    """``young`` marks points. They are read as if they were of a few of the older cohorts.

    They keep their level. The second result is the one that they would have in those cohorts.
    """
    points, at = view.points, np.flatnonzero(young)
    matrix, fold = points.matrix(at).copy(), view.sample.fold[points.row[at]]
    shapes = []
    for share in (np.arange(_OLDER_COHORTS) + 0.5) / _OLDER_COHORTS:
        for each in cohorts:
            people = np.cumsum(each.at_risk.max(axis=1) * ~each.are_short(needed))
            matrix[:, each.feature] = np.append(each.cuts, np.nan)[
                np.searchsorted(people, share * people[-1])
            ]
        older = Points.of(points.encoder, matrix)
        shapes.append(model.function.predict(older, np.arange(len(at)), fold))
    loss, scores = view.part.loss, view.scores.copy()
    # The outputs of the causes are no part of the shape.
    shape = slice(1, len(loss.timeline.names) if isinstance(loss, TimedHazard) else None)
    as_older = np.mean(shapes, axis=0)
    scores[at, shape] = as_older[:, shape]
    return replace(view, scores=scores), as_older[:, 0]


def with_own_levels(view: View, group: Array, n_groups: int, balance: Array) -> View:
    """Moves the first output in each group of points until its loss is least. -1 is no group."""
    rows = np.flatnonzero(group[: view.n_own] >= 0)
    objective, raw = view.part.objective.take(rows), view.scores[rows]
    weight, shift = view.sample.estimating_weight[rows] * balance[rows], np.zeros(n_groups)
    first = np.eye(raw.shape[1])[0]
    for _ in range(_NEWTON_STEPS):
        gradient, curvature = objective.derivatives(raw + np.outer(shift[group[rows]], first))
        slope, bend = total(
            np.array(
                [
                    np.bincount(group[rows], weight * each, n_groups)
                    for each in (gradient[:, 0], curvature[:, 0, 0])
                ]
            )
        )
        shift -= ((slope + _PRIOR_EVENTS * shift) / (bend + _PRIOR_EVENTS)).clip(-1, 1)
    return view.moved(np.outer(np.append(shift, 0)[group], first))


def unwitnessed(view: View, cohort: Array) -> tuple[Array, Array]:
    """The young rows that were at risk, and the share of each one's level that others gave it.

    ``cohort`` is -1 for the other points. A row tells of its cohort's level by its information for
    each period at risk. An annual customer has none before the renewal, and takes the level of the
    monthly ones on trust.
    """
    loss = view.part.loss
    assert isinstance(loss, SpellLoss)
    spells = loss.spells(view.sample.table)
    exposure = spells.time - spells.entry
    rows = np.flatnonzero((cohort[: view.n_own] >= 0) & (exposure > 0))
    terms = np.array([view.loss.curvature[rows, 0, 0], exposure[rows]])
    size, weight = max(gather(cohort.max(initial=0))) + 1, view.sample.estimating_weight[rows]
    sums = total(np.array([np.bincount(cohort[rows], weight * each, size) for each in terms]))
    told = quotient(terms[0] / terms[1], quotient(*sums)[cohort[rows]])
    return rows, 1 - told.clip(0, 1)
