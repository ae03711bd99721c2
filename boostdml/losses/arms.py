"""The mean outcome in each arm of a binary treatment, and its debiased version, row by row."""

from __future__ import annotations

import numpy as np

from boostdml.losses.nuisances import CLIP, Nuisances
from boostdml.losses.within_levels import arms_within_levels
from objectives.base import Array


def clipped_propensity(nuisances: Nuisances, treatment: Array) -> Array:
    propensity = nuisances.mean("propensity", treatment)
    return nuisances.clipped("propensity", propensity, is_propensity=True)


def debiased_arms(
    nuisances: Nuisances, outcome: Array, treatment: Array, column: str, *, for_ratio: bool
) -> tuple[Array, Array]:
    """Each arm's mean, and the same plus a weighted residual. Both are ``(2, rows)``."""
    if nuisances.sample.fixed is not None:
        return arms_within_levels(nuisances, outcome, treatment, column, multiplies=for_ratio)
    propensity = clipped_propensity(nuisances, treatment)
    means = np.array(nuisances.arm_means(outcome, column))
    if for_ratio:
        least = CLIP * float(nuisances.sample.mean(outcome * nuisances.seen_weight))
        for arm, name in enumerate(["outcome_control", "outcome_treated"]):
            nuisances.warn_of_impossible(name, means[arm], np.inf)
            means[arm] = nuisances.limit(name, means[arm], means[arm].clip(min=least), least)
    weights = np.array([(1 - treatment) / (1 - propensity), treatment / propensity])
    return means, means + weights * nuisances.seen_weight * (outcome - means)
