"""The rows of a summary as a reader meets them: with a unit, a basis and their own warnings."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from boostdml.data.table import label
from boostdml.inference.units import Unit
from boostdml.targets.linearized import Key

if TYPE_CHECKING:
    from boostdml.inference.result import Result

Item = TypeVar("Item")
Kind = TypeVar("Kind")


@dataclass(frozen=True)
class Estimate:
    row: int
    name: str
    family: str
    method: str
    key: Key
    horizon: int | None
    value: float
    low: float
    high: float
    p_value: float
    """It tests ``null``, and is NaN for a level."""
    unit: Unit
    null: float | None
    """The value that means no effect. A level, such as retention, has none."""
    is_forecast: bool
    warnings: tuple[str, ...]

    @property
    def has_interval(self) -> bool:
        return not math.isnan(self.low)

    @property
    def is_signed(self) -> bool:
        return self.null == 0

    def place(self, axis: str) -> float:
        """Its horizon, dose or the like."""
        found = [v for name, v in self.key if name == axis and not isinstance(v, str)]
        return found[-1] if found else self.horizon or 0

    def beside(self, axis: str) -> Key:
        """The rest of its key. A group's level is text, so its column may be called "horizon"."""
        return tuple((name, v) for name, v in self.key if name != axis or isinstance(v, str))


def estimates_of(
    result: Result, rows: Sequence[int] | None = None, **options: Any
) -> list[Estimate]:
    """``options`` are those of ``summary``. A simultaneous band is over these rows alone."""
    rows = range(len(result.names)) if rows is None else rows
    table = result._part(rows).summary(**options)
    found = []
    for row, line in zip(np.repeat(rows, len(table) // len(rows)), table.itertuples(), strict=True):
        own = result.details[row]
        found.append(
            Estimate(
                row=int(row),
                name=line.target,
                family=result.families[row],
                method=line.method,
                key=result.keys[row],
                horizon=own["horizon"],
                value=line.estimate,
                low=line.ci_low,
                high=line.ci_high,
                p_value=line.p_value,
                unit=Unit(*own["unit"]),
                null=own["null"],
                is_forecast=own["basis"] == "forecast",
                warnings=tuple(filter(None, own["warning"].split("\n"))),
            )
        )
    return found


def grouped(items: Iterable[Item], kind: Callable[[Item], Kind]) -> dict[Kind, list[Item]]:
    """In the order in which the kinds first appear."""
    found = defaultdict(list)
    for each in items:
        found[kind(each)].append(each)
    return dict(found)


def curve_axis(estimates: Sequence[Estimate]) -> str | None:
    """The horizon or the column along which all the estimates lie, if any."""
    numbers = [{n: v for n, v in each.key if not isinstance(v, str)} for each in estimates]
    for axis in reversed(numbers[0]):
        found = {each.get(axis) for each in numbers}
        if None not in found and len(found) > 1:
            return axis
    return None


def common_decimals(estimates: Sequence[Estimate]) -> int:
    """Those of the typical estimate, so that a column of them lines up."""
    known = [each for each in estimates if each.high > each.low] or estimates
    needed = sorted(each.unit.decimals(each.value, (each.high - each.low) / 2) for each in known)
    return needed[(len(needed) - 1) // 2]


def written(key: Key) -> str:
    return ", ".join(f"{name}={label(level)}" for name, level in key)


def warnings_of_no_row(result: Result) -> list[Warning]:
    """Those that are lost if only each row's own are shown."""
    shown = {line for each in result.details for line in each["warning"].split("\n")}
    beginnings = tuple(shown - {""})
    return [each for each in result.warnings if not str(each).startswith(beginnings)]
