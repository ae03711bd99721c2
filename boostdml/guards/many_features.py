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
_REMEDY = "leave out only those that confound nothing, or combine them into a few scores"


def warn_of_many_features(problem: Problem, places: Sequence[list[int]], notes: Notes) -> None:
    """``places`` holds each target's rows of the summary."""
    sample, parts = problem.train or problem.sample, problem.loss.leaves().values()
    controls = [name for part in parts for name in part.control_columns()]
    features = list(dict.fromkeys([*problem.encoder.names, *controls]))
    of_losses = [part.own_columns()[1] for part in parts if part.is_effect]
    treatments = dict.fromkeys([*problem.set_columns, *of_losses])
    if not treatments and len(features) > sample.sizes.people:
        message = f"there are more features than rows, so the model may miss much; {_REMEDY}"
        notes.warn("many features", ModelWarning(message))
    for treatment in (each for each in treatments if not problem.is_randomised(each)):
        if shortage := _shortage(sample, treatment, [f for f in features if f != treatment]):
            message = (
                f"{shortage}, so the effect of {treatment!r} may be biased and its interval too "
                f"narrow; {_REMEDY}"
            )
            rows: list[int] = []
            for target, read, own in zip(problem.targets, problem.read, places, strict=True):
                if treatment in (*of_losses, *read, *target.named_columns()):
                    rows += own
            notes.warn("many features", ModelWarning(message), rows)


def _shortage(sample: Sample, treatment: str, others: Sequence[str]) -> str | None:
    if sample.sizes.people < _UNITS_PER_FEATURE * len(others):
        return f"{sample.sizes.people:,.0f} rows are too few to adjust for {len(others):,} features"
    if sample.cluster is not None:
        is_shared = _are_shared(sample, [treatment, *others])
        if is_shared[0] and sample.n_units < _UNITS_PER_FEATURE * is_shared[1:].sum():
            return (
                f"{sample.n_units:,} whole clusters are too few to adjust for the "
                f"{is_shared[1:].sum():,} features that describe them"
            )
    return None


def _are_shared(sample: Sample, names: Sequence[str]) -> Array:
    """Whether each column has one value in all the rows of each cluster."""
    assert sample.cluster is not None
    rows = np.flatnonzero(sample.weight)
    _, first, cluster = np.unique(sample.cluster[rows], return_index=True, return_inverse=True)
    columns = (sample.table.column(name).values[rows] for name in names)
    varies = [not np.array_equal(each, each[first][cluster], equal_nan=True) for each in columns]
    return np.asarray(total(np.array(varies, dtype=float)) == 0)
