"""The two kinds of sieve: splines in order of roughness, and the highly adaptive lasso."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.sums import total
from boostdml.estimators.sieve.dictionary import Dictionary, Sieve
from boostdml.learners.algebra import inverse_root
from boostdml.learners.linear.basis import Basis, Curve, Levels
from boostdml.learners.linear.terms import Factor, Single, Step
from boostdml.learners.structure import Structure
from objectives.base import Array

_GROWTH = 1.2
"""Each space is at least this much larger than the last, which bounds the number of fits."""
_MOST_COEFFICIENTS = 300
_PEOPLE_PER_COEFFICIENT = 8
_MOST_SPLINES = 24
_MOST_HALVINGS = 6
_PEOPLE_PER_STEP = 20
_LASSO_CANDIDATES = 600
_LASSO_ENTRIES = 80

Quadratics = Callable[[], list[tuple[Array, Array]]]
"""Gives a loss's Gram matrix and score on a dictionary: without each fold, then on all rows."""


@dataclass(frozen=True)
class Splines:
    """The order is fixed beforehand: all features gain a degree together."""

    sample: Sample
    structure: Structure

    def dictionary(self, points: Points) -> Dictionary:
        basis = _basis(points, self.sample, self.structure)
        rough = [[Single(at) for at in basis.columns(f, "spline")] for f in range(len(basis.parts))]
        return Dictionary.of(basis, self.structure, rough, self.n_candidates)

    @property
    def n_candidates(self) -> int:
        return _most_terms(self.sample, self.structure)

    def extend(self, sieve: Sieve, quadratics: Quadratics) -> Sieve:
        """Follows the spaces of ``sieve`` with larger ones."""
        given, roughness = sieve.columns(-1), sieve.dictionary.roughness
        rest = _others(sieve.dictionary, given)
        ends = len(given) + np.cumsum(np.unique(roughness[rest], return_counts=True)[1])
        ends = ends[: max(np.count_nonzero(ends <= self.n_candidates), 1)]
        orders = (np.concatenate([given, rest]),) * len(sieve.orders)
        return replace(sieve, orders=orders, sizes=_thinned(sieve.sizes, ends))


@dataclass(frozen=True)
class AdaptiveLasso:
    """Steps at each feature's quantiles, in the order in which a lasso's path takes them in."""

    sample: Sample
    structure: Structure

    def dictionary(self, points: Points) -> Dictionary:
        basis, weight = _basis(points, self.sample, self.structure), self.sample.learning_weight
        rough = [
            _steps(feature, part, points.observed[:, feature], weight)
            for feature, part in enumerate(basis.parts)
        ]
        return Dictionary.of(basis, self.structure, rough, self.n_candidates)

    @property
    def n_candidates(self) -> int:
        return _LASSO_CANDIDATES // self.structure.n_outputs

    def extend(self, sieve: Sieve, quadratics: Quadratics) -> Sieve:
        """Follows the spaces of ``sieve``, whose terms go unpenalised, with the lasso's."""
        dictionary, given = sieve.dictionary, sieve.columns(-1)
        room = max(_most_terms(self.sample, self.structure) - len(given), 1)
        room = min(room, _LASSO_ENTRIES, len(dictionary.terms) - len(given))
        if not room:
            return sieve
        # Each fold has its own path: terms that a row helped to pick would flatter it.
        orders = tuple(_lasso_order(dictionary, given, *each, room) for each in quadratics())
        ends = len(given) + np.arange(1, room + 1)
        return replace(sieve, orders=orders, sizes=_thinned(sieve.sizes, ends))


SieveBuilder = Splines | AdaptiveLasso
BUILDERS: dict[str, type[SieveBuilder]] = {"spline": Splines, "hal": AdaptiveLasso}


def _most_terms(sample: Sample, structure: Structure) -> int:
    people = sample.sizes.learning_weight
    return int(min(people / _PEOPLE_PER_COEFFICIENT, _MOST_COEFFICIENTS) / structure.n_outputs)


def _basis(points: Points, sample: Sample, structure: Structure) -> Basis:
    weight, n_levels = sample.learning_weight, points.encoder.n_levels
    linear = Basis.learn(points.observed, weight, n_levels, 0)
    if structure.is_linear:
        return linear
    n_splines = int(np.clip(1.2 * np.cbrt(total(weight.sum())), 3, _MOST_SPLINES))
    curved = Basis.learn(points.observed, weight, n_levels, n_splines)
    # No trees follow a sieve, so even the rarest level needs its column.
    pairs = zip(linear.parts, curved.parts, strict=True)
    return Basis(tuple(every if isinstance(every, Levels) else own for every, own in pairs))


def _steps(feature: int, part: Curve | Levels, values: Array, weight: Array) -> list[Factor]:
    """At the median, then the quartiles, and so on."""
    if isinstance(part, Levels) or not len(part.cuts):
        return []
    people = total(weight.sum())
    position = np.searchsorted(part.cuts, np.nan_to_num(values, nan=-np.inf))
    above = 1 - np.cumsum(total(np.bincount(position, weight, len(part.cuts) + 1)))[:-1] / people
    known = 1 - part.missing_share
    halvings = int(np.clip(np.log2(people * known / _PEOPLE_PER_STEP), 1, _MOST_HALVINGS))
    shares = [odd / 2**depth for depth in range(1, halvings + 1) for odd in range(1, 2**depth, 2)]
    nearest = dict.fromkeys(int(np.argmin(np.abs(above - each * known))) for each in shares)
    return [Step(feature, float(part.cuts[at]), float(above[at])) for at in nearest]


def _others(dictionary: Dictionary, given: Array) -> Array:
    """The terms that are not given, from smooth to rough."""
    order = np.argsort(dictionary.roughness, kind="stable")
    return order[~np.isin(order, given)]


def _thinned(sizes: tuple[int, ...], ends: Array) -> tuple[int, ...]:
    kept = list(sizes)
    for end in ends.tolist():
        if end >= _GROWTH * kept[-1] or end in (ends[0], ends[-1]):
            kept.append(end)
    return tuple(kept)


def _lasso_order(
    dictionary: Dictionary, given: Array, gram: Array, score: Array, room: int
) -> Array:
    """``given``, then the other terms by when any of their coefficients first leaves zero."""
    from sklearn.linear_model import lars_path_gram

    rest = _others(dictionary, given)
    free, penalised = dictionary.coefficients(given), dictionary.coefficients(rest)
    root = inverse_root(gram[np.ix_(free, free)])
    explained = root.T @ gram[np.ix_(free, penalised)]
    left = gram[np.ix_(penalised, penalised)] - explained.T @ explained
    slope = score[penalised] - explained.T @ (root.T @ score[free])
    entry = np.full(len(dictionary.terms), np.inf)
    if slope.any():
        # The solver's tolerances are absolute, and it stops early at collinear columns.
        left = left / np.diag(gram).mean() + 1e-6 * np.eye(len(left))
        slope = slope / np.abs(slope).max()
        most = room * dictionary.structure.n_outputs
        path = lars_path_gram(slope, left, n_samples=1, max_iter=most, method="lasso")[2] != 0
        first = np.where(path.any(axis=1), path.argmax(axis=1), np.inf)
        np.minimum.at(entry, penalised % len(entry), first)
    return np.concatenate([given, rest[np.argsort(entry[rest], kind="stable")]])
