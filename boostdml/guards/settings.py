"""Warns where a target sets a column to values that the data hardly have."""

from __future__ import annotations

from typing import Any

import numpy as np

from boostdml.data.features import FEW_AT_VALUE, FEW_VALUES
from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.sums import gather, total, weighted_mean
from boostdml.errors import OverlapWarning
from boostdml.notes import Notes
from boostdml.targets.scope import Request, product_of
from objectives.base import Array

_MARGIN = 0.2
"""How far a column may be set past its range, in mean absolute deviations: more than a step."""
_SHARE_UNSEEN = 0.05
"""The share of rows, or of their movement, that may go where there are no data."""
_ROWS_FOR_A_STRAY = 500
"""Leaving out one row in so many adds next to nothing to that share."""


def warn_of_unseen_values(request: Request, points: Points, sample: Sample, notes: Notes) -> None:
    """A flexible model has no √n estimate at one value of a continuous column, or past its ends."""
    for column, value in request.set_values:
        if np.ndim(value):
            _warn_of_range(column, value, request, points, sample, notes)
        else:
            at = points.encoder.names.index(column)
            there = points.observed[:, at] == points.encoder.features[at].encode_setting(value, 1)
            count = sample.units_among(there & (sample.weight > 0))
            if count < min(FEW_AT_VALUE, sample.n_units):
                message = (
                    f"{request.target!r} sets {column!r} to {value!r}, a value that only {count} "
                    "rows or clusters have, so the answer rests on smoothing that the interval "
                    "does not cover; use Curve, whose band does, or Shift or AverageDerivative"
                )
                notes.warn("unseen value", OverlapWarning(message))


def _warn_of_range(
    column: str, value: Any, request: Request, points: Points, sample: Sample, notes: Notes
) -> None:
    at = points.encoder.names.index(column)
    if points.encoder.features[at].levels is not None:
        return
    observed = points.observed[:, at]
    lowest, highest = (side * _far_end(side * observed, sample) for side in (-1, 1))
    values = points.encoder.features[at].encode_setting(value, sample.n_rows)
    weight = sample.estimating_weight * (product_of(request.weights, sample.n_rows) != 0)
    beyond = np.abs(values - values.clip(lowest, highest))
    moves = np.abs(np.nan_to_num(values - observed))
    # However small a shift is, the rows at a cap make all of theirs outside the data.
    leaving = weighted_mean(np.minimum(beyond, moves), weight)
    share = leaving / (weighted_mean(moves, weight) or np.inf)
    far = (np.minimum(beyond, moves) > _MARGIN * sample.deviation(column)).astype(float)
    extent = f"for {share:.0%} of the change"
    if share <= _SHARE_UNSEEN:
        share = weighted_mean(far, weight)
        extent = f"in {share:.0%} of the rows"
    if share > _SHARE_UNSEEN:
        message = (
            f"{request.target!r} sets {column!r} outside its observed range, {lowest:.4g} to "
            f"{highest:.4g}, {extent}, so the answer rests on extrapolation that the interval "
            "does not cover; make a smaller change, or a Policy that stays in range"
        )
        notes.warn("out of range", OverlapWarning(message))


def _far_end(values: Array, sample: Sample) -> float:
    """The largest value, but for a stray few in a large table, which must not hide a cap."""
    seen = values[(sample.learning_weight > 0) & ~np.isnan(values)]
    rank = min(FEW_AT_VALUE, 1 + int(total(len(seen))) // _ROWS_FOR_A_STRAY)
    own = np.partition(seen, -rank)[-rank:] if len(seen) > rank else seen
    return float(np.sort(np.concatenate(gather(own)))[-rank])


def warn_of_gaps(request: Request, points: Points, sample: Sample, notes: Notes) -> None:
    """Between a column's few values a sieve interpolates, and its representer stays tame."""
    weight = sample.estimating_weight * (product_of(request.weights, sample.n_rows) != 0)
    for at in points.set_features:
        seen = np.unique(points.observed[sample.weight > 0, at])
        if len(seen) > FEW_VALUES:
            continue
        # The margin forgives the rounding of a shift such as 0.1.
        margin, values = 1e-9 * np.nanmax(np.abs(seen)), points.feature(at)
        unseen = ~(np.abs(values[:, None] - seen) <= margin).any(axis=1)
        between = unseen & (values > np.nanmin(seen)) & (values < np.nanmax(seen))
        if weight[points.row] @ between > _SHARE_UNSEEN * weight.sum():
            message = (
                f"{request.name} reads the model between the {len(seen)} values of column "
                f"{points.encoder.names[at]!r}, so the answer rests on interpolation that the "
                "interval does not cover; use Effect with levels=, or structure='linear'"
            )
            notes.warn("between values", OverlapWarning(message))
