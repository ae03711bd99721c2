"""The score test that a term must pass to join a smooth model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boostdml.data.sums import total, totals
from boostdml.learners.algebra import inverse, product, quotient
from boostdml.learners.linear.terms import Term
from boostdml.learners.smooth.penalised import PenalisedFit
from objectives.base import Array


@dataclass(frozen=True)
class Candidate:
    probe: Term
    """One column, whose squared z-score must pass ``threshold`` for ``terms`` to be added."""
    threshold: float
    terms: tuple[Term, ...]


def strict_threshold(n_tests: int) -> float:
    """A squared z-score that noise passes in about one screening in five."""
    return 2 * float(np.log(n_tests + 3)) + 1


def passing(fit: PenalisedFit, candidates: list[Candidate]) -> list[Candidate]:
    """Each test allows for the terms in the model, and for the candidates that passed before it."""
    if not candidates:
        return []
    columns = fit.columns_of([each.probe for each in candidates])
    allowed = np.array([fit.outputs_allowing(each.terms[0]) for each in candidates])
    thresholds = np.array([each.threshold for each in candidates])
    size, score = len(fit.design), fit.score()
    chosen: list[int] = []
    for output in range(fit.structure.n_outputs):
        curved = columns * (fit.curvature[:, output, output] * fit.risk.weight).astype(
            columns.dtype
        )
        own = slice(output * size, (output + 1) * size)
        ridge = np.where(fit.allowed[output, fit.term_of], fit.ridge()[output], 1e12)
        shared, information, fresh = totals(
            curved @ fit.design.T,
            np.vecdot(curved, columns),
            product(fit.gradient[:, output] * fit.risk.weight, columns.T),
        )
        projection = shared @ inverse(fit.gram()[own, own] + np.diag(ridge))
        information = information - np.sum(projection * shared, axis=1) + 1
        pull = score[output] + fit.ridge()[output] * fit.coefficients[output]
        fresh = fresh - projection @ pull
        alive = allowed[:, output] & (fresh**2 > fit.noise[output] * information * thresholds)
        if not alive.any():
            continue
        remainder = columns[alive] - product(projection[alive], fit.design)
        # The larger of two variances: the first fails under uneven noise, the second in cells
        # that have not yet had a rare event.
        observed = fit.score_variance(remainder, output) / information[alive]
        bars = np.maximum(fit.noise[output], observed) * thresholds[alive]
        overlap = total(curved[alive] @ columns[alive].T) - projection[alive] @ shared[alive].T
        order = _forward(fresh[alive], overlap + np.eye(len(overlap)), bars)
        chosen += np.flatnonzero(alive)[order].tolist()
    return [candidates[at] for at in dict.fromkeys(chosen)]


def _forward(score: Array, information: Array, bars: Array) -> list[int]:
    """Forward selection, while some squared score over its information is above its bar."""
    order: list[int] = []
    while True:
        gain = quotient(score**2, np.diag(information))
        gain[order] = 0.0
        gain[gain <= bars] = 0.0
        # Rounded, so that rounding error does not choose between two ways to write one column.
        best = int(np.argmax(np.round(gain / (gain.max() or 1.0), 4)))
        if gain[best] == 0:
            return order
        order.append(best)
        slope = information[best] / information[best, best]
        score = score - slope * score[best]
        information = information - np.outer(slope, information[best])
