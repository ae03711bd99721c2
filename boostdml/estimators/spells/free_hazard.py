"""The mean of a survival target under ``losses.Hazard``, with the baseline fitted to its own rows.

Each group and arm gets its own baseline where it has rows at risk, the whole table's where it has
none, and a forecast of the two together past the end of the data.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from boostdml.estimators.spells.baseline import Baseline, CauseMix, Totals
from boostdml.estimators.spells.follow_up import Stratum
from boostdml.estimators.view import View
from boostdml.targets.functional import CurveTerm
from boostdml.targets.hazard_curves import Bands, Schedule, read_curves
from objectives.base import Array
from objectives.timeline import Positions, Timeline


@dataclass
class HazardMean:
    view: View
    timeline: Timeline
    spells: Positions
    totals: Totals
    tails: dict[str, Array] = field(default_factory=lambda: defaultdict(float))  # type: ignore[arg-type]
    """How far each other tail would move the mean, as a standard deviation."""
    least_variance: Array = field(default_factory=lambda: np.zeros(1))
    """That of one more event. Rows among which none was seen have no variance of their own."""
    is_unseen: Array = field(default_factory=lambda: np.zeros(1, dtype=bool))
    """Whether a component needs a time before the end of the data at which nobody was at risk."""

    @classmethod
    def of(
        cls,
        view: View,
        timeline: Timeline,
        spells: Positions,
        strata: Sequence[Stratum],
        weights: Array,
        balance: Array,
    ) -> HazardMean:
        """``weights`` are the request's, and ``balance`` holds the inverse propensities."""
        shape = (len(strata[0].term.reach), view.scores.shape[1])
        totals = Totals(np.zeros((len(weights), shape[0])), np.zeros((len(view.points), *shape)))
        mean, rows = cls(view, timeline, spells, totals), np.flatnonzero(weights)
        for stratum, located in zip(strata, view.located, strict=True):
            term = stratum.term.scaled(weights).take(rows)
            mean._add(term, rows, located[rows], mean._baseline(stratum.rows * balance))
        return mean

    def _baseline(self, balance: Array) -> Baseline:
        raw = self.view.scores[: self.view.n_own]
        return Baseline.of(self.timeline, self.spells, raw, self.view.sample, balance)

    @cached_property
    def _everyone(self) -> Baseline:
        return self._baseline(np.ones(self.view.n_own))

    def _add(self, term: CurveTerm, rows: Array, points: Array, own: Baseline) -> None:
        line, raw, weight = self.timeline, self.view.scores[points], self.view.weight[rows]
        end = np.max(term.start) + term.reach.max()
        is_own = own.people > 0
        needs_others = np.any(~is_own & (np.append(0, line.times[:-1]) < end))
        others = self._everyone if needs_others else own
        people = np.where(is_own, own.people, others.people)
        schedule = Schedule.until(line, np.where(is_own, own.hazard, others.hazard), end)
        seen = schedule.n_seen

        # The history that a tail continues is that of the rows who would be there at its start.
        factors = line.factors(raw)
        lasting = (
            -factors @ schedule.running[seen] if len(schedule.times) > seen else np.zeros(len(raw))
        )
        presence = np.exp(lasting - lasting.max()) * np.abs(term.factor) + 1e-300
        factors *= presence[:, None] / (weight @ presence)
        typical = weight @ factors
        tail = schedule.forecast(typical, people)
        schedule = schedule.followed_by(tail.hazard, typical)

        mix = None
        if term.cause is not None:
            mix = CauseMix.of(own, Bands.of(schedule, term.reach, typical), term.cause)
        bands = None if mix is None else mix.bands
        curves = read_curves(term, schedule, raw, weight, typical, bands)
        self.totals.values[rows] += curves.values
        self.totals.linear[points] += curves.slopes
        for name, (share, future) in tail.alternatives.items():
            other = schedule.followed_by(future, typical)
            values = read_curves(term, other, raw, weight, typical, bands).values
            self.tails[name] += np.sqrt(share) * (weight @ (values - curves.values))

        on_hazard, scale = curves.on_hazard[:seen], typical[schedule.kind, None]
        if tail.alternatives:
            on_future = curves.on_hazard[seen:]
            on_past = tail.on_history(on_future / scale[seen:], seen) * scale[:seen]
            on_hazard = on_hazard + on_past
            # The typical row's factors multiply the history, and divide the forecast.
            by_cell = np.vstack([on_past, -on_future]) * schedule.hazard[:, None] / scale
            on_typical = np.zeros((len(typical), on_past.shape[1]))
            np.add.at(on_typical, schedule.kind, by_cell)
            slopes = np.tensordot(factors, on_typical[:, :, None] * line.patterns[:, None], 1)
            self.totals.linear[points, :, : len(line.names)] += slopes
        ahead = _hazard_ahead(schedule, curves.on_hazard / scale)
        own.add_error(on_hazard * is_own[:, None], ahead, self.totals)
        if needs_others:
            others.add_error(on_hazard * ~is_own[:, None], ahead, self.totals)

        moves = (
            np.abs(curves.on_hazard[:seen])
            * np.where(is_own, own.one_more, others.one_more)[:, None]
        )
        if mix is not None:
            mix.add_error(curves.on_ratio, self.totals)
            present = np.exp(-schedule.running[:seen] @ typical) * abs(np.sum(weight * term.factor))
            moves = (present / people.clip(min=1))[:, None] * (line.times[:, None] <= term.reach)
        self.least_variance = self.least_variance + moves.max(axis=0) ** 2
        asked = np.abs(curves.on_hazard[:seen]) > 1e-9 * np.abs(curves.on_hazard).max(axis=0)
        self.is_unseen = self.is_unseen | asked[people == 0].any(axis=0)


def _hazard_ahead(schedule: Schedule, slopes: Array) -> Array:
    """The mean hazard of each kind between a cell of each kind and the times that a target reads.

    ``slopes`` is the target's in each cell's hazard, which is its weight on all later times.
    """
    n_kinds = len(schedule.timeline.patterns)
    mass = np.abs(slopes) * schedule.hazard[:, None]
    before = (schedule.running[:-1] + schedule.running[1:]) / 2
    own = [schedule.kind == kind for kind in range(n_kinds)]
    pairs = np.stack([mass[each].T @ before[each] for each in own], axis=1)
    within = np.stack([mass[each].sum(axis=0) for each in own], axis=1)[:, None]
    ahead = np.divide(pairs, within, out=np.zeros(pairs.shape), where=within > 0)
    return np.minimum(ahead, schedule.running[-1][:, None])
