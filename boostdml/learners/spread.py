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
from scipy.linalg import lapack

from boostdml.data.folds import rare_levels
from boostdml.data.points import Points
from boostdml.data.sums import total, totals, weighted_mean
from boostdml.learners.absorbing import Absorber
from boostdml.learners.algebra import quotient
from boostdml.learners.function import Ensemble
from boostdml.learners.linear import newton
from boostdml.learners.linear.basis import Basis, Levels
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
"""A penalised model's covariance is judged on a sample of at least so many rows."""
_ENOUGH = 200
"""And of so many clusters, or rows at each level."""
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
    used, chance = np.flatnonzero(risk.weight), np.ones(np.count_nonzero(risk.weight))
    if draft is None:
        draft = _unpenalised(function.models[0], risk.take(used), raw[used], structure)
    else:
        draft = _with_hidden_slopes(draft, function.basis, structure, set_features, risk)
        used, chance = _sampled(risk, points, used, function.basis)
    hessian, variance = _sums(draft, function.basis, risk.take(used), points, used, raw, chance)
    active, n_outputs = np.flatnonzero(draft.allowed), len(draft.constant)
    of_constants = (np.diag(each).reshape(n_outputs, -1)[:, 0] for each in (variance, hessian))
    prior = (draft.ridge * quotient(*of_constants)[:, None]).ravel()[active]
    hessian, variance = (each[np.ix_(active, active)] for each in (hessian, variance))
    # A little more, as the columns of a category add up to zero.
    ridge = draft.ridge.ravel()[active] + 1e-11 * np.diag(hessian) + 1e-13 * (hessian[0, 0] or 1.0)
    errors = np.linalg.solve(hessian + np.diag(ridge), _few_roots(variance + np.diag(prior)))
    whitened = np.zeros((draft.allowed.size, errors.shape[1]))
    whitened[active] = errors
    found = np.einsum("ow,wce->ceo", draft.rotation, whitened.reshape(*draft.allowed.shape, -1))
    found = found.reshape(len(found), -1)
    return replace(function, spread=SmoothModel(draft.terms, found, np.zeros(found.shape[1])))


def _few_roots(covariance: Array) -> Array:
    """Columns whose outer products add up to a semi-definite matrix, exactly if it is small."""
    factor, order, rank, _ = lapack.dpstrf(covariance, lower=True)
    roots = np.zeros((len(factor), max(rank, 1)))
    roots[order - 1, :rank] = np.tril(factor)[:, :rank]
    if rank <= _MOST_ERRORS:
        return roots
    draws = np.random.default_rng(0).standard_normal((rank, _MOST_ERRORS))
    return np.asarray(roots @ np.linalg.qr(draws)[0] * np.sqrt(rank / _MOST_ERRORS))


def _unpenalised(
    model: SmoothModel, risk: Risk, raw: Array, structure: Structure
) -> PenalisedModel:
    curvature = risk.sum(risk.derivatives(raw)[1]) / risk.size
    allowed = model.coefficients.T != 0
    allowed[:, 0] = True
    zeros, rotation = np.zeros(allowed.shape), newton.block_whitening(curvature, structure)
    return PenalisedModel(model.terms, zeros, zeros, allowed, rotation, model.constant)


def _with_hidden_slopes(
    draft: PenalisedModel, basis: Basis, structure: Structure, crossed: Sequence[int], risk: Risk
) -> PenalisedModel:
    """Keeps each slope, and its change with a treatment, from being taken as known to be zero."""
    lines = linear_terms(basis)
    changes = (c for at in crossed for c in basis.columns(at, "line", "level")[:8])
    slopes = lines + [t for c in changes for t in screening.crossed(lines, Single(c), basis)]
    known = {each.identity for each in draft.terms}
    added = list({t.identity: t for t in slopes if t.identity not in known}.values())
    sizes = np.cumsum([len(each.columns) for each in added]) * structure.n_outputs
    added = added[: np.searchsorted(sizes, MOST_COEFFICIENTS)]
    allowed = [draft.allowed]
    for term in added:
        outputs = structure.outputs_allowing(term.features(basis), is_line=not term.factors)
        allowed.append(np.repeat(outputs[:, None], len(term.columns), axis=1))
    terms, wanted = (*draft.terms, *added), {each.identity for each in slopes}
    is_slope = [term.identity in wanted for term in terms for _ in term.columns]
    ridge = np.full((len(draft.ridge), len(is_slope)), np.inf)
    ridge[:, : draft.ridge.shape[1]] = draft.ridge
    most = risk.size * max(2 * len(lines) / _HIDDEN_SLOPES - 1, 1)
    ridge = np.where(is_slope, ridge.clip(max=most), ridge)
    return replace(draft, terms=terms, ridge=ridge, allowed=np.hstack(allowed))


def _sampled(risk: Risk, points: Points, used: Array, basis: Basis) -> tuple[Array, Array]:
    """Some of the points, and the chance with which each was drawn."""
    sample, share, row = risk.sample, _ROWS / total(len(used)), risk.row[used]
    if sample.cluster is not None:
        share = max(share, _ENOUGH / sample.n_units)
    chance = np.full(len(used), min(share, 1.0))
    if share >= 1:
        return used, chance
    if sample.cluster is None:
        # A heavy row, or one of the few at its level, has no other to stand for it.
        weight = risk.weight[used]
        chance *= np.maximum(weight / weighted_mean(weight, np.ones(len(used))), 1.0)
        chance[rare_levels(points.observed, sample, _ENOUGH // 20)[row] > 0] = 1.0
        for at, n_levels in enumerate(points.encoder.n_levels):
            if isinstance(part := basis.parts[at], Levels):
                level = np.nan_to_num(points.observed[row, at], nan=n_levels).astype(np.intp)
                sizes = total(np.bincount(level, minlength=n_levels + 1))
                is_learned = np.isin([*range(n_levels), -1], part.codes)
                chance = np.maximum(chance, is_learned[level] * _ENOUGH / sizes[level])
    unit = leaders(sample) if sample.cluster is None else sample.cluster
    is_drawn = sample.uniform(0, unit.max(initial=0) + 1)[unit[row]] < chance
    return used[is_drawn], chance[is_drawn].clip(max=1)


def _sums(
    draft: PenalisedModel,
    basis: Basis,
    risk: Risk,
    points: Points,
    used: Array,
    raw: Array,
    chance: Array,
) -> tuple[Array, Array]:
    """The Hessian and the score's covariance on all points, in the whitened coefficients."""
    gradient, curvature = risk.derivatives(raw[used])
    gradient = gradient @ draft.rotation / np.sqrt(chance)[:, None]
    curvature = rotate(curvature, draft.rotation) * (risk.weight / chance)[:, None, None]
    absorber, wanted, units = Absorber.of(risk), columns_read(draft.terms), risk.units
    hessian, variance = np.zeros((2, draft.allowed.size, draft.allowed.size))
    # A chunk holds whole units. Fixed effects tie all the points together.
    order = np.argsort(units.indices, kind="stable")
    unit = units.indices[order]
    ends = np.unique(np.searchsorted(unit, unit[:: _ROWS // 2]))[1:]
    for chunk in [order] if absorber else np.split(order, ends):
        columns = design(draft.terms, Inputs.of(basis, points.matrix(used[chunk]), wanted))
        if absorber:
            absorber.fixed.take(chunk).centre(columns[1:], curvature[chunk, 0, 0])
        hessian += newton.own_gram(columns, curvature[chunk])
        sums = units[:, chunk].tocsr()[np.unique(units.indices[chunk])]
        scores = np.hstack([sums @ (columns * each).T for each in gradient[chunk].T])
        variance += scores.T @ scores
    hessian, variance = totals(hessian, variance)
    return hessian, variance
