"""For how long the rows behind a survival target were followed, and what that lets one say."""

from __future__ import annotations

from collections.abc import Sequence, Set
from dataclasses import dataclass

import numpy as np

from boostdml.data.features import FEW_VALUES
from boostdml.data.sums import gather, total
from boostdml.estimators.problem import Problem
from boostdml.estimators.view import View
from boostdml.guards.immortal_time import warn_of_immortal_time
from boostdml.losses.base import Loss
from boostdml.losses.hazard import TimedHazard
from boostdml.losses.spells import SpellLoss
from boostdml.targets.functional import CurveTerm
from boostdml.targets.linearized import Standing
from boostdml.targets.scope import Request, product_of
from objectives.base import Array
from objectives.timeline import cycle_labels, period_of

_ENOUGH_FOLLOW_UP = 0.8
"""Rows that were followed for less than this share of what others were, and a target needs, are
young: they borrow the shape of their later hazard, and keep only their own level."""
SEVERAL = 10
"""With fewer rows than this, an arm shares its group's baseline."""


@dataclass(frozen=True)
class Stratum:
    """The rows that show the hazard under one setting of a mean: its group, within its arm."""

    term: CurveTerm
    points: Array
    """Whether each point is of that group and arm."""
    rows: Array
    name: str
    followed: float
    """The last time at which one of the rows was at risk."""
    events: int
    needed: Array
    """The last time that each component reads."""
    is_young: bool
    is_uniform: bool
    """Whether the rows have the same features, so that θ has nothing to add to their baseline."""

    def standing(self) -> list[Standing]:
        reason = ""
        if self.followed == 0:
            reason = f"{self.name} has no finished period yet"
        elif self.events == 0:
            reason = f"nobody has left yet in {self.name}, so there is no hazard to continue"
        later = self.needed > self.followed
        return [Standing(is_forecast=bool(each), no_interval=reason * int(each)) for each in later]


def reads_spells(request: Request, loss: Loss) -> bool:
    """False too for a user's own loss of spells, whose times we cannot read."""
    curves = request.functional.curves
    return bool(curves) and isinstance(loss.part(curves[0].part)[0], SpellLoss)


def milestones(loss: Loss) -> Array:
    """The times whose hazard earlier ones cannot tell: renewals, and the start of each pattern."""
    if not isinstance(loss, TimedHazard):
        return np.empty(0)
    line = loss.timeline
    cells = np.flatnonzero(line.hazard)
    firsts = np.sort(cells[np.unique(line.kind[cells], return_index=True)[1]])
    patterns = line.patterns[line.kind[firsts]]
    ranks = [np.linalg.matrix_rank(patterns[: at + 1], 1e-8) for at in range(len(firsts))]
    renewals = np.flatnonzero(cycle_labels(line.cycles, period_of(line.times, line.unit)))
    return line.times[np.union1d(firsts[np.diff(ranks, prepend=1) > 0], renewals)]


def least_follow_up(needed: float, times: Array) -> float:
    """Rows that were followed for less are young. ``times`` are the ``milestones``.

    Eleven months are most of a year, but tell nothing of who renews an annual plan.
    """
    return float(max(_ENOUGH_FOLLOW_UP * needed, times[times <= needed].max(initial=0)))


def strata_of(views: Sequence[View], request: Request) -> tuple[int, list[Stratum]]:
    """Which view a survival target reads, and a stratum for each of its settings."""
    at = [each.part.name for each in views].index(request.functional.curves[0].part or "")
    view, loss = views[at], views[at].part.loss
    assert isinstance(loss, SpellLoss)
    points, sample, spells = view.points, view.sample, loss.spells(view.sample.table)
    names = points.encoder.names
    unset = set(names) - {names[each] for each in points.set_features}
    groups = tuple(each for each in request.weights if each.is_group and unset >= set(each.columns))
    group = product_of(groups, sample.n_rows) > 0
    live = sample.estimating_weight > 0
    read = live & (product_of(request.weights, sample.n_rows) != 0)
    at_risk = live & (spells.time > spells.entry)
    last = _usual_end(spells.time[at_risk], sample.count[at_risk])
    strata = []
    for term, setting, located in zip(
        request.functional.curves, request.functional.settings, view.located, strict=True
    ):
        inside, labels = group[points.row], [each.label for each in groups]
        fixed = {name for each in groups for name in each.columns}
        for column, value in setting.items():
            values = points.feature(names.index(column))
            arm = values == values[located][points.row]
            levels = np.unique(np.concatenate(gather(np.unique(values[located])[: FEW_VALUES + 1])))
            size = sample.units_among((inside & arm)[: sample.n_rows] & live)
            if len(levels) <= FEW_VALUES and size >= SEVERAL:
                inside = inside & arm
                fixed.add(column)
                labels.append(
                    f"{column} as the rule sets it" if np.ndim(value) else f"{column}={value}"
                )
        rows = inside[: sample.n_rows]
        followed = max(gather(spells.time[rows & at_risk].max(initial=0)))
        latest = max(gather(np.broadcast_to(term.start, len(read))[read].max(initial=0)))
        needed = np.where(term.reach > 0, latest + term.reach, 0.0)
        strata.append(
            Stratum(
                term=term,
                points=inside,
                rows=rows,
                name=", ".join(labels) or "the table",
                followed=followed,
                events=int(total(sample.count @ (spells.event * (rows & live)))),
                needed=needed,
                is_young=followed < least_follow_up(min(needed.max(), last), milestones(loss)),
                is_uniform=fixed.issuperset(names),
            )
        )
    return at, strata


def examine_treatments(request: Request, view: View, problem: Problem, cohorts: Set[int]) -> None:
    """``cohorts`` are the features that may decide how long a row is followed."""
    loss, sample, names = view.part.loss, view.sample, view.points.encoder.names
    assert isinstance(loss, SpellLoss)
    for column in dict.fromkeys(name for name, _ in request.set_values):
        if not problem.is_randomised(column):
            is_censoring_telling = cohorts <= {names.index(column)}
            spells, notes = loss.spells(sample.table), view.part.workspace.notes
            warn_of_immortal_time(column, spells, sample, is_censoring_telling, notes)


def standing_of(strata: list[Stratum]) -> tuple[Standing, ...]:
    return tuple(map(Standing.of_all, zip(*(each.standing() for each in strata), strict=True)))


def _usual_end(time: Array, count: Array) -> float:
    """The last time with several people at risk, so that one stray row makes no others young."""
    top = np.argpartition(-time, min(SEVERAL, len(time) - 1))[:SEVERAL] if len(time) else slice(0)
    own = np.repeat(time[top], count[top].clip(max=SEVERAL).astype(int))
    return float(np.sort(np.concatenate(gather(own)))[-SEVERAL:][0])
