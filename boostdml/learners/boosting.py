"""The boosting loop: all folds in one booster, stopped on their pooled held-out loss."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from boostdml.data.sums import total
from boostdml.errors import DataError
from boostdml.learners import newton
from boostdml.learners.backends import Trees, TreeSettings
from boostdml.learners.config import Learner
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


class _Fold:
    """One fold's training points, and the coordinates in which its trees are grown."""

    def __init__(
        self, risk: Risk, fold: int, start: Array, structure: Structure, whiten: bool
    ) -> None:
        self.training = np.flatnonzero(risk.fold != fold)
        self.held_out = np.flatnonzero(risk.fold == fold)
        self.risk = risk.take(self.training)
        self.start = start
        self.rotation, self.scale = np.eye(structure.n_outputs), np.ones(structure.n_outputs)
        if whiten:
            gradient, curvature = self.risk.derivatives(start[self.training])
            size = total(risk.sample.learning_weight[risk.sample.fold != fold].sum())
            self.rotation = newton.whitening(self.risk.sum(curvature) / size, structure)
            spread = np.sqrt(self.risk.sum((gradient @ self.rotation) ** 2) / size)
            self.scale = np.where(spread > 0, spread, 1.0)
        self.raw = start

    def derivatives(self) -> tuple[Array, Array]:
        gradient, curvature = self.risk.derivatives(self.raw[self.training])
        weight = self.risk.weight[:, None]
        diagonal = np.diagonal(newton.rotate(curvature, self.rotation), axis1=1, axis2=2)
        return gradient @ (self.rotation / self.scale) * weight, diagonal.clip(min=0) * weight

    def move_to(self, margin: Array) -> None:
        self.raw = self.start + margin @ (self.rotation * self.scale).T


def boost(
    risk: Risk,
    matrix: Array,
    start: Array,
    structure: Structure,
    n_levels: tuple[int, ...],
    learner: Learner,
    seed: int,
    threads: int,
    tick: Callable[[], object],
    tolerance: float,
) -> Boosted:
    """Adds trees to ``start``, which is ``(folds, points, outputs)``."""
    n_folds, n_points, n_outputs = start.shape
    folds = [_Fold(risk, at, start[at], structure, learner.whiten) for at in range(n_folds)]
    size = total(risk.sample.learning_weight.sum())
    rate, depth = _pace(float(total(np.count_nonzero(risk.sample.learning_weight))), learner)
    blocks = [block for block in structure.blocks if not block.linear]
    growers = [
        type(learner).grower(
            matrix,
            TreeSettings(
                n_outputs=n_folds * len(block.outputs),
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
        for block in blocks
    ]

    def held_out() -> Array:
        raw = np.empty((n_points, n_outputs))
        for fold in folds:
            raw[fold.held_out] = fold.raw[fold.held_out]
        return raw

    best_raw, best_round = held_out(), 0
    curve = [risk.value(best_raw) / size]
    gradient, curvature, margin = np.zeros((3, n_folds, n_points, n_outputs), dtype=np.float32)
    limit = learner.max_rounds if learner.rounds is None else learner.rounds
    for done in range(1, limit + 1):
        for at, fold in enumerate(folds):
            gradient[at][fold.training], curvature[at][fold.training] = fold.derivatives()
        _require_finite(gradient, curvature)
        for block, grower in zip(blocks, growers, strict=True):
            outputs = list(block.outputs) if len(block.outputs) < n_outputs else slice(None)
            grown = grower.grow(_side_by_side(gradient, outputs), _side_by_side(curvature, outputs))
            margin[:, :, outputs] = grown.reshape(n_points, n_folds, -1).transpose(1, 0, 2)
        for at, fold in enumerate(folds):
            fold.move_to(margin[at])
        raw = held_out()
        curve.append(risk.value(raw) / size)
        tick()
        if learner.rounds is not None or curve[-1] < curve[best_round]:
            best_raw, best_round = raw, done
        if learner.rounds is None and _has_stalled(curve, best_round, rate, tolerance):
            break
    else:
        done = limit

    forests = []
    for block, grower in zip(blocks, growers, strict=True):
        if (trees := grower.keep(best_round)) is not None:
            part = np.ix_(block.outputs, block.outputs)
            rotation = np.array([(fold.rotation * fold.scale)[part] for fold in folds])
            forests.append(Forest(block.outputs, trees, rotation))
    hit_limit = learner.rounds is None and best_round >= 0.95 * limit
    return Boosted(tuple(forests), best_raw, best_round, curve, hit_limit)


def _pace(n_rows: float, learner: Learner) -> tuple[float, int]:
    """The learning rate and the depth: more rows bear bolder steps and deeper trees."""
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


def _side_by_side(by_fold: Array, outputs: list[int] | slice) -> Array:
    return by_fold[:, :, outputs].transpose(1, 0, 2).reshape(by_fold.shape[1], -1)


def _require_finite(gradient: Array, curvature: Array) -> None:
    # Neither library checks: one NaN passes for a round with nothing to learn.
    if total(float(not np.isfinite(gradient.sum(dtype=float) + curvature.sum(dtype=float)))):
        raise DataError(
            "the loss's derivatives became infinite or NaN while boosting; look for extreme "
            "outcomes or weights, or lower the learner's learning_rate"
        )
