"""Sums over the periods of a beta-geometric spell, at a cost that is bounded in its length.

In period j = 0, 1, ... the hazard is alpha / total, where ``stay`` is beta + j and ``total`` is
alpha + stay. The sums have closed forms in the gamma function's derivatives, but those cancel when
the parameters are large or far apart, which is ordinary. So the first periods are added term by
term, and the rest by the midpoint Euler-Maclaurin formula: an integral, plus a correction at each
end. Both are arranged so that nearly equal numbers are never subtracted.

Every function takes ``(rows,)`` arrays: ``first`` is ``stay`` in a row's first period, and
``length`` is its number of periods.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from objectives.validation import Array

_HEAD = 6
_OFFSETS = np.arange(_HEAD, dtype=float)[:, None]

# digamma(x + ½) − log(x), as a series in 1 / x², highest power first. From x = _HEAD − ½ up, the
# first term left out is below 3e-11.
_DIGAMMA = (511 / 67584, -127 / 30720, 31 / 8064, -7 / 960, 1 / 24)
# Its integral, which corrects Stirling's formula, is −1 / x times this polynomial in 1 / x².
_STIRLING = tuple(term / power for term, power in zip(_DIGAMMA, (9, 7, 5, 3, 1), strict=True))


def cumulative_loss(alpha: Array, first: Array, length: Array) -> Array:
    """The sum of log(total / stay): minus the log of the chance of surviving every period."""
    terms = first + _OFFSETS
    np.divide(alpha, terms, out=terms)
    np.log1p(terms, out=terms)
    terms *= length > _OFFSETS
    loss = terms.sum(axis=0)
    if (rows := _long_rows(length)) is not None:
        loss[rows] += _Tail(alpha[rows], first[rows], length[rows]).cumulative_loss()
    return loss


def derivative_sums(alpha: Array, first: Array, length: Array) -> list[Array]:
    """The sums of 1/total, 1/(stay·total), stay/total², 1/total² and 1/(stay·total²)."""
    stay = first + _OFFSETS
    total = stay + alpha
    inverse = (length > _OFFSETS) / total
    mixed = inverse / stay
    square = inverse * inverse
    sums = [
        inverse.sum(axis=0),
        mixed.sum(axis=0),
        np.einsum("jr,jr->r", square, stay),
        square.sum(axis=0),
        np.einsum("jr,jr->r", mixed, inverse),
    ]
    if (rows := _long_rows(length)) is not None:
        tails = _Tail(alpha[rows], first[rows], length[rows]).derivative_sums()
        for head, tail in zip(sums, tails, strict=True):
            head[rows] += tail
    return sums


def hessian_sum(alpha: Array, beta: Array, entry: Array, length: Array) -> Array:
    """The second derivative of ``cumulative_loss`` in log beta. Here j starts at ``entry``."""
    period = entry + _OFFSETS
    stay = beta + period
    total = stay + alpha
    terms = (alpha / total) * (beta / stay) * (beta / total - period / stay)
    second = (terms * (length > _OFFSETS)).sum(axis=0)
    if (rows := _long_rows(length)) is not None:
        alpha, beta = alpha[rows], beta[rows]
        tail = _Tail(alpha, beta + entry[rows], length[rows])
        second[rows] += alpha * beta * (beta * tail.squares_gap() - tail.derivative_sums()[1])
    return second


def _long_rows(length: Array) -> Array | slice | None:
    """The rows that have a tail, or all of them where picking those out would cost more."""
    long = length > _HEAD
    count = np.count_nonzero(long)
    if count == 0:
        return None
    return slice(None) if 3 * count > 2 * len(length) else np.flatnonzero(long)


class _Tail:
    """The periods after the head. Arrays of shape ``(2, rows)`` hold the integral's two ends."""

    def __init__(self, alpha: Array, first: Array, length: Array) -> None:
        self.alpha = alpha
        self.length = np.maximum(length - _HEAD, 0)
        self.stay = np.empty((2, len(alpha)))
        np.add(first, _HEAD - 0.5, out=self.stay[0])
        np.add(self.stay[0], self.length, out=self.stay[1])
        self.over_stay = 1 / self.stay
        self.over_total = 1 / (self.stay + alpha)
        # The relative growth, from one end to the other, of total and of stay / total.
        self.total_growth = self.length * self.over_total[0]
        self.end_hazard = alpha * self.over_total[1]
        self.ratio_growth = self.end_hazard * self.length * self.over_stay[0]

    def cumulative_loss(self) -> Array:
        over_stay, over_total = self.over_stay, self.over_total
        *quotient, at_total = _horner(_STIRLING, over_total * over_total)
        slope = _horner(quotient, over_stay * over_stay)[-1]
        ends = over_stay * over_total * (at_total + over_stay * (over_stay + over_total) * slope)
        return (
            self.length * np.log1p(self.alpha * over_stay[1])
            - self.stay[0] * np.log1p(self.ratio_growth)
            + self.alpha * (np.log1p(self.total_growth) + (ends[1] - ends[0]))
        )

    def derivative_sums(self) -> list[Array]:
        alpha = self.alpha
        level, slope, secant, bend = (
            ends[1] - ends[0] for ends in _digamma_differences(self.over_stay, self.over_total)
        )
        log_total, total_share, total_gap = _log_parts(self.total_growth)
        log_ratio, ratio_share, ratio_gap = _log_parts(self.ratio_growth)
        square = total_share * self.over_total[0]
        return [
            log_total + level,
            log_ratio / alpha + secant,
            total_gap + self.stay[0] * square + (level - alpha * slope),
            square + slope,
            (ratio_gap + self.end_hazard * ratio_share) / alpha / alpha + bend,
        ]

    def squares_gap(self) -> Array:
        """The sum of (1/stay² − 1/total²) / alpha."""
        over_stay, over_total = self.over_stay, self.over_total
        ends = (
            _digamma_differences(over_stay, over_total)[3]
            + _digamma_differences(over_total, over_stay)[3]
        )
        width = self.stay.sum(axis=0) + self.alpha
        integral = self.length * width * over_stay.prod(axis=0) * over_total.prod(axis=0)
        return integral + (ends[1] - ends[0])


def _horner(coefficients: Sequence[Array | float], point: Array) -> list[Array]:
    """Divide a polynomial by (x − point): the quotient's coefficients, then its value at point."""
    partial = [np.asarray(coefficients[0])]
    for coefficient in coefficients[1:]:
        term = partial[-1] * point
        term += coefficient
        partial.append(term)
    return partial


def _digamma_differences(over_x: Array, over_z: Array) -> tuple[Array, Array, Array, Array]:
    """For the series T of ``_DIGAMMA``: T(z), −T′(z), and divided differences −T[x, z], T[x, z, z].

    Dividing the polynomial gives its divided differences without ever forming z − x.
    """
    at_x, at_z = over_x * over_x, over_z * over_z
    once = _horner(_DIGAMMA, at_z)
    *twice, tangent = _horner(once, at_z)
    second = _horner(twice, at_x)[-1]
    first = tangent + (at_x - at_z) * second
    # The chain rule for divided differences, through the inner function 1 / x².
    both, product = over_x + over_z, over_x * over_z
    inner_secant, inner_slope = product * both, 2 * over_z * at_z
    bend = first * product * over_z * (both + over_z) + second * inner_secant * inner_slope
    return once[-1] * at_z, tangent * inner_slope, first * inner_secant, bend


def _log_parts(growth: Array) -> tuple[Array, Array, Array]:
    """log(1 + growth), growth / (1 + growth), and the gap between them."""
    log = np.log1p(growth)
    share = growth / (1 + growth)
    return log, share, np.where(log < 2e-5, log * log * (0.5 - log / 6), log - share)
