"""A user's own parameters for a booster: their aliases, and why some cannot be passed on."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from functools import cache
from typing import Any

_XGBOOST_NAMES = {
    "eta": "learning_rate",
    "lambda": "reg_lambda",
    "alpha": "reg_alpha",
    "gamma": "min_split_loss",
    "random_state": "seed",
    "nthread": "num_threads",
    "n_jobs": "num_threads",
    "n_estimators": "num_iterations",
} | {
    name: name
    for name in (
        *("objective", "num_class", "num_target", "base_score", "interaction_constraints", "seed"),
        *("booster", "device", "learning_rate", "max_depth", "monotone_constraints"),
        *("early_stopping_rounds", "scale_pos_weight"),
    )
}
"""Its aliases, and the names that may be refused. Those that no booster sees go by LightGBM's."""

_OWN_LOSS = "is set by boostdml, from the loss"
_OWN_TREES = "would change earlier trees or leave trees out, where each round must add to the last"
_REFUSED = {
    "objective": _OWN_LOSS,
    "num_class": _OWN_LOSS,
    "num_target": _OWN_LOSS,
    "base_score": "is set by boostdml, which keeps its own start",
    "interaction_constraints": "is set by boostdml; use structure=",
    "seed": "is set by boostdml; use random_state=",
    "num_threads": "is set by boostdml; use n_jobs=",
    "categorical_feature": "is set by boostdml; give the column as text or as a category",
    "booster": _OWN_TREES,
    "boosting": _OWN_TREES,
}
_DEFAULTS = {"booster": "gbtree", "boosting": "gbdt", "device": "cpu"}
_NO_GPU = (
    "is not supported: on a GPU, XGBoost lets features of overlapping groups interact, and none of "
    "this has been tested on one"
)


def checked(library: str, parameters: Any, refused: Mapping[str, str]) -> dict[str, Any]:
    """Under their primary names, since a library would prefer our defaults to a user's alias.

    ``refused`` gives the reasons against further parameters, by their primary names.
    """
    if not isinstance(parameters, Mapping | None):
        raise TypeError(f"parameters must map names to values, not be {parameters!r}")
    if not parameters:
        return {}
    names = _XGBOOST_NAMES if library == "xgboost" else _lightgbm_names()
    reasons = {**_REFUSED, "device": _NO_GPU, **refused}
    primary: dict[str, Any] = {}
    for given, value in parameters.items():
        name = str(names.get(given, given))
        # The other library's names are unknown to this one, and get a typo's warning.
        is_refused = name in reasons and (given in names or not names)
        if is_refused and not (isinstance(value, str) and value == _DEFAULTS.get(name)):
            raise ValueError(f"the parameter {given!r} {reasons[name]}")
        if name in primary:
            raise ValueError(f"parameters sets {name!r} twice, once as {given!r}; keep one")
        primary[name] = value
    return primary


def has_vector_leaves(parameters: Mapping[str, Any]) -> bool:
    return parameters.get("multi_strategy") == "multi_output_tree"


def require_vector_leaves(uses: Mapping[str, bool]) -> None:
    """``uses`` says which of the things that older vector leaves lack are wanted."""
    import xgboost

    release = tuple(map(int, re.findall(r"\d+", xgboost.__version__)[:2]))
    if release < (3, 4) and (wanted := [name for name, is_used in uses.items() if is_used]):
        raise ValueError(
            f"XGBoost {xgboost.__version__} has no {wanted[0]} under multi_strategy="
            "'multi_output_tree'; leave that out, or install xgboost>=3.4"
        )


def ignored_by_lightgbm(parameters: Mapping[str, Any]) -> Iterator[str]:
    """Its own warnings are silenced, as they would come with every tree that finds no split."""
    names = _lightgbm_names()
    if parameters and not names:
        yield "this LightGBM does not list its parameters; check them, and use their primary names"
        return
    for name in (name for name in parameters if name not in names):
        hint = "".join(f"; did you mean {each!r}?" for each in get_close_matches(name, names, 1))
        yield f"LightGBM has no parameter {name!r}, and ignores it{hint}"
    if parameters.get("bagging_fraction", 1) != 1 and not parameters.get("bagging_freq"):
        yield "LightGBM ignores bagging_fraction (subsample) on its own; add 'bagging_freq': 1"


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
