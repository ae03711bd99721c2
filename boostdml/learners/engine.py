"""The one routine that fits the model, its representers and the nuisances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from boostdml.data.points import Points
from boostdml.data.sample import NO_FOLD, Sample
from boostdml.data.sums import in_step
from boostdml.errors import ConvergenceWarning
from boostdml.learners.absorbing import Absorber
from boostdml.learners.function import Ensemble
from boostdml.learners.linear import newton
from boostdml.learners.linear.basis import Basis, Curve
from boostdml.learners.linear.terms import CONSTANT, Inputs, Term, linear_terms
from boostdml.learners.linear.unpenalised import classical_fit
from boostdml.learners.risk import Risk
from boostdml.learners.smooth.penalised import PenalisedModel
from boostdml.learners.smooth.start import Hints, Start
from boostdml.learners.smooth.subsample import sampled_start
from boostdml.learners.structure import Structure
from boostdml.learners.trees.boosting import Boosting
from boostdml.learners.trees.config import Learner
from boostdml.notes import Notes
from objectives.base import Array, Objective
from objectives.trees.origins import origin_of

_ROWS_FOR_THREADS = 5_000  # With fewer, threads spend their time waiting for the interpreter.


@dataclass(frozen=True)
class Report:
    """How one fit went. Losses are means over the rows."""

    held_out_loss: float
    constant_loss: float
    penalty: str = "none"
    coefficients: float = np.nan
    rounds: int = 0
    hit_limit: bool = False
    curve: list[float] = field(default_factory=list)

    def record(self, notes: Notes, function: str, role: str, **more: object) -> None:
        notes.record("fits", function=function, role=role, **more, **asdict(self))
        if self.hit_limit:
            message = (
                f"boosting of {function!r} was still improving at its limit of about {self.rounds} "
                "rounds; raise the learner's max_rounds or learning_rate. If rows are copies of "
                "each other, or counted, it is memorising them: give the copies one cluster"
            )
            notes.warn("round limit", ConvergenceWarning(message))


@dataclass(frozen=True)
class CrossFit:
    function: Ensemble
    structure: Structure
    held_out: Array
    """At the points of the objective, ``(points, outputs)``."""
    report: Report
    terms_in_use: list[Term] | None = None
    """None unless a smooth start was searched for."""
    absorber: Absorber | None = None
    offset: Array | None = None
    """What fixed effects add to the function at each point, if there are any."""
    draft: PenalisedModel | None = None
    """What its errors are judged by. None for an unpenalised fit."""

    @property
    def has_trees(self) -> bool:
        return bool(self.function.forests)

    @property
    def free_coefficients(self) -> float:
        """The effective number in the smooth start, without its constants."""
        return max(float(np.nan_to_num(self.report.coefficients)) - self.structure.n_outputs, 0.0)

    @property
    def outgrew_start(self) -> bool:
        """Whether trees found something that a search for a smooth model did not."""
        return self.has_trees and self.terms_in_use is not None

    def at(self, points: Points, sample: Sample, threads: int = 1) -> Array:
        """Held-out predictions at points that begin with those of the objective."""
        further = np.arange(len(self.held_out), len(points))
        fold = sample.fold[points.row[further]]
        scores = self.function.predict(points, further, fold, threads)
        if self.offset is not None:
            scores += self.offset[points.row[further]]
        return np.concatenate([self.held_out, scores])

    def beside_effects(self, absorber: Absorber, points: Points) -> CrossFit:
        """With fixed effects from all the rows of each level. ``points`` are the objective's."""
        by_fold = self.function.by_fold(points, np.arange(len(points)))
        held_out, fold = absorber.held_out(by_fold), absorber.risk.fold
        own = by_fold[fold, np.arange(len(fold))]
        offset = held_out - np.where(fold[:, None] == NO_FOLD, by_fold.mean(axis=0), own)
        return replace(self, held_out=held_out, absorber=absorber, offset=offset)

    def without_trees(self, points: Points, sample: Sample) -> CrossFit:
        """``points`` are those of the objective."""
        start = replace(self.function, forests=())
        if self.absorber:
            return replace(self, function=start).beside_effects(self.absorber, points)
        held_out = start.predict(points, np.arange(len(points)), sample.fold[points.row])
        return replace(self, function=start, held_out=held_out)


def do_nothing() -> None:
    pass


@dataclass(frozen=True)
class Engine:
    learner: Learner
    seed: int = 0
    threads: int = 1
    tick: Callable[[], object] = do_nothing

    def basis(self, points: Points, sample: Sample, structure: Structure) -> Basis:
        people = sample.sizes.learning_weight
        n_splines = 0 if structure.is_linear else int(np.clip(4 * np.log10(people) - 4, 3, 12))
        n_levels, threads = points.encoder.n_levels, self._threads_for(sample.n_rows)
        return Basis.learn(points.observed, sample.learning_weight, n_levels, n_splines, threads)

    def _threads_for(self, n_points: int) -> int:
        return self.threads if n_points >= _ROWS_FOR_THREADS else 1

    def learn(
        self,
        objective: Objective,
        points: Points,
        sample: Sample,
        structure: Structure,
        basis: Basis | None = None,
        hints: Hints | None = None,
    ) -> CrossFit:
        """Minimises an objective on ``points``, once for each fold without that fold's rows.

        With a single fold, the fit is the classical one: linear, unpenalised and on all rows.
        """
        basis = basis or self.basis(points, sample, structure)
        risk = Risk.anchored(objective, sample, points.row)
        if sample.n_folds == 1:
            risk = replace(risk, anchor=np.zeros(objective.n_outputs))
        usable = (risk.fold != NO_FOLD) & (risk.weight > 0)
        used, apart = np.flatnonzero(usable), np.flatnonzero(~usable)
        fit = self._classical if sample.n_folds == 1 else self._cross_fit
        learning = risk.take(used) if len(apart) else risk
        learned = fit(learning, points, used, structure, basis, hints or Hints())
        if absorber := Absorber.of(risk):
            return learned.beside_effects(absorber, points)
        if not len(apart):
            return learned
        held_out = np.empty((len(points), structure.n_outputs))
        held_out[used] = learned.held_out
        held_out[apart] = learned.function.predict(points, apart, risk.fold[apart])
        return replace(learned, held_out=held_out)

    def _classical(
        self, risk: Risk, points: Points, used: Array, structure: Structure, basis: Basis, _: Hints
    ) -> CrossFit:
        inputs = Inputs.of(basis, points.matrix(used))
        model = classical_fit(risk, inputs, [CONSTANT, *linear_terms(basis)], structure)
        raw, size = model.predict(inputs), risk.sample.sizes.learning_weight
        constant = np.broadcast_to(model.constant, raw.shape)
        report = Report(risk.value(raw) / size, risk.value(constant) / size)
        return CrossFit(Ensemble(basis, (model,)), structure, raw, report)

    def _cross_fit(
        self,
        risk: Risk,
        points: Points,
        used: Array,
        structure: Structure,
        basis: Basis,
        hints: Hints,
    ) -> CrossFit:
        learner, threads = self.learner, self._threads_for(len(used))
        if learner.start == "smooth" or any(block.linear for block in structure.blocks):
            start = sampled_start(
                risk, points, used, basis, structure, hints, learner.penalty, self.seed, threads
            )
        else:
            start = _constant_start(risk)
        self.tick()
        function = Ensemble(basis, tuple(draft.model for draft in start.drafts))
        raw = function.by_fold(points, used, threads, start.precision)
        constant, absorber = start.constants[risk.fold], Absorber.of(risk)
        if absorber:
            constant = absorber.best(np.tile(start.constants.mean(axis=0), (len(used), 1)))
        constant_loss = np.divide(*in_step(lambda: risk.value(constant), lambda: risk.size))
        boosted = Boosting(
            risk=risk,
            points=points,
            used=used,
            structure=structure,
            learner=learner,
            seed=self.seed,
            threads=threads,
            tick=self.tick,
            tolerance=hints.tolerance,
            constant_loss=constant_loss,
            origins=_origins(basis),
        ).run(raw, start.focus if hints.may_be_rough else (), hints.undersmooth)
        report = Report(
            held_out_loss=boosted.curve[boosted.rounds],
            constant_loss=constant_loss,
            penalty=start.choice,
            coefficients=start.freedom,
            rounds=boosted.rounds,
            hit_limit=boosted.hit_limit,
            curve=boosted.curve,
        )
        function = replace(function, forests=boosted.forests)
        return CrossFit(
            function, structure, boosted.held_out, report, start.terms_in_use, draft=start.widest
        )


def _origins(basis: Basis) -> Array | None:
    """From the cuts, which follow each feature's quantiles and are the same on all workers."""
    origins = [origin_of(part.cuts) if isinstance(part, Curve) else 0.0 for part in basis.parts]
    return np.array(origins) if any(origins) else None


def _constant_start(risk: Risk) -> Start:
    training = (np.flatnonzero(risk.fold != fold) for fold in range(risk.sample.n_folds))
    constants = np.array([newton.best_constant(risk.take(points)) for points in training])
    n_outputs = constants.shape[1]
    zeros = np.zeros((n_outputs, 1))
    drafts = tuple(
        PenalisedModel((CONSTANT,), zeros, zeros, zeros == 0, np.eye(n_outputs), c)
        for c in constants
    )
    return Start(drafts, None, "constant", constants, n_outputs, drafts[0])
