"""XGBoost and LightGBM behind one small interface: take a gradient, add a round of trees."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from objectives.constraints import interaction_constraints
from objectives.trees.parameters import has_vector_leaves, require_vector_leaves
from objectives.validation import Array

_SKETCHED_POINTS = 10_000
"""XGBoost places its bins on a sample of this many points, plus 1% of all the points."""


@dataclass(frozen=True)
class TreeSettings:
    learning_rate: float
    max_depth: int
    leaf_curvature: float
    """The least sum of curvature in a leaf."""
    largest_step: float
    seed: int
    threads: int
    parameters: Mapping[str, Any]
    """The user's, passed on last."""
    leaf_penalty: float = 1.0
    bins: int = 255
    all_points: int | None = None
    """Where workers share a booster, the points that they hold together."""


@dataclass(frozen=True)
class Shape:
    """What a booster reads and gives."""

    n_outputs: int
    n_levels: tuple[int, ...]
    """For each feature, with 0 for a number."""
    groups: tuple[tuple[int, ...], ...]
    """The features that may interact."""

    def constraints(self, library: Any) -> dict[str, Any]:
        n_features = len(self.n_levels)
        if any(len(group) == n_features for group in self.groups):
            return {}
        groups = [list(group) for group in self.groups]
        found = interaction_constraints(groups, n_features, library=library)
        return {"interaction_constraints": found}


class Trees(Protocol):
    @property
    def booster(self) -> Any:
        """The library's own."""

    def predict(self, matrix: Array) -> Array:
        """``(points, outputs)``."""


class Grower(Protocol):
    def __init__(self, matrix: Array, shape: Shape, settings: TreeSettings) -> None: ...

    def grow(self, gradient: Array, curvature: Array) -> Array:
        """Adds one round, and returns the sum of all trees at the points, ``(points, outputs)``."""

    def keep(self, rounds: int) -> Trees | None:
        """The first rounds, or None if they hold no tree."""


@dataclass(frozen=True)
class XGBoostTrees:
    booster: Any

    def predict(self, matrix: Array) -> Array:
        margin = self.booster.inplace_predict(matrix, predict_type="margin")
        return margin.reshape(len(matrix), -1)


class XGBoostGrower:
    def __init__(self, matrix: Array, shape: Shape, settings: TreeSettings) -> None:
        import xgboost

        if has_vector_leaves(settings.parameters) and shape.n_outputs > 1:
            uses = {
                "structure but 'full'": bool(shape.constraints("xgboost")),
                "categorical features": any(shape.n_levels),
                "monotone constraints": "monotone_constraints" in settings.parameters,
            }
            require_vector_leaves(uses)
        bins = settings.parameters.get("max_bin", settings.bins)
        quantised = partial(
            xgboost.QuantileDMatrix,
            feature_types=["c" if levels else "q" for levels in shape.n_levels],
            enable_categorical=True,
            max_bin=bins,
            nthread=settings.threads,
        )
        # Placing the bins takes far longer than filling them, and a sample places them as well.
        if (n_points := settings.all_points or len(matrix)) > 1.5 * _SKETCHED_POINTS:
            size = int(np.ceil(len(matrix) * (_SKETCHED_POINTS / n_points + 0.01)))
            sample = _sketch_sample(matrix, size, shape, settings.seed)
            self._data = quantised(matrix, ref=quantised(sample))
        else:
            self._data = quantised(matrix)
        parameters = {
            "tree_method": "hist",
            "num_target": shape.n_outputs,
            # Under a custom gradient the margin would otherwise start at 0.5.
            "base_score": 0.0,
            "eta": settings.learning_rate,
            "max_depth": settings.max_depth,
            "min_child_weight": settings.leaf_curvature,
            "reg_lambda": settings.leaf_penalty,
            "max_bin": bins,
            "max_delta_step": settings.largest_step,
            "seed": settings.seed,
            # Boosters that are stepped in turn would otherwise share one random stream.
            "seed_per_iteration": True,
            "nthread": settings.threads,
            **shape.constraints("xgboost"),
            **settings.parameters,
        }
        self._booster = xgboost.Booster(parameters, [self._data])
        self._rounds = 0

    def grow(self, gradient: Array, curvature: Array) -> Array:
        self._booster.boost(self._data, self._rounds, grad=gradient, hess=curvature)
        self._rounds += 1
        margin = self._booster.predict(self._data, output_margin=True, validate_features=False)
        return margin.reshape(gradient.shape)

    def keep(self, rounds: int) -> Trees | None:
        # Before XGBoost 3.2, a slice of vector leaves points into the booster that it came from.
        return XGBoostTrees(self._booster[:rounds].copy()) if rounds else None


def extremes_of(values: Array) -> Array:
    """The positions of a least and a greatest value, passing over NaN."""
    ends = np.array([np.argmin(values), np.argmax(values)])
    if np.isnan(values[ends[0]]) and not np.isnan(values).all():
        return np.array([np.nanargmin(values), np.nanargmax(values)])
    return ends


def _sketch_sample(matrix: Array, size: int, shape: Shape, seed: int) -> Array:
    """Random points, and those that hold each feature's extremes, so that no level is lost."""
    if not len(matrix):
        return matrix
    chosen = [np.random.default_rng(seed).integers(len(matrix), size=size)]
    for values, levels in zip(matrix.T, shape.n_levels, strict=True):
        chosen.append(np.unique(values, return_index=True)[1] if levels else extremes_of(values))
    return matrix[np.concatenate(chosen)]


@dataclass(frozen=True)
class LightGBMTrees:
    booster: Any
    threads: int = 0

    def predict(self, matrix: Array) -> Array:
        margin = self.booster.predict(matrix, raw_score=True, num_threads=self.threads)
        return margin.reshape(len(matrix), -1)


class LightGBMGrower:
    def __init__(self, matrix: Array, shape: Shape, settings: TreeSettings) -> None:
        import lightgbm

        self._settings = settings
        parameters = {
            "objective": "none",
            "num_class": shape.n_outputs,
            "learning_rate": settings.learning_rate,
            "max_depth": settings.max_depth,
            "num_leaves": 2 ** min(settings.max_depth, 12),
            # LightGBM guesses row counts from the curvature, which is zero on held-out rows.
            "min_data_in_leaf": 0,
            "min_data_per_group": 1,
            "min_sum_hessian_in_leaf": settings.leaf_curvature,
            "lambda_l2": settings.leaf_penalty,
            "max_bin": settings.bins,
            "max_delta_step": settings.largest_step,
            "feature_pre_filter": False,
            "deterministic": True,
            "force_col_wise": True,
            "metric": "none",
            "seed": settings.seed,
            "num_threads": settings.threads,
            "verbosity": -1,
            **shape.constraints("lightgbm"),
            **settings.parameters,
        }
        categorical = [at for at, levels in enumerate(shape.n_levels) if levels]
        data = lightgbm.Dataset(matrix, params=parameters, categorical_feature=categorical)
        data.construct()
        # With no feature to split on, a custom objective fails an internal check.
        usable = any(data.feature_num_bin(at) for at in range(matrix.shape[1]))
        self._booster = lightgbm.Booster(parameters, data) if usable else None
        self._iterations = [0]

    def grow(self, gradient: Array, curvature: Array) -> Array:
        margin = np.zeros(gradient.shape)
        if self._booster is None:
            return margin

        def read(scores: Array, _: Any) -> tuple[str, float, bool]:
            margin[:] = scores.reshape(margin.shape)
            return "", 0.0, False

        # LightGBM reads gradients output by output.
        flat = gradient.ravel(order="F"), curvature.ravel(order="F")
        self._booster.update(fobj=lambda *_: flat)
        # A round with no split is discarded, so rounds and iterations drift apart.
        self._iterations.append(self._booster.current_iteration())
        self._booster.eval_train(read)
        return margin

    def keep(self, rounds: int) -> Trees | None:
        import lightgbm

        if self._booster is None or self._iterations[rounds] == 0:
            return None
        text = self._booster.model_to_string(num_iteration=self._iterations[rounds])
        return LightGBMTrees(lightgbm.Booster(model_str=text), self._settings.threads)


GROWERS: dict[str, type[Grower]] = {"xgboost": XGBoostGrower, "lightgbm": LightGBMGrower}
