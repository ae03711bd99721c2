"""The mean of a survival target under ``losses.Hazard``, with the baseline fitted to its own rows.

Each group and arm gets its own baseline where it has rows at risk, the whole table's where it has
none, and a forecast of the two together past the end of the data.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from boostdml.estimators.spells.baseline import ALL_LEFT, Baseline, CauseMix, Totals
from boostdml.estimators.spells.follow_up import Stratum
from boostdml.estimators.spells.late_entry import Entrants
from boostdml.estimators.view import View
from boostdml.learners.algebra import quotient
from boostdml.losses.hazard import TimedHazard
from boostdml.targets.functional import CurveTerm
from boostdml.targets.hazard_curves import (
    CauseBins,
    Curves,
    Schedule,
    first_period,
    read_curves,
    well_followed,
)
from boostdml.targets.tails import Forecast
from objectives.base import Array
from objectives.timeline import Positions, Timeline

_STARTS_FOR_DOUBT = 32
"""The other tails are read at so few starts, as only their mean gap is needed."""
_CAUSE_DOUBT = 2 / 3
"""A mix of causes may stay or drift. This share of the gap, as an error, covers both."""
_LEAST_EMPHASIS = 0.01
"""Of the mean. Where none of the rows that matter was at risk, the others' residuals serve."""


@dataclass(frozen=True)
class _Spliced:
    """A stratum's own baseline, and the whole table's in the cells where that has nobody."""

    own: Baseline
    others: Baseline
    is_own: Array
    """For each cell before the forecast starts."""

    @classmethod
    def of(cls, own: Baseline, everyone: Callable[[], Baseline], end: float) -> _Spliced:
        line, is_own = own.timeline, own.people > 0
        if end > line.times[is_own].max(initial=0):
            is_own[well_followed(own.people, own.pooled) :] = False
        kept = max(np.flatnonzero(is_own).max(initial=0) + 1, first_period(line))
        if not np.any(~is_own & (np.append(0, line.times[:-1]) < end)):
            return cls(own, own, is_own[:kept])
        others = everyone()
        return cls(own, others, is_own[: max(kept, well_followed(others.people, others.pooled))])

    def by_cell(self, name: str) -> Array:
        own, others = (getattr(each, name)[: len(self.is_own)] for each in (self.own, self.others))
        return np.where(self.is_own, own, others)

    def add_error(
        self, on_hazard: Array, ahead: Array, totals: Totals, emphasis: Array | None = None
    ) -> None:
        self.own.add_error(on_hazard * self.is_own[:, None], ahead, totals, emphasis)
        if self.others is not self.own:
            self.others.add_error(on_hazard * ~self.is_own[:, None], ahead, totals, emphasis)


@dataclass
class HazardMean:
    view: View
    timeline: Timeline
    spells: Positions
    totals: Totals
    plain: Array
    """The values before the baselines' errors are added."""
    doubt: dict[str, Array] = field(default_factory=dict)
    """See ``Linearized.doubt``: that of the tails, and of the mix of causes."""
    least_variance: Array = field(default_factory=lambda: np.zeros(1))
    """That of one more event. Rows among which none was seen have no variance of their own."""
    is_unseen: Array = field(default_factory=lambda: np.zeros(1, dtype=bool))
    """Whether a component needs a time inside the data at which nobody was at risk."""

    @classmethod
    def of(
        cls,
        view: View,
        loss: TimedHazard,
        strata: Sequence[Stratum],
        weights: Array,
        balance: Array,
        entrants: Entrants | None,
    ) -> HazardMean:
        """``weights`` are the request's, and ``balance`` holds the inverse propensities."""
        shape = (len(strata[0].term.reach), view.scores.shape[1])
        totals = Totals(np.zeros((len(weights), shape[0])), np.zeros((len(view.points), *shape)))
        spells = loss.positions(view.sample.table)
        mean = cls(view, loss.timeline, spells, totals, np.zeros(totals.values.shape))
        everyone = cache(partial(mean._baseline, np.ones(view.n_own)))
        if entrants is None:
            mean._add_strata(strata, weights, balance, everyone)
            return mean
        baseline = _Spliced.of(mean._baseline(entrants.group), everyone, entrants.entry.max())
        schedule = mean._before_entry(baseline)
        by_kind = loss.timeline.factors(view.scores[: view.n_own]) * schedule.running[spells.first]
        scale, is_free = entrants.scale(by_kind.sum(axis=1))
        scale *= weights
        mean._add_strata(strata, scale, balance, everyone)
        values = np.divide(mean.plain.T, scale, out=np.zeros(mean.plain.T.shape), where=scale != 0)
        centre = entrants.centre(by_kind.sum(axis=1), values.T)
        totals.values[:] += (weights * entrants.coefficient - scale)[:, None] * centre
        departure = (mean.plain - scale[:, None] * centre) * is_free[:, None]
        mean._add_error_of_weights(departure, by_kind, schedule, baseline)
        return mean

    def _add_strata(
        self,
        strata: Sequence[Stratum],
        weights: Array,
        balance: Array,
        everyone: Callable[[], Baseline],
    ) -> None:
        rows = np.flatnonzero(weights)
        for stratum, located in zip(strata, self.view.located, strict=False):
            term = stratum.term.scaled(weights).take(rows)
            own = self._baseline(stratum.rows * balance)
            self._add(term, rows, located[rows], _Spliced.of(own, everyone, stratum.needed.max()))

    def _before_entry(self, baseline: _Spliced) -> Schedule:
        line, hazard, own = self.timeline, self.timeline.hazard.copy(), baseline.by_cell("hazard")
        # Rows that entered later show that a cell in which everyone left can be survived.
        np.copyto(hazard[: len(own)], own, where=own != ALL_LEFT)
        return Schedule(line, line.times, line.kind, hazard)

    def _add_error_of_weights(
        self, departure: Array, by_kind: Array, schedule: Schedule, baseline: _Spliced
    ) -> None:
        """``departure`` is each row's derivative in its hazard until entry, which is ``by_kind``.

        More weight on the rows above the mean raises it, and on those below lowers it. So each
        side answers to the residuals of its own rows, over their chance of having lasted so long.
        That keeps the mix right where θ's patterns in time fit only roughly.
        """
        line, n_own, size = self.timeline, self.view.n_own, len(self.timeline.times)
        slopes = departure[:, :, None] * (by_kind @ line.patterns)[:, None]
        self.totals.linear[:n_own, :, : len(line.names)] += slopes
        factors = line.factors(self.view.scores[:n_own]) * self.view.weight[:n_own, None]
        for side in (departure.clip(min=0), departure.clip(max=0)):
            on_hazard = np.zeros((size, side.shape[1]))
            for kind, factor in enumerate(factors.T):
                entering = np.zeros((size + 1, side.shape[1]))
                np.add.at(entering, self.spells.first, side * factor[:, None])
                later = np.cumsum(entering[:0:-1], axis=0)[::-1]
                on_hazard[line.kind == kind] = later[line.kind == kind]
            emphasis = np.abs(side) * np.exp(-by_kind.sum(axis=1, keepdims=True))
            emphasis += _LEAST_EMPHASIS * emphasis.mean(axis=0)
            behind = -_hazard_behind(schedule, on_hazard)
            baseline.add_error(on_hazard[: len(baseline.is_own)], behind, self.totals, emphasis)

    def _baseline(self, balance: Array) -> Baseline:
        raw = self.view.scores[: self.view.n_own]
        return Baseline.of(self.timeline, self.spells, raw, self.view.sample, balance)

    def _add(self, term: CurveTerm, rows: Array, points: Array, baseline: _Spliced) -> None:
        line, raw, weight = self.timeline, self.view.scores[points], self.view.weight[rows]
        schedule = Schedule.until(
            line, baseline.by_cell("hazard"), np.max(term.start) + term.reach.max()
        )
        factors = _factors_of_survivors(schedule, raw, weight, np.abs(term.factor))
        typical = weight @ factors
        tail = schedule.forecast(typical, baseline.by_cell("people"))
        schedule = schedule.followed_by(tail.hazard, typical)
        mix = None
        if term.cause is not None:
            mix = CauseMix.of(baseline.own, CauseBins.of(schedule, term.reach, typical), term.cause)
        read = partial(
            read_curves, raw=raw, weight=weight, typical=typical, bins=mix.bins if mix else None
        )

        curves = read(term, schedule)
        self.totals.values[rows] += curves.values
        self.plain[rows] += curves.values
        self.totals.linear[points] += curves.slopes
        on_hazard = curves.on_hazard[: schedule.n_seen]
        if tail.alternatives:
            on_past, on_typical = _through_tail(schedule, tail, curves.on_hazard, typical)
            on_hazard = on_hazard + on_past
            slopes = np.tensordot(factors, on_typical[:, :, None] * line.patterns[:, None], 1)
            self.totals.linear[points, :, : len(line.names)] += slopes
            coarse = _with_few_starts(term)
            central = curves if coarse is term else read(coarse, schedule)
            for name, (share, future) in tail.alternatives.items():
                values = read(coarse, schedule.followed_by(future, typical)).values
                self._doubt(name, np.sqrt(share) * (weight @ (values - central.values)))
        ahead = _hazard_ahead(schedule, curves.on_hazard / typical[schedule.kind, None])
        baseline.add_error(on_hazard, ahead, self.totals)
        if mix is not None:
            mix.add_error(curves.on_ratio, self.totals)
            self._doubt("mix of causes", _CAUSE_DOUBT * mix.drift @ curves.on_ratio)
        self._note_thin_cells(
            term, schedule, baseline, curves, weight @ np.abs(term.factor), typical
        )

    def _doubt(self, name: str, move: Array) -> None:
        """The parts of a product are separate outcomes, whose errors must not cancel."""
        name = f"{name} in part {self.view.part.name!r}"
        self.doubt[name] = self.doubt.get(name, 0.0) + move

    def _note_thin_cells(
        self,
        term: CurveTerm,
        schedule: Schedule,
        baseline: _Spliced,
        curves: Curves,
        mass: Array,
        typical: Array,
    ) -> None:
        """``mass`` is the mean's value if everyone stayed for one moment."""
        times, people = schedule.timeline.times, baseline.by_cell("people")
        slopes = np.abs(curves.on_hazard[: len(times)])
        is_read = slopes > 1e-9 * np.abs(curves.on_hazard).max(axis=0)
        is_empty = people == 0
        if not np.ndim(term.start):
            # A curve from the start is that of the rows who lasted until the earliest entry.
            is_empty &= np.cumsum(people) > 0
        self.is_unseen = self.is_unseen | is_read[is_empty].any(axis=0)
        # What one person is worth, where the hazard has no slope to tell it by.
        person = mass * np.exp(-schedule.running[: len(times)] @ typical) / people.clip(min=1)
        in_reach = times[:, None] <= np.max(term.start) + term.reach
        if term.cause is None:
            moves = slopes * baseline.by_cell("one_event")[:, None]
        else:
            moves, is_read = person[:, None], in_reach
        length = np.diff(times, prepend=0)[:, None] * is_read
        usual = (moves * length).sum(axis=0) / length.sum(axis=0).clip(min=1e-300)
        at_the_end = (person * (baseline.by_cell("hazard") == ALL_LEFT)) @ in_reach
        self.least_variance = self.least_variance + np.maximum(usual, at_the_end) ** 2


def _factors_of_survivors(schedule: Schedule, raw: Array, weight: Array, value: Array) -> Array:
    """Each row's factors, scaled so that their mean is that of the rows there when a tail starts.

    The tail continues the history of those rows, not of all, or it would count twice the fall
    in the hazard that comes from the riskiest leaving first.
    """
    factors, seen = schedule.timeline.factors(raw), schedule.n_seen
    lasting = -factors @ schedule.running[seen] * (len(schedule.times) > seen)
    presence = np.exp(lasting - lasting.max()) * value + 1e-300
    return factors * (presence / (weight @ presence))[:, None]


def _through_tail(
    schedule: Schedule, tail: Forecast, on_hazard: Array, typical: Array
) -> tuple[Array, Array]:
    """The derivative, through the forecast, in the past cells' hazard and in ``typical``."""
    seen, scale = schedule.n_seen, typical[schedule.kind, None]
    on_past = tail.on_history(on_hazard[seen:] / scale[seen:], seen) * scale[:seen]
    # The typical row's factors multiply the history, and divide the forecast.
    by_cell = np.vstack([on_past, -on_hazard[seen:]]) * schedule.hazard[:, None] / scale
    on_typical = np.zeros((len(typical), on_past.shape[1]))
    np.add.at(on_typical, schedule.kind, by_cell)
    return on_past, on_typical


def _with_few_starts(term: CurveTerm) -> CurveTerm:
    if len(np.unique(term.start)) <= _STARTS_FOR_DOUBT:
        return term
    marks = np.quantile(term.start, np.linspace(0, 1, _STARTS_FOR_DOUBT), method="lower")
    return replace(term, start=marks[np.searchsorted((marks[1:] + marks[:-1]) / 2, term.start)])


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
    return np.minimum(quotient(pairs, within), schedule.running[-1][:, None])


def _hazard_behind(schedule: Schedule, slopes: Array) -> Array:
    """The mean hazard of each kind before a cell of each kind, in the shape of the one ahead."""
    mass = np.abs(slopes) * schedule.hazard[:, None]
    own = [schedule.kind == kind for kind in range(len(schedule.timeline.patterns))]
    pairs = np.stack([mass[each].T @ schedule.running[:-1][each] for each in own], axis=2)
    return quotient(pairs, np.stack([mass[each].sum(axis=0) for each in own], axis=1)[:, None])
