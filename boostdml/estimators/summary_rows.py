"""What each row of a summary stands for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boostdml.data.table import label
from boostdml.losses.base import Loss
from boostdml.losses.regression import Logistic
from boostdml.targets.base import Arithmetic, By, Target
from boostdml.targets.contrasts import Contrasts, Ratio
from boostdml.targets.curves import CurveTarget
from boostdml.targets.effects import Effect, Policy
from boostdml.targets.linearized import Key
from boostdml.targets.means import Mean
from boostdml.targets.survival import CurveSum, Incidence, Survival


@dataclass(frozen=True)
class SummaryRow:
    name: str
    target_name: str
    target: Target
    key: Key
    has_failed: bool = False

    @property
    def groups(self) -> Key:
        grouped_by = self.target.grouped_by()
        return tuple(
            (c, level) for c, level in self.key if c in grouped_by and isinstance(level, str)
        )

    @property
    def horizon(self) -> int | None:
        """Its own from a list, or else the one that all the target's curves share."""
        listed = [level for _, level in self.key if isinstance(level, int)]
        shared = {np.ravel(each.horizon)[0] for each in self.curves}
        found = listed[0] if listed else shared.pop() if len(shared) == 1 else None
        return None if found is None else int(found)

    @property
    def curves(self) -> list[CurveSum]:
        return _curves(self.target)

    def is_share(self, loss: Loss) -> bool:
        """A plain mean of chances keeps a symmetric interval. A curve's point has few events."""
        is_plain_mean = not self.curves and not any(isinstance(v, float) for _, v in self.key)
        return range_of(self.target, loss) == "share" and not is_plain_mean

    @property
    def survival(self) -> Survival | None:
        """The target, if it is survival from the start, in the table or in a group."""
        if self.has_failed:
            return None
        inner = self.target
        while isinstance(inner, By):
            inner = inner.of
        return inner if isinstance(inner, Survival) and inner.survived is None else None


def summary_rows(
    targets: Sequence[tuple[str | None, Target]], keys: Sequence[Sequence[Key]]
) -> list[SummaryRow]:
    """``keys`` holds those of each target."""
    rows, seen = [], Counter[str]()
    for (given, target), components in zip(targets, keys, strict=True):
        for key in components:
            where = ", ".join(f"{column}={label(level)}" for column, level in key)
            name = (
                target.describe(key) if given is None else given + (f"[{where}]" if where else "")
            )
            seen[name] += 1
            name = name if seen[name] == 1 else f"{name} #{seen[name]}"
            rows.append(SummaryRow(name, target_name(given, target), target, key))
    return rows


def target_name(given: str | None, target: Target) -> str:
    return repr(target) if given is None else str(given)


def _curves(target: Target) -> list[CurveSum]:
    own = [target] if isinstance(target, CurveSum) else []
    return own + [curve for each in target.inner() for curve in _curves(each)]


def has_positive_divisors(target: Target, loss: Loss) -> bool:
    """Whether all that it divides by is positive by its nature, as a share or a rate is."""
    divisor: Target | float = 1.0
    if isinstance(target, Arithmetic) and target.operation in ("/", "**"):
        divisor = target.right if target.operation == "/" else target.left
    elif isinstance(target, Ratio):
        divisor = target.denominator
    elif isinstance(target, Effect | Contrasts) and target.scale == "ratio":
        divisor = target.of
    is_positive = not isinstance(divisor, Target) or bool(range_of(divisor, loss))
    return is_positive and all(has_positive_divisors(inner, loss) for inner in target.inner())


def range_of(target: Target, loss: Loss) -> str:
    """Is "share" between 0 and 1, "positive", or "". A subclass may be in other units."""
    while isinstance(target, By | Policy | CurveTarget):
        target = target.of
    if isinstance(target, Arithmetic) and (target.left, target.operation) == (1, "-"):
        is_rest = isinstance(target.right, Target) and range_of(target.right, loss) == "share"
        return "share" if is_rest else ""
    if type(target) in (Survival, Incidence):
        return "share"
    if type(target) is not Mean or target.output is not None:
        return ""
    parts = [loss.part(name)[0] for name in target.part_names]
    if all(isinstance(each, Logistic) for each in parts):
        return "share"
    return "positive" if all(each.response_is_exponential for each in parts) else ""
