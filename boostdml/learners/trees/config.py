"""The learners that a user may configure. Every default follows the data."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np

from boostdml.data.arguments import require_choice, require_positive, require_whole
from boostdml.data.table import nearest
from boostdml.describe import call_of
from boostdml.learners.trees.backends import Grower, LightGBMGrower, XGBoostGrower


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

    grower: ClassVar[type[Grower]]
    reserved: ClassVar[frozenset[str]]
    """Parameters that would break the engine's own use of the library."""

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
        if not isinstance(self.parameters, Mapping | None):
            raise TypeError(f"parameters must map names to values, not be {self.parameters!r}")
        for name in self.parameters or ():
            if self._primary_name(name) in self.reserved:
                raise ValueError(
                    f"the parameter {name!r} is set by boostdml; use the learner's own arguments, "
                    "and the estimator's structure, random_state and n_jobs"
                )

    def _primary_name(self, name: str) -> str:
        """That of the parameter which ``name`` is an alias of."""
        return name

    def __repr__(self) -> str:
        return call_of(self)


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
        {"num_class", "num_threads", "num_iterations", "boosting", "boosting_type"}
        | {"early_stopping_round", "categorical_feature"}
        | _RESERVED
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.parameters:
            return
        # LightGBM prefers a primary name to its aliases, so our defaults would beat the user's.
        primary: dict[str, Any] = {}
        for given, value in self.parameters.items():
            name = self._primary_name(given)
            if name in primary:
                raise ValueError(f"parameters sets {name!r} twice, once as {given!r}; keep one")
            primary[name] = value
        object.__setattr__(self, "parameters", primary)
        # Not errors, which would stop a saved model from loading under another LightGBM.
        for message in _ignored_by_lightgbm(primary):
            warnings.warn(message, UserWarning, stacklevel=3)

    def _primary_name(self, name: str) -> str:
        return _lightgbm_names().get(name, name)


@cache
def _lightgbm_names() -> dict[str, str]:
    """The primary name behind every name and alias. Empty if LightGBM no longer lists them."""
    import lightgbm

    # The C API's LGBM_DumpParamAliases is public, but Python has only this wrapper for it.
    try:
        aliases = lightgbm.basic._ConfigAliases._get_all_param_aliases()
    except AttributeError:
        return {}
    return {alias: name for name, own in aliases.items() for alias in (name, *own)}


def _ignored_by_lightgbm(parameters: Mapping[str, Any]) -> Iterator[str]:
    """Its own warnings are silenced, as they would come with every tree that finds no split."""
    names = _lightgbm_names()
    if not names:
        yield "this LightGBM does not list its parameters; check them, and use their primary names"
        return
    for name in (name for name in parameters if name not in names):
        yield f"LightGBM has no parameter {name!r}, and ignores it; {nearest(name, sorted(names))}"
    if parameters.get("bagging_fraction", 1) != 1 and not parameters.get("bagging_freq"):
        yield "LightGBM ignores bagging_fraction (subsample) on its own; add 'bagging_freq': 1"


def as_learner(learner: Any) -> Learner:
    if isinstance(learner, Learner):
        return learner
    require_choice("learner", learner, ("xgboost", "lightgbm"))
    return XGBoost() if learner == "xgboost" else LightGBM()
