"""Fixed effects for prediction.

An estimate needs each level's constant at face value. As a prediction, that of a few rows is mostly
noise, and a new level has none. So the constants are explained by the features that describe whole
levels, and what is left of each is shrunk by empirical Bayes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boostdml.data.points import Points
from boostdml.data.sums import total
from boostdml.learners.absorbing import Absorber
from boostdml.learners.algebra import chunks, quotient, solve_scaled
from boostdml.learners.engine import CrossFit
from boostdml.learners.function import Ensemble, LevelEffects
from boostdml.learners.linear import newton
from boostdml.learners.linear.basis import Basis
from boostdml.learners.linear.terms import (
    CONSTANT,
    Inputs,
    SmoothModel,
    Term,
    columns_read,
    design,
    linear_terms,
    spline_terms,
)
from objectives.base import Array

_STEPS = 12  # Both searches are all but settled in half as many.
_MOST_ROWS = 50_000  # Plenty for the few coefficients that describe whole levels.


def for_prediction(model: CrossFit, points: Points) -> Ensemble:
    """The function with its fixed effects, if it has any. ``points`` are the observed rows."""
    absorber, function = model.absorber, model.function
    if absorber is None or model.offset is None:
        return function
    raw = model.held_out - model.offset
    shared = _between_levels(absorber, raw, points, function.basis)
    wanted = columns_read(shared.terms)
    for part, rows in chunks(np.arange(len(points))):
        raw[part] += shared.predict(Inputs.of(function.basis, points.matrix(rows), wanted))
    fixed = absorber.fixed
    ends = np.cumsum([len(each) for each in fixed.values])[:-1]
    effects, errors, of_new = _shrunk(absorber, raw, model.held_out)
    own, own_errors = np.split(effects, ends), map(np.append, np.split(errors, ends), of_new)
    models = tuple(
        SmoothModel(
            each.terms + shared.terms,
            np.concatenate([each.coefficients, shared.coefficients]),
            each.constant,
        )
        for each in function.models
    )
    levels = tuple(map(LevelEffects, fixed.features, fixed.values, own, own_errors))
    return replace(function, models=models, levels=levels)


def _between_levels(absorber: Absorber, raw: Array, points: Points, basis: Basis) -> SmoothModel:
    """A ridge regression on the features that fixed effects left nothing of."""
    described = set()
    for at in set(range(len(basis.parts))) - set(absorber.fixed.features):
        column = np.nan_to_num(points.observed[:, at])[None]
        absorber.fixed.centre(column, absorber.risk.weight)
        if not total(np.count_nonzero(column * absorber.risk.weight)):
            described.add(at)
    candidates = linear_terms(basis) + [Term("spline", t.columns[:2]) for t in spline_terms(basis)]
    terms = (CONSTANT, *(each for each in candidates if each.features(basis) <= described))
    share = _MOST_ROWS / total(len(raw))
    rows = np.flatnonzero(np.random.default_rng(0).random(len(raw)) < share)
    risk, raw = absorber.risk.take(rows), raw[rows]
    columns = design(terms, Inputs.of(basis, points.matrix(rows), columns_read(terms)))
    coefficients = np.zeros(len(columns))
    for _ in range(1 if risk.objective.quadratic else _STEPS):
        gradient, curvature = risk.derivatives(raw)
        gram = newton.gram(columns, curvature * risk.weight[:, None, None])
        # As many levels' worth of doubt as there are coefficients.
        ridge = (np.arange(len(gram)) > 0) * gram[0, 0] * len(gram) / absorber.fixed.n_levels
        score = total(columns @ (risk.weight * gradient[:, 0])) + ridge * coefficients
        step = -solve_scaled(gram + np.diag(ridge), score)
        change = (step @ columns)[:, None]
        length = newton.step_length(risk, raw, change, risk.value(raw))[0]
        coefficients, raw = coefficients + length * step, raw + length * change
    return SmoothModel(terms, coefficients[:, None], np.zeros(1))


def _shrunk(absorber: Absorber, raw: Array, unshrunk: Array) -> tuple[Array, Array, Array]:
    """The effects and their errors, ``(levels,)``, and the error of a new level of each column.

    Each column has a ridge, by MacKay's update.
    """
    risk, fixed = absorber.risk, absorber.fixed
    column = np.repeat(np.arange(len(fixed.values)), [len(each) for each in fixed.values])
    gradient, curvature = risk.derivatives(unshrunk)
    people = total(risk.people @ (risk.weight > 0))
    noise = risk.sum(gradient**2)[0] / risk.sum(curvature)[0, 0]
    noise *= people / max(people - fixed.n_levels, 1)
    effects = np.zeros((fixed.n_levels, 1))
    ridge = np.full(len(fixed.values), risk.sum(curvature)[0, 0] / risk.size)
    for _ in range(_STEPS):
        gradient, curvature = risk.derivatives(raw)
        bend = risk.weight * curvature[:, 0, 0]
        pull = ridge[column, None] * effects
        step = -fixed.solve(bend, fixed.sums(risk.weight[:, None] * gradient) + pull, ridge[column])
        change = fixed.at_rows(step)
        penalty = float(np.sum(pull * step)), float(ridge[column] @ step[:, 0] ** 2) / 2
        length = newton.step_length(risk, raw, change, risk.value(raw), penalty)[0]
        effects, raw = effects + length * step, raw + length * change
        information = fixed.sums(bend)
        freedom = np.bincount(column, quotient(information, information + ridge[column]))
        ridge = quotient(noise * freedom, np.bincount(column, effects[:, 0] ** 2))
    errors, of_new = (
        quotient(np.full(len(r), noise), r) for r in (information + ridge[column], ridge)
    )
    return effects[:, 0], np.sqrt(errors), np.sqrt(of_new)
