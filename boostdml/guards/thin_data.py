"""Refuses or warns of groups and treatment arms with too few rows or events."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from boostdml.errors import DataError, InfluenceWarning, OverlapWarning
from boostdml.notes import Notes
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.targets.scope import Scope

_FEW_IN_GROUP = 20
_FEW_IN_ARM = 10
_FEW_EVENTS = 5


def examine_group(scope: Scope) -> None:
    sample = scope.sample
    assert sample is not None
    units = sample.units_among(scope.membership * sample.estimating_weight > 0)
    name = ", ".join(each.label for each in scope.weights)
    kind = "rows" if sample.cluster is None else "clusters"
    if units < 2:
        raise DataError(
            f"the group {name} has {units} of the {kind} that carry weight, too few for an "
            "interval; merge it with another group, or bin a continuous column"
        )
    if units < min(_FEW_IN_GROUP, sample.n_units):
        message = (
            f"the group {name} has only {units} {kind}, so its interval may be too narrow; "
            "merge small groups"
        )
        scope.notes.warn("small group", InfluenceWarning(message))


def examine_arm(scope: Scope, arm: Array, name: str, events: Mapping[str, Array]) -> None:
    """Residuals in a small arm are fitted away, so its influence values do not show this."""
    assert scope.sample is not None
    needs = [(arm, _FEW_IN_ARM, name)]
    needs += [(arm & rows, _FEW_EVENTS, f"{name} and {event}") for event, rows in events.items()]
    for rows, least, which in needs:
        if (units := round(scope.sample.effective_units(rows * scope.membership))) < least:
            kind = "rows" if scope.sample.cluster is None else "clusters"
            where = "".join(f" in the group {each.label}" for each in scope.weights)
            message = (
                f"the effect rests on about {units} {kind} with {which}{where}, so its interval "
                "may be far too narrow; add data, or merge small groups"
            )
            scope.notes.warn("small arm", InfluenceWarning(message))


def warn_of_missing_intervals(names: Sequence[str], reasons: Sequence[str], notes: Notes) -> None:
    """``reasons`` is empty for each estimate that has an interval."""
    for reason in dict.fromkeys(filter(None, reasons)):
        rows = [at for at, each in enumerate(reasons) if each == reason]
        others = f" and {len(rows) - 1} more have" if len(rows) > 1 else " has"
        message = (
            f"{names[rows[0]]}{others} no interval, as {reason}. The estimate is only the model's "
            "guess from other rows; wait for more data, or merge the group with another"
        )
        notes.warn(f"no interval: {reason}", OverlapWarning(message), rows)
