"""Targets that are curves in a numeric column: a dose's response, and a target along a feature.

A point of either is a mean over rows with a smoother's weights, which is debiased as any mean is.
What the smoother may miss is added to the error.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np

from boostdml import limits
from boostdml.data import checks
from boostdml.data.features import Feature
from boostdml.data.table import label
from boostdml.errors import DataError
from boostdml.guards.arms import few_values
from boostdml.targets.base import Target, bracketed
from boostdml.targets.linearized import REFINED, Key, Linearized, Standing, side_by_side
from boostdml.targets.means import Mean
from boostdml.targets.scope import Change, FittedReader, Request, RowWeight, Scope
from boostdml.targets.smoothing import Smoother, Span, quantiles
from objectives.base import Array

_BULK = (0.05, 0.95)
GRID_POINTS = 21


class CurveTarget(Target):
    of: Target
    column: str
    at: Sequence[float] | None

    column_fields = ("column",)
    is_plain = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.at is None:
            return
        points = np.atleast_1d(self.at).tolist()
        if not points or not all(map(checks.is_number, points)) or len(set(points)) < len(points):
            raise ValueError(f"at must be a list of different finite numbers, not {self.at!r}")
        limits.require_within(len(points), limits.GROUPS, "points of a curve", "ask for fewer")
        object.__setattr__(self, "at", tuple(map(float, points)))

    def points(self, scope: Scope) -> tuple[float, ...]:
        key = f"values of {self.column!r}"
        return tuple(self.at or scope.remembered(key, self, self._grid))

    def _grid(self, scope: Scope) -> tuple[float, ...]:
        """The column's own values if they are few, or else even steps over its bulk."""
        assert scope.sample is not None
        values, weight = self.values(scope), scope.sample.estimating_weight
        if (levels := self.levels(scope)) is not None:
            return tuple(levels.tolist())
        low, high = quantiles(values, weight, list(_BULK))
        if low == high:
            low, high = quantiles(values, weight, [0, 1])
        step = (high - low) / (GRID_POINTS - 1)
        is_whole = np.all(values == values.round())
        decimals = 0 if is_whole and step < 10 else 1 - int(np.floor(np.log10(step)))
        grid = np.linspace(low, high, GRID_POINTS).round(decimals).clip(values.min(), values.max())
        return tuple((np.unique(grid) + 0.0).tolist())

    def values(self, scope: Scope) -> Array:
        assert scope.sample is not None
        if Feature.learn(scope.observed, self.column).levels is not None:
            raise DataError(
                f"column {self.column!r} holds categories, which make no curve; convert it to "
                "numbers, or use Contrasts for a treatment, and by for groups"
            )
        values = checks.numbers(scope.observed, self.column, "curve")
        checks.require_variation(self.column, values[scope.sample.estimating_weight > 0], "curve")
        return values

    def levels(self, scope: Scope) -> Array | None:
        """The column's values, if they are so few that each has rows enough without smoothing."""
        assert scope.sample is not None
        return few_values(self.values(scope)[scope.sample.estimating_weight > 0])

    def require_among(self, levels: Array, scope: Scope) -> None:
        for point in (point for point in self.points(scope) if point not in levels):
            raise DataError(
                f"column {self.column!r} has only the values {levels.tolist()}, too few to tell a "
                f"curve at {point:g}; leave at= out, or assume a line with structure='linear' and "
                "ask for Mean(at=...)"
            )

    def smoothed(self, scope: Scope, averaging: Callable[..., Linearized]) -> Linearized:
        if scope.averaging is not None:
            raise ValueError(f"{self!r} is within another curve; use by for one of the two columns")
        averaging = partial(averaging, np.array(self.points(scope)))
        return self.of.estimate(replace(scope, averaging=averaging, shows_balance=False))

    def side_by_side(
        self, scope: Scope, at: Array, span: Span, local: Callable[[float, float], Linearized]
    ) -> Linearized:
        """``local`` gives a point's mean over all rows, from the smoother's weights at another."""
        found = []
        for point, is_supported in zip(at.tolist(), span.is_supported, strict=True):
            with scope.notes.claiming(f"{self.column}={label(point)}") as messages:
                own = scope.over_share(local(point, point if is_supported else span.nearest(point)))
            if not is_supported:
                lack = Standing(no_interval=f"hardly any rows have such a {self.column!r}")
                own = replace(own, standing=tuple(Standing.of_all([s, lack]) for s in own.standing))
            found.append(own.under(self.column, point).warned(messages))
        return side_by_side(found)

    def point_in(self, key: Key) -> str:
        found = [level for name, level in key if name == self.column and isinstance(level, float)]
        return f"[{self.column}={label(found[-1])}]" if found else ""


@dataclass(frozen=True, repr=False)
class Curve(CurveTarget):
    """The dose-response curve: the mean of ``of`` with a numeric column set to each value.

    A column with at most ten values is not smoothed, and ``at`` must be among them. A value that a
    tenth of the rows have, such as a dose of zero, has a mean of its own. A value with hardly any
    rows around it gets no interval. All this holds for ``along`` too.

    Args:
        column: The dose. It joins the features.
        at: The doses. By default, 21 from its 5th to its 95th percentile.
        of: The target to read at each.
    """

    column: str
    _: KW_ONLY
    at: Sequence[float] | None = None
    of: Target = field(default_factory=Mean)

    def estimate(self, scope: Scope) -> Linearized:
        if scope.sample is not None:
            if (levels := self.levels(scope)) is None:
                return self.smoothed(scope, self._responses)
            self.require_among(levels, scope)
        scopes = {each: self._at(scope, each) for each in self.points(scope)}
        return side_by_side([own.keyed(self.of, self.column, p) for p, own in scopes.items()])

    def _at(self, scope: Scope, dose: float) -> Scope:
        return scope.setting_to(self.column, dose, f"={label(dose)}")

    def _responses(self, at: Array, scope: Scope, target: Target) -> Linearized:
        """After Kennedy, Ma, McHugh and Small (2017), with the smoother on the correction alone.

        Each row gets another row's dose. The representer of that mean, times a smoother's weight
        at the dose, is the representer of a point on the smoothed curve.
        """
        sample, doses, member = scope.sample, self.values(scope), scope.membership
        assert sample is not None
        span = Span.of(doses, member, sample, at)
        drawn = _redrawn(span, member * sample.estimating_weight)
        change = Change(f"{self.column} redrawn", redrawn=self.column)
        redrawn = replace(
            scope.setting_to(self.column, drawn, ""), changes=(*scope.changes, change)
        )
        whole = redrawn.weighted_mean(target)
        if not scope.has_influence(whole):
            return side_by_side([whole.under(self.column, point) for point in at.tolist()])

        share, at_drawn = scope.average(member), _plain_values(redrawn, target)
        correction = whole.influence[REFINED] + whole.value[REFINED] - at_drawn
        smoother = Smoother.chosen(span, correction[:, -1], sample)

        def local(point: float, centre: float) -> Linearized:
            weights = partial(smoother.weights, centre)
            name = f"{self.column}={label(point)}"
            weight = RowWeight(weights(drawn), (self.column,), name, of_setting=weights)
            mean = redrawn.weighted_mean(target, weight)
            # The model needs neither smoothing nor draws, so its own mean there takes their place.
            exact = _plain_values(self._at(scope, point), target)
            change = exact - weight.values[:, None] * at_drawn
            missed = smoother.doubt(centre, correction, sample) * share
            return replace(
                mean,
                value=mean.value + scope.average(change),
                influence=mean.influence + (change - scope.average(change)),
                doubt=_with_doubt(mean, missed),
            )

        return self.side_by_side(scope, at, span, local)

    def describe(self, key: Key = ()) -> str:
        return Target.describe(replace(self, at=None), key) + self.point_in(key)


@dataclass(frozen=True, repr=False)
class Along(CurveTarget):
    """See ``Target.along``."""

    of: Target
    column: str
    at: Sequence[float] | None = None

    def estimate(self, scope: Scope) -> Linearized:
        if scope.sample is None:
            return self.of.estimate(scope)
        if (levels := self.levels(scope)) is None:
            return self.smoothed(scope, self._local_means)
        self.require_among(levels, scope)
        values, live = self.values(scope), scope.membership * scope.sample.estimating_weight > 0
        return side_by_side(
            [
                scope.within(values == p, self.column, label(p)).keyed(self.of, self.column, p)
                for p in self.points(scope)
                if np.any(live & (values == p))
            ]
        )

    def _local_means(self, at: Array, scope: Scope, target: Target) -> Linearized:
        sample, values, member = scope.sample, self.values(scope), scope.membership
        assert sample is not None
        span = Span.of(values, member, sample, at)
        is_inside = (values >= span.low) & (values <= span.high)
        inside = is_inside * scope.average(member) / scope.average(member * is_inside)
        whole = scope.weighted_mean(
            target, RowWeight(inside, (self.column,), f"along {self.column}")
        )
        if not scope.has_influence(whole):
            return side_by_side([whole.under(self.column, point) for point in at.tolist()])

        terms = (whole.influence[REFINED] + whole.value[REFINED]) / inside.max()
        smoother = Smoother.chosen(span, terms[:, -1], sample)
        fitted = smoother.fitted(terms)

        def local(point: float, centre: float) -> Linearized:
            name, weights = f"{self.column}={label(point)}", smoother.weights(centre, values)
            mean = scope.weighted_mean(target, RowWeight(weights * inside, (self.column,), name))
            # The weights are estimated too: each row counts by its gap from the curve.
            own = (weights * inside * member)[:, None] * fitted
            of_share = (member / scope.average(member))[:, None] * mean.value[:, None]
            missed = smoother.doubt(centre, terms, sample) * scope.average(member)
            doubt = _with_doubt(mean, missed)
            mean = _with_follow_up(mean, scope, target, span.nearest_rows(point))
            return replace(mean, influence=mean.influence - own + of_share, doubt=doubt)

        return self.side_by_side(scope, at, span, local)

    def describe(self, key: Key = ()) -> str:
        return bracketed(self.of, key) + (self.point_in(key) or f".along({self.column!r})")


def _redrawn(span: Span, weight: Array) -> Array:
    """A dose for each row, so that those with ``weight`` together have the span's doses."""
    order = np.random.default_rng(0).permutation(len(weight))
    rank = np.empty(len(weight))
    rank[order] = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
    return quantiles(span.values, span.weight, rank.clip(0, 1))


def _with_follow_up(mean: Linearized, scope: Scope, target: Target, near: Array) -> Linearized:
    """Marks a forecast where the rows near a point, such as young cohorts, end before a horizon."""
    standing = mean.standings(len(mean.keys))
    for term in target.functional(scope).curves:
        loss: Any = scope.loss.part(term.part)[0]
        followed = loss.spells(scope.observed).time[near].max(initial=0)
        needed = np.max(np.broadcast_to(term.start, len(near))[near], initial=0) + term.reach
        pairs = zip(standing, needed > followed, strict=True)
        standing = tuple(Standing.of_all([own, Standing(bool(is_past))]) for own, is_past in pairs)
    return replace(mean, standing=standing)


def _with_doubt(mean: Linearized, missed: Array) -> dict[str, Array]:
    """It has no sign, so each mean's is its own, and cannot cancel in a difference."""
    name = f"smoothing of mean {list(mean.sources)}"
    return mean.doubt | {name: np.broadcast_to(missed, mean.value.shape)}


def _plain_values(scope: Scope, target: Target) -> Array:
    """The model's own value for each row of the group, and zero for the others."""
    request = Request(target, target.functional(scope), scope.changes, scope.weights)
    return cast(FittedReader, scope.reader).values(request) * scope.membership[:, None]
