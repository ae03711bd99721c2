"""Warns where censoring leaves some kinds of row almost unfollowed up to a target's horizon."""

from __future__ import annotations

import numpy as np
from scipy.stats import chi2

from boostdml.data.life_table import Spells
from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.sums import total, weighted_mean
from boostdml.errors import OverlapWarning
from boostdml.notes import Notes
from objectives.base import Array

_STRETCHES = 12
_CUTS = (-1.2, -0.6, 0.0, 0.6, 1.2)
"""Of a numeric feature, in standard deviations."""
_MOST_FEATURES = 4
_BY_CHANCE = 1e-4
_RARELY = 0.05
"""A row is almost unfollowed if its chance of being followed is this share of the mean one."""
_SHARE = 0.1


def warn_of_unfollowed(
    name: str,
    horizon: float,
    rows: Array,
    spells: Spells,
    points: Points,
    sample: Sample,
    notes: Notes,
) -> None:
    """Fits proportional hazards of censoring, on the few features that clearly move them."""
    weight = sample.weight[rows]
    time, entry = spells.time[rows].clip(max=horizon), spells.entry[rows].clip(max=horizon)
    lost = weight * ((spells.event[rows] == 0) & (time < horizon) & (time > entry))
    if not total(lost.sum()):
        return
    edges = np.linspace(0, horizon, _STRETCHES + 1)
    exposure = -np.diff([total(weight @ (time - entry.clip(min=e)).clip(min=0)) for e in edges])
    counts = total(np.histogram(time * (1 - 1e-12), edges, weights=lost)[0])
    running = np.append(0, np.cumsum(counts / exposure.clip(min=1e-300) * edges[1]))
    expected = weight * (np.interp(time, edges, running) - np.interp(entry, edges, running))

    factor, causes = np.ones(len(rows)), []
    for _ in range(_MOST_FEATURES):
        tests = (
            (*_test(*_bins(points, at, rows, weight), lost, expected * factor), at)
            for at in range(len(points.encoder.names))
        )
        chance, own, at = min(tests, key=lambda each: each[0], default=(1.0, factor, 0))
        if chance > _BY_CHANCE:
            break
        factor = factor * own
        causes.append(repr(points.encoder.names[at]))
    followed = np.exp(-factor * running[-1])
    share = weighted_mean(1.0 * (followed < _RARELY * weighted_mean(followed, weight)), weight)
    if share > _SHARE:
        message = (
            f"censoring depends on {' and '.join(dict.fromkeys(causes))} so much that {share:.0%} "
            f"of the rows behind {name} are almost never followed until time {horizon:g}, so "
            "their survival is extrapolated and the interval may be too narrow; ask for a shorter "
            "horizon, or restrict the table to the kinds of row that are followed"
        )
        notes.warn("unfollowed", OverlapWarning(message))


def _bins(points: Points, at: int, rows: Array, weight: Array) -> tuple[Array, int]:
    """Each row's bin, and their number. Missing values have the last."""
    values, size = points.observed[rows, at], points.encoder.n_levels[at]
    missing = np.isnan(values)
    if not size and total(weight @ ~missing):
        known, weight = np.nan_to_num(values), weight * ~missing
        centred = known - weighted_mean(known, weight)
        spread = np.sqrt(weighted_mean(centred**2, weight))
        values, size = np.searchsorted(np.multiply(_CUTS, spread), centred), len(_CUTS) + 1
    return np.where(missing, size, values).astype(np.intp), size + 1


def _test(bins: Array, size: int, lost: Array, expected: Array) -> tuple[float, Array]:
    """The p-value of Pearson's test of equal rates, and each row's rate over that expected."""
    seen, mean = (total(np.bincount(bins, each, size)) for each in (lost, expected))
    # Two more of each keep a thin bin from looking extreme.
    statistic = np.sum((seen - mean) ** 2 / (mean + 2))
    chance = chi2.sf(statistic, max(np.count_nonzero(mean) - 1, 1))
    return float(chance), ((seen + 2) / (mean + 2))[bins]
