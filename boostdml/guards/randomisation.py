"""Warns where the arms of an experiment do not look as their declared chances would make them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import special

from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.sums import total
from boostdml.errors import ModelWarning
from boostdml.guards.balance import shown_features
from boostdml.learners.algebra import quotient
from boostdml.notes import Notes
from objectives.base import Array

_FALSE_ALARMS = 0.001
"""For the shares, and again for the features: the usual bar for a sample ratio mismatch."""


def warn_of_broken_randomisation(
    column: str, chances: Mapping[float, Array], points: Points, sample: Sample, notes: Notes
) -> None:
    """``points`` hold the randomised column and the features."""
    at = points.encoder.names.index(column)
    feature, weight = points.encoder.features[at], sample.estimating_weight
    expected = np.column_stack(list(chances.values()))
    surplus = (points.observed[:, at, None] == list(chances)) - expected
    rows = np.flatnonzero(weight)
    units = sample.unit_sums(rows)

    def z_scores(values: Array) -> Array:
        """Under the declared chances, of each arm's surplus of rows times the values."""
        variance = total(np.sum((units @ (surplus * values[:, None])[rows]) ** 2, axis=0))
        # A rare arm's own rows often show too little of its variance.
        terms = (expected * (1 - expected) * values[:, None] ** 2)[rows]
        variance = np.maximum(variance, total(units.data**2 @ terms))
        return np.abs(quotient(total((weight * values) @ surplus), np.sqrt(variance)))

    def is_clear(z_score: float, n_tests: int) -> bool:
        return bool(2 * special.ndtr(-z_score) * n_tests * (len(chances) - 1) < _FALSE_ALARMS)

    of_shares = z_scores(np.ones(len(weight)))
    others = shown_features(points, [column], weight)
    of_features = {name: z_scores(np.nan_to_num(values)).max() for name, values in others}
    if is_clear(of_shares.max(), 1):
        worst = int(np.argmax(of_shares))
        due, gap = (
            total(weight @ each[:, worst]) / total(weight.sum()) for each in (expected, surplus)
        )
        fault = (
            f"{due + gap:.1%} of the rows have {column}={feature.name_of(list(chances)[worst])}, "
            f"where the chances in assignment give {due:.1%} (a sample ratio mismatch)"
        )
    elif of_features and is_clear(max(of_features.values()), len(of_features)):
        name = max(of_features, key=of_features.__getitem__)
        fault = f"the arms of {column!r} differ in {name} by more than assignment's chances allow"
    else:
        return
    message = (
        f"{fault}, so the estimates may be biased; check the chances, look for rows that were lost "
        "or a feature that was measured after the treatment, or leave assignment out"
    )
    notes.warn(f"assignment of {column}", ModelWarning(message))
