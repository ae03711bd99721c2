"""The smooth start of a large table: terms are chosen on a sample, and refitted on many rows."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from boostdml.data.folds import rare_levels
from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.sums import gather, total
from boostdml.learners.algebra import chunks, product, times
from boostdml.learners.linear import newton
from boostdml.learners.linear.basis import Basis
from boostdml.learners.linear.terms import Inputs, columns_read, design
from boostdml.learners.risk import Risk
from boostdml.learners.smooth.penalised import PenalisedModel
from boostdml.learners.smooth.start import Hints, Start, smooth_start
from boostdml.learners.structure import Structure
from boostdml.learners.threads import in_threads
from objectives.base import Array
from objectives.whitening import rotate

_SEARCH_ROWS = 6_000
"""Past this, the terms are chosen on a sample that grows as the cube root of the rows."""
_REFIT_ROWS = 200_000
"""Their coefficients are then fitted on at least this many, if there are. The trees see all."""
_FEW_NUMBERS = 300_000
"""In the basis. So few cost little in double precision, and with a search for each fold."""
_REFIT_PASSES = 6  # From a sample's fit, two are the rule. The rest are for halved steps.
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

    def drawn(marked: Array) -> Array:
        chosen = np.flatnonzero(marked)
        return chosen[np.argsort(risk.fold[chosen].astype(np.int16), kind="stable")]

    def start_on(chosen: Array, hints: Hints) -> Start:
        inputs = Inputs.of(basis, points.matrix(used[chosen]), None, dtype, threads)
        start = smooth_start(risk.take(chosen), inputs, basis, structure, hints, penalty, threads)
        return replace(start, precision=dtype if hints.is_weight else np.float64)

    is_small = share == 1 and n_rows * len(basis.kinds) < _FEW_NUMBERS
    # Single precision halves the time, and its error is nothing beside that of real outcomes.
    dtype = np.float64 if is_small else np.float32
    if share == 1:
        # A search for each fold keeps its outcomes out, and shows rows the doubt in the terms.
        is_apart = hints.is_screened and (is_small or not hints.shares_search)
        return start_on(drawn(draw < share), replace(hints, shares_search=not is_apart))
    # A search without the few rows of a rare level would take its term for idle.
    is_rare = rare_levels(points.observed, sample, sample.n_folds)[risk.row] > 0
    hints = replace(hints, shares_search=True)
    start = start_on(drawn((draw < share) | is_rare), hints)
    chosen, draft = drawn(draw < max(_REFIT_ROWS / n_rows, 5 * share)), start.drafts[0]
    if start.choice == "constant":
        # What a sample could not fit, so many more rows may.
        draft, start = start.widest, replace(start, choice="estimated")
    if sample.fixed is not None:
        # Fixed effects tie the points together, so that they cannot be taken a chunk at a time.
        return start_on(chosen, replace(hints, terms=draft.terms, is_screened=False))
    drafts = refine(draft, risk.take(chosen), points, used[chosen], basis, threads)
    return replace(start, drafts=drafts)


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


def refine(
    draft: PenalisedModel, risk: Risk, points: Points, used: Array, basis: Basis, threads: int
) -> tuple[PenalisedModel, ...]:
    """Newton's method for every fold at once. The points must be in the order of their folds.

    The folds share the sums of the first step, which is often the last.
    """
    current, size = dict.fromkeys(range(risk.sample.n_folds), draft), draft.coefficients.size
    best, lowest = list(current.values()), np.full(len(current), np.inf)
    runs = np.split(np.arange(len(used)), np.flatnonzero(np.diff(risk.fold)) + 1)
    pieces = [chunk for run in runs for _, chunk in chunks(run)]
    for _ in range(_REFIT_PASSES):
        sums, reach = np.zeros((len(current), 2 + size + size**2)), np.zeros(len(draft.ridge.T))
        summing = partial(_over_chunk, dict(current), risk, points, used, basis)
        for more, largest in in_threads(summing, pieces, threads):
            sums, reach = sums + more, np.maximum(reach, largest)
        reach = np.max(gather(reach), axis=0)
        for (fold, own), flat in zip(list(current.items()), total(sums), strict=True):
            value, noise, score, gram = flat[0], flat[1], flat[2 : 2 + size], flat[2 + size :]
            value += np.sum(own.ridge * own.coefficients**2) / 2
            if not value <= lowest[fold] + 1e-9 * noise:
                halfway = (own.coefficients + best[fold].coefficients) / 2
                current[fold] = replace(own, coefficients=halfway)
                continue
            best[fold], lowest[fold] = own, value
            slope = score + (own.ridge * own.coefficients).ravel()
            step = newton.ridge_step(gram.reshape(size, -1), slope, own.ridge, own.allowed)
            current[fold] = replace(own, coefficients=own.coefficients + step)
            is_small = abs(score @ step.ravel()) < _SMALL_STEP * noise
            is_near = risk.objective.quadratic or np.abs(step * reach).max() < _SMALL_MOVE
            if risk.takes_one_step or (is_small and is_near):
                best[fold] = current.pop(fold)
        if not current:
            break
    return tuple(best)


def _over_chunk(
    drafts: dict[int, PenalisedModel],
    risk: Risk,
    points: Points,
    used: Array,
    basis: Basis,
    chunk: Array,
) -> tuple[Array, Array | float]:
    """For each fold, the risk, the squared gradient, the score and the Gram matrix, end to end.

    Also gives the largest size of each column.
    """
    here, first = risk.take(chunk), next(iter(drafts.values()))
    inputs = Inputs.of(basis, points.matrix(used[chunk]), columns_read(first.terms), np.float32)
    columns, size = design(first.terms, inputs), first.coefficients.size
    sums, known = np.zeros((len(drafts), 2 + size + size**2)), dict[int, Array]()
    for at, (fold, draft) in enumerate(drafts.items()):
        if fold == here.fold[0]:
            continue
        if id(draft) not in known:
            raw = draft.constant + product(draft.model.coefficients.T, columns).T
            with np.errstate(all="ignore"):
                gradient, curvature = here.derivatives(raw)
                gradient = times(gradient, draft.rotation)
                curvature = rotate(curvature, draft.rotation) * here.weight[:, None, None]
                scalars = [here.weight @ here.values(raw), np.sum(here.weight @ gradient**2)]
                score = product(gradient.T * here.weight, columns.T)
                gram = newton.quick_gram(columns, curvature)
            known[id(draft)] = np.concatenate([scalars, score.ravel(), gram.ravel()])
        sums[at] = known[id(draft)]
    return sums, 0.0 if risk.objective.quadratic else np.abs(columns).max(axis=1)
