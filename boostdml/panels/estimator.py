"""The estimator that a user calls."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from boostdml import limits
from boostdml.data.arguments import require_choice, require_whole
from boostdml.data.fingerprint import Fingerprint
from boostdml.data.table import Table, label
from boostdml.estimators.copying import PickledWithoutRows
from boostdml.guards.panels import usable_cells
from boostdml.inference.result import Result
from boostdml.learners.trees.config import Learner, as_learner
from boostdml.losses.base import column_list
from boostdml.notes import Notes
from boostdml.panels.averages import panel_result
from boostdml.panels.cells import cell_effects
from boostdml.panels.panel import Panel
from boostdml.panels.placebo import placebo_test
from boostdml.wording.meaning import Meaning, no_and_yes
from boostdml.wording.of_losses import of_column
from objectives.messages import brief_errors, warn

AVERAGES = ("overall", "event", "cohort", "cell", "event_average")
_OWN_ARGUMENTS = ("outcome", "unit", "period", "first_treated", "features", "comparison")


@dataclass(frozen=True)
class PanelFacts:
    """What a fit keeps of its table."""

    cohorts: pd.DataFrame
    changing: list[str]
    is_dated: bool
    fingerprint: Fingerprint | None = None
    periods: tuple[str, ...] = ()


@brief_errors
class DifferenceInDifferences(PickledWithoutRows):
    """Effects on the treated in a long panel with staggered adoption.

    It follows Callaway and Sant'Anna, Difference-in-Differences with Multiple Time Periods, 2021,
    with each cell adjusted for the features by ``AutoDML``, which explains the other arguments.

    An effect after treatment is the change since the last untreated period, and a placebo the
    change since the period before, so a steady gap in trends shows as placebos that are level but
    not zero. Event time counts periods, including those that the table lacks; whole numbers such
    as years keep their own units. If 0 is a period, a ``first_treated`` of 0 means that
    period beside blanks or infinities; without those it means never, with a warning, or is refused
    if there are negative periods.

    Each cell uses the units that were seen in both of its periods. Errors count the cohorts' sizes
    as estimated, and each interval has a t quantile for the units or clusters that it effectively
    rests on. One that owes over a fifth of its variance to a lone unit or cluster is not given.

    ``result_`` holds the rows of every summary together, with their ``covariance``, ``warnings``
    and each unit's ``influence``, which alone is not saved. ``cohorts_`` counts the units that
    were used in each cohort.

    Args:
        outcome: A numeric column.
        unit: The column that names each row's unit, such as a county.
        period: Numbers, dates or text.
        first_treated: The period from which the unit is treated. Blank, 0 or infinity if never.
        features: Columns given which trends are parallel. Each is read before the treatment.
        comparison: The units that are "never" treated, or all those that are "not_yet".
        weights: A column with one sampling weight for each unit.
        clusters: A column that groups the units. Errors are clustered by unit in any case.
    """

    result_: Result
    _fitted: PanelFacts

    def __init__(
        self,
        outcome: str,
        unit: str,
        period: str,
        first_treated: str,
        features: Sequence[str],
        *,
        comparison: str = "never",
        learner: str | Learner = "xgboost",
        riesz_learner: str | Learner | None = None,
        weights: str | None = None,
        clusters: str | None = None,
        n_folds: int = 5,
        n_repeats: int = 1,
        random_state: int | None = 0,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> None:
        self.outcome = outcome
        self.unit = unit
        self.period = period
        self.first_treated = first_treated
        self.features = features
        self.comparison = comparison
        self.learner = learner
        self.riesz_learner = riesz_learner
        self.weights = weights
        self.clusters = clusters
        self.n_folds = n_folds
        self.n_repeats = n_repeats
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress

    def fit(self, table: Any) -> Self:
        """``table`` has a row for each unit and period, and is not changed."""
        for name in ("result_", "_fitted"):
            self.__dict__.pop(name, None)
        require_choice("comparison", self.comparison, ("never", "not_yet"))
        for learner in (self.learner, self.riesz_learner or self.learner):
            as_learner(learner)
        require_whole("n_folds", self.n_folds, 2)
        require_whole("n_repeats", self.n_repeats, 1)
        limits.require_within(self.n_repeats, limits.REPEATS, "n_repeats", "use fewer")
        features, notes = column_list(self.features, "features"), Notes()
        columns = (self.outcome, self.unit, self.period, self.first_treated)
        panel = Panel.of(Table.of(table), *columns, features, self.weights, self.clusters)
        cells = usable_cells(panel, self.comparison, notes)
        if features:
            limits.require_few_fits(len(cells), self.n_folds * self.n_repeats, "cells")
        given = self.get_params(deep=False)
        arguments = {name: each for name, each in given.items() if name not in _OWN_ARGUMENTS}
        effects = cell_effects(panel, cells, features, arguments)
        self.result_ = panel_result(panel, effects, "tml", self._meaning(panel.table), notes)
        used = np.any([each.treated | each.comparison for each in cells], axis=0)
        cohort, sizes = np.unique(panel.cohort[used], return_counts=True)
        names = [[*panel.periods.names, "never"][at] for at in cohort]
        cohorts = pd.DataFrame({"cohort": names, "units": sizes})
        fingerprint = Fingerprint.of(Table.of(table), self._named_columns())
        self._fitted = PanelFacts(
            cohorts, panel.changing, panel.periods.is_dated, fingerprint, tuple(panel.periods.names)
        )
        for warning in self.result_.warnings:
            warn(warning)
        return self

    def summary(
        self,
        *,
        by: str = "overall",
        level: float = 0.95,
        simultaneous: bool = False,
        details: bool = False,
    ) -> pd.DataFrame:
        """Effects with their errors, intervals and p-values.

        Args:
            by: "overall" averages the cohorts' effects by their sizes. "event" gives the effect at
                each time since treatment, "cohort" each cohort's mean effect, and "cell" that of
                each cohort and period. "event_average" is the mean of the event times from 0.
            level: The coverage of the intervals.
            simultaneous: Widen the intervals to hold for all these rows at once.
            details: Add ``null``, ``basis`` and ``warning``.
        """
        self._require_fitted()
        require_choice("by", by, AVERAGES)
        rows = [at for at, family in enumerate(self.result_.families) if family == by]
        part = self.result_._part(rows)
        table = part.summary(level=level, simultaneous=simultaneous, details=True)
        for name in (name for name in ("cohort", "period") if name in table):
            table[name] = self._as_periods(table[name].tolist())
        if by == "event" and (table["event_time"] % 1 == 0).all():
            table["event_time"] = table["event_time"].astype(int)
        last = ["null", "basis", "warning"]
        keys = [name for name in ("event_time", "cohort", "period") if name in table]
        return table[[*table.columns[:7], *keys, *last * details]]

    def placebo_test(self) -> pd.Series:
        """Tests that the effects before treatment are zero in every cohort and period.

        ``statistic`` is the largest of those cells' z-scores in size, and ``df`` is their number.
        """
        self._require_fitted()
        return placebo_test(self.result_, self._fitted.periods)

    @property
    def cohorts_(self) -> pd.DataFrame:
        """The number of units that were used in each cohort. The never treated have none."""
        self._require_fitted()
        table = self._fitted.cohorts
        names = [None if each == "never" else each for each in table["cohort"]]
        return table.assign(cohort=self._as_periods(names))

    def _meaning(self, table: Table) -> Meaning:
        level = of_column(self.outcome, no_and_yes(table, self.outcome))
        return level.effect_of("the treatment", self.first_treated)

    def _as_periods(self, names: list[Any]) -> pd.Series:
        if self._fitted.is_dated:
            return pd.to_datetime(pd.Series(names), format="ISO8601")
        numbers = pd.to_numeric(pd.Series(names), errors="coerce")
        is_same = all(
            n is None or label(v) == label(n) for n, v in zip(names, numbers, strict=True)
        )
        return numbers if is_same else pd.Series(names)

    def plot_event_study(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draws the effects by event time, with their intervals and their simultaneous band."""
        from boostdml.plots.event_study import plot_event_study

        return plot_event_study(self, level, ax)

    def report(self, path: str | os.PathLike[str], table: Any) -> None:
        """Writes the effects as one HTML page, in words and pictures. ``table`` is the fit's."""
        from boostdml.report import write_report

        write_report(self, table, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the arguments and the results to one file, which ``boostdml.load`` opens."""
        from boostdml.saving import save

        save(self, path)

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def _require_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"this {type(self).__name__} is not fitted; call fit(table) first")

    def _named_columns(self) -> list[str]:
        own = (
            self.outcome,
            self.unit,
            self.period,
            self.first_treated,
            self.weights,
            self.clusters,
        )
        names = [
            *column_list(self.features, "features"),
            *(each for each in own if each is not None),
        ]
        return list(dict.fromkeys(names))
