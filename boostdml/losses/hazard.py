"""A hazard with no assumed shape."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import numpy as np

import objectives
from boostdml import limits
from boostdml.data import checks
from boostdml.data.sample import Sample
from boostdml.data.table import Table, label, nearest
from boostdml.errors import DataError
from boostdml.guards.spell_misfit import record_hazard_fit
from boostdml.losses.base import Loss, Workspace
from boostdml.losses.product import Product
from boostdml.losses.spells import SpellLoss
from objectives.base import Array, Objective
from objectives.timeline import Positions, Timeline, cells_by, running_by_kind

if TYPE_CHECKING:
    from boostdml.losses.nuisances import Nuisances


@dataclass(frozen=True, repr=False)
class Hazard(SpellLoss):
    """The chance of leaving in each period, given the features, with no assumed shape.

    A row's hazard is 1 − exp(−λ(t) · exp(Σₖ θₖ(x) · Bₖ(t))), where λ is Kaplan-Meier's for the
    whole table. The patterns B, and so the outputs, come from the table: "level"; "renewal",
    "long_renewal" and "spike", where it has such periods; and "trend" and "bend", over six
    stretches with equal shares of the events, if there are 50 for each. Each cause after the first
    adds its log odds among those who leave. Read the model through targets, and not through these
    outputs.

    Censoring and entry must be independent of the lifetime, given the features. Each group and arm
    has its own curve, so two may cross. A row with time 0 tells the model nothing, but counts in a
    target's average.

    Args:
        time: When the row left, or for how long it has been followed. It may be fractional.
        event: Whether it left, or with ``censored``, why.
        entry: The time that a row had already survived when it could first be seen.
        censored: The value of ``event`` for rows that are still there. Any other is a cause of
            leaving. "" stands for blank and missing values.
    """

    _: KW_ONLY
    censored: str | int | None = None

    outputs = ("level",)
    mixes_outputs = False
    # A plan that cannot be left between renewals has a log hazard that would fall for ever.
    least_gain = 3e-5

    def __post_init__(self) -> None:
        if not (isinstance(self.censored, str | None) or np.isscalar(self.censored)):
            raise TypeError(f"censored must be one value of the event column: {self.censored!r}")

    def read_times(self, table: Table, name: str, role: str) -> Array:
        return checks.times(table, name, role)

    def read_event(self, table: Table) -> Array:
        return (self._causes(table)[0] > 0).astype(float)

    def require_response(self) -> None:
        raise ValueError("a bare Mean() has no meaning for Hazard; use Survival(horizon)")

    def strata(self, sample: Sample) -> list[Array]:
        self.require_some(sample, self.spells(sample.table).event, "no events")
        return [self._causes(sample.table)[0]]

    def timed(self, sample: Sample) -> TimedHazard:
        self.strata(sample)
        spells, (cause, names) = self.spells(sample.table), self._causes(sample.table)
        timeline = Timeline.of(spells.time, cause, spells.entry, sample.weight)
        given = {"entry": self.entry, "censored": self.censored}
        return TimedHazard(self.time, self.event, **given, timeline=timeline, causes=names)  # type: ignore[arg-type]

    def _causes(self, table: Table) -> tuple[Array, tuple[str, ...]]:
        """Each row's cause, counted from 1, or 0 if it is still there; and the causes' names."""
        if self.censored is None:
            fix = "for causes of leaving, name the value of those still there as censored="
            return checks.flags(table, self.event, "event", also=fix), ()
        still, series = label(self.censored), table.series(self.event)
        if not still:
            table = table.with_columns(
                {self.event: series.astype(object).where(series.notna(), "")}
            )
        group, names = checks.groups(table, self.event, "event")
        if still and still not in names:
            raise DataError(
                f"event column {self.event!r} never holds censored={self.censored!r}; "
                f"{nearest(still, names)} (if everyone has left, pass censored='')"
            )
        causes = tuple(name for name in names if name != still)
        limits.require_within(len(causes), limits.CAUSES, f"causes in {self.event!r}", "merge some")
        return np.array([0 if n == still else causes.index(n) + 1 for n in names])[group], causes


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TimedHazard(Hazard):
    """The loss once it has seen a table, whose times and causes decide its outputs."""

    timeline: Timeline
    causes: tuple[str, ...]

    @property
    def output_names(self) -> tuple[str, ...]:
        return (*self.timeline.names, *(f"cause={each}" for each in self.causes[1:]))

    def cause_of(self, table: Table) -> Array:
        cause, names = self._causes(table)
        return np.array([0, *(self.causes.index(n) + 1 for n in names)])[cause] if names else cause

    def positions(self, table: Table) -> Positions:
        spells = self.spells(table)
        return self.timeline.positions(spells.time, self.cause_of(table), spells.entry)

    def hazard_between(self, raw: Array, start: float, end: Array | float) -> tuple[Array, Array]:
        line = self.timeline
        running = running_by_kind(line.hazard, line.kind, len(line.patterns))
        span = running[cells_by(line.times, end)] - running[cells_by(line.times, start)]
        by_kind, slopes = line.factors(raw) * span, np.zeros(raw.shape)
        slopes[:, : len(line.names)] = by_kind @ line.patterns
        return by_kind.sum(axis=1), slopes

    def objective(self, table: Table, nuisances: Nuisances) -> Objective:
        spells = self.spells(table)
        cause = self.cause_of(table)
        return objectives.Hazard(spells.time, cause, entry=spells.entry, timeline=self.timeline)

    def examine(self, workspace: Workspace, objective: Objective, held_out: Array) -> None:
        sample = workspace.sample
        record_hazard_fit(self, held_out, sample, workspace.notes)


def with_timelines(loss: Loss, sample: Sample) -> Loss:
    """The loss that is fitted and saved. It is ``loss`` itself unless that holds a ``Hazard``."""
    if isinstance(loss, Product) and any(isinstance(each, Hazard) for each in loss.parts.values()):
        return Product({name: with_timelines(part, sample) for name, part in loss.parts.items()})
    return loss.timed(sample) if isinstance(loss, Hazard) else loss
