"""The learners that a user may configure. Every default follows the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, ClassVar

from boostdml.data.table import nearest
from boostdml.learners.backends import Grower, LightGBMGrower, XGBoostGrower


def require_whole(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")


def require_positive(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < float("inf"):
        raise ValueError(f"{name} must be a positive number, not {value!r}")


def require_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; {nearest(value, choices)}")


@dataclass(frozen=True, kw_only=True, repr=False)
class Learner:
    """How a function is fitted: a start, then boosted trees.

    Args:
        start: "smooth" for a penalised spline model, or "constant".
        whiten: Boost in coordinates where the mean curvature is the identity.
        penalty: Multiplies the start's estimated penalties. By default held-out loss chooses it.
        rounds: A fixed number of rounds. By default held-out loss chooses it, up to ``max_rounds``.
        learning_rate: By default from 0.1 to 0.3, rising with the rows.
        max_depth: By default from 3 to 6, rising with the rows.
        min_leaf_rows: The least curvature in a leaf, in rows of average curvature.
        parameters: Further parameters for the library, such as ``{"subsample": 0.8}``.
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

    grower: ClassVar[type[Grower]]
    reserved: ClassVar[frozenset[str]]
    """Parameters that would break the engine's own use of the library."""

    def __post_init__(self) -> None:
        require_choice("start", self.start, ("smooth", "constant"))
        for name, least in (("rounds", 0), ("max_rounds", 1), ("max_depth", 1)):
            if getattr(self, name) is not None:
                require_whole(name, getattr(self, name), least)
        for name in ("penalty", "learning_rate", "min_leaf_rows"):
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name))
        for name in sorted(self.reserved.intersection(self.parameters or ())):
            raise ValueError(
                f"the parameter {name!r} is set by boostdml; use the learner's own arguments, and "
                "the estimator's structure, random_state and n_jobs"
            )

    def __repr__(self) -> str:
        changed = (f for f in fields(self) if getattr(self, f.name) != f.default)
        shown = ", ".join(f"{each.name}={getattr(self, each.name)!r}" for each in changed)
        return f"{type(self).__name__}({shown})"


_RESERVED = {"objective", "interaction_constraints", "seed", "random_state", "n_jobs"}
_RESERVED |= {"learning_rate", "eta", "max_depth", "n_estimators", "monotone_constraints"}


class XGBoost(Learner):
    __doc__ = Learner.__doc__
    grower = XGBoostGrower
    reserved = frozenset(
        {"base_score", "num_target", "num_class", "nthread", "booster", "multi_strategy", "device"}
        | _RESERVED
    )


class LightGBM(Learner):
    __doc__ = Learner.__doc__
    grower = LightGBMGrower
    reserved = frozenset(
        {"num_class", "num_threads", "num_iterations", "boosting", "boosting_type"} | _RESERVED
    )


def as_learner(learner: Any) -> Learner:
    if isinstance(learner, Learner):
        return learner
    require_choice("learner", learner, ("xgboost", "lightgbm"))
    return XGBoost() if learner == "xgboost" else LightGBM()
