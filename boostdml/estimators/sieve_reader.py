"""From the model on a sieve to the estimate of a mean: the paper's autoSieve, after θ."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from boostdml.data.points import Points
from boostdml.data.sums import total, weighted_mean
from boostdml.errors import ConvergenceWarning, OverlapWarning
from boostdml.estimators.balance import examine_representer
from boostdml.estimators.debiasing import Debiased
from boostdml.estimators.problem import warn_of_unseen_values
from boostdml.estimators.sieve_model import Refit, SieveModel
from boostdml.estimators.split import Split
from boostdml.estimators.view import View, read
from boostdml.targets.linearized import Linearized
from boostdml.targets.scope import Request, product_of
from objectives.base import Array

METHODS = ("one_step", "sieve")
_LARGEST_CORRECTION = 0.5
"""In standard errors. A smooth loss leaves none, and a loss with kinks a little."""
_FEW_VALUES = 10
_SHARE_BETWEEN = 0.05


@dataclass
class SieveReader:
    """Answers the targets' requests on one split."""

    split: Split
    undersmooth: bool
    models: list[SieveModel] = field(default_factory=list)
    means: list[Debiased] = field(default_factory=list)

    def mean(self, request: Request) -> Linearized:
        sample = self.split.sample
        views = [self._view(model, request) for model in self.models]
        slopes = self._read(request, views)[1]
        refits: dict[int, Refit] = {}
        for at, (model, view) in enumerate(zip(self.models, views, strict=True)):
            linear = view.linear_term(slopes)
            if total(np.count_nonzero(linear)):
                refits[at] = self._refit(model, view, linear, request)
                views[at] = view.moved(refits[at].scores(view.points) - view.scores)

        values, slopes = self._read(request, views)
        correction, centred = np.zeros(values.shape), np.zeros(values.shape)
        kept = Debiased(np.zeros(slopes[0].shape), np.zeros(values.shape))
        for at, refit in refits.items():
            view, linear = views[at], views[at].linear_term(slopes)
            representer, exists = self.models[at].representer(refit, view.points, linear)
            gradient = view.part.objective.gradient(view.scores[: view.n_own])
            scores = view.along(representer.transpose(1, 0, 2), gradient)
            correction += scores
            centred += view.part.loss.centre(scores, sample)
            kept.representer[:, :, view.part.outputs] = representer[: sample.n_rows]
            kept.pairing[:] += view.by_row(np.sum(representer * linear, axis=2))
            self._examine(view, _named(view, request), representer, linear, exists)

        weight = sample.estimating_weight
        estimates = np.array(
            [weighted_mean(each, weight) for each in (values - correction, values)]
        )
        influence = values - centred - estimates[:, None]
        self._examine_correction(request, values, correction)
        self.means.append(kept)
        identity = np.broadcast_to(np.eye(values.shape[1]), (*estimates.shape, values.shape[1]))
        sources = {len(self.means) - 1: identity}
        return Linearized(estimates, influence, request.functional.keys, sources=sources)

    def _read(self, request: Request, views: Sequence[View]) -> tuple[Array, list[Array]]:
        factor = product_of(request.weights, self.split.sample.n_rows)[:, None]
        values, slopes = read(request.functional, views, request.name)
        return values * factor, [each * factor[:, :, None] for each in slopes]

    def _view(self, model: SieveModel, request: Request) -> View:
        sample, settings = self.split.sample, request.functional.settings
        points = model.part.points.including(settings)
        if not model.part.structure.is_linear:
            warn_of_unseen_values(request, points, sample, self.split.notes)
            self._warn_of_gaps(request, points)
        located = tuple(points.locate(setting) for setting in settings)
        return View(model.part, sample, points, located, model.chosen.scores(points))

    def _warn_of_gaps(self, request: Request, points: Points) -> None:
        """Between a column's few values a sieve interpolates, and its representer stays tame."""
        sample = self.split.sample
        weight = sample.estimating_weight * (product_of(request.weights, sample.n_rows) != 0)
        for at in points.set_features:
            seen = np.unique(points.observed[sample.weight > 0, at])
            if len(seen) > _FEW_VALUES:
                continue
            # The margin forgives the rounding of a shift such as 0.1.
            margin, values = 1e-9 * np.nanmax(np.abs(seen)), points.feature(at)
            unseen = ~(np.abs(values[:, None] - seen) <= margin).any(axis=1)
            between = unseen & (values > np.nanmin(seen)) & (values < np.nanmax(seen))
            if weight[points.row] @ between > _SHARE_BETWEEN * weight.sum():
                message = (
                    f"{request.name} reads the model between the {len(seen)} values of column "
                    f"{points.encoder.names[at]!r}, so the answer rests on interpolation that the "
                    "interval does not cover; use Effect with levels=, or structure='linear'"
                )
                self.split.notes.warn("overlap", OverlapWarning(message))

    def _refit(self, model: SieveModel, view: View, linear: Array, request: Request) -> Refit:
        """θ on the larger of the spaces that were chosen for it and for this representer."""
        names = view.points.encoder.names
        grouping = [names.index(c) for each in request.weights for c in each.columns if c in names]
        crossed = sorted({*view.points.set_features, *grouping})
        sieve, stage = model.representer_sieve(view, linear, crossed, _named(view, request))
        refit = model.chosen
        if self.undersmooth and stage > refit.stage:
            refit = model.refit(sieve, range(stage, refit.stage - 1, -1))
        model.largest = max(model.largest, refit, key=lambda each: each.dimension)
        model.record(_named(view, request), "refit", sieve, refit.stage)
        return refit

    def _examine(
        self, view: View, name: str, representer: Array, linear: Array, exists: bool
    ) -> None:
        if not exists:
            message = (
                f"overlap is absent for {name}: it depends on terms of the sieve that no row "
                "informs, so the estimate is arbitrary; look for a level in which only one "
                "treatment occurs, or a feature that copies the treatment"
            )
            self.split.notes.warn("overlap", OverlapWarning(message))
        examine_representer(view, name, representer[:, -1], linear[:, -1], 0.0, self.split.notes)

    def _examine_correction(self, request: Request, values: Array, correction: Array) -> None:
        sample = self.split.sample
        mean, gap, size = (
            weighted_mean(each, sample.estimating_weight)
            for each in (values, correction, np.abs(values))
        )
        error = np.sqrt(np.diag(sample.covariance_of_mean(values - mean - correction + gap)))
        if np.any(np.abs(gap) > _LARGEST_CORRECTION * error + 1e-10 * size):
            message = (
                f"the fit behind {request.name} stopped short of solving its score equations, as "
                "it can where the loss has kinks; report summary(method='one_step') instead"
            )
            self.split.notes.warn("sieve scores", ConvergenceWarning(message))


def _named(view: View, request: Request) -> str:
    return request.name + (f" in {view.part.name}" if view.part.name else "")
