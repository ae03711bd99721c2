"""The model's value of a target among kinds of row, such as the young and the old."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from boostdml.data.features import Feature
from boostdml.data.sample import Sample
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
    kind: Array
    """For each row of the table, its place among the labels, or -1."""

    @property
    def variance(self) -> float:
        centre = np.average(self.values, weights=self.shares)
        return float(self.shares @ (self.values - centre) ** 2)


def has_profiles(target: Target, *, is_combined: bool = False) -> bool:
    """Not if it has no value for a row, or if it combines values of different rows.

    An estimate along a column rests on the rows near one point, so it cannot vouch for the others.
    """
    is_of_some = isinstance(target, By) or (isinstance(target, Effect) and target.among != "all")
    if isinstance(target, Quantile | Projection | Along) or (is_of_some and is_combined):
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
        self._weights: list[Array] = []
        self._features: list[tuple[str, list[str], Array]] = []
        for feature in fitted.encoder.features:
            labels: list[str] = []
            kind, values = np.full(sample.n_rows, -1, np.int8), feature.encode(sample.table)
            for name, inside in _kinds(sample, feature, values):
                if count @ inside[rows] >= _FEWEST_PEOPLE:
                    kind[inside] = len(labels)
                    labels.append(name)
                    self._weights.append(weight * inside[rows] / weight.sum())
            if labels:
                self._features.append((feature.name, labels, kind))

    def mean(self, request: Request) -> Linearized:
        found = super().mean(request)
        means = np.array([weight @ found.value / weight.sum() for weight in self._weights])
        return Linearized(means, np.zeros((len(means), 0, means.shape[1])), found.keys)

    def profiles(self, target: Target) -> dict[Key, list[Profile]]:
        """For each component, without its groups, the features from the most telling down."""
        if not self._features:
            return {}
        found = self.fitted.values(target, self)
        shares = np.array([each.sum() for each in self._weights])
        ends = np.cumsum([len(labels) for _, labels, _ in self._features])
        places = np.split(np.arange(len(shares)), ends[:-1])
        return {
            key: sorted(
                (
                    Profile(name, labels, shares[at], values[at], kind)
                    for (name, labels, kind), at in zip(self._features, places, strict=True)
                ),
                key=lambda each: -each.variance,
            )
            for key, values in zip(found.keys, found.value.T, strict=True)
        }


def _kinds(sample: Sample, feature: Feature, values: Array) -> Iterator[tuple[str, Array]]:
    """The commonest levels, or the fifths of a number, and the rows that lack it."""
    table, weight = sample.table, sample.weight
    known = ~np.isnan(values) & (weight > 0)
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
            if (inside := known & (values > low) & (values <= high)).any():
                ends = (f"{end(values[inside]):z,.{digits}f}" for end in (np.min, np.max))
                yield " to ".join(dict.fromkeys(ends)), inside
    yield "(missing)", np.isnan(values)
