"""How much an effect differs between shops or firms, where the model cannot learn each one's."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from boostdml.data.sums import total
from boostdml.estimators.rows.effects import LOSSES_OF_MEANS, outcome_of
from boostdml.estimators.split import Part, Split
from boostdml.learners.algebra import quotient
from boostdml.learners.engine import CrossFit
from objectives.base import Array

_CLEAR = 2.5
"""In standard errors. A variance that is less clear than this may be noise, and counts as zero."""


@dataclass(frozen=True)
class LevelVariance:
    part: str
    column: str
    codes: tuple[float, float]
    """Of the two arms."""
    feature: str
    variance: float
    """Of the effect between the feature's levels, beyond what the model gives."""


def level_variances(
    split: Split, models: Sequence[tuple[Part, CrossFit]]
) -> tuple[LevelVariance, ...]:
    """For each pair of arms that a target compares, under a loss for a mean."""
    encoder, found = split.points.encoder, []
    levels = list(_unlearned_levels(split))
    for part, model in (
        each for each in models if levels and isinstance(each[0].loss, LOSSES_OF_MEANS)
    ):
        outcome, weight = outcome_of(part.loss, part.objective)
        residual = outcome - part.loss.response(model.held_out)[0][:, 0]
        asked = (each for each in split.notes.comparisons if each.part == part.name)
        for column, codes in dict.fromkeys((c.column, (min(c.codes), max(c.codes))) for c in asked):
            arm = split.points.observed[:, encoder.names.index(column)]
            weights = (arm == np.reshape(codes, (2, 1))) * weight * split.sample.learning_weight
            for name, level, size in (each for each in levels if each[0] != column):
                if variance := _between(residual, weights, split.sample.count, level, size):
                    found.append(LevelVariance(part.name, column, codes, name, variance))
    return tuple(found)


def _unlearned_levels(split: Split) -> Iterator[tuple[str, Array, int]]:
    """Those with fixed effects, and beside clusters any category, which a fold may hold whole."""
    sample, fixed = split.sample, split.sample.fixed
    for at, feature in enumerate(split.points.encoder.features):
        if fixed is not None and at in fixed.features:
            yield feature.name, fixed.level[:, list(fixed.features).index(at)], fixed.n_levels
        elif sample.cluster is not None and (size := len(feature.levels or ())):
            level = np.nan_to_num(split.points.observed[:, at], nan=size).astype(np.intp)
            yield feature.name, level, size + 1


def _between(residual: Array, weights: Array, count: Array, level: Array, size: int) -> float:
    """By moments: each level's squared gap between its arms, less that gap's own variance."""

    def sums(terms: Array) -> Array:
        return np.asarray(total(np.array([np.bincount(level, each, size) for each in terms])))

    mass = sums(weights)
    means = quotient(sums(weights * residual), mass)
    # One over the number of rows of equal weight that each arm of each level is worth.
    shares = quotient(sums(weights**2 / count.clip(min=1)), mass**2)
    spread = quotient(sums(weights * (residual - means[:, level]) ** 2), mass)
    is_used = (mass > 0).all(axis=0) & (shares < 1 - 1e-9).any(axis=0)
    if not is_used.any():
        return 0.0
    means, shares, spread = (each[:, is_used] for each in (means, shares, spread))
    # An arm of one row shows no noise, so it takes the other's.
    noise = quotient(spread, 1 - shares)
    noise = np.where(shares < 1 - 1e-9, noise, noise[::-1])
    excess = (means[1] - means[0]) ** 2 - np.sum(noise * shares, axis=0)
    precision = 1 / shares.sum(axis=0)
    variance = np.average(excess, weights=precision)
    error = np.sqrt(np.sum((precision * (excess - variance)) ** 2)) / precision.sum()
    return float(variance) if variance > _CLEAR * error > 0 else 0.0
