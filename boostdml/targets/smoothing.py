"""Local means along a numeric column, by least squares on splines whose number the data choose."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from boostdml.data.sample import Sample
from objectives.base import Array

_DEGREE = 2
_PIECES = (2, 3, 4, 6, 8, 11, 16, 22)
_ROWS_IN_PIECE = 20
_FINER, _PIECES_FOR_CORNER = 3, 0.8
"""The second multiplies the cube root of the rows, the rate at which a corner is best smoothed."""
_TAIL = 0.01
"""The share of rows at each end that is not smoothed over, unless a point is asked for there."""
_LUMP = 0.1
"""A value that such a share of the rows have, as a dose of zero may, gets a mean of its own."""
_NEAR, _PAST_THE_END = 0.1, 0.02
"""As shares of the column's range."""
_FEWEST_NEAR = 5


def quantiles(values: Array, weight: Array, shares: Array | list[float]) -> Array:
    live = weight > 0
    return np.asarray(
        np.quantile(values[live], shares, weights=weight[live], method="inverted_cdf")
    )


@dataclass(frozen=True)
class Span:
    """The rows that a curve is smoothed over."""

    values: Array
    weight: Array
    """Adds up to 1, and is zero outside the group and the span."""
    low: float
    high: float
    is_supported: Array
    """For each point that was asked for, whether there are rows around it."""
    n_people: int
    """Those of one cluster who have the same value count as one."""

    @classmethod
    def of(cls, values: Array, member: Array, sample: Sample, at: Array) -> Span:
        weight = member * sample.estimating_weight
        least, low, high, most = quantiles(values, weight, [0, _TAIL, 1 - _TAIL, 1])
        width = (high - low) or (most - least)
        nearby = [(weight > 0) & (np.abs(values - each) <= _NEAR * width) for each in at]
        is_supported = np.array([sample.units_among(each) >= _FEWEST_NEAR for each in nearby])
        is_supported &= np.abs(at - at.clip(least, most)) <= _PAST_THE_END * width
        for each in at[is_supported]:
            low, high = min(low, each - _NEAR * width), max(high, each + _NEAR * width)
        weight = weight * ((values >= low) & (values <= high))
        low, high = quantiles(values, weight, [0, 1])
        people = int(sample.count[weight > 0].sum())
        if sample.cluster is not None:
            people = len(np.unique(np.c_[sample.cluster, values][weight > 0], axis=0))
        return cls(values, weight / weight.sum(), low, high, is_supported, people)

    @property
    def most_pieces(self) -> int:
        return max(self.n_people // _ROWS_IN_PIECE, _PIECES[0] + 1)

    @cached_property
    def lumps(self) -> Array:
        distinct, place = np.unique(self.values, return_inverse=True)
        return distinct[np.bincount(place, self.weight) >= _LUMP]

    def nearest(self, point: float) -> float:
        """The value in the bulk that stands in for a point with no rows around it."""
        marks = quantiles(self.values, self.weight, np.linspace(0.1, 0.9, 9))
        return float(marks[np.argmin(np.abs(marks - point))])

    def nearest_rows(self, point: float) -> Array:
        """Marks the few rows of the span that lie nearest to a point."""
        distance = np.abs(self.values - point)
        return (self.weight > 0) & (distance <= quantiles(distance, self.weight, [_TAIL])[0])

    def knots(self, pieces: int) -> Array:
        """Mostly at quantiles, but so that no piece spans the whole of a long tail."""
        rest = self.weight * ~np.isin(self.values, self.lumps)
        shares = np.linspace(0, 1, 201)
        marks = quantiles(self.values, rest if rest.any() else self.weight, shares)
        place = (2 * shares + (marks - marks[0]) / (np.ptp(marks) or 1.0)) / 3
        return np.unique(np.interp(np.linspace(0, place[-1], pieces + 1), place, marks))


@dataclass(frozen=True)
class Smoother:
    span: Span
    pieces: int

    @classmethod
    def chosen(cls, span: Span, terms: Array, sample: Sample) -> Smoother:
        """The one that would best predict new ``terms``, ``(rows,)``."""
        most = max(span.most_pieces // _FINER, _PIECES[0])
        tried = [cls(span, pieces) for pieces in _PIECES if pieces <= most]
        return min(tried, key=lambda each: each._expected_error(terms, sample))

    @cached_property
    def _knots(self) -> Array:
        return self.span.knots(self.pieces)

    def columns(self, values: Array) -> sparse.csr_array:
        """The splines, level past their ends, and then a column for each lump."""
        knots, is_lump = self._knots, values[:, None] == self.span.lumps
        smooth = sparse.csr_array(np.ones((len(values), 1)))
        if len(knots) > 1:
            padded = np.pad(knots, _DEGREE, "edge")
            smooth = BSpline.design_matrix(values.clip(knots[0], knots[-1]), padded, _DEGREE)
        smooth = smooth * ~is_lump.any(axis=1, keepdims=True)
        return sparse.hstack([smooth, sparse.csr_array(1.0 * is_lump)], format="csr")

    @cached_property
    def _design(self) -> sparse.csr_array:
        return self.columns(self.span.values)

    @cached_property
    def _inverse(self) -> Array:
        gram = (self._design.T @ (self._design * self.span.weight[:, None])).toarray()
        return np.linalg.pinv(gram, rcond=1e-10, hermitian=True)

    def fitted(self, terms: Array) -> Array:
        """The smooth of ``(rows, components)`` at each row."""
        sums = self._design.T @ (terms * self.span.weight[:, None])
        return np.asarray(self._design @ (self._inverse @ sums))

    def weights(self, point: float, values: Array) -> Array:
        """At the rows' values, the weights that make the span's mean the smooth at a point."""
        coefficients = self._inverse @ self.columns(np.array([point])).toarray()[0]
        is_inside = (values >= self.span.low) & (values <= self.span.high)
        return np.asarray(self.columns(values) @ coefficients * is_inside)

    def doubt(self, point: float, terms: Array, sample: Sample) -> Array:
        """The error of the smooth at a point that its own rows' residuals do not show.

        The best smooth has a bias as large as its noise, and larger at a corner. A much finer one
        has little, so their gap counts as error, and as no less than its own noise.
        """
        weight, values = self.span.weight, self.span.values
        own, finer = (weight * each.weights(point, values) for each in (self, self._finer))
        rows, residuals = np.flatnonzero(weight), terms - self.fitted(terms)
        of_rows = ((finer - own) / sample.weight.clip(min=1e-300))[:, None] * residuals
        noise = np.sum((sample.unit_sums(rows) @ of_rows[rows]) ** 2, axis=0)
        return np.asarray(np.sqrt(np.maximum(((finer - own) @ terms) ** 2, noise)))

    @cached_property
    def _finer(self) -> Smoother:
        """A corner can hide from the choice of pieces, so their number also grows with the rows."""
        pieces = max(
            _FINER * self.pieces, round(_PIECES_FOR_CORNER * self.span.n_people ** (1 / 3))
        )
        return Smoother(self.span, min(pieces, self.span.most_pieces))

    def _expected_error(self, terms: Array, sample: Sample) -> float:
        """Mallows's Cp, with each independent unit's own noise."""
        rows, weight = np.flatnonzero(self.span.weight), self.span.weight
        residual = terms - self.fitted(terms[:, None])[:, 0]
        scores = sample.unit_sums(rows) @ (self._design[rows] * residual[rows, None])
        variance = (scores.T @ scores).toarray() / sample.weight[rows].sum() ** 2
        return float(weight @ residual**2 + 2 * np.sum(self._inverse * variance))
