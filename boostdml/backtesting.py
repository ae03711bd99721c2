"""How well a model of spells would have forecast periods that are now known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from boostdml.data.arguments import require_whole
from boostdml.data.life_table import Spells, kaplan_meier
from boostdml.data.table import Table
from boostdml.errors import DataError
from boostdml.estimators.base import Estimator
from boostdml.estimators.problem import named_targets
from boostdml.losses.hazard import Hazard
from boostdml.losses.spells import SpellLoss
from boostdml.targets.survival import Survival
from objectives.messages import brief_errors


@brief_errors
def backtest(model: Estimator, table: Any, cutoff: int, horizons: Sequence[int]) -> pd.DataFrame:
    """Refits with the follow-up cut at ``cutoff``, and sets the forecasts beside Kaplan-Meier.

    It shows how far a forecast can be from what happens, beyond its sampling error.
    ``model`` gives the settings. It need not be fitted, and is not changed. Kaplan-Meier is a fair
    standard only if censoring does not depend on the features.
    """
    if not isinstance(model, Estimator):
        raise TypeError(f"model must be an AutoDML or an AutoSieve, not {type(model).__name__}")
    model._check_arguments()
    loss = model.loss
    if not isinstance(loss, SpellLoss):
        raise ValueError(
            f"backtest needs the BetaGeometric loss or Hazard, not {type(loss).__name__}"
        )
    require_whole("cutoff", cutoff, 2)
    target = Survival(np.atleast_1d(horizons).tolist())
    periods = np.array(target.horizon)
    whole = Table.of(table).with_labels(
        [n for _, t in named_targets(model.target) for n in t.grouped_by()]
    )
    sample = model._sample(whole)
    spells = loss.spells(whole)
    last = spells.time[sample.weight > 0].max()
    if cutoff >= last or periods.max() > last:
        raise DataError(
            f"time column {loss.time!r} ends at period {last:g}; the cutoff must be before it, and "
            "the horizons no later, or there is nothing to compare with"
        )
    rounded = Spells(np.ceil(spells.time), spells.event, np.floor(spells.entry))
    unseen = np.flatnonzero(rounded.life_table(sample.weight)[0][1 : periods.max() + 1] == 0) + 1
    if len(unseen):
        raise DataError(
            f"entry column {loss.entry!r} leaves no row at risk in period {unseen[0]}, so "
            "Kaplan-Meier cannot tell the survival past it; add rows that were seen in that "
            "period, or count the time and the entry from a later one"
        )

    seen = spells.between(0, cutoff)
    replaced = {loss.time: seen.time, loss.event: seen.event}
    if loss.entry is not None:
        replaced[loss.entry] = seen.entry
    # A row that entered after the cutoff would pass for one that had only to last until it.
    cut = whole.with_columns(replaced).take(np.flatnonzero(spells.entry <= cutoff))
    features = model._plan(whole, None).features
    if isinstance(loss, Hazard):
        # Survival counts every cause alike.
        loss = replace(loss, censored=None)
    summary = (
        clone(model).set_params(loss=loss, target=target, features=features).fit(cut).summary()
    )
    observed, error = kaplan_meier(spells, sample, periods)
    return pd.DataFrame(
        {
            "horizon": periods,
            "forecast": summary["estimate"],
            "ci_low": summary["ci_low"],
            "ci_high": summary["ci_high"],
            "observed": observed,
            "observed_std_error": error,
        }
    )
