"""What can be fitted on a Dask DataFrame. The rest is refused by name, before any work."""

from __future__ import annotations

from typing import Any

import numpy as np

from boostdml import losses, targets
from boostdml.estimators.autodml import AutoDML
from boostdml.estimators.base import Estimator
from boostdml.estimators.problem import named_targets
from boostdml.learners.trees.config import XGBoost, as_learner
from boostdml.losses.base import Loss
from boostdml.targets.base import Arithmetic, By, Target

# Listed, so that a new loss or target is refused until its sums over rows are known to be shared.
LOSSES = (
    losses.BetaGeometric,
    losses.SquaredError,
    losses.PseudoOutcome,
    losses.Logistic,
    losses.Poisson,
    losses.RLearner,
    losses.DRLearner,
    losses.LogOddsRatio,
    losses.LogRelativeRisk,
    losses.DRIV,
)
TARGETS = (
    targets.Mean,
    targets.Projection,
    targets.Effect,
    targets.Contrasts,
    targets.Ratio,
    targets.Shift,
    targets.AverageDerivative,
    targets.Policy,
    targets.Survival,
    targets.RestrictedMean,
    targets.LifetimeValue,
    By,
    Arithmetic,
)
_IN_MEMORY = "fit a table that is in memory, such as table.sample(frac=0.01).compute()"


def require_supported(model: Estimator, train: Any) -> None:
    if not isinstance(model, AutoDML):
        raise _refusal(type(model).__name__, "use AutoDML")
    if train is not None:
        raise _refusal("train=", "leave it out, and the fit is cross-fitted")
    if model.clusters is not None:
        raise _refusal("clusters=", _IN_MEMORY)
    if model.progress is True:
        raise _refusal("progress=True", "follow the fit on Dask's dashboard")
    for learner in (model.learner, model.riesz_learner or model.learner):
        if not isinstance(as_learner(learner), XGBoost):
            raise _refusal(type(as_learner(learner)).__name__, "use learner='xgboost'")
    for loss in model.loss.leaves().values():
        _require_loss(loss)
    for _, target in named_targets(model.target):
        require_target(target)


def require_target(target: Target) -> None:
    """A user's function would see only some of the rows, and may not expect that."""
    if type(target) not in TARGETS:
        raise _refusal(f"the target {type(target).__name__}", _IN_MEMORY)
    if isinstance(target, targets.Policy) and callable(target.rule):
        raise _refusal("a Policy whose rule is a function", "put its choices in a column")
    if any(map(np.ndim, (getattr(target, "at", None) or {}).values())):
        raise _refusal("at= with a value for each row", "put them in a column, and use Policy")
    for inner in target.inner():
        require_target(inner)


def _require_loss(loss: Loss) -> None:
    if type(loss) not in LOSSES:
        raise _refusal(f"the loss {type(loss).__name__}", _IN_MEMORY)
    for name, source in (getattr(loss, "nuisances", None) or {}).items():
        if not isinstance(source, str):
            what = f"a scikit-learn learner ({type(source).__name__}) for the nuisance {name!r}"
            raise _refusal(what, "leave it to boostdml, or give a column of held-out predictions")


def _refusal(what: str, fix: str) -> ValueError:
    return ValueError(f"{what} is not supported on a Dask DataFrame; {fix}")
