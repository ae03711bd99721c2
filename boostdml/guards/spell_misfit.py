"""How a beta-geometric model fits the periods that were observed."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from boostdml.data import checks
from boostdml.data.life_table import Spells, kaplan_meier, share_of
from boostdml.data.sample import Sample
from boostdml.data.sums import total
from boostdml.errors import ModelWarning
from boostdml.notes import Notes
from objectives.base import Array

_STRETCHES = 12
_MISFIT_Z = 3.3
_MISFIT_GAP = 0.01


def record_fit(
    spells: Spells, held_out: Array, sample: Sample, grouped_by: Sequence[str], notes: Notes
) -> None:
    """Groups that are asked about are checked one by one, as their misfits can cancel."""
    tables = {"": _compare(spells, held_out, sample)}
    for row in tables[""].to_dict("records"):
        notes.record("survival", **row)
    for column in grouped_by:
        group, names = checks.groups(sample.table, column, "group")
        for at, name in enumerate(names):
            rows = np.flatnonzero(group == at)
            if (
                sample.units_among((group == at) & (sample.estimating_weight * spells.event > 0))
                > 10
            ):
                own = Spells(spells.time[rows], spells.event[rows], spells.entry[rows])
                tables[f" for {column}={name}"] = _compare(own, held_out[rows], sample.take(rows))
    bar = np.sqrt(_MISFIT_Z**2 + 2 * np.log(len(tables)))
    doubted = [
        (abs(row.fitted - row.observed), where, row)
        for where, table in tables.items()
        if table["z_score"].abs().max() > bar
        for row in table.itertuples()
    ]
    gap, where, row = max(doubted, default=(0.0, "", None))
    if row is not None and gap > _MISFIT_GAP:
        message = (
            f"the beta-geometric does not fit the observed periods: at period {row.period}{where} "
            f"it gives survival {row.fitted:.3f} against {row.observed:.3f} observed. The "
            "interval does not cover this error; see the survival diagnostics, and run a backtest"
        )
        notes.warn("survival misfit", ModelWarning(message))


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
