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
from boostdml.errors import DataError
from boostdml.estimators.dml.debiasing import Debiaser
from boostdml.estimators.problem import Problem, named_targets
from boostdml.estimators.split import Split
from boostdml.inference.sensitivity import Norms, compare
from boostdml.learners.engine import Engine
from boostdml.learners.structure import restricted
from boostdml.learners.trees.config import as_learner
from boostdml.losses.base import column_list
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.estimators.base import Estimator


def benchmark(model: Estimator, table: Any, without: Sequence[str], train: Any) -> pd.DataFrame:
    n_rows = Norms.of(model.result_).n_rows
    features, dropped = column_list(model.features, "features"), column_list(without, "without")
    if not dropped:
        raise ValueError("without must name at least one feature")
    needed = [name for _, each in named_targets(model.target) for name in each.named_columns()]
    for name in dropped:
        if name in needed:
            raise ValueError(f"a target reads {name!r}, so the model cannot do without it")
        if name not in features:
            raise ValueError(f"without names {name!r}, not a feature; {nearest(name, features)}")
    if (given := Table.of(table).n_rows) != n_rows:
        raise DataError(
            f"the table has {given:,} rows, and the model was fitted on {n_rows:,}; "
            "pass the table of the fit"
        )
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
    return compare(long, short.result_, norms[0], norms[1])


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
