"""Spells, and what they show with no model: life tables and Kaplan-Meier."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

import objectives
from boostdml.data.sample import Sample
from boostdml.data.sums import gather, total
from objectives.base import Array

_MARKS = 12


@dataclass(frozen=True)
class Spells:
    time: Array
    event: Array
    entry: Array

    def objective(self) -> objectives.BetaGeometric:
        return objectives.BetaGeometric(self.time, self.event, entry=self.entry)

    def take(self, rows: Array) -> Spells:
        return Spells(self.time[rows], self.event[rows], self.entry[rows])

    @property
    def are_whole(self) -> bool:
        return not total(np.count_nonzero(self.time % 1) + np.count_nonzero(self.entry % 1))

    def between(self, start: int, end: int) -> Spells:
        """What was seen of each spell after period ``start``, up to the end of period ``end``."""
        inside = (self.time > start) & (self.time <= end)
        return Spells(self.time.clip(start, end), self.event * inside, self.entry.clip(start, end))

    def life_table(self, weight: Array) -> tuple[Array, Array]:
        """The weight at risk in each period from 0, and the weight that left in it."""
        size = int(max(gather(self.time[weight > 0].max(initial=0)))) + 1

        def tally(periods: Array, weights: Array) -> Array:
            return total(np.bincount(periods.astype(np.intp).clip(max=size - 1), weights, size))

        net = tally(self.time, weight) - tally(self.entry, weight)
        at_risk = np.cumsum(net[::-1])[::-1]
        at_risk[at_risk < 1e-9 * at_risk.max()] = 0.0
        return at_risk, tally(self.time, weight * self.event)


def kaplan_meier(spells: Spells, sample: Sample, periods: Array) -> tuple[Array, Array]:
    """The estimates at some periods and their errors: Greenwood's, in its robust form."""
    weight = sample.estimating_weight
    spells, periods = _in_whole_periods(spells, periods)
    at_risk, left = spells.life_table(weight)
    hazard = share_of(left, at_risk)
    survival = np.cumprod(1 - hazard)
    jump = share_of(np.ones(len(left)), at_risk - left)
    drift = np.cumsum(hazard * jump)
    errors = []
    for period in periods:
        seen = spells.between(0, period)
        time, entry = (
            each.astype(np.intp).clip(max=len(left) - 1) for each in (seen.time, seen.entry)
        )
        influence = (drift[time] - drift[entry] - seen.event * jump[time]) * total(weight.sum())
        errors.append(
            survival[period] * np.sqrt(sample.covariance_of_mean(influence[:, None])[0, 0])
        )
    return survival[periods], np.array(errors)


def observed_survival(spells: Spells, weight: Array, times: Array) -> Array:
    """Kaplan-Meier's estimates without their errors, which cost a pass over the rows each."""
    spells, periods = _in_whole_periods(spells, times)
    at_risk, left = spells.life_table(weight)
    return np.cumprod(1 - share_of(left, at_risk))[periods.astype(np.intp)]


def _in_whole_periods(spells: Spells, periods: Array) -> tuple[Spells, Array]:
    """Only the order of fractional times matters, so their ranks serve as periods."""
    if spells.are_whole:
        return spells, periods
    distinct = np.unique(np.concatenate([[0], spells.time, spells.entry, periods]))
    time, entry, ranks = (
        np.searchsorted(distinct, v) for v in (spells.time, spells.entry, periods)
    )
    return Spells(time, spells.event, entry), ranks


def spread_times(last: float) -> Array:
    """A dozen or so times at which to show a curve. They are whole, unless few whole ones fit."""
    times = np.linspace(0, last, _MARKS + 1)[1:]
    return (
        times
        if last % 1 and last < _MARKS
        else np.unique(np.ceil(times).clip(max=last // 1)).astype(int)
    )


def share_of(part: Array, whole: Array) -> Array:
    return np.divide(part, whole, out=np.zeros(len(part)), where=whole > 1e-9 * whole.max())
