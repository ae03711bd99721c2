"""Finds the terms that a smooth model lacks, by their score against its gradient.

Trees are slow to find a product of two features that have no effect of their own, and splines
blur a jump. A cheap pass makes a shortlist, and each entry must then pass a score test that
allows for the terms already in the model.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from boostdml.data.sums import gather, in_step, totals
from boostdml.learners.algebra import product, quotient
from boostdml.learners.linear.basis import Basis
from boostdml.learners.linear.terms import (
    Factor,
    Index,
    Single,
    Term,
    design,
    linear_terms,
    spline_terms,
)
from boostdml.learners.smooth.jumps import jumps
from boostdml.learners.smooth.penalised import PenalisedFit
from boostdml.learners.smooth.score_test import Candidate, passing, strict_threshold
from objectives.base import Array

_SCREENED_COLUMNS = 120  # The search for pairs grows with its square.
_SHORTLIST = 12  # Products tested in one pass. Later passes find the rest.
_CROSSED_SPLINES = 5  # A product has too few rows for a spline's roughest columns.


def crossed(terms: Sequence[Term], modifier: Factor, basis: Basis) -> list[Term]:
    own = modifier.features(basis)
    return [
        _smoother(term, basis).times(modifier, f"crossed {term.kind}")
        for term in terms
        if len(term.factors) < 2 and own.isdisjoint(term.features(basis))
    ]


def _smoother(term: Term, basis: Basis) -> Term:
    is_spline = basis.kinds[term.columns[0]] == "spline"
    return replace(term, columns=term.columns[:_CROSSED_SPLINES]) if is_spline else term


def terms_in_use(fit: PenalisedFit, least_freedom: float = 0.3) -> list[Term]:
    used = fit.freedom.max(axis=0) > least_freedom
    return [term for term, kept in zip(fit.terms[1:], used[1:], strict=True) if kept]


def interactions(fit: PenalisedFit) -> Array:
    """For each feature, the effective coefficients of the screened products that it is in."""
    found = np.zeros(len(fit.basis.parts))
    for term, freedom in zip(fit.terms, fit.freedom.max(axis=0), strict=True):
        if term.kind in ("pair", "tensor"):
            found[list(term.features(fit.basis))] += freedom
    return found


def extend(fit: PenalisedFit, bins: dict[int, Array], modifiers: list[Factor]) -> bool:
    """Adds the terms that pass, and says whether any did. A new modifier joins ``modifiers``."""
    candidates, find_jumps = _main_terms(fit), partial(jumps, fit, bins, terms_in_use(fit, 0.5))
    crossing: list[Term] = []
    if all(len(group) <= 1 for block in fit.structure.blocks for group in block.groups):
        candidates += find_jumps()
    else:
        steps, (pairs, modifier), bends = in_step(
            find_jumps, partial(_pairs, fit, modifiers), partial(_bends, fit, modifiers)
        )
        candidates += steps + pairs + bends
        if modifier is not None:
            modifiers.append(modifier)
            crossing = crossed(linear_terms(fit.basis), modifier, fit.basis)
        curved = [term for term in terms_in_use(fit, 0.6) if term.kind in ("spline", "step")]
        crossing += [term for each in modifiers for term in crossed(curved, each, fit.basis)]
    candidates = [each for each in candidates if fit.is_new(each.terms[0])]
    return fit.add(crossing + [term for each in passing(fit, candidates) for term in each.terms])


def _main_terms(fit: PenalisedFit) -> list[Candidate]:
    """Splines, by their three smoothest columns. A very wide table lacks its lines too."""
    found = []
    for terms, is_curved in ((linear_terms(fit.basis), False), (spline_terms(fit.basis), True)):
        for term in filter(fit.is_new, terms):
            for order, column in enumerate(term.columns[:3] if is_curved else term.columns):
                threshold = strict_threshold(len(terms)) + 2 * order * is_curved
                found.append(Candidate(Term(term.kind, (column,)), threshold, (term,)))
    return found


def _pairs(fit: PenalisedFit, modifiers: list[Factor]) -> tuple[list[Candidate], Factor | None]:
    """The strongest products, and the column, if any, that changes many slopes at once."""
    basis = fit.basis
    singles = _screened_singles(fit)
    used = terms_in_use(fit, 0.7)
    children: list[Factor] = [*singles, *(t.factors[0] for t in used if t.kind == "step")]
    parents = [Term("pair", factors=(child,)) for child in children]
    parents += [
        term
        for term in used
        if len(term.columns) == 1
        and len(term.identity) == 2
        and not any(isinstance(factor, Index) for factor in term.factors)
    ][:_SHORTLIST]
    left = design(parents, fit.inputs)
    right = left[: len(children)]
    squares = left * left
    strength = np.zeros((fit.structure.n_outputs, len(parents), len(children)))
    for output, score in enumerate(fit.gradient.T * fit.risk.weight):
        # Rescaled, as its square may lie beyond the range of single precision.
        size = max(gather(np.abs(score).max(initial=0))) or 1.0
        score, people = (each.astype(left.dtype) for each in (score / size, fit.risk.people))
        sums, spread = totals(
            (left * score) @ right.T,
            (squares * (score * score / people)) @ squares[: len(children)].T,
        )
        strength[output] = quotient(sums**2, spread)
    features = np.zeros((len(parents), len(basis.parts)))
    for at, parent in enumerate(parents):
        features[at, list(parent.features(basis))] = 1
    strength *= _may_interact(fit, features, len(children))

    modifier = _modifier(fit, singles, strength, modifiers)
    best = np.tril(strength.max(axis=0), -1)
    threshold = strict_threshold(int(np.count_nonzero(best)) * len(strength))
    found: list[Candidate] = []
    for flat in np.argsort(-best, axis=None, kind="stable")[: 3 * _SHORTLIST]:
        parent, child = parents[flat // len(children)], children[flat % len(children)]
        term = parent.times(child, "pair")
        if best.flat[flat] > 2 and len(found) < _SHORTLIST and fit.is_new(term):
            found.append(Candidate(term, threshold, (term, *_tensor_terms(term, basis))))
    return found, modifier


def _screened_singles(fit: PenalisedFit) -> list[Single]:
    basis = fit.basis
    features = range(len(basis.parts))
    columns = [at for each in features for at in basis.columns(each, "line", "flag", "level")[:6]]
    if len(columns) > _SCREENED_COLUMNS:
        size = np.zeros(len(basis.kinds))
        for term, freedom in zip(fit.terms, fit.freedom.max(axis=0), strict=True):
            if not term.factors:
                size[list(term.columns)] = freedom
        columns = sorted(columns, key=lambda at: -size[at])
    bent = {term.columns[0] for term in terms_in_use(fit) if term.kind == "spline"}
    curved = [term.columns[0] for term in spline_terms(basis)]
    columns += [at for at in curved if at in bent or len(curved) <= 10]
    return [Single(at) for at in columns[:_SCREENED_COLUMNS]]


def _may_interact(fit: PenalisedFit, features: Array, n_children: int) -> Array:
    """``(outputs, parents, children)``, from which features each parent holds."""
    allowed = np.zeros((fit.structure.n_outputs, len(features), n_children), dtype=bool)
    for block in fit.structure.blocks:
        for group in block.groups:
            inside = features[:, list(group)].sum(axis=1) == features.sum(axis=1)
            allowed[list(block.outputs)] |= np.outer(inside, inside[:n_children])
    return allowed & (features @ features[:n_children].T == 0)


def _modifier(
    fit: PenalisedFit, singles: list[Single], strength: Array, known: list[Factor]
) -> Factor | None:
    straight = [at for at, each in enumerate(singles) if fit.basis.kinds[each.column] != "spline"]
    # Capped, so that one strong pair does not make a modifier of both its features.
    among = strength[:, straight][:, :, straight].clip(max=9)
    tests = np.count_nonzero(among, axis=(0, 2))
    excess = (among.sum(axis=(0, 2)) - tests) / np.sqrt(2 * tests.clip(min=4))
    excess[[singles[at] in known for at in straight]] = 0
    # The first may be spurious, as it is chosen before any bend is in the model.
    if len(known) < 3 and excess.max(initial=0) > 3.5:
        return singles[straight[int(np.argmax(excess))]]
    return None


def _tensor_terms(pair: Term, basis: Basis) -> list[Term]:
    """Lets each side of a pair bend, and gives it the rest of a categorical's levels."""
    if len(pair.factors) != 2 or pair.columns != (0,):
        return []
    terms = []
    for own, other in (pair.factors, pair.factors[::-1]):
        if isinstance(own, Single) and basis.kinds[own.column] != "flag":
            feature = int(basis.feature[own.column])
            wider = (
                basis.columns(feature, "spline")[:_CROSSED_SPLINES]
                or basis.columns(feature, "level")[:12]
            )
            terms += [Term("tensor", wider, (other,))] if wider else []
            terms += [Term("tensor", (at,), (other,)) for at in basis.columns(feature, "line")]
    return terms


def _bends(fit: PenalisedFit, modifiers: list[Factor]) -> list[Candidate]:
    """Polynomials in the additive part of the fit, for a sum that passes through a link."""
    apart = {feature for each in modifiers for feature in each.features(fit.basis)}
    used = [
        term
        for term in terms_in_use(fit, 0.1)
        if not term.factors and apart.isdisjoint(term.features(fit.basis))
    ]
    if len({feature for term in used for feature in term.features(fit.basis)}) < 2:
        return []
    columns = tuple(column for term in used for column in term.columns)
    positions = np.flatnonzero(np.isin(fit.term_of, [fit.terms.index(term) for term in used]))
    found = []
    for weights in fit.coefficients[:, positions]:
        spread = np.sqrt(fit.risk.sum(product(weights, fit.design[positions]) ** 2) / fit.size)
        if spread == 0:
            continue
        scaled = tuple((weights / spread).tolist())
        powers = [Term("bend", factors=(Index(columns, scaled, degree),)) for degree in (1, 2, 3)]
        terms = (*powers[1:], *(t for each in modifiers for t in crossed(powers, each, fit.basis)))
        found += [Candidate(term, strict_threshold(3 * len(terms)), terms) for term in terms]
    return found
