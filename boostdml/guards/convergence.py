"""Warns where a fit ran along a flat direction of its loss, or stopped short of the minimum."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from boostdml.data.sample import Sample
from boostdml.data.sums import total, weighted_mean
from boostdml.errors import ConvergenceWarning
from boostdml.notes import Notes
from objectives.base import Array
from objectives.hazard import Hazard

if TYPE_CHECKING:
    from boostdml.estimators.split import Part
    from boostdml.learners.engine import CrossFit

_FLAT_CURVATURE = 0.03
"""A loss is flat where its curvature has fallen to this share of that at the best constant."""
_FLAT_CORRELATION = 1e-3
_LARGEST_CORRECTION = 0.5
"""In standard errors. On a sieve a smooth loss leaves none, and a loss with kinks a little."""


def warn_of_flat_loss(part: Part, model: CrossFit, notes: Notes) -> None:
    if isinstance(part.objective, Hazard):
        # Its flat directions are periods in which some plan cannot be left, and do no harm.
        return
    if not part.objective.log_outputs.any() and part.objective.n_outputs == 1:
        return
    weight = part.workspace.sample.learning_weight[part.points.row]
    constant = np.broadcast_to(model.function.models[0].constant, model.held_out.shape)
    fitted, first = (
        total(np.tensordot(weight, part.objective.curvature(raw), 1))
        for raw in (model.held_out, constant)
    )
    vanished = np.diag(fitted) < _FLAT_CURVATURE * np.diag(first)
    unit = np.sqrt(np.diag(fitted)) + np.finfo(float).tiny ** 0.25
    if vanished.any() or np.linalg.eigvalsh(fitted / np.outer(unit, unit))[0] < _FLAT_CORRELATION:
        cause = (
            "the hazard hardly falls in the periods seen, so α and β are not known separately: "
            "do not interpret them, and compare long forecasts with those of losses.Hazard"
            if part.loss.is_spell_model
            else "the features all but separate the outcomes, or two outputs do the same job: do "
            "not interpret the raw scores, and look for a feature that leaks the outcome"
        )
        message = f"the loss of {part.name or 'theta'} is nearly flat in one direction; {cause}"
        notes.warn("flat", ConvergenceWarning(message))


def warn_of_bounded_targeting(name: str, notes: Notes) -> None:
    message = (
        f"targeting {name} stopped at its bound, as the loss keeps falling along a flat "
        "direction; compare method='one_step', and check that the groups have events"
    )
    notes.warn("bounded targeting", ConvergenceWarning(message))


def warn_of_unsolved_scores(
    sample: Sample, name: str, values: Array, correction: Array, notes: Notes
) -> None:
    weight = sample.estimating_weight
    mean, gap, size = (weighted_mean(each, weight) for each in (values, correction, np.abs(values)))
    error = np.sqrt(np.diag(sample.covariance_of_mean(values - mean - correction + gap)))
    if np.any(np.abs(gap) > _LARGEST_CORRECTION * error + 1e-10 * size):
        message = (
            f"the fit behind {name} stopped short of solving its score equations, as "
            "it can where the loss has kinks; report summary(method='one_step') instead"
        )
        notes.warn("sieve scores", ConvergenceWarning(message))
