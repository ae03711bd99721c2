"""From the model on a sieve to the estimate of a mean: the paper's autoSieve, after θ."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from boostdml.data.sums import total, weighted_mean
from boostdml.estimators.sieve.model import SieveFit, SieveModel
from boostdml.estimators.spells.follow_up import (
    examine_treatments,
    reads_spells,
    standing_of,
    strata_of,
)
from boostdml.estimators.spells.late_entry import Entrants, for_cohort
from boostdml.estimators.split import Split
from boostdml.estimators.view import Debiased, View, read, weighted
from boostdml.guards.convergence import warn_of_unsolved_scores
from boostdml.guards.leftover_bias import warn_of_unbalanced_levels
from boostdml.guards.overlap import examine_representer, warn_of_absent_representer
from boostdml.guards.settings import warn_of_gaps, warn_of_unseen_values
from boostdml.targets.linearized import Linearized
from boostdml.targets.scope import Request
from objectives.base import Array

METHODS = ("one_step", "sieve")


@dataclass
class SieveReader:
    """Answers the targets' requests on one split."""

    split: Split
    undersmooth: bool
    models: list[SieveModel] = field(default_factory=list)
    means: list[Debiased] = field(default_factory=list)

    def values(self, request: Request) -> Array:
        return read(*for_cohort(request, self._views(request)))[0]

    def _views(self, request: Request) -> list[View]:
        sample = self.split.sample
        return [View.of(each.part, sample, request, each.chosen.scores) for each in self.models]

    def mean(self, request: Request) -> Linearized:
        sample, notes = self.split.sample, self.split.notes
        given, views = request, self._views(request)
        if (entrants := Entrants.of(request, views)) is not None:
            entrants.warn(request.name, notes)
            request = entrants.request(request)
        views, refits = self._undersmoothed(request)
        values, slopes = reading = weighted(read(request, views), request.weights)
        correction = centred = np.zeros(values.shape)
        kept = Debiased.empty(reading, np.zeros(values.shape), sample)
        for at, refit in refits.items():
            view, linear = views[at], views[at].linear_term(slopes)
            representer, exists = self.models[at].representer(refit, view.points, linear)
            directions = representer.transpose(1, 0, 2)
            own = view.along(directions, view.gradient)
            correction = correction + own
            centred = centred + view.part.loss.centre(own + view.lost_noise(directions), sample)
            kept.add(view, representer, linear)
            name = view.name_of(request)
            if not exists:
                warn_of_absent_representer(name, notes)
            examine_representer(view, request, representer[:, -1], linear[:, -1], 0.0, notes)
            if columns := self.split.levels.left:
                spread = values[:, -1:] - own[:, -1:]
                spread -= weighted_mean(spread, sample.estimating_weight)
                error = np.sqrt(sample.covariance_of_mean(spread)[0, 0])
                last = representer[:, -1], linear[:, -1]
                warn_of_unbalanced_levels(columns, view, name, *last, error)
        warn_of_unsolved_scores(sample, request.name, values, correction, notes)
        self.means.append(replace(kept, noise=-centred))
        terms = {"one_step": values - correction, "sieve": values}
        value = np.array([weighted_mean(terms[name], sample.estimating_weight) for name in METHODS])
        influence = values - centred - value[:, None]
        mean = Linearized.of_mean(value, influence, request.functional.keys, len(self.means) - 1)
        if not reads_spells(request, self.split.problem.loss):
            return mean
        at, strata = strata_of(views if entrants is None else self._views(given), given)
        features = set(range(len(views[at].points.encoder.names)))
        examine_treatments(given, views[at], self.split.problem, features)
        return replace(mean, standing=standing_of(strata))

    def _undersmoothed(self, request: Request) -> tuple[list[View], dict[int, SieveFit]]:
        """The model, after a refit of each part that the request reads."""
        sample, notes = self.split.sample, self.split.notes
        views = self._views(request)
        for view in (view for view in views if not view.part.structure.is_linear):
            warn_of_unseen_values(request, view.points, sample, notes)
            warn_of_gaps(request, view.points, sample, notes)
        slopes, refits = weighted(read(request, views), request.weights)[1], {}
        for at, (model, view) in enumerate(zip(self.models, views, strict=True)):
            linear = view.linear_term(slopes)
            if total(np.count_nonzero(linear)):
                refits[at] = self._refit(model, view, linear, request)
                views[at] = replace(view, scores=refits[at].scores(view.points))
        return views, refits

    def _refit(self, model: SieveModel, view: View, linear: Array, request: Request) -> SieveFit:
        """θ on the larger of the spaces that were chosen for it and for this representer."""
        crossed = view.crossed(request.weights)
        sieve, stage = model.representer_sieve(view, linear, crossed, view.name_of(request))
        refit = model.chosen
        if self.undersmooth and stage > refit.stage:
            refit = model.refit(sieve, range(stage, refit.stage - 1, -1))
        model.largest = max(model.largest, refit, key=lambda each: each.dimension)
        model.record(view.name_of(request), "refit", sieve, refit.stage)
        return refit
