"""The model's value of a target among kinds of row, such as the young and the old."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from boostdml.data.features import Feature
from boostdml.data.sample import Sample
from boostdml.data.table import Table
from boostdml.estimators.fitted import Predictor, RowReader
from boostdml.losses.base import Loss
from boostdml.targets.base import Arithmetic, By, Target
from boostdml.targets.contrasts import Ratio
from boostdml.targets.curves import Along
from boostdml.targets.effects import Effect
from boostdml.targets.linearized import Key, Linearized
from boostdml.targets.means import Projection
from boostdml.targets.quantiles import Quantile
from boostdml.targets.scope import Request
from boostdml.wording.meaning import no_and_yes
from objectives.base import Array

_ROWS = 3_000
"""Of a larger table so many are drawn, which fixes a fifth's mean well enough to look at."""
_BINS = 5
_MOST_LEVELS = 8
_FEWEST_PEOPLE = 20


@dataclass(frozen=True)
class Profile:
    feature: str
    labels: list[str]
    shares: Array
    """Of the rows, for each kind."""
    values: Array

    @property
    def variance(self) -> float:
        centre = np.average(self.values, weights=self.shares)
        return float(self.shares @ (self.values - centre) ** 2)


def has_profiles(target: Target, *, is_combined: bool = False) -> bool:
    """Not if it has no value for a row, or if it combines values of different rows."""
    is_of_some = isinstance(target, By | Along) or (
        isinstance(target, Effect) and target.among != "all"
    )
    if isinstance(target, Quantile | Projection) or (is_of_some and is_combined):
        return False
    is_combined |= isinstance(target, Arithmetic | Ratio)
    return all(has_profiles(each, is_combined=is_combined) for each in target.inner())


class Profiler(RowReader):
    """Answers a request with each kind's mean, so that a ratio is one of means, as in the fit."""

    def __init__(self, fitted: Predictor, sample: Sample, loss: Loss) -> None:
        rows = np.flatnonzero(sample.weight)
        weight, count = sample.weight[rows], sample.count[rows]
        if len(rows) > _ROWS:
            drawn = np.random.default_rng(0).choice(rows, _ROWS, p=weight / weight.sum())
            rows, count = np.unique(drawn, return_counts=True)
            weight = 1.0 * count
        super().__init__(fitted, sample.table.take(rows), loss)
        self._kinds: list[tuple[str, str, Array]] = [
            (feature.name, name, weight * inside / weight.sum())
            for feature, values in zip(fitted.encoder.features, self.points.observed.T, strict=True)
            for name, inside in _kinds(sample.table, feature, values, weight)
            if count @ inside >= _FEWEST_PEOPLE
        ]

    def mean(self, request: Request) -> Linearized:
        found = super().mean(request)
        means = np.array([weight @ found.value / weight.sum() for *_, weight in self._kinds])
        return Linearized(means, np.zeros((len(means), 0, means.shape[1])), found.keys)

    def profiles(self, target: Target) -> dict[Key, list[Profile]]:
        """For each component, without its groups, the features from the most telling down."""
        if not self._kinds:
            return {}
        found = self.fitted.values(target, self)
        features, labels, weights = zip(*self._kinds, strict=True)
        shares = np.array([each.sum() for each in weights])
        places = {
            name: [at for at, own in enumerate(features) if own == name]
            for name in dict.fromkeys(features)
        }
        return {
            key: sorted(
                (
                    Profile(name, [labels[each] for each in at], shares[at], values[at])
                    for name, at in places.items()
                ),
                key=lambda each: -each.variance,
            )
            for key, values in zip(found.keys, found.value.T, strict=True)
        }


def _kinds(
    table: Table, feature: Feature, values: Array, weight: Array
) -> Iterator[tuple[str, Array]]:
    """The commonest levels, or the fifths of a number, and the rows that lack it."""
    known = ~np.isnan(values)
    distinct, position = np.unique(values[known], return_inverse=True)
    if feature.levels is not None or len(distinct) <= _BINS:
        spelled = feature.levels or no_and_yes(table, feature.name)
        commonest = np.argsort(-np.bincount(position, weight[known]), kind="stable")[:_MOST_LEVELS]
        for code in distinct[np.sort(commonest)]:
            yield spelled[int(code)] if spelled else f"{code:,.6g}", values == code
        if len(distinct) > _MOST_LEVELS:
            yield "(the others)", known & ~np.isin(values, distinct[commonest])
    else:
        ranks = np.arange(1, _BINS) / _BINS
        cuts = np.quantile(values[known], ranks, weights=weight[known], method="inverted_cdf")
        step = np.diff(np.unique([distinct[0], *cuts, distinct[-1]])).min()
        digits = max(1 - int(np.floor(np.log10(step))), 0) if (distinct % 1).any() else 0
        for low, high in pairwise([-np.inf, *np.unique(cuts), np.inf]):
            if (inside := (values > low) & (values <= high)).any():
                ends = (f"{end(values[inside]):z,.{digits}f}" for end in (np.min, np.max))
                yield " to ".join(dict.fromkeys(ends)), inside
    yield "(missing)", ~known
