"""From the fitted model to the four estimates of a mean: the paper's algorithm, after θ."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from boostdml.data.sums import total, weighted_mean
from boostdml.errors import ConvergenceWarning
from boostdml.estimators import targeting
from boostdml.estimators.balance import examine_representer
from boostdml.estimators.chances import Chances
from boostdml.estimators.leftover import BeforeTrees, warn_of_leftover_bias
from boostdml.estimators.problem import warn_of_unseen_values
from boostdml.estimators.representer import Representer, information_along, learn_representer
from boostdml.estimators.split import Part, Split
from boostdml.estimators.view import View, read
from boostdml.learners import newton
from boostdml.learners.engine import Engine, Learned
from boostdml.targets.base import Target
from boostdml.targets.linearized import Linearized
from boostdml.targets.scope import Request, RowWeight, product_of
from objectives.base import Array

METHODS = ("plugin", "one_step", "stabilized", "tml")
_REMEMBERED = 4
"""Representers kept for the next group: enough for both arms of a ratio in two parts."""


@dataclass(frozen=True)
class Debiased:
    """What is kept of one mean, row by row."""

    representer: Array
    """At the observed points, ``(rows, components, outputs)``."""
    pairing: Array
    """The target's derivative along its representer, ``(rows, components)``."""


@dataclass
class Debiaser:
    """Answers the targets' requests on one split."""

    split: Split
    engine: Engine
    hessian: str
    models: list[tuple[Part, Learned]] = field(default_factory=list)
    means: list[Debiased] = field(default_factory=list)
    _recent: deque[tuple[Target, object, Representer]] = field(
        default_factory=lambda: deque(maxlen=_REMEMBERED)
    )

    @cached_property
    def _chances(self) -> Chances:
        return Chances(self.engine, self.split.notes)

    @cached_property
    def _before_trees(self) -> list[BeforeTrees]:
        return [BeforeTrees.of(part, model) for part, model in self.models]

    def mean(self, request: Request) -> Linearized:
        sample, functional = self.split.sample, request.functional
        factor = product_of(request.weights, sample.n_rows)[:, None]

        def weighted(values: Array, slopes: list[Array]) -> tuple[Array, list[Array]]:
            if not request.weights:
                return values, slopes
            return values * factor, [each * factor[:, :, None] for each in slopes]

        views = [self._view(part, model, request) for part, model in self.models]
        unweighted = read(functional, views, request.name)
        values, slopes = weighted(*unweighted)
        corrections = np.zeros((len(METHODS), *values.shape))
        centred = np.zeros(corrections.shape)
        kept = Debiased(np.zeros(slopes[0].shape), np.zeros(values.shape))
        fitted: dict[int, tuple[Array, targeting.Targeted]] = {}
        moves: list[Array] = []
        for at, view in enumerate(views):
            linear = view.linear_term(slopes)
            if not total(np.count_nonzero(linear)):
                continue
            directions, loadings = self._representer(at, view, request, unweighted[1])
            scores = self._scores(view, directions)
            scaled = self._scaled(view, directions, linear, exact=self.hessian != "curvature")
            for method, weights in ((1, loadings), (2, scaled)):
                corrections[method] += scores @ weights
                centred[method] += view.part.loss.centre(scores, sample) @ weights
            fitted[at] = directions, targeting.target(view, directions)
            representer = np.tensordot(directions, loadings, (0, 0)).swapaxes(1, 2)
            kept.representer[:, :, view.part.outputs] = representer[: sample.n_rows]
            kept.pairing[:] += view.by_row(np.sum(representer * linear, axis=2))
            self._examine(view, request, representer, linear, loadings, fitted[at][1])
            last = np.tensordot(scaled[:, -1], directions, 1)
            moves += self._before_trees[at].moves(view, last, linear[:, -1])

        targeted = [fitted[at][1].view if at in fitted else view for at, view in enumerate(views)]
        targeted_values, slopes = weighted(*read(functional, targeted, request.name))
        for at, (directions, _) in fitted.items():
            view = targeted[at]
            scaled = self._scaled(view, directions, view.linear_term(slopes), exact=True)
            centred[3] += view.part.loss.centre(self._scores(view, directions), sample) @ scaled

        by_row = np.array([values, values, values, targeted_values])
        estimates = np.array([self._average(each) for each in by_row - corrections])
        self.means.append(kept)
        identity = np.broadcast_to(np.eye(values.shape[1]), (*estimates.shape, values.shape[1]))
        influence = by_row - centred - estimates[:, None]
        if any(step.is_far for _, step in fitted.values()):
            # Along a flat direction, the scaled errors would shrink though nothing was learned.
            influence[2:] = influence[1]
        warn_of_leftover_bias(sample, request.name, moves, influence[-1, :, -1], self.split.notes)
        return Linearized(
            estimates, influence, functional.keys, sources={len(self.means) - 1: identity}
        )

    def _average(self, values: Array) -> Array:
        return weighted_mean(values, self.split.sample.estimating_weight)

    def _view(self, part: Part, model: Learned, request: Request) -> View:
        sample, settings = self.split.sample, request.functional.settings
        points = part.points.including(settings)
        if not model.structure.is_linear:
            warn_of_unseen_values(request, points, sample, self.split.notes)
        located = tuple(points.locate(setting) for setting in settings)
        return View(part, sample, points, located, model.at(points, sample))

    def _representer(
        self, at: int, view: View, request: Request, slopes: list[Array]
    ) -> tuple[Array, Array]:
        """Directions and loadings. The groups of one target share a fit wherever they can."""
        model, n_rows = self.models[at][1], self.split.sample.n_rows
        names = view.points.encoder.names
        unset = set(names) - {names[each] for each in view.points.set_features}

        def factors_out(weight: RowWeight) -> bool:
            # An unrestricted class holds every product of its members with such a weight.
            return model.structure.is_full and unset.issuperset(weight.columns)

        outer = tuple(each for each in request.weights if factors_out(each))
        inner = tuple(each for each in request.weights if not factors_out(each))
        shared = Request(request.target, request.functional, request.changes, inner)
        key = (at, request.changes, [each.label for each in inner])
        # By identity, since a target may hold arrays, which have no plain equality.
        alike = (each for each in self._recent if each[0] is request.target and each[1] == key)
        found = next((each[2] for each in alike), None)
        if found is None:
            factor = product_of(inner, n_rows)[:, None, None]
            linear = view.linear_term([each * factor for each in slopes])
            grouping = [names.index(c) for each in inner for c in each.columns if c in names]
            crossed = sorted({*view.points.set_features, *grouping})
            size = self._chances.size(view, linear, model)
            found = learn_representer(view, linear, model, self.engine, self.hessian, crossed, size)
            for report in found.reports:
                report.record(self.split.notes, _named(view, shared), "representer")
            self._recent.append((request.target, key, found))
        return found.directions * product_of(outer, n_rows)[view.points.row, None], found.loadings

    @staticmethod
    def _scores(view: View, directions: Array) -> Array:
        return view.along(directions, view.part.objective.gradient(view.scores[: view.n_own]))

    @staticmethod
    def _scaled(view: View, directions: Array, linear: Array, exact: bool) -> Array:
        """The loadings that minimise the Riesz loss. For one direction, the stabilising scale."""
        information = information_along(view, directions, exact)
        return newton.solve_scaled(information, view.pairing(directions, linear), 1e-8)

    def _examine(
        self,
        view: View,
        request: Request,
        representer: Array,
        linear: Array,
        loadings: Array,
        targeted: targeting.Targeted,
    ) -> None:
        name, notes = _named(view, request), self.split.notes
        # A curve is judged at its last horizon, with the step along that horizon's representer.
        last = loadings[:, -1]
        epsilon = float(targeted.epsilon @ last / (last @ last or 1.0))
        examine_representer(view, name, representer[:, -1], linear[:, -1], epsilon, notes)
        if targeted.bounded:
            message = (
                f"targeting {name} stopped at its bound, as the loss keeps falling along a flat "
                "direction; compare method='one_step', and check that the groups have events"
            )
            notes.warn("flat", ConvergenceWarning(message))


def _named(view: View, request: Request) -> str:
    return request.name + (f" in {view.part.name}" if view.part.name else "")
