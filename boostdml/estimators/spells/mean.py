"""What a survival target's mean needs beyond the paper's recipe: cohorts, and a free hazard."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from boostdml.data.sums import total
from boostdml.estimators.dml import targeting
from boostdml.estimators.dml.methods import Represented, best_loadings
from boostdml.estimators.dml.representer import Representer
from boostdml.estimators.spells.cohorts import Cohorts
from boostdml.estimators.spells.directions import all_directions, young_levels
from boostdml.estimators.spells.follow_up import Stratum, standing_of
from boostdml.estimators.spells.free_hazard import HazardMean
from boostdml.estimators.view import View, read_linear
from boostdml.losses.hazard import TimedHazard
from boostdml.targets.linearized import REFINED, Linearized, Standing
from boostdml.targets.scope import Request, product_of
from objectives.base import Array

_UNSEEN = (
    "nobody was at risk in some periods before the horizon (survived= counts from a later one)"
)


@dataclass
class SpellMean:
    request: Request
    at: int
    """The place of the spells' part among the model's."""
    view: View
    strata: list[Stratum]
    candidates: Sequence[Cohorts]
    size: Array | None = None
    """The first guess at α, once it is known."""
    _last: HazardMean | None = None
    _borrowing: Array | None = None

    @cached_property
    def needed(self) -> float:
        return float(max(each.needed.max() for each in self.strata))

    @cached_property
    def cohorts(self) -> list[Cohorts]:
        """The features with a level that was followed too briefly for this mean, finest first."""
        short = [(int(np.sum(c.is_young & c.are_short(self.needed))), c) for c in self.candidates]
        return [each for count, each in sorted(short, key=lambda pair: -pair[0]) if count]

    @property
    def is_ordinary(self) -> bool:
        """Whether the paper's recipe serves as it is."""
        is_empty = any(each.followed == 0 for each in self.strata)
        return not (isinstance(self.view.part.loss, TimedHazard) or self.cohorts or is_empty)

    def hidden_from_learner(self, linear: Array) -> tuple[View, Array]:
        """The points without their cohorts, and the derivative that α is then learned for."""
        points = self.view.points
        observed = points.observed.copy(order="F") if self.cohorts else points.observed
        for each in self.cohorts:
            if each.feature in points.set_features:
                is_short = each.are_short(self.needed)[each.level_of(points.feature(each.feature))]
                linear = linear * ~is_short[:, None, None]
            else:
                observed[:, each.feature] = each.cuts[len(each.cuts) // 2]
        return replace(self.view, points=replace(points, observed=observed)), linear

    def read(self, views: Sequence[View]) -> tuple[Array, list[Array]]:
        """As ``read_linear`` does."""
        view, loss = views[self.at], self.view.part.loss
        if not isinstance(loss, TimedHazard):
            return read_linear(self.request, views)
        if self._last is None or self._last.view is not view:
            assert self.size is not None
            weights = product_of(self.request.weights, view.n_own)
            spells = loss.positions(view.sample.table)
            balance = self.size[: view.n_own]
            self._last = HazardMean.of(view, loss.timeline, spells, self.strata, weights, balance)
        return self._last.totals.values, [self._last.totals.linear] * len(views)

    def represented(
        self, found: Representer, outer: Array, linear: Array, adjusted: Array
    ) -> tuple[Represented, Represented]:
        """α as it is used, and as diagnostics should see it: before the baseline takes its part.

        ``outer`` is the weight of each point that ``found`` was learned without. ``linear`` is the
        mean's derivative with the baseline held fixed, and ``adjusted`` that from ``read``.
        """
        view, is_young = self.view, any(each.is_young for each in self.strata)
        cohorts = self.cohorts[0] if self.cohorts else None
        borrows = is_young
        if cohorts is not None:
            level = cohorts.level_of(view.points.feature(cohorts.feature))
            is_short = cohorts.are_short(self.needed)[level]
            borrows |= bool(total(np.count_nonzero(linear[is_short])))
            self._borrowing = self._doubt_of_borrowing(cohorts, level, linear)
        learned = found.directions * (1.0 if is_young else outer[:, None])
        moved = targeting.Targeted(view, np.empty(0), bounded=False, is_far=False)
        if len(levels := young_levels(view, self.strata, found.size)):
            moved = targeting.target(view, levels)

        def along(directions: Array, linear: Array, loadings: Array | None = None) -> Represented:
            if loadings is None:
                loadings = best_loadings(view, directions, linear, exact=False)
            targeted = replace(moved, epsilon=np.zeros(len(directions)), is_far=False)
            return Represented(view, linear, directions, loadings, targeted, False, is_solved=False)

        directions = all_directions(
            view, learned, self.strata, found.size, cohorts, borrows, adjusted
        )
        if not (is_young or cohorts):
            return along(directions, adjusted), along(learned, linear, found.loadings)
        # What was learned is then not meant to be the whole of α, and has no scale to judge.
        return along(directions, adjusted), along(np.concatenate([directions, learned]), linear)

    def judged(self, found: Linearized, source: int) -> Linearized:
        """With its standing, and the doubt that no row's influence shows."""
        standing, doubt = standing_of(self.strata), {}
        if self._borrowing is not None:
            doubt[f"borrowing {source}"] = self._borrowing
        if self._last is not None:
            doubt |= self._last.tails
            missing = self._last.least_variance - self._variance(found)
            doubt[f"few events {source}"] = np.sqrt(missing.clip(min=0))
            unseen = (Standing(no_interval=_UNSEEN * int(each)) for each in self._last.is_unseen)
            standing = tuple(map(Standing.of_all, zip(standing, unseen, strict=True)))
        return replace(found, standing=standing, doubt=doubt)

    def _variance(self, found: Linearized) -> Array:
        """Without the part that is due to the size of the group, which is divided out later."""
        sample = self.view.sample
        weights = product_of(tuple(w for w in self.request.weights if w.is_group), sample.n_rows)
        share = self.view.weight[: len(weights)] @ weights
        of_size = np.outer(weights / share - 1, found.value[REFINED])
        return np.diag(sample.covariance_of_mean(found.influence[REFINED] - of_size))

    def _doubt_of_borrowing(self, cohorts: Cohorts, level: Array, linear: Array) -> Array:
        view = self.view
        needed = np.max([each.needed for each in self.strata], axis=0)
        variance = np.zeros(len(needed))
        for at, end in enumerate(needed):
            slopes = total(
                np.bincount(level, view.weight * linear[:, at, 0], len(cohorts.followed))
            )
            for each in np.flatnonzero((slopes != 0) & cohorts.are_short(end)):
                variance[at] += (slopes[each] * cohorts.doubt(int(each), end)) ** 2
        return np.sqrt(variance)
