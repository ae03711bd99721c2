"""How a model of spells fits the periods that were observed."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from boostdml.data import checks
from boostdml.data.life_table import Spells, kaplan_meier, share_of, spread_times
from boostdml.data.sample import Sample
from boostdml.data.sums import total, weighted_mean
from boostdml.errors import ModelWarning
from boostdml.notes import Notes
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.estimators.problem import Problem
    from boostdml.estimators.summary_rows import SummaryRow
    from boostdml.losses.base import Loss
    from boostdml.losses.hazard import TimedHazard
    from boostdml.losses.spells import SpellLoss
    from boostdml.targets.base import Target

_STRETCHES = 12
_MISFIT_Z = 3.3
_MISFIT_GAP = 0.01


def record_fit(
    loss: SpellLoss, held_out: Array, sample: Sample, grouped_by: Sequence[str], notes: Notes
) -> None:
    """Of the beta-geometric. Each group that is asked about is checked, as misfits can cancel."""
    spells = loss.spells(sample.table)
    tables: dict[tuple[str, str] | None, pd.DataFrame] = {None: _compare(spells, held_out, sample)}
    for row in tables[None].to_dict("records"):
        notes.record("survival", **row)
    for column in grouped_by:
        group, names = checks.groups(sample.table, column, "group")
        for at, name in enumerate(names):
            rows = np.flatnonzero(group == at)
            if (
                sample.units_among((group == at) & (sample.estimating_weight * spells.event > 0))
                > 10
            ):
                tables[column, name] = _compare(
                    spells.take(rows), held_out[rows], sample.take(rows)
                )
    bar = np.sqrt(_MISFIT_Z**2 + 2 * np.log(len(tables)))
    for where, table in tables.items():
        gaps = (table["fitted"] - table["observed"]).abs()
        if table["z_score"].abs().max() > bar and gaps.max() > _MISFIT_GAP:
            notes.record(
                "misfits",
                group=where,
                gap=gaps.max(),
                loss=loss,
            )


def warn_of_misfit(
    problem: Problem, rows: Sequence[SummaryRow], estimates: Array, notes: Notes
) -> None:
    """Names each estimate that rests on a shape which the data contradict, the worst first."""
    found = []
    for at, row in enumerate(rows):
        read = _losses_read(row.target, problem.loss)
        own = [
            each
            for each in notes.tables["misfits"]
            if _concerns(each["group"], row) and each["loss"] in read
        ]
        if not own:
            continue
        worst, fault = max(own, key=lambda each: each["gap"]), f"{row.name} is {estimates[at]:.3f}"
        where = " for {}={}".format(*worst["group"]) if worst["group"] else ""
        observed = _observed(row, worst["loss"].spells(problem.sample.table), problem.sample)
        if observed is None:
            found.append((0.0, at, f"{where}: {fault}, and rests on its shape"))
        else:
            gap = abs(estimates[at] - observed)
            found.append((-gap, at, f"{where}: {fault}, where Kaplan-Meier gives {observed:.3f}"))
    for _, at, fault in sorted(found):
        others = f" This concerns {len(found)} of the estimates." if len(found) > 1 else ""
        message = (
            f"the beta-geometric does not fit the observed periods{fault}.{others} The interval "
            "does not cover a wrong shape; use losses.Hazard, which assumes none"
        )
        notes.warn("survival misfit", ModelWarning(message), [at])


def record_hazard_fit(loss: TimedHazard, held_out: Array, sample: Sample, notes: Notes) -> None:
    """The mean held-out survival beside Kaplan-Meier's, at a few times."""
    spells, timeline = loss.spells(sample.table), loss.timeline
    last = spells.time[sample.estimating_weight > 0].max()
    marks = spread_times(last)
    factors, weight = timeline.factors(held_out), sample.estimating_weight
    # A row that entered late also stands for those of its kind who had left by then.
    people = weight * np.exp(loss.hazard_between(held_out, 0, spells.entry)[0].clip(max=300))
    for time, observed, error in zip(marks, *kaplan_meier(spells, sample, marks), strict=True):
        notes.record(
            "survival",
            period=time,
            at_risk=weight @ ((spells.entry < time) & (spells.time >= time)),
            fitted=weighted_mean(timeline.survival(factors, time), people),
            observed=observed,
            observed_std_error=error,
        )


def _losses_read(target: Target, loss: Loss) -> list[Loss]:
    """The parts of a product that a target names, or else the whole loss if it is of spells."""
    if inner := target.inner():
        return [part for each in inner for part in _losses_read(each, loss)]
    names = getattr(target, "part", None)
    if names is None:
        return [loss] if loss.is_spell_model else []
    return [loss.part(name)[0] for name in ([names] if isinstance(names, str) else names)]


def _concerns(group: tuple[str, str] | None, row: SummaryRow) -> bool:
    """A group's misfit concerns every estimate but those of that column's other groups."""
    return group is None or dict(row.groups).get(group[0], group[1]) == group[1]


def _observed(row: SummaryRow, spells: Spells, sample: Sample) -> float | None:
    """Kaplan-Meier's answer to the same question, if it has one."""
    if row.survival is None or row.survival.at:
        return None
    rows = checks.rows_in(sample.table, row.groups)
    spells, sample = spells.take(rows), sample.take(rows)
    if (row.horizon or 0) >= len(spells.life_table(sample.estimating_weight)[0]):
        return None
    return float(kaplan_meier(spells, sample, np.array([row.horizon]))[0][0])


def _compare(spells: Spells, held_out: Array, sample: Sample) -> pd.DataFrame:
    """Compares, among those at risk, the events that the model expects with those that happened.

    Unlike a comparison of mean survival, this stays fair when censoring depends on the features.
    """
    weight = sample.estimating_weight
    at_risk, left = spells.life_table(weight)
    ends = _stretch_ends(left)
    hazard = share_of(left, at_risk)
    fitted_hazard, z_scores = hazard.copy(), []
    for start, end in pairwise([0, *ends]):
        # The gradient in log α is the expected number of events less the observed one.
        excess = spells.between(start, end).objective().gradient(held_out)[:, :1]
        mean = total(weight @ excess[:, 0]) / total(weight.sum())
        stretch = slice(start + 1, end + 1)
        exposure = at_risk[stretch].sum() or np.inf
        fitted_hazard[stretch] += mean * total(weight.sum()) / exposure * (at_risk[stretch] > 0)
        variance = sample.covariance_of_mean(excess - mean)[0, 0]
        # The model's own variance, where a stretch has had too few events to show any.
        expected = at_risk[stretch] @ fitted_hazard[stretch]
        if left[stretch].sum() < 30:
            variance = max(variance, expected / total(weight.sum()) ** 2)
        z_scores.append(mean / np.sqrt(variance or np.inf))
    fitted = np.cumprod(1 - fitted_hazard)[ends]
    observed, errors = kaplan_meier(spells, sample, ends)
    return pd.DataFrame(
        {
            "period": ends,
            "at_risk": at_risk[ends],
            "fitted": fitted,
            "observed": observed,
            "observed_std_error": errors,
            "z_score": z_scores,
        }
    )


def _stretch_ends(left: Array) -> Array:
    """Every period if there are few, or else stretches with equal shares of the events."""
    last = len(left) - 1
    if last <= _STRETCHES:
        return np.arange(1, last + 1)
    shares = np.linspace(0, 1, _STRETCHES + 1)[1:-1]
    return np.unique([*np.searchsorted(np.cumsum(left) / left.sum(), shares).clip(min=1), last])
