"""Warns of a division by an estimate that may be zero."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from boostdml.data.sample import Sample
from boostdml.errors import ModelWarning
from boostdml.notes import Notes
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.targets.linearized import Linearized
    from boostdml.targets.scope import Scope

_WEAK = 10.0
"""A squared z-score: the usual bar for a strong instrument."""


def warn_of_weak_denominator(denominator: Linearized, name: str, scope: Scope) -> None:
    if scope.sample is None or not scope.has_influence(denominator):
        return
    if _may_be_zero(scope.sample, *denominator.refined):
        message = (
            f"the denominator {name} is within about three standard errors of zero, so the "
            "ratio's interval may be far too narrow; report the two sides separately"
        )
        scope.notes.warn("weak denominator", ModelWarning(message))


def warn_of_weak_instrument(sample: Sample, name: str, product: Array, notes: Notes) -> None:
    """``product`` is each row's residual of the instrument times that of the treatment."""
    strength = sample.mean(product)
    if _may_be_zero(sample, strength, product[:, None] - strength):
        message = (
            f"the instrument {name!r} is weak: its covariance with the treatment is within about "
            "three standard errors of zero, so the interval may not hold; report the instrument's "
            "own effect instead"
        )
        notes.warn("weak instrument", ModelWarning(message))


def _may_be_zero(sample: Sample, value: Array, influence: Array) -> bool:
    return bool(np.any(value**2 < _WEAK * np.diag(sample.covariance_of_mean(influence))))
