"""Says which units and cells of a panel are left out, and refuses one with none to estimate."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from boostdml.data.sample import Sample
from boostdml.data.sums import weighted_mean
from boostdml.errors import DataError, ModelWarning, OverlapWarning
from boostdml.guards.arms import few_values
from boostdml.notes import Notes
from objectives.base import Array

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
    messages = list(panel.periods.warnings)
    if always := np.count_nonzero(live & ~panel.has_baseline):
        messages.append(
            f"{always:,} units are treated from the first period, {names[0]}, so they have nothing "
            "to compare with and are left out; if they were never treated, give them a blank"
        )
    eligible = live & panel.has_baseline
    if gappy := np.count_nonzero(eligible & np.isnan(panel.outcome[:, panel.observed]).any(axis=1)):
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


def uncompared_levels(
    sample: Sample, features: list[str], absorbed: list[str], is_treated: Array
) -> Iterator[OverlapWarning]:
    """A level with no comparison unit has no trend to go by, and no weight can show that."""
    live = sample.weight > 0
    error = np.sqrt(sum(1 / sample.effective_units(each) for each in (is_treated, ~is_treated)))
    for name in features:
        column = sample.table.column(name)
        if column.levels is None and name not in absorbed and few_values(column.values) is None:
            continue
        values = np.nan_to_num(column.values, nan=np.inf)
        is_alone = ~np.isin(values, values[live & ~is_treated])
        share = weighted_mean(1.0 * is_alone, sample.weight * is_treated)
        # Were their trends one standard deviation off, the bias would be a quarter of the error.
        if share > error / 4:
            yield OverlapWarning(
                f"{share:.0%} of the units have a value of {name!r} that no comparison unit has, "
                "so their trend is a guess and the interval may not hold; merge its values, leave "
                "out those units, or leave it out if it only tells who is treated"
            )
