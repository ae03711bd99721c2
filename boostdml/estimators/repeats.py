"""Gathers the estimates of each split, and pools the splits into one result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import iadd
from typing import Any

import numpy as np

from boostdml.data.sums import each_in_step, in_step, weighted_mean
from boostdml.errors import DataError, OverlapWarning
from boostdml.estimators.arms import named_propensities, record_comparisons
from boostdml.estimators.observed import observed_curves
from boostdml.estimators.problem import Problem
from boostdml.estimators.rows.effects import EffectStudy
from boostdml.estimators.rows.levels import LevelVariance
from boostdml.estimators.sensitivity.norms import SplitNorms, pooled_norms, split_norms
from boostdml.estimators.split import Part, Split
from boostdml.estimators.summary_rows import summary_rows
from boostdml.estimators.view import Debiased
from boostdml.guards.many_features import warn_of_many_features
from boostdml.guards.spell_misfit import warn_of_misfit
from boostdml.guards.thin_data import warn_of_missing_intervals
from boostdml.guards.training_sample import warn_of_unlike_training
from boostdml.guards.unseen_columns import (
    warn_of_idle_columns,
    warn_of_own_table,
    warn_of_unseen_columns,
)
from boostdml.inference.diagnostics import Diagnostics, examine_influence
from boostdml.inference.result import Result
from boostdml.inference.rows import RowResults
from boostdml.learners.function import Ensemble
from boostdml.notes import Notes
from boostdml.targets.base import Target
from boostdml.targets.linearized import REFINED, Key, Linearized, Standing, side_by_side
from boostdml.wording.meaning import Context
from boostdml.wording.of_targets import meaning_of
from objectives.base import Array

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Repeat:
    """One split's results, for the rows of the user's table."""

    keys: list[tuple[Key, ...]]
    """For each target."""
    is_ratio: list[bool]
    estimates: Array
    """``(methods, components)``."""
    magnitude: Array
    """Of the terms behind each estimate, in the same shape."""
    influence: Array
    """``(methods, rows, components)``."""
    doubt: Array
    """The covariance that no row's influence shows, ``(methods, components, components)``."""
    of_features: Array
    """The part of the influence that the rows' features make, ``(rows, components)``."""
    standing: tuple[Standing, ...]
    theta: Array
    representer: Array
    """``(rows, components, outputs)``."""
    nuisances: dict[str, Array]
    fold: Array
    functions: tuple[Ensemble, ...]
    notes: Notes
    norms: SplitNorms | str
    thin: Sequence[str]
    """See ``Absorption.thin``."""
    studies: Sequence[EffectStudy] = ()
    between_levels: tuple[LevelVariance, ...] = ()

    @classmethod
    def of(
        cls,
        split: Split,
        found: Sequence[Linearized],
        means: Sequence[Debiased],
        models: Sequence[tuple[Part, Ensemble, Array]],
    ) -> Repeat:
        """``models`` holds each part, its function, and its held-out scores."""
        whole = side_by_side(found)
        scores = [(part, held_out) for part, _, held_out in models]
        warn_of_unlike_training(split, scores, [each.representer for each in means])
        loadings = [(means[at], each[REFINED]) for at, each in whole.sources.items()]
        representer = reduce(iadd, (each @ mean.representer.T for mean, each in loadings)).T
        theta = np.hstack([held_out[: split.sample.n_rows] for _, _, held_out in models])
        noise = reduce(iadd, (each @ mean.noise.T for mean, each in loadings)).T
        noise -= weighted_mean(noise, split.sample.estimating_weight)
        _, norms = in_step(
            lambda: record_comparisons(split, means),
            lambda: split_norms(split, found, whole, means, models),
        )
        nuisances = split.notes.nuisances | named_propensities(split)
        nuisances = {name: split.on_table(each) for name, each in nuisances.items()}
        moves = np.reshape([*whole.doubt.values()], (len(whole.doubt), *whole.value.shape))
        return cls(
            keys=[each.keys for each in found],
            is_ratio=[each.is_ratio for each in found for _ in each.keys],
            estimates=whole.value,
            magnitude=np.asarray(whole.magnitude),
            influence=split.on_table(whole.influence.swapaxes(0, 1)).swapaxes(0, 1),
            doubt=np.einsum("smi,smj->mij", moves, moves),
            of_features=split.on_table(whole.influence[REFINED] - noise),
            standing=whole.standing,
            theta=split.on_table(theta),
            representer=split.on_table(representer),
            nuisances=nuisances,
            fold=split.fold_on_table(),
            functions=tuple(function for _, function, _ in models),
            notes=split.notes,
            norms=norms,
            thin=split.levels.thin,
        )

    @property
    def has_narrowed_structure(self) -> bool:
        """Whether the data chose a structure other than the full one."""
        chosen = (row["structure"] for row in self.notes.tables["fits"] if row["role"] == "model")
        return "structures" in self.notes.tables and any(each != "full" for each in chosen)

    def with_overlap_of(self, other: Repeat) -> Repeat:
        """With the warnings about overlap that only another fit of the same targets raised."""
        added = {
            concern: warning
            for concern, warning in other.notes.warnings.items()
            if isinstance(warning, OverlapWarning) and concern not in self.notes.warnings
        }
        messages = set(map(str, added.values()))
        standing = tuple(
            replace(own, warnings=(*own.warnings, *(m for m in each.warnings if m in messages)))
            for own, each in zip(self.standing, other.standing, strict=True)
        )
        notes = replace(self.notes, warnings=self.notes.warnings | added)
        return replace(self, standing=standing, notes=notes)


def is_first(seed: np.random.SeedSequence) -> bool:
    """Of the repeats. Only that one prepares for the intervals of single rows."""
    return seed.spawn_key[-1] == 0


def pool(
    repeats: Sequence[Repeat],
    problem: Problem,
    targets: Sequence[tuple[str | None, Target]],
    methods: Sequence[str],
    method: str,
    index: Any,
) -> Result:
    first, sample = repeats[0], problem.sample
    rows = summary_rows(targets, first.keys)
    names = [each.name for each in rows]
    standing = [Standing.of_all(each) for each in zip(*(r.standing for r in repeats), strict=True)]
    has_interval = np.array([not each.no_interval for each in standing])
    by_repeat = np.array([each.estimates for each in repeats])
    influence = _average([each.influence for each in repeats])
    of_features = _average([each.of_features for each in repeats])
    covariances, in_sample = dict[str, Array](), dict[str, Array]()
    # The plug-in has no interval.
    debiased = {name: influence[at] for at, name in enumerate(methods) if name != "plugin"}
    of_all, given_features = (
        dict(zip(debiased, each, strict=True))
        for each in in_step(
            lambda: each_in_step(sample.covariance_of_mean, debiased.values()),
            lambda: each_in_step(
                lambda own: sample.covariance_of_mean(own - of_features), debiased.values()
            ),
        )
    )
    for at, name in enumerate(methods):
        further = _average([each.doubt[at] for each in repeats])
        if len(repeats) > 1:
            further = further + np.cov(by_repeat[:, at], rowvar=False) / len(repeats)
        covariance = of_all.get(name, 0.0) + further
        broken = ~np.isfinite(by_repeat[:, at].sum(axis=0) + np.diag(covariance))
        if broken.any():
            raise DataError(
                f"the {name} estimate of {names[int(np.argmax(broken))]} or its error is not "
                "finite; look for a division by zero, or rescale very large outcomes"
            )
        if name in debiased:
            of_outcomes = given_features[name] + further
            for kept, each in ((covariances, covariance), (in_sample, of_outcomes)):
                each = _above_rounding(each, by_repeat[0, at], first.magnitude[at])
                kept[name] = np.where(np.outer(has_interval, has_interval), each, np.nan)

    values, notes = dict(zip(methods, by_repeat.mean(axis=0), strict=True)), _merged(repeats)
    notes.estimates = [(each.target_name, each.name) for each in rows]
    is_share = np.array([each.is_share(problem.loss) for each in rows])
    values = {name: np.where(is_share, each.clip(0, 1), each) for name, each in values.items()}
    warn_of_missing_intervals(names, [each.no_interval for each in standing], notes)
    places = np.split(np.arange(len(rows)), np.cumsum([len(each) for each in first.keys])[:-1])
    for (_, target), read, unseen, apart, place in zip(
        targets, problem.read, problem.unseen, problem.apart, places, strict=True
    ):
        name, thin = rows[place[0]].target_name, {*first.thin} - {*target.grouped_by()}
        warn_of_unseen_columns(name, unseen, place.tolist(), notes)
        warn_of_own_table(target, name, sample.table, place.tolist(), notes)
        warn_of_idle_columns(name, read, thin, apart, place.tolist(), notes)
    # A classical fit shrinks nothing, unless it has nuisances.
    if problem.has_nuisances or len(first.functions[0].models) > 1:
        warn_of_many_features(problem, places, notes)
    warn_of_misfit(problem, rows, values[method], notes)
    reported = methods.index(method)
    doubt = np.diag(first.doubt[reported])
    examine_influence(names, influence[reported] * has_interval, doubt, sample, index, notes)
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
        influence=debiased,
        theta=_average([each.theta for each in repeats]),
        representer=_average([each.representer for each in repeats]),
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
        covariances=covariances,
        degrees_of_freedom=None if sample.cluster is None else sample.n_units - 1,
        diagnostics=Diagnostics.of(notes),
        warnings=notes.digest(),
        rows=held_out,
        norms=pooled_norms([r.norms for r in repeats], influence[reported], sample),
        families=tuple(each.target_name for each in rows),
        survival_horizons={at: row.horizon or 0 for at, row in enumerate(rows) if row.survival},
        is_share=tuple(is_share.tolist()),
        details=tuple(details),
        sample_covariances=in_sample,
        observed=observed_curves(rows, problem.loss, sample),
    )


def _merged(repeats: Sequence[Repeat]) -> Notes:
    notes = Notes()
    for number, repeat in enumerate(repeats):
        notes.warnings |= {
            t: w for t, w in repeat.notes.warnings.items() if t not in notes.warnings
        }
        notes.unclaimed += repeat.notes.unclaimed
        for table, rows in repeat.notes.tables.items():
            notes.tables[table] += [{**row, "repeat": number} for row in rows]
    return notes


def _above_rounding(covariance: Array, estimate: Array, magnitude: Array) -> Array:
    """Where terms cancel exactly, their rounding error must not pass for a precise finding."""
    variance, rounding = np.diag(covariance), _ROUNDING * magnitude
    is_exact = (variance == 0) & (np.abs(estimate) > rounding)
    return covariance + np.diag(np.where(is_exact, 0.0, rounding**2 - variance).clip(min=0))


def _average(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else sum(arrays[1:], arrays[0]) / len(arrays)
