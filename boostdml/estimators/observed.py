"""Each group's own Kaplan-Meier curve, to draw beside its estimated survival."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from boostdml.data import checks
from boostdml.data.features import FEW_AT_VALUE, Feature
from boostdml.data.life_table import Spells, observed_survival
from boostdml.data.sample import Sample
from boostdml.data.sums import each_in_step, gather
from boostdml.estimators.summary_rows import SummaryRow
from boostdml.inference.estimates import grouped
from boostdml.losses.base import Loss
from boostdml.losses.spells import SpellLoss
from objectives.base import Array

_POINTS = 120
"""A curve has a point for every period up to this many, and past that, this many even steps."""


def observed_curves(
    rows: Sequence[SummaryRow], loss: Loss, sample: Sample
) -> tuple[tuple[list[int], Array], ...]:
    """The positions of the rows on each curve of ``Survival``, and its ``(2, points)``.

    Those are times and shares, up to the group's last time at risk. With ``at``, the group is
    the rows that did have those values, and there is no curve if hardly any did.
    """
    table = sample.table
    groups_in = cache(lambda column: checks.groups(table, column, "group"))
    # A user's own loss of spells has times that we cannot read.
    known = {name or None: e for name, e in loss.leaves().items() if isinstance(e, SpellLoss)}
    spells_of = cache(lambda part: known[part].spells(table))
    on_curves = [at for at, row in enumerate(rows) if row.survival and row.survival.part in known]
    found = []
    for places in grouped(on_curves, lambda at: (id(rows[at].target), rows[at].groups)).values():
        first, inside = rows[places[0]], sample.weight > 0
        assert first.survival is not None
        for column, level in first.groups:
            group, names = groups_in(column)
            inside &= group == (names.index(level) if level in names else -1)
        for column, value in (first.survival.at or {}).items():
            feature = Feature.learn(table, column)
            inside &= feature.encode(table) == feature.encode_setting(value, table.n_rows)
        if first.survival.at and sample.units_among(inside) < FEW_AT_VALUE:
            continue
        found.append((places, spells_of(first.survival.part), np.flatnonzero(inside)))

    def curve(group: tuple[list[int], Spells, Array]) -> tuple[list[int], Array]:
        places, spells, members = group
        horizons = [rows[at].horizon or 0 for at in places]
        return places, _curve(spells.take(members), sample.weight[members], horizons)

    # Between workers, all the groups then share a few exchanges.
    return tuple(each_in_step(curve, found))


def _curve(spells: Spells, weight: Array, horizons: Sequence[int]) -> Array:
    last = max(gather(spells.time[spells.time > spells.entry].max(initial=0)))
    is_whole = spells.are_whole
    steps = np.linspace(0, last, (min(int(last), _POINTS) if is_whole else _POINTS) + 1)
    times = np.union1d(steps.round() if is_whole else steps, horizons)
    times = times[times <= last]
    return np.array([times, observed_survival(spells, weight, times) if last else np.ones(1)])
