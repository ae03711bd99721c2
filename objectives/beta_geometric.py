"""The beta-geometric likelihood of censored, possibly left-truncated, discrete spells."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from objectives.base import Array, Mean, Objective
from objectives.period_sums import cumulative_loss, derivative_sums, hessian_sum
from objectives.validation import binary, periods, require

_STEPPED = 40
"""So many steps of the recurrence cost about as much as the closed form."""
# The temporaries of this many rows stay in the processor's cache.
_CHUNK = 2048
# Within these log parameters no intermediate product overflows.
_LARGEST = 100.0
_SMALLEST = -300.0


class BetaGeometric(Objective):
    """Minus the log likelihood of a spell whose hazard in period s is α / (α + β + s − 1).

    The outputs are log α and log β. A row fails in period ``time`` if ``event`` is 1, and is
    otherwise still there at the end of that period. With ``entry``, it was seen only because it
    had survived that many periods. The curvature is the Gauss-Newton matrix.
    """

    n_outputs = 2
    curvature_is_exact = False
    has_log_outputs = True

    def __init__(
        self,
        time: ArrayLike,
        event: ArrayLike,
        *,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        time = periods(time, "time")
        super().__init__(len(time), weights)
        self.event = binary(event, "event", len(time))
        self.entry = np.zeros(len(time)) if entry is None else periods(entry, "entry", len(time))
        self.survived = time - self.event - self.entry
        expected = (
            "at least 1 where there is an event"
            if entry is None
            else "at least entry, and more than entry where there is an event"
        )
        require(self.survived >= 0, "time", time, expected)

    def _booster_labels(self) -> tuple[Array, ...]:
        return self.entry + self.survived + self.event, self.event

    def _value(self, raw: Array) -> Array:
        value = np.empty(len(raw))
        for rows, alpha, beta in _chunks(raw):
            first, survived = beta + self.entry[rows], self.survived[rows]
            failure = self.event[rows] * np.log1p((first + survived) / alpha)
            np.add(cumulative_loss(alpha, first, survived), failure, out=value[rows])
        return value

    def _derivatives(self, raw: Array) -> tuple[Array, Array]:
        gradient, curvature = np.empty((len(raw), 2)), np.empty((len(raw), 2, 2))
        for rows, alpha, beta in _chunks(raw):
            first, survived = beta + self.entry[rows], self.survived[rows]
            inverse, mixed, stay_square, square, mixed_square = derivative_sums(
                alpha, first, survived
            )
            stay = first + survived
            failure = self.event[rows] / (stay + alpha)
            failure_square = failure * failure
            both = alpha * beta
            gradient[rows, 0] = alpha * inverse - stay * failure
            gradient[rows, 1] = beta * (failure - alpha * mixed)
            curvature[rows, 0, 0] = alpha * (stay_square + stay * failure_square)
            curvature[rows, 0, 1] = curvature[rows, 1, 0] = -both * (square + failure_square)
            curvature[rows, 1, 1] = both * (beta * (mixed_square + failure_square / stay))
        return gradient, curvature

    def _hessian(self, raw: Array) -> Array:
        hessian = self._derivatives(raw)[1]
        for rows, alpha, beta in _chunks(raw):
            entry, survived = self.entry[rows], self.survived[rows]
            rest = alpha + (entry + survived)
            failure = self.event[rows] * beta * rest / (beta + rest) ** 2
            hessian[rows, 1, 1] = hessian_sum(alpha, beta, entry, survived) + failure
        return hessian

    def first_guess(self) -> Array:
        odds = self._smoothed_mean(self.survived, 0.5) / self._smoothed_mean(self.event, 0.5)
        return np.array([0.0, np.log(odds)])

    def anchor(self, mean: Mean) -> tuple[Array, Array]:
        # A hazard that does not fall sends both outputs to infinity. Holding log α stops that,
        # and leaves log β free to match the level of the hazard.
        return np.array([0.1, 0.001]), np.zeros(2)


def log_survival(raw: ArrayLike, time: ArrayLike, entry: ArrayLike = 0) -> tuple[Array, Array]:
    """log S(time) / S(entry), ``(rows,)``, and its gradient in the raw scores, ``(rows, 2)``."""
    scores = np.asarray(raw, dtype=float)
    size = len(scores)
    spells = BetaGeometric(
        np.broadcast_to(time, size), np.zeros(size), entry=np.broadcast_to(entry, size)
    )
    return -spells.value(scores), -spells.gradient(scores)


def survival_curve(raw: Array, periods: Array, entry: Array) -> Array:
    """S(entry + period) / S(entry) and its slopes in the two scores, ``(3, periods, rows)``.

    The periods must be whole and in order. One near the last follows from it by recurrence.
    """
    found = np.empty((3, len(periods), len(raw)))
    for rows, alpha, beta in _chunks(raw):
        survival, slopes, reached = np.ones(len(alpha)), np.zeros((2, len(alpha))), 0
        first = beta + entry[rows]
        for at, period in enumerate(periods):
            if period - reached > _STEPPED:
                logarithm, gradient = log_survival(raw[rows], entry[rows] + period, entry[rows])
                survival, slopes, reached = np.exp(logarithm), gradient.T.copy(), period
            for step in range(int(reached), int(period)):
                staying = first + step
                either = 1 / (alpha + staying)
                survival *= staying * either
                leaving = alpha * either
                slopes[0] -= leaving
                slopes[1] += leaving * (beta / staying)
            found[0, at, rows], found[1:, at, rows], reached = survival, slopes * survival, period
    return found


def _chunks(raw: Array) -> Iterator[tuple[slice, Array, Array]]:
    """Rows, and their α and β."""
    for start in range(0, len(raw), _CHUNK):
        rows = slice(start, start + _CHUNK)
        logs = raw[rows]
        if not np.abs(logs).max() <= _LARGEST:
            # This far out only the ratio of α to β matters, so move them together.
            larger = logs.max(axis=1, keepdims=True)
            logs = np.maximum(logs - (larger - larger.clip(-_LARGEST, _LARGEST)), _SMALLEST)
        alpha, beta = np.exp(logs.T, order="C")
        yield rows, alpha, beta
