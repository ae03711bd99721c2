"""Finds the periods in which far more people leave than in their neighbours, and their cycle."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special

from objectives.validation import Array

_LEAST_RATIO = 1.5
"""A spike has at least this many times the hazard around it."""
_FALSE_ALARMS = 0.01
"""The chance of finding a spike anywhere in a smooth hazard."""
_MOST_CYCLES = 2
_CALENDAR_DAYS = (365.25 / 12, 365.25 / 4, 365.25)
"""Counted in days, such renewals also fall a day or two either side of their multiples."""


@dataclass(frozen=True)
class Cycle:
    """Renewals in the periods ``offset + k * step``, give or take ``spread``."""

    step: float
    offset: int
    """1 where a customer who does not renew is counted as leaving in the period after."""
    spread: int
    is_confirmed: bool = False
    """False if the data end before a second renewal could be told from none."""

    def number(self, periods: Array) -> Array:
        """Which renewal each period belongs to, from 1, or 0 for none."""
        nearest = np.rint((periods - self.offset) / self.step)
        inside = np.abs(periods - self.offset - np.rint(nearest * self.step)) <= self.spread
        return (nearest * inside).astype(np.intp)


def find_renewals(events: Array, at_risk: Array) -> tuple[tuple[Cycle, ...], Array]:
    """The cycles, shortest first, and which other periods are spikes. Periods count from 1."""
    periods = np.arange(1, len(events) + 1)
    # Among few events a median is often zero, which would make a spike of any one event.
    expected = np.maximum(_usual_hazard(events, at_risk) * at_risk, 0.5)
    cycles: list[Cycle] = []
    while (spikes := periods[_stands_out(events, expected)]).size and len(cycles) < _MOST_CYCLES:
        fits = [_judged(each, events, expected) for each in _candidates(spikes, len(events))]
        cycle = max(fits, key=lambda fit: fit[0], default=(0.0, None))[1]
        if cycle is None or cycle in cycles:
            break
        cycles.append(cycle)
        # What is usual for these renewals is now expected, so that only a longer cycle stands out.
        number = cycle.number(periods)
        seen, people = (np.bincount(number, each) for each in (events, at_risk))
        usual = np.append(0, _usual_hazard(seen[1:], people[1:]) * people[1:])
        expected = np.maximum(expected, events * (usual / seen.clip(min=0.5))[number])
    one_off = _stands_out(events, expected)
    for cycle in cycles:
        one_off &= cycle.number(periods) == 0
    return tuple(sorted(cycles, key=lambda each: each.step)), one_off


def _usual_hazard(events: Array, at_risk: Array) -> Array:
    """A running median. A high start is no spike, as hazards often fall, but a high end is."""
    hazard = np.divide(events, at_risk, out=np.zeros(len(events)), where=at_risk > 0)
    half = 2 if len(hazard) <= 200 else 7
    padded = np.pad(np.pad(hazard, (0, half), "reflect"), (half, 0), "edge")
    return np.median(np.lib.stride_tricks.sliding_window_view(padded, 2 * half + 1), axis=1)


def _stands_out(events: Array, expected: Array) -> Array:
    chance = special.gammainc(np.maximum(events, 1e-9), expected * _LEAST_RATIO)
    return chance < _FALSE_ALARMS / len(events)


def _candidates(spikes: Array, last: int) -> list[Cycle]:
    ends = {*spikes[:4].tolist(), int(spikes[-1])}
    steps = {(end - offset, offset) for end in ends for offset in (0, 1) if end - offset > 2}
    found = [Cycle(float(step), offset, 0) for step, offset in sorted(steps, key=lambda s: s[::-1])]
    calendar = product((step for step in _CALENDAR_DAYS if 2 * step < last), (0, 1), (1, 2))
    return found + [Cycle(*each) for each in calendar]


def _judged(cycle: Cycle, events: Array, expected: Array) -> tuple[float, Cycle | None]:
    """The log likelihood that a cycle gains, and the cycle, unless its renewals fail to recur."""
    number = cycle.number(np.arange(1, len(events) + 1))
    seen, usual = (np.bincount(number, each)[1:] for each in (events, expected))
    ratio = seen.sum() / usual.sum()
    if ratio < _LEAST_RATIO:
        return 0.0, None
    # A renewal says something only if a spike there would have been more than a few events.
    telling = (ratio - 1) * usual > 3 * np.sqrt(usual) + 2
    recurs = seen[telling] > usual[telling] * min(np.sqrt(ratio), 2.0)
    if not recurs.size or recurs.mean() <= 0.6:
        return 0.0, None
    gain = seen.sum() * np.log(ratio) - seen.sum() + usual.sum()
    return float(gain), Cycle(cycle.step, cycle.offset, cycle.spread, bool(recurs.sum() > 1))
