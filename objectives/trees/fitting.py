"""Boosts one objective from its best constant, in whitened coordinates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from objectives.base import Objective
from objectives.messages import warn
from objectives.trees.growers import GROWERS, Grower, Shape, Trees, TreeSettings
from objectives.trees.holdout import Part, hold_out
from objectives.trees.schedule import (
    LARGEST_LOG_STEP,
    LARGEST_STEP,
    has_stalled,
    leaf_limits,
    usual_depth,
    usual_rate,
)
from objectives.validation import Array
from objectives.whitening import gradient_scale, rotate, whitening

_MOST_ROUNDS = 1000
"""At the usual rate or above. A slower one gets more in proportion."""
_LEAVES = 20
"""Even a small table may be cut into this many."""
_FOR_CELLS = {"min_data_in_bin": 1, "cat_smooth": 0.0}
"""LightGBM counts rows and not people, so it would pass over a value that has only a row or two."""
_PATIENCE = 2
"""Over the learning rate. One part's loss is noisier than that of pooled folds."""


@dataclass(frozen=True)
class Plan:
    library: str
    shape: Shape
    parameters: Mapping[str, Any]
    """The user's, by their primary names."""
    rounds: int | None
    seed: int
    threads: int


@dataclass(frozen=True)
class Fit:
    library: str
    start: Array
    """In double precision, apart from the trees, which could not hold a large one."""
    trees: Trees
    to_raw: Array
    """From the trees' scores to raw ones, ``(outputs, outputs)``."""
    rounds: int

    def predict(self, matrix: Array) -> Array:
        return self.start + self.trees.predict(matrix) @ self.to_raw.T


@dataclass(frozen=True)
class _Run:
    """One booster, which grows as ``steps`` is read."""

    grower: Grower
    settings: TreeSettings
    to_raw: Array
    steps: Iterator[Array]


def boost(objective: Objective, matrix: Array, plan: Plan, groups: Array | None = None) -> Fit:
    """Held-out rows choose the rounds, unless the plan does. Then all rows are learned from."""
    objective._total_weight()
    whole = Part.whole(objective, matrix, plan.shape.n_levels)
    start, rounds, size = objective.best_constant(), plan.rounds, whole.size
    if rounds is None:
        held_out, training = hold_out(whole, objective, matrix, groups, plan.seed)
        # The rounds hold only for one rate and depth, so both runs take those of the trial's size.
        size = training.size
        trial = _run(objective, matrix, plan, start, training, held_out.rows, size)
        rate = trial.settings.learning_rate
        rounds = _best_round(trial.steps, held_out.of(objective), start, rate)
        del trial
    run = _run(objective, matrix, plan, start, whole, whole.rows[:0], size)
    rounds = sum(1 for _ in islice(run.steps, rounds))
    trees, to_raw = run.grower.keep(rounds), run.to_raw
    if trees is None:
        trees, to_raw, rounds = _blank(plan, run.settings), np.zeros(to_raw.shape), 0
    return Fit(plan.library, start, trees, to_raw, rounds)


def _run(
    objective: Objective,
    matrix: Array,
    plan: Plan,
    start: Array,
    part: Part,
    held_out: Array,
    schedule_size: float,
) -> _Run:
    training = part.of(objective)
    gradient, curvature = training.derivatives(np.tile(start, (training.n_rows, 1)))
    mean_curvature = curvature.sum(axis=0) / part.size
    # A mixture of monotone functions with either sign is not monotone.
    rotation = whitening(mean_curvature, mixes="monotone_constraints" not in plan.parameters)
    # A cell's gradient is the sum over its people, who each have the same.
    of_one = gradient.T / training.weights if part.are_people else gradient.T
    scale = gradient_scale(rotation, of_one @ gradient / part.size)
    to_raw, row = rotation * scale, np.diag(mean_curvature).min()
    if part.are_people and plan.library == "lightgbm":
        bins = {"max_bin": max(TreeSettings.bins, max(plan.shape.n_levels) + 1)}
        plan = replace(plan, parameters={**_FOR_CELLS, **bins, **plan.parameters})
    settings = _settings(plan, training, schedule_size, row, to_raw)
    # Held-out rows come first. The booster holds them too, but gets no derivatives for them.
    # Without a missing level, LightGBM gives its bin to the rarest real one, so a spare row has it.
    n_spare = int(plan.library == "lightgbm" and any(plan.shape.n_levels))
    features = matrix[np.concatenate([part.rows[:n_spare], held_out, part.rows])]
    features[:n_spare, np.flatnonzero(plan.shape.n_levels)] = np.nan
    grower = GROWERS[plan.library](features, plan.shape, settings)
    steps = _rounds(grower, training, n_spare + len(held_out), start, rotation, scale)
    return _Run(grower, settings, to_raw, (raw[n_spare:] for raw in steps))


def _settings(
    plan: Plan, training: Objective, n_rows: float, row: float, to_raw: Array
) -> TreeSettings:
    """``row`` is the mean curvature."""
    parameters = dict(plan.parameters)
    leaf, penalty = leaf_limits(training, row)
    # Neither library tells apart the levels that are too small to be a leaf.
    if any(plan.shape.n_levels):
        leaf = min(leaf, 1.0)
        parameters = ({"cat_smooth": 1.0} if plan.library == "lightgbm" else {}) | parameters
    is_one_log = to_raw.size == 1 and training.log_outputs.all()
    rate = parameters.pop("learning_rate", usual_rate(n_rows))
    if not (isinstance(rate, Real) and 0 < float(rate) < np.inf):
        raise ValueError(f"learning_rate is {rate!r}; expected a positive number")
    # Our depth must not cut short the number of leaves that was asked for.
    if parameters.get("num_leaves" if plan.library == "lightgbm" else "max_leaves"):
        parameters.setdefault("max_depth", 0)
    depth = parameters.get("max_depth")
    return TreeSettings(
        learning_rate=float(rate),
        max_depth=int(float(depth))
        if isinstance(depth, Real) and float(depth) > 0
        else usual_depth(n_rows),
        leaf_curvature=min(leaf, n_rows / _LEAVES),
        leaf_penalty=penalty,
        largest_step=LARGEST_LOG_STEP / abs(to_raw.item()) if is_one_log else LARGEST_STEP,
        seed=plan.seed,
        threads=plan.threads,
        parameters=parameters,
    )


def _rounds(
    grower: Grower,
    training: Objective,
    n_held_out: int,
    start: Array,
    rotation: Array,
    scale: Array,
) -> Iterator[Array]:
    """Adds a round of trees each time, and gives the raw scores of the held-out rows."""
    shape = (n_held_out + training.n_rows, len(start))
    slopes, bends = (np.zeros(shape, dtype=np.float32, order="F") for _ in range(2))
    raw, is_first = np.tile(start, (shape[0], 1)), True
    while True:
        with np.errstate(all="ignore"):
            gradient, curvature = training.derivatives(raw[n_held_out:])
            slopes[n_held_out:] = np.dot(gradient, rotation / scale)
            if is_first or not training.quadratic:
                bends[n_held_out:] = np.diagonal(rotate(curvature, rotation), 0, 1, 2).clip(min=0)
        # Neither library checks: one NaN passes for a round with nothing to learn.
        if not (np.isfinite(slopes).all() and np.isfinite(bends).all()):
            raise ValueError(
                f"the derivatives of {type(training).__name__} became infinite or NaN; look for "
                "extreme outcomes or weights, or lower the learning_rate"
            )
        raw, is_first = start + np.dot(grower.grow(slopes, bends), (rotation * scale).T), False
        yield raw[:n_held_out]


def _best_round(steps: Iterator[Array], held_out: Objective, start: Array, rate: float) -> int:
    curve = [held_out.mean_value(np.tile(start, (held_out.n_rows, 1)))]
    limit = int(_MOST_ROUNDS * max(1.0, usual_rate(0) / rate))
    for raw in islice(steps, limit):
        with np.errstate(all="ignore"):
            curve.append(float(np.nan_to_num(held_out.mean_value(raw), nan=np.inf)))
        if has_stalled(curve, int(np.ceil(_PATIENCE / rate)), curve[0]):
            return int(np.argmin(curve))
    best = int(np.argmin(curve))
    # Where the features fix the outcome, the loss falls for ever, by ever less.
    if curve[best // 2] - curve[best] > 1e-3 * (curve[0] - curve[best]):
        message = f"the held-out loss was still falling after {limit} rounds; give n_rounds="
        warn(f"{message}, or deeper trees", ConvergenceWarning)
    return best


def _blank(plan: Plan, settings: TreeSettings) -> Trees:
    """A round of trees to stand in where none were kept, since a native model needs some."""
    matrix = np.repeat([[0.0], [1.0]], 10, axis=0) * np.ones(len(plan.shape.n_levels))
    grower = GROWERS[plan.library](matrix, plan.shape, replace(settings, parameters={}))
    gradient = np.zeros((len(matrix), plan.shape.n_outputs), dtype=np.float32)
    grower.grow(gradient, gradient + 1)
    trees = grower.keep(1)
    assert trees is not None
    return trees
