"""Targets of spells. Each is a weighted sum of the survival curve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from boostdml import limits
from boostdml.data import checks
from boostdml.data.points import as_setting
from boostdml.data.table import label, nearest
from boostdml.errors import DataError, ModelWarning
from boostdml.targets.base import Target
from boostdml.targets.functional import CurveRead, CurveTerm, Functional, Reading
from boostdml.targets.hazard_curves import predict_curves
from boostdml.targets.linearized import Key
from boostdml.targets.period_weights import discounted_sum_weights, payment_weights
from boostdml.targets.scope import Scope
from objectives.base import Array
from objectives.beta_geometric import survival_curve
from objectives.timeline import Timeline

if TYPE_CHECKING:
    from boostdml.losses.base import Loss

_ROWS_AT_ONCE = 2048
_NEGLIGIBLE_DISCOUNT = 25.0
"""An endless sum stops where the discount factor is e to minus this."""
_UNSEEN_SHARE = 0.01
"""Of a horizon. With fractional times, the earliest entry is seldom exactly 0."""


class CurveSum(Target):
    horizon: Any
    survived: str | None
    at: Mapping[str, Any] | None
    part: str | None

    column_fields: ClassVar[tuple[str, ...]] = ("survived", "at")
    least_horizon = 1
    is_share: ClassVar[bool] = False

    def __post_init__(self) -> None:
        as_setting(self.at)
        # A tuple, so that a range, an array and a list are all saved and compared alike.
        whole = _checked_horizons(self.horizon, self.least_horizon)
        object.__setattr__(self, "horizon", whole if np.ndim(self.horizon) else whole[0])

    @property
    def _horizons(self) -> tuple[int, ...]:
        return self.horizon if isinstance(self.horizon, tuple) else (self.horizon,)

    def period_weights(self, horizons: tuple[int, ...]) -> tuple[Array, Array]:
        """Periods, and their ``(periods, horizons)`` weights, for a smooth survival curve."""
        return np.array(horizons), np.eye(len(horizons))

    def moments(self, steps: Array) -> tuple[Array, Array]:
        """The same for a curve that falls in steps, at the given times."""
        return self.period_weights(self._horizons)

    def term(self, scope: Scope, loss: Loss, start: Array | float) -> CurveTerm:
        reach = np.array(self._horizons, dtype=float)
        return CurveTerm(self.part, start, reach, self.moments, self.row_factor(scope))

    def row_factor(self, scope: Scope) -> Array | float:
        return 1.0

    def functional(self, scope: Scope) -> Functional:
        scope = scope.setting_all(self.at)
        loss, outputs = scope.loss.part(self.part)
        if not loss.is_spell_model:
            raise ValueError(
                f"{self!r} needs the BetaGeometric loss or Hazard, not {type(loss).__name__}"
            )
        timeline = _timeline_of(loss)
        start: Array | float = 0.0
        earliest = _earliest_entry(scope, loss, self.part)
        if self.survived is not None:
            read_times = checks.periods if timeline is None else checks.times
            start = read_times(scope.table, self.survived, "survived")
            earliest = 0.0
        elif earliest >= min(_UNSEEN_SHARE * max(self._horizons), 1) and earliest > 0:
            message = (
                f"nobody was seen before time {earliest:.3g}, so {self!r} is for those who lasted "
                "until then, and overstates the survival of all who joined; add rows that were "
                "followed from the start"
            )
            scope.notes.warn("entry", ModelWarning(message))
        is_weighted = self.survived is None and getattr(loss, "entry", None) is not None
        if timeline is not None or (is_weighted and scope.has_features):
            scope.hazard_curves.append(self)
        term = self.term(scope, loss, start)

        def read(scores: Sequence[Array]) -> Reading:
            raw = np.ascontiguousarray(scores[0][:, outputs])
            if timeline is None:
                periods, weights = self.period_weights(self._horizons)
                seen = replace(term, start=earliest) if earliest else term
                later = (periods - int(earliest)).clip(min=0)
                values, slopes = _beta_geometric_curves(seen, later, weights, raw)
            else:
                values, slopes = predict_curves(term, timeline, raw)
            others = (outputs.start, scores[0].shape[1] - outputs.stop)
            return values, [np.pad(slopes, [(0, 0), (0, 0), others]) if any(others) else slopes]

        several = isinstance(self.horizon, tuple)
        keys: tuple[Key, ...] = tuple((("horizon", h),) if several else () for h in self._horizons)
        return Functional((scope.setting,), CurveRead(read, (term,)), linear=False, keys=keys)


def _earliest_entry(scope: Scope, loss: Any, part: str | None) -> float:
    """In the fit's table. A curve from the start is that of the rows who lasted until then."""
    if getattr(loss, "entry", None) is None or not hasattr(loss, "earliest_entry"):
        return 0.0
    key = f"earliest entry in part {part or ''!r}"
    if scope.sample is not None and key not in scope.chosen:
        scope.chosen[key] = (loss.earliest_entry(scope.sample),)
    return float(scope.chosen.get(key, (0.0,))[0])


def _timeline_of(loss: Loss) -> Timeline | None:
    """That of a ``Hazard``, which this module cannot import, as the losses import the targets."""
    timeline = getattr(loss, "timeline", None)
    return timeline if isinstance(timeline, Timeline) else None


def _beta_geometric_curves(
    term: CurveTerm, periods: Array, weights: Array, raw: Array
) -> tuple[Array, Array]:
    order, start = np.argsort(periods), np.broadcast_to(term.start, len(raw))
    sums = np.empty((3, len(term.reach), len(raw)))
    for first in range(0, len(raw), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        curve = survival_curve(raw[rows], periods[order], start[rows])
        np.matmul(weights[order].T, curve, out=sums[:, :, rows])
    if np.any(term.factor != 1):
        sums *= term.factor
    return sums[0].T, sums[1:].T


@dataclass(frozen=True, repr=False)
class Survival(CurveSum):
    """The share still there at the end of period ``horizon``.

    It is a forecast if it reads past the last period in which its group had anyone at risk. Within
    four standard errors of 0 or 1 its interval is Wilson's, and an estimate that the correction
    takes past either is reported as that bound.

    Args:
        horizon: A number of periods, or a list of them for a curve that is targeted jointly.
        survived: A column of periods already survived. The horizon then counts from there.
        at: Columns to set in every row, such as ``{"treated": 1}``.
        part: The part of a ``Product`` to read.
    """

    horizon: int | Sequence[int]
    _: KW_ONLY
    survived: str | None = None
    at: Mapping[str, Any] | None = None
    part: str | None = None

    least_horizon = 0
    is_share = True


@dataclass(frozen=True, repr=False)
class Incidence(CurveSum):
    """The share that has left for one cause by ``horizon``, while the other causes act too.

    With no features it is the Aalen-Johansen estimate. A forecast keeps the mix of causes among the
    last third of the group's leavers, and its interval also covers a mix that moves as the whole
    table's did.

    Args:
        horizon: A number of periods, or a list of them.
        cause: A value of the event column of a ``Hazard`` with ``censored``.
        at: Columns to set in every row, such as ``{"treated": 1}``.
        part: The part of a ``Product`` to read.
    """

    horizon: int | Sequence[int]
    cause: str | int
    _: KW_ONLY
    at: Mapping[str, Any] | None = None
    part: str | None = None

    survived = None
    is_share = True

    def term(self, scope: Scope, loss: Loss, start: Array | float) -> CurveTerm:
        causes = getattr(loss, "causes", ())
        if not causes:
            raise ValueError(
                f"{self!r} needs causes of leaving: use Hazard(time, event, censored=...), where "
                "the event column holds the cause, and censored is its value for those still there"
            )
        if label(self.cause) not in causes:
            raise DataError(
                f"no row left for the cause {self.cause!r}; {nearest(self.cause, causes)}"
            )
        return replace(super().term(scope, loss, start), cause=causes.index(label(self.cause)))


@dataclass(frozen=True, repr=False)
class RestrictedMean(CurveSum):
    """The mean time stayed, up to ``horizon``. The arguments are ``Survival``'s.

    It is the area under the survival curve S: with whole times, Σ S(s) for s from 0 to horizon − 1.
    """

    horizon: int | Sequence[int]
    _: KW_ONLY
    survived: str | None = None
    at: Mapping[str, Any] | None = None
    part: str | None = None

    def period_weights(self, horizons: tuple[int, ...]) -> tuple[Array, Array]:
        return discounted_sum_weights(horizons, 0.0)

    def moments(self, steps: Array) -> tuple[Array, Array]:
        starts = np.append(0, steps[(steps > 0) & (steps < max(self._horizons))])
        return starts, np.diff(np.minimum.outer(np.append(starts, np.inf), self._horizons), axis=0)

    def term(self, scope: Scope, loss: Loss, start: Array | float) -> CurveTerm:
        # The last period counts in full, whoever leaves at its end.
        term, timeline = super().term(scope, loss, start), _timeline_of(loss)
        return replace(term, reach=term.reach - min(timeline.unit if timeline else 1, 1))


@dataclass(frozen=True, repr=False)
class LifetimeValue(CurveSum):
    """The discounted sum of a payment at the start of every period begun.

    It is Σ value · S(s) / (1 + discount_rate)ˢ for s from 0 to horizon − 1, or with no horizon
    until the discount factor is exp(−25). ``survived`` puts S(n + s) / S(n) in place of S(s), so
    the next period's payment comes first, undiscounted.

    ``value`` counts in every period. With a yearly price divided by 12, the sum is therefore
    revenue earned month by month, not cash: what remains includes months that were prepaid.

    Args:
        discount_rate: For one period.
        value: The payment: a number, or a column, which then joins the features.
        horizon: The most periods to count, or a list of such. By default there is no end.
        survived: A column of periods already survived, for the value that remains.
        at: Columns to set in every row, such as ``{"treated": 1}``.
        part: The part of a ``Product`` to read.
    """

    discount_rate: float
    _: KW_ONLY
    value: float | str = 1
    horizon: int | Sequence[int] | None = None
    survived: str | None = None
    at: Mapping[str, Any] | None = None
    part: str | None = None

    def __post_init__(self) -> None:
        rate = self.discount_rate
        if not checks.is_number(rate) or rate < 0:
            raise ValueError(f"discount_rate must be a number of zero or more, not {rate!r}")
        value = self.value
        if not (isinstance(value, str) or checks.is_number(value)):
            raise ValueError(f"value must be a finite number or a column's name, not {value!r}")
        as_setting(self.at)
        if self.horizon is not None:
            super().__post_init__()
        elif np.log1p(float(rate)) * limits.PERIODS < _NEGLIGIBLE_DISCOUNT:
            raise ValueError(
                f"with discount_rate={rate:g} the lifetime value can be infinite or take more than "
                f"{limits.PERIODS:,} periods to settle; give a horizon, or a larger rate"
            )

    @property
    def _horizons(self) -> tuple[int, ...]:
        if self.horizon is None:
            return (int(_NEGLIGIBLE_DISCOUNT / np.log1p(float(self.discount_rate))) + 1,)
        return super()._horizons

    def period_weights(self, horizons: tuple[int, ...]) -> tuple[Array, Array]:
        return discounted_sum_weights(horizons, float(self.discount_rate))

    def moments(self, steps: Array) -> tuple[Array, Array]:
        return payment_weights(self._horizons, float(self.discount_rate))

    def weighted_by(self) -> list[str]:
        return [self.value] if isinstance(self.value, str) else []

    def named_columns(self) -> list[str]:
        return super().named_columns() + self.weighted_by()

    def term(self, scope: Scope, loss: Loss, start: Array | float) -> CurveTerm:
        # A payment comes at the start of its period.
        term = super().term(scope, loss, start)
        return replace(term, reach=term.reach - 1)

    def row_factor(self, scope: Scope) -> Array | float:
        if isinstance(self.value, str):
            return checks.numbers(scope.table, self.value, "value")
        return float(self.value)


def _checked_horizons(given: Any, least: int) -> tuple[int, ...]:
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
