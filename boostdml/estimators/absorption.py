"""Which columns of a problem get fixed effects: in the model, or in the nuisances of an effect."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from boostdml.data.features import Encoder, Feature
from boostdml.data.fixed_effects import FixedEffects
from boostdml.data.many_levels import ManyLevels, fixed_effects_of, many_levels, unlearnable
from boostdml.data.sample import Sample
from boostdml.estimators.problem import Problem
from boostdml.guards.levels import (
    examine_absorbed,
    warn_of_confounding_levels,
    warn_of_doubtful_ids,
    warn_of_unvarying,
)
from boostdml.losses.base import Loss
from boostdml.losses.hazard import TimedHazard
from boostdml.notes import Notes
from objectives.base import Array


@dataclass(frozen=True)
class Absorption:
    sample: Sample
    """With its fixed effects, if any."""
    hidden: Sequence[str] = ()
    """The columns that no learner is to see, as their fixed effects are all that they give."""
    thin: Sequence[str] = ()
    """Those whose levels are too small to show how an effect differs between them."""
    left: Sequence[ManyLevels] = ()
    """Those with many levels that are learned as any other feature is."""
    centred: FixedEffects | None = None
    """Those of them that would have had fixed effects, if the loss could."""


def in_model(
    problem: Problem, matrix: Array, sample: Sample, notes: Notes, *, absorbs: bool
) -> Absorption:
    """Levels can confound only an effect, or a mean of outcomes that some of them lack."""
    losses = list(problem.loss.leaves().values())
    obstacle = ""
    for each in losses:
        if not each.takes_fixed_effects or each.is_effect:
            name = "Hazard" if isinstance(each, TimedHazard) else type(each).__name__
            absorbs, obstacle = False, f"{name} has no fixed effects"
    if obstacle and len(losses) > 1:
        obstacle += ", so neither have the other parts of its Product; fit those by themselves"
    elif obstacle and losses[0].takes_fixed_effects:
        obstacle += " for a column other than its own treatment; ask under SquaredError"
    elif obstacle:
        obstacle += _OTHER_LOSS
    gappy = (name for each in losses if not each.is_effect for name in each.missable_columns())
    seen = {
        f"whether {name} is seen": 1.0 * ~np.isnan(sample.table.column(name).values)
        for name in gappy
        if problem.missing
    }
    # Nothing confounds a randomised column.
    treatments = [name for name in problem.set_columns if not problem.is_randomised(name)]
    columns = _Columns(problem, losses, treatments, seen, sample, notes)
    return columns.absorb(problem.encoder, matrix, absorbs=absorbs, obstacle=obstacle)


def in_nuisances(
    problem: Problem, loss: Loss, columns: list[str], sample: Sample, notes: Notes
) -> Absorption:
    """A user's own nuisance is not centred within levels, and would not match one that is."""
    if not loss.is_effect or problem.is_randomised(loss.own_columns()[-1]):
        return Absorption(sample)
    encoder = Encoder.learn(sample.table, columns)
    return _Columns(problem, [loss], loss.own_columns()[1:], {}, sample, notes).absorb(
        encoder,
        encoder.encode(sample.table),
        absorbs=loss.takes_fixed_effects and not getattr(loss, "nuisances", None),
        obstacle=""
        if loss.takes_fixed_effects
        else f"{type(loss).__name__} has no fixed effects{_OTHER_LOSS}",
    )


_OTHER_LOSS = "; use a loss that has them, such as SquaredError, Poisson or RLearner"


@dataclass(frozen=True)
class _Columns:
    """Those that many levels may confound."""

    problem: Problem
    losses: Sequence[Loss]
    treatments: Sequence[str]
    seen: Mapping[str, Array]
    """For each outcome that may be missing, 1 where it is not."""
    sample: Sample
    notes: Notes

    def absorb(
        self, encoder: Encoder, matrix: Array, *, absorbs: bool, obstacle: str
    ) -> Absorption:
        """``obstacle`` says why there are no fixed effects, where that deserves a warning."""
        if not (self.treatments or self.seen):
            return Absorption(self.sample)
        found = list(many_levels(encoder, matrix, self.sample))
        if not found:
            return Absorption(self.sample)
        treatments = {name: self._read(name) for name in self.treatments}
        outcomes = [self._read(c) for each in self.losses for c in each.outcome_columns()[:1]]
        wanted, left = [], []
        for column in found:
            own = {name: each for name, each in treatments.items() if name != column.name}
            warn_of_doubtful_ids(column, own, outcomes, self.notes)
            if column.is_sparse or column.is_fractional:
                continue
            # Where levels differ in the outcome, a link too weak to be seen is enough for a bias.
            causes = own | {
                name: each
                for name, each in self.seen.items()
                if any(map(column.explains, [each, *outcomes]))
            }
            is_wanted = column.confounds([*causes.values()], outcomes)
            if column.name in treatments:
                if is_wanted:
                    fault = "a target sets that column, so it has no fixed effects; fit that apart"
                    warn_of_confounding_levels(column, causes, fault, self.notes)
                continue
            if is_wanted or not column.is_number:
                warn_of_unvarying(column, own, self.notes, is_absorbed=is_wanted and absorbs)
            if is_wanted:
                wanted.append(column)
            if is_wanted and absorbs:
                examine_absorbed(column, causes, self.notes)
                continue
            if is_wanted and obstacle:
                warn_of_confounding_levels(column, causes, obstacle, self.notes)
            if any(map(column.share_varying, causes.values())):
                left.append(column)
        fixed = fixed_effects_of(wanted)
        # A number that describes whole clusters, such as their size, can still shape an effect.
        thin = [c.name for c in wanted if c.is_thin and not (c.is_number and c.is_nested)]
        if not absorbs:
            return Absorption(self.sample, thin=thin, left=left, centred=fixed)
        grouped_by = {name for target in self.problem.targets for name in target.grouped_by()}
        hidden = unlearnable(wanted, grouped_by | set(self.problem.set_columns))
        return Absorption(replace(self.sample, fixed=fixed), hidden, [*thin, *hidden], left)

    def _read(self, name: str) -> Array:
        return Feature.learn(self.sample.table, name).encode(self.sample.table)
