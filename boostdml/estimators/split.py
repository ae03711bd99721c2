"""One division of the rows into folds, and the objectives on it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from boostdml.data.folds import given_folds, random_folds, rare_levels
from boostdml.data.many_levels import ManyLevels, leverage
from boostdml.data.points import Points
from boostdml.data.sample import NO_FOLD, Sample
from boostdml.estimators.absorption import in_model, in_nuisances
from boostdml.estimators.problem import Problem
from boostdml.learners.engine import Engine
from boostdml.learners.structure import Structure
from boostdml.losses.base import Loss, Workspace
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

    @cached_property
    def widening(self) -> Array | None:
        """Undoes the shrinking of each row's residual by fixed effects, if there are any."""
        samples = self.workspace.sample, self.workspace.nuisances.sample
        found = [leverage(each.fixed, each) for each in samples if each.fixed is not None]
        return 1 / np.sqrt(1 - found[0]) if found else None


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
    many_levels: Sequence[ManyLevels] = ()
    """The features with many levels that have no fixed effects."""

    @classmethod
    def of(
        cls, problem: Problem, n_folds: int, folds: str | None, generator: np.random.Generator
    ) -> Split:
        learning = problem.train or problem.sample
        matrix = problem.encoder.encode(learning.table)
        origin = np.arange(learning.n_rows)
        if folds is not None:
            learning = given_folds(learning, folds)
        elif n_folds > 1 or problem.loss.has_nuisances:
            count = n_folds if n_folds > 1 else _NUISANCE_FOLDS
            strata = [*problem.loss.strata(learning), rare_levels(matrix, learning, count)]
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
        return cls(problem, folded, sample, origin, Points.of(problem.encoder, matrix), Notes())

    def with_fixed_effects(self) -> Split:
        if self.sample.n_folds == 1:
            return self
        found = in_model(self.problem, self.points.observed, self.sample, self.notes)
        points = self.points
        if found.hidden:
            matrix = points.observed.copy(order="F")
            matrix[:, [points.encoder.names.index(name) for name in found.hidden]] = 0.0
            points = Points.of(points.encoder, matrix)
        return replace(self, sample=found.sample, points=points, many_levels=found.left)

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
        )

    def parts(self, reader: Reader, engine: Engine) -> Iterator[Part]:
        """Fits each part's nuisances, and builds its objective from them."""
        loss, features = self.problem.loss, self.problem.encoder.names
        grouped_by = sorted(
            {c for each in self.problem.targets for c in each.grouped_by()}, key=str
        )
        for name, leaf in loss.leaves().items():
            outputs = loss.part(name or None)[1]
            structure = replace(
                self.problem.structure.part(outputs), mixes_outputs=leaf.mixes_outputs
            )
            columns = list(dict.fromkeys(features + leaf.control_columns()))
            found = in_nuisances(self.problem, leaf, columns, self.folded, self.notes)
            nuisances = Nuisances(
                found.sample,
                [each for each in columns if each not in found.hidden],
                engine,
                self.notes,
                getattr(leaf, "nuisances", None) or {},
                prefix=f"{name}." if name else "",
                many_levels=found.left,
            )
            workspace = Workspace(
                self.scope(reader),
                self.sample,
                self.points,
                structure,
                nuisances,
                self.notes,
                grouped_by,
            )
            yield Part(name, leaf, outputs, structure, *leaf.build(workspace), workspace)

    def on_table(self, values: Array) -> Array:
        """Values for these rows, as values for the rows of the user's table."""
        values = values[: len(self.origin)]
        if len(self.origin) == self.problem.sample.n_rows:
            return values
        return (self._merging @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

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
