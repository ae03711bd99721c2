"""Says which units and cells of a panel are left out, and refuses one with none to estimate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from boostdml.errors import DataError, ModelWarning
from boostdml.notes import Notes

if TYPE_CHECKING:
    from boostdml.panels.panel import Cell, Panel


def usable_cells(panel: Panel, comparison: str, notes: Notes) -> list[Cell]:
    """Those with units on both sides."""
    live, names = panel.sample.weight > 0, panel.periods.names
    every = list(panel.cells(comparison))
    if not every:
        raise DataError(
            f"no unit is first treated after the first period, {names[0]}, and by the last, "
            f"{names[-1]}; first_treated must hold a period, and not a 0/1 flag"
        )
    if comparison == "never" and not np.any(live & (panel.cohort == panel.n_periods)):
        raise DataError(
            "every unit is treated by the last period; write never treated as a blank, 0 or "
            "infinity or, if there are none, use comparison='not_yet'"
        )
    cells = [each for each in every if each.is_usable]
    if not any(each.period >= each.cohort for each in cells):
        raise DataError(
            "no cohort is seen both just before its treatment and after it, beside units that "
            "were untreated then; add periods, or units that were treated later or never"
        )
    messages = list(panel.periods.doubts)
    if always := np.count_nonzero(live & (panel.cohort == 0)):
        messages.append(
            f"{always:,} units are treated from the first period, {names[0]}, so they have nothing "
            "to compare with and are left out; if they were never treated, give them a blank"
        )
    eligible = live & (panel.cohort > 0)
    if gappy := np.count_nonzero(eligible & np.isnan(panel.outcome).any(axis=1)):
        used = np.any([each.treated | each.comparison for each in cells], axis=0)
        messages.append(
            f"{gappy:,} of {eligible.sum():,} units lack an outcome in some period. Each cell uses "
            f"the units seen in both of its periods, and {np.sum(eligible & ~used):,} are in none; "
            "this is biased if being seen depends on how a unit's outcome changed"
        )
    if lost := [each for each in every if not each.is_usable]:
        messages.append(
            f"{len(lost)} of {len(every)} cells, such as the cohort of {names[lost[0].cohort]} in "
            f"{names[lost[0].period]}, have no treated or no comparison units and are left out of "
            "the averages"
        )
    kept = {each.cohort for each in cells if each.period >= each.cohort}
    if absent := sorted({each.cohort for each in every} - kept):
        listed = ", ".join(names[each] for each in absent)
        messages.append(f"the cohorts of {listed} have no cell after treatment, and so no effect")
    for message in messages:
        notes.warn(message, ModelWarning(message))
    return cells
