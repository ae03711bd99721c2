"""A penalised smooth model on some points, grown term by term.

Each term has its own ridge penalty, estimated from those points by empirical Bayes.
Penalties are in whitened units, where 1 is worth one row.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from boostdml.data.sums import in_step, total, totals
from boostdml.learners.absorbing import Absorber
from boostdml.learners.algebra import product, solve_and_diagonal, times
from boostdml.learners.linear import newton
from boostdml.learners.linear.basis import Basis
from boostdml.learners.linear.terms import CONSTANT, Inputs, SmoothModel, Term, design
from boostdml.learners.risk import Risk
from boostdml.learners.structure import Structure
from objectives.base import Array
from objectives.whitening import rotate

MOST_COEFFICIENTS = 400
"""Past this, only linear terms are added: the cost of a fit grows with the cube."""
_SMALLEST_PENALTY = 0.02  # Keeps collinear columns solvable.
_KIND_PULL = 0.5
"""How strongly a term's penalty is drawn to the mean of its kind, in degrees of freedom."""
_FIRST_PENALTY = 10.0  # Weak, so that a new term can show its size.
_IDLE_FREEDOM = 0.3  # Under this, a term is mostly shrunk away, and only costs time.
_MOST_EASING = 10.0  # More would leave rare levels unpenalised.
_NOISE_COLUMNS = 8
"""Of a categorical's levels, the commonest few stand for all in judging the noise."""


@dataclass(frozen=True)
class PenalisedModel:
    """A smooth model, with what it takes to go on fitting it. Arrays are ``(outputs, columns)``."""

    terms: tuple[Term, ...]
    coefficients: Array
    """Whitened."""
    ridge: Array
    allowed: Array
    rotation: Array
    constant: Array

    @cached_property
    def model(self) -> SmoothModel:
        return SmoothModel(self.terms, self.coefficients.T @ self.rotation.T, self.constant)


class PenalisedFit:
    def __init__(self, risk: Risk, inputs: Inputs, basis: Basis, structure: Structure) -> None:
        self.risk, self.inputs, self.basis, self.structure = risk, inputs, basis, structure
        self.constant = newton.best_constant(risk)
        self.absorber = Absorber.of(risk)
        self.raw = np.tile(self.constant, (len(risk.weight), 1))
        if self.absorber:
            self.raw = self.absorber.best(self.raw)
        gradient, curvature = risk.derivatives(self.raw)
        self.size, self.value, information = in_step(
            lambda: risk.size, lambda: risk.value(self.raw), lambda: risk.sum(curvature)
        )
        self.rotation = newton.block_whitening(information / self.size, structure)
        self._score: list[Array] | None = None
        self._keep_derivatives(gradient, curvature)

        n_outputs, self._is_free = structure.n_outputs, structure.is_full
        self.terms: list[Term] = [CONSTANT]
        self._known = {CONSTANT.identity}
        self.design = design(self.terms, inputs)
        self.coefficients = np.zeros((n_outputs, 1))
        """Whitened, ``(outputs, columns)``."""
        self.allowed = np.ones((n_outputs, 1), dtype=bool)
        """``(outputs, terms)``, as are ``penalty`` and ``freedom``."""
        self.penalty = np.zeros((n_outputs, 1))
        self.freedom = np.ones((n_outputs, 1))
        self.term_of = np.zeros(1, dtype=np.intp)
        """The term of each column."""
        self.roughness = np.ones(1)
        self._gram: Array | None = None
        self._noises = self._term_noise()
        self.noise = self._noises[:, 0]
        """Variance of a typical score for each unit of curvature, ``(outputs,)``."""

    @property
    def is_exact(self) -> bool:
        """Whether the fit leaves only rounding error, so that nothing more can be learned."""
        size = np.abs(np.linalg.solve(self.rotation, self.constant)).max()
        return bool(self._residual_size() <= self.size * (1e-13 * size) ** 2)

    def outputs_allowing(self, term: Term) -> Array:
        if self._is_free:
            return np.ones(self.structure.n_outputs, dtype=bool)
        is_line = term.kind in ("line", "level")
        return self.structure.outputs_allowing(term.features(self.basis), is_line=is_line)

    def columns_of(self, terms: Sequence[Term]) -> Array:
        """Their design, less whatever fixed effects could stand in for."""
        columns = design(terms, self.inputs)
        if self.absorber:
            self.absorber.centre(columns, self.curvature)
        return columns

    def is_new(self, term: Term) -> bool:
        return term.identity not in self._known

    def add(self, terms: Iterable[Term]) -> bool:
        """Adds those that are new and inside the structure, and says whether there were any."""
        added, allowed = [], []
        room = MOST_COEFFICIENTS - np.count_nonzero(self.allowed[:, self.term_of])
        for term in filter(self.is_new, terms):
            outputs = self.outputs_allowing(term)
            needed = len(term.columns) * outputs.sum()
            if needed and (needed <= room or term.kind in ("line", "level")):
                room -= needed
                self._known.add(term.identity)
                added.append(term)
                allowed.append(outputs)
        if not added:
            return False
        sizes = [len(term.columns) for term in added]
        new_terms = np.repeat(len(self.terms) + np.arange(len(added)), sizes)
        self.term_of = np.concatenate([self.term_of, new_terms])
        self.roughness = np.concatenate([self.roughness, *map(self._roughness, added)])
        self.terms += added
        self.design = np.concatenate([self.design, self.columns_of(added)])
        self.coefficients = _widened(self.coefficients, sum(sizes), 0.0)
        self.allowed = np.concatenate([self.allowed, np.transpose(allowed)], axis=1)
        self.penalty = _widened(self.penalty, len(added), _FIRST_PENALTY)
        self.freedom = _widened(self.freedom, len(added), 0.0)
        self._gram = self._score = None
        return True

    def settle(self) -> None:
        """Alternates between the penalties and the coefficients until both are near rest."""
        if len(self.terms) > 1 and not self.coefficients.any():
            # The noise can be judged only once the first terms have taken their share.
            self._descend(self.ridge(), most_steps=6, tolerance=self.coefficients.size * 5)
        for _ in range(5):
            self._estimate_penalties(self._term_noise())
            before = self._residual_size()
            gain = self._descend(self.ridge(), most_steps=1, tolerance=0)
            near = self.risk.objective.quadratic or gain < 10 + self.freedom.sum()
            if near and self._residual_size() >= 0.7 * before:
                break

    def finish(self) -> None:
        """Converges on the coefficients, given the penalties."""
        self._descend(self.ridge(), most_steps=8, tolerance=0.5)

    def draft(self, multiplier: Array | float = 1.0, *, eased: bool = False) -> PenalisedModel:
        """The model so far, with every penalty multiplied.

        Easing lowers the penalty of a term that needs many coefficients, such as a categorical.
        Shrinking those biases a target in first order, and saves little variance.
        """
        coefficients, ridge = self.coefficients, self.ridge() * multiplier
        if eased:
            ridge = ridge / (self.freedom / 4).clip(1, _MOST_EASING)[:, self.term_of]
        if eased or np.any(multiplier != 1):
            step, length, _, _ = self._step(ridge)
            coefficients = coefficients + length * step
        allowed = self.allowed[:, self.term_of]
        return PenalisedModel(
            tuple(self.terms), coefficients, ridge, allowed, self.rotation, self.constant
        )

    def constant_draft(self, features: Sequence[int]) -> PenalisedModel:
        """Constant but for some features, such as the treatment, without which α would be 0."""
        if features:
            is_kept = [term.features(self.basis) <= set(features) for term in self.terms]
            return self.draft(np.where(is_kept, 1.0, 1e12)[self.term_of])
        zeros, constant = np.zeros(self.coefficients.shape), newton.best_constant(self.risk)
        return replace(self.draft(), coefficients=zeros, constant=constant)

    def grams(self, parts: Sequence[slice]) -> Array:
        """That of each part of the points."""
        weighted = self.curvature * self.risk.weight[:, None, None]
        return total([newton.quick_gram(self.design[:, each], weighted[each]) for each in parts])

    def without(self, part: slice, gram: Array | None) -> PenalisedFit:
        """With the same terms, and the penalties and coefficients that the other points give."""
        fit = copy.copy(self)
        kept = np.delete(np.arange(len(self.raw)), part)
        fit.risk, fit.design = self.risk.take(kept), np.delete(self.design, part, axis=1)
        fit.absorber, fit.size = Absorber.of(fit.risk), fit.risk.size
        fit.raw, fit._gram = self.raw[kept], gram
        if fit.absorber:
            fit.raw = fit.absorber.best(fit.raw)
        fit._keep_derivatives(*fit.risk.derivatives(fit.raw))
        if fit.absorber:
            fit.absorber.centre(fit.design[1:], fit.curvature)
        fit.value = fit.risk.value(fit.raw)
        if len(fit.terms) > 1:
            fit._estimate_penalties(self._noises, most_steps=4)
        fit.finish()
        return fit

    def prune(self, first: int) -> None:
        """Drops those terms, from the ``first`` on, that their penalties have all but removed."""
        # Many faint slopes can add up, so less is asked of each.
        straight = [term.kind.split()[-1] in ("line", "level") for term in self.terms]
        kept = self.freedom.max(axis=0) > _IDLE_FREEDOM / np.where(straight, 3, 1)
        kept[:first] = True
        if kept.all():
            return
        columns = kept[self.term_of]
        dropped = product(self.rotation @ self.coefficients[:, ~columns], self.design[~columns])
        self.value = self.risk.value(self.raw - dropped.T)
        self._move(-dropped.T)
        if self._gram is not None:
            entries = np.flatnonzero(np.tile(columns, self.structure.n_outputs))
            self._gram = self._gram[np.ix_(entries, entries)]
        for term in (term for term, stays in zip(self.terms, kept, strict=True) if not stays):
            if term.kind in ("spline", "crossed line"):
                # It may yet pass the screening, once other terms have taken the noise down.
                self._known.discard(term.identity)
        self.terms = [term for term, stays in zip(self.terms, kept, strict=True) if stays]
        self.term_of = (np.cumsum(kept) - 1)[self.term_of[columns]]
        self.design, self.roughness = self.design[columns], self.roughness[columns]
        self.coefficients = self.coefficients[:, columns]
        self.allowed, self.penalty = self.allowed[:, kept], self.penalty[:, kept]
        self.freedom, self._noises = self.freedom[:, kept], self._noises[:, kept]

    def gram(self) -> Array:
        if self._gram is None:
            if self.absorber and not self.risk.objective.quadratic:
                self.absorber.centre(self.design[1:], self.curvature)
            weighted = self.curvature * self.risk.weight[:, None, None]
            own = newton.quick_gram(self.design, weighted)
            self._gram, *self._score = totals(own, *self._own_score())
        return self._gram

    def score(self) -> Array:
        """``(outputs, columns)``."""
        self._score = self._score or totals(*self._own_score())
        return self._score[0]

    def _own_score(self) -> tuple[Array, Array]:
        """With the squared size of the gradient."""
        weighted = self.gradient.T * self.risk.weight
        return product(weighted, self.design.T), np.vdot(weighted.T, self.gradient)

    def score_variance(self, columns: Array, output: int) -> Array:
        """Of the score of each of ``(columns, points)``, between independent units."""
        units = self.risk.units
        if units.shape[0] == units.shape[1]:
            squares = (units.data * self.gradient[:, output]) ** 2
            return total(product(squares, np.square(columns).T))
        sums = units @ np.multiply(columns.T, self.gradient[:, output, None], order="C")
        return total(np.einsum("ij,ij->j", sums, sums))

    def _residual_size(self) -> float:
        self._score = self._score or totals(*self._own_score())
        return float(self._score[1])

    def ridge(self) -> Array:
        return self.penalty[:, self.term_of] * self.roughness

    def _roughness(self, term: Term) -> Array:
        order = np.arange(len(term.columns))
        is_spline = self.basis.kinds[term.columns[0]] == "spline"
        return (1 + order / 1.5) ** 4 if is_spline else np.ones(len(order))

    def _move(self, change: Array) -> None:
        self.raw = self.raw + change
        if self.absorber and not self.risk.objective.quadratic:
            self.raw = self.absorber.best(self.raw)
            self.value = self.risk.value(self.raw)
        self._keep_derivatives(*self.risk.derivatives(self.raw))

    def _keep_derivatives(self, gradient: Array, curvature: Array) -> None:
        self.gradient = times(gradient, self.rotation)
        self.curvature = rotate(curvature, self.rotation)
        self._score = None

    def _step(self, ridge: Array) -> tuple[Array, float, Array, float]:
        """A damped Newton step, its length, its change in the scores, and the risk after it."""
        pull, allowed = ridge * self.coefficients, self.allowed[:, self.term_of]
        step = newton.ridge_step(self.gram(), self.score() + pull, ridge, allowed)
        change = product(self.rotation @ step, self.design).T
        if self.risk.objective.quadratic:
            return step, 1.0, change, self.value
        along = (float(np.sum(pull * step)), float(np.sum(ridge * step * step)) / 2)
        length, value = newton.step_length(self.risk, self.raw, change, self.value, along)
        return step, length, change, value

    def _descend(self, ridge: Array, most_steps: int, tolerance: float) -> float:
        """Takes Newton steps, and returns the last one's size in squared standard errors."""
        gain = 0.0
        for _ in range(most_steps):
            step, length, change, self.value = self._step(ridge)
            moved = length * step.ravel()
            gain = float(moved @ self.gram() @ moved / (self.noise.mean() or 1.0))
            self.coefficients = self.coefficients + length * step
            self._move(length * change)
            if self.risk.takes_one_step:
                break
            if gain > 0.01 * self.size and not self.risk.objective.quadratic:
                self._gram = None
            if gain <= tolerance:
                break
        return gain

    def _term_noise(self) -> Array:
        """The variance of each term's score over its curvature, ``(outputs, terms)``."""
        information = np.diag(self.gram()).reshape(self.coefficients.shape)
        place = np.arange(len(self.term_of)) - np.searchsorted(self.term_of, self.term_of)
        is_level = self.basis.kinds[[at for term in self.terms for at in term.columns]] == "level"
        chosen = place < np.where(is_level, _NOISE_COLUMNS, 1)
        columns, term_of = self.design[chosen], self.term_of[chosen]
        # The score is needed next, and can share the exchange.
        _, *variances = in_step(
            self.score,
            *(partial(self.score_variance, columns, at) for at in range(len(information))),
        )
        return np.array(
            [
                np.bincount(term_of, variance) / (np.bincount(term_of, own) + _SMALLEST_PENALTY)
                for variance, own in zip(variances, information[:, chosen], strict=True)
            ]
        )

    def _heredity(self) -> tuple[Array, Array]:
        """Each crossed term and the term that was crossed, as places in the flat penalties.

        The second may not be penalised more than the first. Otherwise a slope that only the larger
        group shows could be put down to the interaction, and come back magnified in the smaller.
        """
        place = {(term.columns[0], term.factors): at for at, term in enumerate(self.terms)}
        pairs = [
            (at, place[key])
            for at, term in enumerate(self.terms)
            if term.kind.startswith("crossed")
            and (key := (term.columns[0], term.factors[:-1])) in place
        ]
        crossed, plain = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        outputs, pair = np.nonzero(self.allowed[:, crossed])
        return outputs * len(self.terms) + crossed[pair], outputs * len(self.terms) + plain[pair]

    def _estimate_penalties(self, noise: Array, most_steps: int = 8) -> None:
        """MacKay's update (Bayesian Interpolation, 1992), on the loss's quadratic approximation.

        With H the Gram matrix, Λ the ridge and σ² the noise, a term's penalty becomes
        λ ← (γ + κ) / (βᵀRβ / σ² + κ / λ̄). Here γ = Σ (1 − Λ (H + Λ)⁻¹)ⱼⱼ over its columns is its
        effective number of coefficients, R its roughness, and κ a pull toward λ̄, the mean penalty
        of the terms of its kind. MacKay's own update has κ = 0.
        """
        self._noises = noise
        # Fixed effects leave nothing of a feature that is constant within their levels.
        is_left = noise.any(axis=0) if self.absorber and noise.any() else slice(None)
        self.noise = np.median(noise[:, is_left], axis=1)
        # A term's own estimate is too low where few of its rows have had their rare event.
        noise = np.maximum(noise, self.noise[:, None]).ravel() + np.finfo(float).tiny
        active = np.flatnonzero(self.allowed[:, self.term_of])
        n_outputs, n_terms = self.penalty.shape
        group = (self.term_of + n_terms * np.arange(n_outputs)[:, None]).ravel()[active]
        roughness = np.tile(self.roughness, n_outputs)[active]
        names = np.unique([term.kind for term in self.terms], return_inverse=True)[1]
        kind = (names + n_terms * np.arange(n_outputs)[:, None]).ravel()
        members = self.allowed.ravel()
        kind_size = np.bincount(kind, members).clip(min=1)
        gram = self.gram()[np.ix_(active, active)]
        right = gram @ self.coefficients.ravel()[active] - self.score().ravel()[active]
        penalty, diagonal = self.penalty.ravel(), np.diag(gram).copy()
        free = penalty == 0
        crossed, plain = self._heredity()
        for _ in range(most_steps):
            ridge = penalty[group] * roughness
            np.fill_diagonal(gram, diagonal + ridge)
            coefficients, variances = solve_and_diagonal(gram, right)
            size = np.bincount(group, roughness * coefficients**2, len(penalty))
            freedom = np.bincount(group, 1 - ridge * variances, len(penalty)).clip(min=0)
            typical = (np.bincount(kind, penalty * members) / kind_size)[kind]
            prior = _KIND_PULL / typical.clip(min=_SMALLEST_PENALTY)
            with np.errstate(over="ignore"):
                updated = (freedom + _KIND_PULL) / (size / noise + prior)
            # The penalty of a term with no signal would otherwise creep up for many rounds.
            updated = updated * (updated / penalty.clip(min=_SMALLEST_PENALTY)).clip(1, 2)
            updated = np.where(free, 0.0, updated.clip(_SMALLEST_PENALTY, 30 * self.size))
            np.minimum.at(updated, plain, updated[crossed])
            moved = np.abs(updated - penalty) * freedom.clip(max=1) / (penalty + 0.3 * self.size)
            penalty = updated
            if moved.max() < 0.01:
                break
        self.penalty = penalty.reshape(n_outputs, n_terms)
        self.freedom = freedom.reshape(n_outputs, n_terms)


def _widened(matrix: Array, columns: int, fill: float) -> Array:
    return np.concatenate([matrix, np.full((len(matrix), columns), fill)], axis=1)
