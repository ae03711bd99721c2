"""Judges overlap by a representer: its scale, its effective sample size and its balance."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from boostdml.data.sums import totals
from boostdml.errors import OverlapWarning
from boostdml.guards.balance import record_representer
from boostdml.notes import Notes
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.estimators.view import View
    from boostdml.targets.scope import Request

_LARGEST_SCALE = 1.6
"""A representer that is much larger where the target reads it than where rows lie lacks overlap."""
_LARGEST_LOCAL_SCALE = 3.2
"""At one point of a dose's curve the scale is noisier. The curve as a whole keeps the usual bar."""
_SMALLEST_SCALE = 0.01
"""Weights that balance next to nothing would give an interval with next to no width."""
_FEWEST_EFFECTIVE = 8.0


def examine_representer(
    view: View, request: Request, representer: Array, linear: Array, epsilon: float, notes: Notes
) -> None:
    """``representer`` and ``linear`` are ``(points, outputs)``."""
    name = view.name_of(request)
    curvature = view.loss.curvature
    own, weight = representer[: view.n_own], view.weight[: view.n_own]
    bent = np.einsum("pij,pj->pi", curvature, own)
    information = np.sum(bent * own, axis=1).clip(min=0)
    people = view.sample.count[view.points.row[: view.n_own]].clip(min=1)
    norm, pairing, squares, size = totals(
        weight @ information,
        view.weight @ np.sum(representer * linear, axis=1),
        np.sum(weight**2 / people * information),
        weight @ np.sqrt(information),
    )
    scale, effective = float(pairing / (norm or np.nan)), float(size**2 / (squares or np.nan))
    notes.record("representers", mean=name, scale=scale, epsilon=epsilon, effective_rows=effective)
    fault = None
    is_local = any(each.of_setting for each in request.weights)
    if not scale < (_LARGEST_LOCAL_SCALE if is_local else _LARGEST_SCALE):
        fault = "it reads the model where no rows like those were seen"
    elif scale < _SMALLEST_SCALE:
        fault = "no weights were found that balance it"
    elif effective < min(_FEWEST_EFFECTIVE, view.sample.n_units / 4):
        fault = f"its weights rest on about {effective:.0f} rows"
    if fault is not None:
        message = (
            f"overlap is poor or absent for {name}: {fault}, so the estimate is extrapolated and "
            "the interval may not hold; choose by their features the rows that could have had "
            "each treatment, or a target that asks less, such as the effect among the treated"
        )
        notes.warn("overlap", OverlapWarning(message))
    # An effect's loss records the balance of its own arms.
    if request.shows_balance and (view.points.set_features or not view.part.loss.is_effect):
        record_representer(view, name, bent, linear, curvature, notes)


def warn_of_absent_representer(name: str, notes: Notes) -> None:
    message = (
        f"overlap is absent for {name}: it depends on terms of the sieve that no row "
        "informs, so the estimate is arbitrary; look for a level in which only one "
        "treatment occurs, or a feature that copies the treatment"
    )
    notes.warn("overlap", OverlapWarning(message))
