"""Targets of the beta-geometric model. Each is a weighted sum of the survival curve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from boostdml import limits
from boostdml.data import checks
from boostdml.errors import ModelWarning
from boostdml.targets.base import Target
from boostdml.targets.functional import Functional, Reading
from boostdml.targets.linearized import Key
from boostdml.targets.period_weights import discounted_sum_weights
from boostdml.targets.scope import Scope
from objectives.base import Array
from objectives.beta_geometric import log_survival

_NEGLIGIBLE_DISCOUNT = 25.0
"""An endless sum stops where the discount factor is e to minus this."""


class CurveSum(Target):
    horizon: Any
    survived: str | None
    part: str | None

    column_fields: ClassVar[tuple[str, ...]] = ("survived",)
    least_horizon = 1

    def __post_init__(self) -> None:
        # A tuple, so that a range, an array and a list are all saved and compared alike.
        whole = _horizons(self.horizon, self.least_horizon)
        object.__setattr__(self, "horizon", whole if np.ndim(self.horizon) else whole[0])

    def period_weights(self, horizons: tuple[int, ...]) -> tuple[Array, Array]:
        """Periods, and their ``(periods, horizons)`` weights."""
        raise NotImplementedError

    def row_factor(self, scope: Scope) -> Array | float:
        return 1.0

    def functional(self, scope: Scope) -> Functional:
        loss, outputs = scope.loss.part(self.part)
        if not loss.is_spell_model:
            raise ValueError(f"{self!r} needs the BetaGeometric loss, not {type(loss).__name__}")
        before: Any = 0
        if self.survived is not None:
            before = checks.periods(scope.table, self.survived, "survived")
        elif getattr(loss, "entry", None) is not None:
            message = (
                f"{self!r} averages over the table's rows, who all survived until their entry, as "
                "if they were new: it is not the curve of the cohort that they came from; pass "
                "survived= for their further survival"
            )
            scope.notes.warn("entry", ModelWarning(message))
        several = isinstance(self.horizon, tuple)
        horizons = self.horizon if several else (self.horizon,)
        periods, weights = self.period_weights(horizons)
        factor = np.reshape(self.row_factor(scope), (-1, 1))

        def read(scores: Sequence[Array]) -> Reading:
            raw = np.ascontiguousarray(scores[0][:, outputs])
            values = np.zeros((len(horizons), len(raw)))
            slopes = np.zeros((len(horizons), *scores[0].shape))
            for period, weight in zip(periods, weights, strict=True):
                logarithm, gradient = log_survival(raw, before + period, before)
                survival = np.exp(logarithm)
                gradient *= survival[:, None]
                for at in np.flatnonzero(weight):
                    values[at] += weight[at] * survival
                    slopes[at, :, outputs] += weight[at] * gradient
            return values.T * factor, [slopes.transpose(1, 0, 2) * factor[:, :, None]]

        keys: tuple[Key, ...] = tuple((("horizon", each),) if several else () for each in horizons)
        return Functional((scope.setting,), read, linear=False, keys=keys)


@dataclass(frozen=True, repr=False)
class Survival(CurveSum):
    """The share still there at the end of period ``horizon``.

    Args:
        horizon: A number of periods, or a list of them for a curve that is targeted jointly.
        survived: A column of periods already survived. The horizon then counts from there.
        part: The part of a ``Product`` to read.
    """

    horizon: int | Sequence[int]
    _: KW_ONLY
    survived: str | None = None
    part: str | None = None

    least_horizon = 0

    def period_weights(self, horizons: tuple[int, ...]) -> tuple[Array, Array]:
        return np.array(horizons), np.eye(len(horizons))


@dataclass(frozen=True, repr=False)
class RestrictedMean(CurveSum):
    """The mean number of periods begun, up to ``horizon``. The arguments are ``Survival``'s."""

    horizon: int | Sequence[int]
    _: KW_ONLY
    survived: str | None = None
    part: str | None = None

    def period_weights(self, horizons: tuple[int, ...]) -> tuple[Array, Array]:
        return discounted_sum_weights(horizons, 0.0)


@dataclass(frozen=True, repr=False)
class LifetimeValue(CurveSum):
    """The discounted sum of a payment at the start of every period begun.

    Args:
        discount_rate: For one period.
        value: The payment: a number, or a column, which then joins the features.
        horizon: The most periods to count, or a list of such. By default there is no end.
        survived: A column of periods already survived, for the value that remains.
        part: The part of a ``Product`` to read.
    """

    discount_rate: float
    _: KW_ONLY
    value: float | str = 1
    horizon: int | Sequence[int] | None = None
    survived: str | None = None
    part: str | None = None

    def __post_init__(self) -> None:
        rate = self.discount_rate
        if not checks.is_number(rate) or rate < 0:
            raise ValueError(f"discount_rate must be a number of zero or more, not {rate!r}")
        value = self.value
        if not (isinstance(value, str) or checks.is_number(value)):
            raise ValueError(f"value must be a finite number or a column's name, not {value!r}")
        if self.horizon is not None:
            super().__post_init__()
        elif np.log1p(float(rate)) * limits.PERIODS < _NEGLIGIBLE_DISCOUNT:
            raise ValueError(
                f"with discount_rate={rate:g} the lifetime value can be infinite or take more than "
                f"{limits.PERIODS:,} periods to settle; give a horizon, or a larger rate"
            )

    def period_weights(self, horizons: tuple[int, ...]) -> tuple[Array, Array]:
        if self.horizon is None:
            horizons = (int(_NEGLIGIBLE_DISCOUNT / np.log1p(float(self.discount_rate))) + 1,)
        return discounted_sum_weights(horizons, float(self.discount_rate))

    def weighted_by(self) -> list[str]:
        return [self.value] if isinstance(self.value, str) else []

    def named_columns(self) -> list[str]:
        return super().named_columns() + self.weighted_by()

    def row_factor(self, scope: Scope) -> Array | float:
        if isinstance(self.value, str):
            return checks.numbers(scope.table, self.value, "value")
        return float(self.value)


def _horizons(given: Any, least: int) -> tuple[int, ...]:
    values = np.atleast_1d(given)
    numeric = values.dtype.kind in "iuf" and values.ndim == 1 and len(values) > 0
    if not numeric or not np.all(
        np.isfinite(values) & (values >= least) & (values == values.round())
    ):
        raise ValueError(
            f"horizon must be a whole number of periods from {least}, or a list of them: {given!r}"
        )
    limits.require_within(len(values), limits.HORIZONS, "horizons", "ask for fewer")
    limits.require_within(values.max(), limits.PERIODS, "horizon", "count in longer periods")
    if len(np.unique(values)) < len(values):
        raise ValueError(f"horizon lists a period twice: {given!r}")
    return tuple(int(each) for each in values)
