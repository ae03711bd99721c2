"""Standardised columns for each feature: a line, then splines from smooth to rough."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from math import factorial
from typing import Any

import numpy as np

from boostdml.data.many_levels import LEARNED_LEVELS
from boostdml.data.sums import gather, total
from boostdml.learners.threads import in_threads, side_by_side
from objectives.base import Array
from objectives.trees.growers import extremes_of

_SUMMARY_ROWS = 20_000  # Enough to place knots and cuts, without sorting a long column.
_ROWS_BETWEEN_CUTS = 8
"""A misplaced jump biases a target by the share of rows on its wrong side, so that must shrink."""
_FEWEST_CUTS, _MOST_CUTS = 255, 8_191  # A booster's bins, and what stays quick to search.
_ROWS_BEYOND_KNOT = 20  # Fewer could not hold the last piece of a spline in place.
_LONG_TAIL = 3.0
"""In mean distances between knots."""
_TAIL_DIVISORS = np.array([4, 16, 64, 256])
"""Of the share of rows beyond the outermost of the evenly placed knots."""
_SPLINE_POINTS = 4096  # Their powers stay in the processor's cache.


@dataclass(frozen=True)
class Curve:
    """The columns of a numeric feature, orthonormal on its rows and zero where it is missing."""

    centre: float
    spread: float
    low: float
    high: float
    """The columns are flat outside these ends, so that one wild value cannot steer a fit."""
    knots: Array
    splines: Array
    """B-spline coefficients, ``(B-splines, columns)``. Every leading set spans a sieve."""
    missing_share: float
    cuts: Array
    """Where a step may be placed."""
    bulk: tuple[float, float] = (-np.inf, np.inf)
    """Where the last few rows of each long tail begin."""

    @property
    def kinds(self) -> list[str]:
        return ["line"] + ["spline"] * self.splines.shape[1] + ["flag"] * (self.missing_share > 0)

    def evaluate(self, values: Array, out: Array, curved: bool) -> None:
        scaled = values.clip(self.low, self.high)
        scaled -= self.centre
        scaled *= 1 / self.spread
        out[0] = scaled
        missing = np.isnan(values)
        n_splines = self.splines.shape[1] * curved
        if n_splines:
            self._evaluate_splines(scaled, out[1 : 1 + n_splines])
        if missing.any():
            out[: 1 + n_splines, missing] = 0.0
        if self.missing_share > 0:
            out[-1] = standardised_flag(missing, self.missing_share)

    def trimmed(self) -> Curve:
        """Flat over the last few rows of a long tail, where a spline is at its wildest."""
        return replace(self, low=max(self.low, self.bulk[0]), high=min(self.high, self.bulk[1]))

    def _evaluate_splines(self, scaled: Array, out: Array) -> None:
        starts, over_widths, coefficients = self._pieces
        coefficients = coefficients.astype(out.dtype)
        for first in range(0, len(scaled), _SPLINE_POINTS):
            part = slice(first, first + _SPLINE_POINTS)
            powers = np.empty((coefficients.shape[1], len(scaled[part])), out.dtype)
            powers[0] = 1.0
            ramp, square, cube = powers[1:].reshape(3, len(starts), -1)
            unbounded = scaled[part] - starts
            unbounded *= over_widths
            unbounded.clip(0.0, 1.0, out=ramp)
            np.multiply(ramp, ramp, out=square)
            np.multiply(square, ramp, out=cube)
            np.matmul(coefficients, powers, out=out[:, part])

    @cached_property
    def _pieces(self) -> tuple[Array, Array, Array]:
        """The splines as sums of cubics in ramps, each rising from 0 to 1 between two knots.

        That needs no search for a point's interval, and no large terms cancel.
        """
        from scipy.interpolate import BSpline

        spline = BSpline(self.knots, self.splines, len(self.knots) - len(self.splines) - 1)
        ends = np.unique(self.knots)
        starts, widths = ends[:-1], np.diff(ends)[:, None]
        taylor = [spline(starts, order) * widths**order / factorial(order) for order in (1, 2, 3)]
        return starts[:, None], 1 / widths, np.vstack([spline(ends[:1]), *taylor]).T.copy()


@dataclass(frozen=True)
class Levels:
    """Centred indicators of a categorical's levels, with -1 for missing."""

    codes: Array
    shares: Array

    @property
    def kinds(self) -> list[str]:
        return ["level"] * len(self.codes)

    def trimmed(self) -> Levels:
        return self

    def evaluate(self, values: Array, out: Array, curved: bool) -> None:
        out[:] = np.nan_to_num(values, nan=-1) == self.codes[:, None]
        out -= self.shares[:, None]
        # One scale for all levels, so that a penalty shrinks the rare ones most.
        out /= np.sqrt(np.sum(self.shares * (1 - self.shares)) or 1.0)


@dataclass(frozen=True)
class Basis:
    """A column of ones, then the columns of each feature in turn."""

    parts: tuple[Curve | Levels, ...]

    @classmethod
    def learn(
        cls,
        matrix: Array,
        weight: Array,
        n_levels: tuple[int, ...],
        n_splines: int,
        threads: int = 1,
    ) -> Basis:
        """With no splines, the basis is that of a linear model: unclipped, with every level.

        A feature with long tails may get more than ``n_splines``.
        """
        n_rows = total(np.count_nonzero(weight))
        summary = _Summary.of(weight, n_rows)

        def part(at: int) -> Curve | Levels:
            distinct, mass = summary.distribution(matrix[:, at], thin=not n_levels[at])
            if n_levels[at]:
                return _levels(distinct, mass, LEARNED_LEVELS if n_splines else n_levels[at] + 1)
            return _curve(distinct, mass, n_splines, n_rows)

        return cls(tuple(side_by_side(part, range(len(n_levels)), threads)))

    @cached_property
    def kinds(self) -> Array:
        return np.array(["one"] + [kind for part in self.parts for kind in part.kinds])

    @cached_property
    def feature(self) -> Array:
        """The feature behind each column, with -1 for the ones."""
        sizes = [1] + [len(part.kinds) for part in self.parts]
        return np.repeat(np.arange(-1, len(self.parts)), sizes)

    def columns(self, feature: int, *kinds: str) -> tuple[int, ...]:
        return tuple(at for at, kind in self._columns[feature].items() if kind in kinds)

    @cached_property
    def _columns(self) -> list[dict[int, str]]:
        place = count(1)
        return [{next(place): kind for kind in part.kinds} for part in self.parts]

    def evaluate(
        self, matrix: Array, wanted: Collection[int] | None, dtype: type, threads: int
    ) -> Array:
        """``(columns, points)``. Columns that are not among the ``wanted`` may be left unset."""
        out: Array = np.empty((len(self.kinds), len(matrix)), dtype)
        out[0] = 1.0
        columns = np.arange(len(out)) if wanted is None else np.array([*wanted], dtype=np.intp)
        curved = set(self.feature[columns[self.kinds[columns] == "spline"]].tolist())

        def fill(at: int) -> None:
            own = slice(min(self._columns[at]), max(self._columns[at]) + 1)
            self.parts[at].evaluate(matrix[:, at], out[own], at in curved)

        list(in_threads(fill, [*set(self.feature[columns].tolist()) - {-1}], threads))
        return out


def standardised_flag(flags: Array, share: float) -> Array:
    # The floor keeps a flag of two or three rows from looking like a column of full size.
    return (flags - share) / np.sqrt(max(share * (1 - share), 0.01))


@dataclass(frozen=True)
class _Summary:
    """The rows that carry weight, and a sample of them if they are many."""

    live: Array | slice
    weight: Array
    chosen: Array | None

    @classmethod
    def of(cls, weight: Array, n_rows: float) -> _Summary:
        live = slice(None) if np.all(weight > 0) else np.flatnonzero(weight > 0)
        weight = weight[live]
        size = int(np.ceil(_SUMMARY_ROWS * len(weight) / max(n_rows, 1)))
        generator = np.random.default_rng(0)
        chosen = generator.integers(len(weight), size=size) if len(weight) > size else None
        return cls(live, weight, chosen)

    def distribution(self, values: Array, thin: bool) -> tuple[Array, Array]:
        """The distinct values in order, NaN last, and the share of the weight on each."""
        values, weight = values[self.live], self.weight
        if thin and self.chosen is not None:
            # The extremes and one missing value always join, so that a rare flag is not lost.
            kept = np.concatenate([self.chosen, extremes_of(values), [np.argmax(values)]])
            size = len(self.chosen)
            scale = np.where(np.arange(len(kept)) < size, len(values) / size, 1.0)
            values, weight = values[kept], weight[kept] * scale
        parts = gather(_merged(values, weight))
        if len(parts) > 1:
            parts = [_merged(*(np.concatenate(each) for each in zip(*parts, strict=True)))]
        distinct, mass = parts[0]
        return distinct, mass / mass.sum()


def _merged(values: Array, weight: Array) -> tuple[Array, Array]:
    distinct, position = np.unique(values, return_inverse=True)
    return distinct, np.bincount(position, weight)


def _levels(distinct: Array, mass: Array, most: int) -> Levels:
    commonest = np.argsort(-np.round(mass, 12), kind="stable")[:most]
    return Levels(np.nan_to_num(distinct, nan=-1)[commonest], mass[commonest])


def _curve(distinct: Array, mass: Array, n_splines: int, n_rows: float) -> Curve:
    known = ~np.isnan(distinct)
    missing_share = float(mass[~known].sum())
    values, mass = distinct[known], mass[known] / (mass[known].sum() or 1.0)
    nothing = np.empty((0, 0))
    # The spread of values any closer than this would underflow.
    if len(values) < 2 or values[-1] - values[0] < 1e-140:
        only = float(values[0]) if len(values) else 0.0
        return Curve(only, 1.0, only, only, np.empty(0), nothing, missing_share, np.empty(0))
    # Rounded, so that the scale of the weights cannot tip a quantile over a tie.
    cumulative = np.round(np.cumsum(mass), 10)

    def quantiles(shares: Any) -> Array:
        return values[np.searchsorted(cumulative, np.round(shares, 10)).clip(max=len(values) - 1)]

    low, high = -np.inf, np.inf
    if n_splines:
        first, last = quantiles([0.01, 0.99])
        margin = (last - first) / 2 or np.inf
        low, high = float(max(values[0], first - margin)), float(min(values[-1], last + margin))
    clipped = np.clip(values, low, high)
    centre = float(mass @ clipped)
    spread = float(np.sqrt(mass @ (clipped - centre) ** 2))
    if len(values) == 2:
        spread = max(spread, 0.1 * (values[1] - values[0]))
    scaled = (clipped - centre) / spread
    n_splines = min(n_splines, int(np.count_nonzero(np.diff(scaled))) - 1)
    if n_splines <= 0:
        return Curve(centre, spread, low, high, np.empty(0), nothing, missing_share, np.empty(0))
    degree = min(3, n_splines + 1)
    inner, bulk = _inner_knots(quantiles, n_splines + 1 - degree, clipped[0], clipped[-1], n_rows)
    inner = (inner - centre) / spread
    knots = np.concatenate([[scaled[0]] * (degree + 1), inner, [scaled[-1]] * (degree + 1)])
    splines = _ordered_splines(scaled, mass, knots, degree)
    n_cuts = int(np.clip(n_rows // _ROWS_BETWEEN_CUTS, _FEWEST_CUTS, _MOST_CUTS))
    below = np.unique(np.searchsorted(values, quantiles(np.linspace(0, 1, n_cuts + 2)[1:-1])))
    below = below[below < len(values) - 1]
    cuts = (values[below] + values[below + 1]) / 2
    return Curve(centre, spread, low, high, knots, splines, missing_share, cuts, bulk)


def _inner_knots(
    quantiles: Callable[[Any], Array], count: int, low: float, high: float, n_rows: float
) -> tuple[Array, tuple[float, float]]:
    """Knots at even quantiles and a few more in each long tail, and ``Curve.bulk``.

    One cubic cannot follow such a tail, and a booster's last bin holds too much of it. The model
    and the representer would both be wrong there, which many rows turn into a bias.
    """
    knots = np.unique(quantiles(np.linspace(0, 1, count + 2)[1:-1]))
    knots, bulk = knots[(knots > low) & (knots < high)], [-np.inf, np.inf]
    if len(knots) > 1:
        long = _LONG_TAIL * (knots[-1] - knots[0]) / (len(knots) - 1)
        shares = 1 / (count + 1) / _TAIL_DIVISORS
        few = min(max(_ROWS_BEYOND_KNOT / n_rows, shares[-1]), 0.01)
        shares = shares[shares * n_rows >= _ROWS_BEYOND_KNOT]
        further = [knots]
        for side in np.flatnonzero(np.abs(knots[[0, -1]] - [low, high]) > long):
            further.append(quantiles(np.abs(side - shares)))
            bulk[side] = float(quantiles(abs(side - few)))
        knots = np.unique(np.concatenate(further))
    return knots[(knots > low) & (knots < high)], (bulk[0], bulk[1])


def _ordered_splines(scaled: Array, mass: Array, knots: Array, degree: int) -> Array:
    """The Demmler-Reinsch basis of the splines that are orthogonal to a line."""
    from scipy.interpolate import BSpline
    from scipy.linalg import null_space

    # No value lies outside the knots, and SciPy's check of that is slow.
    design = BSpline.design_matrix(scaled, knots, degree, extrapolate=True).toarray()
    curved = null_space(np.stack([mass, mass * scaled]) @ design)
    variances, directions = np.linalg.eigh(curved.T @ (design.T * mass) @ design @ curved)
    supported = variances > 1e-6
    whitened = curved @ directions[:, supported] / np.sqrt(variances[supported])
    # Differences of coefficients on quantile knots measure roughness on the scale of ranks. The
    # part that a line could take over is free, since the line has its own column.
    differences = np.diff(np.eye(design.shape[1]), 2, axis=0)
    line = differences @ np.convolve(knots[1:-1], np.ones(degree) / degree, "valid")
    rough = differences @ whitened
    rough -= np.outer(line, line @ rough) / (line @ line + 0.1)
    ordered = whitened @ np.linalg.eigh(rough.T @ rough)[1]
    return ordered * np.where(ordered[-1] < 0, -1.0, 1.0)
