"""What ``estimate`` can show of a fit. A table of the spec gives each one's Python arguments."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from boostdml import DifferenceInDifferences, heterogeneity
from boostdml.estimators.base import Estimator
from boostdml.inference.result import Result
from boostdml.uplift.analysis import Heterogeneity

NAMES = (
    "summary",
    "wald_test",
    "sensitivity",
    "sensitivity_benchmark",
    "heterogeneity",
    "placebo_test",
)
SUPPLIED = ("self", "model", "table", "train")
"""The arguments that come from the command, and not from the spec."""

Model = Estimator | DifferenceInDifferences


def source(name: str, model: Model) -> Callable[..., Any]:
    """The function, whose first argument is the model or its result."""
    if name == "wald_test":
        return Result.wald_test
    if name == "heterogeneity" and isinstance(model, Estimator):
        return heterogeneity
    if not hasattr(model, name):
        raise ValueError(f"{name} does not apply to type {type(model).__name__}")
    return getattr(type(model), name)


def show(name: str, model: Model, arguments: Mapping[str, Any], **tables: Any) -> pd.DataFrame:
    function = source(name, model)
    # Without by, a panel shows all its averages together.
    if name == "summary" and "by" not in arguments:
        function = Result.summary
    taken = inspect.signature(function).parameters
    first = model.result_ if function in (Result.summary, Result.wald_test) else model
    found = function(first, **arguments, **{k: each for k, each in tables.items() if k in taken})
    if isinstance(found, Heterogeneity):
        tests = pd.DataFrame([found.test, found.rule_value])
        tests["target"] = ["Qini area", f"gain of the rule: {found.rule}"]
        return pd.concat([found.groups, tests], ignore_index=True)
    return found.to_frame().T if isinstance(found, pd.Series) else found
