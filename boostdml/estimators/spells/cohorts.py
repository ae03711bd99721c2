"""Finds the features that fix how long a row was followed, such as its month of joining.

Some levels of such a feature were never seen at the horizon. No representer exists for them that
is free in that feature, and a learner that looks for one spoils the other levels' too.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from boostdml import limits
from boostdml.data.life_table import share_of
from boostdml.data.sample import Sample
from boostdml.data.sums import gather, total
from boostdml.estimators.spells.follow_up import SEVERAL, least_follow_up, milestones
from boostdml.losses.spells import SpellLoss
from objectives.base import Array

_MOST_PERIODS = 512
_BINS = 48
"""Of a number with many values, such as a day of joining."""
_BY_CHANCE = 1e-4
"""A level whose follow-up would so rarely end that early by chance is young."""


@dataclass(frozen=True)
class Cohorts:
    """The levels of one feature, with a life table for each, ``(levels, periods from 0)``."""

    feature: int
    cuts: Array
    unit: float
    """The length of a period of these tables."""
    at_risk: Array
    left: Array
    is_young: Array
    longest: Array
    """Each level's longest time, not rounded to these periods: a day may part it from a renewal."""
    milestones: Array

    def level_of(self, values: Array) -> Array:
        """Missing values come last."""
        return np.searchsorted(self.cuts, values)

    @cached_property
    def followed(self) -> Array:
        return ((self.at_risk > 0) * np.arange(self.at_risk.shape[1])).max(axis=1)

    @cached_property
    def usual_end(self) -> int:
        """The last period with several people at risk."""
        at_risk = self.at_risk.sum(axis=0)
        return int(np.flatnonzero(at_risk >= min(SEVERAL, at_risk.max()))[-1])

    def are_short(self, needed: float) -> Array:
        needed = min(needed, self.usual_end * self.unit)
        return self.longest < least_follow_up(needed, self.milestones)

    def doubt(self, level: int, needed: float) -> float:
        """The standard deviation, in a short cohort's log hazard, of the error of borrowing.

        It assumes that the cohort keeps its ratio to the others' hazard. The older cohorts show how
        far such ratios drift, and a ratio beyond the range of theirs may as well fade as last.
        """
        cut, end = self.followed[level] + 1, int(np.ceil(needed / self.unit)) + 1
        if end <= cut:
            return 0.0
        hazard = share_of(self.left.sum(axis=0), self.at_risk.sum(axis=0))
        expected = self.at_risk * hazard

        def log_ratios(periods: slice) -> tuple[Array, Array]:
            seen, usual = (each[:, periods].sum(axis=1) + 0.5 for each in (self.left, expected))
            return np.log(seen / usual), 1 / np.minimum(seen, usual)

        (early, noise), (late, late_noise) = log_ratios(slice(cut)), log_ratios(slice(cut, end))
        older = self.followed >= cut
        drift = _excess_variance((late - early)[older], (noise + late_noise)[older])
        usual_range = 4 * (noise[level] + _excess_variance(early[older], noise[older]))
        variance = drift + max(early[level] ** 2 - usual_range, 0) / 4
        return float(np.sqrt(variance) * hazard[cut:end].sum() / (hazard[:end].sum() or 1.0))


def find_cohorts(observed: Array, loss: SpellLoss, sample: Sample) -> list[Cohorts]:
    """The features of ``observed`` that have a young level."""
    live, spells = sample.estimating_weight > 0, loss.spells(sample.table)
    last = max(gather(spells.time[live].max(initial=0)))
    unit = np.ceil(last / _MOST_PERIODS) if spells.are_whole else last / _MOST_PERIODS
    time = np.ceil(spells.time[live] / unit).astype(np.intp)
    entry = np.floor(spells.entry[live] / unit).astype(np.intp)
    size, weight, event = int(np.ceil(last / unit)) + 1, sample.weight[live], spells.event[live]
    censored = sample.count[live] * (1 - event)
    ended_by = np.append(0, np.cumsum(total(np.bincount(time, censored, size))))
    if np.count_nonzero(np.diff(ended_by)) < 2:
        return []

    def tally(level: Array, n_levels: int, period: Array, weights: Array) -> Array:
        return total(np.bincount(level * size + period, weights, n_levels * size)).reshape(-1, size)

    found = []
    for feature, values in enumerate(observed.T):
        cuts = _cuts(values[live])
        levels = np.searchsorted(cuts, values[live]), len(cuts) + 1
        followed = ((tally(*levels, time, weight) > 0) * np.arange(size)).max(axis=1)
        # Each row that was censored in the second half of its level's follow-up could have been
        # followed for longer, with the chance that such rows of the whole table were.
        half = (followed + 1) // 2
        count = np.sum(tally(*levels, time, censored) * (np.arange(size) >= half[:, None]), axis=1)
        chance = share_of(ended_by[followed + 1] - ended_by[half], ended_by[-1] - ended_by[half])
        is_young = chance**count < _BY_CHANCE
        if is_young.any():
            net = tally(*levels, time, weight) - tally(*levels, entry, weight)
            at_risk = np.cumsum(net[:, ::-1], axis=1)[:, ::-1]
            at_risk[at_risk < 1e-9 * at_risk.max()] = 0.0
            left = tally(*levels, time, weight * event)
            longest = np.zeros(levels[1])
            np.maximum.at(longest, levels[0], (spells.time * (spells.time > spells.entry))[live])
            ends = np.max(gather(longest), axis=0), milestones(loss)
            found.append(Cohorts(feature, cuts, float(unit), at_risk, left, is_young, *ends))
    return found


def _cuts(values: Array) -> Array:
    """The upper ends of a feature's levels, or of its bins if it has many values."""
    known = values[~np.isnan(values)]
    head = np.unique(known[:2000])
    own = head if len(head) > limits.GROUPS else np.unique(known)
    distinct = np.unique(np.concatenate(gather(own[: limits.GROUPS + 1])))
    if len(distinct) <= limits.GROUPS:
        return distinct
    low, high = min(gather(known.min(initial=np.inf))), max(gather(known.max(initial=-np.inf)))
    return np.linspace(low, high, _BINS + 1)[1:]


def _excess_variance(values: Array, noise: Array) -> float:
    """DerSimonian and Laird's variance between studies, less two standard errors of chance."""
    if len(values) < 2:
        return 0.0
    weight, freedom = 1 / noise, len(values) - 1
    spread = weight @ (values - np.average(values, weights=weight)) ** 2
    excess = spread - freedom - 2 * np.sqrt(2 * freedom)
    return max(excess, 0.0) / (weight.sum() - weight @ weight / weight.sum())
