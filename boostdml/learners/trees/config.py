"""The learners that a user may configure. Every default follows the data."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from boostdml.data.arguments import require_choice, require_positive, require_whole
from boostdml.describe import call_of
from objectives.trees.growers import Grower, LightGBMGrower, XGBoostGrower
from objectives.trees.parameters import checked, ignored_by_lightgbm

_REFUSED = {
    "learning_rate": "is set by boostdml; use the learner's learning_rate=",
    "max_depth": "is set by boostdml; use the learner's max_depth=",
    "num_iterations": "is set by boostdml; use the learner's rounds= or max_rounds=",
    "early_stopping_round": "is set by boostdml, which stops on the folds' held-out loss",
    "monotone_constraints": (
        "would bind only the trees, and not the smooth start that they add to, and the interval "
        "needs a model that can move either way; for a monotone model use objectives.BoostedModel"
    ),
}


@dataclass(frozen=True, kw_only=True, repr=False)
class Learner:
    """How a function is fitted: a start, then boosted trees.

    A constant start also skips the representer's first guess, but a linear output keeps its start.
    ``whiten=False`` ignores ``min_leaf_rows``. Fixed ``rounds`` have no focused trees, and 0 keeps
    the start alone. Focused trees take twice the learning rate, and by default three more levels.

    ``parameters`` are for the trees on all features. Those that boostdml must control, such as the
    objective, seed and threads, are refused under any alias, and a misspelt name warns. LightGBM's
    ``subsample`` acts only with ``bagging_freq``, and a fit resets its ``verbosity``. XGBoost's
    ``multi_strategy="multi_output_tree"`` needs a booster for each fold, and so more memory; before
    XGBoost 3.4 it needs the full structure and numeric features.

    Args:
        start: "smooth" for a penalised spline model, or "constant".
        whiten: Boost in coordinates where the mean curvature is the identity.
        penalty: Multiplies the start's estimated penalties. By default held-out loss chooses it.
        rounds: A fixed number of rounds. By default held-out loss chooses it, up to ``max_rounds``.
        learning_rate: By default from 0.1 to 0.3, rising with the rows.
        max_depth: By default from 3 to 6, rising with the rows.
        min_leaf_rows: The least curvature in a leaf, in rows of average curvature.
        parameters: Further parameters for the library, such as ``{"reg_lambda": 5}``.
    """

    start: str = "smooth"
    whiten: bool = True
    penalty: float | None = None
    rounds: int | None = None
    max_rounds: int = 1000
    learning_rate: float | None = None
    max_depth: int | None = None
    min_leaf_rows: float = 20.0
    parameters: Mapping[str, Any] | None = None

    library: ClassVar[str]
    grower: ClassVar[type[Grower]]

    def __post_init__(self) -> None:
        require_choice("start", self.start, ("smooth", "constant"))
        if not isinstance(self.whiten, bool | np.bool_):
            raise TypeError(f"whiten must be True or False, not {self.whiten!r}")
        require_whole("max_rounds", self.max_rounds, 1)
        require_positive("min_leaf_rows", self.min_leaf_rows)
        for name, least in (("rounds", 0), ("max_depth", 1)):
            if getattr(self, name) is not None:
                require_whole(name, getattr(self, name), least)
        for name in ("penalty", "learning_rate"):
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name))
        primary = checked(self.library, self.parameters, _REFUSED)
        if primary:
            object.__setattr__(self, "parameters", primary)
        # Not errors, which would stop a saved model from loading under another LightGBM.
        for message in (
            ignored_by_lightgbm(primary) if primary and self.library == "lightgbm" else ()
        ):
            warnings.warn(message, UserWarning, stacklevel=3)

    def __repr__(self) -> str:
        return call_of(self)


class XGBoost(Learner):
    __doc__ = Learner.__doc__
    library = "xgboost"
    grower = XGBoostGrower


class LightGBM(Learner):
    __doc__ = Learner.__doc__
    library = "lightgbm"
    grower = LightGBMGrower


def as_learner(learner: Any) -> Learner:
    if isinstance(learner, Learner):
        return learner
    require_choice("learner", learner, ("xgboost", "lightgbm"))
    return XGBoost() if learner == "xgboost" else LightGBM()
