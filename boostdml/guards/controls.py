"""Refuses an effect loss that has no confounders to adjust for."""

from __future__ import annotations

from boostdml.losses.base import Loss
from boostdml.losses.effects import EffectLoss


def require_controls(loss: Loss, features: list[str], randomised: list[str]) -> None:
    """``features`` are the user's own: a column that a target adds is no choice of controls."""
    for part in loss.leaves().values():
        if features or not isinstance(part, EffectLoss) or part.controls is not None:
            continue
        known = (name for name, column in part.predicted.items() if column in randomised)
        given = {**(part.nuisances or {}), **dict.fromkeys(known, "")}
        needed = part.adjusting_nuisances or part.nuisance_names
        has_learner = not all(isinstance(each, str) for each in given.values())
        if has_learner or not set(needed) <= set(given):
            raise ValueError(
                f"with features=[], {type(part).__name__} has nothing to adjust for; give "
                "controls=[...], or controls=[] for a randomised treatment, or only columns as "
                f"nuisances, among them {list(needed)}"
            )
