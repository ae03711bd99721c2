"""Callables and parameters for plain XGBoost and LightGBM, and their scikit-learn wrappers.

The callables are classes, not closures, so that a model that keeps one can be pickled.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from objectives.rows import Batch, find_rows, weighted
from objectives.trees.schedule import LARGEST_LOG_STEP, leaf_limits
from objectives.validation import Array

if TYPE_CHECKING:
    from objectives.base import Objective

_REMEMBERED = 40
"""Sets of rows: both parts of 20 folds."""
_FAR = 100
"""In standard deviations of the gradient. The usual 100 rounds at 0.1 close that gap."""
_STALLED_ROUNDS = 10
_START_THERE = "pass offset=objective.best_constant(), and add that to the predictions"


@dataclass
class _Rows:
    """One set of rows that a booster asks about, round after round."""

    batch: Batch
    objective: Objective
    positions: Array | None
    """Among the rows of the whole objective, unless they are all of those, in order."""
    rounds: int = 0
    last_sums: Array | None = None
    still: Array | int = 0
    """For each output, the rounds since its margins last moved."""

    def raw(self, margin: Array, offset: Array) -> Array:
        shape = (self.objective.n_rows, self.objective.n_outputs)
        if len(margin) != shape[0] or margin.size != shape[0] * shape[1]:
            raise ValueError(
                f"the booster's margins have shape {margin.shape}, but the objective has "
                f"{shape[0]} rows and {shape[1]} outputs; build it on the same rows as the data, "
                f"and set num_target (XGBoost) or num_class (LightGBM) to {shape[1]}"
            )
        if offset.ndim == 2 and self.positions is not None:
            offset = offset[self.positions]
        return np.add(margin.reshape(shape), offset, dtype=float)


class _Callable:
    def __init__(
        self, objective: Objective, offset: ArrayLike, others: Mapping[Any, Objective] | None = None
    ) -> None:
        self.objective, self.offset, self.others = objective, offset, others or {}
        self._seen: list[_Rows] = []

    def __deepcopy__(self, memo: Any) -> Self:
        # LightGBM and scikit-learn copy their parameters, and a copy would not know the matrices.
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.objective, self.offset, self.others)

    def _find(self, batch: Batch, *, trains: bool) -> _Rows:
        seen = [each for each in self._seen if not each.batch.is_gone]
        alike = (each for each in seen if each.batch.n_rows == batch.n_rows)
        if rows := next((each for each in alike if batch.repeats(each.batch)), None):
            return rows
        named, offset = self.others.get(batch.matrix and batch.matrix()), self._offset()
        objective, positions = named, None
        if objective is None:
            beside = [each.batch for each in seen if each.objective is self.objective]
            objective, positions = find_rows(
                self.objective, offset, batch, trains=trains, beside=beside
            )
        elif offset.ndim == 2 and objective is not self.objective:
            raise ValueError(
                "an offset for each row does not fit the rows in `others`; give each matrix "
                "its own as base_margin (XGBoost) or init_score (LightGBM)"
            )
        rows = _Rows(batch, weighted(objective, batch), positions)
        self._seen = [rows, *seen[: _REMEMBERED - 1]]
        return rows

    def _offset(self) -> Array:
        """Two-dimensional if each row has its own. It is read anew, as a user may update it."""
        offset, objective = np.asarray(self.offset, dtype=float), self.objective
        if not np.isfinite(offset).all():
            raise ValueError("offset must hold finite numbers; leave it out to start at zero")
        if offset.size <= objective.n_outputs:
            return offset.ravel()
        shape = (objective.n_rows, objective.n_outputs)
        return np.broadcast_to(offset.reshape(len(offset), -1), shape)


class Gradients(_Callable):
    """Margins to the gradient and the diagonal of the curvature, in the margins' own shape."""

    least_gain = 0.0
    """Below this, the library makes no split."""

    # The wrappers read this signature, and pass weights only to one that takes them.
    def __call__(
        self, margin: Any, data: Any, sample_weight: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        margin, batch = Batch.of(margin, data, sample_weight)
        rows = self._find(batch, trains=True)
        objective, raw = rows.objective, rows.raw(margin, self._offset())
        # Neither library checks for overflow: LightGBM takes it for convergence.
        with np.errstate(over="ignore", invalid="ignore"):
            gradient, diagonal = (
                terms.astype(np.float32) for terms in objective._booster_derivatives(raw)
            )
            slope, bend = _sums(gradient), _sums(diagonal)
        if not np.isfinite(slope + bend).all():
            _refuse_overflow(objective, raw, gradient, diagonal)
        if batch.matrix or batch.is_wrapped:
            _watch(rows, raw)
            if rows.rounds == 1 and self.least_gain:
                _warn_of_small_units(gradient, bend, self.least_gain)
        # Far from its minimum, a log scale's Newton step overshoots. Where the limit on a step
        # holds back every leaf alike, LightGBM finds no split and never moves.
        is_far = objective.log_outputs & (np.abs(slope) > LARGEST_LOG_STEP * bend) & (bend > 0)
        if is_far.any():
            diagonal[:, is_far] *= np.abs(slope[is_far]) / (LARGEST_LOG_STEP * bend[is_far])
        return gradient.reshape(margin.shape), diagonal.reshape(margin.shape)


class XGBoostGradients(Gradients):
    least_gain = 1e-6


class _Metric(_Callable):
    # XGBoost's wrapper names a metric by this.
    __name__ = "loss"

    def _loss(self, margin: Any, data: Any, weights: ArrayLike | None) -> float:
        margin, batch = Batch.of(margin, data, weights)
        rows = self._find(batch, trains=False)
        return rows.objective.mean_value(rows.raw(margin, self._offset()))


class XGBoostMetric(_Metric):
    def __call__(self, margin: Any, data: Any, sample_weight: ArrayLike | None = None) -> Any:
        loss = self._loss(margin, data, sample_weight)
        return loss if isinstance(data, np.ndarray) else ("loss", loss)


class LightGBMMetric(_Metric):
    def __call__(
        self, margin: Any, data: Any, sample_weight: ArrayLike | None = None
    ) -> tuple[str, float, bool]:
        higher_is_better = False
        return "loss", self._loss(margin, data, sample_weight), higher_is_better


def xgboost_parameters(objective: Objective) -> dict[str, Any]:
    """Each is under the alias that gives way to any other, so that a user's own value wins."""
    row = _curvature_of_one_row(objective)
    leaf, penalty = leaf_limits(objective, row)
    return {
        "num_target": objective.n_outputs,
        # Under a custom objective, margins otherwise start at 0.5.
        "base_score": 0.0,
        "disable_default_eval_metric": True,
        "min_child_weight": leaf * row,
        "lambda": penalty * row,
        "max_delta_step": _largest_step(objective),
    }


def lightgbm_parameters(objective: Objective) -> dict[str, Any]:
    """Each is under the alias that gives way to any other, so that a user's own value wins.

    There is no penalty on leaves: far from the outcome, it makes every split a loss.
    """
    row = _curvature_of_one_row(objective)
    return {
        "num_class": objective.n_outputs,
        # On a small table the filter can drop every feature, which a custom objective cannot bear.
        "feature_pre_filter": False,
        "metric_types": "None",
        "min_sum_hessian_per_leaf": leaf_limits(objective, row)[0] * row,
        "max_tree_output": _largest_step(objective),
    }


def _sums(terms: Array) -> Array:
    """Over the rows. NumPy is slow along a short last axis."""
    return np.array([column.sum() for column in terms.T], dtype=float)


def _refuse_overflow(objective: Objective, raw: Array, gradient: Array, diagonal: Array) -> None:
    broken = np.flatnonzero(~(np.isfinite(gradient) & np.isfinite(diagonal)).all(axis=1))
    if len(broken):
        raise ValueError(
            f"the derivatives of {type(objective).__name__} are not finite in single "
            f"precision in {len(broken)} rows (first: row {broken[0]}, at raw score "
            f"{raw[broken[0]]}); rescale the outcome, or lower the learning rate"
        )


def _watch(rows: _Rows, raw: Array) -> None:
    """Speaks up where boosting starts too far from the outcome, or does not move at all."""
    name, sums = type(rows.objective).__name__, _sums(raw)
    rows.still = (rows.still + 1) * (sums == rows.last_sums)
    rows.last_sums, rows.rounds = sums, rows.rounds + 1
    if rows.rounds == 1 and np.any(_distance(rows.objective, raw) > _FAR):
        message = f"boosting of {name} starts so far from the outcome that it may not get there"
        warnings.warn(f"{message}; {_START_THERE}", UserWarning, stacklevel=2)
    is_stalled = rows.still == _STALLED_ROUNDS
    if not np.any(is_stalled):
        return
    has_never_moved = np.all(is_stalled) and rows.rounds == _STALLED_ROUNDS + 1
    guess = np.where(is_stalled, rows.objective.first_guess(), raw)
    if has_never_moved or rows.objective.mean_value(guess) < rows.objective.mean_value(raw):
        message = (
            f"boosting of {name} has not moved in {_STALLED_ROUNDS} rounds, as no tree finds a "
            f"split; {_START_THERE}, or lower the limits and penalties on a leaf"
        )
        warnings.warn(message, UserWarning, stacklevel=2)


def _warn_of_small_units(gradient: Array, bend: Array, least_gain: float) -> None:
    """Where a split that explained a hundredth of the variance would gain too little."""
    whole_gain = gradient.var(axis=0, dtype=float) * len(gradient) ** 2
    if np.any((whole_gain > 0) & (whole_gain / 100 < least_gain * bend)):
        message = "the loss is too small for XGBoost to find splits; rescale the outcome or weights"
        warnings.warn(f"{message}, or use objectives.BoostedModel", UserWarning, stacklevel=2)


def _distance(objective: Objective, raw: Array) -> Array:
    """Each output's mean gradient, in standard deviations of the gradient."""
    gradient = objective._derivatives(raw)[0]
    mean = objective._mean(gradient)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.abs(mean) / np.sqrt(objective._mean((gradient - mean) ** 2)))


def _curvature_of_one_row(objective: Objective) -> float:
    """Both libraries state their limits in summed curvature, and share them among outputs."""
    start = np.broadcast_to(objective.first_guess(), (objective.n_rows, objective.n_outputs))
    return float(objective._booster_derivatives(start)[1].mean(axis=0).min())


def _largest_step(objective: Objective) -> float:
    """Zero means no limit, which is the only choice for an output that has units."""
    return LARGEST_LOG_STEP if objective.log_outputs.all() else 0.0
