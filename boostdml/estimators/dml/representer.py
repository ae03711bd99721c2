"""Learns the Riesz representer of a functional, by the engine that learned the model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

import objectives
from boostdml.data.sums import each_in_step, gather, total, totals
from boostdml.estimators.dml.model import bounded
from boostdml.estimators.dml.propensity import Size
from boostdml.estimators.view import View
from boostdml.learners.algebra import even_slices, inverse_root
from boostdml.learners.engine import CrossFit, Engine, Report
from boostdml.learners.linear import newton
from boostdml.learners.linear.newton import WEAKEST_EXACT, is_positive
from boostdml.learners.risk import Risk
from boostdml.learners.smooth.start import Hints
from boostdml.learners.within import overlap_floor
from objectives.base import Array
from objectives.whitening import diagonal_scale

_MOST_DIRECTIONS = 6
_POINTS_AT_ONCE = 1024  # With all their horizons, so many stay in the cache.
_LEFT_OVER = 0.0025
"""The share of any horizon's squared derivative, and so of its variance, that may be left out."""
_ACCURACY = 2e-4
"""The least Riesz loss is minus half the squared norm, so a share of it is a squared error."""
_CAPS = (32, 22, 16, 11, 8, 5.6, 4, 2.8, 2, 1.4)
"""Multiples of the representer's root mean square."""
_WORTH_A_CAP = 0.005
_EVIDENCE = 2.5
"""The mean squared z-score under which the two Hessians count as alike."""


@dataclass(frozen=True)
class Representer:
    """Each component's representer is a combination of a few directions."""

    directions: Array
    """``(directions, points, outputs)``, held out."""
    loadings: Array
    """``(directions, components)``."""
    reports: tuple[Report, ...]
    mixtures: Array
    """The components that each direction was learned for, ``(directions, components)``."""
    size: Array
    """The first guess that the directions are multiples of, ``(points,)``."""
    free_coefficients: float
    """Of that guess, and of the richest direction."""

    def times(self, factor: Array, view: View, linear: Array) -> tuple[Array, Array]:
        """Directions and loadings for the target times a factor on each point.

        ``linear`` is that product's derivative.
        """
        directions = self.directions * factor[:, None]
        if view.sample.fixed is None:
            return directions, self.loadings
        parts = [
            view.within(linear[:, :, 0] @ mixture).directions(each[:, 0] / self.size, self.size)
            for each, mixture in zip(directions, self.mixtures, strict=True)
        ]
        return np.reshape(parts, (-1, *view.scores.shape)), self.loadings.repeat(2, axis=0)


def learn_representer(
    view: View,
    linear: Array,
    model: CrossFit,
    engine: Engine,
    hessian: str,
    crossed: Sequence[int],
    guess: Size,
) -> Representer:
    """``linear`` is ``(points, components, outputs)``. ``crossed`` are features it turns on.

    What is learned is the representer over ``guess``, a first guess at its size.
    """
    objective, sample, size = view.part.objective, view.sample, guess.values
    own = view.scores[: view.n_own]
    exact = hessian == "exact" or (hessian == "auto" and model.structure.is_linear)
    matrices = np.zeros((len(view.points), *[objective.n_outputs] * 2))
    learned_on = bounded(view.part)
    curvature = learned_on.curvature(own)
    matrices[: view.n_own] = learned_on.hessian(own) if exact else curvature
    if sample.n_folds > 1:
        matrices[: view.n_own] += np.diag(_anchor(view))
    typical = _mean(view, curvature) + np.diag(_anchor(view))
    rotation = newton.block_whitening(typical, model.structure)
    mixtures, loadings = _principal_parts(view, linear, rotation, complete=sample.n_folds == 1)
    is_guarded = hessian != "exact" and not model.structure.is_linear and not guess.is_known
    if is_guarded:
        matrices += _floor(view, linear)[:, None, None] * typical
    if sample.fixed is not None:
        size = view.within(linear[:, -1, 0]).size(size)
    sized = matrices * size[:, None, None]
    if view.part.seen_weight is not None:
        # A row without its outcome has no curvature, and would reward any value of α.
        linear = linear * view.part.seen_weight[view.points.row, None, None]

    hints = Hints(
        crossed,
        model.terms_in_use or (),
        _ACCURACY,
        undersmooth=False,
        may_be_rough=model.has_trees,
        is_weight=True,
        is_screened=not guess.is_complete,
        # A few rows can make a term look good under this loss, even to their own fold.
        shares_search=False,
    )
    directions, reports, richest = [], list[Report](), 0.0
    for mixture in mixtures:
        # A bias takes an error in θ too. Where that needed no trees, they and the search for terms
        # get a single try: in the guess, or else in the first direction.
        is_tried = guess.is_complete or (reports and not reports[0].rounds)
        if is_tried and not model.has_trees and engine.learner.rounds is None:
            engine = replace(engine, learner=replace(engine.learner, rounds=0))
            hints = replace(hints, is_screened=False)
        mixed = np.ascontiguousarray((mixture @ linear.T).T)
        riesz = objectives.Riesz(sized, mixed)
        basis = model.function.basis
        learned = engine.learn(riesz, view.points, sample, model.structure, basis, hints)
        direction = learned.held_out * size[:, None]
        if is_guarded and sample.fixed is None:
            direction = _capped(view, direction, matrices, mixed, typical, guess.cap)
        elif is_guarded:
            direction = _capped(view, learned.held_out, sized, mixed, typical) * size[:, None]
        if hessian == "auto" and not exact and not objective.curvature_is_exact:
            direction = _toward_exact(view, direction, model)
        directions.append(direction)
        reports.append(learned.report)
        richest = max(richest, learned.free_coefficients)
    found = np.reshape(directions, (len(mixtures), *view.scores.shape))
    return Representer(
        found, loadings, tuple(reports), mixtures, size, richest + guess.free_coefficients
    )


def _anchor(view: View) -> Array:
    """The pull that kept the model finite along a flat direction, for one unit of weight."""
    if view.sample.n_folds == 1:
        return np.zeros(view.scores.shape[1])
    return Risk.anchored(view.part.objective, view.sample, view.part.points.row).anchor


def information_along(view: View, directions: Array, exact: bool) -> Array:
    """By the exact Hessian if that is wanted and positive, or else by the curvature.

    It is never above the curvature. Near a flat limit, the model's own penalty and noise make the
    exact Hessian far the larger, and that must not shrink the error.
    """
    safe = view.information(directions, view.loss.curvature)
    if not exact or view.part.objective.curvature_is_exact:
        return safe
    found = view.information(directions, view.loss.hessian)
    if view.sample.n_folds == 1:
        return found
    if not is_positive(found, safe):
        return safe
    root = inverse_root(safe)
    values, vectors = np.linalg.eigh(root.T @ found @ root)
    back = safe @ root @ vectors
    return (back * values.clip(max=1)) @ back.T


def _mean(view: View, terms: Array) -> Array:
    weight = view.sample.learning_weight
    sums = np.tensordot(weight[view.points.row[: len(terms)]], terms, 1)
    return total(sums) / view.sample.sizes.learning_weight


def _principal_parts(
    view: View, linear: Array, rotation: Array, complete: bool
) -> tuple[Array, Array]:
    """The few mixtures of components that span them all, and each one's loadings on them.

    Neighbouring horizons have nearly the same derivative, so a long curve needs few fits.
    """
    if linear.shape[1] == 1:
        return np.ones((1, 1)), np.ones((1, 1))
    root, gram = np.sqrt(view.sample.learning_weight[view.points.row]), 0.0
    for part in even_slices(len(linear), _POINTS_AT_ONCE) or [slice(0)]:
        whitened = np.tensordot(rotation, linear[part].T * root[part], (0, 0))
        gram = gram + sum(each @ each.T for each in whitened)
    gram = total(gram)
    size = diagonal_scale(gram)
    values, vectors = np.linalg.eigh(gram / np.outer(size, size))
    values, vectors = values[::-1].clip(min=0), vectors[:, ::-1]
    left_over = np.cumsum((vectors**2 * values)[:, ::-1], axis=1)[:, ::-1].max(axis=0)
    kept = min(np.count_nonzero(left_over > _LEFT_OVER), _MOST_DIRECTIONS)
    if complete:
        kept = np.count_nonzero(values > 1e-14 * values[0])
    return vectors[:, :kept].T / size, vectors[:, :kept].T * size


def _floor(view: View, linear: Array) -> Array:
    """A little curvature at the unobserved points that the target reads, ``(points,)``.

    Where overlap fails, the Riesz loss is otherwise unbounded below. The floor acts like a clip
    on a propensity, and vanishes as the sample grows.
    """
    floor = np.zeros(len(view.points))
    units = view.sample.learning_units
    for point in view.located:
        seen = float(_mean(view, (point < view.sample.n_rows).astype(float))) or 0.5
        floor[point] = overlap_floor(seen, units)
    floor[: view.sample.n_rows] = 0.0
    return floor * linear.any(axis=(1, 2))


def _capped(
    view: View,
    representer: Array,
    matrices: Array,
    linear: Array,
    typical: Array,
    most: float = np.inf,
) -> Array:
    """Caps the representer's size, at the height that held-out Riesz loss prefers.

    One wild value would otherwise drag down the stabilising scale, and with it the error.
    """
    weight = view.sample.weight[view.points.row]
    size = np.sqrt(np.einsum("pi,ij,pj->p", representer, typical, representer).clip(min=0))
    gain = weight * np.sum(representer * linear, axis=1)
    cost = weight * np.einsum("pi,pij,pj->p", representer, matrices, representer)
    usual = float(np.sqrt(_mean(view, size[: view.n_own] ** 2)))
    if usual == 0:
        return representer

    def shrinkage(cap: float) -> Array:
        return cap / np.maximum(size, cap)

    def fit(cap: float) -> float:
        """Minus twice the Riesz loss, at its best scale."""
        kept = shrinkage(cap)
        pairing, information = totals(gain @ kept, cost @ kept**2)
        return float(pairing**2 / (information or np.inf))

    largest = min(max(gather(size.max(initial=0))), most * usual)
    caps = [largest, *(usual * each for each in _CAPS if usual * each < largest)]
    fits = np.array(each_in_step(fit, caps))
    loosest = int(np.argmax(fits >= fits.max() * (1 - _WORTH_A_CAP)))
    return representer * shrinkage(caps[loosest])[:, None]


def _toward_exact(view: View, representer: Array, model: CrossFit) -> Array:
    """Refits a few components of a representer under the exact Hessian.

    Under a right model the two Hessians agree on average, so the refit is shrunk by how little
    the data show them to differ.
    """
    components = []
    for block in model.structure.blocks:
        for into, source in product(block.outputs, (*block.outputs, None)):
            components.append(np.zeros(representer.shape))
            components[-1][:, into] = 1.0 if source is None else representer[:, source]
    directions = np.array(components)
    anchor = np.diag(_anchor(view))
    curvature, hessian = view.loss.curvature + anchor, view.loss.hessian + anchor
    safe = view.information(directions, curvature)
    directions = np.tensordot(inverse_root(safe, 1e-6).T, directions, 1)
    if not len(directions):
        return representer
    gaps = view.along(
        directions, np.einsum("pij,pj->pi", curvature - hessian, representer[: view.n_own])
    )
    gap = total(view.weight[: len(gaps)] @ gaps)
    root = inverse_root(view.sample.covariance_of_mean(gaps - gap), 1e-6)
    evidence = float(np.sum((gap @ root) ** 2))
    by_chance = _EVIDENCE * root.shape[1]
    if evidence <= by_chance:
        return representer
    values, vectors = np.linalg.eigh(view.information(directions, hessian))
    position = view.information(np.concatenate([directions, [representer]]), curvature)[-1, :-1]
    step = vectors @ (position @ vectors * (1 / values.clip(2 * WEAKEST_EXACT, 1) - 1))
    return representer + (1 - by_chance / evidence) * np.tensordot(step, directions, 1)
