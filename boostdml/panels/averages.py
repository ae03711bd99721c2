"""The cells' effects and their averages, as one result with a joint covariance."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from boostdml.data.table import label
from boostdml.errors import InfluenceWarning
from boostdml.inference.diagnostics import Diagnostics, examine_influence
from boostdml.inference.result import Result
from boostdml.inference.rows import RowResults
from boostdml.learners.algebra import quotient
from boostdml.notes import Notes
from boostdml.panels.cells import CellEffect
from boostdml.panels.panel import Panel
from boostdml.targets.linearized import Key
from boostdml.wording.meaning import Meaning
from objectives.base import Array

_FEW = 10
"""With fewer units or clusters behind a variance, an interval leans on their noise being normal."""
_MOST_UNSEEN = 0.2
"""The share of a variance that may be due to lone units, whose noise no residual shows."""


@dataclass(frozen=True)
class _Average:
    family: str
    key: Key
    weights: Array
    """On the cells."""
    of_shares: Array | float = 0.0
    """Each unit's influence through the sizes of the cohorts."""

    @property
    def name(self) -> str:
        return ", ".join(f"{name}={label(level)}" for name, level in self.key) or self.family


def panel_result(
    panel: Panel, effects: Sequence[CellEffect], method: str, meaning: Meaning, notes: Notes
) -> Result:
    sample, averages = panel.sample, list(_averages(panel, effects))
    weights = np.array([each.weights for each in averages])
    influence = np.column_stack([each.influence for each in effects]) @ weights.T
    for column, each in zip(influence.T, averages, strict=True):
        column += each.of_shares
    further = (weights * [each.between_repeats for each in effects]) @ weights.T
    names = [each.name for each in averages]
    notes.estimates = [(each.family, each.name) for each in averages]

    sizes, shown, alone = np.transpose([_support(panel, effects, each) for each in weights])
    has_interval = alone <= _MOST_UNSEEN
    _warn_of_few(sizes, has_interval, names, "unit" if sample.cluster is None else "cluster", notes)
    for at, effect in enumerate(effects):
        # The cell's own row comes first, since that names the warning's place.
        rows = np.flatnonzero(weights[:, at]).tolist()[::-1]
        for warning in effect.warnings:
            topic = re.sub(r"'[^']*'|\[[^]]*]|[\d.,]+", "", str(warning))[:40]
            cohort = panel.periods.names[effect.cell.cohort]
            message = f"in the cohort of {cohort}, {warning}"
            notes.warn(topic, type(warning)(message), rows)
    is_overall = np.array([each.family == "overall" for each in averages])
    overall = influence * is_overall
    examine_influence(
        names,
        overall,
        np.diag(further),
        sample,
        notes,
        row_is="unit",
        positions=panel.row.max(axis=1),
    )
    covariance = sample.covariance_of_mean(influence / np.sqrt(shown.clip(min=0.1))) + further
    messages = (
        dict.fromkeys([*notes.by_estimate[at], *notes.unclaimed]) for at in range(len(names))
    )
    # The cells are the last rows.
    sizes[-len(effects) :] = np.minimum(
        sizes[-len(effects) :], [1 + _welch_freedom(panel, effect) for effect in effects]
    )
    blank = np.zeros((sample.n_rows, 0))
    return Result(
        names=names,
        keys=[each.key for each in averages],
        is_ratio=np.zeros(len(names), dtype=bool),
        method=method,
        values={method: weights @ [each.value for each in effects]},
        covariances={method: np.where(np.outer(has_interval, has_interval), covariance, np.nan)},
        degrees_of_freedom=None if sample.cluster is None else sample.n_units - 1,
        diagnostics=Diagnostics.of(Notes()),
        warnings=notes.digest(),
        rows=RowResults(panel.units, (), {method: influence}, blank, blank[:, None], {}, blank),
        families=tuple(each.family for each in averages),
        norms="a difference in differences has no bounds for omitted variables",
        details=tuple(
            {"horizon": None, "basis": "observed", "warning": "\n".join(each)} | meaning.details
            for each in messages
        ),
        own_freedom=tuple(np.clip(sizes - 1, 1, None).tolist()),
    )


def _averages(panel: Panel, effects: Sequence[CellEffect]) -> Iterator[_Average]:
    """Those of Callaway and Sant'Anna (2021), section 3."""
    names, values = panel.periods.names, np.array([each.value for each in effects])
    cohort, period = np.transpose([(each.cell.cohort, each.cell.period) for each in effects])
    is_after, since = (
        period >= cohort,
        (panel.periods.clock[period] - panel.periods.clock[cohort]).round(9),
    )

    def by_size(family: str, key: Key, within: Array) -> _Average:
        """``within`` are weights on cells that add up to 1 in each cohort that has any."""
        cohorts = np.unique(cohort[within > 0])
        own = within * (cohort == cohorts[:, None])
        member = panel.cohort[:, None] == cohorts
        shares = panel.sample.mean(1.0 * member)
        weights = shares @ own / shares.sum()
        return _Average(
            family, key, weights, member @ (own @ values - weights @ values) / shares.sum()
        )

    of_cohorts = {
        g: is_after * (cohort == g) / np.sum(is_after & (cohort == g))
        for g in np.unique(cohort[is_after])
    }
    yield by_size("overall", (), np.sum(list(of_cohorts.values()), axis=0))
    lags = np.unique(since)
    events = [
        by_size(
            "event",
            (("event_time", float(lag)),),
            1.0 * (since == lag),
        )
        for lag in lags
    ]
    after = [each for each, lag in zip(events, lags, strict=True) if lag >= 0]
    of_shares = sum(each.of_shares for each in after) / len(after)
    yield _Average(
        "event_average", (), np.mean([each.weights for each in after], axis=0), of_shares
    )
    yield from events
    yield from (_Average("cohort", (("cohort", names[g]),), each) for g, each in of_cohorts.items())
    for own, g, t in zip(np.eye(len(effects)), cohort, period, strict=True):
        yield _Average("cell", (("cohort", names[g]), ("period", names[t])), own)


def _support(panel: Panel, effects: Sequence[CellEffect], weights: Array) -> tuple[float, ...]:
    """What an average's variance would rest on, were every outcome as noisy as any other.

    That is the number of equal clusters that it is worth (Satterthwaite's), the share of it that
    residuals show, and the share that is due to clusters that are alone on their side of a cell.
    """
    sample = panel.sample
    cluster = np.arange(sample.n_rows) if sample.cluster is None else sample.cluster
    loadings = np.zeros((panel.n_periods, cluster.max() + 1))
    mass, leverage, alone = np.zeros((3, cluster.max() + 1))
    for at in np.flatnonzero(weights).tolist():
        cell = effects[at].cell
        for sign, units in ((1, cell.treated), (-1, cell.comparison)):
            share = np.bincount(cluster, units * sample.weight) / (units @ sample.weight)
            loadings[[cell.period, cell.base]] += np.outer([sign, -sign], weights[at] * share)
            mass += weights[at] * share
            leverage += weights[at] * share**2
            alone += weights[at] * (share > 1 - 1e-9)
    parts = np.sum(loadings**2, axis=0) / np.sum(loadings**2)
    hidden, lone = (parts @ quotient(each, mass) for each in (leverage, alone))
    return 1 / (parts @ parts), 1 - hidden, lone


def _welch_freedom(panel: Panel, effect: CellEffect) -> float:
    """Where one side of a cell is far noisier than the other, its variance rests on that side."""
    squares = (panel.sample.weight * effect.influence) ** 2
    sides = (effect.cell.treated, effect.cell.comparison)
    variances = np.array([squares[units].sum() for units in sides])
    freedom = np.array([max(np.count_nonzero(units) - 1, 1) for units in sides])
    if not variances.any():
        return np.inf
    return float(1 / np.sum((variances / variances.sum()) ** 2 / freedom))


def _warn_of_few(
    sizes: Array, has_interval: Array, names: Sequence[str], unit: str, notes: Notes
) -> None:
    is_few = has_interval & (sizes < _FEW)
    faults = {
        f"rests on a lone treated or comparison {unit}, so it has no interval": ~has_interval,
        f"rests on under {_FEW} {unit}s, so its interval may be too narrow": is_few,
    }
    for fault, is_at_fault in faults.items():
        if rows := np.flatnonzero(is_at_fault).tolist():
            more = f" The same holds for {len(rows) - 1} more." * (len(rows) > 1)
            message = (
                f"the effect for {names[rows[0]]} {fault}.{more} Rely on averages of many {unit}s, "
                "or leave out the periods in which few are left to compare with"
            )
            notes.warn(fault, InfluenceWarning(message), rows)
