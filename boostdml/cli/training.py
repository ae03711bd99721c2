"""The table that a spec is fitted on."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

import pandas as pd

from boostdml.cli import roles
from boostdml.cli.spec import Spec
from boostdml.cli.spells import check_ids
from boostdml.cli.tables import opened
from boostdml.data.spells import rows_from_cohorts
from boostdml.data.table import label
from boostdml.errors import DataError
from boostdml.estimators.base import Estimator
from boostdml.estimators.problem import named_targets
from boostdml.files.cells import tell

_FROM_COHORTS = ("periods", "event", "count")
_LONG_PLAN = r"(?i)annual|year|12.?m"
_TIMES_DEARER = 4
"""A year costs eight to twelve times a month, and a dearer tier seldom four times."""
_FEWEST_LEAVERS, _NEARLY_ALL = 10, 0.9
"""Even on a quarterly plan at most a quarter leave on an anniversary, so 9 in 10 is no chance."""


def training_table(spec: Spec, path: str, options: Namespace) -> pd.DataFrame:
    model, spells = spec.model, spec.spells
    if isinstance(model, Estimator):
        model.loss.require_few_features(model.features)
    uses = roles.in_fitting(model) if isinstance(model, Estimator) else roles.in_panel(model)
    columns = model._named_columns()
    if spec.remaining:
        columns = [name for name in columns if name not in _FROM_COHORTS] + list(spec.remaining)
        unreached = dict.fromkeys(spec.remaining, ("",))
        uses = replace(uses, numbers={*uses.numbers, *spec.remaining}, words=unreached)
    if spells is not None:
        if not set(columns) & set(spells.made):
            raise ValueError(
                '[spells] makes columns that the spec does not use; give the loss time = "periods" '
                'and event = "event"'
            )
        # Making them checks the dates, even if only the cohorts are used.
        columns = [*columns, "periods"]
    ids = [spells.id] if spells is not None and spells.id is not None else []
    # Without the key cohort, that is a column of the file's own.
    own_cohort = ["cohort"] if spells and spells.cohort is None and "cohort" in columns else []
    needed = [name for name in [*columns, *ids] if name not in own_cohort]
    with opened(path, options, spells, needed, own_cohort) as export:
        if own_cohort and "cohort" not in export.raw.cells:
            raise DataError("there is no column 'cohort'; add cohort = \"month\" to [spells]")
        table = export.table(list(dict.fromkeys(columns)), uses)
        if spells is not None:
            export.dates.examine(export.counted["event"].to_numpy())
        for name in ids:
            is_cluster = name == model.clusters
            check_ids(export.raw.column(name), export.dates.start, is_cluster=is_cluster)
        if spec.remaining:
            return rows_from_cohorts(table, spec.remaining)
    if isinstance(model, Estimator) and spells is not None and spells.unit != "year":
        payments = {name for _, each in named_targets(model.target) for name in each.weighted_by()}
        # A spread price is for one period already.
        for name in sorted(payments - set(spells.made)):
            _check_payments(table, name, spells.unit, export.counted)
    return table


def _check_payments(table: pd.DataFrame, name: str, unit: str, spells: pd.DataFrame) -> None:
    """A lifetime value counts its payment in every period, so a yearly price is twelve too many."""
    if table[name].dtype.kind not in "iuf":
        return
    for plan in table:
        is_long = _is_yearly(table[plan], unit, spells)
        if is_long.all() or not is_long.any():
            continue
        long, short = (table[name][rows].median() for rows in (is_long, ~is_long))
        if long > _TIMES_DEARER * short > 0:
            tell(
                f"{name!r} counts as paid every {unit}, but is {long / short:.0f} times as high "
                f"where {plan!r} is {label(table[plan][is_long].iloc[0])!r}, which seems a yearly "
                "plan; if that price is for a year, set price and price_covers in [spells], and "
                'use value = "price_per_period"'
            )
            return


def _is_yearly(plan: pd.Series, unit: str, spells: pd.DataFrame) -> pd.Series:
    """The rows of plans that say so, or that customers leave only on their anniversaries."""
    is_named = plan.astype(str).str.contains(_LONG_PLAN, na=False) & (plan.dtype.kind == "O")
    if unit != "month" or plan.name in spells:
        return is_named
    left = spells["event"] == 1
    on_anniversary = (spells["periods"][left] % 12 == 0).groupby(plan[left], observed=True)
    is_seen = (on_anniversary.size() >= _FEWEST_LEAVERS) & (on_anniversary.mean() >= _NEARLY_ALL)
    return is_named | plan.isin(is_seen.index[is_seen])
