"""Warns of a division by an estimate that may be zero."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from boostdml.data.sample import Sample
from boostdml.errors import ModelWarning
from boostdml.notes import Notes
from objectives.base import Array

_WEAK = 10.0
"""A squared z-score: the usual bar for a strong instrument."""


def warn_of_weak_denominators(
    names: Sequence[str], relative_variance: Array, critical: Array, notes: Notes
) -> None:
    """The arrays have an entry for each estimate. ``critical`` is that of its 95% interval."""
    for at in np.flatnonzero(relative_variance * np.maximum(critical**2, _WEAK) >= 1).tolist():
        if relative_variance[at] * critical[at] ** 2 >= 1:
            fault = "may be zero, so its 95% interval is unbounded"
        else:
            fault = "is within about three standard errors of zero, so its interval is lopsided"
        message = (
            f"the denominator of {names[at]} {fault}, and std_error understates the doubt; quote "
            "the interval, or report the two sides separately"
        )
        notes.warn("weak denominator", ModelWarning(message), [at])


def warn_of_weak_instrument(sample: Sample, name: str, product: Array, notes: Notes) -> None:
    """``product`` is each row's residual of the instrument times that of the treatment."""
    strength = sample.mean(product)
    if strength**2 < _WEAK * sample.covariance_of_mean(product[:, None] - strength)[0, 0]:
        message = (
            f"the instrument {name!r} is weak: its covariance with the treatment is within about "
            "three standard errors of zero, so the interval may not hold; report the instrument's "
            "own effect instead"
        )
        notes.warn("weak instrument", ModelWarning(message))
