"""Judges overlap by a representer: its scale, its effective sample size and its balance."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from boostdml.data.sums import total
from boostdml.errors import OverlapWarning
from boostdml.learners.algebra import solve_scaled
from boostdml.notes import Notes
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.estimators.view import View

_LARGEST_SCALE = 1.6
"""A representer that is much larger where the target reads it than where rows lie lacks overlap."""
_FEWEST_EFFECTIVE = 8.0
_LEVELS_SHOWN = 10


def examine_representer(
    view: View, name: str, representer: Array, linear: Array, epsilon: float, notes: Notes
) -> None:
    """``representer`` and ``linear`` are ``(points, outputs)``."""
    curvature = view.part.objective.curvature(view.scores[: view.n_own])
    own, weight = representer[: view.n_own], view.weight[: view.n_own]
    bent = np.einsum("pij,pj->pi", curvature, own)
    information = np.sum(bent * own, axis=1).clip(min=0)
    norm = float(total(weight @ information))
    scale = float(total(view.weight @ np.sum(representer * linear, axis=1))) / (norm or np.nan)
    people = view.sample.count[view.points.row[: view.n_own]].clip(min=1)
    squares = total(np.sum(weight**2 / people * information))
    effective = float(total(weight @ np.sqrt(information)) ** 2 / (squares or np.nan))
    notes.record("representers", mean=name, scale=scale, epsilon=epsilon, effective_rows=effective)
    fault = None
    if not scale < _LARGEST_SCALE:
        fault = "it reads the model where no rows like those were seen"
    elif effective < min(_FEWEST_EFFECTIVE, view.sample.n_units / 4):
        fault = f"its weights rest on about {effective:.0f} rows"
    if fault is not None:
        message = (
            f"overlap is poor or absent for {name}: {fault}, so the estimate is extrapolated and "
            "the interval may not hold; restrict the table to rows that could have had each "
            "treatment, or choose a target that asks less, such as the effect among the treated"
        )
        notes.warn("overlap", OverlapWarning(message))
    _record_balance(view, name, bent, linear, curvature, notes)


def warn_of_absent_representer(name: str, notes: Notes) -> None:
    message = (
        f"overlap is absent for {name}: it depends on terms of the sieve that no row "
        "informs, so the estimate is arbitrary; look for a level in which only one "
        "treatment occurs, or a feature that copies the treatment"
    )
    notes.warn("overlap", OverlapWarning(message))


def _record_balance(
    view: View, name: str, bent: Array, linear: Array, curvature: Array, notes: Notes
) -> None:
    """A representer's weights should give every feature the mean that the target asks of it."""
    n_outputs = linear.shape[1]
    # "Before" is the best representer that knows only the columns that the target sets.
    known = [np.ones(len(view.points))]
    known += [
        each
        for at in view.points.set_features
        for _, each in _standardised(view, at, view.points.feature(at))
    ]
    directions = np.einsum("dp,ij->dipj", np.array(known), np.eye(n_outputs))
    directions = directions.reshape(-1, len(view.points), n_outputs)
    pairing = view.pairing(directions, linear[:, None])[:, 0]
    coefficients = solve_scaled(view.information(directions, curvature), pairing)
    naive = np.tensordot(coefficients, directions[:, : view.n_own], 1)
    gaps = np.array([-linear, -linear])
    gaps[:, : view.n_own] += [np.einsum("pij,pj->pi", curvature, naive), bent]
    mass = np.maximum(*(total(view.weight @ (side * linear).clip(min=0)) for side in (1, -1)))
    gaps *= view.weight[:, None] / np.where(mass > 0, mass, np.inf)
    outputs = view.part.loss.output_names
    # A feature that is never set has one value in all the points of a row.
    by_row = np.array([view.by_row(each) for each in gaps])
    for at, observed in enumerate(view.points.observed.T):
        is_set = at in view.points.set_features
        column, own_gaps = (view.points.feature(at), gaps) if is_set else (observed, by_row)
        for feature, values in _standardised(view, at, column):
            before, after = total(values @ own_gaps)
            for output in np.flatnonzero(mass):
                row = {"before": before[output], "after": after[output]}
                notes.record("balance", mean=name, feature=feature, output=outputs[output], **row)


def _standardised(view: View, at: int, values: Array) -> Iterator[tuple[str, Array]]:
    """A numeric feature, or the indicators of a categorical's commonest levels."""
    feature, n_rows = view.points.encoder.features[at], view.sample.n_rows
    weight = view.weight[:n_rows]
    columns = {str(feature.name): values}
    if feature.levels is not None:
        codes = np.nan_to_num(values[:n_rows], nan=len(feature.levels)).astype(np.intp)
        shares = total(np.bincount(codes, weight, len(feature.levels) + 1))[:-1]
        commonest = np.sort(np.argsort(-shares, kind="stable")[:_LEVELS_SHOWN])
        columns = {f"{feature.name}={feature.levels[each]}": values == each for each in commonest}
    for name, column in columns.items():
        missing = np.flatnonzero(np.isnan(column))
        centred = column.astype(float)
        centred[missing] = 0.0
        present = total(weight.sum() - weight[missing[missing < n_rows]].sum())
        centre = total(weight @ centred[:n_rows]) / (present or 1.0)
        centred -= centre
        centred[missing] = 0.0
        spread = np.sqrt(total(weight @ centred[:n_rows] ** 2))
        if spread > 1e-12 * abs(centre):
            yield name, np.divide(centred, spread, out=centred)
