"""From the fitted model to the four estimates of a mean: the paper's algorithm, after θ."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from boostdml.data.sums import each_in_step, total, weighted_mean
from boostdml.estimators.dml.centring import centred
from boostdml.estimators.dml.fit_noise import noise_factor
from boostdml.estimators.dml.methods import METHODS, Ingredients, Represented
from boostdml.estimators.dml.propensity import Propensities
from boostdml.estimators.dml.representer import Representer, learn_representer
from boostdml.estimators.dml.shares import WeightedOutcomes, learn_spread
from boostdml.estimators.dml.targeting import target
from boostdml.estimators.loss_terms import LossTerms
from boostdml.estimators.spells.cohorts import Cohorts, find_cohorts
from boostdml.estimators.spells.follow_up import (
    examine_treatments,
    reads_spells,
    standing_of,
    strata_of,
)
from boostdml.estimators.spells.late_entry import Entrants, for_cohort, with_observed
from boostdml.estimators.spells.mean import SpellMean
from boostdml.estimators.split import Part, Split
from boostdml.estimators.view import Debiased, View, read, weighted
from boostdml.guards.convergence import warn_of_bounded_targeting
from boostdml.guards.leftover_bias import (
    BeforeTrees,
    warn_of_leftover_bias,
    warn_of_unbalanced_levels,
)
from boostdml.guards.level_slopes import warn_of_uneven_slopes
from boostdml.guards.levels import (
    warn_of_noisy_levels,
    warn_of_unseen_levels,
)
from boostdml.guards.overlap import examine_representer
from boostdml.guards.settings import warn_of_unseen_values
from boostdml.learners.engine import CrossFit, Engine
from boostdml.losses.hazard import TimedHazard
from boostdml.losses.spells import SpellLoss
from boostdml.targets.functional import Reading
from boostdml.targets.inversion import Shares
from boostdml.targets.linearized import REFINED, Linearized
from boostdml.targets.scope import Request, RowWeight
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
    _recent: deque[tuple[object, Request, Representer]] = field(
        default_factory=lambda: deque(maxlen=_REMEMBERED)
    )

    _spreads: dict[int, CrossFit] = field(default_factory=dict)

    @cached_property
    def _propensities(self) -> Propensities:
        return Propensities(self.engine, self.split.notes, self.split.assigned)

    @cached_property
    def _fitted(self) -> list[LossTerms]:
        return [LossTerms(part.objective, model.held_out) for part, model in self.models]

    @cached_property
    def _before_trees(self) -> list[BeforeTrees]:
        return [BeforeTrees.of(part, model) for part, model in self.models]

    @cached_property
    def _cohorts(self) -> dict[int, list[Cohorts]]:
        """For each part that models spells. The classical beta-geometric borrows nothing."""
        observed, sample = self.split.points.observed, self.split.sample
        return {
            at: find_cohorts(observed, part.loss, sample)
            for at, (part, _) in enumerate(self.models)
            if isinstance(part.loss, SpellLoss if sample.n_folds > 1 else TimedHazard)
        }

    def values(self, request: Request) -> Array:
        return read(*for_cohort(request, self._views(request)))[0]

    def mean(self, request: Request) -> Linearized:
        views = self._views(request)
        for view, (_, model) in zip(views, self.models, strict=True):
            if not model.structure.is_linear:
                warn_of_unseen_values(request, view.points, view.sample, self.split.notes)
        if not reads_spells(request, self.split.problem.loss):
            return self._by_the_paper(request, views)
        at, strata = strata_of(views, request)
        cohorts = self._cohorts.get(at, [])
        examine_treatments(request, views[at], self.split.problem, {c.feature for c in cohorts})
        if (entrants := Entrants.of(request, views)) is not None:
            entrants.warn(request.name, self.split.notes)
            request, views = entrants.request(request), with_observed(views)
        spells = SpellMean(request, at, views[at], strata, cohorts, entrants)
        spells.examine_censoring()
        if spells.is_ordinary:
            return replace(self._by_the_paper(request, views), standing=standing_of(strata))
        return self._of_spells(spells, views)

    def shares(self, request: Request) -> Shares:
        """The distribution of the outcome, for the last mean, which was that of its score."""
        views, sample = self._views(request), self.split.sample
        unweighted = read(request, views)
        linears = [each.linear_term(weighted(unweighted, request.weights)[1]) for each in views]
        at = next(at for at, each in enumerate(linears) if each.any())
        view, (part, model) = views[at], self.models[at]
        directions, loadings, factor = self._representer(at, view, request, unweighted)
        found = Represented(view, linears[at], directions, loadings, None, False, factor)
        if at not in self._spreads:
            self._spreads[at] = learn_spread(part, model, sample, self.engine)
            self._spreads[at].report.record(self.split.notes, "spread of theta", "nuisance")
        spread = np.exp(self._spreads[at].at(view.points, sample))
        return WeightedOutcomes.of(found, request, spread, self.means).shares()

    def _by_the_paper(self, request: Request, views: list[View]) -> Linearized:
        """Reads the model, learns α and targets θ for each part that was read, and debiases."""
        unweighted = read(request, views)
        values, slopes = weighted(unweighted, request.weights)
        parts = {}
        for at, view in enumerate(views):
            linear = view.linear_term(slopes)
            if total(np.count_nonzero(linear)):
                directions, loadings, factor = self._representer(at, view, request, unweighted)
                targeted, exact = target(view, directions), self.hessian != "curvature"
                parts[at] = Represented(view, linear, directions, loadings, targeted, exact, factor)
        mean, noise = self._estimates(Ingredients(request, views, values, parts))
        self.means.append(Debiased.empty(unweighted, noise, self.split.sample))
        self._examine(request, views, parts, mean)
        return mean

    def _of_spells(self, spells: SpellMean, views: list[View]) -> Linearized:
        request, at, view = spells.request, spells.at, spells.view
        model, unweighted = self.models[at][1], read(request, views)
        values, slopes = weighted(unweighted, request.weights)
        linear = view.linear_term(slopes)
        balance = self._propensities.size(view, linear, model).values
        learned, loadings, factor = np.zeros((0, *view.scores.shape)), None, 1.0
        if spells.can_learn:
            learned, loadings, factor = self._representer(at, view, request, unweighted, spells)
        on_trust: dict[str, float] = {}
        if spells.borrows:
            view, on_trust = spells.borrowed(model, balance)
            views[at] = view
            values, slopes = weighted(read(request, views), request.weights)
            linear = view.linear_term(slopes)
        terms, used, doubts = spells.debiased(view, values, linear, learned, balance, on_trust)
        given = Ingredients(request, views, terms, {at: replace(used, noise_factor=factor)})
        mean, noise = self._estimates(given)
        self.means.append(Debiased.empty(unweighted, noise + terms - values, self.split.sample))
        # Diagnostics see α for the whole derivative, before a baseline takes its part.
        if loadings is None or spells.cohorts:
            shown = Represented.best(view, linear, np.concatenate([used.directions, learned]))
        else:
            shown = Represented(view, linear, learned, loadings, targeted=None, exact=False)
        self._examine(request, views, {at: shown}, mean, has_cohorts=bool(spells.cohorts))
        return spells.with_doubts(mean, doubts)

    def _estimates(self, given: Ingredients) -> tuple[Linearized, Array]:
        """With the part of the refined estimate's influence that its correction makes."""
        weight = self.split.sample.estimating_weight
        found = dict(each_in_step(lambda name: (name, METHODS[name](given)), METHODS))
        estimates = dict(each_in_step(lambda m: (m, weighted_mean(found[m].terms, weight)), found))
        # Each horizon's rows lie together, as they do in the values of a curve.
        errors = np.empty((len(METHODS), *given.values.shape[::-1])).swapaxes(1, 2)
        influence = dict(zip(METHODS, errors, strict=True))
        for name, each in found.items():
            np.subtract(each.influence, estimates[name], out=influence[name])
        noise = found["tml"].influence - found["tml"].values
        if any(each.targeted and each.targeted.is_far for each in given.parts.values()):
            # Along a flat direction, the scaled errors would shrink though nothing was learned.
            influence["stabilized"][:] = influence["tml"][:] = influence["one_step"]
            noise = found["one_step"].influence - given.values
        value, keys = np.array([*estimates.values()]), given.request.functional.keys
        return Linearized.of_mean(value, errors, keys, len(self.means)), noise

    def _views(self, request: Request) -> list[View]:
        sample, threads = self.split.sample, self.engine.threads
        return [
            View.of(part, sample, request, partial(model.at, sample=sample, threads=threads), own)
            for (part, model), own in zip(self.models, self._fitted, strict=True)
        ]

    def _representer(
        self,
        at: int,
        view: View,
        request: Request,
        unweighted: Reading,
        spells: SpellMean | None = None,
    ) -> tuple[Array, Array, float]:
        """Directions, loadings, and the allowance for the noise of all the fits behind them.

        The groups of one target share a fit wherever they can.
        """
        model, n_rows = self.models[at][1], self.split.sample.n_rows
        names = view.points.encoder.names
        unset = set(names) - {names[each] for each in view.points.set_features}
        hidden = {names[each.feature] for each in spells.cohorts} if spells else set()

        def factors_out(weight: RowWeight) -> bool:
            # An unrestricted class holds every product of its members with such a weight, and
            # SpellMean gives each group directions of its own.
            is_free = model.structure.is_full or (spells is not None and weight.is_group)
            # Beside fixed effects, the rows outside a group are still its rows' comparisons.
            if (fixed := view.sample.fixed) is not None:
                is_free &= fixed.follows_levels(weight.values, view.sample.weight)
            return is_free and (unset.issuperset(weight.columns) or weight.of_setting is not None)

        outer = tuple(each for each in request.weights if factors_out(each))
        inner = tuple(each for each in request.weights if not factors_out(each))
        shared = Request(request.target, request.functional, request.changes, inner)
        alike = (r for key, asked, r in self._recent if key == (at, hidden) and shared.is_as(asked))
        found = next(alike, None)
        if found is None:
            linear, crossed = view.linear_term(weighted(unweighted, inner)[1]), view.crossed(inner)
            redrawn = next(filter(None, (each.redrawn for each in request.changes)), None)
            size = self._propensities.size(view, linear, model, redrawn)
            seen = spells.without_cohorts() if spells else view
            found = learn_representer(seen, linear, model, self.engine, self.hessian, crossed, size)
            for report in found.reports:
                report.record(self.split.notes, view.name_of(shared), "representer")
            self._recent.append(((at, hidden), shared, found))
        whole = view.linear_term(weighted(unweighted, request.weights)[1])
        others = view.part.workspace.nuisances.free_coefficients
        noise = noise_factor(
            [model.free_coefficients, found.free_coefficients, *others], view.sample
        )
        directions, loadings = found.times(view.at_points(outer), view, whole)
        if self.split.levels.centred and view.scores.shape[1] == 1 and view.n_own == n_rows:
            for direction, mixture in zip(directions, found.mixtures, strict=True):
                own = whole.swapaxes(1, 2) @ mixture
                direction[:] = centred(self.split.levels.centred, view, direction, own)
        return directions, loadings, noise

    def _examine(
        self,
        request: Request,
        views: list[View],
        parts: dict[int, Represented],
        mean: Linearized,
        has_cohorts: bool = False,
    ) -> None:
        """Keeps α for the result, and checks it. A curve is judged at its last horizon."""
        notes, moves, influence = self.split.notes, [], mean.influence[REFINED, :, -1]
        for at, part in parts.items():
            self.means[-1].add(part.view, part.representer, part.linear)
            name, linear, last = (
                part.view.name_of(request),
                part.linear[:, -1],
                part.loadings[:, -1],
            )
            if not total(np.count_nonzero(linear) * len(last)):
                continue
            step = (
                float(part.targeted.epsilon @ last / (last @ last or 1.0)) if part.targeted else 0.0
            )
            examine_representer(part.view, request, part.representer[:, -1], linear, step, notes)
            if part.targeted and part.targeted.bounded:
                warn_of_bounded_targeting(name, notes)
            # With cohorts, α is not meant to balance all that the trees could move.
            if not has_cohorts:
                scaled = np.tensordot(part.stabilized[:, -1], part.directions, 1)
                moves += self._before_trees[at].moves(part.view, scaled, linear)
                self._examine_levels(request, views, at, scaled, linear, influence)
        warn_of_leftover_bias(self.split.sample, request.name, moves, influence, notes)

    def _examine_levels(
        self,
        request: Request,
        views: list[View],
        at: int,
        representer: Array,
        linear: Array,
        influence: Array,
    ) -> None:
        """Of the features with many levels. The arrays are those of the last component."""
        view, notes = views[at], self.split.notes
        name, sample = view.name_of(request), view.sample
        if sample.fixed is None and not self.split.levels.left:
            return
        error = float(np.sqrt(sample.covariance_of_mean(influence[:, None])[0, 0]))

        def terms(moved: View) -> Array:
            reading = read(request, [*views[:at], moved, *views[at + 1 :]])
            correction = moved.along(representer[None], moved.gradient)[:, 0]
            return weighted(reading, request.weights)[0][:, -1] - correction

        warn_of_noisy_levels(view, name, terms, error, notes)
        if (offset := self.models[at][1].offset) is not None:
            within, own = view.within(linear[:, 0]), representer[: sample.n_rows, 0]
            warn_of_uneven_slopes(within, name, own, view.gradient[:, 0], error, notes)
            warn_of_unseen_levels(view, name, linear[:, 0], offset[:, 0], error)
        warn_of_unbalanced_levels(self.split.levels.left, view, name, representer, linear, error)
