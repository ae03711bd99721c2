"""The beta-geometric model of discrete spells."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import numpy as np

from boostdml.data import checks
from boostdml.data.life_table import Spells
from boostdml.data.sample import Sample
from boostdml.data.sums import total
from boostdml.data.table import Table
from boostdml.errors import DataError
from boostdml.guards.spell_misfit import record_fit
from boostdml.losses.base import Loss, Workspace
from objectives.base import Array, Objective

if TYPE_CHECKING:
    from boostdml.losses.nuisances import Nuisances


@dataclass(frozen=True, repr=False)
class BetaGeometric(Loss):
    """Each row leaves with its own chance in every period, drawn from Beta(α(x), β(x)).

    Args:
        time: The period in which the row left, or the number of periods that it has completed.
        event: Whether it left.
        entry: The periods that a row had already survived when it could first be seen.
    """

    time: str
    event: str
    _: KW_ONLY
    entry: str | None = None

    outputs = ("log_alpha", "log_beta")
    column_fields = ("time", "event", "entry")
    outcome_fields = ("time", "event")
    response_is_raw = False
    is_spell_model = True

    def spells(self, table: Table) -> Spells:
        time = checks.periods(table, self.time, "time")
        event = checks.flags(table, self.event, "event")
        fix = "periods count from 1, so a row that left in its first period has time 1"
        table.refuse(self.time, (time == 0) & (event == 1), "time", "is 0 beside an event", fix)
        entry = np.zeros(table.n_rows)
        if self.entry is not None:
            entry = checks.periods(table, self.entry, "entry")
            fix = "entry must be at most the time, and less than it for a row with an event"
            table.refuse(self.entry, entry > time - event, "entry", "is too late", fix)
        return Spells(time, event, entry)

    def strata(self, sample: Sample) -> list[Array]:
        spells = self.spells(sample.table)
        survived = spells.time - spells.event - spells.entry
        for count, fault in ((spells.event, "no events"), (survived, "no period survived")):
            if total(sample.weight @ count) == 0:
                raise DataError(
                    f"event column {self.event!r} and time column {self.time!r} show {fault} in "
                    f"{total(sample.n_rows):,.0f} rows; a hazard needs rows that left and rows "
                    "that stayed, so check the coding (1 = left) or wait for more data"
                )
        if np.count_nonzero(spells.life_table(sample.weight)[0]) < 2:
            raise DataError(
                f"time column {self.time!r} shows only one period in {total(sample.n_rows):,.0f} "
                "rows, which cannot tell how the hazard falls; wait for a second period, or model "
                "this one with Logistic"
            )
        return [spells.event]

    def events(self, table: Table, scale: str) -> dict[str, Array]:
        return {f"{self.event}=1": self.spells(table).event == 1}

    def objective(self, table: Table, nuisances: Nuisances) -> Objective:
        return self.spells(table).objective()

    def examine(self, workspace: Workspace, objective: Objective, held_out: Array) -> None:
        sample = workspace.sample
        grouped_by = [name for name in workspace.grouped_by if name not in self.own_columns()]
        record_fit(self.spells(sample.table), held_out, sample, grouped_by, workspace.notes)
