"""Finds where a smooth model's gradient jumps along a feature."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from boostdml.data.sums import each_in_step, totals
from boostdml.learners.algebra import quotient
from boostdml.learners.linear.basis import Basis, Curve
from boostdml.learners.linear.terms import Factor, Index, Single, Step, Term, design
from boostdml.learners.smooth.penalised import PenalisedFit
from boostdml.learners.smooth.score_test import Candidate, strict_threshold
from objectives.base import Array

_SEARCHES_KEPT = 4  # In one pass. Later passes find the rest.
_PRODUCTS_SEARCHED = 16  # The newest, since older ones have had their search.
_ROWS_BESIDE_STEP = 25  # With fewer, a z-score is far from normal.
_COARSE_BINS = 128
"""The searches are ranked on about this many bins, and only the best are made on all."""

Search = tuple[tuple[Factor, ...], int]
"""Some factors, and the feature whose step they would multiply."""


def bins_of(basis: Basis, matrix: Array) -> dict[int, Array]:
    """For each feature that may jump, how many cuts lie under each point."""
    bins = {}
    for feature, part in enumerate(basis.parts):
        if isinstance(part, Curve) and len(part.cuts) > 1:
            values = np.where(np.isnan(matrix[:, feature]), -np.inf, matrix[:, feature])
            # A search is several times faster in roughly rising order, and 16 bits sort quickly.
            low, high = part.cuts[[0, -1]]
            rough = (values.clip(low, high) - low) * (np.iinfo(np.uint16).max / (high - low))
            order = np.argsort(rough.astype(np.uint16), kind="stable")
            bins[feature] = np.empty(len(values), dtype=np.intp)
            bins[feature][order] = np.searchsorted(part.cuts, values[order])
    return bins


def jumps(fit: PenalisedFit, bins: dict[int, Array], in_use: Sequence[Term]) -> list[Candidate]:
    """Steps alone, and steps in place of one side of a product that the model already has."""
    threshold = strict_threshold(30 * len(bins) * fit.structure.n_outputs)
    within = [each for each in dict.fromkeys(_sides(in_use, fit.basis)) if each[1] in bins]
    gradients = fit.gradient.T * fit.risk.weight

    def best_of(searches: Sequence[Search]) -> list[Term]:
        sums = _sums_by_bin(fit, gradients, searches, bins)
        coarse = [_contrasts(_running(s)).max(initial=0) for s in totals(*map(_coarsened, sums))]
        order = np.argsort(np.negative(coarse), kind="stable")[:_SEARCHES_KEPT]
        best = [at for at in order if coarse[at] > threshold / 3]
        fine = zip(best, totals(*(sums[at] for at in best)), strict=True)
        return [t for at, each in fine for t in _sharpest(fit.basis, searches[at], _running(each))]

    kinds = [((), each) for each in bins], within[::-1][:_PRODUCTS_SEARCHED]
    found = [term for terms in each_in_step(best_of, kinds) for term in terms]
    # A product of centred steps is a corner only together with the step itself.
    return [
        Candidate(term, threshold, (term, Term("step", factors=term.factors[-1:])))
        for term in found
    ]


def _sides(terms: Sequence[Term], basis: Basis) -> Iterator[Search]:
    """Each product less one of its sides, and the feature of that side."""
    for term in terms:
        if not term.factors or any(isinstance(each, Index) for each in term.factors):
            continue
        if len(term.columns) > 1:
            yield term.factors, int(basis.feature[term.columns[0]])
            continue
        factors = (*(Single(at) for at in term.columns if at), *term.factors)
        for at, side in enumerate(factors if len(factors) > 1 else ()):
            yield factors[:at] + factors[at + 1 :], min(side.features(basis))


def _sums_by_bin(
    fit: PenalisedFit, gradients: Array, searches: Sequence[Search], bins: dict[int, Array]
) -> list[Array]:
    """For each search: the weights, the gradients times its factors, and their squares."""
    terms: dict[tuple[Factor, ...], list[Array]] = {}
    found = []
    for others, feature in searches:
        if others not in terms:
            own = gradients * design([Term("pair", factors=others)], fit.inputs)
            terms[others] = [fit.risk.weight, *own, *(own**2 / fit.risk.people)]
        size = len(_cuts(fit.basis, feature)) + 1
        found.append(np.array([np.bincount(bins[feature], each, size) for each in terms[others]]))
    return found


def _cuts(basis: Basis, feature: int) -> Array:
    part = basis.parts[feature]
    assert isinstance(part, Curve)
    return part.cuts


def _coarsened(sums: Array) -> Array:
    size = sums.shape[1]
    return np.add.reduceat(sums, np.arange(0, size, max(size // _COARSE_BINS, 1)), axis=1)


def _running(sums: Array) -> Array:
    """The sums under each edge of the bins, the two outer ones included."""
    below = np.zeros((len(sums), sums.shape[1] + 1))
    np.cumsum(sums, axis=1, out=below[:, 1:])
    return below


def _contrasts(below: Array) -> Array:
    """The squared z-score of the local change in the mean score, ``(outputs, cuts)``."""
    inner, n_outputs = below[:, 1:-1], len(below) // 2
    reach = max(inner.shape[1] // 8, 1)
    first, last = below[:, :1].repeat(reach, axis=1), below[:, -1:].repeat(reach, axis=1)
    padded = np.concatenate([first, inner, last], axis=1)
    left, right = inner - padded[:, : -2 * reach], padded[:, 2 * reach :] - inner
    mean, square = slice(1, 1 + n_outputs), slice(1 + n_outputs, None)
    contrast = right[mean] * left[0] - left[mean] * right[0]
    strength = quotient(contrast**2, right[square] * left[0] ** 2 + left[square] * right[0] ** 2)
    return strength * (np.minimum(inner[0], below[0, -1] - inner[0]) > _ROWS_BESIDE_STEP - 0.5)


def _sharpest(basis: Basis, search: Search, below: Array) -> list[Term]:
    """The sharpest local change, along a feature, in the mean gradient times some factors."""
    others, feature = search
    cuts, strength = _cuts(basis, feature), _contrasts(below)
    # That test finds a jump roughly; the running score peaks exactly on it. Ties, between cuts
    # with no training row between them, go to the first whatever the rounding.
    near = _first_largest(strength.max(axis=0))
    window = np.arange(max(near - 3, 0), min(near + 4, len(cuts)))
    running = np.abs(below[1 + np.argmax(strength[:, near]), window + 1])
    steps = (
        Step(feature, float(cuts[best]), round(1 - below[0, best + 1] / below[0, -1], 6))
        for best in sorted({near, int(window[_first_largest(running)])})
    )
    kind = "pair" if others else "step"
    return [Term(kind, factors=(*others, step)) for step in steps]


def _first_largest(values: Array) -> int:
    return int(np.argmax(values >= values.max() * (1 - 1e-6)))
