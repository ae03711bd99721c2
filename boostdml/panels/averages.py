"""The cells' effects and their averages, as one result with a joint covariance."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from boostdml.data.table import label
from boostdml.errors import InfluenceWarning
from boostdml.inference.diagnostics import Diagnostics, examine_influence
from boostdml.inference.result import Result
from boostdml.notes import Notes
from boostdml.panels.cells import CellEffect
from boostdml.panels.panel import Panel
from boostdml.targets.linearized import Key
from objectives.base import Array

FEW_TREATED = 10
"""With fewer treated units or clusters, their own spread is too noisy for a normal interval."""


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
    panel: Panel, effects: Sequence[CellEffect], method: str, index: Sequence[str], notes: Notes
) -> Result:
    """``index`` names the units."""
    sample, averages = panel.sample, list(_averages(panel, effects))
    weights = np.array([each.weights for each in averages])
    influence = np.column_stack([each.influence for each in effects]) @ weights.T
    for column, each in zip(influence.T, averages, strict=True):
        column += each.of_shares
    further = (weights * [each.between_repeats for each in effects]) @ weights.T
    names = [each.name for each in averages]
    notes.estimates = [(each.family, each.name) for each in averages]

    sizes = np.array([_fewest_units(panel, effects, each.weights) for each in averages])
    _warn_of_few(sizes, names, "units" if sample.cluster is None else "clusters", notes)
    for at, effect in enumerate(effects):
        rows = np.flatnonzero(weights[:, at]).tolist()
        for warning in effect.warnings:
            topic = re.sub(r"'[^']*'|[\d.,]+", "", str(warning))
            cohort = panel.periods.names[effect.cell.cohort]
            notes.warn(topic, type(warning)(f"in the cohort of {cohort}, {warning}"), rows)
    is_overall = np.array([each.family == "overall" for each in averages])
    examine_influence(names, influence * is_overall, np.diag(further), sample, index, notes)
    covariance = sample.covariance_of_mean(influence) + further
    messages = (
        dict.fromkeys([*notes.by_estimate[at], *notes.unclaimed]) for at in range(len(names))
    )
    return Result(
        names=names,
        keys=[each.key for each in averages],
        is_ratio=np.zeros(len(names), dtype=bool),
        method=method,
        values={method: weights @ [each.value for each in effects]},
        covariances={method: np.where(np.outer(sizes > 1, sizes > 1), covariance, np.nan)},
        degrees_of_freedom=None if sample.cluster is None else sample.n_units - 1,
        diagnostics=Diagnostics.of(Notes()),
        warnings=notes.digest(),
        rows=None,
        families=tuple(each.family for each in averages),
        norms="a difference in differences has no bounds for omitted variables",
        details=tuple(
            {"horizon": None, "basis": "observed", "warning": "\n".join(each), "size": int(size)}
            for each, size in zip(messages, sizes, strict=True)
        ),
    )


def _averages(panel: Panel, effects: Sequence[CellEffect]) -> Iterator[_Average]:
    """Those of Callaway and Sant'Anna (2021), section 3."""
    names, values = panel.periods.names, np.array([each.value for each in effects])
    cohort, period = np.transpose([(each.cell.cohort, each.cell.period) for each in effects])
    is_after = period >= cohort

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
    lags = np.unique(period - cohort)
    events = [
        by_size(
            "event",
            (("event_time", float(lag * panel.periods.step)),),
            1.0 * (period - cohort == lag),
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


def _fewest_units(panel: Panel, effects: Sequence[CellEffect], weights: Array) -> float:
    """How many units or clusters of equal weight an average's thinner side is worth."""
    sample, sizes = panel.sample, []
    for side in ("treated", "comparison"):
        marked = (getattr(effects[at].cell, side) for at in np.flatnonzero(weights).tolist())
        shares = [each * sample.weight / (each @ sample.weight) for each in marked]
        own = replace(sample, weight=weights[weights != 0] @ shares)
        sizes.append(own.effective_units(np.ones(sample.n_rows)))
    return float(np.ceil(min(sizes) - 1e-9))


def _warn_of_few(sizes: Array, names: Sequence[str], units: str, notes: Notes) -> None:
    faults = {
        f"has only one {units[:-1]} on a side, so it has no interval": sizes <= 1,
        f"rests on under {FEW_TREATED} treated or comparison {units}, so its interval may be too "
        "narrow": (sizes > 1) & (sizes < FEW_TREATED),
    }
    for fault, is_at_fault in faults.items():
        if rows := np.flatnonzero(is_at_fault).tolist():
            more = f" The same holds for {len(rows) - 1} more." * (len(rows) > 1)
            message = (
                f"the effect for {names[rows[0]]} {fault}.{more} Rely on averages of many {units}"
            )
            notes.warn(fault, InfluenceWarning(message), rows)
