"""The estimates of one target that share a unit, and so a table and a picture."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np

from boostdml.data.table import label
from boostdml.inference.estimates import Estimate, common_decimals, curve_axis, grouped
from boostdml.targets.linearized import Key
from boostdml.wording.meaning import Meaning
from objectives.base import Array

FEW = 4
"""So many estimates get a sentence each. Of more, the highest and the lowest do."""


@dataclass(frozen=True)
class Block:
    estimates: Sequence[Estimate]
    meaning_at: Callable[[Key], Meaning]
    period: str = "period"
    observed: Mapping[int, Array] = field(default_factory=dict)
    """Kaplan-Meier's times and shares, for the rows of survival."""

    @classmethod
    def all_of(
        cls,
        estimates: Sequence[Estimate],
        meaning_at: Callable[[Key], Meaning],
        period: str,
        observed: Mapping[int, Array],
    ) -> list[Block]:
        # The words know more than the fit did, such as the period that a spec names.
        def with_unit(each: Estimate) -> Estimate:
            meaning = meaning_at(each.key)
            p_value = each.p_value if meaning.null == each.null else np.nan
            return replace(each, unit=meaning.unit, null=meaning.null, p_value=p_value)

        found = grouped(map(with_unit, estimates), lambda each: (each.unit, each.null))
        return [cls(each, meaning_at, period, observed) for each in found.values()]

    @cached_property
    def shared(self) -> Key:
        """The part of the key that all the estimates have."""
        return tuple(compress(self.estimates[0].key, self._is_shared))

    @cached_property
    def _is_shared(self) -> list[bool]:
        """By place in the key, since one column may name both the arms and the groups."""
        entries = zip(*(each.key for each in self.estimates), strict=True)
        return [len(set(each)) == 1 for each in entries]

    @cached_property
    def meaning(self) -> Meaning:
        return self.meaning_at(self.shared)

    @cached_property
    def axis(self) -> str | None:
        return curve_axis(self.estimates)

    @cached_property
    def decimals(self) -> int:
        return common_decimals(self.estimates)

    def decimals_of(self, estimate: Estimate) -> int:
        """More than the others have, if those would round its interval away."""
        unit, margin = estimate.unit, (estimate.high - estimate.low) / 2
        if not 0 < margin < np.inf:
            return self.decimals
        first_digit = -int(np.floor(np.log10(margin * unit.factor)))
        return max(self.decimals, min(first_digit, unit.decimals(estimate.value, margin)))

    @property
    def is_retention(self) -> bool:
        return self.estimates[0].row in self.observed

    @cached_property
    def series(self) -> dict[str, list[Estimate]]:
        """The estimates of each group or arm, along the axis if there is one."""
        return grouped(self.estimates, self.label)

    def label(self, estimate: Estimate) -> str:
        return ", ".join(label(level) for _, level in self._own(estimate))

    @property
    def dimensions(self) -> list[str]:
        """What tells the series apart, such as the column of their groups."""
        return [self.title_of(name, level) for name, level in self._own(self.estimates[0])]

    @property
    def axis_title(self) -> str:
        assert self.axis is not None
        return self.title_of(self.axis, next(v for n, v in self.estimates[0].key if n == self.axis))

    def title_of(self, name: str, level: object) -> str:
        if isinstance(level, int):
            return f"{self.period}s"
        if name == "event_time":
            return "time since treatment"
        is_rank = name == "q" and isinstance(level, float) and 0 < level < 1
        return "quantile (q)" if is_rank else str(name)

    def seen(self, estimate: Estimate) -> float | None:
        """Kaplan-Meier's answer to the same question, if the group was followed for so long."""
        times, shares = self.observed.get(estimate.row, np.empty((2, 0)))
        return next(iter(shares[times == estimate.horizon].tolist()), None)

    @cached_property
    def headlines(self) -> list[list[Estimate]]:
        """The estimates at the few places on the axis that tell the most."""
        if (axis := self.axis) is None:
            return [list(self.estimates)]
        at = grouped(sorted(self.estimates, key=lambda e: e.place(axis)), lambda e: e.place(axis))
        # Everyone is there at the start, which is no news.
        every = [own for place, own in at.items() if place or not self.is_retention]
        if len(self.estimates) <= FEW:
            return every
        needed = len(self.series) / (1 if len(self.series) <= FEW else 2)
        firm = [own for own in every if sum(map(is_firm, own)) >= needed] or every
        if len(self.series) > FEW / 2:
            return [firm[-1]]
        first, middle, last = firm[0], firm[(len(firm) - 1) // 2], firm[-1]
        chosen = [first, middle, last] if len(self.series) == 1 else [first, last]
        if any(each.is_forecast for each in every[-1]):
            chosen = [last, every[-1]]
        elif self.axis_title == f"{self.period}s":
            # Little has happened by the first horizon.
            chosen = [middle, last]
        return list({id(each): each for each in chosen}.values())

    def _own(self, estimate: Estimate) -> Key:
        varying = tuple(compress(estimate.key, [not each for each in self._is_shared]))
        return varying if self.axis is None else replace(estimate, key=varying).beside(self.axis)


def is_firm(estimate: Estimate) -> bool:
    return estimate.has_interval and not estimate.is_forecast
