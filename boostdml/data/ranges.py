"""What values each feature had in a fit, so that scoring notices a broken feed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betaln

from boostdml.data import checks
from boostdml.data.features import FEW_VALUES, Feature
from boostdml.data.sums import gather
from boostdml.data.table import Table
from objectives.base import Array

_SAMPLED_ROWS = 5_000
"""Enough to measure a tail, without sorting a long column."""
_FALSE_ALARM = 1e-3
"""A bound on the chance that fresh rows of the fit's population are called out of range."""
_FEWEST_IN_TAIL = 10
_FAR_FROM_FEW_VALUES = 5
"""In widths of the range. A count that was only ever 0 or 1 may well reach 3."""


@dataclass(frozen=True)
class Tail:
    """A Pareto tail, by Hill's estimator, of the distances from a feature's median on one side.

    It overstates the reach of any lighter tail, so it errs toward silence.
    """

    start: float
    size: int
    """The number of distinct values beyond the start."""
    log_excess: float
    """The sum over those of log(distance / start)."""

    @classmethod
    def learn(cls, distances: Array) -> Tail | None:
        """From distinct distances. None if there are none on this side."""
        size = max(int(np.sqrt(len(distances))), _FEWEST_IN_TAIL)
        farthest = np.sort(distances[distances > 0])[-size - 1 :]
        if not len(farthest):
            return None
        logs, start = np.log(farthest), float(farthest[0])
        return cls(_rounded_up(start, start), len(farthest) - 1, float(np.sum(logs - logs[0])))

    def expected_beyond(self, distances: Array) -> Array:
        """How many values in a sample like the fit's would pass each, allowing for Hill's error."""
        if not self.log_excess:
            return np.ones(len(distances))
        excess = np.log(distances) - np.log(self.start)
        return np.asarray((self.size + 1) * (1 + excess / self.log_excess) ** -self.size)


@dataclass(frozen=True)
class FeatureRange:
    name: str
    has_missing: bool
    low: float = -np.inf
    high: float = np.inf
    """The ends and the median are rounded, so that none is a row's own value."""
    median: float = 0.0
    tails: tuple[Tail | None, Tail | None] = (None, None)
    """The lower and the upper one. None where the values end, as a flag's or a rating's do."""
    n_distinct: int = 1
    distinct_share: float = 1.0
    """Of the rows. Rows that share a value, as those of one shop do, count as one draw."""

    @classmethod
    def learn(cls, name: str, has_missing: bool, ends: Array, sampled: Array) -> FeatureRange:
        if not len(sampled):
            return cls(name, has_missing)
        distinct, counts = np.unique(sampled, return_counts=True)
        low, high = float(ends.min()), float(ends.max())
        median = _rounded_up(float(np.median(distinct)), np.ptp(np.quantile(distinct, [0.4, 0.6])))
        low, high = -_rounded_up(-low, high - low), _rounded_up(high, high - low)
        tails = Tail.learn(median - distinct), Tail.learn(distinct - median)
        if len(distinct) <= FEW_VALUES and counts.min() > 1:
            tails = None, None
        share = len(distinct) / len(sampled)
        return cls(name, has_missing, low, high, median, tails, len(distinct), share)

    def out_of_range(self, values: Array) -> Array:
        """Marks the rows that lie further outside the range than chance explains."""
        outside = (values < self.low) | (values > self.high)
        if not outside.any():
            return outside
        known = values[~np.isnan(values)]
        n_draws = self._draws(known)
        if 2 * np.count_nonzero(outside) > len(known) and self._are_many(values[outside], n_draws):
            return outside
        far, width = np.zeros(len(values), dtype=bool), self.high - self.low
        for sign, end, tail in zip((-1, 1), (self.low, self.high), self.tails, strict=True):
            if tail is None:
                far |= sign * (values - end) > _FAR_FROM_FEW_VALUES * width
                continue
            beyond = sign * (values - end) > width
            distances = np.sort(sign * (values[beyond] - self.median))[::-1]
            chance = tail.expected_beyond(distances) / self.n_distinct
            # Markov's inequality bounds the chance of so large a share beyond each distance.
            share = np.maximum(np.arange(1, len(distances) + 1) / len(known), 1 / n_draws)
            if np.any(chance < _FALSE_ALARM * share) or self._are_many(values[beyond], n_draws):
                far |= beyond
        return far

    def _draws(self, values: Array) -> float:
        return max(len(np.unique(values)), self.distinct_share * len(values))

    def _are_many(self, outside: Array, n_draws: float) -> bool:
        """Whatever the tail, each of the fit's draws was as likely as a fresh one to lie there."""
        n_inside = n_draws - self._draws(outside)
        log_chance = betaln(n_draws + 1, self.n_distinct) - betaln(n_inside + 1, self.n_distinct)
        # Counts of distinct values only approximate the draws, so the test is made stricter.
        return bool(log_chance < 2 * np.log(_FALSE_ALARM))


def _rounded_up(value: float, width: float) -> float:
    """By at most a few percent of the value itself, and of the range's width."""
    size = min(abs(value), width)
    if size < 1e-300:
        return value
    unit = 10 ** np.floor(np.log10(size) - 1.5)
    return max(float(np.ceil(value / unit) * unit), value)


def learn_ranges(features: Sequence[Feature], tables: Sequence[Table]) -> tuple[FeatureRange, ...]:
    parts = gather([[_summary(feature, table) for feature in features] for table in tables])
    by_feature = zip(*(summaries for part in parts for summaries in part), strict=True)
    ranges = []
    for feature, summaries in zip(features, by_feature, strict=True):
        missing, ends, sampled = zip(*summaries, strict=True)
        numbers = np.concatenate(ends), np.concatenate(sampled)
        ranges.append(FeatureRange.learn(feature.name, any(missing), *numbers))
    return tuple(ranges)


def _summary(feature: Feature, table: Table) -> tuple[bool, Array, Array]:
    """Whether a value is missing, and of a number its two ends and a sample."""
    column = table.column(feature.name)
    values = column.values
    if feature.levels is None and column.levels is not None:
        values = column.recode(checks.as_number)
    missing = np.isnan(values)
    known = values[~missing] if missing.any() else values
    if feature.levels is not None or not len(known):
        return bool(missing.any()), np.empty(0), np.empty(0)
    ends = np.array([known.min(), known.max()])
    if len(known) > _SAMPLED_ROWS:
        known = np.random.default_rng(0).choice(known, _SAMPLED_ROWS, replace=False)
    return bool(missing.any()), ends, known
