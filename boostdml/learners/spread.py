"""How far a fitted smooth model may lie from the truth, for the intervals of single rows.

With H the Hessian in the coefficients, Λ their ridge, B the covariance of their score and σ² the
noise, the error has covariance (H + Λ)⁻¹ (B + σ²Λ) (H + Λ)⁻¹. Without a ridge that is the sandwich.
The σ²Λ stands for the bias of shrinking, which gives coverage on average over the rows (Nychka,
Bayesian Confidence Intervals for Smoothing Splines, 1988).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from boostdml.data.points import Points
from boostdml.data.sums import preceding, total
from boostdml.learners.absorbing import Absorber
from boostdml.learners.algebra import even_slices, inverse_root, quotient
from boostdml.learners.function import Ensemble
from boostdml.learners.linear import newton
from boostdml.learners.linear.basis import Basis
from boostdml.learners.linear.terms import (
    Inputs,
    Single,
    SmoothModel,
    columns_read,
    design,
    linear_terms,
)
from boostdml.learners.risk import Risk
from boostdml.learners.smooth import screening
from boostdml.learners.smooth.penalised import MOST_COEFFICIENTS, PenalisedModel
from boostdml.learners.smooth.subsample import leaders
from boostdml.learners.structure import Structure
from objectives.base import Array
from objectives.whitening import rotate

_MOST_ERRORS = 100
"""More are mixed at random into so many, which leaves each standard error right to about 7%."""
_ROWS = 20_000
_CLUSTERS = 200
"""A penalised model's covariance is judged on a sample of at least so many rows and clusters."""
_HIDDEN_SLOPES = 6
"""A slope as small as its own error can be neither found nor ruled out. So many are allowed for."""


def with_spread(
    function: Ensemble,
    risk: Risk,
    points: Points,
    raw: Array,
    structure: Structure,
    draft: PenalisedModel | None,
    set_features: Sequence[int] = (),
) -> Ensemble:
    """``raw`` is θ at the risk's ``points``. ``draft`` is None for a fit with no penalty."""
    used = np.flatnonzero(risk.weight)
    if draft is None:
        draft = _unpenalised(function.models[0], risk.take(used), raw[used], structure)
    else:
        draft = _with_hidden_slopes(draft, function.basis, structure, set_features, risk)
        used = _sampled(risk, used)
    scale = total(risk.weight.sum()) / total(risk.weight[used].sum())
    hessian, variance = _sums(draft, function.basis, risk.take(used), points, used, raw[used])
    active, n_outputs = np.flatnonzero(draft.allowed), len(draft.constant)
    of_constants = (np.diag(each).reshape(n_outputs, -1)[:, 0] for each in (variance, hessian))
    prior = (draft.ridge * quotient(*of_constants)[:, None]).ravel()[active]
    hessian, variance = (scale * each[np.ix_(active, active)] for each in (hessian, variance))
    root = inverse_root(hessian + np.diag(draft.ridge.ravel()[active]), 1e-9)
    values, vectors = np.linalg.eigh(root.T @ (variance + np.diag(prior)) @ root)
    errors = root @ (vectors * np.sqrt(values.clip(min=0)) @ _mixing(vectors))
    whitened = np.zeros((draft.allowed.size, errors.shape[1]))
    whitened[active] = errors
    found = np.einsum("ow,wce->ceo", draft.rotation, whitened.reshape(*draft.allowed.shape, -1))
    found = found.reshape(len(found), -1)
    return replace(function, spread=SmoothModel(draft.terms, found, np.zeros(found.shape[1])))


def _mixing(vectors: Array) -> Array:
    """Undoes the turn of the eigenvectors, whose signs are arbitrary, and mixes them if many."""
    size = len(vectors)
    if size <= _MOST_ERRORS:
        return vectors.T
    draws = np.random.default_rng(0).standard_normal((size, _MOST_ERRORS))
    return vectors.T @ np.linalg.qr(draws)[0] * np.sqrt(size / _MOST_ERRORS)


def _unpenalised(
    model: SmoothModel, risk: Risk, raw: Array, structure: Structure
) -> PenalisedModel:
    curvature = risk.sum(risk.derivatives(raw)[1]) / total(risk.weight.sum())
    allowed = model.coefficients.T != 0
    allowed[:, 0] = True
    zeros, rotation = np.zeros(allowed.shape), newton.block_whitening(curvature, structure)
    return PenalisedModel(model.terms, zeros, zeros, allowed, rotation, model.constant)


def _with_hidden_slopes(
    draft: PenalisedModel, basis: Basis, structure: Structure, crossed: Sequence[int], risk: Risk
) -> PenalisedModel:
    """Keeps each slope, and its change with a treatment, from being taken as known to be zero."""
    slopes = lines = linear_terms(basis)
    for column in (c for at in crossed for c in basis.columns(at, "line", "level")[:8]):
        more = screening.crossed(lines, Single(column), basis)
        if sum(len(each.columns) for each in slopes + more) <= MOST_COEFFICIENTS:
            slopes = slopes + more
    known = {each.identity() for each in draft.terms}
    added = [each for each in slopes if each.identity() not in known]
    allowed = [draft.allowed]
    for term in added:
        outputs = structure.outputs_allowing(term.features(basis), is_line=not term.factors)
        allowed.append(np.repeat(outputs[:, None], len(term.columns), axis=1))
    terms, wanted = (*draft.terms, *added), {each.identity() for each in slopes}
    is_slope = [term.identity() in wanted for term in terms for _ in term.columns]
    ridge = np.full((len(draft.ridge), len(is_slope)), np.inf)
    ridge[:, : draft.ridge.shape[1]] = draft.ridge
    most = total(risk.weight.sum()) * max(2 * len(lines) / _HIDDEN_SLOPES - 1, 1)
    ridge = np.where(is_slope, ridge.clip(max=most), ridge)
    return replace(draft, terms=terms, ridge=ridge, allowed=np.hstack(allowed))


def _sampled(risk: Risk, used: Array) -> Array:
    """Whole clusters, or else rows with those that they are compared with."""
    sample, share = risk.sample, _ROWS / total(len(used))
    if sample.cluster is not None:
        share = max(share, _CLUSTERS / sample.n_units)
    if share >= 1:
        return used
    unit = leaders(sample) if sample.cluster is None else sample.cluster
    stream = np.random.PCG64(0).advance(preceding(sample.n_rows))
    draws = np.random.Generator(stream).random(unit.max(initial=0) + 1)
    return used[draws[unit[risk.row[used]]] < share]


def _sums(
    draft: PenalisedModel, basis: Basis, risk: Risk, points: Points, used: Array, raw: Array
) -> tuple[Array, Array]:
    """The Hessian and the score's covariance, in the whitened coefficients."""
    gradient, curvature = risk.derivatives(raw)
    gradient, curvature = gradient @ draft.rotation, rotate(curvature, draft.rotation)
    absorber, wanted = Absorber.of(risk), columns_read(draft.terms)
    size = draft.allowed.size
    hessian, variance, open_scores = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    # In the order of their units, so that a chunk leaves at most one unit's sum unfinished.
    units = risk.units
    order = np.argsort(units.indices, kind="stable")
    # Fixed effects tie the points together, so that none can be chunked.
    parts = [slice(None)] if absorber else even_slices(len(order), _ROWS // 2)
    open_unit = -1
    for chunk in (order[part] for part in parts):
        columns = design(draft.terms, Inputs.of(basis, points.matrix(used[chunk]), wanted))
        weighted = curvature[chunk] * risk.weight[chunk, None, None]
        if absorber:
            absorber.fixed.take(chunk).centre(columns[1:], weighted[:, 0, 0])
        hessian += newton.own_gram(columns, weighted)
        unit = units.indices[chunk]
        sums = units[:, chunk].tocsr()[unit[0] : unit[-1] + 1]
        scores = np.hstack([sums @ (columns * each).T for each in gradient[chunk].T])
        if unit[0] == open_unit:
            scores[0] += open_scores
        else:
            variance += np.outer(open_scores, open_scores)
        variance += scores[:-1].T @ scores[:-1]
        open_unit, open_scores = unit[-1], scores[-1]
    return total(hessian), total(variance + np.outer(open_scores, open_scores))
