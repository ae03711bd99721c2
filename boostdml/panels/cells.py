"""Each cell's effect: its cohort's change, less the change that it would have had untreated.

The second is a mean over the cohort of a model that only the comparison units inform, which
``AutoDML`` debiases. No model of the cohort's own outcomes is needed, so it may be one unit.
"""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from boostdml import limits
from boostdml.data.table import Table
from boostdml.errors import DataError, InferenceWarning, OverlapWarning
from boostdml.estimators.autodml import AutoDML
from boostdml.guards.panels import uncompared_levels
from boostdml.inference.diagnostics import without_position
from boostdml.losses.product import Product
from boostdml.losses.regression import PseudoOutcome
from boostdml.panels.panel import Cell, Panel
from boostdml.targets.base import Target
from boostdml.targets.linearized import Key, Linearized
from boostdml.targets.means import Mean
from boostdml.targets.scope import RowWeight, Scope
from objectives.base import Array

_TREATED, _COMPARED = "in the cohort", "in the comparison"


@dataclass(frozen=True)
class CellEffect:
    cell: Cell
    value: float
    influence: Array
    """Of each unit of the whole panel."""
    between_repeats: float = 0.0
    """The variance that is due to the choice of folds."""
    warnings: Sequence[InferenceWarning] = ()


@dataclass(frozen=True, repr=False)
class _UntreatedChange(Target):
    of: Target
    period: str

    is_plain = False

    def estimate(self, scope: Scope) -> Linearized:
        cohort = RowWeight(scope.observed.column(_TREATED).values, (_TREATED,), "cohort", True)
        return self.of.estimate(replace(scope, weights=(cohort,), shows_balance=False))

    def describe(self, key: Key = ()) -> str:
        return f"the untreated trend to {self.period!r}"


def cell_effects(
    panel: Panel, cells: Sequence[Cell], features: list[str], arguments: Mapping[str, Any]
) -> list[CellEffect]:
    """``arguments`` are ``AutoDML``'s. Cells with the same units and features share one fit."""
    alike: dict[object, list[Cell]] = defaultdict(list)
    for cell in cells:
        base = cell.base if panel.changing else None
        alike[cell.treated.tobytes(), cell.comparison.tobytes(), base].append(cell)
    found = [each for own in alike.values() for each in _together(panel, own, features, arguments)]
    return sorted(found, key=lambda each: (each.cell.cohort, each.cell.period))


def _together(
    panel: Panel, cells: list[Cell], features: list[str], arguments: Mapping[str, Any]
) -> list[CellEffect]:
    treated, comparison = cells[0].treated, cells[0].comparison
    changes = [panel.outcome[:, each.period] - panel.outcome[:, each.base] for each in cells]
    untreated = [
        _plain_mean(panel, cell, comparison, c) for cell, c in zip(cells, changes, strict=True)
    ]
    # Where all comparison units changed alike, the features have nothing to explain.
    varied = [at for at, each in enumerate(changes) if features and np.ptp(each[comparison])]
    for start in range(0, len(varied), limits.OUTPUTS):
        batch = varied[start : start + limits.OUTPUTS]
        adjusted = _adjusted(panel, [(cells[at], changes[at]) for at in batch], features, arguments)
        for at, effect in zip(batch, adjusted, strict=True):
            untreated[at] = effect
    observed = (
        _plain_mean(panel, cell, treated, c) for cell, c in zip(cells, changes, strict=True)
    )
    return [
        replace(
            without, value=seen.value - without.value, influence=seen.influence - without.influence
        )
        for seen, without in zip(observed, untreated, strict=True)
    ]


def _plain_mean(panel: Panel, cell: Cell, units: Array, change: Array) -> CellEffect:
    share, change = panel.sample.mean(1.0 * units), np.where(units, change, 0.0)
    mean = panel.sample.mean(change) / share
    return CellEffect(cell, float(mean), units * (change - mean) / share)


def _adjusted(
    panel: Panel,
    changes: list[tuple[Cell, Array]],
    features: list[str],
    arguments: Mapping[str, Any],
) -> list[CellEffect]:
    first, names = changes[0][0], panel.periods.names
    units = np.flatnonzero(first.treated | first.comparison)
    is_treated = first.treated[units]
    columns = {_TREATED: 1.0 * is_treated, _COMPARED: 1.0 * ~is_treated}
    parts, targets = {}, []
    for cell, change in changes:
        # A part's name may have no dot.
        name = f"the change by {names[cell.period]}".replace(".", ",")
        # The cohort's rows have no weight in the loss, and get values that look like the others'.
        filling = np.resize(change[first.comparison], len(units))
        columns[name] = np.where(is_treated, filling, change[units])
        parts[name] = PseudoOutcome(name, pseudo_weight=_COMPARED)
        targets.append(_UntreatedChange(Mean(at={_TREATED: 0}, part=name), names[cell.period]))
    rows, design = panel.row[units, first.base], (arguments["weights"], arguments["clusters"])
    read = {
        c: panel.table.series(c).iloc[rows].array for c in (*features, *design) if c is not None
    }
    table = pd.DataFrame(read | columns, index=np.take(panel.units, units))
    n_folds = min(arguments["n_folds"], panel.sample.take(units).n_units)
    model = AutoDML(Product(parts), targets, features, **{**arguments, "n_folds": n_folds})
    try:
        with warnings.catch_warnings(action="ignore", category=InferenceWarning):
            result = model.fit(table).result_
    except DataError as error:
        raise DataError(
            f"among the cohort of {names[first.cohort]} and its comparison units, {error}"
        ) from None
    influence = np.zeros((len(first.treated), len(changes)))
    influence[units] = result.influence
    of_rows = panel.sample.take(units).covariance_of_mean(influence[units])
    influence /= panel.sample.mean(1.0 * (first.treated | first.comparison))
    further = np.diag(result.covariance - of_rows).clip(min=0)
    values = result.values[result.method]
    # The trend makes only a part of an effect's variance, so a unit that dominates it may be
    # harmless. Dominant units are sought in the effect itself, as they are without features.
    raised = [_reworded(each) for each in result.warnings if not _names_a_row(each)]
    absorbed = list(result.diagnostics.fixed_effects.get("column", ()))
    sample = replace(panel.sample.take(units), table=Table.of(table))
    raised = [*uncompared_levels(sample, features, absorbed, is_treated), *raised]
    return [
        CellEffect(cell, float(values[at]), influence[:, at], float(further[at]), raised)
        for at, (cell, _) in enumerate(changes)
    ]


def _names_a_row(warning: InferenceWarning) -> bool:
    return without_position(str(warning)) != str(warning)


def _reworded(warning: InferenceWarning) -> InferenceWarning:
    """The usual remedies for poor overlap change a target, which here is not the user's to set."""
    if not isinstance(warning, OverlapWarning):
        return type(warning)(str(warning).replace(f"the effect of {_TREATED!r}", "the effect"))
    return OverlapWarning(
        "some units have hardly any comparison units like them, so their trend is extrapolated "
        "and the interval may not hold; leave out features that only predict the treatment, or "
        "keep the kinds of unit that are found on both sides"
    )
