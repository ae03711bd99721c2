"""Finds where a smooth model's gradient jumps along a feature."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from boostdml.data.sums import total
from boostdml.learners.basis import Basis, Curve
from boostdml.learners.candidates import Candidate, ratio, strict_threshold
from boostdml.learners.penalised import PenalisedFit
from boostdml.learners.terms import Factor, Index, Single, Step, Term, design
from objectives.base import Array

_SEARCHES_KEPT = 4
_PRODUCTS_SEARCHED = 16
_ROWS_BESIDE_STEP = 25


def bins_of(basis: Basis, matrix: Array) -> dict[int, Array]:
    """For each feature that may jump, how many cuts lie under each point."""
    return {
        feature: np.searchsorted(part.cuts, np.nan_to_num(matrix[:, feature], nan=-np.inf))
        for feature, part in enumerate(basis.parts)
        if isinstance(part, Curve) and len(part.cuts) > 1
    }


def jumps(fit: PenalisedFit, bins: dict[int, Array], in_use: Sequence[Term]) -> list[Candidate]:
    """Steps alone, and steps in place of one side of a product that the model already has."""
    threshold = strict_threshold(30 * len(bins) * fit.structure.n_outputs)
    found: list[Term] = []
    within = [each for each in dict.fromkeys(_sides(in_use, fit.basis)) if each[1] in bins]
    for searches in ([((), each) for each in bins], within[::-1][:_PRODUCTS_SEARCHED]):
        sharpest = [_sharpest(fit, *each, bins[each[1]]) for each in searches]
        sharpest.sort(key=lambda each: -each[0])
        found += [term for _, terms in sharpest[:_SEARCHES_KEPT] for term in terms]
    if len(steps := [term.factors[0] for term in in_use if term.family == "step"][-8:]) > 1:
        found += [
            Term("pair", factors=(first, second))
            for at, first in enumerate(steps)
            for second in steps[:at]
            if first.features(fit.basis) != second.features(fit.basis)
        ]
    # A product of centred steps is a corner only together with the step itself.
    return [
        Candidate(term, threshold, (term, Term("step", factors=term.factors[-1:])))
        for term in found
    ]


def _sides(terms: Sequence[Term], basis: Basis) -> Iterator[tuple[tuple[Factor, ...], int]]:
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


def _sharpest(
    fit: PenalisedFit, others: tuple[Factor, ...], feature: int, position: Array
) -> tuple[float, list[Term]]:
    """The sharpest local change, along a feature, in the mean gradient times some factors."""
    part = fit.basis.parts[feature]
    assert isinstance(part, Curve)
    weight = fit.risk.weight
    scores = fit.gradient.T * weight
    if others:
        scores = scores * design([Term("pair", factors=others)], fit.inputs)
    terms = (weight, *scores, *(scores**2 / fit.risk.people))
    sums = total(np.array([np.bincount(position, each, len(part.cuts) + 1) for each in terms]))
    below = np.zeros((len(sums), len(part.cuts) + 2))
    np.cumsum(sums, axis=1, out=below[:, 1:])
    at = np.arange(1, len(part.cuts) + 1)
    reach = max(len(at) // 8, 1)
    left = below[:, at] - below[:, np.maximum(at - reach, 0)]
    right = below[:, np.minimum(at + reach, len(at) + 1)] - below[:, at]
    mean, square = slice(1, 1 + len(scores)), slice(1 + len(scores), None)
    contrast = right[mean] * left[0] - left[mean] * right[0]
    strength = ratio(contrast**2, right[square] * left[0] ** 2 + left[square] * right[0] ** 2)
    strength *= np.minimum(below[0, at], below[0, -1] - below[0, at]) > _ROWS_BESIDE_STEP - 0.5
    if not strength.any():
        return 0.0, []
    # That test finds a jump roughly; the running score peaks exactly on it. Ties, between cuts
    # with no training row between them, go to the first whatever the rounding.
    near = _first_largest(strength.max(axis=0))
    window = np.arange(max(near - 3, 0), min(near + 4, len(at)))
    running = np.abs(below[mean][np.argmax(strength[:, near]), window + 1])
    steps = (
        Step(feature, float(part.cuts[best]), round(1 - below[0, best + 1] / below[0, -1], 6))
        for best in sorted({near, int(window[_first_largest(running)])})
    )
    family = "pair" if others else "step"
    return float(strength.max()), [Term(family, factors=(*others, step)) for step in steps]


def _first_largest(values: Array) -> int:
    return int(np.argmax(values >= values.max() * (1 - 1e-6)))
