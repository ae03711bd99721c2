"""Measures the strength of some observed columns, by fitting again without them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from boostdml.data.table import Table, nearest
from boostdml.errors import DataError
from boostdml.estimators.problem import named_targets
from boostdml.inference.sensitivity import Norms, compare
from boostdml.losses.base import column_list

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
    arguments = model.get_params(deep=False) | {
        "features": [name for name in features if name not in dropped],
        "structure": _structure_without(model.structure, dropped),
    }
    return compare(model.result_, type(model)(**arguments).fit(table, train=train).result_)


def _structure_without(structure: Any, dropped: Sequence[str]) -> Any:
    if isinstance(structure, str):
        return structure
    if isinstance(structure, Mapping):
        return {output: _structure_without(own, dropped) for output, own in structure.items()}
    return [[name for name in group if name not in dropped] for group in structure]
