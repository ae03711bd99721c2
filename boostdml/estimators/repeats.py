"""Gathers the estimates of each split, and pools the splits into one result."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from boostdml.errors import DataError
from boostdml.estimators.problem import Problem
from boostdml.estimators.sensitivity.norms import SplitNorms, pooled_norms, split_norms
from boostdml.estimators.split import Part, Split
from boostdml.estimators.view import Debiased
from boostdml.inference.diagnostics import Diagnostics, examine_influence
from boostdml.inference.result import Result
from boostdml.inference.rows import RowResults
from boostdml.learners.function import Ensemble
from boostdml.notes import Notes
from boostdml.targets.base import By, Target
from boostdml.targets.linearized import REFINED, Key, Linearized, side_by_side
from boostdml.targets.survival import Survival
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
    theta: Array
    representer: Array
    """``(rows, components, outputs)``."""
    nuisances: dict[str, Array]
    fold: Array
    functions: tuple[Ensemble, ...]
    notes: Notes
    norms: SplitNorms | str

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
        representer = sum(
            np.tensordot(means[source].representer, loading[REFINED], (1, 1)).swapaxes(1, 2)
            for source, loading in whole.sources.items()
        )
        theta = np.hstack([held_out[: split.sample.n_rows] for _, _, held_out in models])
        nuisances = {name: split.on_table(each) for name, each in split.notes.nuisances.items()}
        return cls(
            keys=[each.keys for each in found],
            is_ratio=[each.is_ratio for each in found for _ in each.keys],
            estimates=whole.value,
            magnitude=np.asarray(whole.magnitude),
            influence=np.array([split.on_table(each) for each in whole.influence]),
            theta=split.on_table(theta),
            representer=split.on_table(np.asarray(representer)),
            nuisances=nuisances,
            fold=split.fold_on_table(),
            functions=tuple(function for _, function, _ in models),
            notes=split.notes,
            norms=split_norms(split, found, whole, means, models),
        )


def pool(
    repeats: Sequence[Repeat],
    problem: Problem,
    given_names: Sequence[str | None],
    methods: Sequence[str],
    method: str,
    index: Any,
) -> Result:
    first, sample = repeats[0], problem.sample
    names = _names(given_names, problem, first.keys)
    by_repeat = np.array([each.estimates for each in repeats])
    influence = _average([each.influence for each in repeats])
    covariances = {}
    for at, name in enumerate(methods):
        covariance = sample.covariance_of_mean(influence[at])
        if len(repeats) > 1:
            covariance = covariance + np.cov(by_repeat[:, at], rowvar=False) / len(repeats)
        broken = ~np.isfinite(by_repeat[:, at].sum(axis=0) + np.diag(covariance))
        if broken.any():
            raise DataError(
                f"the {name} estimate of {names[int(np.argmax(broken))]} or its error is not "
                "finite; look for a division by zero, or rescale very large outcomes"
            )
        if name != "plugin":
            covariances[name] = _above_rounding(covariance, by_repeat[0, at], first.magnitude[at])

    notes = Notes()
    for number, repeat in enumerate(repeats):
        for topic, warning in repeat.notes.warnings.items():
            notes.warn(topic, warning)
        for table, rows in repeat.notes.tables.items():
            notes.tables[table] += [{**row, "repeat": number} for row in rows]
    examine_influence(names, influence[methods.index(method)], sample, index, notes)
    held_out = RowResults(
        index=index,
        outputs=problem.loss.output_names,
        influence={name: influence[methods.index(name)] for name in covariances},
        theta=_average([each.theta for each in repeats]),
        representer=_average([each.representer for each in repeats]),
        nuisances={
            name: _average([r.nuisances[name] for r in repeats]) for name in first.nuisances
        },
        folds=np.column_stack([each.fold for each in repeats]),
    )
    return Result(
        names=names,
        keys=[key for keys in first.keys for key in keys],
        is_ratio=np.array(first.is_ratio),
        method=method,
        values=dict(zip(methods, by_repeat.mean(axis=0), strict=True)),
        covariances=covariances,
        degrees_of_freedom=None if sample.cluster is None else sample.n_units - 1,
        diagnostics=Diagnostics.of(notes),
        warnings=list(notes.warnings.values()),
        rows=held_out,
        norms=pooled_norms([r.norms for r in repeats], influence[methods.index(method)], sample),
    )


def _above_rounding(covariance: Array, estimate: Array, magnitude: Array) -> Array:
    """Where terms cancel exactly, their rounding error must not pass for a precise finding."""
    variance, rounding = np.diag(covariance), _ROUNDING * magnitude
    is_exact = (variance == 0) & (np.abs(estimate) > rounding)
    return covariance + np.diag(np.where(is_exact, 0.0, rounding**2 - variance).clip(min=0))


def _average(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else sum(arrays[1:], arrays[0]) / len(arrays)


def _names(given: Sequence[str | None], problem: Problem, keys: list[tuple[Key, ...]]) -> list[str]:
    names, seen = [], Counter[str]()
    for own, target, components in zip(given, problem.targets, keys, strict=True):
        for key in components:
            where = ", ".join(f"{column}={level}" for column, level in key)
            name = target.describe(key) if own is None else own + (f"[{where}]" if where else "")
            seen[name] += 1
            names.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return names


def target_name(given: str | None, target: Target) -> str:
    return repr(target) if given is None else str(given)


def with_target_names(
    result: Result, targets: Sequence[tuple[str | None, Target]], keys: Sequence[Sequence[Key]]
) -> Result:
    """Adds the target that each row of the summary comes from. ``keys`` is by target."""
    families: list[str] = []
    horizons: dict[int, Any] = {}
    for (name, target), own_keys in zip(targets, keys, strict=True):
        inner = target
        while isinstance(inner, By):
            inner = inner.of
        for key in own_keys:
            if isinstance(inner, Survival) and inner.survived is None:
                listed = [level for _, level in key if isinstance(level, int)]
                horizons[len(families)] = listed[0] if listed else inner.horizon
            families.append(target_name(name, target))
    return replace(result, families=tuple(families), survival_horizons=horizons)
