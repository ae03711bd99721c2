"""Callables and parameters for plain ``xgboost.train`` and ``lightgbm.train``.

The callables are classes, not closures, so that a model that keeps one can be pickled.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from objectives.start import first_guess, log_outputs
from objectives.validation import Array

if TYPE_CHECKING:
    from objectives.base import Objective

# Points without curvature still have a gradient, so a leaf must hold real curvature.
_ROWS_IN_LEAF = 20
_LARGEST_LOG_LEAF = 1.0


@dataclass(frozen=True, eq=False)
class Gradients:
    """Margins to the gradient and the diagonal of the curvature, in the margins' own shape."""

    objective: Objective
    offset: ArrayLike

    def __call__(self, margin: Array, data: Any) -> tuple[Array, Array]:
        raw = _raw(self.objective, margin, self.offset)
        # Neither library checks for overflow: LightGBM takes it for convergence.
        with np.errstate(over="ignore", invalid="ignore"):
            gradient, diagonal = (
                terms.astype(np.float32) for terms in self.objective._booster_derivatives(raw)
            )
        broken = np.flatnonzero(~(np.isfinite(gradient) & np.isfinite(diagonal)).all(axis=1))
        if len(broken):
            raise ValueError(
                f"the derivatives of {type(self.objective).__name__} are not finite in single "
                f"precision in {len(broken)} rows (first: row {broken[0]}, at raw score "
                f"{raw[broken[0]]}); rescale the outcome, or lower the learning rate"
            )
        return gradient.reshape(margin.shape), diagonal.reshape(margin.shape)


@dataclass(frozen=True, eq=False)
class _Metric:
    objective: Objective
    offset: ArrayLike
    others: Mapping[Any, Objective]

    def _loss(self, margin: Array, data: Any) -> float:
        objective = self.others.get(data, self.objective)
        return objective.mean_value(_raw(objective, margin, self.offset))


class XGBoostMetric(_Metric):
    def __call__(self, margin: Array, data: Any) -> tuple[str, float]:
        return "loss", self._loss(margin, data)


class LightGBMMetric(_Metric):
    def __call__(self, margin: Array, data: Any) -> tuple[str, float, bool]:
        higher_is_better = False
        return "loss", self._loss(margin, data), higher_is_better


def xgboost_parameters(objective: Objective) -> dict[str, Any]:
    row = _curvature_of_one_row(objective)
    return {
        "num_target": objective.n_outputs,
        # Under a custom objective, margins otherwise start at 0.5.
        "base_score": 0.0,
        "disable_default_eval_metric": True,
        "min_child_weight": _ROWS_IN_LEAF * row,
        "reg_lambda": row,
        "max_delta_step": _largest_step(objective),
    }


def lightgbm_parameters(objective: Objective) -> dict[str, Any]:
    row = _curvature_of_one_row(objective)
    return {
        "num_class": objective.n_outputs,
        "metric": "None",
        # On a small table the filter can drop every feature, which a custom objective cannot bear.
        "feature_pre_filter": False,
        "min_sum_hessian_in_leaf": _ROWS_IN_LEAF * row,
        "lambda_l2": row,
        "max_delta_step": _largest_step(objective),
    }


def _raw(objective: Objective, margin: Array, offset: ArrayLike) -> Array:
    if len(margin) != objective.n_rows or margin.size != objective.n_rows * objective.n_outputs:
        raise ValueError(
            f"the booster's margins have shape {margin.shape}, but the objective has "
            f"{objective.n_rows} rows and {objective.n_outputs} outputs; build it on the same rows "
            "as the data (a metric takes other rows through `others`), and set num_target "
            f"(XGBoost) or num_class (LightGBM) to {objective.n_outputs}"
        )
    shift = np.asarray(offset, dtype=float)
    if shift.ndim == 1 and objective.n_outputs == 1:
        shift = shift[:, None]
    return objective._scores(objective._scores(margin) + shift)


def _curvature_of_one_row(objective: Objective) -> float:
    """Both libraries state their limits in summed curvature, and share them among outputs."""
    start = np.broadcast_to(first_guess(objective), (objective.n_rows, objective.n_outputs))
    return float(objective._booster_derivatives(start)[1].mean(axis=0).min())


def _largest_step(objective: Objective) -> float:
    """Zero means no limit, which is the only choice for an output that has units."""
    return _LARGEST_LOG_LEAF if log_outputs(objective).all() else 0.0
