"""Warns of a treatment that a row had to survive to get, such as an offer in its fourth month.

Its arm then loses hardly anyone at first, whatever it does. A contract that binds from the start
does the same, but rows that were censored early show it, as they have it as often as the rest.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr, pdtr

from boostdml.data.features import Feature
from boostdml.data.life_table import Spells, share_of
from boostdml.data.sample import Sample
from boostdml.data.sums import gather, total, weighted_mean
from boostdml.errors import ModelWarning
from boostdml.guards.arms import few_values
from boostdml.notes import Notes
from objectives.base import Array

_CELLS = 1024
_LATER_STRETCHES = 8
_BY_CHANCE = 1e-4
_HARDLY_ANY = 0.25
"""Of the exits that the arm's late hazard ratio implies. Effects seldom fade by so much."""
_FEWER = 0.8
_FEWEST_CENSORED = 3


@dataclass(frozen=True)
class _Tally:
    """One arm beside the other rows, in each cell of time."""

    left: Array
    others_left: Array
    expected: Array
    """Its exits, had it the others' hazard."""
    censored: Array
    usual_censored: Array
    """Had it the same share of the censored rows as of all that were there."""

    @classmethod
    def of(cls, spells: Spells, count: Array, arm: Array) -> _Tally:
        """The times are positions of cells."""
        time, entry = spells.time.astype(np.intp), spells.entry.astype(np.intp)

        def by_cell(cell: Array, people: Array) -> Array:
            sides = [np.bincount(cell, people * each, _CELLS + 1) for each in (arm, ~arm)]
            return np.asarray(total(np.array(sides)))

        left, ended = by_cell(time, count * spells.event), by_cell(time, count)
        there = np.cumsum((ended - by_cell(entry, count))[:, ::-1], axis=1)[:, ::-1]
        # A row that was censored at time 0 was never at risk, but shows who starts in the arm.
        there[:, 0] = ended.sum(axis=1)
        censored, stayed = ended - left, there - left
        usual = censored.sum(axis=0) * share_of(stayed[0], stayed.sum(axis=0))
        expected = there[0] * share_of(left[1], there[1])
        return cls(left[0] * (there[1] > 0), left[1] * (there[0] > 0), expected, censored[0], usual)

    def quiet_until(self, share: float, is_censoring_telling: bool) -> int | None:
        """The last cell of a first stretch with too few exits, if no censored rows explain it."""
        seen, others, expected, censored, usual = map(
            np.cumsum,
            (self.left, self.others_left, self.expected, self.censored, self.usual_censored),
        )
        # Offers that trickle in keep the hazard low for long, so each first stretch is compared
        # with the second half of what follows it.
        middle = np.searchsorted(expected, (expected + expected[-1]) / 2) - 1
        middle = np.maximum(middle, np.arange(len(expected)))
        late_seen, late_expected = seen[-1] - seen[middle], expected[-1] - expected[middle]
        implied = share_of(late_seen, late_expected).clip(max=1) * expected
        # The first allows for noise in the others' hazard, and the second in the late ratio.
        chance = np.maximum(
            bdtr(seen, (seen + others).astype(int), share_of(implied, implied + others)),
            bdtr(
                seen, (seen + late_seen).astype(int), share_of(expected, expected + late_expected)
            ),
        )
        is_short = (chance < _BY_CHANCE) & (seen < _FEWER * implied)
        if is_censoring_telling:
            is_absent = (pdtr(censored, usual) < _BY_CHANCE) & (censored < _FEWER * usual)
            if np.any(is_short & is_absent):
                return int(np.argmin(np.where(is_short & is_absent, chance, 1)))
        quiet = np.flatnonzero(is_short & (seen <= share * implied))
        if not len(quiet):
            return None
        # The clearest stretch runs on until the arm's next exit.
        clearest = quiet[np.argmin(chance[quiet])]
        end = int(quiet[seen[quiet] == seen[clearest]][-1])
        is_in_arm_from_start = censored[end] >= max(usual[end] / 2, _FEWEST_CENSORED)
        return end if not is_in_arm_from_start and self._leaves_steadily() else None

    def _leaves_steadily(self) -> bool:
        """False for a plan that can be left only at its renewals."""
        start = np.argmax(self.left > 0)
        expected, left = self.expected[start:], self.left[start:]
        stretch = ((np.cumsum(expected) / expected.sum()) * _LATER_STRETCHES - 1e-9).astype(np.intp)
        has_exits = np.bincount(stretch, left)[np.bincount(stretch, expected) > 0] > 0
        return bool(has_exits.mean() > 0.5)


def warn_of_immortal_time(
    column: str, spells: Spells, sample: Sample, is_censoring_telling: bool, notes: Notes
) -> None:
    """``is_censoring_telling`` is False where other features decide how long a row is followed."""
    feature = Feature.learn(sample.table, column)
    values, count = feature.encode(sample.table), sample.count * (sample.estimating_weight > 0)
    if (levels := few_values(values)) is not None:
        arms = {f"{column}={feature.name_of(each)}": values == each for each in levels}
    elif feature.levels is None:
        middle = weighted_mean(np.nan_to_num(values), count)
        arms = {f"{column} above {middle:.3g}": values > middle}
    else:
        return
    last = max(gather(spells.time.max(initial=0)))
    unit = np.ceil(last / _CELLS) if spells.are_whole else last / _CELLS
    time, entry = np.ceil(spells.time / unit).clip(max=_CELLS), np.floor(spells.entry / unit)
    cells = Spells(time, spells.event, entry.clip(max=_CELLS))
    # A row with start and stop times is censored whenever its treatment changes.
    is_censoring_telling &= not total(np.count_nonzero(spells.entry))
    for name, arm in arms.items():
        tally = _Tally.of(cells, count, arm)
        # The untreated also leave less at first where a treatment does early harm.
        is_control = feature.levels is None and not total(np.count_nonzero(values[arm]))
        share = 0.0 if is_control else _HARDLY_ANY
        end = tally.quiet_until(share, is_censoring_telling and not is_control)
        if end is not None:
            message = (
                f"rows may have had to survive to get {name}: {tally.left[: end + 1].sum():,.0f} "
                f"of them left by time {end * unit:.3g}, where the others' hazard would give "
                f"{tally.expected[: end + 1].sum():,.0f}, and they left more often later. If it "
                "came after the start, the wait counts as its effect (immortal time); split each "
                "such row where it came, into a censored row without it and a row with it that "
                "has that time as entry=, and give the id as clusters="
            )
            notes.warn("immortal time", ModelWarning(message))
            return
