"""Warns where censoring leaves some kinds of row almost unfollowed up to a target's horizon."""

from __future__ import annotations

import numpy as np

from boostdml.data.life_table import Spells
from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.sums import total, weighted_mean
from boostdml.errors import OverlapWarning
from boostdml.learners.algebra import quotient
from boostdml.notes import Notes
from objectives.base import Array

_STRETCHES = 12
_CUTS = (-1.2, -0.6, 0.0, 0.6, 1.2)
"""Of a numeric feature, in standard deviations."""
_RARELY = 0.05
"""Rows are almost unfollowed if their chance of being followed is this share of the usual one."""
_SHARE = 0.1
_GUESSED = 3
"""A bin's hazard of censoring is drawn by this many rows toward a multiple of the whole's. Its own
curve would fall to zero whenever its last row happened to be lost."""
_FEWEST_LOST = 20
"""In a bin, and a fifth of its rows: where nearly all have left, the last few decide nothing."""


def warn_of_unfollowed(
    name: str,
    horizon: float,
    rows: Array,
    spells: Spells,
    points: Points,
    sample: Sample,
    notes: Notes,
) -> None:
    """Compares the Kaplan-Meier curve of censoring in the bins of each feature with the whole's."""
    weight, time = sample.weight[rows], spells.time[rows]
    lost = (spells.event[rows] == 0) & (time < horizon)
    if not total(weight @ lost):
        return
    edges = np.linspace(0, horizon, _STRETCHES + 1)[1:]
    first, last = np.searchsorted(edges, spells.entry[rows], "right"), np.searchsorted(edges, time)
    # One who leaves within a stretch could not also have been lost in it.
    end = np.maximum(np.where(lost | (time >= horizon), last + 1, last), first)

    def by_stretch(bins: Array, size: int, stretch: Array, weight: Array) -> Array:
        cell = bins * (_STRETCHES + 1) + stretch.clip(max=_STRETCHES)
        sums = np.bincount(cell, weight, size * (_STRETCHES + 1))
        return total(sums).reshape(size, -1)[:, :-1]

    def followed(bins: Array, size: int) -> Array:
        joined, gone = (by_stretch(bins, size, each, weight) for each in (first, end))
        losses = by_stretch(bins, size, last, weight * lost)
        at_risk = np.cumsum(joined - gone, axis=1)
        hazard = quotient(losses.sum(axis=0), at_risk.sum(axis=0))
        guess = np.outer(quotient(losses.sum(axis=1), at_risk @ hazard), hazard)
        steady = (losses + _GUESSED * guess) / (at_risk + _GUESSED)
        # At the very end of the data so few go on that some bins would have none by chance.
        goes_on = (at_risk - losses).sum(axis=0) >= _FEWEST_LOST
        return np.prod(1 - steady.clip(0, 1) * goes_on, axis=1)

    usual = followed(np.zeros(len(rows), dtype=np.intp), 1)
    for at, column in enumerate(points.encoder.names):
        bins, size = _bins(points, at, rows, weight)
        people, losses = (total(np.bincount(bins, each, size)) for each in (weight, weight * lost))
        is_telling = losses >= np.maximum(_FEWEST_LOST, people / 5)
        share = people @ (is_telling & (followed(bins, size) < _RARELY * usual)) / people.sum()
        if share > _SHARE:
            message = (
                f"censoring depends on {column!r} so much that {share:.0%} of the rows behind "
                f"{name} are almost never followed until time {horizon:g}, so their survival is "
                "extrapolated and the interval may be too narrow; ask for a shorter horizon, or "
                f"only about the values of {column!r} that are followed. Keep the censored rows"
            )
            notes.warn("unfollowed", OverlapWarning(message))
            return


def _bins(points: Points, at: int, rows: Array, weight: Array) -> tuple[Array, int]:
    """Each row's bin, and their number. Missing values have the last."""
    values, size = points.observed[rows, at], points.encoder.n_levels[at]
    missing = np.isnan(values)
    if not size and total(weight @ ~missing):
        known, weight = np.nan_to_num(values), weight * ~missing
        centred = known - weighted_mean(known, weight)
        spread = np.sqrt(weighted_mean(centred**2, weight))
        values, size = np.searchsorted(np.multiply(_CUTS, spread), centred), len(_CUTS) + 1
    return np.where(missing, size, values).astype(np.intp), size + 1
