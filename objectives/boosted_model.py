"""Any objective as a scikit-learn estimator."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from objectives import features
from objectives.base import Objective
from objectives.building import built
from objectives.constraints import groups_of
from objectives.custom import Custom
from objectives.messages import brief_errors, warn
from objectives.trees import export
from objectives.trees import parameters as given
from objectives.trees.fitting import Fit, Plan, boost
from objectives.trees.growers import GROWERS, Shape
from objectives.trees.libraries import using
from objectives.trees.origins import origin_of
from objectives.trees.threads import thread_count
from objectives.validation import Array

_ROUNDS = "is not used; give n_rounds=, or leave that out to stop early"
_WEIGHTS = "belongs to the library's own loss, and would do nothing; give sample_weight"
_REFUSED = {
    **dict.fromkeys(["num_iterations", "early_stopping_round", "early_stopping_rounds"], _ROUNDS),
    **dict.fromkeys(["scale_pos_weight", "is_unbalance"], _WEIGHTS),
}
_LARGEST = float(np.finfo(np.float32).max)


@brief_errors
class BoostedModel(RegressorMixin, BaseEstimator):
    """Boosted trees under an objective, from its best constant and with its outputs whitened.

    Without ``n_rounds``, a fifth of the rows (a tenth from 100,000) is held out to choose the
    rounds, and the trees are then grown again on all rows. The learning rate (0.1 to 0.3) and the
    depth (3 to 6) rise with the rows. Limits and penalties on a leaf count in rows of average
    curvature. The seed, threads, rounds, objective and interaction constraints are refused in
    ``parameters``. A grid may name one of those that remain, as in ``parameters__max_depth``. Under
    a monotone constraint, correlated outputs cannot be whitened together, and need more rounds.

    Weights count people in a table of cells: one that repeats no row where chance would, or whose
    rows fill a grid of discrete features, with a mean weight of 10 or more. Elsewhere they are
    sampling weights on any scale, so a weight of 3 is not three rows; that is the one check of
    scikit-learn's that it fails. A table with one row for each level is fitted as it stands.

    Categories are read by name, an ordered one by its rank, and an unseen level warns. XGBoost's
    file keeps about seven digits of a score. Where outputs are whitened together, ``booster_`` has
    as many times the rounds as there are outputs.

    Args:
        objective: A class such as ``BetaGeometric``, or a function that builds an objective. The
            columns of ``y`` are its positional arguments.
        learner: "xgboost" or "lightgbm".
        structure: "full", "additive", or groups of features that may interact.
        parameters: For the library. ``monotone_constraints`` may map feature names to 1 or -1.
        n_rounds: By default, rows that are held out choose it.
        n_jobs: Threads. By default, one for each core.

    Attributes:
        booster_: The library's own model, whose margins are those of ``predict_raw``.
        n_rounds_: The rounds that were kept.
        start_: The best constant, ``(outputs,)``.
        categories_: The levels of each categorical feature, in the order of their codes.
        origins_: What ``encode`` subtracts from each feature that has too many digits for XGBoost.
        objective_: The training objective without its rows, such as for ``Hazard.survival``.
    """

    def __init__(
        self,
        objective: Callable[..., Objective],
        *,
        learner: str = "xgboost",
        structure: Any = "full",
        parameters: Mapping[str, Any] | None = None,
        n_rounds: int | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.objective = objective
        self.learner = learner
        self.structure = structure
        self.parameters = parameters
        self.n_rounds = n_rounds
        self.random_state = random_state
        self.n_jobs = n_jobs

    _fit: Fit

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        # The score is minus a loss, not the R² that scikit-learn's checks hold it to.
        tags.regressor_tags.poor_score = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fit")

    def set_params(self, **params: Any) -> Self:
        """``parameters__max_depth`` and the like set one of the library's, as in a grid."""
        inner = {
            k.removeprefix("parameters__"): v
            for k, v in params.items()
            if k.startswith("parameters__")
        }
        super().set_params(**{k: v for k, v in params.items() if not k.startswith("parameters__")})
        if inner:
            self.parameters = {**(self.parameters or {}), **inner}
        return self

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """``groups`` labels rows that are held out together, such as one customer's."""
        # A fit that fails must not leave the last one's trees beside its own features.
        if hasattr(self, "_fit"):
            del self._fit
        if self.learner not in GROWERS:
            raise ValueError(f"learner is {self.learner!r}; expected 'xgboost' or 'lightgbm'")
        if self.n_rounds is not None and not (
            isinstance(self.n_rounds, Integral) and self.n_rounds >= 0
        ):
            raise ValueError(f"n_rounds is {self.n_rounds!r}; expected a whole number or None")
        frame = features.as_pandas(X)
        self._levels = {} if frame is None else features.levels_of(frame)
        matrix = self._matrix(X, reset=True)
        objective = built(self.objective, y, sample_weight, len(matrix))
        if isinstance(objective, Custom):
            objective.check()
        names = [str(each) for each in (range(matrix.shape[1]) if frame is None else frame.columns)]
        self._origins = np.zeros(len(names))
        if self.learner == "xgboost":
            self._origins[:] = [origin_of(column) for column in matrix.T]
        matrix = self._centred(matrix)
        unordered = {
            at: len(levels)
            for at, levels in self._levels.items()
            if frame is not None and not getattr(frame.dtypes.iloc[at], "ordered", False)
        }
        shape = Shape(
            objective.n_outputs,
            tuple(unordered.get(at, 0) for at in range(len(names))),
            tuple(map(tuple, groups_of(self.structure, len(names) if frame is None else names))),
        )
        plan = Plan(
            library=self.learner,
            shape=shape,
            parameters=self._parameters(names, shape),
            rounds=self.n_rounds,
            seed=int(check_random_state(self.random_state).randint(2**31 - 1)),
            threads=thread_count(self.n_jobs),
        )
        with using(self.learner):
            fit = boost(objective, matrix, plan, _group_codes(groups, len(matrix)))
        self.n_rounds_, self.start_ = fit.rounds, fit.start
        self.categories_ = {names[at]: levels for at, levels in self._levels.items()}
        self.origins_ = {
            names[at]: float(self._origins[at]) for at in np.flatnonzero(self._origins)
        }
        self.objective_ = objective.take(np.arange(0))
        self._seen, self._exported = features.Seen.of(matrix, names, self._levels), list[Any]()
        self._fit = fit
        return self

    def predict(self, X: Any) -> Array:
        """On the outcome's scale, such as a chance or a rate, or else the raw scores.

        It is ``(rows,)`` for one output, or else ``(rows, outputs)``.
        """
        raw = self._raw(self.encode(X))
        return _without_lone_axis(self.objective_._response(raw))

    def predict_raw(self, X: Any) -> Array:
        """Raw scores, such as log odds, with the start and in the shape of ``predict``."""
        return _without_lone_axis(self._raw(self.encode(X)))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Minus the mean loss."""
        matrix = self.encode(X)
        objective = built(self.objective, y, sample_weight, len(matrix))._as_in(self.objective_)
        return -objective.mean_value(self._raw(matrix))

    def encode(self, X: Any) -> Array:
        """The features as the trees read them, with each level as its code, less ``origins_``."""
        check_is_fitted(self)
        return self._centred(self._matrix(X, reset=False))

    @property
    def booster_(self) -> Any:
        check_is_fitted(self)
        if not self._exported:
            fit, names = self._fit, None
            if hasattr(self, "feature_names_in_"):
                # Under a new name, XGBoost refuses a frame that still holds the feature as it was.
                names = [
                    f"{name}{-origin:+}" if origin else name
                    for name, origin in zip(self.feature_names_in_, self._origins, strict=True)
                ]
            parts = fit.trees.booster, fit.to_raw, fit.start, names, self.categories_
            if fit.library == "xgboost":
                self._exported.append(export.xgboost_model(*parts, self._seen.names, self.origins_))
            else:
                self._exported.append(export.lightgbm_model(*parts))
        return self._exported[0]

    def _raw(self, matrix: Array) -> Array:
        self._seen.warn_of_new(matrix, self._fit.library)
        return self._fit.predict(matrix)

    def _centred(self, matrix: Array) -> Array:
        return matrix - self._origins if self._origins.any() else matrix

    def _matrix(self, X: Any, *, reset: bool) -> Array:
        frame = features.as_pandas(X)
        if frame is None and self._levels:
            raise ValueError("the model was fitted on a data frame with categories; give it one")
        if frame is not None:
            validate_data(self, frame, reset=reset, skip_check_array=True)
            X = features.encode(frame, self._levels)
        matrix = check_array(X, dtype=float, ensure_all_finite="allow-nan", input_name="X")
        if frame is None:
            validate_data(self, matrix, reset=reset, skip_check_array=True)
        if np.any(np.abs(matrix) > _LARGEST):
            raise ValueError(f"X has values beyond {_LARGEST:.0e}, which no booster can hold")
        return np.asarray(matrix)

    def _parameters(self, names: list[str], shape: Shape) -> dict[str, Any]:
        found = given.checked(self.learner, self.parameters, _REFUSED)
        if self.learner == "lightgbm":
            for message in given.ignored_by_lightgbm(found):
                warn(message)
        signs = _signs(found.pop("monotone_constraints", None), names)
        for name, sign, levels in zip(names, signs, shape.n_levels, strict=True):
            if sign and levels:
                raise ValueError(f"{name!r} has no order to be monotone in; make it ordered")
        return found | ({"monotone_constraints": tuple(signs)} if any(signs) else {})


def _without_lone_axis(scores: Array) -> Array:
    return scores[:, 0] if scores.shape[1] == 1 else scores


def _group_codes(groups: Any, n_rows: int) -> Array | None:
    if groups is None:
        return None
    labels = np.asarray(groups)
    if labels.shape != (n_rows,) or pd.isna(labels).any():
        raise ValueError(
            f"groups must hold one label for each of the {n_rows:,} rows, none missing"
        )
    return np.asarray(pd.factorize(labels)[0])


def _signs(constraints: Any, names: list[str]) -> list[int]:
    """From names, a sequence, or either library's text."""
    if constraints is None:
        return [0] * len(names)
    if isinstance(constraints, str):
        constraints = [int(each) for each in re.findall(r"-?\d+", constraints)]
    if isinstance(constraints, Mapping):
        by_name = {str(name): sign for name, sign in constraints.items()}
        for name in sorted(by_name.keys() - set(names)):
            raise ValueError(f"monotone_constraints names {name!r}, which is not one of {names}")
        constraints = [by_name.get(name, 0) for name in names]
    if len(constraints) != len(names) or not set(constraints) <= {-1, 0, 1}:
        raise ValueError(
            f"monotone_constraints must be -1, 0 or 1 for each of {len(names)} features"
        )
    return [int(each) for each in constraints]
