"""Refits on many rows the smooth models whose terms and penalties were chosen on a few."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from boostdml.data.points import Points
from boostdml.data.sums import gather, total
from boostdml.learners import newton
from boostdml.learners.algebra import product, times
from boostdml.learners.basis import Basis
from boostdml.learners.function import chunks
from boostdml.learners.newton import Risk
from boostdml.learners.penalised import Draft
from boostdml.learners.terms import Inputs, columns_read, design
from boostdml.learners.threads import in_threads
from objectives.base import Array

_PASSES = 6
_SMALL_STEP = 5e-3
"""A last step may go unchecked if its squared size is under this share of the gradient's..."""
_SMALL_MOVE = 0.5
"""...and no column moves a whitened score by more, as that of a rare level might."""


@dataclass(frozen=True)
class _Sums:
    """Over the training points of each of some folds, which share a model."""

    flat: Array
    """The risk, the squared gradient, the score and the Gram matrix, end to end for each fold."""
    reach: Array
    """The largest size of each column."""

    def __add__(self, other: _Sums) -> _Sums:
        return _Sums(self.flat + other.flat, np.maximum(self.reach, other.reach))


def refine(
    drafts: Sequence[Draft], risk: Risk, points: Points, used: Array, basis: Basis, threads: int
) -> list[Draft]:
    """Newton's method for every fold at once, a chunk of points at a time.

    Folds that begin with the same draft share the sums of the first step, which is often the last.
    """
    current, best = list(drafts), list(drafts)
    lowest = np.full(len(drafts), np.inf)
    unsettled = list(range(len(drafts)))
    is_one_step = risk.takes_one_step
    for _ in range(_PASSES):
        sharing: dict[int, list[int]] = {}
        for fold in unsettled:
            sharing.setdefault(id(current[fold]), []).append(fold)
        groups = [(current[folds[0]], folds) for folds in sharing.values()]
        all_sums = _over_all_points(groups, risk, points, used, basis, threads)
        for (draft, folds), sums in zip(groups, all_sums, strict=True):
            size = draft.coefficients.size
            for fold, flat in zip(folds, sums.flat, strict=True):
                value, noise, score, gram = flat[0], flat[1], flat[2 : 2 + size], flat[2 + size :]
                value += np.sum(draft.ridge * draft.coefficients**2) / 2
                if not value <= lowest[fold] + 1e-9 * noise:
                    halfway = (draft.coefficients + best[fold].coefficients) / 2
                    current[fold] = replace(draft, coefficients=halfway)
                    continue
                best[fold], lowest[fold] = draft, value
                step = _step(draft, score, gram.reshape(size, size))
                current[fold] = replace(draft, coefficients=draft.coefficients + step)
                is_small = abs(score @ step.ravel()) < _SMALL_STEP * noise
                is_near = risk.objective.quadratic or np.abs(step * sums.reach).max() < _SMALL_MOVE
                if is_one_step or (is_small and is_near):
                    best[fold] = current[fold]
                    unsettled.remove(fold)
        if not unsettled:
            break
    return best


def _step(draft: Draft, score: Array, gram: Array) -> Array:
    active = np.flatnonzero(draft.allowed)
    matrix = gram[np.ix_(active, active)] + np.diag(draft.ridge.ravel()[active])
    step = np.zeros(draft.coefficients.shape)
    pull = score + (draft.ridge * draft.coefficients).ravel()
    step.flat[active] = -newton.inverse(matrix) @ pull[active]
    return step


def _over_all_points(
    groups: Sequence[tuple[Draft, list[int]]],
    risk: Risk,
    points: Points,
    used: Array,
    basis: Basis,
    threads: int,
) -> list[_Sums]:
    wanted = columns_read(term for draft, _ in groups for term in draft.terms)
    # With each fold's points together, the sums over a chunk go whole to all other folds.
    order = np.argsort(risk.fold.astype(np.int16), kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(risk.fold[order])) + 1)
    pieces = [chunk for run in runs for _, chunk in chunks(run)]
    summing = partial(_over_chunk, groups, risk, points, used, basis, wanted)
    sums = [_nothing(*group) for group in groups]
    for part in in_threads(summing, pieces, threads):
        sums = [so_far + more for so_far, more in zip(sums, part, strict=True)]
    return [_Sums(total(each.flat), np.max(gather(each.reach), axis=0)) for each in sums]


def _nothing(draft: Draft, folds: list[int]) -> _Sums:
    size = draft.coefficients.size
    return _Sums(np.zeros((len(folds), 2 + size + size**2)), np.zeros(draft.coefficients.shape[1]))


def _over_chunk(
    groups: Sequence[tuple[Draft, list[int]]],
    risk: Risk,
    points: Points,
    used: Array,
    basis: Basis,
    wanted: set[int],
    chunk: Array,
) -> list[_Sums]:
    here = risk.take(chunk)
    inputs = Inputs.of(basis, points.matrix(used[chunk]), wanted, np.float32)
    found = []
    for draft, folds in groups:
        sums = _nothing(draft, folds)
        found.append(sums)
        learners = np.array(folds) != here.fold[0]
        if not learners.any():
            continue
        columns = design(draft.terms, inputs)
        raw = draft.constant + product(draft.model.coefficients.T, columns).T
        with np.errstate(all="ignore"):
            gradient, curvature = here.derivatives(raw)
            gradient = times(gradient, draft.rotation)
            curvature = newton.rotate(curvature, draft.rotation) * here.weight[:, None, None]
            scalars = [here.weight @ here.values(raw), np.sum(here.weight @ gradient**2)]
            score = product(gradient.T * here.weight, columns.T)
            gram = newton.quick_gram(columns, curvature)
        sums.flat[learners] = np.concatenate([scalars, score.ravel(), gram.ravel()])
        if not risk.objective.quadratic:
            np.maximum(columns.max(axis=1), -columns.min(axis=1), out=sums.reach)
    return found
