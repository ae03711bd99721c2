"""One division of the rows into folds, and the objectives on it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from boostdml.data.features import Encoder, require_few_levels
from boostdml.data.folds import given_folds, random_folds, rare_levels
from boostdml.data.many_levels import leverage
from boostdml.data.points import Points
from boostdml.data.sample import NO_FOLD, Sample
from boostdml.estimators.absorption import Absorption, in_model, in_nuisances
from boostdml.estimators.problem import Problem
from boostdml.guards.randomisation import warn_of_broken_randomisation
from boostdml.learners.engine import Engine
from boostdml.learners.risk import Risk
from boostdml.learners.structure import Structure
from boostdml.losses.base import Loss, Workspace
from boostdml.losses.missing import Gaps, fold_strata
from boostdml.losses.nuisances import Nuisances
from boostdml.notes import Notes
from boostdml.targets.scope import Reader, Scope
from objectives.base import Array, Objective

_NUISANCE_FOLDS = 5
"""Where the model itself is not cross-fitted, its nuisances still are."""


@dataclass(frozen=True)
class Part:
    """One of the losses of a product, or the whole of any other loss."""

    name: str
    loss: Loss
    outputs: slice
    structure: Structure
    objective: Objective
    points: Points
    """Those that the objective is on."""
    workspace: Workspace

    @property
    def seen_weight(self) -> Array | None:
        """The weights by which the loss makes up for missing outcomes, if it has any.

        An effect's loss needs none, as it has a stand-in for each outcome.
        """
        nuisances = self.workspace.nuisances
        is_weighted = nuisances.has_gaps and not self.loss.is_effect
        return np.asarray(nuisances.seen_weight) if is_weighted else None

    @cached_property
    def widening(self) -> Array | None:
        """Undoes the shrinking of each row's residual by fixed effects, if there are any."""
        sample = self.workspace.sample
        fixed = sample.fixed or self.workspace.nuisances.sample.fixed
        return None if fixed is None else 1 / np.sqrt(1 - leverage(fixed, sample))


@dataclass(frozen=True)
class Split:
    problem: Problem
    folded: Sample
    """Counted rows may be divided between folds, and an independent sample's rows come last."""
    sample: Sample
    """The same, but in a single fold if the model is not cross-fitted."""
    origin: Array
    """The row of the user's table behind each row that is estimated on."""
    points: Points
    notes: Notes
    levels: Absorption
    """What the model does with the features that have many levels."""

    @classmethod
    def of(
        cls, problem: Problem, n_folds: int, folds: str | None, generator: np.random.Generator
    ) -> Split:
        learning = problem.train or problem.sample
        matrix = problem.encoder.encode(learning.table)
        origin = np.arange(learning.n_rows)
        if folds is not None:
            learning = given_folds(learning, folds)
        elif n_folds > 1 or problem.has_nuisances:
            count = n_folds if n_folds > 1 else _NUISANCE_FOLDS
            strata = fold_strata(problem.loss, learning, problem.encoder.names, problem.missing)
            strata.append(rare_levels(matrix, learning, count))
            learning, origin = random_folds(learning, strata, count, generator)
            if len(origin) > len(matrix):
                matrix = np.asfortranarray(matrix[origin])
        folded = learning
        if problem.train is not None:
            folded, origin = (
                problem.sample.learning_from(learning),
                np.arange(problem.sample.n_rows),
            )
            estimated_on = problem.encoder.encode(problem.sample.table)
            matrix = np.asfortranarray(np.concatenate([estimated_on, matrix]))
        sample = folded
        if n_folds == 1:
            sample = replace(folded, fold=np.where(folded.fold == NO_FOLD, NO_FOLD, 0), n_folds=1)
        points = Points.of(problem.encoder, matrix)
        notes = Notes()
        if folded.has_copies:
            people = int(folded.sizes.people + folded.n_copies)
            notes.record("copies", rows=people, clusters=folded.n_units)
        return cls(problem, folded, sample, origin, points, notes, Absorption(sample))

    @cached_property
    def assigned(self) -> dict[str, dict[float, Array]]:
        """For each randomised column, every row's known chance of each arm, by its code."""
        return {each.column: each.chances(self.sample.table) for each in self.problem.assignment}

    def examine_assignment(self) -> None:
        loss, table = self.problem.loss, self.sample.table
        controls = [name for part in loss.leaves().values() for name in part.control_columns()]
        for each in self.problem.assignment:
            names = [each.column, *each.chance_columns, *self.problem.encoder.names, *controls]
            encoder = Encoder.learn(table, list(dict.fromkeys(names)))
            points, chances = Points.of(encoder, encoder.encode(table)), self.assigned[each.column]
            warn_of_broken_randomisation(each.column, chances, points, self.sample, self.notes)

    def with_levels(self, *, absorbs: bool) -> Split:
        """Finds the features with many levels, and gives them fixed effects if it ``absorbs``."""
        if self.sample.n_folds == 1:
            return self
        found = in_model(
            self.problem, self.points.observed, self.sample, self.notes, absorbs=absorbs
        )
        return replace(self, sample=found.sample, levels=found)

    def scope(self, reader: Reader) -> Scope:
        problem = self.problem
        return Scope(
            problem.loss,
            self.sample.table,
            reader,
            self.sample,
            self.notes,
            problem.steps,
            features=problem.encoder.names,
            chosen=problem.chosen,
        )

    def parts(self, reader: Reader, engine: Engine) -> Iterator[Part]:
        """Fits each part's nuisances, and builds its objective from them."""
        for name, leaf in self.problem.loss.leaves().items():
            outputs = self.problem.loss.part(name or None)[1]
            structure = replace(
                self.problem.structure.part(outputs), mixes_outputs=leaf.mixes_outputs
            )
            workspace = self._workspace(name, leaf, structure, reader, engine)
            part = Part(name, leaf, outputs, structure, *leaf.build(workspace), workspace)
            if part.seen_weight is not None:
                part.objective.weights = part.seen_weight
            yield part

    def _workspace(
        self, name: str, leaf: Loss, structure: Structure, reader: Reader, engine: Engine
    ) -> Workspace:
        problem, sample, features = self.problem, self.sample, self.problem.encoder.names
        causes = [each for each in problem.assignment if each.column in leaf.own_columns()]
        of_chances = [name for each in causes for name in each.varying_columns(sample.table)]
        columns = list(dict.fromkeys(features + leaf.control_columns() + of_chances))
        found = in_nuisances(problem, leaf, columns, self.folded, self.notes)
        hidden = {*self.levels.hidden, *found.hidden}
        columns = [each for each in columns if each not in hidden]
        require_few_levels(sample.table, columns)
        nuisances = Nuisances(
            found.sample,
            columns,
            engine,
            self.notes,
            getattr(leaf, "nuisances", None) or {},
            prefix=f"{name}." if name else "",
            many_levels=found.left,
            known=leaf.known_nuisances(sample.table, self.assigned),
            arms=leaf.arm_levels,
        )
        if problem.missing and (gaps := Gaps.of(leaf, sample, features)):
            # Afresh, as trees in this chance are no cause to fit the other nuisances again.
            weights = gaps.weights(nuisances.afresh())
            sample = gaps.among_seen(weights)
            nuisances.seen_weight = weights
        grouped_by = sorted({c for each in problem.targets for c in each.grouped_by()}, key=str)
        points = self.points.without(hidden)
        return Workspace(
            self.scope(reader), sample, points, structure, nuisances, self.notes, grouped_by
        )

    def risk(self, part: Part, weight: Array) -> Risk:
        risk = Risk.anchored(part.objective, self.sample, part.points.row)
        return replace(risk, sample=replace(self.sample, weight=weight))

    @property
    def treatments(self) -> list[int]:
        """The features that some target sets."""
        return [self.problem.encoder.names.index(each) for each in self.problem.set_columns]

    def on_table(self, values: Array) -> Array:
        """Values for these rows, as values for the rows of the user's table."""
        values = values[: len(self.origin)]
        if len(self.origin) == self.problem.sample.n_rows:
            return values
        merged = self._merging @ values.reshape(len(values), -1)
        return merged.reshape(len(merged), *values.shape[1:])

    @cached_property
    def _merging(self) -> sparse.csr_array:
        count = self.sample.count.clip(min=1)
        share = count / np.bincount(self.origin, count)[self.origin]
        return sparse.csr_array((share, (self.origin, np.arange(len(share)))))

    def fold_on_table(self) -> Array:
        """Each row's fold, or -1 for a row that lies in several or in none."""
        fold = np.full(self.problem.sample.n_rows, NO_FOLD)
        fold[self.origin] = self.folded.fold[: len(self.origin)]
        return np.where(np.bincount(self.origin) == 1, fold, NO_FOLD)
