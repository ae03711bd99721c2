"""The distribution function of a lifetime, from the survival curve at many times."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from boostdml import limits
from boostdml.data import checks
from boostdml.data.table import label
from boostdml.errors import DataError
from boostdml.guards.arms import Arm, arms_under
from boostdml.targets.base import Target
from boostdml.targets.inversion import Shares, interpolated, knots_of
from boostdml.targets.linearized import REFINED, Linearized, chain
from boostdml.targets.scope import FittedReader, Request, Scope
from objectives.base import Array

_KNOTS = 64
"""The most times at which the curve is debiased. Between them it follows the exits."""
_LADDER = 1.5 ** np.arange(-16, 9)
"""Multiples of the last time in the data, at one of which the curve ends."""
_MARGIN = 0.2
"""Of those who outlast the last quantile, the share that the curve should see leave."""
_FINE = 2_000
_LEAP = 6
"""Times the mean share between two knots."""


@dataclass(frozen=True)
class Lifetimes:
    scope: Scope
    loss: Any
    """A ``SpellLoss``, which this module cannot import, as the losses import the targets."""
    survived: str | None
    survival: Callable[[Array], Target]
    """Makes the target for some times."""

    def ever_longer(self, level: float) -> Iterator[Shares]:
        """Curves that end later and later, from the first that is likely to pass the level.

        A curve that read further than it needs would borrow from older cohorts without cause.
        """
        scope = self.scope
        assert scope.sample is not None
        spells, live = self.loss.spells(scope.observed), scope.sample.weight > 0
        start = 0 if self.survived is None else checks.times(scope.table, self.survived, "survived")
        is_whole = not np.any(spells.time % 1) and not np.any(np.asarray(start) % 1)
        lasted = spells.time - start
        left = scope.sample.weight * spells.event * (lasted > 0)
        inside = scope.membership > 0
        arms = arms_under(scope, scope.setting, Arm(inside, inside))
        own = left * np.any([each.seen for each in arms], axis=0)
        ends = (spells.time[live].max() * _LADDER).clip(max=limits.PERIODS)
        ends = np.unique(np.ceil(ends) if is_whole else ends)
        for end in ends[self._first_past(ends, level + _MARGIN * (1 - level)) :]:
            times = _times(lasted[left > 0], end, is_whole)
            # A young group has the later spikes of the whole table.
            shapes = [_running_share(times, lasted, each) for each in (own, left)]
            yield self._along(times, (sum(shapes) + times / end) / 3)

    def _first_past(self, ends: Array, level: float) -> int:
        """By the model alone, which is quick to read."""
        scope, target = self.scope, self.survival(ends)
        if not isinstance(scope.reader, FittedReader):
            return 0
        request = Request(target, target.functional(scope), scope.changes, scope.weights)
        values = scope.reader.values(request)
        member = scope.membership
        survival = scope.average(values * member[:, None]) / scope.average(member)
        return min(int(np.sum(survival > 1 - level)), len(ends) - 1)

    def _along(self, times: Array, shape: Array) -> Shares:
        knots = knots_of(shape, np.linspace(0, 1, _KNOTS))
        survival = self.scope.mean(self.survival(times[knots]))

        def at(positions: Array) -> Linearized:
            own = survival.taking(np.searchsorted(knots, positions))
            return chain(1 - own.value, (-1.0, own))

        below = interpolated(shape, knots, 1 - survival.value)
        # A leap that the shape does not foresee, such as a forecast renewal, may be at any time
        # between two knots.
        is_leap = np.diff(below[REFINED, knots], prepend=0) > _LEAP / _KNOTS
        widths = times[knots] - times[np.append(0, knots[:-1] + 1)]
        blur = (is_leap * widths / 2)[np.searchsorted(knots, np.arange(len(times)))]
        beyond = f"it may lie past time {label(float(f'{times[-1]:.4g}'))}, where the forecast ends"
        return Shares(times, below, at, blur, beyond)


def _times(exits: Array, end: float, is_whole: bool) -> Array:
    """Those at which the curve may step."""
    if is_whole:
        others = np.geomspace(1, end, _FINE).round()
    else:
        others = np.linspace(min(exits.max(initial=0), end), end, _FINE)
    return np.unique(np.append(exits[exits <= end], others[others > 0]))


def _running_share(times: Array, lasted: Array, weight: Array) -> Array:
    running = np.cumsum(
        np.bincount(np.searchsorted(times, lasted), weight, len(times))[: len(times)]
    )
    return running / (running[-1] or 1.0)


def of_rows(scope: Scope, loss: Any, survival: Callable[[Array], Target], levels: Array) -> Array:
    """Each row's own quantiles, ``(rows, levels)``."""
    times = np.geomspace(1, limits.PERIODS, _FINE).round()
    if (timeline := getattr(loss, "timeline", None)) is not None:
        seen = timeline.times
        times = np.append(seen[:: len(seen) // _FINE + 1], times * timeline.unit)
    times = np.unique(times)
    found = np.full((scope.observed.n_rows, len(levels)), np.inf)
    for some in np.array_split(times, len(times) // _KNOTS + 1):
        left = 1 - scope.mean(survival(some)).value
        passed = np.where(left[:, None] >= levels[:, None], some, np.inf).min(axis=2)
        if np.isfinite(np.minimum(found, passed, out=found)).all():
            return found
    raise DataError(
        f"the lifetime of {np.isinf(found).any(axis=1).sum():,} rows has its quantile "
        f"{levels.max():g} past time {times[-1]:,.0f}; predict Survival or RestrictedMean instead"
    )
