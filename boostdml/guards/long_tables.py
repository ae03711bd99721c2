"""Refuses a table with a row for each customer and period, where each row should be a whole spell.

Such rows count a customer's first periods again and again, so churn looks many times too low.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc, erf

from boostdml.data.histories import ALMOST_ALL, Histories, candidate_ids, histories_of
from boostdml.data.life_table import Spells
from boostdml.data.sample import Sample
from boostdml.data.sums import gather, is_shared
from boostdml.errors import DataError
from objectives.base import Array

_BY_CHANCE = np.log(1e-8)
"""Of one id's pattern. It is small because every column is tried."""
_TALLY_BY_CHANCE = 1e-4
_ROWS_FOLLOW_TIME = 0.7
"""A correlation. Copies of a spell mislead where the longer spells have more of them."""
_FEWEST_IDS = 10
_FEWEST_IN_PERIOD = 20


def refuse_long_table(spells: Spells, sample: Sample, time: str) -> None:
    signs = [sign for sign in gather(_first_sign(spells, sample)) if sign]
    if signs:
        raise DataError(
            f"the table seems to have a row for each customer and period of {time!r}: {signs[0]}. "
            "Each row is read as a whole spell, so retention would be far too high; keep one row "
            "for each customer, with their last time and event, and the features of their first "
            "row. Or keep those features in every row, and give each row's start as entry= and "
            "the id as clusters="
        )


def _first_sign(spells: Spells, sample: Sample) -> str | None:
    rows = np.flatnonzero(sample.weight > 0)
    weighted, is_counted = spells.take(rows), sample.count.max(initial=0) > 1
    for name, ids in candidate_ids(sample.table):
        if _pools_customers(ids[rows], weighted):
            continue
        histories = histories_of(ids, rows, spells)
        if histories is None or not _overlap(histories):
            continue
        if _ends_in_its_event(histories):
            return f"the rows of one {name!r} have rising times, and an event only in the last"
        if not is_counted and _repeats_its_event(histories):
            return f"the rows of one {name!r} repeat its event, once for each period"
    for ordered in (rows, rows[::-1]):
        runs = np.cumsum(np.diff(spells.time[ordered], prepend=0) <= 0)
        histories = Histories.of(runs, ordered, spells)
        if _is_regular(histories) and _overlap(histories) and _ends_in_its_event(histories):
            return "it holds runs of rows that count up the periods, with an event only in the last"
    # One worker's tally says nothing of the whole table's.
    if not is_shared() and _tallies_as_periods(spells, sample):
        return "for every row, there is one that was still there a period earlier"
    return None


def _pools_customers(ids: Array, spells: Spells) -> bool:
    """A customer is not censored after leaving, but some of a plan's or a shop's rows are.

    This needs no sorting, so it rules out most columns of a wide table quickly.
    """
    has_left, size = spells.event > 0, ids.max(initial=0) + 2
    first_exit, last_stay = np.full(size, np.inf), np.zeros(size)
    # Blank ids have the code -1, and so the last place.
    np.minimum.at(first_exit, ids[has_left], spells.time[has_left])
    np.maximum.at(last_stay, ids[~has_left], spells.time[~has_left])
    n_mixed = np.count_nonzero(first_exit[:-1] < last_stay[:-1])
    return bool(n_mixed > np.isfinite(first_exit[:-1]).sum() / 2)


def _overlap(histories: Histories) -> bool:
    """False for start and stop times, which count each period once."""
    spells, later = histories.spells, histories.later
    return bool(np.mean(spells.entry[later] < spells.time[later - 1] * (1 - 1e-9)) > 0.5)


def _steps(histories: Histories) -> Array:
    return histories.spells.time[histories.later] - histories.spells.time[histories.later - 1]


def _is_regular(histories: Histories) -> bool:
    """Whether the times rise by a constant step. Months that are counted in days nearly do."""
    steps = _steps(histories)
    usual = np.median(steps) if len(steps) else 0.0
    return bool(usual > 0 and np.mean(np.abs(steps - usual) < usual / 8) >= ALMOST_ALL**2)


def _ends_in_its_event(histories: Histories) -> bool:
    """A shop's leavers are not always its oldest customers, and repeated spells have many events.

    Two spells of one customer may be a finished one and a shorter one that goes on, so pairs count
    only where their times are regular.
    """
    event, sizes = histories.spells.event, histories.sizes
    has_ended = event[histories.last] == 1
    if has_ended.sum() < ALMOST_ALL * event.sum() or np.mean(_steps(histories) > 0) < ALMOST_ALL:
        return False
    is_telling = has_ended & ((sizes > 2) | _is_regular(histories))
    return bool(-np.log(sizes[is_telling]).sum() < _BY_CHANCE)


def _repeats_its_event(histories: Histories) -> bool:
    """As where a column of who has ever left, or of the whole tenure, was joined to every row."""
    spells, later, sizes = histories.spells, histories.later, histories.sizes
    n_ended = spells.event[histories.last].sum()
    if (
        min(n_ended, len(sizes) - n_ended) < _FEWEST_IDS
        or sizes.max() < 3
        or np.mean(spells.event[later] == spells.event[later - 1]) < ALMOST_ALL
    ):
        return False
    if _is_regular(histories):
        return True
    first, last = histories.first, histories.last
    is_copied = (spells.time[first] == spells.time[last]) & (
        spells.event[first] == spells.event[last]
    )
    if not is_copied.all() or len(np.unique(sizes)) < 3 or not np.ptp(spells.time[last]):
        return False
    return bool(np.corrcoef(spells.time[last], sizes)[0, 1] > _ROWS_FOLLOW_TIME)


def _tallies_as_periods(spells: Spells, sample: Sample) -> bool:
    """With no id, a row at each time still needs a censored one at the time before.

    Whole spells can meet that under heavy censoring. But their counts at neighbouring times are of
    different people, so the surplus of censored rows varies as independent counts do.
    """
    live = sample.count > 0
    if spells.entry.any() or not spells.are_whole:
        return False
    period, count = np.unique(spells.time[live], return_inverse=True)[1], sample.count[live]
    stayed, seen = (np.bincount(period, each) for each in (count * (1 - spells.event[live]), count))
    surplus = stayed[:-1] - seen[1:]
    is_large = seen[1:-1] >= _FEWEST_IN_PERIOD
    if np.any(surplus < 0) or not is_large.any():
        return False
    variance = stayed[:-2] + 3 * stayed[1:-1] + seen[1:-1] + seen[2:]
    chances = erf((np.abs(np.diff(surplus)) + 0.5) / np.sqrt(2 * variance))[is_large]
    # Fisher's way to combine the chances of so small a change.
    return bool(chdtrc(2 * len(chances), -2 * np.log(chances).sum()) < _TALLY_BY_CHANCE)
