"""Whether the data bear out a pattern in the model, by the debiased value of each row.

A model's own errors cannot tell. One with a constant effect makes a ratio vary with every feature
that moves the outcome, and all its folds agree. An estimate's influence values do not: their mean
over a kind of row is, to first order, the gap between that kind's true value and the whole table's.
For a ratio of means it is zero just where the two are equal.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from boostdml.data import checks
from boostdml.data.sample import Sample
from boostdml.estimators.profiles import Profile
from boostdml.inference.estimates import Estimate
from boostdml.targets.linearized import Key
from objectives.base import Array

_FALSE_CLAIMS = 0.01
"""The chance of any, for one quantity. It is low because a report has many quantities."""
_LEEWAY = 2
"""The factor by which a model's gap may lie outside the data's interval, as models shrink."""
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Variation:
    """Of a quantity with one feature."""

    profile: Profile
    ends: tuple[int, int] | None
    """A low and a high kind that clearly differ. None if the model has the pattern wrong."""


def row_values(parts: Sequence[tuple[Estimate, Key]], influence: Array, sample: Sample) -> Array:
    """Each row's debiased value, from the estimate of each group and the levels that mark it."""
    values = np.zeros(sample.n_rows)
    for estimate, groups in parts:
        inside = np.ones(sample.n_rows, dtype=bool)
        for column, level in groups:
            group, names = checks.groups(sample.table, column, "group")
            inside &= group == names.index(level)
        values += inside * estimate.value + sample.mean(1.0 * inside) * influence[:, estimate.row]
    return values


def variations(profiles: Sequence[Profile], values: Array, sample: Sample) -> Iterator[Variation]:
    """For each feature of which two kinds differ, by Bonferroni's rule over all such pairs."""
    n_ordered_pairs = sum(len(each.labels) * (len(each.labels) - 1) for each in profiles)
    for profile in (each for each in profiles if len(each.labels) > 1):
        gap, error, freedom = _gaps(profile, values, sample)
        critical = -special.stdtrit(freedom.clip(min=1), _FALSE_CLAIMS / n_ordered_pairs)
        # A kind that is one cluster, as a shop is, has nothing to measure its error by.
        is_clear = (freedom > 0) & (gap > critical * error + _ROUNDING * np.abs(values).max())
        if not is_clear.any():
            continue
        modelled = profile.values[None, :] - profile.values[:, None]
        is_followed = is_clear & (_LEEWAY * modelled > gap - 2 * error)
        # A ratio runs wild in a kind whose denominator is near zero.
        is_wild = modelled.max() > _LEEWAY * (gap + 2 * error).max()
        low, high = divmod(int(np.argmax(np.where(is_followed, modelled, 0))), len(gap))
        yield Variation(profile, (low, high) if is_followed.any() and not is_wild else None)


def is_testable(profile: Profile, sample: Sample) -> bool:
    """False where the kinds are themselves the clusters."""
    return int(np.sum(_units(profile, sample) > 1)) >= min(2, len(profile.labels))


def _units(profile: Profile, sample: Sample) -> Array:
    kinds = range(len(profile.labels))
    return np.array([sample.units_among((profile.kind == k) & (sample.weight > 0)) for k in kinds])


def _gaps(profile: Profile, values: Array, sample: Sample) -> tuple[Array, Array, Array]:
    """From each kind to each other: the rise in the mean, its error and its degrees of freedom."""
    inside = profile.kind[:, None] == np.arange(len(profile.labels))
    weights = sample.weight @ inside
    means = (sample.weight * values) @ inside / weights
    residuals = inside * (values[:, None] - means)
    covariance = sample.covariance_of_mean(residuals * (sample.weight.sum() / weights))
    own = np.add.outer(*[np.diag(covariance)] * 2) - 2 * covariance
    # A kind in which a rare outcome never happened would seem to have no noise.
    noise = sample.weight @ np.square(residuals).sum(axis=1) / weights.sum()
    pooled = noise * (sample.weight**2 / sample.count.clip(min=1)) @ inside / weights**2
    error = np.sqrt(np.maximum(own, np.add.outer(pooled, pooled)))
    units = _units(profile, sample)
    return means[None, :] - means[:, None], error, np.minimum.outer(units, units) - 1
