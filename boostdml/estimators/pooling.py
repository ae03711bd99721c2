"""Pools the repeats into one result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from boostdml.data.sample import Sample
from boostdml.data.sums import each_in_step, in_step
from boostdml.errors import DataError
from boostdml.estimators.observed import observed_curves
from boostdml.estimators.plan import Plan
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
from boostdml.inference.clusters import small_sample
from boostdml.inference.diagnostics import Diagnostics, examine_influence
from boostdml.inference.result import Result
from boostdml.inference.rows import RowResults
from boostdml.inference.skew import Skew
from boostdml.notes import Notes
from boostdml.targets.base import Target
from boostdml.targets.formulas import terms_of
from boostdml.targets.linearized import Standing
from boostdml.wording.meaning import Context
from boostdml.wording.of_targets import meaning_of
from objectives.base import Array

_ROUNDING = 1e-14
_NOT_FINITE = (
    "the estimate or its error is not finite; look for a division by zero, or rescale very large "
    "outcomes"
)


class _Errors:
    """The covariances of a repeat's columns, by method, over all the repeats."""

    def __init__(self, repeats: Sequence[Repeat], sample: Sample, methods: Sequence[str]) -> None:
        self.repeats, self.methods, self.size = repeats, methods, len(repeats[0].standing)
        by_repeat = np.array([each.estimates for each in repeats])
        self.values = dict(zip(methods, by_repeat.mean(axis=0), strict=True))
        influence = _average([each.influence for each in repeats])
        # The plug-in has no interval.
        self.influence = {m: influence[at] for at, m in enumerate(methods) if m != "plugin"}
        self.further = _average([each.doubt for each in repeats])
        self.doubt = np.diagonal(self.further, axis1=1, axis2=2)
        if len(repeats) > 1:
            between = [np.cov(each, rowvar=False) for each in by_repeat.swapaxes(0, 1)]
            self.further = self.further + np.reshape(between, self.further.shape) / len(repeats)
        factor, self.freedom = None, None
        if sample.cluster is not None:
            information = _average([r.information for r in repeats if r.information is not None])
            factor, self.freedom = small_sample(sample, information)

        def covariances(less: Array | None) -> dict[str, Array]:
            def of(method: str) -> Array:
                terms = self.influence[method] if less is None else self.influence[method] - less
                with np.errstate(over="ignore", invalid="ignore"):
                    of_rows = sample.covariance_of_mean(terms if factor is None else terms * factor)
                return of_rows + self.further[methods.index(method)]

            return dict(zip(self.influence, each_in_step(of, self.influence), strict=True))

        of_features = _average([each.of_features for each in repeats])
        self.of_all, self.in_sample = in_step(
            lambda: covariances(None), lambda: covariances(of_features)
        )
        self.sample = sample

    def is_finite(self, method: str) -> Array:
        return np.isfinite(self.values[method] + np.diag(self.of_all[method]))[: self.size]

    def covariances(self, by_method: dict[str, Array], has_interval: Array) -> dict[str, Array]:
        """Of the estimates alone, and NaN for those that have no interval."""
        first, size, kept = self.repeats[0], self.size, {}
        for method, covariance in by_method.items():
            at, known = self.methods.index(method), has_interval & self.is_finite(method)
            covariance = np.where(np.outer(known, known), covariance[:size, :size], np.nan)
            rounding = _above_rounding(
                covariance, first.estimates[at, :size], first.magnitude[at, :size]
            )
            kept[method] = covariance + np.diag(np.nan_to_num(rounding))
        return kept

    def skews(self, by_method: dict[str, Array], has_positive_divisor: Array) -> dict[str, Skew]:
        quotients, ends = self.repeats[0].quotients, _average([r.ends for r in self.repeats])
        if not len(quotients) and np.isnan(ends).all():
            return {}
        divisors, skews = self.size + np.arange(len(quotients)), {}
        for method, covariance in by_method.items():
            at, divisor = self.methods.index(method), self.values[method][divisors]
            relative = np.zeros((2, self.size))
            with np.errstate(all="ignore"):
                relative[0, quotients] = covariance[divisors, divisors] / divisor**2
                relative[1, quotients] = covariance[quotients, divisors] / divisor
                plain = np.diag(self.sample.covariance_of_mean(self.influence[method]))
            error = np.sqrt(plain + self.doubt[at])[: self.size]
            # A ratio of chances or rates has the textbook's interval, on the log scale.
            relative[:, has_positive_divisor & self.repeats[0].is_ratio] = 0.0
            variance, shared = np.nan_to_num(relative, posinf=0, neginf=0)
            skews[method] = Skew(variance, shared, has_positive_divisor, ends[:, :, at], error)
        return skews

    def own_freedom(self, method: str) -> tuple[float, ...]:
        """Empty where the clusters are even. A variance that is no row's is not noisy."""
        usual = self.sample.n_units - 1
        if self.freedom is None or np.allclose(self.freedom[: self.size], usual):
            return ()
        variance, doubt = np.diag(self.of_all[method]), self.doubt[self.methods.index(method)]
        with np.errstate(all="ignore"):
            gain = np.nan_to_num((variance / (variance - doubt)) ** 2, nan=1.0, posinf=usual)
        return tuple((self.freedom * gain).clip(max=usual)[: self.size].tolist())


def pool(
    repeats: Sequence[Repeat],
    plan: Plan,
    targets: Sequence[tuple[str | None, Target]],
    methods: Sequence[str],
    method: str,
    index: Any,
) -> Result:
    first, problem = repeats[0], plan.problems[0]
    sample, errors = problem.sample, _Errors(repeats, problem.sample, methods)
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

    notes = _merged(repeats)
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
        theta=_average([each.theta for each in repeats]),
        representer=_average([each.representer[:, :size] for each in repeats]),
        nuisances={
            name: _average([r.nuisances[name] for r in repeats])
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


def _merged(repeats: Sequence[Repeat]) -> Notes:
    notes = Notes()
    for number, repeat in enumerate(repeats):
        notes.warnings |= {
            t: w for t, w in repeat.notes.warnings.items() if t not in notes.warnings
        }
        for table, rows in repeat.notes.tables.items():
            notes.tables[table] += [{**row, "repeat": number} for row in rows]
    return notes


def _above_rounding(covariance: Array, estimate: Array, magnitude: Array) -> Array:
    """What to add to each variance, so that a rounding error cannot pass for a precise finding."""
    variance, rounding = np.diag(covariance), _ROUNDING * magnitude
    is_exact = (variance == 0) & (np.abs(estimate) > rounding)
    return np.where(is_exact, 0.0, rounding**2 - variance).clip(min=0)


def _average(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else sum(arrays[1:], arrays[0]) / len(arrays)
