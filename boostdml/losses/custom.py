"""A user's own loss, differentiated by autograd."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

import objectives
from boostdml import limits
from boostdml.data import checks
from boostdml.data.points import Points, as_setting
from boostdml.data.row import Columns, YesNo
from boostdml.data.sample import Sample
from boostdml.data.table import Table
from boostdml.describe import call_of
from boostdml.errors import ModelWarning
from boostdml.guards.supplied import warn_of_poor_nuisance
from boostdml.losses.base import Loss, Workspace, column_list, nuisance_sources
from boostdml.losses.nuisances import Nuisances, rows_at
from objectives.base import Array, Objective
from objectives.orthogonality import cross_derivatives

_LEAK_Z = 4.0
_LEAK_SIZE = 0.15
"""Estimated nuisances leave a small correlation even under an orthogonal loss."""


@dataclass(frozen=True, repr=False)
class Nuisance:
    """For a custom loss: the mean of a column given the features and the controls.

    An ``at`` that under 5 rows have raises an ``OverlapWarning``. Your own learner is fitted on the
    rows of ``at`` alone.

    Args:
        outcome: The column.
        at: Further columns and their values, such as ``{"treated": 1}`` for one arm's mean.
        learner: A scikit-learn learner. By default boostdml fits it.
    """

    outcome: str
    _: KW_ONLY
    at: Mapping[str, Any] | None = None
    learner: Any = None

    def __post_init__(self) -> None:
        as_setting(self.at)

    def __repr__(self) -> str:
        return call_of(self)


@dataclass(frozen=True, repr=False)
class Custom(Loss):
    """The loss ``function(theta, row)``, which returns one number for each row.

    A Yes/No column arrives as ones and zeros that also match "Yes" and "No" under ``==``, ``!=``
    and ``numpy.isin``, until it is converted, as by ``tolist``. Under ``missing="at_random"`` a row
    is seen if it has all of ``columns`` that are not features.

    To check orthogonality, a fit correlates the gradient's derivative in each nuisance with a
    constant, each nuisance and each output. A correlation of 0.15 or more with a z-score of 4 or
    more fails. Only those directions are tried, and a small table can hide a failure.

    Args:
        function: Gets raw scores, ``(rows, outputs)``, and a mapping of columns and nuisances.
        columns: The columns that it reads.
        outputs: The names of the outputs.
        nuisances: For each further name in ``row``, a ``Nuisance`` or a column of predictions.
        controls: Further columns that the nuisances, but not θ, depend on.
        gradient: Like ``function``, for ``(rows, outputs)``. By default autograd derives it.
        hessian: Like ``function``, for ``(rows, outputs, outputs)``.
        initial: Raw scores at which the loss is finite, if it is not at zero.
    """

    function: Callable[..., Any]
    columns: Sequence[str]
    outputs: Sequence[str]  # type: ignore[misc]
    _: KW_ONLY
    nuisances: Mapping[str, Nuisance | str] | None = None
    controls: Sequence[str] | None = None
    gradient: Callable[..., Any] | None = None
    hessian: Callable[..., Any] | None = None
    initial: Sequence[float] | None = None

    outcome_fields = ()

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function must take (theta, row), not be {self.function!r}")
        if not self.own_columns() or not self.output_names:
            raise ValueError("a custom loss needs at least one column and one output")
        if not all(isinstance(name, str) for name in self.output_names):
            raise TypeError(f"outputs must be names, such as ['mean'], not {self.outputs!r}")
        limits.require_within(len(self.output_names), limits.OUTPUTS, "outputs", "use fewer")
        for name, source in nuisance_sources(self.nuisances).items():
            if not isinstance(source, Nuisance | str):
                raise TypeError(
                    f"nuisance {name!r} must say what it predicts: give "
                    "losses.Nuisance(column, learner=...), or the name of a column of predictions"
                )
            if name in self.columns:
                raise ValueError(f"nuisance {name!r} has the name of a column; rename it")

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(column_list(self.outputs, "outputs"))

    @property
    def has_nuisances(self) -> bool:
        return bool(self.nuisances)

    def own_columns(self) -> list[str]:
        return column_list(self.columns, "columns")

    def outcome_columns(self) -> list[str]:
        sources = (self.nuisances or {}).values()
        return [each.outcome for each in sources if isinstance(each, Nuisance)]

    def missable_columns(self) -> list[str]:
        # Weights would undo the orthogonality of a loss with nuisances.
        return [] if self.nuisances else self.own_columns()

    def named_columns(self) -> list[str]:
        named = super().named_columns()
        for each in (self.nuisances or {}).values():
            named += [each] if isinstance(each, str) else [each.outcome, *(each.at or {})]
        return named

    def strata(self, sample: Sample) -> list[Array]:
        numeric = [each for each in self._read(sample.table).values() if each.dtype == float]
        return [np.asarray(each) for each in numeric if checks.is_binary(np.asarray(each))][:2]

    def objective(self, table: Table, nuisances: Nuisances) -> Objective:
        fitted = {}
        for name, source in (self.nuisances or {}).items():
            if isinstance(source, str):
                values = checks.numbers(table, source, f"nuisance {name!r}")
                fitted[name] = nuisances.keep(name, values)
            else:
                outcome = checks.numbers(table, source.outcome, f"nuisance {name!r}")
                fitted[name] = nuisances.mean_at(name, outcome, source.at or {}, source.learner)
        return self._objective(table, fitted)

    def build(self, workspace: Workspace) -> tuple[Objective, Points]:
        objective, points = super().build(workspace)
        assert isinstance(objective, objectives.Custom)
        objective.check()
        return objective, points

    def examine(self, workspace: Workspace, objective: Objective, held_out: Array) -> None:
        assert isinstance(objective, objectives.Custom)
        # The fit may have reached a branch of the function that the first check did not.
        objective.check(held_out)
        sample = workspace.sample
        for name, source in (self.nuisances or {}).items():
            if isinstance(source, Nuisance) and source.learner is not None:
                rows = rows_at(sample.table, source.at or {})
                warn_of_poor_nuisance(self, workspace, name, source.learner, source.outcome, rows)
        fitted = {name: objective.columns[name] for name in self.nuisances or {}}

        def gradient(moved: dict[str, Array]) -> Array:
            return self._objective(sample.table, moved).gradient(held_out)

        directions = [np.ones(sample.n_rows), *fitted.values(), *held_out.T]
        for name, slopes in cross_derivatives(gradient, fitted).items():
            size, z_score = _largest_leak(slopes, directions, sample)
            passed = size < _LEAK_SIZE or z_score < _LEAK_Z
            workspace.notes.record(
                "orthogonality", nuisance=name, correlation=size, z_score=z_score, passed=passed
            )
            if not passed:
                message = (
                    f"the custom loss does not look Neyman-orthogonal in nuisance {name!r}: errors "
                    "in it would bias the estimate, and the interval ignores that; add its "
                    "correction term to the loss, unless it is known exactly"
                )
                workspace.notes.warn("orthogonality", ModelWarning(message))

    def _read(self, table: Table) -> dict[str, Array]:
        for name in self.columns:
            values = table.column(name).values
            fix = checks.KEEP_MISSING if self.missable_columns() else "fill in the true values"
            table.refuse(name, np.isnan(values), "loss", "is missing", fix)
            checks.refuse_infinite(table, name, values, "loss")
        return {name: Columns(table)[name] for name in self.columns}

    def _objective(self, table: Table, fitted: dict[str, Array]) -> objectives.Custom:
        columns = self._read(table)
        spelled = [name for name, values in columns.items() if isinstance(values, YesNo)]

        def keeping_spellings(function: Any) -> Any:
            if function is None or not spelled:
                return function
            return lambda theta, row: function(
                theta, row | {c: row[c].view(YesNo) for c in spelled}
            )

        return objectives.Custom(
            keeping_spellings(self.function),
            columns | fitted,
            len(self.output_names),
            gradient=keeping_spellings(self.gradient),
            hessian=keeping_spellings(self.hessian),
            initial=self.initial,
        )


def _largest_leak(slopes: Array, directions: list[Array], sample: Sample) -> tuple[float, float]:
    """The strongest correlation of the cross derivative with a direction, and its z-score."""
    found = [(0.0, 0.0)]
    for at, direction in enumerate(directions):
        centred = direction - sample.mean(direction) if at else direction
        if sample.mean(centred**2) <= 1e-20 * sample.mean(direction**2):
            continue
        terms = slopes * centred[:, None]
        mean = sample.mean(terms)
        spread = np.sqrt(sample.mean(slopes**2) * sample.mean(centred**2))
        error = np.sqrt(np.diag(sample.covariance_of_mean(terms - mean))) + 1e-12 * spread
        found += [
            (abs(m) / s, abs(m) / e) for m, s, e in zip(mean, spread, error, strict=True) if s
        ]
    return max(found, key=lambda each: min(each[0] / _LEAK_SIZE, each[1] / _LEAK_Z))
