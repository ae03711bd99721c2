"""One repeat's estimates of all the targets, gathered from the models that answer them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import iadd

import numpy as np

from boostdml.data.sample import Sample
from boostdml.data.sums import total
from boostdml.errors import OverlapWarning
from boostdml.estimators.model_fit import ModelFit
from boostdml.estimators.plan import Plan
from boostdml.estimators.rows.effects import EffectStudy
from boostdml.estimators.rows.levels import LevelVariance
from boostdml.estimators.sensitivity.norms import SplitNorms, is_linear, of_all_models
from boostdml.learners.function import Ensemble
from boostdml.notes import Notes
from boostdml.targets.formulas import evaluated
from boostdml.targets.linearized import REFINED, Key, Linearized, Standing, side_by_side
from objectives.base import Array


@dataclass(frozen=True)
class LearnedModel:
    """What outlasts a repeat, of one model."""

    functions: tuple[Ensemble, ...]
    """One for each part of the loss."""
    studies: Sequence[EffectStudy]
    between_levels: tuple[LevelVariance, ...]
    thin: Sequence[str]
    """See ``Absorption.thin``."""


@dataclass(frozen=True)
class Repeat:
    """One split's results, for the rows of the user's table.

    The columns are the estimates, followed by the denominators of those that are quotients.
    """

    keys: list[tuple[Key, ...]]
    """For each target."""
    is_ratio: list[bool]
    quotients: Array
    """The positions of the estimates that have a denominator."""
    estimates: Array
    """``(methods, columns)``."""
    magnitude: Array
    """Of the terms behind each estimate, in the same shape."""
    influence: Array
    """``(methods, rows, columns)``."""
    doubt: Array
    """The covariance that no row's influence shows, ``(methods, columns, columns)``."""
    of_features: Array
    """The part of the influence that the rows' features make, ``(rows, columns)``."""
    representer: Array
    """``(rows, estimates, outputs)``."""
    information: Array | None
    """αᵀHα with α's sign, ``(rows, columns)``, where there are clusters."""
    ends: Array
    """See ``Linearized.ends``."""
    standing: tuple[Standing, ...]
    theta: Array
    """Of the first model, as the folds are."""
    fold: Array
    nuisances: dict[str, Array]
    models: tuple[LearnedModel, ...]
    notes: Notes
    norms: SplitNorms | str

    @classmethod
    def of(cls, plan: Plan, fits: Sequence[ModelFit], n_methods: int) -> Repeat:
        sample, first = plan.problems[0].sample, fits[0]
        for fit in fits:
            fit.examine()
        found = _answers(plan, fits, sample, n_methods)
        whole = side_by_side([replace(each, divisor=None) for each in found])
        divisors = [each.divisor for each in found if each.divisor]
        columns = side_by_side([whole, *divisors]) if divisors else whole
        columns = _finite(columns)
        size = len(whole.keys)
        whole = columns.taking(range(size)) if divisors else columns
        representer, noise, information = (
            reduce(iadd, terms) for terms in zip(*(f.by_row(columns) for f in fits), strict=True)
        )
        norms = of_all_models([fit.norms(whole) for fit in fits])
        if not isinstance(norms, str) and norms.is_exact.any():
            pairs = zip(plan.formulas, found, strict=True)
            linear = [is_linear(first.split, target, len(own.keys)) for target, own in pairs]
            norms = replace(norms, is_exact=norms.is_exact & np.concatenate(linear))
        moves = np.reshape([*columns.doubt.values()], (len(columns.doubt), *columns.value.shape))
        is_alone = len({c for fit in fits for c, _ in fit.split.notes.propensities}) == 1
        nuisances: dict[str, Array] = {}
        for fit in fits:
            nuisances |= {n: v for n, v in fit.nuisances(is_alone).items() if n not in nuisances}
        return cls(
            keys=[each.keys for each in found],
            is_ratio=[each.is_ratio for each in found for _ in each.keys],
            quotients=np.flatnonzero([bool(each.divisor) for each in found for _ in each.keys]),
            estimates=columns.value,
            magnitude=np.asarray(columns.magnitude),
            influence=columns.influence,
            doubt=np.einsum("smi,smj->mij", moves, moves),
            of_features=columns.influence[REFINED] - noise,
            representer=representer[:, :size].copy() if divisors else representer,
            information=None if sample.cluster is None else information,
            ends=whole.ends_or_blanks,
            standing=whole.standing,
            theta=first.theta,
            fold=first.split.fold_on_table(),
            nuisances=nuisances,
            models=tuple(
                LearnedModel(fit.functions, fit.studies, fit.between_levels, fit.split.levels.thin)
                for fit in fits
            ),
            notes=_of_all_models([fit.split.notes for fit in fits]),
            norms=norms,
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
    """True for the first repeat, which alone keeps what the intervals of single rows need."""
    return seed.spawn_key[-1] == 0


def _answers(
    plan: Plan, fits: Sequence[ModelFit], sample: Sample, n_methods: int
) -> list[Linearized]:
    """For each target. A term that has failed makes its formula fail."""
    answers = {key: answer for fit in fits for key, answer in fit.answers().items()}
    by_term = {}
    for term, blank in plan.blanks:
        answer = answers.get(id(term), blank.standing[0].failure)
        if isinstance(answer, str):
            answer = _failed(blank, answer, (n_methods, sample.n_rows))
        by_term[id(term)] = answer
    with np.errstate(all="ignore"):
        return [evaluated(formula, lambda term: by_term.get(id(term))) for formula in plan.formulas]


def _failed(blank: Linearized, failure: str, shape: tuple[int, int]) -> Linearized:
    """``shape`` holds the numbers of methods and of rows."""
    value = np.full((shape[0], len(blank.keys)), np.nan)
    influence = np.broadcast_to(0.0, (*shape, len(blank.keys)))
    failed = Linearized(value, influence, blank.keys, blank.is_ratio)
    failed = replace(failed, standing=(Standing(failure=failure),))
    return replace(failed, divisor=failed) if blank.divisor else failed


def _finite(columns: Linearized) -> Linearized:
    """An estimate that is broken anywhere becomes NaN, with no errors that could spread."""
    with np.errstate(all="ignore"):
        parts = [columns.value, total(columns.influence.sum(axis=1)), *columns.doubt.values()]
        is_sound = np.isfinite(sum(parts))
    if is_sound.all():
        return columns
    return replace(
        columns,
        value=np.where(is_sound, columns.value, np.nan),
        magnitude=np.where(is_sound, columns.magnitude, 0.0),
        influence=np.where(is_sound[:, None], columns.influence, 0.0),
        sources={at: np.where(is_sound[..., None], s, 0.0) for at, s in columns.sources.items()},
        doubt={name: np.where(is_sound, move, 0.0) for name, move in columns.doubt.items()},
    )


def _of_all_models(by_model: Sequence[Notes]) -> Notes:
    """Where there are several models, each row of a table has its model's number."""
    notes = Notes()
    for number, own in enumerate(by_model):
        labels = {"model": number} if len(by_model) > 1 else {}
        # One curve beside Kaplan-Meier's is enough, and plots expect no more.
        notes.include(own, without=["survival"] if number else [], **labels)
    return notes
