"""The held-out loss of each space of a sieve, for the model and for a representer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from boostdml.estimators.sieve.dictionary import Sieve
from boostdml.learners.algebra import inverse
from boostdml.learners.linear.newton import WEAKEST_EXACT
from boostdml.learners.linear.unpenalised import Space
from objectives.base import Array

_PATIENCE = 4
"""The search for the model's space stops after this many in a row fail to beat the best."""


def model_losses(sieve: Sieve, whole: Space, start: Array, tick: Callable[[], object]) -> Array:
    """The summed held-out loss of the spaces that were tried. ``whole`` has every term."""
    fold, losses = whole.risk.fold, list[float]()
    starts = [start] * whole.risk.sample.n_folds
    rows = [(np.flatnonzero(fold != at), np.flatnonzero(fold == at)) for at in range(len(starts))]
    for stage in range(len(sieve.sizes)):
        losses.append(0.0)
        for at, (training, held_out) in enumerate(rows):
            columns = sieve.columns(stage, at)
            starts[at] = restricted(whole, columns, training).approach(starts[at])
            unseen = restricted(whole, columns, held_out)
            losses[-1] += unseen.risk.value(unseen.raw(starts[at]))
        tick()
        if stage - np.argmin(losses) >= _PATIENCE:
            break
    return np.array(losses)


def restricted(space: Space, columns: Array, points: Array) -> Space:
    return replace(
        space,
        risk=space.risk.take(points),
        columns=space.columns[columns].take(points, axis=1),
        allowed=space.allowed[:, columns],
    )


def by_fold(space: Space, add_up: Callable[[Space, Array], Array], terms: Array) -> Array:
    """One of a space's sums, such as ``Space.gram``, within each fold."""
    every, folds = np.arange(len(space.columns)), range(space.risk.sample.n_folds)
    members = (np.flatnonzero(space.risk.fold == fold) for fold in folds)
    return np.array([add_up(restricted(space, every, each), terms[each]) for each in members])


def training_sums(sums: Array) -> list[Array]:
    """From sums within each fold: those without each fold, then those over all rows."""
    whole = sums.sum(axis=0)
    return [*(whole - each for each in sums), whole]


@dataclass(frozen=True)
class RieszSums:
    """The quadratic part of the Riesz loss in each fold, ``(folds, coefficients, coefficients)``.

    It does not depend on the target, so all the targets on one dictionary share it.
    """

    exact: Array
    safe: Array
    """By the curvature."""

    @classmethod
    def of(cls, whole: Space, raw: Array) -> RieszSums:
        objective = whole.risk.objective
        safe = by_fold(whole, Space.gram, objective.curvature(raw))
        if objective.curvature_is_exact:
            return cls(safe, safe)
        return cls(by_fold(whole, Space.gram, objective.hessian(raw)), safe)

    def losses(self, sieve: Sieve, pairings: Array) -> Array:
        """The held-out loss of each space up to the first on which it has no minimum.

        ``pairings`` is ``(folds, coefficients, components)``. Each component's loss counts
        relative to its own size.
        """
        training = [training_sums(each)[:-1] for each in (self.exact, self.safe, pairings)]
        losses = []
        for stage in range(len(sieve.sizes)):
            found = [
                self._loss(sieve, stage, *each)
                for each in enumerate(zip(*training, pairings, strict=True))
            ]
            if not np.isfinite(found).all():
                break
            losses.append(np.sum(found, axis=0))
        if not losses:
            return np.empty(0)
        size = np.abs(np.min(losses, axis=0))
        return np.mean(losses / np.where(size > 0, size, np.inf), axis=1)

    def _loss(self, sieve: Sieve, stage: int, fold: int, sums: Sequence[Array]) -> Array:
        exact, safe, pairing, held_out_pairing = sums
        own = sieve.dictionary.coefficients(sieve.columns(stage, fold))
        block = np.ix_(own, own)
        # The ridge stands in for terms that no training row has.
        ridge = np.eye(len(own)) * 1e-9 * np.diag(safe)[own].mean()
        if self.exact is not self.safe:
            margin = exact[block] - WEAKEST_EXACT * safe[block] + ridge
            if np.linalg.eigvalsh(margin)[0] <= 0:
                return np.full(pairing.shape[1], np.inf)
        found = inverse(exact[block] + ridge) @ pairing[own]
        return np.sum(found * (self.exact[fold][block] @ found / 2 - held_out_pairing[own]), axis=0)
