"""The table of balance: how alike some rows are in each feature, before and after weighting."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

import numpy as np

from boostdml.data.features import Feature
from boostdml.data.points import Points
from boostdml.data.sums import total, totals
from boostdml.learners.algebra import quotient, solve_scaled
from boostdml.notes import Notes
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.estimators.view import View

_LEVELS_SHOWN = 10


def record_arms(
    name: str,
    output: str,
    points: Points,
    treatment: str,
    arms: Array,
    balancing: Array,
    notes: Notes,
) -> None:
    """The standardised mean differences of two arms, over the root of their mean variance.

    ``arms`` holds each row's weight in the control and in the treated arm, ``(2, rows)``, and
    ``balancing`` what weighting multiplies that by.
    """
    weights = np.vstack([arms, arms * balancing])
    own = {}
    for feature, values in shown_features(points, [treatment], arms.sum(axis=0)):
        known, values = ~np.isnan(values), _zero_filled(values)
        own[feature] = np.array([weights @ each for each in (known * 1.0, values, values**2)])
    for feature, (size, sums, squares) in zip(own, totals(*own.values()), strict=True):
        means = quotient(sums, size)
        spread = np.sqrt(np.mean((quotient(squares, size) - means**2)[:2]).clip(min=0))
        with np.errstate(divide="ignore", invalid="ignore"):
            before, after = (means[1::2] - means[::2]) / spread
        notes.record(
            "balance", mean=name, feature=feature, output=output, before=before, after=after
        )


def record_representer(
    view: View, name: str, bent: Array, linear: Array, curvature: Array, notes: Notes
) -> None:
    """Where no two arms are compared, α should give every feature the mean that the target asks."""
    n_outputs, features = linear.shape[1], view.points.encoder.features
    weight = view.weight[: view.sample.n_rows]

    def standardised(at: int, values: Array) -> Iterator[tuple[str, Array]]:
        found = _standardised(features[at], values, weight)
        return ((label, _zero_filled(each)) for label, each in found)

    # "Before" is the best representer that knows only the columns that the target sets.
    known = [np.ones(len(view.points))]
    for at in view.points.set_features:
        known += [each for _, each in standardised(at, view.points.feature(at))]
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
        for feature, values in standardised(at, column):
            before, after = total(values @ own_gaps)
            for output in np.flatnonzero(mass):
                row = {"before": before[output], "after": after[output]}
                notes.record("balance", mean=name, feature=feature, output=outputs[output], **row)


def shown_features(
    points: Points, apart: Collection[str], weight: Array
) -> Iterator[tuple[str, Array]]:
    """The observed features that vary among the rows with weight, standardised on those."""
    weight = weight / total(weight.sum())
    for feature, values in zip(points.encoder.features, points.observed.T, strict=True):
        if feature.name not in apart:
            yield from _standardised(feature, values, weight)


def _zero_filled(values: Array) -> Array:
    """In place, and in a fifth of the time of ``nan_to_num``."""
    values[np.isnan(values)] = 0.0
    return values


def _standardised(feature: Feature, values: Array, weight: Array) -> Iterator[tuple[str, Array]]:
    """A number, or the indicators of the commonest levels. The first values are the rows'.

    The weights add up to 1.
    """
    n_rows, columns, missing = len(weight), {str(feature.name): values}, np.isnan(values)
    if feature.levels is not None:
        codes = np.nan_to_num(values[:n_rows], nan=len(feature.levels)).astype(np.intp)
        shares = total(np.bincount(codes, weight, len(feature.levels) + 1))[:-1]
        commonest = np.sort(np.argsort(-shares, kind="stable")[:_LEVELS_SHOWN])
        columns = {f"{feature.name}={feature.levels[each]}": values == each for each in commonest}
    has_gaps = feature.levels is None and missing.any()
    kept = np.flatnonzero(~missing[:n_rows]) if has_gaps else slice(n_rows)
    own = weight[kept]
    *sums, size, lost = totals(
        *(own @ each[kept] for each in columns.values()), own.sum(), weight[missing[:n_rows]].sum()
    )
    centres = quotient(np.array(sums), np.array(size))
    shifted = [each - centre for each, centre in zip(columns.values(), centres, strict=True)]
    spreads = np.sqrt(total(np.array([own @ each[kept] ** 2 for each in shifted])))
    for name, each, centre, spread in zip(columns, shifted, centres, spreads, strict=True):
        if spread > 1e-12 * abs(centre):
            yield name, np.divide(each, spread, out=each)
    if 0 < lost < 1 - 1e-12:
        yield f"{feature.name} is missing", (missing - lost) / np.sqrt(lost * (1 - lost))
