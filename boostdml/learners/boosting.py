"""The boosting loop: all folds in one booster, stopped on their pooled held-out loss."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from boostdml.data.sums import total
from boostdml.learners.backends import Grower, Trees, TreeSettings
from boostdml.learners.config import Learner
from boostdml.learners.folds import Folds
from boostdml.learners.newton import Risk
from boostdml.learners.structure import Structure
from objectives.base import Array

_LARGEST_STEP = 10.0
"""In standard deviations of the gradient. It binds only where the curvature has all but gone."""


@dataclass(frozen=True)
class Forest:
    """The trees of the outputs that share a structure, with a copy of those outputs a fold."""

    outputs: tuple[int, ...]
    trees: Trees
    rotation: Array
    """From the trees' scores to raw ones, ``(folds, outputs, outputs)``."""

    def predict(self, matrix: Array) -> Array:
        """``(folds, points, outputs)``."""
        margin = self.trees.predict(matrix.astype(np.float32)).astype(float)
        by_fold = margin.reshape(len(matrix), len(self.rotation), -1).transpose(1, 0, 2)
        return by_fold @ self.rotation.transpose(0, 2, 1)


@dataclass(frozen=True)
class Boosted:
    forests: tuple[Forest, ...]
    held_out: Array
    """``(points, outputs)``."""
    rounds: int
    curve: list[float]
    """The mean held-out loss after each round, from none."""
    hit_limit: bool


def plant(
    matrix: Array,
    risk: Risk,
    structure: Structure,
    n_levels: tuple[int, ...],
    learner: Learner,
    seed: int,
    threads: int,
) -> dict[tuple[int, ...], Grower]:
    """A booster for each set of outputs that share a structure, with a copy of them a fold."""
    rate, depth = _pace(risk, learner)
    return {
        block.outputs: type(learner).grower(
            matrix,
            TreeSettings(
                n_outputs=risk.sample.n_folds * len(block.outputs),
                n_levels=n_levels,
                groups=block.groups,
                learning_rate=rate,
                max_depth=depth,
                leaf_curvature=learner.min_leaf_rows if learner.whiten else 1.0,
                largest_step=_LARGEST_STEP if learner.whiten else 0.0,
                seed=seed,
                threads=threads,
                parameters=learner.parameters or {},
            ),
        )
        for block in structure.blocks
        if not block.linear
    }


def boost(
    risk: Risk,
    growers: dict[tuple[int, ...], Grower],
    start: Array,
    structure: Structure,
    learner: Learner,
    threads: int,
    tick: Callable[[], object],
    tolerance: float,
) -> Boosted:
    """Adds trees to ``start``, which is ``(folds, points, outputs)``."""
    folds = Folds(risk, start, threads)
    if learner.whiten:
        folds.whiten(structure)
    size, rate = total(risk.sample.learning_weight.sum()), _pace(risk, learner)[0]
    (best_raw, value), best_round = folds.held_out(), 0
    curve = [value / size]
    limit = learner.max_rounds if learner.rounds is None else learner.rounds
    for done in range(1, limit + 1):
        folds.differentiate()
        for outputs, grower in growers.items():
            folds.move(outputs, grower.grow(*folds.derivatives(outputs)))
        raw, value = folds.held_out()
        curve.append(value / size)
        tick()
        if learner.rounds is not None or curve[-1] < curve[best_round]:
            best_raw, best_round = raw, done
        if learner.rounds is None and _has_stalled(curve, best_round, rate, tolerance):
            break

    forests = tuple(
        Forest(outputs, trees, folds.to_raw[:, list(outputs)][:, :, list(outputs)])
        for outputs, grower in growers.items()
        if (trees := grower.keep(best_round)) is not None
    )
    hit_limit = learner.rounds is None and best_round >= 0.95 * limit
    return Boosted(forests, best_raw, best_round, curve, hit_limit)


def _pace(risk: Risk, learner: Learner) -> tuple[float, int]:
    """The learning rate and the depth: more rows bear bolder steps and deeper trees."""
    n_rows = total(np.count_nonzero(risk.sample.learning_weight))
    decades = np.log10(max(n_rows, 1) / 1000)
    rate = learner.learning_rate or float(np.clip(0.1 + 0.1 * decades, 0.1, 0.3))
    return rate, learner.max_depth or int(np.clip(3.5 + 1.5 * decades, 3, 6))


def _has_stalled(curve: list[float], best_round: int, rate: float, tolerance: float) -> bool:
    since = len(curve) - 1 - best_round
    if best_round == 0 and since >= 3 and np.all(np.diff(curve[-4:]) >= 0):
        return True
    patience = int(np.ceil(1 / rate)) + best_round // 10
    if len(curve) <= patience:
        return False
    return min(curve[:-patience]) - min(curve[-patience:]) <= tolerance * abs(curve[-1])
