"""The debiased distribution function of an outcome, under a target's setting.

Under an unrestricted structure, the representer of a mean is a weight that does not depend on the
outcome. So the share at or below y is the weighted share of the outcomes, plus what the weights
leave unbalanced of a model of that event. The estimate is right if either is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit, ndtr

import objectives
from boostdml.data.sample import Sample
from boostdml.data.sums import weighted_mean
from boostdml.estimators.dml.methods import METHODS, Represented
from boostdml.estimators.split import Part
from boostdml.estimators.view import Debiased
from boostdml.guards.arms import Arm, arms_under
from boostdml.learners.engine import CrossFit, Engine
from boostdml.learners.smooth.start import Hints
from boostdml.losses.distribution import Distribution
from boostdml.targets.inversion import Shares, interpolated, knots_of
from boostdml.targets.linearized import Linearized
from boostdml.targets.scope import Request, product_of
from objectives.base import Array

_MARKS = ndtr(np.linspace(-2.8, 2.8, 21))
"""The shares at which the model's part is found. It changes slowly between them."""
_LEAST_SPREAD = 0.02
"""In normal scores. A tie that the features foretell has no spread, and no logarithm of one."""
_RIDGE = 0.1
"""In people. It keeps a model finite whose features tell the event exactly."""
_NEWTON_STEPS = 30


def learn_spread(part: Part, model: CrossFit, sample: Sample, engine: Engine) -> CrossFit:
    """The log of the mean distance from θ. A feature may confound a tail through that alone."""
    assert isinstance(part.objective, objectives.SquaredError)
    distance = np.abs(part.objective.y - model.held_out[:, 0])
    objective = objectives.Poisson(distance + _LEAST_SPREAD)
    if part.seen_weight is not None:
        objective.weights = part.seen_weight
    hints = Hints(terms=model.terms_in_use or (), undersmooth=False, may_be_rough=model.has_trees)
    basis, sample = model.function.basis, replace(sample, fixed=None)
    return engine.learn(objective, part.points, sample, model.structure, basis, hints)


@dataclass(frozen=True)
class WeightedOutcomes:
    """The arrays are ``(rows,)``, or ``(2, rows)`` for the rows as observed and as set."""

    sample: Sample
    outcome: Array
    weight: Array
    """The representer, with a mean of 1."""
    member: Array
    """Of the target's group, with a mean of 1."""
    centre: Array
    spread: Array
    inflation: Array | float
    """Of the residuals: see ``Represented.inflation`` and ``Part.widening``."""
    means: list[Debiased]
    """Those of the split, of which the last is that of the score. The shares join them."""

    @classmethod
    def of(cls, found: Represented, request: Request, spread: Array, means: list[Debiased]) -> Self:
        """``found`` is for the mean score. ``spread`` is at its points."""
        view, (located,) = found.view, found.view.located
        sample, rows = view.sample, np.arange(view.sample.n_rows)
        member = weight = product_of(request.weights, sample.n_rows)
        if is_changed := bool(np.any(member * (located != rows))):
            weight = found.representer[rows, 0, 0]
        if is_changed and sample.fixed is None:
            # Unless it is there to cancel the levels' errors, α outside the arms is noise.
            scope = view.part.workspace.scope
            whole = Arm(member * sample.estimating_weight > 0, np.ones(len(rows), dtype=bool))
            arms = arms_under(scope, request.functional.settings[0], whole)
            weight = weight * np.any([each.seen for each in arms], axis=0)
        inflation = found.inflation(found.stabilized) if is_changed else 1.0
        if is_changed and view.part.widening is not None:
            inflation = inflation * view.part.widening
        if view.part.seen_weight is not None:
            weight = weight * view.part.seen_weight
        assert isinstance(view.part.loss, Distribution)
        return cls(
            sample=sample,
            outcome=view.part.loss.outcomes(view.part.workspace.sample.table),
            weight=weight / weighted_mean(weight, sample.estimating_weight),
            member=member / weighted_mean(member, sample.estimating_weight),
            centre=view.scores[[rows, located], 0],
            spread=spread[[rows, located], 0],
            inflation=inflation,
            means=means,
        )

    def shares(self) -> Shares:
        mass = (self.weight * self.sample.estimating_weight)[self._used]
        values, position = np.unique(self.outcome[self._used], return_inverse=True)
        rough, shape = (np.cumsum(np.bincount(position, w)) / w.sum() for w in (mass, np.abs(mass)))
        knots, score = knots_of(shape, _MARKS), self.means[-1]
        at_knots = np.transpose([self._share(each)[0] for each in values[knots]])

        def at(positions: Array) -> Linearized:
            found = [self._share(each) for each in values[positions]]
            value, plain, noise = (np.column_stack(each) for each in zip(*found, strict=True))
            influence = np.broadcast_to(plain + noise, (len(METHODS), *noise.shape))
            # A higher θ lowers the share.
            shape, factor = (*noise.shape, score.representer.shape[2]), -self.member.max()
            representer = np.broadcast_to(score.representer * factor, shape)
            balanced = (
                None if score.balanced is None else np.broadcast_to(score.balanced * factor, shape)
            )
            self.means.append(Debiased(representer, np.zeros(noise.shape), noise, balanced))
            return Linearized.of_mean(value, influence, ((),) * len(positions), len(self.means) - 1)

        below = rough + interpolated(shape, knots, at_knots - rough[knots])
        return Shares(values, below, at)

    @cached_property
    def _used(self) -> Array:
        return np.flatnonzero(self.weight * self.sample.estimating_weight)

    @cached_property
    def _people(self) -> Array:
        """Weights for the rows that are used, which sum to Kish's effective number of them."""
        size = np.abs(self.weight * self.sample.estimating_weight)[self._used]
        return size * size.sum() / np.sum(size**2 / self.sample.count[self._used])

    @cached_property
    def _design(self) -> Array:
        """It spans (y − centre) / spread for every y, ``(2, rows, 3)``."""
        centre, spread = (
            weighted_mean(each[0, self._used], self._people) for each in (self.centre, self.spread)
        )
        terms = (self.centre - centre) / self.spread, spread / self.spread - 1
        return np.stack([np.ones(self.centre.shape), *terms], axis=2)

    def _share(self, value: float) -> tuple[Array, Array, Array]:
        """At or below a value, by each method, and the influence of features and of outcomes."""
        event, weight = 1.0 * (self.outcome <= value), self.sample.estimating_weight
        if event[self._used].all():
            return np.ones(len(METHODS)), np.zeros(len(event)), np.zeros(len(event))
        coefficients, leverage = self._logistic(event[self._used])
        observed, chances = expit(self._design @ coefficients)
        plain = weighted_mean(self.member * chances, weight)
        correction = weighted_mean(self.weight * (event - observed), weight)
        noise = self.weight * (event - observed - correction) * self.inflation
        noise[self._used] /= np.sqrt(1 - leverage)
        share = plain + correction * np.array([name != "plugin" for name in METHODS])
        return share, self.member * (chances - plain), noise - weighted_mean(noise, weight)

    def _logistic(self, event: Array) -> tuple[Array, Array]:
        """The coefficients of a regression on the design, and each person's leverage in it."""
        design, people = self._design[0, self._used], self._people
        coefficients = np.zeros(3)
        for _ in range(_NEWTON_STEPS):
            chance = expit(design @ coefficients)
            curvature = people * chance * (1 - chance)
            inverse = np.linalg.inv((design.T * curvature) @ design + _RIDGE * np.eye(3))
            score = (people * (event - chance)) @ design - _RIDGE * coefficients
            coefficients += (step := inverse @ score)
            if step @ score < 1e-6:
                break
        leverage = curvature * np.sum(design @ inverse * design, axis=1)
        return coefficients, leverage / self.sample.count[self._used]
