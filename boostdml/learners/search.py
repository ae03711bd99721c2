"""The smooth start of a large table: terms are chosen on a sample, and refitted on many rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boostdml.data.points import Points
from boostdml.data.sample import NO_FOLD, Sample
from boostdml.data.sums import is_shared, preceding, total
from boostdml.learners.basis import Basis
from boostdml.learners.newton import Risk
from boostdml.learners.refinement import refine
from boostdml.learners.start import Hints, Start, smooth_start
from boostdml.learners.structure import Structure
from boostdml.learners.terms import Inputs
from objectives.base import Array

_SEARCH_ROWS = 6_000
"""Past this, the terms are chosen on a sample that grows as the cube root of the rows."""
_REFIT_ROWS = 200_000
"""Their coefficients are then fitted on at least this many, if there are. The trees see all."""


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
    sizes = total(np.bincount(sample.fold[sample.learning_weight > 0], minlength=sample.n_folds))
    share = (_SEARCH_ROWS / sizes.sum()) ** (2 / 3)
    share = 1.0 if share > 0.7 else share
    group, group_share = _groups(sizes, share)
    stream = np.random.PCG64(seed).advance(preceding(sample.n_rows))
    draw = np.random.Generator(stream).random(sample.n_rows)[risk.row]
    chosen = np.flatnonzero(draw < group_share[group][risk.fold])
    chosen = chosen[np.argsort(group[risk.fold[chosen]], kind="stable")]

    searched = replace(risk.take(chosen), sample=_regrouped(sample, group))
    # Beside the error of a sample, that of single precision is nothing.
    dtype = np.float64 if share == 1 else np.float32
    inputs = Inputs.of(basis, points.matrix(used[chosen]), dtype=dtype)
    if hints.terms:
        hints = replace(hints, terms=[hints.terms[at] for at in np.unique(group, True)[1]])
    # Folds would race for the sums that they share with other workers.
    at_once = 1 if is_shared() else threads
    start = smooth_start(searched, inputs, basis, structure, hints, penalty, at_once)
    if share == 1:
        return start
    del searched, inputs
    chosen = np.flatnonzero(draw < max(_REFIT_ROWS / sizes.sum(), 5 * share))
    drafts = [start.drafts[at] for at in group]
    return replace(
        start,
        drafts=tuple(refine(drafts, risk.take(chosen), points, used[chosen], basis, threads)),
        terms_in_use=tuple(start.terms_in_use[at] for at in group),
        constants=start.constants[group],
        precision=dtype if hints.is_weight else np.float64,
    )


def _groups(sizes: Array, share: float) -> tuple[Array, Array]:
    """The group of each fold, and the share of each group's rows to sample.

    A group's terms are chosen on the other groups' rows. With rows to spare, two groups do the
    work of a search for each fold, and still no fold has a say in its own terms.
    """
    wanted = share * sizes.sum() * (1 - 1 / len(sizes))
    half = np.arange(len(sizes)) % 2
    rows = np.bincount(half, sizes)
    if share == 1 or rows.min() < wanted:
        return np.arange(len(sizes)), np.full(len(sizes), share)
    return half, wanted / rows


def _regrouped(sample: Sample, group: Array) -> Sample:
    fold = np.where(sample.fold == NO_FOLD, NO_FOLD, group[sample.fold])
    return replace(sample, fold=fold, n_folds=int(group.max()) + 1)
