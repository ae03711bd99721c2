"""The likelihood of censored spells under a hazard with no assumed shape."""

from __future__ import annotations

from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from objectives.base import Array, Objective
from objectives.timeline import Timeline, running_by_kind
from objectives.validation import non_negative, periods, require


class Hazard(Objective):
    """Minus the log likelihood of a spell whose hazard is Kaplan-Meier's times a row's own factor.

    The outputs weigh the patterns of ``timeline.names``, by which the log of that factor varies
    over time. At zero, every row has the pooled hazard. ``event`` is 0 for a row that is still
    there at ``time``, or else its cause, counted from 1. Each cause after the first adds an output:
    the change in its log odds against the first, among those who leave.

    To score other rows under the same model, pass the ``timeline`` of the training objective.
    """

    has_log_outputs = True

    def __init__(
        self,
        time: ArrayLike,
        event: ArrayLike,
        *,
        entry: ArrayLike | None = None,
        timeline: Timeline | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        time = non_negative(time, "time")
        super().__init__(len(time), weights)
        cause = periods(event, "event", len(time))
        entry = np.zeros(len(time)) if entry is None else non_negative(entry, "entry", len(time))
        expected = "at least the entry (or 0), and more where there is an event"
        require(np.where(cause > 0, time > entry, time >= entry), "time", time, expected)
        if timeline is None:
            if not cause.any():
                raise ValueError("event is 0 in every row; a hazard needs rows that left")
            timeline = Timeline.of(time, cause, entry, np.ones(len(time)))
        n_kinds, n_causes = timeline.shares.shape
        require(cause <= n_causes, "event", cause, f"one of the timeline's {n_causes} causes, or 0")
        self.timeline, self.n_outputs = timeline, timeline.n_outputs
        spells = timeline.positions(time, cause, entry)
        running = running_by_kind(timeline.hazard, timeline.kind, n_kinds)
        self.exposure = running[spells.end] - running[spells.first]
        """The pooled hazard that each row survived in each kind of cell."""
        last = spells.end.clip(max=len(timeline.times) - 1)
        self.cause, self.kind = spells.cause, timeline.kind[last]
        self.last_hazard = timeline.hazard[last].clip(min=1e-12)
        self._given = np.column_stack([time, cause, entry])

    def _as_in(self, training: Self) -> Self:
        time, cause, entry = self._given.T
        moved = Hazard(time, cause, entry=entry, timeline=training.timeline, weights=self.weights)
        return cast(Self, moved)

    def _booster_labels(self) -> tuple[Array, ...]:
        return self._given[:, 0], self._given[:, 1]

    def survival(self, raw: ArrayLike, time: float) -> Array:
        """The chance of being there at a time inside the data, for ``(rows, outputs)`` scores."""
        line = self.timeline
        if not 0 <= time <= line.times[-1]:
            raise ValueError(f"time must be from 0 to {line.times[-1]:g}, where the data end")
        return line.survival(line.factors(np.reshape(raw, (-1, self.n_outputs))), time)

    def _hazards(self, raw: Array) -> tuple[Array, Array, Array]:
        """What each row survived in each kind, the rows that left, and their hazard on leaving."""
        factors, left = self.timeline.factors(raw), np.flatnonzero(self.cause)
        leaving = factors[left, self.kind[left]] * self.last_hazard[left]
        return np.multiply(factors, self.exposure, out=factors), left, leaving

    def _value(self, raw: Array) -> Array:
        survived, left, leaving = self._hazards(raw)
        value = survived @ np.ones(survived.shape[1])
        value[left] -= np.log(-np.expm1(-leaving))
        if self.n_outputs > len(self.timeline.names):
            chances = self.timeline.cause_chances(raw[left], self.kind[left])
            value[left] -= np.log(chances[np.arange(len(left)), self.cause[left] - 1])
        return value

    def _derivatives(self, raw: Array) -> tuple[Array, Array]:
        patterns, size = self.timeline.patterns, len(self.timeline.names)
        slopes, left, leaving = self._hazards(raw)
        bends = slopes.copy()
        pull, bend = leaving_derivatives(leaving)
        slopes[left, self.kind[left]] -= pull
        bends[left, self.kind[left]] += bend
        squares = (patterns[:, :, None] * patterns[:, None, :]).reshape(len(patterns), -1)
        gradient, curvature = slopes @ patterns, (bends @ squares).reshape(len(raw), size, size)
        if more := self.n_outputs - size:
            gradient = np.pad(gradient, [(0, 0), (0, more)])
            curvature = np.pad(curvature, [(0, 0), (0, more), (0, more)])
            chances = self.timeline.cause_chances(raw[left], self.kind[left])[:, 1:]
            gradient[left, size:] = chances - (self.cause[left, None] == np.arange(2, more + 2))
            curvature[left, size:, size:] = chances[:, :, None] * (np.eye(more) - chances[:, None])
        return gradient, curvature


def leaving_derivatives(hazard: Array) -> tuple[Array, Array]:
    """The slope of log(1 − exp(−hazard)) in the log of the hazard, and minus its second slope."""
    pull = hazard / np.expm1(hazard.clip(max=700))
    return pull, (pull * (hazard + pull - 1)).clip(min=0)
