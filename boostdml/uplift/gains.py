"""What treating the top of a ranking gains. Groups by rank and the test are sums of these."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boostdml.data.sample import Sample
from objectives.base import Array

_NEAR_THE_CUT = 0.05
"""The effect at a cut is the mean of the rows whose rank is within this of it."""


@dataclass(frozen=True)
class Ranks:
    """The stretch from 0, the best, to 1 that each row shares with those that it is tied with."""

    start: Array
    end: Array

    @classmethod
    def of(cls, predicted: Array, sample: Sample) -> Ranks:
        """Within each fold, since two folds' models need not agree on a level."""
        start, end = np.zeros((2, sample.n_rows))
        for rows in (np.flatnonzero(sample.fold == fold) for fold in range(sample.n_folds)):
            # In single precision, so that rounding does not break ties.
            own = predicted[rows] / (np.abs(predicted[rows]).max() or 1.0)
            place = np.unique(-own.astype(np.float32), return_inverse=True)[1]
            ends = np.cumsum(np.bincount(place, sample.weight[rows]))
            ends = np.append(0, ends / ends[-1])
            start[rows], end[rows] = ends[place], ends[place + 1]
        return cls(start, end)

    def in_top(self, share: float) -> Array:
        """The part of each row that is treated, as tied rows are drawn by lot."""
        return ((share - self.start) / (self.end - self.start).clip(min=1e-300)).clip(0, 1)


def top_gains(
    scores: Array, ranks: Ranks, sample: Sample, shares: Sequence[float]
) -> tuple[Array, Array]:
    """Each top share's part in the mean score, and its ``(rows, shares)`` influence values."""
    terms = np.empty((len(scores), len(shares)))
    for at, share in enumerate(shares):
        treated = ranks.in_top(share)
        near = ranks.in_top(share + _NEAR_THE_CUT) - ranks.in_top(share - _NEAR_THE_CUT)
        # The cut is estimated too: a row that joins the top pushes out one that lay at the cut.
        at_cut = sample.mean(scores * near) / sample.mean(near)
        terms[:, at] = (scores - at_cut) * treated + at_cut * share
    gains = sample.mean(terms)
    return gains, terms - gains
