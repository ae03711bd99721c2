"""The model θ of one part on a sieve: the choice of its space, and its unpenalised refits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from boostdml import limits
from boostdml.data.points import Points
from boostdml.data.sums import total
from boostdml.errors import ConvergenceWarning, DataError
from boostdml.estimators.sieve import selection
from boostdml.estimators.sieve.builders import SieveBuilder
from boostdml.estimators.sieve.dictionary import Dictionary, Sieve
from boostdml.estimators.split import Part, Split
from boostdml.estimators.view import View
from boostdml.learners.algebra import chunks
from boostdml.learners.function import Ensemble
from boostdml.learners.linear import newton
from boostdml.learners.linear.terms import Inputs, SmoothModel, Term, design
from boostdml.learners.linear.unpenalised import Solution, Space
from boostdml.learners.risk import Risk
from objectives.base import Array

_MOST_LINEAR = 2_000
_NEARLY_BEST = 0.95
_LEAST_GAIN = 0.5
"""A representer that keeps less than this share of the best one's held-out gain is mostly noise."""


@dataclass(frozen=True)
class SieveFit:
    """The minimiser over one space, on all the rows that the estimate is made on."""

    stage: int
    dimension: int
    function: Ensemble
    solution: Solution

    def scores(self, points: Points) -> Array:
        return self.function.predict(points, np.arange(len(points)))


class SieveModel:
    def __init__(
        self, split: Split, part: Part, builder: SieveBuilder, tick: Callable[[], object]
    ) -> None:
        self.split, self.part, self.builder, self.tick = split, part, builder, tick
        sample, row = split.sample, part.points.row
        size = sample.sizes.learning_weight
        risk = Risk.anchored(part.objective, sample, row)
        self._learning = np.flatnonzero(sample.learning_weight[row])
        self._estimating = np.flatnonzero(sample.estimating_weight[row])
        self._risk, learning = risk, risk.take(self._learning)
        self.constant, self.rotation = newton.whitened_start(learning, part.structure)
        self._refits: dict[tuple[Term, ...], SieveFit | None] = {}
        self._sums: dict[tuple[Term, ...], selection.RieszSums] = {}

        self.sieve, losses = self._model_sieve(builder.dictionary(part.points))
        self.chosen = self.refit(self.sieve, np.argsort(losses, kind="stable").tolist())
        self.largest = self.chosen
        """The largest refit that any estimate is read from."""
        loss = losses[self.chosen.stage] / size
        self.record(
            part.name or "theta", "model", self.sieve, self.chosen.stage, held_out_loss=loss
        )

    def record(self, function: str, role: str, sieve: Sieve, stage: int, **more: object) -> None:
        """Adds a row to the table of fits."""
        self.split.notes.record(
            "fits",
            function=function,
            role=role,
            dimension=sieve.dimension(stage),
            largest_dimension=sieve.dimension(-1),
            curve=[],
            **more,
        )

    def refit(self, sieve: Sieve, stages: Sequence[int]) -> SieveFit:
        """On the first of some spaces where the loss has a finite minimum."""
        smallest_failed = len(sieve.sizes)
        for stage in stages:
            # A space that holds a diverging one has the same flat direction.
            found = self._solve(sieve, stage) if stage < smallest_failed else None
            if found is None:
                smallest_failed = min(stage, smallest_failed)
                continue
            if stage != stages[0]:
                message = (
                    f"the unpenalised fit of {self.part.name or 'theta'} diverges on the sieve of "
                    f"dimension {sieve.dimension(stages[0])} that held-out loss asks for, so one "
                    f"of {found.dimension} is used and bias may remain; compare AutoDML"
                )
                self.split.notes.warn("sieve diverged", ConvergenceWarning(message))
            return replace(found, stage=stage)
        raise DataError(
            f"the unpenalised fit of {self.part.name or 'theta'} diverges even on the linear "
            "sieve: the data leave some direction flat, as when a feature or a rare level "
            "separates the outcomes, or a hazard does not fall; use AutoDML, which adds a "
            "penalty, or leave out features that confound nothing"
        )

    def representer_sieve(
        self, view: View, linear: Array, crossed: Sequence[int], name: str
    ) -> tuple[Sieve, int]:
        """The model's spaces up to its chosen one and then larger ones, and the one to refit on.

        That is the best for α or, if the target's columns bring new products, for θ.
        """
        dictionary = self.sieve.dictionary.crossed(crossed, self.builder.n_candidates)
        given, sizes = self.sieve.columns(self.chosen.stage), self.sieve.sizes
        sieve = Sieve(dictionary, (given,) * len(self.sieve.orders), sizes[: self.chosen.stage + 1])
        if len(dictionary.terms) == dictionary.n_linear:
            self.record(name, "representer", sieve, 0)
            return sieve, 0
        whole = self._learning_space(dictionary)
        if dictionary.terms not in self._sums:
            sums = selection.RieszSums.of(whole, view.scores[self._learning])
            self._sums = {dictionary.terms: sums}
        sums, sample = self._sums[dictionary.terms], view.sample
        weight, fold = sample.learning_weight[view.points.row], sample.fold[view.points.row]
        pairings = np.array(
            [
                self._pairing(dictionary.terms, view.points, linear, weight * (fold == at))
                for at in range(sample.n_folds)
            ]
        )

        def quadratics() -> list[tuple[Array, Array]]:
            # One path serves a whole curve: that of the mixture that its horizons share most.
            every = pairings.sum(axis=0)
            size = np.linalg.norm(every, axis=0)
            size = np.where(size > 0, size, np.inf)
            mixture = np.linalg.svd(every / size, full_matrices=False)[2][0] / size
            training = map(selection.training_sums, (sums.safe, pairings @ mixture))
            return list(zip(*training, strict=True))

        sieve = self._with_slopes(sieve, sums, pairings)
        least = len(sieve.sizes) - 1
        sieve = self.builder.extend(sieve, quadratics)
        losses, hessian = sums.losses(sieve, pairings), "exact"
        if len(losses) < min(self.chosen.stage + 2, len(sieve.sizes)):
            # Noise in the exact Hessian must not be what keeps the sieve from growing.
            losses, hessian = replace(sums, exact=sums.safe).losses(sieve, pairings), "curvature"
        self.tick()
        # Where the exact Hessian is that noisy, each term costs variance that these losses miss.
        share = 1.0 if hessian == "exact" or losses.min() > 0 else _NEARLY_BEST
        stage = int(np.argmax(losses <= share * losses.min()))
        self.record(name, "representer", sieve, stage, hessian=hessian)
        if least > self.chosen.stage:
            # The model's own search had these products only among all others, if at all.
            larger = replace(sieve, sizes=sieve.sizes[least : max(len(losses), least + 1)])
            best = np.argmin(selection.model_losses(larger, whole, self._start, self.tick))
            stage = max(stage, least + int(best))
        return sieve, stage

    def _with_slopes(self, sieve: Sieve, sums: selection.RieszSums, pairings: Array) -> Sieve:
        """With a further space, where each arm or group has its own slopes, unless too noisy.

        Held-out loss misses one such slope among many idle ones, and yet it biases an effect.
        """
        given, dictionary = sieve.columns(-1), sieve.dictionary
        is_line = dictionary.roughness <= dictionary.roughness[dictionary.n_linear - 1]
        order = np.concatenate([given, np.setdiff1d(np.flatnonzero(is_line), given)])
        if len(order) == len(given):
            return sieve
        wider = Sieve(dictionary, (order,) * len(sieve.orders), (*sieve.sizes, len(order)))
        losses, stage = replace(sums, exact=sums.safe).losses(wider, pairings), len(sieve.sizes)
        keeps_gain = len(losses) > stage and losses[stage] < _LEAST_GAIN * losses.min()
        return wider if keeps_gain and self._solve(wider, stage) is not None else sieve

    def representer(self, refit: SieveFit, points: Points, linear: Array) -> tuple[Array, bool]:
        """α on a refit's space, ``(points, components, outputs)``, and whether it exists."""
        terms, solution = refit.function.models[0].terms, refit.solution
        weight = self.split.sample.estimating_weight[points.row]
        pairing = self._pairing(terms, points, linear, weight)
        exists = np.abs(solution.unseen @ pairing).max() <= 1e-6 * np.abs(pairing).max()
        whitened = (solution.root @ (solution.root.T @ pairing)).reshape(
            -1, len(terms), linear.shape[1]
        )
        coefficients = np.einsum("ow,wtc->tco", self.rotation, whitened).reshape(len(terms), -1)
        model = SmoothModel(terms, coefficients, np.zeros(coefficients.shape[1]))
        values = replace(refit.function, models=(model,)).predict(points, np.arange(len(points)))
        return values.reshape(linear.shape), bool(exists)

    def _model_sieve(self, dictionary: Dictionary) -> tuple[Sieve, Array]:
        n_linear, n_folds = dictionary.n_linear, self.split.sample.n_folds
        limits.require_within(
            n_linear * len(self.constant),
            _MOST_LINEAR,
            "coefficients of the smallest sieve",
            "use AutoDML, or leave out features that confound nothing",
        )
        sieve = Sieve(dictionary, (np.arange(n_linear),) * (n_folds + 1), (n_linear,))
        whole = self._learning_space(dictionary)
        self._start = whole.leading(n_linear).approach(np.zeros((len(self.constant), 0)))
        pilot = whole.leading(n_linear).raw(self._start)
        if n_folds == 1:
            return sieve, np.array([whole.risk.value(pilot)])

        def quadratics() -> list[tuple[Array, Array]]:
            gradient, curvature = whole.risk.derivatives(pilot)
            grams = selection.by_fold(whole, Space.gram, curvature)
            slopes = selection.by_fold(whole, Space.score, gradient)
            return list(zip(*map(selection.training_sums, (grams, slopes)), strict=True))

        sieve = self.builder.extend(sieve, quadratics)
        return sieve, selection.model_losses(sieve, whole, self._start, self.tick)

    def _learning_space(self, dictionary: Dictionary) -> Space:
        """Its risk keeps the loss's faint anchor, so that a fold's fit is always finite."""
        columns = _design(dictionary, dictionary.terms, self.part.points, self._learning)
        risk = self._risk.take(self._learning)
        return Space(risk, columns, dictionary.allowed, self.constant, self.rotation)

    def _solve(self, sieve: Sieve, stage: int) -> SieveFit | None:
        dictionary, positions = sieve.dictionary, sieve.columns(stage)
        terms = tuple(dictionary.terms[at] for at in positions)
        if terms not in self._refits:
            anchored = Space(
                self._risk.take(self._estimating),
                _design(dictionary, terms, self.part.points, self._estimating),
                dictionary.allowed[:, positions],
                self.constant,
                self.rotation,
            )
            free = replace(anchored.risk, anchor=np.zeros(len(self.constant)))
            solution = replace(anchored, risk=free).solve(anchored.approach(self._start))
            self._refits[terms] = None
            if solution is not None and solution.is_convex:
                model = SmoothModel(terms, solution.coefficients.T @ self.rotation.T, self.constant)
                function = Ensemble(dictionary.basis, (model,))
                self._refits[terms] = SieveFit(stage, sieve.dimension(stage), function, solution)
            self.tick()
        return self._refits[terms]

    def _pairing(
        self, terms: Sequence[Term], points: Points, linear: Array, weight: Array
    ) -> Array:
        """A target's derivative in the flattened coefficients, ``(coefficients, components)``."""
        read = np.flatnonzero(linear.any(axis=(1, 2)) & (weight > 0))
        columns = _design(self.sieve.dictionary, terms, points, read)
        whitened = (linear[read] @ self.rotation).transpose(2, 0, 1)
        return total(np.concatenate([columns @ (each * weight[read, None]) for each in whitened]))


def _design(dictionary: Dictionary, terms: Sequence[Term], points: Points, indices: Array) -> Array:
    columns = np.empty((len(terms), len(indices)))
    for part, chunk in chunks(indices):
        columns[:, part] = design(terms, Inputs.of(dictionary.basis, points.matrix(chunk)))
    return columns
