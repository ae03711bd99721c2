"""From the fitted model to the four estimates of a mean: the paper's algorithm, after θ."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from boostdml.data.sums import total, weighted_mean
from boostdml.estimators.dml.methods import METHODS, Ingredients, Represented
from boostdml.estimators.dml.propensity import Propensities
from boostdml.estimators.dml.representer import Representer, learn_representer
from boostdml.estimators.dml.targeting import target
from boostdml.estimators.spells.cohorts import Cohorts, find_cohorts
from boostdml.estimators.spells.follow_up import strata_of
from boostdml.estimators.spells.mean import SpellMean
from boostdml.estimators.split import Part, Split
from boostdml.estimators.view import Debiased, View, read, read_linear, weighted
from boostdml.guards.convergence import warn_of_bounded_targeting
from boostdml.guards.leftover_bias import BeforeTrees, warn_of_leftover_bias
from boostdml.guards.overlap import examine_representer
from boostdml.guards.settings import warn_of_unseen_values
from boostdml.learners.engine import CrossFit, Engine
from boostdml.losses.spells import SpellLoss
from boostdml.targets.base import Target
from boostdml.targets.functional import Reading
from boostdml.targets.linearized import Linearized
from boostdml.targets.scope import Request, RowWeight, product_of
from objectives.base import Array

_REMEMBERED = 4
"""Representers kept for the next group: enough for both arms of a ratio in two parts."""


@dataclass
class Debiaser:
    """Answers the targets' requests on one split."""

    split: Split
    engine: Engine
    hessian: str
    models: list[tuple[Part, CrossFit]] = field(default_factory=list)
    means: list[Debiased] = field(default_factory=list)
    _recent: deque[tuple[Target, object, Representer]] = field(
        default_factory=lambda: deque(maxlen=_REMEMBERED)
    )

    @cached_property
    def _propensities(self) -> Propensities:
        return Propensities(self.engine, self.split.notes)

    @cached_property
    def _before_trees(self) -> list[BeforeTrees]:
        return [BeforeTrees.of(part, model) for part, model in self.models]

    @cached_property
    def _cohorts(self) -> dict[int, list[Cohorts]]:
        """For each part that models spells. A classical fit learns no α, so it needs none."""
        observed, sample = self.split.points.observed, self.split.sample
        return {
            at: find_cohorts(observed, part.loss.spells(sample.table), sample)
            if sample.n_folds > 1
            else []
            for at, (part, _) in enumerate(self.models)
            if isinstance(part.loss, SpellLoss)
        }

    def mean(self, request: Request) -> Linearized:
        sample = self.split.sample
        views = self._views(request)
        spells = self._spell_mean(request, views)
        given, examined = self._ingredients(request, views, spells)
        found = {name: method(given) for name, method in METHODS.items()}
        estimates = {
            name: weighted_mean(each.terms, sample.estimating_weight)
            for name, each in found.items()
        }
        influence = {name: each.influence - estimates[name] for name, each in found.items()}
        if any(each.targeted.is_far for each in given.parts.values()):
            # Along a flat direction, the scaled errors would shrink though nothing was learned.
            influence["stabilized"] = influence["tml"] = influence["one_step"]
        self._examine(request, examined, influence["tml"])
        value, errors = (np.array([*each.values()]) for each in (estimates, influence))
        mean = Linearized.of_mean(value, errors, request.functional.keys, len(self.means) - 1)
        return mean if spells is None else spells.judged(mean, len(self.means))

    def _views(self, request: Request) -> list[View]:
        sample = self.split.sample
        views = [
            View.of(part, sample, request, partial(model.at, sample=sample))
            for part, model in self.models
        ]
        for view, (_, model) in zip(views, self.models, strict=True):
            if not model.structure.is_linear:
                warn_of_unseen_values(request, view.points, sample, self.split.notes)
        return views

    def _spell_mean(self, request: Request, views: list[View]) -> SpellMean | None:
        if not request.functional.curves:
            return None
        at, strata = strata_of(views, request)
        return SpellMean(request, at, views[at], strata, self._cohorts[at])

    def _ingredients(
        self, request: Request, views: list[View], spells: SpellMean | None
    ) -> tuple[Ingredients, dict[int, Represented]]:
        """Learns α and targets θ for each part that the mean reads. Also returns the α to judge."""
        unweighted = read(request, views)
        values, slopes = weighted(unweighted, request.weights)
        parts, examined, kept = {}, {}, Debiased.empty(unweighted)
        reader: Callable[[Sequence[View]], Reading] = partial(read_linear, request)
        for at, view in enumerate(views):
            linear = view.linear_term(slopes)
            own = spells if spells and spells.at == at and not spells.is_ordinary else None
            if own is None and not total(np.count_nonzero(linear)):
                continue
            found, outer = self._representer(at, view, request, unweighted, own)
            if own is None:
                directions, exact = found.directions * outer[:, None], self.hessian != "curvature"
                targeted = target(view, directions)
                parts[at] = Represented(view, linear, directions, found.loadings, targeted, exact)
                examined[at] = parts[at]
            else:
                own.size, reader = found.size, own.read
                values, adjusted = reader(views)
                parts[at], examined[at] = own.represented(found, outer, linear, adjusted[at])
            kept.add(view, examined[at].representer, linear)
        self.means.append(kept)
        return Ingredients(reader, views, values, parts), examined

    def _representer(
        self, at: int, view: View, request: Request, unweighted: Reading, spells: SpellMean | None
    ) -> tuple[Representer, Array]:
        """α, and a factor on it at each point. A target's groups share a fit where they can."""
        model, n_rows = self.models[at][1], self.split.sample.n_rows
        names = view.points.encoder.names
        unset = set(names) - {names[each] for each in view.points.set_features}
        hidden = {names[each.feature] for each in spells.cohorts} if spells else set()

        def factors_out(weight: RowWeight) -> bool:
            # An unrestricted class holds every product of its members with such a weight, and
            # SpellMean gives each group directions of its own.
            is_free = model.structure.is_full or (spells is not None and weight.is_group)
            return is_free and unset.issuperset(weight.columns)

        outer = tuple(each for each in request.weights if factors_out(each))
        inner = tuple(each for each in request.weights if not factors_out(each))
        shared = Request(request.target, request.functional, request.changes, inner)
        key = (at, request.changes, [each.label for each in inner], hidden)
        # By identity, since a target may hold arrays, which have no plain equality.
        alike = (each for each in self._recent if each[0] is request.target and each[1] == key)
        found = next((each[2] for each in alike), None)
        if found is None:
            linear, crossed = view.linear_term(weighted(unweighted, inner)[1]), view.crossed(inner)
            size = self._propensities.size(view, linear, model)
            seen, linear = spells.hidden_from_learner(linear) if spells else (view, linear)
            found = learn_representer(seen, linear, model, self.engine, self.hessian, crossed, size)
            for report in found.reports:
                report.record(self.split.notes, view.name_of(shared), "representer")
            self._recent.append((request.target, key, found))
        return found, product_of(outer, n_rows)[view.points.row]

    def _examine(self, request: Request, parts: dict[int, Represented], influence: Array) -> None:
        """A curve is judged at its last horizon."""
        notes, moves = self.split.notes, []
        for at, part in parts.items():
            if not total(np.count_nonzero(part.linear[:, -1])):
                continue
            name, linear = part.view.name_of(request), part.linear[:, -1]
            last = part.loadings[:, -1]
            epsilon = float(part.targeted.epsilon @ last / (last @ last or 1.0))
            examine_representer(part.view, name, part.representer[:, -1], linear, epsilon, notes)
            if part.targeted.bounded:
                warn_of_bounded_targeting(name, notes)
            scaled = np.tensordot(part.stabilized[:, -1], part.directions, 1)
            moves += self._before_trees[at].moves(part.view, scaled, linear)
        warn_of_leftover_bias(self.split.sample, request.name, moves, influence[:, -1], notes)
