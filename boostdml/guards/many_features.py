"""Warns where there are too few rows, or treated and untreated clusters, for the features.

Each weak effect is then shrunk, in the model and in its representer alike. The parts that they
both miss add up to a bias, which no influence value shows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from boostdml.data.sample import Sample
from boostdml.data.sums import total
from boostdml.errors import ModelWarning
from boostdml.notes import Notes
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.estimators.problem import Problem

_UNITS_PER_FEATURE = 7
"""Where every feature confounds, intervals hold with this many, and cover about 80% with fewer."""
_REMEDY = "keep those that matter most, or combine them into a few scores"


def warn_of_many_features(problem: Problem, notes: Notes) -> None:
    sample, parts = problem.train or problem.sample, problem.loss.leaves().values()
    controls = [name for part in parts for name in part.control_columns()]
    features = list(dict.fromkeys([*problem.encoder.names, *controls]))
    if len(features) > sample.sizes.people:
        message = (
            "there are more features than rows, so only those with a clear effect are adjusted "
            f"for, and many weak confounders would leave a bias; {_REMEDY}"
        )
        return notes.warn("many features", ModelWarning(message))
    of_losses = [part.own_columns()[1] for part in parts if part.is_effect]
    for treatment in dict.fromkeys([*problem.set_columns, *of_losses]):
        if problem.is_randomised(treatment):
            continue
        others = [name for name in features if name != treatment]
        counts = {"rows": (int(sample.sizes.people), len(others))}
        if sample.cluster is not None:
            is_shared = _are_shared(sample, [treatment, *others])
            if is_shared[0]:
                counts["whole clusters"] = sample.n_units, int(is_shared[1:].sum())
        for kind, (units, count) in counts.items():
            if units < _UNITS_PER_FEATURE * count:
                message = (
                    f"{treatment!r} is compared between {units:,} {kind}, which are too few to "
                    f"adjust for the {count:,} features that describe them, so its effect may be "
                    f"biased and its interval too narrow; {_REMEDY}"
                )
                notes.warn("many features", ModelWarning(message))
                break


def _are_shared(sample: Sample, names: Sequence[str]) -> Array:
    """Whether each column has one value in all the rows of each cluster."""
    assert sample.cluster is not None
    rows = np.flatnonzero(sample.weight)
    _, first, cluster = np.unique(sample.cluster[rows], return_index=True, return_inverse=True)
    columns = (sample.table.column(name).values[rows] for name in names)
    varies = [not np.array_equal(each, each[first][cluster], equal_nan=True) for each in columns]
    return np.asarray(total(np.array(varies, dtype=float)) == 0)
