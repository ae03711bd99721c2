"""Warns of a quantile with few rows beyond it, or that rests on a forecast or small levels."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from boostdml.errors import InfluenceWarning, ModelWarning

if TYPE_CHECKING:
    from boostdml.targets.linearized import Linearized
    from boostdml.targets.scope import Scope

_FEW_BEYOND = 10
"""Rows on the far side of a quantile: as many as a share needs of its rarer events."""
_SMALL_LEVEL = 20
"""A fixed effect holds one part in so many of each of its rows' noise."""
_FAR = "it lies past the data, and possibly far past"


def warn_of_small_levels(name: str, scope: Scope) -> None:
    sample = scope.sample
    if sample is None or sample.fixed is None or not scope.setting:
        return
    if (size := sample.count.sum() / sample.fixed.n_levels) < _SMALL_LEVEL:
        message = (
            f"{name} rests on fixed effects of about {size:.0f} rows each. Their noise blurs any "
            "change in the outcome's spread, so the interval holds only if the treatment moves "
            "all outcomes alike; merge levels, or ask for the mean effect under SquaredError"
        )
        scope.notes.warn("quantiles beside small levels", ModelWarning(message))


def examine_quantile(
    found: Linearized, name: str, level: float, people: float, scope: Scope
) -> Linearized:
    """``found`` is for one level. It loses its interval if all the doubt is upward."""
    (standing,) = found.standing
    assert scope.sample is not None
    if standing.no_interval:
        return found
    if standing.is_forecast:
        if np.all(2 * np.sqrt(found.variance(scope.sample)) > found.refined[0]):
            return replace(found, standing=(replace(standing, no_interval=_FAR),))
        message = (
            f"{name} lies past the data, as under {100 * level:g}% have been seen to leave. If "
            "many never leave, it may be far later than its interval, or never come; ask for a "
            "lower level, or for Survival or RestrictedMean inside the data"
        )
        scope.notes.warn("forecast quantile", ModelWarning(message))
    elif (beyond := round(people * min(level, 1 - level))) < _FEW_BEYOND:
        rows = "1 independent row" if beyond == 1 else f"{beyond} independent rows"
        message = (
            f"{name} has the worth of about {rows} beyond it, so its interval may be far too "
            "narrow; ask for a level nearer the median, add data, or merge small groups"
        )
        scope.notes.warn("thin tail", InfluenceWarning(message))
    return found
