"""Pools the repeats into one result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from boostdml.errors import DataError
from boostdml.estimators.observed import observed_curves
from boostdml.estimators.plan import Plan
from boostdml.estimators.pooled_errors import PooledErrors, average
from boostdml.estimators.repeats import Repeat
from boostdml.estimators.sensitivity.norms import pooled_norms
from boostdml.estimators.summary_rows import SummaryRow, has_positive_divisors, summary_rows
from boostdml.guards.denominators import warn_of_weak_denominators
from boostdml.guards.many_features import warn_of_many_features
from boostdml.guards.spell_misfit import warn_of_misfit
from boostdml.guards.thin_data import warn_of_failures, warn_of_missing_intervals
from boostdml.guards.unseen_columns import (
    warn_of_idle_columns,
    warn_of_own_table,
    warn_of_unseen_columns,
)
from boostdml.inference import intervals
from boostdml.inference.diagnostics import Diagnostics, examine_influence
from boostdml.inference.result import Result
from boostdml.inference.rows import RowResults
from boostdml.notes import Notes
from boostdml.targets.base import Target
from boostdml.targets.formulas import terms_of
from boostdml.targets.linearized import Standing
from boostdml.wording.meaning import Context
from boostdml.wording.of_targets import meaning_of

_NOT_FINITE = (
    "the estimate or its error is not finite; look for a division by zero, or rescale very large "
    "outcomes"
)


def pool(
    repeats: Sequence[Repeat],
    plan: Plan,
    targets: Sequence[tuple[str | None, Target]],
    methods: Sequence[str],
    method: str,
    index: Any,
) -> Result:
    first, problem = repeats[0], plan.problems[0]
    sample, errors = problem.sample, PooledErrors(repeats, problem.sample, methods)
    rows, size = summary_rows(targets, first.keys), errors.size
    names = [each.name for each in rows]
    standing = [Standing.of_all(each) for each in zip(*(r.standing for r in repeats), strict=True)]
    failures = [
        own.failure or ("" if is_finite else _NOT_FINITE)
        for own, is_finite in zip(standing, errors.is_finite(method), strict=True)
    ]
    if all(failures):
        raise DataError(f"{names[0]} cannot be estimated: {failures[0]}")
    has_interval = np.array(
        [not (s.no_interval or f) for s, f in zip(standing, failures, strict=True)]
    )
    rows = [replace(row, has_failed=bool(f)) for row, f in zip(rows, failures, strict=True)]
    is_share = np.array([each.is_share(problem.loss) for each in rows])
    values = {name: each[:size] for name, each in errors.values.items()}
    values = {name: np.where(is_share, each.clip(0, 1), each) for name, each in values.items()}
    influence = {name: each[:, :size] for name, each in errors.influence.items()}
    is_positive = np.array([has_positive_divisors(row.target, problem.loss) for row in rows])
    skews, own_freedom = errors.skews(errors.of_all, is_positive), errors.own_freedom(method)
    freedom = None if sample.cluster is None else sample.n_units - 1

    notes = Notes()
    for number, repeat in enumerate(repeats):
        notes.include(repeat.notes, repeat=number)
    notes.estimates = [(each.target_name, each.name) for each in rows]
    warn_of_failures(names, failures, notes)
    warn_of_missing_intervals(names, [each.no_interval for each in standing], notes)
    if skews:
        critical = [intervals.critical_value(0.95, f) for f in own_freedom or [freedom] * size]
        weakness = skews[method].divisor_variance * has_interval
        warn_of_weak_denominators(names, weakness, np.array(critical), notes)
    _examine_models(plan, first, rows, notes)
    warn_of_misfit(problem, rows, values[method], notes)
    doubt = np.diag(first.doubt[methods.index(method)])[:size]
    examine_influence(names, influence[method] * has_interval, doubt, sample, notes)
    context = Context(problem.loss, sample.table)
    details = [
        {
            "horizon": row.horizon,
            "basis": "forecast" if own.is_forecast else "observed",
            "warning": "\n".join(
                dict.fromkeys([*notes.by_estimate[at], *own.warnings, *notes.unclaimed])
            ),
            **meaning_of(row.target, row.key, context).details,
        }
        for at, (row, own) in enumerate(zip(rows, standing, strict=True))
    ]
    held_out = RowResults(
        index=index,
        outputs=problem.loss.output_names,
        influence=influence,
        theta=average([each.theta for each in repeats]),
        representer=average([each.representer for each in repeats]),
        nuisances={
            name: average([r.nuisances[name] for r in repeats])
            for name in first.nuisances
            if all(name in each.nuisances for each in repeats)
        },
        folds=np.column_stack([each.fold for each in repeats]),
    )
    return Result(
        names=names,
        keys=[key for keys in first.keys for key in keys],
        is_ratio=np.array(first.is_ratio),
        method=method,
        values=values,
        covariances=errors.covariances(errors.of_all, has_interval),
        degrees_of_freedom=freedom,
        diagnostics=Diagnostics.of(notes),
        warnings=notes.digest(),
        rows=held_out,
        norms=pooled_norms([r.norms for r in repeats], influence[method], sample),
        families=tuple(each.target_name for each in rows),
        survival_horizons={at: row.horizon or 0 for at, row in enumerate(rows) if row.survival},
        is_share=tuple(is_share.tolist()),
        details=tuple(details),
        sample_covariances=errors.covariances(errors.in_sample, has_interval),
        own_freedom=own_freedom,
        observed=observed_curves(rows, problem.loss, sample),
        skews=skews,
        sample_skews=errors.skews(errors.in_sample, is_positive),
    )


def _examine_models(plan: Plan, first: Repeat, rows: Sequence[SummaryRow], notes: Notes) -> None:
    """Each warning goes to the rows of the summary that rest on the term that it is about."""
    places: dict[int, list[int]] = {id(term): [] for term, _ in plan.blanks}
    ends = np.cumsum([len(keys) for keys in first.keys])
    for formula, own in zip(plan.formulas, np.split(np.arange(len(rows)), ends[:-1]), strict=True):
        for term in [formula] if id(formula) in places else terms_of(formula):
            places[id(term)] += own.tolist()
    for problem, model in zip(plan.problems, first.models, strict=True):
        by_term = [places[id(term)] for term in problem.targets]
        for term, read, unseen, apart, place in zip(
            problem.targets, problem.read, problem.unseen, problem.apart, by_term, strict=True
        ):
            name, thin = rows[place[0]].target_name, {*model.thin} - {*term.grouped_by()}
            warn_of_unseen_columns(name, unseen, place, notes)
            warn_of_own_table(term, name, problem.sample.table, place, notes)
            warn_of_idle_columns(name, read, thin, apart, place, notes)
        # A classical fit shrinks nothing, unless it has nuisances.
        if problem.has_nuisances or len(model.functions[0].models) > 1:
            warn_of_many_features(problem, by_term, notes)
