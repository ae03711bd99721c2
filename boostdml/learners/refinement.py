"""Refits on many rows the smooth models whose terms and penalties were chosen on a few."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from boostdml.data.points import Points
from boostdml.data.sums import total
from boostdml.learners import newton
from boostdml.learners.basis import Basis
from boostdml.learners.function import chunks, inputs_for
from boostdml.learners.newton import Risk
from boostdml.learners.penalised import Draft
from boostdml.learners.terms import design
from boostdml.learners.threads import in_threads
from objectives.base import Array

_PASSES = 6
_SMALL_STEP = 2e-3
"""A last step may go unchecked if its squared size is under this share of the gradient's."""


def refine(
    drafts: Sequence[Draft], risk: Risk, points: Points, used: Array, basis: Basis, threads: int
) -> list[Draft]:
    """Newton's method for every fold at once, a chunk of points at a time."""
    current, best = list(drafts), list(drafts)
    lowest = np.full(len(drafts), np.inf)
    for _ in range(_PASSES):
        summing = partial(_sums, current, risk, points, basis)
        sums = [np.zeros(2 + d.coefficients.size + d.coefficients.size**2) for d in current]
        for part in in_threads(summing, list(chunks(used)), threads):
            sums = [so_far + more for so_far, more in zip(sums, part, strict=True)]
        settled = True
        for fold, draft in enumerate(current):
            size = draft.coefficients.size
            flat = total(sums[fold])
            value, noise, score, gram = flat[0], flat[1], flat[2 : 2 + size], flat[2 + size :]
            value += np.sum(draft.ridge * draft.coefficients**2) / 2
            if not value <= lowest[fold] + 1e-9 * noise:
                halfway = (draft.coefficients + best[fold].coefficients) / 2
                current[fold], settled = replace(draft, coefficients=halfway), False
                continue
            best[fold], lowest[fold] = draft, value
            step = _step(draft, score, gram.reshape(size, size))
            current[fold] = replace(draft, coefficients=draft.coefficients + step)
            settled &= risk.takes_one_step or abs(score @ step.ravel()) < _SMALL_STEP * noise
        if settled:
            return current
    return best


def _step(draft: Draft, score: Array, gram: Array) -> Array:
    active = np.flatnonzero(draft.allowed)
    matrix = gram[np.ix_(active, active)] + np.diag(draft.ridge.ravel()[active])
    step = np.zeros(draft.coefficients.shape)
    pull = score + (draft.ridge * draft.coefficients).ravel()
    step.flat[active] = -newton.inverse(matrix) @ pull[active]
    return step


def _sums(
    drafts: Sequence[Draft], risk: Risk, points: Points, basis: Basis, chunk: tuple[slice, Array]
) -> list[Array]:
    """For each fold: the risk, the squared gradient, the score and the Gram matrix, end to end."""
    here = risk.take(chunk[0])
    models = [draft.model for draft in drafts]
    inputs = inputs_for(basis, models, points.matrix(chunk[1]))
    found = []
    for fold, (draft, model) in enumerate(zip(drafts, models, strict=True)):
        columns = design(draft.terms, inputs)
        weight = here.weight * (here.fold != fold)
        # A fold's own rows carry no weight, but a wild prediction there must not make a NaN.
        raw = model.constant + (columns.T @ model.coefficients) * (weight > 0)[:, None]
        with np.errstate(all="ignore"):
            gradient, curvature = here.derivatives(raw)
            gradient = gradient @ draft.rotation
            curvature = newton.rotate(curvature, draft.rotation) * weight[:, None, None]
            scalars = [weight @ here.values(raw), np.sum(weight @ gradient**2)]
            score = (gradient.T * weight) @ columns.T
            gram = newton.quick_gram(columns, curvature)
        found.append(np.concatenate([scalars, score.ravel(), gram.ravel()]))
    return found
