"""Warns where a ``train=`` sample is not from the table's population, in a way that matters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, stdtrit

from boostdml.data.sample import NO_FOLD, Sample
from boostdml.data.sums import total, weighted_mean
from boostdml.errors import ModelWarning
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.estimators.split import Part, Split

_CLEAR = 4.0
"""In standard errors: dozens of comparisons are made, and alike samples must pass them all."""
_FEATURE_GAP = 0.5
"""In standard deviations. Under a smaller shift, the functions still hold where they are read."""
_GAP = 0.2
"""The same for a treatment or the model's residuals, whose shifts go straight into the error."""
_MATTERS = 0.1
"""The least correlation with a fitted function at which a feature counts."""
_LEVELS = 10


@dataclass(frozen=True)
class _Pair:
    """The table's rows and the training sample's, one after the other."""

    sample: Sample

    @cached_property
    def _weights(self) -> tuple[Array, Array]:
        return self.sample.estimating_weight, self.sample.learning_weight

    @cached_property
    def _bar(self) -> float:
        in_table = self.sample.fold == NO_FOLD
        units = min(self.sample.units_among(each) for each in (in_table, ~in_table))
        return float(stdtrit(max(units - 1, 1), ndtr(_CLEAR)))

    def standardised(self, values: Array) -> Array:
        centred = values - self.sample.mean(values)
        spread = np.sqrt(self.sample.mean(centred**2))
        return centred / spread if spread > 1e-9 * self.sample.mean(np.abs(values)) else 0 * centred

    def centred(self, values: Array) -> Array:
        """Within each sample."""
        table, train = (weighted_mean(values, each) for each in self._weights)
        return values - np.where(self.sample.fold == NO_FOLD, table, train)

    def differ(self, values: Array, by: float) -> bool:
        table, train = (weighted_mean(values, each) for each in self._weights)
        if abs(table - train) <= by:
            return False
        sizes = [total(each.sum()) for each in self._weights]
        terms = self.centred(values) / np.where(self.sample.fold == NO_FOLD, *sizes)
        sums = self.sample.unit_sums(np.arange(len(terms))) @ terms
        return bool(abs(table - train) > self._bar * np.sqrt(total(sums @ sums)))


def warn_of_unlike_training(
    split: Split, models: Sequence[tuple[Part, Array]], representers: Sequence[Array]
) -> None:
    """``models`` holds each part's held-out scores, and ``representers`` α at the rows."""
    if split.problem.train is None:
        return
    fault = next(_differences(split, models, representers), None)
    if fault is not None:
        message = (
            f"train differs from the table in {fault}, so what was learned there may not hold "
            "here, and the estimate may be biased; draw train from the table's population, or "
            "leave it out and cross-fit"
        )
        split.notes.warn("unlike training", ModelWarning(message))


def _differences(
    split: Split, models: Sequence[tuple[Part, Array]], representers: Sequence[Array]
) -> Iterator[str]:
    pair, problem, n_rows = _Pair(split.sample), split.problem, split.sample.n_rows
    leaves = problem.loss.leaves().values()
    causes = [*problem.set_columns]
    causes += [name for each in leaves if each.is_effect for name in each.outcome_columns()[1:]]
    names = [*problem.encoder.names, *(name for each in leaves for name in each.control_columns())]
    terms = {name: list(_terms(pair, name)) for name in dict.fromkeys(names + causes)}
    others = [each for name in terms if name not in causes for each in terms[name]]
    for name in causes:
        if any(pair.differ(each, _GAP) for each in terms[name]):
            yield f"the treatment {name!r}"

    fitted = [each for _, scores in models for each in scores[:n_rows].T]
    fitted += [np.abs(each[:, -1]).sum(axis=1) for each in representers]
    fitted += split.notes.nuisances.values()
    functions = np.array([pair.standardised(pair.centred(each)) for each in fitted]).T
    for name, own in terms.items():
        if any(pair.differ(each, _FEATURE_GAP) for each in own):
            moments = [split.sample.mean(functions * each[:, None]) for each in own]
            # A column that the training sample does not cover may matter without showing it.
            if np.abs(moments).max() > _MATTERS or _is_unknown(pair, name):
                yield f"the feature {name!r}"

    directions = [np.ones(n_rows), *(each for own in terms.values() for each in own)]
    for part, scores in (each for each in models if len(each[0].points) == n_rows):
        for residual in map(pair.standardised, part.objective.gradient(scores).T):
            if any(pair.differ(residual * each, _GAP) for each in directions):
                yield "the outcome, given the features"
    for name in causes:
        cause = pair.centred(terms[name][0])
        if any(pair.differ(cause * pair.centred(each), _GAP) for each in others):
            yield f"how {name!r} depends on the features"


def _terms(pair: _Pair, name: str) -> Iterator[Array]:
    """A number and its square, or the commonest levels, each standardised."""
    column = pair.sample.table.column(name)
    missing = np.isnan(column.values)
    if column.levels is None:
        middle = weighted_mean(np.nan_to_num(column.values), pair.sample.weight * ~missing)
        values = pair.standardised(np.where(missing, middle, column.values))
        yield from (values, pair.standardised(values**2))
    else:
        codes = np.nan_to_num(column.values).astype(np.intp)
        shares = total(np.bincount(codes, pair.sample.weight * ~missing, len(column.levels)))
        commonest = np.argsort(-shares, kind="stable")[:_LEVELS]
        yield from (pair.standardised((column.values == each) * 1.0) for each in commonest)
    if total(np.count_nonzero(missing)):
        yield pair.standardised(missing * 1.0)


def _is_unknown(pair: _Pair, name: str) -> bool:
    """Whether the column has one value in the training sample."""
    values = pair.sample.table.column(name).values[pair.sample.learning_weight > 0]
    return len(np.unique(values)) == 1
