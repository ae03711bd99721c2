"""The only types that a saved file can hold, under names that never change.

A class that ``boostdml``, ``boostdml.losses`` or ``boostdml.targets`` exports is listed under its
public name. Any other dataclass takes one line in ``_INTERNAL``. Its fields are saved by name, so a
new field needs a default, which older files then get.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import boostdml
from boostdml.data.features import Encoder, Feature
from boostdml.estimators.fitted import Fitted
from boostdml.inference.diagnostics import Diagnostics
from boostdml.inference.result import Result
from boostdml.learners import basis, terms
from boostdml.learners.boosting import Forest
from boostdml.learners.function import FittedFunction
from boostdml.saving.absent import AbsentLearner
from boostdml.targets.base import Arithmetic, By

_INTERNAL: dict[str, type] = {
    "absent_learner": AbsentLearner,
    "arithmetic": Arithmetic,
    "basis": basis.Basis,
    "by": By,
    "curve": basis.Curve,
    "diagnostics": Diagnostics,
    "encoder": Encoder,
    "feature": Feature,
    "fitted": Fitted,
    "forest": Forest,
    "function": FittedFunction,
    "index": terms.Index,
    "levels": basis.Levels,
    "result": Result,
    "single": terms.Single,
    "smooth_model": terms.SmoothModel,
    "step": terms.Step,
    "term": terms.Term,
}

LEFT_OUT: dict[type, dict[str, Any]] = {
    Result: {"rows": None},
    # Only fitting needs them, and on a small table they all but list a column's values.
    basis.Curve: {"cuts": np.empty(0)},
}
"""Fields that come from the training rows, and what is saved in their place."""

FILLERS: dict[type, Callable[[], Any]] = {Diagnostics: pd.DataFrame}
"""What an older file gets for any field that it lacks, where fields have no defaults."""


def _public(module: Any, prefix: str) -> dict[str, type]:
    exported = {name: getattr(module, name) for name in module.__all__}
    return {prefix + name: each for name, each in exported.items() if isinstance(each, type)}


@cache
def types() -> dict[str, type]:
    """A function, because ``boostdml`` imports this module before it has all its own names."""
    return {
        **_INTERNAL,
        **_public(boostdml, ""),
        **_public(boostdml.losses, "losses."),
        **_public(boostdml.targets, "targets."),
    }


@cache
def names() -> dict[type, str]:
    return {each: name for name, each in types().items()}
