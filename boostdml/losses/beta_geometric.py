"""The beta-geometric model of discrete spells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from boostdml.data import checks
from boostdml.data.sample import Sample
from boostdml.data.sums import total
from boostdml.data.table import Table
from boostdml.errors import DataError
from boostdml.guards.spell_misfit import record_fit
from boostdml.losses.base import Workspace
from boostdml.losses.spells import SpellLoss
from objectives.base import Array, Objective
from objectives.beta_geometric import log_survival

if TYPE_CHECKING:
    from boostdml.losses.nuisances import Nuisances


@dataclass(frozen=True, repr=False)
class BetaGeometric(SpellLoss):
    """Each row leaves with its own chance in every period, drawn from Beta(α(x), β(x)).

    The outputs are "log_alpha" and "log_beta", which have nothing to do with the representer α.
    With B the beta function, t the time, δ the event and e the entry:

        hazard     α / (α + β + t − 1)
        survival   S(t) = B(α, β + t) / B(α, β)
        loss       log B(α, β) − log B(α + δ, β + t − δ) + log S(e)

    Censoring and entry must be independent of the lifetime, given the features. Under ``AutoSieve``
    or ``n_folds=1``, a young cohort borrows nothing from older ones.

    Args:
        time: The period in which the row left, or the number of periods that it has completed.
        event: Whether it left.
        entry: The periods that a row had already survived when it could first be seen.
    """

    outputs = ("log_alpha", "log_beta")

    def read_times(self, table: Table, name: str, role: str) -> Array:
        return checks.periods(table, name, role)

    def read_event(self, table: Table) -> Array:
        return checks.flags(table, self.event, "event")

    def hazard_between(self, raw: Array, start: float, end: Array | float) -> tuple[Array, Array]:
        logarithm, slopes = log_survival(raw, end, start)
        return -logarithm, -slopes

    def strata(self, sample: Sample) -> list[Array]:
        spells = self.spells(sample.table)
        self.require_some(sample, spells.event, "no events")
        self.require_some(sample, spells.time - spells.event - spells.entry, "no period survived")
        if np.count_nonzero(spells.life_table(sample.weight)[0]) < 2:
            raise DataError(
                f"time column {self.time!r} shows only one period in {total(sample.n_rows):,.0f} "
                "rows, which cannot tell how the hazard falls; wait for a second period, or model "
                "this one with Logistic, on the rows whose time is not 0"
            )
        return [spells.event]

    def objective(self, table: Table, nuisances: Nuisances) -> Objective:
        return self.spells(table).objective()

    def examine(self, workspace: Workspace, objective: Objective, held_out: Array) -> None:
        sample = workspace.sample
        grouped_by = [name for name in workspace.grouped_by if name not in self.own_columns()]
        record_fit(self, held_out, sample, grouped_by, workspace.notes)
