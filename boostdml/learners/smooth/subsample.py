"""The smooth start of a large table: terms are chosen on a sample, and refitted on many rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.sums import gather, total
from boostdml.learners.absorbing import Absorber
from boostdml.learners.algebra import chunks, product, times
from boostdml.learners.linear import newton
from boostdml.learners.linear.basis import Basis
from boostdml.learners.linear.terms import Inputs, columns_read, design
from boostdml.learners.risk import Risk
from boostdml.learners.smooth.penalised import PenalisedModel
from boostdml.learners.smooth.start import Hints, Start, smooth_start
from boostdml.learners.structure import Structure
from boostdml.learners.threads import in_threads, side_by_side
from objectives.base import Array
from objectives.whitening import rotate

_SEARCH_ROWS = 6_000
"""Past this, the terms are chosen on a sample that grows as the cube root of the rows."""
_REFIT_ROWS = 200_000
"""Their coefficients are then fitted on at least this many, if there are. The trees see all."""
_FEW_NUMBERS = 300_000
"""In the basis. So few cost little in double precision, which keeps a small fit exact."""
_REFIT_PASSES = 6
_SMALL_STEP = 5e-3
"""A last step may go unchecked if its squared size is under this share of the gradient's..."""
_SMALL_MOVE = 0.5
"""...and no column moves a whitened score by more, as that of a rare level might."""
_ROWS_DRAWN_TOGETHER = 10
"""Of a level with a fixed effect. Drawn alone, a row would have none to be compared with."""


def sampled_start(
    risk: Risk,
    points: Points,
    used: Array,
    basis: Basis,
    structure: Structure,
    hints: Hints,
    penalty: float | None,
    seed: int,
    threads: int,
) -> Start:
    sample = risk.sample
    n_rows = sample.sizes.learning_rows
    share = (_SEARCH_ROWS / n_rows) ** (2 / 3)
    share = 1.0 if share > 0.7 else share
    draw = sample.uniform(seed, sample.n_rows)[leaders(sample)[risk.row]]
    chosen = np.flatnonzero(draw < share)
    chosen = chosen[np.argsort(risk.fold[chosen], kind="stable")]

    # Single precision halves the time, and its error is nothing beside that of real outcomes.
    dtype = np.float64 if share == 1 and n_rows * len(basis.kinds) < _FEW_NUMBERS else np.float32
    inputs = Inputs.of(basis, points.matrix(used[chosen]), dtype=dtype)
    start = smooth_start(risk.take(chosen), inputs, basis, structure, hints, penalty, threads)
    start = replace(start, precision=dtype if hints.is_weight else np.float64)
    if share == 1:
        return start
    del inputs
    chosen = np.flatnonzero(draw < max(_REFIT_ROWS / n_rows, 5 * share))
    drafts = [start.drafts[0]] * sample.n_folds
    refit = refine if sample.fixed is None else refine_within
    return replace(
        start,
        drafts=tuple(refit(drafts, risk.take(chosen), points, used[chosen], basis, threads)),
    )


def leaders(sample: Sample) -> Array:
    """For each row, the one whose draw it shares."""
    rows = np.arange(sample.n_rows)
    if sample.fixed is None:
        return rows
    order = np.argsort(sample.fixed.level[:, 0], kind="stable")
    level = sample.fixed.level[order, 0]
    first = np.searchsorted(level, level)
    # A level's rows are dealt out in turn, so that those drawn together are not all neighbours.
    n_hands = -(-np.bincount(level)[level] // _ROWS_DRAWN_TOGETHER)
    leader = np.empty_like(rows)
    leader[order] = order[first + (rows - first) % n_hands]
    return leader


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
    drafts: Sequence[PenalisedModel],
    risk: Risk,
    points: Points,
    used: Array,
    basis: Basis,
    threads: int,
) -> list[PenalisedModel]:
    """Newton's method for every fold at once, a chunk of points at a time.

    Folds that begin with the same draft share the sums of the first step, which is often the last.
    """
    current, best = list(drafts), list(drafts)
    lowest = np.full(len(drafts), np.inf)
    unsettled = list(range(len(drafts)))
    is_one_step = risk.takes_one_step
    for _ in range(_REFIT_PASSES):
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
                slope = score + (draft.ridge * draft.coefficients).ravel()
                step = newton.ridge_step(gram.reshape(size, -1), slope, draft.ridge, draft.allowed)
                current[fold] = replace(draft, coefficients=draft.coefficients + step)
                is_small = abs(score @ step.ravel()) < _SMALL_STEP * noise
                is_near = risk.objective.quadratic or np.abs(step * sums.reach).max() < _SMALL_MOVE
                if is_one_step or (is_small and is_near):
                    best[fold] = current[fold]
                    unsettled.remove(fold)
        if not unsettled:
            break
    return best


def refine_within(
    drafts: Sequence[PenalisedModel],
    risk: Risk,
    points: Points,
    used: Array,
    basis: Basis,
    threads: int,
) -> list[PenalisedModel]:
    """The same beside fixed effects, which tie the points together, so that none can be chunked."""

    def refit(fold: int) -> PenalisedModel:
        draft, training = drafts[fold], np.flatnonzero(risk.fold != fold)
        own, matrix = risk.take(training), points.matrix(used[training])
        absorber = Absorber.of(own)
        assert absorber is not None
        inputs = Inputs.of(basis, matrix, columns_read(draft.terms), np.float32)
        columns, coefficients = design(draft.terms, inputs), draft.coefficients
        raw = draft.constant + product(draft.model.coefficients.T, columns).T
        for _ in range(1 if own.objective.quadratic else _REFIT_PASSES // 2):
            raw = absorber.best(raw)
            gradient, curvature = own.derivatives(raw)
            absorber.centre(columns[1:], curvature)
            weighted = rotate(curvature, draft.rotation) * own.weight[:, None, None]
            score = total(product(times(gradient, draft.rotation).T * own.weight, columns.T))
            pull, gram = draft.ridge * coefficients, total(newton.quick_gram(columns, weighted))
            step = newton.ridge_step(gram, score + pull, draft.ridge, draft.allowed)
            change = product(draft.rotation @ step, columns).T
            penalty = float(np.sum(pull * step)), float(np.sum(draft.ridge * step**2)) / 2
            length = newton.step_length(own, raw, change, own.value(raw), penalty)[0]
            coefficients, raw = coefficients + length * step, raw + length * change
        return replace(draft, coefficients=coefficients)

    return side_by_side(refit, range(len(drafts)), threads)


def _over_all_points(
    groups: Sequence[tuple[PenalisedModel, list[int]]],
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


def _nothing(draft: PenalisedModel, folds: list[int]) -> _Sums:
    size = draft.coefficients.size
    return _Sums(np.zeros((len(folds), 2 + size + size**2)), np.zeros(draft.coefficients.shape[1]))


def _over_chunk(
    groups: Sequence[tuple[PenalisedModel, list[int]]],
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
            curvature = rotate(curvature, draft.rotation) * here.weight[:, None, None]
            scalars = [here.weight @ here.values(raw), np.sum(here.weight @ gradient**2)]
            score = product(gradient.T * here.weight, columns.T)
            gram = newton.quick_gram(columns, curvature)
        sums.flat[learners] = np.concatenate([scalars, score.ravel(), gram.ravel()])
        if not risk.objective.quadratic:
            np.maximum(columns.max(axis=1), -columns.min(axis=1), out=sums.reach)
    return found
