"""Time as a hazard model sees it: cells with a pooled hazard, and a few patterns over them.

Row i's hazard in cell l is ``hazard[l] * exp(patterns[kind[l]] @ θ_i)``. Cells of one kind share
their factor, so a row's loss is a sum over a few kinds, however long its spell.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from objectives.renewals import Cycle, find_renewals
from objectives.validation import Array

_MOST_CELLS = 4096
"""Past this many distinct times, neighbouring ones share a cell."""
_STRETCHES = 6
"""Stretches of time with equal shares of the events, between which the features' effects vary."""
_EVENTS_PER_PATTERN = 50
"""With fewer, a change in the features' effects over time would be fitted to a handful of rows."""
_PERIODS_IN_DATA = 256
"""About how many periods fractional times are counted in, to find spikes and fit tails."""
_ROUNDING_OF_TIME = 1e-9


@dataclass(frozen=True)
class Positions:
    """Spells as cells: a row stayed through ``first <= cell < end``, and may leave in ``end``."""

    first: Array
    end: Array
    cause: Array
    """0 for a row that did not leave, or else its cause, counted from 1."""

    def take(self, rows: Array) -> Positions:
        return Positions(self.first[rows], self.end[rows], self.cause[rows])

    def stayed(self, weight: Array, size: int) -> Array:
        """The weight that stayed through each of ``size`` cells."""
        net = np.bincount(self.end, weight, size + 1) - np.bincount(self.first, weight, size + 1)
        # Summed from the end, where few are left, so that their weight is not lost in rounding.
        stayed = np.cumsum(net[::-1])[::-1][1:]
        return np.where(stayed > 1e-13 * np.abs(net).sum(), stayed, 0.0)

    def left(self, weight: Array, size: int) -> Array:
        return np.bincount(self.end, weight * (self.cause > 0), size + 1)[:size]


@dataclass(frozen=True)
class Timeline:
    times: Array
    """Where each cell ends, ``(cells,)``, as are the next three."""
    hazard: Array
    """Minus the log of Kaplan-Meier's chance to stay through it."""
    at_risk: Array
    kind: Array
    patterns: Array
    """``(kinds, patterns)``. The first is constant."""
    names: tuple[str, ...]
    """Of the patterns."""
    shares: Array
    """Of each cause among those who left, ``(kinds, causes)``."""
    unit: float
    """The length of a period: 1 for whole times, unless there are thousands of them."""
    cycles: tuple[Cycle, ...]
    later_kinds: tuple[int, ...]
    """The kind of an ordinary cell past the data, and then that of each cycle's renewals."""

    @classmethod
    def of(cls, time: Array, cause: Array, entry: Array, weight: Array) -> Timeline:
        """The weights should sum to the number of people, by which spikes are judged."""
        exits = time[(cause > 0) & (weight > 0)]
        last = float(time[weight > 0].max())
        times, unit = _cell_ends(exits, last), _unit(np.unique(exits), last)
        positions = _positions(times, time, cause, entry)
        left, stayed = positions.left(weight, len(times)), positions.stayed(weight, len(times))
        # Where everyone left, half a person is taken to stay, which keeps the hazard finite.
        hazard = np.log1p(left / np.where(stayed > 0, stayed, 0.5 * np.minimum(left, 1) + 1e-300))
        period = period_of(times, unit)
        at_risk = np.interp(np.arange(1, period[-1] + 1) * unit, times, left + stayed)
        cycles, one_off = find_renewals(np.bincount(period - 1, left), at_risk)
        label = np.where(one_off[period - 1], len(cycles) + 1, cycle_labels(cycles, period))
        before = (np.cumsum(left) - left / 2) / left.sum()
        stretch = (before * _STRETCHES).astype(np.intp).clip(max=_STRETCHES - 1)
        pairs, kind = np.unique(np.column_stack([stretch, label]), axis=0, return_inverse=True)
        kind, leavers = kind.ravel(), np.flatnonzero((cause > 0) & (weight > 0))
        counts = np.zeros((len(pairs), int(cause.max())))
        np.add.at(
            counts, (kind[positions.end[leavers]], positions.cause[leavers] - 1), weight[leavers]
        )
        patterns = _patterns(pairs, counts.sum(axis=1), len(cycles))
        # One more leaver, shared as all are, keeps every cause possible in every kind of cell.
        counts += (counts.sum(axis=0) + 0.5) / counts.sum()
        later = [kind[label == each][-1:] for each in range(len(cycles) + 1)]
        return cls(
            times=times,
            hazard=hazard,
            at_risk=left + stayed,
            kind=kind,
            patterns=np.column_stack(list(patterns.values())),
            names=tuple(patterns),
            shares=counts / counts.sum(axis=1, keepdims=True),
            unit=unit,
            cycles=cycles,
            later_kinds=tuple(int(each[0] if len(each) else kind[-1]) for each in later),
        )

    @property
    def n_outputs(self) -> int:
        return len(self.names) + self.shares.shape[1] - 1

    def positions(self, time: Array, cause: Array, entry: Array) -> Positions:
        return _positions(self.times, time, cause, entry)

    def factors(self, raw: Array) -> Array:
        """What each row's hazard is multiplied by, ``(rows, kinds)``."""
        logarithm = raw[:, : len(self.names)] @ self.patterns.T
        return np.exp(logarithm.clip(-50, 50, out=logarithm), out=logarithm)

    def survival(self, factors: Array, time: float) -> Array:
        """Each row's chance of being there at a time inside the data, from its ``factors``."""
        running = running_by_kind(self.hazard, self.kind, len(self.patterns))
        return np.exp(-factors @ running[cells_by(self.times, time)])

    def cause_chances(self, raw: Array, kind: Array | int) -> Array:
        """Each row's chance of each cause, if it leaves in a kind of cell, ``(rows, causes)``."""
        logarithm = np.pad(raw[:, len(self.names) :], [(0, 0), (1, 0)]) + np.log(self.shares[kind])
        odds = np.exp(logarithm - logarithm.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)


def running_by_kind(values: Array, kind: Array, n_kinds: int) -> Array:
    """Sums over the first so many cells, within each kind, ``(cells + 1, kinds)``."""
    table = np.zeros((len(values) + 1, n_kinds))
    table[np.arange(1, len(values) + 1), kind] = values
    return np.cumsum(table, axis=0, out=table)


def cells_by(times: Array, moments: Array | float) -> Array:
    """How many cells have ended by each moment."""
    return np.searchsorted(times, np.asarray(moments) * (1 + _ROUNDING_OF_TIME), "right")


def period_of(times: Array, unit: float) -> Array:
    """Counted from 1. A tenth of a period is forgiven, since times such as 2/12 come rounded."""
    return np.ceil(times / unit - 0.1).astype(np.intp).clip(min=1)


def cycle_labels(cycles: tuple[Cycle, ...], periods: Array) -> Array:
    """0 for an ordinary period, or else the longest cycle that renews in it, counted from 1."""
    label = np.zeros(len(periods), dtype=np.intp)
    for at, cycle in enumerate(cycles, start=1):
        label[cycle.number(periods) > 0] = at
    return label


def _positions(times: Array, time: Array, cause: Array, entry: Array) -> Positions:
    leaving = np.searchsorted(times, time * (1 - _ROUNDING_OF_TIME)).clip(max=len(times) - 1)
    end = np.where(cause > 0, leaving, cells_by(times, time))
    return Positions(np.minimum(cells_by(times, entry), end), end, cause.astype(np.intp))


def _cell_ends(exits: Array, last: float) -> Array:
    """The times at which rows left, and the whole times, at which horizons lie."""
    distinct = np.unique(exits)
    if len(distinct) > _MOST_CELLS:
        distinct = np.quantile(exits, np.linspace(0, 1, _MOST_CELLS), method="inverted_cdf")
    whole = np.arange(1, last, np.ceil(last / _MOST_CELLS))
    ends = np.unique(np.concatenate([distinct, whole, [last]]))
    return ends[np.diff(ends, append=np.inf) > 2 * _ROUNDING_OF_TIME * ends]


def _unit(exits: Array, last: float) -> float:
    """The step of the grid that the exits lie on, such as 1 or a twelfth, or else a small one."""
    if last > _MOST_CELLS:
        return float(np.ceil(last / _MOST_CELLS))
    exits = exits[:: len(exits) // _MOST_CELLS + 1]
    for parts in range(1, min(int(_MOST_CELLS / last), 366) + 1):
        nearest = np.rint(exits * parts)
        if np.abs(exits * parts - nearest).max() < 0.07 and nearest[0] > 0:
            return 1 / parts
    return float(2.0 ** np.floor(np.log2(min(last / _PERIODS_IN_DATA, 1.0))))


def _patterns(pairs: Array, events: Array, n_cycles: int) -> dict[str, Array]:
    """Each is orthogonal to those before it over the events, and is left out if none remains."""
    stretch, label = pairs.T.astype(float)
    wanted = {"level": np.ones(len(pairs))}
    names = [*("renewal", "long_renewal")[:n_cycles], "spike"]
    wanted |= {name: 1.0 * (label == at) for at, name in enumerate(names, start=1)}
    smooth = {"trend": stretch, "bend": stretch**2}
    wanted |= dict(list(smooth.items())[: int(events.sum() // _EVENTS_PER_PATTERN)])
    share, kept = events / events.sum(), dict[str, Array]()
    for name, pattern in wanted.items():
        for other in kept.values():
            pattern = pattern - other * (share @ (pattern * other))
        if (size := np.sqrt(share @ pattern**2)) > 1e-6:
            kept[name] = pattern / size
    return kept
