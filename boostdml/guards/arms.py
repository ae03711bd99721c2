"""Finds the rows that each arm of a mean rests on, within its group."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from boostdml.data import checks
from boostdml.data.features import FEW_VALUES, Feature
from boostdml.data.points import Setting
from boostdml.data.sample import Sample
from boostdml.data.sums import gather, total
from boostdml.data.table import Table
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.losses.base import Loss
    from boostdml.targets.scope import Scope


@dataclass(frozen=True)
class Arm:
    read: Array
    """Marks the rows for which the mean reads the model in this arm."""
    seen: Array
    """Marks the rows that were in it."""
    labels: tuple[str, ...] = ()

    def narrowed(self, read: Array | bool, seen: Array, name: str) -> Arm:
        return Arm(self.read & read, self.seen & seen, (*self.labels, name))


def arms_under(scope: Scope, setting: Setting, whole: Arm) -> list[Arm]:
    """One for each level that the setting gives. A dose has none, as nearby values inform it."""
    arms, table = [whole], scope.observed
    for column, value in setting.items():
        feature = Feature.learn(table, column)
        observed, chosen = feature.encode(table), feature.encode_setting(value, table.n_rows)
        levels = few_values(chosen[whole.read])
        if feature.levels is None:
            assert scope.sample is not None
            present = few_values(observed[scope.sample.weight > 0])
            if present is None or levels is None or not np.isin(levels, present).all():
                continue
        if levels is not None:
            names = [*map(feature.name_of, levels)]
            arms = [
                arm.narrowed(chosen == level, observed == level, f"{column}={name}")
                for arm in arms
                for level, name in zip(levels, names, strict=True)
            ]
    return [arm for arm in arms if total(np.count_nonzero(arm.read))]


def arms_of_cause(loss: Loss, sample: Sample, column: str, arms: list[Arm]) -> Iterator[Arm]:
    """An effect loss compares the two levels of its treatment or instrument for every row."""
    values, live = loss.numbers(sample.table, column), sample.weight > 0
    levels = loss.arm_levels if column == loss.own_columns()[1] else (0, 1)
    for arm in arms:
        if checks.is_binary(values[live]):
            for code, level in enumerate(levels):
                yield arm.narrowed(True, values == code, f"{column}={level}")
        else:
            yield arm


def numbers_in(table: Table, name: str) -> Array:
    """NaN where the column has none."""
    column = table.column(name)
    return column.values if column.levels is None else column.recode(checks.as_number)


def few_values(values: Array) -> Array | None:
    """The distinct values, or None if there are too many of them to be levels."""
    # The first rows settle it for most doses, which saves sorting them.
    own = np.unique(values[:1000])
    own = own if len(own) > FEW_VALUES + 1 else np.unique(values)
    found = np.unique(np.concatenate(gather(own[: FEW_VALUES + 2])))
    found = found[~np.isnan(found)]
    return found if len(found) <= FEW_VALUES else None
