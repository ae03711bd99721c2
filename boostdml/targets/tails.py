"""A hazard past the end of the data, as a weighted mean of several plausible shapes.

Each shape is fitted to the whole history, and then scaled to the hazard that was seen last. Part
of the weight is fixed, and the rest goes to the shapes that fit the history best.
Renewals and ordinary periods are continued separately, each in its own count of periods.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import special

from objectives.base import Array
from objectives.renewals import find_renewals
from objectives.timeline import cycle_labels, period_of

_MOST_BINS = 24
_RECENT_SHARE = 1 / 3
_RECENT_EVENTS = 10.0
"""The recent periods reach further back until they hold this many events."""
_LARGEST_HAZARD = 3.0
"""A period in which nearly all leave, as at the end of a fixed term, is left out of the history."""


def _beta_geometric(count: Array, span: float, level: float, scale: float) -> Array:
    """Minus the log of its survival, with β = span·exp(scale) and about exp(level) at ``span``."""
    alpha, beta = np.exp(level) / np.log1p(np.exp(-scale)), span * np.exp(scale)
    if beta < 1e3:
        return special.betaln(alpha, beta) - special.betaln(alpha, beta + count)
    # The integral that the sum over periods tends to, as the large terms above would cancel.
    first, last = beta - 0.5, beta - 0.5 + count
    ends = last * np.log1p(alpha / last) - first * np.log1p(alpha / first)
    return alpha * np.log1p(count / (first + alpha)) + ends


def _some_stay(count: Array, span: float, level: float, odds: float) -> Array:
    """Minus the log of survival where some never leave, and the others have a constant hazard.

    It is exp(level) at ``span``, and ``odds`` are the log odds that a survivor then never leaves.
    """
    log_stayers, log_others_left = special.log_expit([odds, -odds]) - np.exp(level)
    log_others = np.log(-np.expm1(log_stayers))
    return -np.logaddexp(log_stayers, log_others + (log_others_left - log_others) * count / span)


@dataclass(frozen=True)
class _Shape:
    cumulative: Callable[[Array, float, Array], Array]
    """Of counts of periods, the count observed, and parameters of which the first is a level."""
    spreads: tuple[float, ...] = ()
    """Of a wide prior on the other parameters, which keeps a short history's fit finite."""

    def between(self, counts: Array, span: float, parameters: Array) -> Array:
        return np.diff(self.cumulative(counts, span, parameters)).clip(min=1e-300)


SHAPES = {
    "flat": _Shape(lambda count, span, p: np.exp(p[0]) * count / span),
    "beta-geometric": _Shape(lambda count, span, p: _beta_geometric(count, span, *p), (3.0,)),
    "beta-discrete-Weibull": _Shape(
        lambda count, span, p: _beta_geometric(count ** np.exp(p[2]), span ** np.exp(p[2]), *p[:2]),
        (3.0, 0.5),
    ),
    "floor": _Shape(
        lambda count, span, p: (
            _beta_geometric(count, span, p[0], p[1]) + np.exp(p[0] + p[2]) * count / span
        ),
        (3.0, 2.0),
    ),
    "some stay": _Shape(lambda count, span, p: _some_stay(count, span, *p), (2.0,)),
}
_GOMPERTZ = _Shape(
    lambda count, span, p: (
        np.exp(p[0]) * count / span * special.exprel(p[1] * (count / span).clip(max=10))
    ),
    (2.0,),
)
_WEIBULL = _Shape(lambda count, span, p: np.exp(p[0]) * (count / span) ** np.exp(p[1]), (0.5,))
_RISING = SHAPES | {"floor": _GOMPERTZ, "some stay": _WEIBULL}
"""Where the hazard rises, two shapes that could only be flat give way to two that can rise."""
_FIXED_WEIGHTS = np.array([1 / 4, 1 / 16, 1 / 16, 1 / 16, 0])
"""What each of ``SHAPES`` keeps however badly it fits, so that many rows leave a forecast in doubt.

The flat one keeps most, and gets no more: it stands for a trend that stops where the data do, of
which a history says nothing. The last lies so far from the others that a fixed weight would widen
the intervals of curves that plainly do not level off. See ``benchmarks/forecasts.py``.
"""


@dataclass(frozen=True)
class _Evidence:
    """How the shapes fit one run of periods: the ordinary ones, or the renewals of one cycle."""

    deviance: Array
    """Of each shape, with its prior's penalty."""
    slopes: Array
    """Of that in the history, ``(shapes, cells)``, but for a term that all shapes share."""
    freedom: int


@dataclass(frozen=True)
class Forecast:
    hazard: Array
    """In each future cell: that of the weighted mean of the shapes' survival curves."""
    alternatives: dict[str, tuple[float, Array]]
    """Other hazards, each with the weight of its squared gap in the variance of a forecast."""
    _slopes: list[tuple[Array, Array]]
    """Pairs whose products add up to the derivative of ``hazard`` in the history."""

    def on_history(self, future: Array, size: int) -> Array:
        """A derivative in the future cells, ``(cells, components)``, as one in the past ones."""
        start = np.zeros((size, future.shape[1]))
        return sum((past.T @ (ahead.T @ future) for ahead, past in self._slopes), start)


def forecast(times: Array, hazard: Array, at_risk: Array, unit: float, future: Array) -> Forecast:
    """Continues the hazard of the cells that end at ``times``, through those of ``future``."""
    period, ahead = period_of(times, unit), period_of(future, unit)
    n_seen = int(times[-1] / unit + 0.1)
    seen = np.arange(1, n_seen + 1)
    people = np.interp(seen * unit, times, at_risk)
    past = np.bincount(period - 1, hazard, n_seen)[:n_seen].clip(max=_LARGEST_HAZARD)
    people = np.where(past < _LARGEST_HAZARD, people, 0.0)
    cycles, one_off = find_renewals(-people * np.expm1(-past), people)
    label, label_ahead = (
        np.where(one_off, -1, cycle_labels(cycles, seen)),
        cycle_labels(cycles, ahead),
    )

    shaped = {name: np.zeros(len(future)) for name in SHAPES}
    trust, slopes, evidence = np.ones(len(future)), [], []
    for at, cycle in enumerate((None, *cycles)):
        own, later = (label == at) & (people > 0), label_ahead == at
        if not (past[own].any() and later.any()):
            continue
        if cycle is None:
            slot, steps = np.arange(own.sum()), np.diff(ahead, prepend=n_seen)[later]
        else:
            slot = np.unique(cycle.number(seen[own]), return_inverse=True)[1]
            steps = np.full(later.sum(), 1 / (2 * cycle.spread + 1))
            # A spike that was seen once may be a renewal, or the end of a promotion.
            trust[later] = 1.0 if cycle.is_confirmed else 0.5
        ends, merging, exposure = _bins(slot, people[own])
        of_periods = np.zeros((len(ends), max(period[-1], n_seen)))
        of_periods[:, np.flatnonzero(own)] = merging
        counts = ends[-1] + np.concatenate([[0], np.cumsum(steps)])
        history = ends, merging @ past[own], exposure
        shapes, fits = _fit_shapes(*history)
        for (name, shape), best in zip(shapes.items(), fits, strict=True):
            found = _continued(shape, best, *history, counts)
            shaped[name][later] = found[0]
            derivative = np.zeros((len(future), len(found[2])))
            derivative[later] = found[1] * trust[later, None]
            slopes.append((name, derivative, (found[2] @ of_periods)[:, period - 1]))
        deviance, on_bins = _misfit(list(shapes.values()), fits, *history)
        evidence.append(_Evidence(deviance, (on_bins @ of_periods)[:, period - 1], len(ends) - 2))
    weights, on_past = _weights(evidence, len(times))
    # In the mean of the curves, a gain in a shape's log weight acts as a drop in its first hazard.
    first = -np.eye(len(future), 1)
    slopes += [(name, first, each[None]) for name, each in zip(SHAPES, on_past, strict=True)]
    alternatives = {
        name: (weight, shaped[name] * trust) for name, weight in zip(SHAPES, weights, strict=True)
    }
    hazard, shares = _mixture([each for _, each in alternatives.values()], weights)
    if (trust < 1).any():
        alternatives["renewal"] = (1.0, np.where(trust < 1, shaped["flat"], hazard))
    share = dict(zip(SHAPES, shares[:, :, None], strict=True))
    mixed = [
        (np.diff(share[name] * np.cumsum(ahead, axis=0), axis=0, prepend=0), past)
        for name, ahead, past in slopes
    ]
    return Forecast(hazard, alternatives, mixed)


def _weights(evidence: list[_Evidence], n_cells: int) -> tuple[Array, Array]:
    """Each shape's weight, and the derivative of its log in the history, ``(shapes, cells)``."""
    deviance = sum((each.deviance for each in evidence), np.zeros(len(SHAPES)))
    slopes = sum((each.slopes for each in evidence), np.zeros((len(SHAPES), n_cells)))
    # Real hazards wobble from period to period. As in quasi-likelihood, a gap between two shapes
    # counts for less where even the best misses by more than chance. This scale is taken as known.
    freedom = max(sum(max(each.freedom, 0) for each in evidence), 1)
    scale = 2 * max(deviance.min() / freedom, 1)
    by_fit = special.softmax(np.append(-np.inf, -deviance[1:] / scale))
    earned = (1 - _FIXED_WEIGHTS.sum()) * by_fit
    weights = (_FIXED_WEIGHTS + earned).clip(min=1e-300)
    return weights, (earned / weights)[:, None] * (by_fit @ slopes - slopes) / scale


def _mixture(hazards: list[Array], weights: Array) -> tuple[Array, Array]:
    """The hazard of a weighted mean of survival curves, and each one's share of the survivors."""
    logarithms = np.log(weights)[:, None] - np.cumsum(hazards, axis=1)
    mean = special.logsumexp(logarithms, axis=0)
    return -np.diff(mean, prepend=0).clip(max=0), special.softmax(logarithms, axis=0)


def _bins(slot: Array, people: Array) -> tuple[Array, Array, Array]:
    """Where a few bins of slots end, the map from periods' hazards to theirs, and their people."""
    size = slot[-1] + 1
    marks = [np.geomspace(1, size, _MOST_BINS // 2), np.linspace(1, size, _MOST_BINS // 2)]
    ends = np.arange(1, size + 1) if size <= _MOST_BINS else np.unique(np.rint(marks))
    inside = (np.searchsorted(ends, slot, "right") == np.arange(len(ends))[:, None]) * people
    exposure = inside.sum(axis=1) / np.count_nonzero(inside, axis=1)
    return ends.astype(float), inside / exposure[:, None], exposure


def _fit_shapes(ends: Array, hazard: Array, people: Array) -> tuple[dict[str, _Shape], list[Array]]:
    """The shapes for a hazard that falls, or those for one that rises, and their parameters."""
    fitted = cache(partial(_fit, ends=ends, hazard=hazard, people=people))
    shapes = _RISING if fitted(_GOMPERTZ)[1] > 0 else SHAPES
    return shapes, [fitted(shape) for shape in shapes.values()]


def _fit(shape: _Shape, ends: Array, hazard: Array, people: Array) -> Array:
    from scipy.optimize import least_squares

    def residuals(parameters: Array) -> Array:
        """Their squares add up to the Poisson deviance and the prior."""
        mean = people * shape.between(np.append(0, ends), ends[-1], parameters)
        deviance = 2 * special.kl_div(people * hazard, mean).clip(min=0)
        prior = parameters[1:] / shape.spreads
        return np.append(np.sign(mean - people * hazard) * np.sqrt(deviance), prior)

    start = np.pad([np.log(hazard.sum())], (0, len(shape.spreads)))
    reach = 5 * np.array([2, *shape.spreads])
    return least_squares(residuals, start, bounds=(start - reach, start + reach)).x


def _misfit(
    shapes: list[_Shape], fits: list[Array], ends: Array, hazard: Array, people: Array
) -> tuple[Array, Array]:
    """What ``_fit`` minimised for each shape, and the part of its slope in the bins that varies."""
    pairs = list(zip(shapes, fits, strict=True))
    fitted = np.array([shape.between(np.append(0, ends), ends[-1], best) for shape, best in pairs])
    prior = [np.sum((best[1:] / shape.spreads) ** 2) for shape, best in pairs]
    return 2 * special.kl_div(hazard, fitted) @ people + prior, -2 * people * np.log(fitted)


def _continued(
    shape: _Shape, best: Array, ends: Array, hazard: Array, people: Array, counts: Array
) -> tuple[Array, Array, Array]:
    """The hazard between future counts, and two factors of its derivative in the bins' hazards."""
    from scipy.optimize import approx_fprime

    span, events = ends[-1], people * hazard
    fitted = partial(shape.between, np.append(0, ends), span)
    precision = [0, *(each**-2 for each in shape.spreads)]
    design = np.reshape(approx_fprime(best, fitted, 1e-6), (len(ends), -1))
    weighted = design.T * people / fitted(best)
    of_bins = np.linalg.pinv(weighted @ design + np.diag(precision), hermitian=True) @ weighted

    is_recent = ends > min(span * (1 - _RECENT_SHARE), span - 2)
    recent = people * (is_recent | (np.cumsum(events[::-1])[::-1] - events < _RECENT_EVENTS))

    def scaled(parameters: Array) -> Array:
        return shape.between(counts, span, parameters) / (recent @ fitted(parameters))

    level, future = recent @ hazard, scaled(best)
    bends = np.reshape(approx_fprime(best, scaled, 1e-6), (len(future), -1))
    return level * future, np.column_stack([level * bends, future]), np.vstack([of_bins, recent])
