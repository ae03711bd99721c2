"""Comparisons that an experiment reports: every arm against a control, and ratios."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from boostdml import limits
from boostdml.data import checks
from boostdml.data.arguments import require_choice
from boostdml.data.features import Feature
from boostdml.data.sums import total
from boostdml.data.table import label, nearest
from boostdml.errors import DataError
from boostdml.targets.base import Target
from boostdml.targets.effects import SCALES, Effect
from boostdml.targets.linearized import Key, Linearized, side_by_side
from boostdml.targets.means import Mean
from boostdml.targets.scope import Scope


@dataclass(frozen=True, repr=False)
class Contrasts(Target):
    """The effect of every other arm against the control, each averaged over all rows.

    Args:
        treatment: A column of arms. It joins the features.
        control: Its value in the control arm.
        of: The target to contrast.
        scale: "difference", "ratio" or "odds_ratio", of the two means.
    """

    treatment: str
    control: Any
    _: KW_ONLY
    of: Target = field(default_factory=Mean)
    scale: str = "difference"

    column_fields = ("treatment",)
    is_plain = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("scale", self.scale, SCALES)
        if self.control is None or np.ndim(self.control):
            raise TypeError(f"control must be one value of the column, not {self.control!r}")

    def estimate(self, scope: Scope) -> Linearized:
        key = f"arms of {self.treatment!r} other than {label(self.control)!r}"
        arms = scope.remembered(key, self, self._arms)
        return side_by_side([scope.keyed(self._effect(arm), self.treatment, arm) for arm in arms])

    @cached_property
    def _effects(self) -> dict[str, Effect]:
        """Kept, because the groups of one target share a representer by its identity."""
        return {}

    def _effect(self, arm: str) -> Effect:
        new = Effect(self.treatment, of=self.of, levels=(self.control, arm), scale=self.scale)
        return self._effects.setdefault(arm, new)

    def _arms(self, scope: Scope) -> tuple[str, ...]:
        assert scope.sample is not None
        table, name = scope.observed, self.treatment
        group, names = checks.groups(table, name, "treatment")
        fix = "merge some, or use Curve for a dose"
        limits.require_within(len(names), limits.ARMS, f"arms in column {name!r}", fix)
        present = np.flatnonzero(total(np.bincount(group, scope.sample.weight, len(names))))
        arms = [names[at] for at in checks.in_category_order(table, name, names, present)]
        # By their codes, since 0, False and "No" are one arm.
        feature = Feature.learn(table, name)
        codes = {arm: feature.encode_setting(arm, 1)[0] for arm in arms}
        control = feature.encode_setting(self.control, 1)[0]
        if control not in codes.values() or len(arms) < 2:
            raise DataError(
                f"{self!r} needs rows with {name}={self.control!r}, and rows in another arm; "
                f"{nearest(self.control, arms)}"
            )
        return tuple({code: arm for arm, code in codes.items() if code != control}.values())

    def describe(self, key: Key = ()) -> str:
        arm = dict(reversed(key)).get(self.treatment)
        return super().describe(key) + ("" if arm is None else f"[{self.treatment}={arm}]")


@dataclass(frozen=True, repr=False)
class Ratio(Target):
    """``numerator / denominator``. Two effects on one outcome are tested for being equal."""

    numerator: Target
    denominator: Target

    is_plain = False

    def __post_init__(self) -> None:
        for side in (self.numerator, self.denominator):
            if not isinstance(side, Target):
                raise TypeError(f"Ratio takes two targets, such as targets.Mean(), not {side!r}")

    def estimate(self, scope: Scope) -> Linearized:
        return (self.numerator / self.denominator).estimate(scope)
