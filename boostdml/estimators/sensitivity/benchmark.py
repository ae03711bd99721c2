"""Measures the strength of some observed columns, by fitting again without them.

The shares have no interval. Noise in the two representers adds a little to ``representer_share``,
and an ``AutoSieve``'s loss, which is not held out, adds a little to ``model_share``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from boostdml.data.table import Table, nearest
from boostdml.errors import DataError, OverlapWarning
from boostdml.estimators.dml.debiasing import Debiaser
from boostdml.estimators.problem import Problem, named_targets
from boostdml.estimators.split import Split
from boostdml.inference.sensitivity import Norms, compare
from boostdml.learners.engine import Engine
from boostdml.learners.structure import restricted
from boostdml.learners.trees.config import as_learner
from boostdml.losses.base import column_list
from objectives.base import Array
from objectives.messages import warn

if TYPE_CHECKING:
    from boostdml.estimators.base import Estimator

_NEARLY_ALL = 1 - 1e-6
"""At a representer's share of 1 the bound is infinite, which ``sensitivity`` refuses."""


def benchmark(model: Estimator, table: Any, without: Sequence[str], train: Any) -> pd.DataFrame:
    Norms.of(model.result_)
    features, dropped = column_list(model.features, "features"), column_list(without, "without")
    if not dropped:
        raise ValueError("without must name at least one feature")
    needed = [name for _, each in named_targets(model.target) for name in each.named_columns()]
    for name in dropped:
        if name in needed:
            raise ValueError(f"a target reads {name!r}, so the model cannot do without it")
        if name not in features:
            raise ValueError(f"without names {name!r}, not a feature; {nearest(name, features)}")
    _require_tables_of_fit(model, table, train)
    kept = [name for name in model._fitted.features if name not in dropped]
    arguments = model.get_params(deep=False) | {
        "features": [name for name in features if name not in dropped],
        "structure": restricted(model.structure, kept),
    }
    long = model.result_
    if long.rows is None:
        # A loaded model has lost its representers' values.
        long = type(model)(**model.get_params(deep=False)).fit(table, train=train).result_
    short = type(model)(**arguments).fit(table, train=train)
    rows = short.result_._rows()
    gap = long._rows().representer - rows.representer
    norms = _squared_norms(
        short._plan(table, None).problems[0], rows.theta, [gap, rows.representer]
    )
    return _as_gains(compare(long, short.result_, norms[0], norms[1]))


def _require_tables_of_fit(model: Estimator, table: Any, train: Any) -> None:
    """The two fits are compared row by row, and their folds follow the order of the rows."""
    fitted = model._fitted
    is_in_order = fitted.check_table(Table.of(table))
    if fitted.fingerprint is not None and (train is None) != (fitted.train_fingerprint is None):
        had, fix = ("train=", "pass the same one") if train is None else ("no train=", "omit it")
        raise DataError(f"the model was fitted with {had}; {fix} here")
    if fitted.train_fingerprint is not None:
        is_in_order &= fitted.train_fingerprint.check(Table.of(train), "train table")
    if not is_in_order:
        raise DataError(
            "the rows are those of the fit, but in another order; pass them in the order that they "
            "had, or fit the model to this table"
        )


def _as_gains(shares: pd.DataFrame) -> pd.DataFrame:
    """A hidden twin of some features explains as much as they do, out of the less that they leave.

    So where they have a share of what the short model leaves, it has share / (1 - share).
    """
    of_model, of_representer = (
        shares[name] / (1 - shares[name]).clip(lower=shares[name])
        for name in ("model_share", "representer_share")
    )
    for name in shares["target"][of_representer > _NEARLY_ALL][:1]:
        warn(
            f"these features explain over half of the representer of {name}, so a hidden variable "
            "as strong would leave no overlap, and no bound; benchmark a weaker feature",
            OverlapWarning,
        )
    return shares.assign(
        model_share=of_model, representer_share=of_representer.clip(upper=_NEARLY_ALL)
    )


def _squared_norms(problem: Problem, theta: Array, functions: Sequence[Array]) -> Array:
    """Under the curvature at ``theta``, ``(functions, parts, components)``.

    Each fit's own norm will not do. A logistic model that knows more has less curvature, which
    would hide the growth of its representer.
    """
    split = Split.of(problem, 1, None, np.random.default_rng(0))
    engine = Engine(as_learner("xgboost"))
    norms = []
    # These losses have no nuisances and ask nothing of the model, so nothing is fitted here.
    for part in split.parts(Debiaser(split, engine, "auto"), engine):
        curvature = part.objective.curvature(theta[:, part.outputs])
        own = (each[:, :, part.outputs] for each in functions)
        norms.append([split.sample.mean(np.sum(each @ curvature * each, axis=2)) for each in own])
    return np.swapaxes(norms, 0, 1)
