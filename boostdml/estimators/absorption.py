"""Which columns of a problem get fixed effects: in the model, or in the nuisances of an effect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from boostdml.data.features import Encoder, Feature
from boostdml.data.fixed_effects import FixedEffects
from boostdml.data.many_levels import (
    ManyLevels,
    absorbable,
    fixed_effects_of,
    many_levels,
    unlearnable,
)
from boostdml.data.sample import Sample
from boostdml.estimators.problem import Problem
from boostdml.guards.levels import examine_levels, warn_of_confounding_levels
from boostdml.losses.base import Loss
from boostdml.notes import Notes
from objectives.base import Array


@dataclass(frozen=True)
class Absorption:
    sample: Sample
    """With its fixed effects, if any."""
    hidden: list[str]
    """The columns that no learner is to see, as their fixed effects are all that they give."""
    left: list[ManyLevels]
    """Those with many levels that are learned as any other feature is."""
    wanted: FixedEffects | None = None
    """The fixed effects that the loss would have had, if it could."""

    @classmethod
    def of(
        cls,
        problem: Problem,
        losses: Sequence[Loss],
        treatments: Sequence[str],
        encoder: Encoder,
        matrix: Array,
        sample: Sample,
        notes: Notes,
        *,
        absorbs: bool,
    ) -> Absorption:
        def read(name: str) -> Array:
            return Feature.learn(sample.table, name).encode(sample.table)

        columns = many_levels(encoder, matrix, sample) if treatments else ()
        found = [each for each in columns if each.name not in treatments]
        values = {name: read(name) for name in treatments} if found else {}
        names = [name for each in losses for name in each.outcome_columns()[:1]]
        outcomes = [read(name) for name in names] if found else []
        wanted = absorbable(found, [*values.values()], outcomes)
        if unable := [type(each).__name__ for each in losses if not each.takes_fixed_effects]:
            for each in wanted:
                warn_of_confounding_levels(each, values, outcomes, unable[0], notes)
        chosen = wanted if absorbs else []
        absorbed = [each.name for each in chosen]
        for each in found:
            examine_levels(each, values, each.name in absorbed, notes)
        grouped_by = {name for target in problem.targets for name in target.grouped_by()}
        left = [
            each
            for each in found
            if each.name not in absorbed and any(map(each.share_varying, values.values()))
        ]
        sample = replace(sample, fixed=fixed_effects_of(chosen))
        hidden = unlearnable(chosen, grouped_by | set(problem.set_columns))
        return cls(sample, hidden, left, None if absorbs else fixed_effects_of(wanted))


def in_model(
    problem: Problem, matrix: Array, sample: Sample, notes: Notes, *, absorbs: bool
) -> Absorption:
    """Only an effect can be confounded, so a model from which none is asked gets none."""
    losses = list(problem.loss.leaves().values())
    treatments = problem.set_columns
    absorbs &= all(each.takes_fixed_effects and not each.is_effect for each in losses)
    return Absorption.of(
        problem, losses, treatments, problem.encoder, matrix, sample, notes, absorbs=absorbs
    )


def in_nuisances(
    problem: Problem, loss: Loss, columns: list[str], sample: Sample, notes: Notes
) -> Absorption:
    """A user's own nuisance is not centred within levels, and would not match one that is."""
    if not loss.is_effect:
        return Absorption(sample, [], [])
    encoder = Encoder.learn(sample.table, columns)
    absorbs = loss.takes_fixed_effects and not getattr(loss, "nuisances", None)
    treatments, matrix = loss.own_columns()[1:], encoder.encode(sample.table)
    return Absorption.of(
        problem, [loss], treatments, encoder, matrix, sample, notes, absorbs=absorbs
    )
