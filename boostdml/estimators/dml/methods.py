"""The estimators of one mean, E m(Z, θ), given the model θ and the representer α.

Equations and algorithms are those of van der Laan, Bibaut, Kallus and Luedtke, "Automatic Debiased
Machine Learning for Smooth Functionals of Nonparametric M-Estimands", section 4.1. Below, g is
the loss's gradient in θ, H its Hessian, and c the derivative of m in θ.

A ``View`` holds θ at the points where the loss and m read it. A list of horizons has an α for each,
so α is kept as a few ``directions``, with ``loadings`` that combine them for each horizon.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from boostdml.data.sums import weighted_mean
from boostdml.estimators.dml.representer import information_along
from boostdml.estimators.dml.targeting import Targeted
from boostdml.estimators.view import View, read, weighted
from boostdml.learners.algebra import quotient, solve_scaled
from boostdml.targets.scope import Request
from objectives.base import Array


class RowEstimate(NamedTuple):
    """One method's terms, each ``(rows, components)``."""

    terms: Array
    """Their mean is the estimate."""
    influence: Array
    """Less the estimate, they are its influence values."""
    values: Array
    """The part of those that is m(Z, θ)."""


@dataclass(frozen=True)
class Represented:
    """One part of the model, with its α: ``directions`` combined by ``loadings``."""

    view: View
    linear: Array
    """c, ``(points, components, outputs)``."""
    directions: Array
    loadings: Array
    targeted: Targeted | None
    """None where the loadings are already the best, and θ is not moved along α."""
    exact: bool
    """Whether the stabilizing scale uses the exact Hessian."""
    noise_factor: float = 1.0
    """What the noise of the fits multiplies the variance of the correction by."""

    @classmethod
    def best(cls, view: View, linear: Array, directions: Array) -> Represented:
        loadings = best_loadings(view, directions, linear, exact=False)
        return cls(view, linear, directions, loadings, targeted=None, exact=False)

    @cached_property
    def representer(self) -> Array:
        """α, in the shape of ``linear``."""
        return (self.loadings.T @ self.directions.transpose(2, 0, 1)).T

    @cached_property
    def stabilized(self) -> Array:
        """The loadings after the scaling of equation (6)."""
        return best_loadings(self.view, self.directions, self.linear, self.exact)

    def inflation(self, loadings: Array) -> Array:
        """For the errors of a correction with these loadings, ``(components,)``.

        Noise in α calls for a scale s below 1. The target's derivative along the unscaled α still
        estimates the true α's squared norm, of which the scaled α keeps only the share s.
        """
        pairing = self.view.pairing(self.directions, self.linear)
        whole, kept = (np.sum(pairing * each, axis=0) for each in (self.loadings, loadings))
        return np.sqrt(self.noise_factor * quotient(whole, kept).clip(min=1))


@dataclass(frozen=True)
class Ingredients:
    request: Request
    views: Sequence[View]
    values: Array
    """m(Z, θ), ``(rows, components)``."""
    parts: Mapping[int, Represented]
    """By their places in ``views``. A part that the mean does not read has no α."""


def plug_in(given: Ingredients) -> RowEstimate:
    """The mean of m(Z, θ): equation (4) with no correction. It has no valid interval."""
    return RowEstimate(given.values, given.values, given.values)


def one_step(given: Ingredients) -> RowEstimate:
    """autoDML, equation (4) and Algorithm 2: the mean of m(Z, θ) − gᵀα."""
    parts = given.parts.values()
    return _corrected(given.values, [(each, each.loadings) for each in parts])


def stabilized(given: Ingredients) -> RowEstimate:
    """Stabilized autoDML, equation (6): the same, with α times mean(cᵀα) / mean(αᵀHα)."""
    return _corrected(given.values, [(each, each.stabilized) for each in given.parts.values()])


def tml(given: Ingredients) -> RowEstimate:
    """autoTML, Algorithm 3: the mean of m(Z, θ + εα), where ε solves equation (5), mean(gᵀα) = 0.

    Its influence values are those of equation (6) at the moved model.
    """
    moved = {at: each.targeted.view for at, each in given.parts.items() if each.targeted}
    if len(moved) < len(given.parts):
        return stabilized(given)
    views = [moved.get(at, view) for at, view in enumerate(given.views)]
    values, slopes = weighted(read(given.request, views), given.request.weights)
    parts = (
        replace(given.parts[at], view=view, linear=view.linear_term(slopes), exact=True)
        for at, view in moved.items()
    )
    scaled = [(each, each.stabilized) for each in parts]
    return RowEstimate(values, _corrected(values, scaled).influence, values)


METHODS = {"plugin": plug_in, "one_step": one_step, "stabilized": stabilized, "tml": tml}


def _corrected(values: Array, representers: Sequence[tuple[Represented, Array]]) -> RowEstimate:
    """m(Z, θ) − gᵀα, for each part and the loadings to use."""
    terms = influence = values
    for part, loadings in representers:
        view, directions = part.view, part.directions
        corrections = view.along(directions, view.gradient)
        terms = _less(terms, corrections, loadings)
        corrections = corrections + view.lost_noise(directions)
        # A loss that holds a constant estimated from these rows adds its error here.
        errors = view.part.loss.centre(corrections, view.sample)
        mean = weighted_mean(errors, view.sample.estimating_weight)
        influence = _less(influence, errors - mean, loadings * part.inflation(loadings))
        influence -= mean @ loadings
    return RowEstimate(terms, influence, values)


def _less(values: Array, corrections: Array, loadings: Array) -> Array:
    """``values - corrections @ loadings``, in one new array: a long curve's are large."""
    found = np.matmul(corrections, loadings, out=np.empty_like(values, dtype=float))
    return np.subtract(values, found, out=found)


def best_loadings(view: View, directions: Array, linear: Array, exact: bool) -> Array:
    """Those that minimise the Riesz loss (3). For one direction, the stabilizing scale."""
    information = information_along(view, directions, exact)
    return solve_scaled(information, view.pairing(directions, linear), 1e-8)
