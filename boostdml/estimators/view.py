"""The model as one functional sees it: at the loss's points and at the functional's own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.sums import each_in_step, total
from boostdml.errors import DataError
from boostdml.estimators.loss_terms import LossTerms
from boostdml.estimators.split import Part
from boostdml.learners.algebra import quotient
from boostdml.learners.within import Within
from boostdml.targets.functional import Reading
from boostdml.targets.scope import Request, RowWeight, product_of
from objectives.base import Array

_SIDE_SCALES = (0.25, 4.0)
"""A side that is mere noise, as the negative one of a plain mean is, can ask for any scale."""


@dataclass(frozen=True)
class View:
    part: Part
    sample: Sample
    points: Points
    """The loss's points come first."""
    located: tuple[Array, ...]
    """For each of the functional's settings, each row's point."""
    scores: Array
    """θ at the points, ``(points, outputs)``."""
    fitted: LossTerms
    """At θ as it was fitted, from which ``scores`` may have moved."""

    @classmethod
    def of(
        cls,
        part: Part,
        sample: Sample,
        request: Request,
        model: Callable[[Points], Array],
        fitted: LossTerms | None = None,
    ) -> View:
        settings = request.functional.settings
        points = part.points.including(settings)
        located = tuple(each_in_step(points.locate, settings))
        scores = model(points)
        fitted = fitted or LossTerms(part.objective, scores[: len(part.points)])
        return cls(part, sample, points, located, scores, fitted)

    @property
    def n_own(self) -> int:
        """How many points the loss reads."""
        return len(self.part.points)

    @cached_property
    def weight(self) -> Array:
        """Of each point, in the sums that make the estimate."""
        return self.sample.estimating_weight[self.points.row] / self.sample.sizes.estimating_weight

    @cached_property
    def loss(self) -> LossTerms:
        """At its own points."""
        return self.fitted.at(self.scores[: self.n_own])

    @property
    def gradient(self) -> Array:
        return self.loss.gradient

    def name_of(self, request: Request) -> str:
        return request.name + (f" in {self.part.name}" if self.part.name else "")

    def crossed(self, weights: Sequence[RowWeight]) -> list[int]:
        """The features that a representer turns on: those that its target sets or groups by."""
        names = self.points.encoder.names
        grouping = [names.index(c) for each in weights for c in each.columns if c in names]
        return sorted({*self.points.set_features, *grouping})

    def at_points(self, weights: Sequence[RowWeight]) -> Array:
        """The product of some weights at each point."""
        found, names = np.ones(len(self.points)), self.points.encoder.names
        for each in weights:
            if each.of_setting is None:
                found *= each.values[self.points.row]
            else:
                found *= each.of_setting(self.points.feature(names.index(each.columns[0])))
        return found

    def moved(self, change: Array) -> View:
        return replace(self, scores=self.scores + change)

    def linear_term(self, slopes: Sequence[Array]) -> Array:
        """The functional's derivative at each point, ``(points, components, outputs)``."""
        own = [each[:, :, self.part.outputs] for each in slopes]
        if len(own) == 1 and np.array_equal(self.located[0], np.arange(len(self.points))):
            return own[0]
        linear = np.zeros((len(self.points), *own[0].shape[1:]))
        for point, slope in zip(self.located, own, strict=True):
            linear[point] += slope
        return linear

    def by_row(self, terms: Array) -> Array:
        """Sums terms at the first points, ``(points, columns)``, within each row."""
        n_rows = self.sample.n_rows
        if len(terms) == n_rows:
            return terms
        row = self.points.row[: len(terms)]
        return np.column_stack([np.bincount(row, each, n_rows) for each in terms.T])

    def along(self, directions: Array, vectors: Array) -> Array:
        """Each row's inner product of a gradient with each direction, ``(rows, directions)``."""
        return self.by_row(np.einsum("dpo,po->pd", directions[:, : len(vectors)], vectors))

    def within(self, linear: Array) -> Within:
        """The Riesz loss of a derivative, ``(points,)``, beside the sample's fixed effects."""
        return Within(self.points, self.sample, self.curvature, linear)

    @cached_property
    def curvature(self) -> Array:
        """Of a loss of one output, ``(points,)``, and zero at the points that it does not read."""
        return np.pad(self.loss.curvature[:, 0, 0], (0, len(self.points) - self.n_own))

    def lost_noise(self, directions: Array) -> Array | float:
        """What fixed effects have taken out of each row's gᵀα, ``(rows, directions)``.

        The part of α between levels loses nothing, as the model's own values hold that noise.
        """
        if self.part.widening is None:
            return 0.0
        if (fixed := self.sample.fixed) is not None:
            own = directions[:, : self.n_own, 0].T
            between = fixed.between(own, (self.weight * self.curvature)[: self.n_own])
            directions = (own - between).T[:, :, None]
        return (self.part.widening - 1)[:, None] * self.along(directions, self.gradient)

    def information(self, directions: Array, matrices: Array) -> Array:
        """The mean Hessian in the coefficients of ``(directions, points, outputs)``."""
        own = directions[:, : len(matrices)].transpose(2, 0, 1).copy()
        weight = self.weight[: len(matrices)]
        pairs = product(range(len(own)), repeat=2)
        return total(sum((own[i] * (matrices[:, i, j] * weight)) @ own[j].T for i, j in pairs))

    def pairing(self, directions: Array, linear: Array) -> Array:
        """The target's derivative along each direction, ``(directions, components)``."""
        weighted = (directions * self.weight[:, None]).transpose(2, 0, 1).copy()
        return total(sum(each @ linear[:, :, at] for at, each in enumerate(weighted)))


def read(request: Request, views: Sequence[View]) -> Reading:
    """The functional's values and slopes, before the request's weights."""
    functional = request.functional
    scores = [
        np.hstack([view.scores[view.located[at]] for view in views])
        for at in range(len(functional.settings))
    ]
    with np.errstate(all="ignore"):
        values, slopes = functional.read(scores)
        broken = ~np.isfinite(values.sum(axis=1) + sum(each.sum(axis=(1, 2)) for each in slopes))
    if count := int(total(np.count_nonzero(broken))):
        raise DataError(
            f"{request.name} or its derivative is infinite or NaN in {count:,} rows; look for "
            "missing values in the columns that it reads, or for settings far outside the data"
        )
    return values, slopes


def weighted(reading: Reading, weights: tuple[RowWeight, ...]) -> Reading:
    if not weights:
        return reading
    factor = product_of(weights, len(reading[0]))[:, None]
    return reading[0] * factor, [each * factor[:, :, None] for each in reading[1]]


@dataclass(frozen=True)
class Debiased:
    """What is kept of one mean, row by row, for diagnostics and sensitivity bounds."""

    representer: Array
    """At the observed points, ``(rows, components, outputs)``."""
    pairing: Array
    """The target's derivative along its representer, ``(rows, components)``."""
    noise: Array
    """The part of the refined estimate's influence that is due to the outcomes, in that shape."""
    balanced: Array | None = None
    """Where there are clusters, the representer with each of its two signs at its own best scale.

    A rare arm's weights are learned too small, which would hide how few clusters carry them.
    """

    @classmethod
    def empty(cls, reading: Reading, noise: Array, sample: Sample) -> Debiased:
        representer = np.zeros_like(reading[1][0], float)
        balanced = None if sample.cluster is None else representer.copy()
        return cls(representer, np.zeros_like(reading[0], float), noise, balanced)

    def add(self, view: View, representer: Array, linear: Array) -> None:
        """Both arrays are ``(points, components, outputs)``."""
        self.representer[:, :, view.part.outputs] = representer[: view.sample.n_rows]
        pairing = np.einsum("pco,pco->pc", representer, linear)
        self.pairing[:] += view.by_row(pairing)
        if self.balanced is None:
            return
        own, n_rows = representer[: view.n_own], view.sample.n_rows
        information = np.sum(own @ view.loss.curvature * own, axis=2)
        is_positive = representer.sum(axis=2) > 0
        for side in (is_positive, ~is_positive):
            norm = view.weight[: view.n_own] @ (information * side[: view.n_own])
            scale = quotient(view.weight @ (pairing * side), norm).clip(*_SIDE_SCALES) * side
            self.balanced[:, :, view.part.outputs] += own[:n_rows] * scale[:n_rows, :, None]
