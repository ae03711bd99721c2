"""The targeting step: move the model along its representer until the loss stops falling."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boostdml.data.sums import total
from boostdml.estimators.loss_terms import LossTerms
from boostdml.estimators.view import View
from boostdml.learners.algebra import inverse_root, solve_scaled
from boostdml.learners.linear.newton import is_positive
from objectives.base import Array

_STEPS = 50
_FAR_MOVE = 0.5
_LARGEST_MOVE = 3.0
"""The root mean square change allowed in an output on a log scale, where a loss can be flat."""


@dataclass(frozen=True)
class Targeted:
    view: View
    epsilon: Array
    """``(directions,)``."""
    bounded: bool
    """Whether the search ended on its bound."""
    is_far: bool
    """Whether the model moved so far that the representer no longer belongs to it."""


def target(view: View, directions: Array) -> Targeted:
    objective, weight = view.part.objective, view.weight[: view.n_own]
    start = view.scores[: view.n_own]
    root = inverse_root(view.information(directions, view.loss.curvature), 1e-8)
    axes = np.tensordot(root.T, directions[:, : view.n_own], 1)
    logarithmic = objective.log_outputs

    def moved(raw: Array) -> Array:
        squares = weight @ (raw - start)[:, logarithmic] ** 2
        return np.sqrt(total(squares) if squares.size else squares)

    def risk(loss: LossTerms) -> float:
        if np.any(moved(loss.scores) > _LARGEST_MOVE):
            return np.inf
        with np.errstate(all="ignore"):
            value = float(total(weight @ np.where(weight > 0, loss.value, 0.0)))
        return value if np.isfinite(value) else np.inf

    position, here = np.zeros(len(axes)), view.loss
    value, last_gain, bounded = risk(here), np.inf, False
    for _ in range(_STEPS if len(axes) else 0):
        corrections = view.along(axes, here.gradient)
        score = total(view.weight[: len(corrections)] @ corrections)
        step = -solve_scaled(_information(view, axes, here), score)
        change = np.tensordot(step, axes, 1)
        noise = view.sample.covariance_of_mean((corrections @ step)[:, None])[0, 0]
        gain = float(score @ step) ** 2 / noise if noise > 0 else 0.0
        length, there = 1.0, view.loss.at(here.scores + change)
        # So near the minimum the loss is flat to rounding, but the score still shows the way.
        if not objective.quadratic and gain > min(1e-6, last_gain / 4):
            trial = risk(there)
            bounded = trial == np.inf
            while length > 1e-4 and trial >= value:
                length /= 2
                there = view.loss.at(here.scores + length * change)
                trial = risk(there)
            if length <= 1e-4:
                break
            value = trial
        position, here = position + length * step, there
        if objective.quadratic or gain < 1e-12:
            break
        last_gain = gain
    epsilon = root @ position
    is_far = bool(np.any(moved(here.scores) > _FAR_MOVE))
    return Targeted(view.moved(np.tensordot(epsilon, directions, 1)), epsilon, bounded, is_far)


def _information(view: View, axes: Array, loss: LossTerms) -> Array:
    safe = view.information(axes, loss.curvature)
    if view.part.objective.curvature_is_exact:
        return safe
    exact = view.information(axes, loss.hessian)
    return exact if is_positive(exact, safe) else safe
