"""Each row's survival target under a free hazard, with its derivatives in θ and in the baseline.

Every such target is a weighted sum of the row's survival at a few moments, called nodes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from boostdml.targets.functional import CurveTerm
from boostdml.targets.tails import Forecast, forecast
from objectives.base import Array
from objectives.timeline import Timeline, cells_by, cycle_labels, period_of, running_by_kind

_MOST_NODES = 128
"""A longer sum is interpolated between about this many nodes, along the typical row's curve."""
_EVEN_CELLS = 100_000
"""Past this many periods, the cells of a forecast grow."""
_START_GRID = 1024
"""Fractional starts are rounded down to a grid of about this many points, or to whole periods."""
_FEW_AT_RISK = 10
_FEW_FOLLOWED = 0.1
_NUMBERS_AT_ONCE = 500_000


@dataclass(frozen=True)
class Schedule:
    """A baseline hazard on the timeline's cells, and on any later ones that a target reaches."""

    timeline: Timeline
    times: Array
    kind: Array
    hazard: Array

    @classmethod
    def until(cls, timeline: Timeline, hazard: Array, end: float) -> Schedule:
        """The timeline ends where ``hazard`` does. The later cells have no hazard yet."""
        kept = len(hazard)
        timeline = replace(timeline, times=timeline.times[:kept], kind=timeline.kind[:kept])
        first, last = int(timeline.times[-1] / timeline.unit + 0.1), np.ceil(end / timeline.unit)
        periods = (
            np.arange(first + 1, min(last, _EVEN_CELLS) + 1)
            if end > timeline.times[-1]
            else np.empty(0)
        )
        if last > _EVEN_CELLS:
            periods = np.append(periods, np.ceil(np.geomspace(_EVEN_CELLS, last, 1000)[1:]))
        times = np.unique(periods) * timeline.unit
        label = cycle_labels(timeline.cycles, period_of(times, timeline.unit))
        kind = np.append(timeline.kind, np.take(timeline.later_kinds, label))
        return cls(
            timeline, np.append(timeline.times, times), kind, np.pad(hazard, (0, len(times)))
        )

    @property
    def n_seen(self) -> int:
        return len(self.timeline.times)

    @cached_property
    def running(self) -> Array:
        return running_by_kind(self.hazard, self.kind, len(self.timeline.patterns))

    def forecast(self, typical: Array, at_risk: Array) -> Forecast:
        """Of the hazard of a row whose factors are ``typical``, ``(kinds,)``."""
        line, seen = self.timeline, self.n_seen
        history = self.hazard[:seen] * typical[line.kind]
        if seen == len(self.times):
            return Forecast(np.empty(0), {}, [])
        return forecast(line.times, history, at_risk, line.unit, self.times[seen:])

    def followed_by(self, future: Array, typical: Array) -> Schedule:
        later = future / typical[self.kind[self.n_seen :]]
        return replace(self, hazard=np.append(self.hazard[: self.n_seen], later))

    def landmarks(self, cells: Array, typical: Array) -> Array:
        """Few of some sorted cell counts, between which the typical row's survival falls little."""
        if len(cells) <= _MOST_NODES:
            return cells
        hazard = (self.running[cells] - self.running[cells[0]]) @ typical
        gone = -np.expm1(-hazard)
        steps = np.linspace(0, 1, _MOST_NODES // 3)
        falls = np.searchsorted(gone, steps * gone[-1]).clip(1, len(cells) - 1)
        return cells[np.unique([falls - 1, falls, np.rint(steps * (len(cells) - 1)).astype(int)])]


@dataclass(frozen=True)
class CauseBins:
    """Runs of cells within which a row's mix of causes is taken to be constant."""

    edges: Array
    """Counts of cells, from 0."""
    kind: Array
    inside: Array
    """Whether each bin ends by each horizon, ``(bins, horizons)``."""
    ratio: Array
    """What the model's chance of the cause is multiplied by in each."""

    @classmethod
    def of(cls, schedule: Schedule, horizons: Array, typical: Array) -> CauseBins:
        ends = cells_by(schedule.times, horizons)
        changes = np.flatnonzero(np.diff(schedule.kind[: ends.max()]))[: 4 * _MOST_NODES] + 1
        landmarks = schedule.landmarks(np.arange(ends.max() + 1), typical)
        edges = np.unique(np.concatenate([landmarks, changes, ends]))
        return cls(
            edges, schedule.kind[edges[1:] - 1], edges[1:, None] <= ends, np.ones(len(edges) - 1)
        )


@dataclass(frozen=True)
class Curves:
    values: Array
    """``(rows, components)``."""
    slopes: Array
    """In θ, ``(rows, components, outputs)``."""
    on_hazard: Array
    """The derivative of the values' weighted sum in the baseline, ``(cells, components)``."""
    on_ratio: Array
    """And in ``CauseBins.ratio``, ``(bins, components)``."""


def read_curves(
    term: CurveTerm,
    schedule: Schedule,
    raw: Array,
    weight: Array,
    typical: Array,
    bins: CauseBins | None,
) -> Curves:
    """``bins`` is given for the incidence of a cause, which falls where survival does."""
    line, shape = schedule.timeline, (len(raw), len(term.reach))
    found = Curves(
        np.zeros(shape),
        np.zeros((*shape, raw.shape[1])),
        np.zeros((len(schedule.times) + 1, shape[1])),
        np.zeros((0 if bins is None else len(bins.kind), shape[1])),
    )
    scale, size = np.broadcast_to(term.factor, len(raw)), len(line.names)
    # A node's survival falls with the hazard of every cell from the start up to the node.
    marks = np.zeros((len(schedule.times) + 1, shape[1], len(line.patterns)))
    for start, members in _starts(term.start, len(raw), line):
        first = cells_by(schedule.times, start)
        nodes, weights = _nodes(term, schedule, start, typical, bins)
        spans = schedule.running[nodes] - schedule.running[first]
        through = (weights[:, :, None] * spans[:, None, :]).reshape(len(nodes), marks[0].size)
        sums = np.zeros((len(nodes), spans.shape[1] + 1))
        for rows in _row_chunks(members, max(through.shape)):
            factors = line.factors(raw[rows])
            survival = np.exp(factors @ -spans.T) * scale[rows, None]
            if bins is not None:
                survival = _of_cause(term, line, bins, raw, rows, survival, weights, found)
            found.values[rows] = survival @ weights
            by_kind = (survival @ through).reshape(len(rows), shape[1], -1) * factors[:, None]
            found.slopes[rows, :, :size] = -np.tensordot(by_kind, line.patterns, 1)
            sums += survival.T @ (
                np.column_stack([factors, np.ones(len(rows))]) * weight[rows, None]
            )
        np.add.at(marks, nodes, weights[:, :, None] * sums[:, None, :-1])
        marks[first] -= weights.T @ sums[:, :-1]
        if bins is not None:
            found.on_ratio[:] = np.subtract(*sums[:, -1].reshape(2, -1))[:, None] * bins.inside
    later = np.cumsum(marks[:0:-1], axis=0)[::-1]
    return replace(found, on_hazard=-later[np.arange(len(later)), :, schedule.kind])


def well_followed(at_risk: Array, hazard: Array) -> int:
    """How many cells there are until censoring has left so few rows that one would swing the curve.

    A forecast starts there. Rows that are few because the others have left are no such trouble.
    """
    followed = _FEW_FOLLOWED * at_risk.max() * np.exp(hazard - np.cumsum(hazard))
    enough = np.flatnonzero((at_risk > 0) & (at_risk >= np.minimum(followed, _FEW_AT_RISK)))
    return int(enough.max(initial=-1) + 1)


def first_period(timeline: Timeline) -> int:
    """The fewest cells that a tail can be fitted to."""
    return min(int(np.searchsorted(timeline.times, 0.9 * timeline.unit)) + 1, len(timeline.times))


def _row_chunks(rows: Array, width: int) -> list[Array]:
    """So that an array with ``width`` numbers a row stays small."""
    return (
        np.array_split(rows, min(len(rows) * width // _NUMBERS_AT_ONCE + 1, len(rows)))
        if len(rows)
        else []
    )


def cause_slopes(chances: Array, cause: int) -> Array:
    """Of the log of one cause's chance, in the outputs of the causes after the first."""
    return (np.arange(chances.shape[-1]) == cause)[1:] - chances[..., 1:]


def predict_curves(term: CurveTerm, timeline: Timeline, raw: Array) -> tuple[Array, Array]:
    """Values and slopes, under the baseline of the whole table and its forecast."""
    found = read_pooled(term, pooled_schedule(term, timeline)[0], raw)
    return found.values, found.slopes


def pooled_schedule(term: CurveTerm, timeline: Timeline) -> tuple[Schedule, Forecast]:
    typical = np.ones(len(timeline.patterns))
    end = np.max(term.start, initial=0) + term.reach.max()
    kept = max(well_followed(timeline.at_risk, timeline.hazard), first_period(timeline))
    schedule = Schedule.until(timeline, timeline.hazard[:kept], end)
    tail = schedule.forecast(typical, timeline.at_risk[:kept])
    return schedule.followed_by(tail.hazard, typical), tail


def read_pooled(term: CurveTerm, schedule: Schedule, raw: Array) -> Curves:
    typical = np.ones(len(schedule.timeline.patterns))
    bins = None if term.cause is None else CauseBins.of(schedule, term.reach, typical)
    return read_curves(term, schedule, raw, np.zeros(len(raw)), typical, bins)


def _starts(start: Array | float, n_rows: int, line: Timeline) -> Iterator[tuple[float, Array]]:
    """Each time from which a horizon counts, and its rows."""
    if not np.ndim(start):
        yield float(start), np.arange(n_rows)
        return
    # Rounded down, but never past the end of a cell, whose exits would then count again.
    step = line.unit / np.clip(_START_GRID * line.unit // line.times[-1], 1, 16)
    ended = np.append(0, line.times)[cells_by(line.times, start)]
    starts = np.maximum(np.floor(start / step + 1e-6) * step, ended)
    order = np.argsort(starts, kind="stable")
    distinct, first = np.unique(starts[order], return_index=True)
    yield from zip(distinct, np.split(order, first[1:]), strict=False)


def _nodes(
    term: CurveTerm, schedule: Schedule, start: float, typical: Array, bins: CauseBins | None
) -> tuple[Array, Array]:
    """Counts of cells, and the ``(nodes, components)`` weights of the survival at each."""
    if bins is not None:
        weights = bins.inside * bins.ratio[:, None]
        return np.append(bins.edges[:-1], bins.edges[1:]), np.vstack([weights, -weights])
    moments, weights = term.moments(schedule.times - start)
    cells = cells_by(schedule.times, start + moments)
    if len(cells) <= max(_MOST_NODES, len(term.reach)):
        return cells, weights
    nodes = schedule.landmarks(np.unique(cells), typical)
    curve = np.exp((schedule.running[cells[0]] - schedule.running[cells]) @ typical)
    at_nodes = curve[np.searchsorted(cells, nodes)]
    right = np.searchsorted(nodes, cells)
    left = (right - 1).clip(min=0)
    fall = at_nodes[left] - at_nodes[right]
    share = np.divide(curve - at_nodes[right], fall, out=np.zeros(len(cells)), where=fall > 0)
    merged = [
        np.bincount(left, each * share, len(nodes))
        + np.bincount(right, each * (1 - share), len(nodes))
        for each in weights.T
    ]
    return nodes, np.transpose(merged)


def _of_cause(
    term: CurveTerm,
    line: Timeline,
    bins: CauseBins,
    raw: Array,
    rows: Array,
    survival: Array,
    weights: Array,
    found: Curves,
) -> Array:
    """Survival at the nodes times the chance of the cause. Fills in the slopes of that chance."""
    assert term.cause is not None
    kinds = np.tile(bins.kind, 2)
    for kind in np.unique(kinds):
        chances, own = line.cause_chances(raw[rows], kind), kinds == kind
        survival[:, own] *= chances[:, term.cause, None]
        values, slopes = survival[:, own] @ weights[own], cause_slopes(chances, term.cause)
        found.slopes[rows, :, len(line.names) :] += values[:, :, None] * slopes[:, None]
    return survival
