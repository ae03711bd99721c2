"""What the two losses on spells share: their columns, and the checks of those."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np

from boostdml.data.life_table import Spells
from boostdml.data.sample import Sample
from boostdml.data.sums import gather, total
from boostdml.data.table import Table
from boostdml.errors import DataError
from boostdml.guards.long_tables import refuse_long_table
from boostdml.losses.base import Loss
from boostdml.targets.scope import Scope
from objectives.base import Array


@dataclass(frozen=True, repr=False)
class SpellLoss(Loss):
    time: str
    event: str
    _: KW_ONLY
    entry: str | None = None

    column_fields = ("time", "event", "entry")
    outcome_fields = ("time", "event")
    response_is_raw = False
    is_spell_model = True

    def read_times(self, table: Table, name: str, role: str) -> Array:
        raise NotImplementedError

    def read_event(self, table: Table) -> Array:
        """1 for a row that left, and 0 for one that is still there."""
        raise NotImplementedError

    def hazard_between(self, raw: Array, start: float, end: Array | float) -> tuple[Array, Array]:
        """Each row's log S(start) / S(end), ``(rows,)``, and its slopes in the raw scores."""
        raise NotImplementedError

    def earliest_entry(self, sample: Sample) -> float:
        """The data say nothing of who left before it."""
        if self.entry is None:
            return 0.0
        spells = self.spells(sample.table)
        at_risk = (sample.estimating_weight > 0) & (spells.time > spells.entry)
        return float(min(gather(spells.entry[at_risk].min(initial=np.inf))))

    def spells(self, table: Table) -> Spells:
        time, event = self.read_times(table, self.time, "time"), self.read_event(table)
        fix = (
            "periods count from 1, so if the times are completed periods, add 1 to that of every "
            "row that left, not only these; if they are exact, give these a small time above 0. "
            "Removing them would overstate retention"
        )
        table.refuse(self.time, (time == 0) & (event == 1), "time", "is 0 beside an event", fix)
        entry = np.zeros(table.n_rows)
        if self.entry is not None:
            entry = self.read_times(table, self.entry, "entry")
            fix = (
                "entry must be at most the time, and less than it for a row with an event. Count "
                "both from the true start, so add the entry to all times that count from it. A "
                "row that had left when the records began does not belong in the table"
            )
            late = np.where(event == 1, entry >= time, entry > time)
            table.refuse(self.entry, late, "entry", "is too late", fix)
        return Spells(time, event, entry)

    def rehearse(self, scope: Scope) -> None:
        assert scope.sample is not None
        refuse_long_table(self.spells(scope.sample.table), scope.sample, self.time)

    def require_some(self, sample: Sample, count: Array, fault: str) -> None:
        if total(sample.weight @ count) == 0:
            raise DataError(
                f"event column {self.event!r} and time column {self.time!r} show {fault} in "
                f"{total(sample.n_rows):,.0f} rows; a hazard needs rows that left and rows "
                "that stayed, so check the coding (1 = left) or wait for more data"
            )
