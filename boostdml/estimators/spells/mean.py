"""What a survival target's mean needs beyond the paper's recipe: cohorts, and a free hazard."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from boostdml.data.sums import total
from boostdml.estimators.dml.methods import Represented
from boostdml.estimators.spells.borrowing import unwitnessed, with_borrowed_shape, with_own_levels
from boostdml.estimators.spells.cohorts import Cohorts
from boostdml.estimators.spells.directions import all_directions
from boostdml.estimators.spells.follow_up import Stratum, standing_of
from boostdml.estimators.spells.free_hazard import HazardMean
from boostdml.estimators.spells.late_entry import Entrants
from boostdml.estimators.view import View
from boostdml.guards.unfollowed import warn_of_unfollowed
from boostdml.learners.engine import CrossFit
from boostdml.losses.hazard import TimedHazard
from boostdml.losses.spells import SpellLoss
from boostdml.targets.linearized import REFINED, Linearized, Standing
from boostdml.targets.scope import Request, product_of
from objectives.base import Array

_UNSEEN = "nobody was at risk in some of its periods; under late entry, pass survived="


@dataclass(frozen=True)
class Doubts:
    """What the rows' influence values do not show of a mean's error."""

    standing: tuple[Standing, ...]
    moves: dict[str, Array] = field(default_factory=dict)
    """See ``Linearized.doubt``."""
    least_variance: Array | None = None


@dataclass(frozen=True)
class SpellMean:
    request: Request
    at: int
    """The place of the spells' part among the model's."""
    view: View
    strata: list[Stratum]
    candidates: Sequence[Cohorts]
    entrants: Entrants | None
    """Where the rows entered late, and the request is for their cohort."""

    def examine_censoring(self) -> None:
        # Young cohorts are unfollowed by design, and their intervals allow for it.
        if self.cohorts or any(each.is_young or np.ndim(each.term.start) for each in self.strata):
            return
        view, loss = self.view, self.view.part.loss
        assert isinstance(loss, SpellLoss)
        sample, notes = view.sample, view.part.workspace.notes
        inside = product_of(self.request.weights, sample.n_rows) * sample.estimating_weight
        horizon = min(self.needed, *(each.followed for each in self.strata))
        spells, rows = loss.spells(sample.table), np.flatnonzero(inside)
        warn_of_unfollowed(self.request.name, horizon, rows, spells, view.points, sample, notes)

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

    @cached_property
    def _cohort(self) -> Array:
        """Of each point in a young cohort that the mean reads, and -1 for the others.

        All of a cohort's rows tell its level, as they do in α. Fitted to one group's alone, it
        would take up what sets that group apart, and noise that no interval shows: one early refund
        would decide how many of a cohort's annual customers renew.
        """
        if not self.cohorts:
            return np.full(len(self.view.points), -1)
        finest = self.cohorts[0]
        cohort = finest.level_of(self.view.points.feature(finest.feature))
        inside = np.any([each.points for each in self.strata], axis=0)
        is_read = total(np.bincount(cohort, inside, len(finest.followed))) > 0
        return np.where((is_read & finest.are_short(self.needed))[cohort], cohort, -1)

    @cached_property
    def borrows(self) -> bool:
        return any(each.is_young for each in self.strata) or bool(total(np.sum(self._cohort >= 0)))

    @property
    def can_learn(self) -> bool:
        """False if a boosted α could tell the young rows from the rest, and so extrapolate."""
        is_set = any(each.feature in self.view.points.set_features for each in self.cohorts)
        return not (any(each.is_young for each in self.strata) or (is_set and self.borrows))

    def without_cohorts(self) -> View:
        """As the learner of α sees the points."""
        points = self.view.points
        observed = points.observed.copy(order="F") if self.cohorts else points.observed
        for each in (each for each in self.cohorts if each.feature not in points.set_features):
            observed[:, each.feature] = each.cuts[len(each.cuts) // 2]
        return replace(self.view, points=replace(points, observed=observed))

    def borrowed(self, model: CrossFit, balance: Array) -> tuple[View, dict[str, float]]:
        """θ, with the young rows' shape taken from older cohorts. This is the targeting step.

        The second result has, by each stratum's name, how far other rows' word moved the level of
        its young rows from that of older cohorts.
        """
        view, young, on_trust = self.view, self._cohort >= 0, {}
        if self.cohorts and self.borrows:
            view, usual = with_borrowed_shape(view, model, self.cohorts, young, self.needed)
            view = with_own_levels(view, self._cohort, len(self.cohorts[0].followed), balance)
            departure = np.zeros(len(young))
            departure[young] = view.scores[young, 0] - usual
            rows, share = unwitnessed(view, self._cohort)
            for each in (each for each in self.strata if not each.is_young):
                weight = (view.weight * balance * each.points)[rows]
                moved, people = total(np.array([weight @ (share * departure[rows]), weight.sum()]))
                on_trust[each.name] = moved / (people or 1.0)
        for each in (each for each in self.strata if each.is_young and each.events):
            view = with_own_levels(view, np.where(each.points, 0, -1), 1, balance)
        return view, on_trust

    def debiased(
        self,
        view: View,
        values: Array,
        linear: Array,
        learned: Array,
        balance: Array,
        on_trust: dict[str, float],
    ) -> tuple[Array, Represented, Doubts]:
        """The rows' terms, and their α. ``values`` and ``linear`` hold the baseline fixed."""
        doubts = Doubts(standing_of(self.strata), self._doubt_of_borrowing(linear))
        if isinstance(loss := view.part.loss, TimedHazard):
            weights = product_of(self.request.weights, view.n_own)
            free = HazardMean.of(
                view, loss, self.strata, weights, balance[: view.n_own], self.entrants
            )
            values, linear = free.totals.values, free.totals.linear
            unseen = (Standing(no_interval=_UNSEEN * int(each)) for each in free.is_unseen)
            standing = tuple(map(Standing.of_all, zip(doubts.standing, unseen, strict=True)))
            doubts = Doubts(standing, doubts.moves | free.doubt, free.least_variance)
        doubts = replace(doubts, moves=doubts.moves | self._doubt_of_trust(linear, on_trust))
        cohorts = self.cohorts[0] if self.cohorts else None
        directions = all_directions(
            view, learned, self.strata, balance, cohorts, self.borrows, linear
        )
        return values, Represented.best(view, linear, directions), doubts

    def with_doubts(self, found: Linearized, doubts: Doubts) -> Linearized:
        moves = dict(doubts.moves)
        if doubts.least_variance is not None:
            missing = (doubts.least_variance - self._variance(found)).clip(min=0)
            names = [each.name for each in self.strata]
            moves[f"few events in {names} of part {self.at}"] = np.sqrt(missing)
        return replace(found, standing=doubts.standing, doubt=moves)

    def _variance(self, found: Linearized) -> Array:
        """Without the part that is due to the size of the group, which is divided out later."""
        sample = self.view.sample
        weights = product_of(tuple(w for w in self.request.weights if w.is_group), sample.n_rows)
        share = self.view.weight[: len(weights)] @ weights
        of_size = np.outer(weights / share - 1, found.value[REFINED])
        return np.diag(sample.covariance_of_mean(found.influence[REFINED] - of_size))

    def _doubt_of_borrowing(self, linear: Array) -> dict[str, Array]:
        """One source for each young cohort, which all the means that read it share."""
        if not self.cohorts:
            return {}
        cohorts, young = self.cohorts[0], np.flatnonzero(self._cohort >= 0)
        slopes = np.zeros((len(cohorts.followed), linear.shape[1]))
        np.add.at(slopes, self._cohort[young], linear[young, :, 0] * self.view.weight[young, None])
        slopes, needed = total(slopes), np.max([each.needed for each in self.strata], axis=0)
        return {
            f"cohort {at} of feature {cohorts.feature} in part {self.at}": slopes[at]
            * [cohorts.doubt(at, end) for end in needed]
            for at in np.flatnonzero(slopes.any(axis=1)).tolist()
        }

    def _doubt_of_trust(self, linear: Array, on_trust: dict[str, float]) -> dict[str, Array]:
        """How far the mean would move if the young rows had taken no level from others.

        It is one source for all cohorts and groups, since what changed one plan's churn may have
        changed it in all. With a free baseline, a horizon that they have reached has none.
        """
        points = {each.name: each.points for each in self.strata}
        moved = sum(points[name] * shift for name, shift in on_trust.items())
        move = total((self.view.weight * (self._cohort >= 0) * moved) @ linear[:, :, 0])
        return {f"level taken on trust in part {self.at}": move} if on_trust else {}
