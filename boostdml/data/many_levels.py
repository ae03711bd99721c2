"""Which features name shops, firms or products, and so get fixed effects."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import fdtri, ndtr

from boostdml.data.features import FEW_VALUES, Encoder
from boostdml.data.fixed_effects import FixedEffects
from boostdml.data.sample import Sample
from boostdml.data.sums import each_in_step, gather, total, totals
from objectives.base import Array

LEARNED_LEVELS = 100
"""Levels of one feature that a smooth model gives a column of their own."""
_ROWS_FOR_INTERACTIONS = 20
"""In the average level. With fewer, what else differs between levels cannot be learned."""
_CLEAR = 3.0
"""The z-score past which levels are taken to differ."""
_LIKELY = 2.0
_OVERWHELMING = 6.0
_GLANCE = 2_000
"""So many rows show a few dozen repeats in a column with up to 50,000 levels."""
_MOST_LEVERAGE = 0.9
"""Leverage is summed over the columns, and so can pass 1 in a row that has no residual left."""


@dataclass(frozen=True)
class ManyLevels:
    """A feature with many levels: of text, of numbers that repeat, or of the clusters' own ids."""

    feature: int
    name: str
    is_number: bool
    """Whether it may be an amount, such as an age, and not an id."""
    values: Array
    """The distinct ones, in order and with NaN last."""
    level: Array
    """Each row's place among them."""
    sample: Sample

    def sums(self, terms: Array) -> Array:
        return total(np.bincount(self.level, terms, len(self.values)))

    @cached_property
    def people(self) -> Array:
        return self.sums(self.sample.count)

    @cached_property
    def cell(self) -> Array:
        """Numbers each pair of a level and a cluster. Without clusters, each row has its own."""
        cluster = self.sample.cluster
        if cluster is None:
            return np.arange(len(self.level))
        return pd.factorize(self.level * (cluster.max() + 1) + cluster)[0]

    @cached_property
    def is_nested(self) -> bool:
        """Whether each level lies in one cluster, so that no fold sees another's levels."""
        return self.sample.cluster is not None and self.cell.max() + 1 == len(self.values)

    def share_varying(self, treatment: Array) -> float:
        """Of the weight, in levels within which a column takes more than one value."""
        count, weight = self.sample.count, self.sample.estimating_weight
        known = np.nan_to_num(treatment)
        mean = self.sums(count * known) / self.people.clip(min=1)
        differs = np.abs(known - mean[self.level]) > 1e-9 * np.abs(known)
        varies = self.sums(count * differs) > 0
        return float(total(weight @ varies[self.level]) / total(weight.sum()))

    @cached_property
    def is_thin(self) -> bool:
        return bool(self.people.sum() < _ROWS_FOR_INTERACTIONS * np.count_nonzero(self.people))

    @cached_property
    def is_sparse(self) -> bool:
        """Whether it is a number that most rows have to themselves, as they would an income."""
        return self.is_number and self.people[self.people > 1].sum() <= self.people.sum() / 2

    @cached_property
    def is_fractional(self) -> bool:
        return self.is_number and bool(np.any(self.values % 1 > 0))

    def confounds(self, treatments: Sequence[Array], outcomes: Sequence[Array]) -> bool:
        """Whether it needs fixed effects: some effect can be seen within levels that are ids."""
        if not any(self.share_varying(each) > 0 for each in treatments):
            return False
        if not self.is_number:
            return True
        # An amount can jump about in one of the two, by heaping or by chance, but seldom in both.
        sides = [max(map(self._roughness, side)) for side in (treatments, outcomes) if side]
        together = (self._shared_roughness(each, y) for each in treatments for y in outcomes)
        if self.is_fractional:
            return max(together, default=0.0) > _CLEAR and min(sides) > _CLEAR
        # Small levels that differ this much bias an effect through a link too weak to be seen.
        if outcomes and self.is_thin and sides[-1] > _OVERWHELMING:
            return True
        return max(sides) > _CLEAR and (min(sides) > _LIKELY or max(together) > _CLEAR)

    def explains(self, column: Array) -> bool:
        """Whether a column's mean clearly differs between the levels, by analysis of variance."""
        size, mean, squares = self._moments(column)
        if len(size) < 2:
            return False
        between = size @ (mean - np.average(mean, weights=size)) ** 2 / (len(size) - 1)
        critical = fdtri(len(size) - 1, np.sum(size - 1), ndtr(_CLEAR))
        return bool(between > critical * squares.sum() / np.sum(size - 1))

    def _roughness(self, column: Array) -> float:
        """The z-score of a column's jumps from each number to the next, as between ids."""
        size, mean, squares = self._moments(column)
        if len(size) <= FEW_VALUES or not squares.any():
            return 0.0
        noise = squares / (size - 1) / size
        steady = np.maximum(noise, squares.sum() / (size - 1).sum() / size)
        # By chance alone, each of these ratios adds about 8 to the variance of their sum.
        ratios = _jumps(size, mean, squares) / np.convolve(steady, np.ones(3) / 3, "valid")
        return float(ratios.sum() / np.sqrt(8 * len(ratios)))

    def _shared_roughness(self, first: Array, second: Array) -> float:
        """The size of the z-score for two columns' jumping together, which is what confounds."""
        plus, minus = self._moments(first + second), self._moments(first - second)
        if len(plus[0]) <= FEW_VALUES:
            return 0.0
        terms = (_jumps(*plus) - _jumps(*minus)) / np.convolve(1 / plus[0], np.ones(3), "valid")
        # Neighbouring terms share a gap, which about doubles the variance of their sum.
        return float(abs(terms.sum()) / (np.sqrt(2 * len(terms)) * terms.std() or np.inf))

    def _moments(self, column: Array) -> tuple[Array, Array, Array]:
        """The size, the mean and the sum of squares about it, of each level with several rows."""
        level, count = self.level, self.sample.count * ~np.isnan(column)
        column = np.nan_to_num(column)
        if self.sample.cluster is not None and not self.is_nested:
            # A cluster's rows are alike whatever their level, so they count as one.
            people = np.bincount(self.cell, count)
            column = np.bincount(self.cell, count * column) / people.clip(min=1)
            level, count = level[np.unique(self.cell, return_index=True)[1]], 1.0 * (people > 0)

        def sums(terms: Array | float) -> Array:
            return total(np.bincount(level, count * terms, len(self.values)))

        size = sums(1.0)
        mean = sums(column) / size.clip(min=1)
        squares, repeated = sums((column - mean[level]) ** 2), size > 1
        return size[repeated], mean[repeated], squares[repeated]


def _jumps(size: Array, mean: Array, squares: Array) -> Array:
    """A level's gap from the one below, times its gap from the one above, less its own noise.

    That averages to the variance of the levels' own effects. A trend or a step adds nothing.
    """
    noise = squares / (size - 1) / size
    return np.asarray((mean[1:-1] - mean[:-2]) * (mean[1:-1] - mean[2:]) - noise[1:-1])


def many_levels(encoder: Encoder, matrix: Array, sample: Sample) -> list[ManyLevels]:
    """Cross-fitted levels bias an estimate by their number over the rows, and its error falls as
    the root of the rows. So levels are many once their number nears that root."""
    most = np.clip(np.sqrt(sample.n_units) / 2, FEW_VALUES, LEARNED_LEVELS)

    def examine(at: int) -> ManyLevels | None:
        feature, column = encoder.features[at], matrix[:, at]
        is_number = feature.levels is None and feature.name != sample.cluster_column
        if is_number and _is_measured(column):
            return None
        values = np.unique(np.concatenate(gather(pd.unique(column))))
        if len(values) < 2:
            return None
        level = np.searchsorted(values, column)
        found = ManyLevels(at, feature.name, is_number, values, level, sample)
        return found if np.count_nonzero(found.people) > most or found.is_nested else None

    return list(filter(None, each_in_step(examine, range(len(encoder.features)))))


def has_small_levels(name: str, sample: Sample) -> bool:
    """Whether a column is text, with so few rows a level that fixed effects would hide it."""
    levels = sample.table.column(name).levels or ()
    n_levels = len({level for part in gather(list(levels)) for level in part})
    return sample.sizes.people < _ROWS_FOR_INTERACTIONS * n_levels


def _is_measured(column: Array) -> bool:
    """Fractions that seldom repeat. Ids that have been rescaled are fractions too, but do."""
    first = column[:_GLANCE][~np.isnan(column[:_GLANCE])]
    repeats, fractions = totals(
        np.count_nonzero(np.unique(first, return_counts=True)[1] > 1),
        np.any(first % 1 > 0) or np.any(column % 1 > 0),
    )
    return bool(repeats <= FEW_VALUES and fractions)


def fixed_effects_of(columns: Sequence[ManyLevels]) -> FixedEffects | None:
    if not columns:
        return None
    columns = sorted(columns, key=lambda each: -len(each.values))
    starts = np.cumsum([0, *(len(each.values) for each in columns[:-1])])
    return FixedEffects(
        features=tuple(each.feature for each in columns),
        names=tuple(each.name for each in columns),
        values=tuple(each.values for each in columns),
        level=np.column_stack([each.level for each in columns]) + starts,
    )


def unlearnable(columns: Sequence[ManyLevels], needed: Collection[str]) -> list[str]:
    """Those of which nothing but the fixed effects can be learned, unless they are ``needed``."""
    found = (c.name for c in columns if not c.is_number and (c.is_nested or c.is_thin))
    return [name for name in found if name not in needed]


def leverage(fixed: FixedEffects, sample: Sample) -> Array:
    """The share of each row's noise that its levels' effects have taken out of its residual.

    A level that lies within one cluster takes nothing out of that cluster's sum.
    """
    weight, found = sample.weight, np.zeros(sample.n_rows)
    whole = fixed.sums(weight)
    for level in fixed.level.T:
        own = weight / sample.count.clip(min=1)
        if sample.cluster is not None:
            cell = pd.factorize(level * (sample.cluster.max() + 1) + sample.cluster)[0]
            own = np.bincount(cell, weight)[cell]
        share = own / np.where(whole[level] > 0, whole[level], np.inf)
        found += np.where(share < 1 - 1e-9, share, 0.0)
    return found.clip(max=_MOST_LEVERAGE)
