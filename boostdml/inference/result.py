"""The result of a fit: estimates, their covariance, and what was learned on the way."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from boostdml.data.arguments import require_choice, require_level
from boostdml.data.table import nearest
from boostdml.errors import InferenceWarning
from boostdml.inference import markup
from boostdml.inference.details import details_of
from boostdml.inference.diagnostics import Diagnostics
from boostdml.inference.estimates import estimates_of, warnings_of_no_row
from boostdml.inference.rows import RowResults
from boostdml.inference.skew import Skew
from boostdml.inference.summary import joint_test, summary_of
from boostdml.targets.linearized import Key
from objectives.base import Array
from objectives.messages import brief_errors


@brief_errors
@dataclass(frozen=True, repr=False, eq=False)
class Result:
    names: list[str]
    """One for each row of the summary."""
    keys: list[Key]
    is_ratio: Array
    method: str
    values: dict[str, Array]
    """The estimates, by method."""
    covariances: dict[str, Array]
    """By method, for those that have an interval."""
    degrees_of_freedom: int | None
    """Of the t distribution, where there are clusters."""
    diagnostics: Diagnostics
    warnings: list[InferenceWarning]
    rows: RowResults | None
    """None once the model has been saved and loaded."""
    families: tuple[str, ...] = ()
    """For each row of the summary, the name of the whole target that it is a part of."""
    survival_horizons: dict[int, int] = field(default_factory=dict)
    """The horizon of each row that Kaplan-Meier estimates too, by its position."""
    norms: dict[str, Any] | str = "this result holds no norms for sensitivity; fit the model again"
    """The fields of ``sensitivity.Norms``, or the reason why there are none."""
    is_share: tuple[bool, ...] = ()
    """For each row of the summary, whether its interval must lie between 0 and 1."""
    details: tuple[dict[str, Any], ...] = ()
    """For each row, its ``horizon``, ``basis``, ``warning``, ``unit`` and ``null``."""
    sample_covariances: dict[str, Array] = field(default_factory=dict)
    """As ``covariances``, given the features and treatments of the table's own rows."""
    own_freedom: tuple[float, ...] = ()
    """For each row of the summary, the degrees of freedom of its t distribution, if they differ."""
    observed: tuple[tuple[list[int], Array], ...] = ()
    """For each curve of survival, its rows, and the times and shares of their own Kaplan-Meier."""
    skews: dict[str, Skew] = field(default_factory=dict)
    """By method, if there are quotients or quantiles."""
    sample_skews: dict[str, Skew] = field(default_factory=dict)
    """Those that go with ``sample_covariances``."""

    @property
    def nulls(self) -> Array:
        """The value that each p-value tests. It is NaN for a level, which has no test."""
        return np.array([row["null"] for row in self.details], dtype=float)

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each target, and a column for each method."""
        return pd.DataFrame(self.values, index=pd.Index(self.names, name="target"))

    @property
    def covariance(self) -> pd.DataFrame:
        """The joint covariance of the reported estimates."""
        return pd.DataFrame(self.covariances[self.method], index=self.names, columns=self.names)

    @property
    def influence(self) -> pd.DataFrame:
        """Each row's influence value on each reported estimate."""
        rows = self._rows()
        return pd.DataFrame(rows.influence[self.method], index=rows.index, columns=self.names)

    @property
    def theta(self) -> pd.DataFrame:
        """The model's held-out raw outputs."""
        rows = self._rows()
        return pd.DataFrame(rows.theta, index=rows.index, columns=list(rows.outputs))

    @property
    def representer(self) -> pd.DataFrame:
        """The held-out Riesz representer, with a column for each target and output."""
        rows = self._rows()
        columns = pd.MultiIndex.from_product([self.names, rows.outputs], names=["target", "output"])
        flat = rows.representer.reshape(len(rows.index), -1)
        return pd.DataFrame(flat, index=rows.index, columns=columns)

    @property
    def nuisances(self) -> pd.DataFrame:
        """The held-out nuisances, before any clipping."""
        rows = self._rows()
        return pd.DataFrame(rows.nuisances, index=rows.index)

    @property
    def folds(self) -> pd.DataFrame:
        """Each row's fold in each repeat, or -1 if it lies in several or in none."""
        rows = self._rows()
        return pd.DataFrame(rows.folds, index=rows.index).rename_axis(columns="repeat")

    def summary(
        self,
        *,
        method: str | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        details: bool = False,
        population: str = "all",
    ) -> pd.DataFrame:
        """See ``AutoDML.summary``."""
        require_level(level)
        require_choice("population", population, ("all", "sample"))
        if population == "sample":
            if not self.sample_covariances:
                raise ValueError(
                    "this result has no interval for the sample; fit AutoDML or AutoSieve for one"
                )
            given = replace(self, covariances=self.sample_covariances, skews=self.sample_skews)
            return given.summary(
                method=method, level=level, simultaneous=simultaneous, details=details
            )
        if method not in (None, "all", *self.values):
            raise ValueError(f"unknown method {method!r}; {nearest(method, [*self.values, 'all'])}")
        methods = list(self.values) if method == "all" else [method or self.method]
        tables = [summary_of(self, each, level, simultaneous) for each in methods]
        if details:
            tables = [each.join(details_of(self, list(each))) for each in tables]
        return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)

    def _part(self, rows: Sequence[int]) -> Result:
        """Some estimates, by their positions, so that a band or a test is for those alone."""
        at = list(rows)

        def of_rows(values: Sequence[Any]) -> Any:
            return tuple(values[row] for row in at) if values else ()

        def of_pairs(matrices: dict[str, Array]) -> dict[str, Array]:
            return {method: each[np.ix_(at, at)] for method, each in matrices.items()}

        return replace(
            self,
            names=list(of_rows(self.names)),
            keys=list(of_rows(self.keys)),
            is_ratio=self.is_ratio[at],
            is_share=of_rows(self.is_share),
            families=of_rows(self.families),
            details=of_rows(self.details),
            own_freedom=of_rows(self.own_freedom),
            values={method: each[at] for method, each in self.values.items()},
            covariances=of_pairs(self.covariances),
            sample_covariances=of_pairs(self.sample_covariances),
            skews={method: skew.taking(at) for method, skew in self.skews.items()},
            sample_skews={method: skew.taking(at) for method, skew in self.sample_skews.items()},
        )

    def wald_test(
        self,
        *,
        targets: Sequence[str] | None = None,
        null: ArrayLike | None = None,
        equal: bool = False,
    ) -> pd.Series:
        """Tests several estimates at once, and returns ``statistic``, ``df`` and ``p_value``.

        Args:
            targets: Names from the summary. By default, all.
            null: Their values under the hypothesis. By default the summary's, or 0 for a level.
            equal: Test instead that they are all the same, whatever the value.
        """
        return joint_test(self, targets, null, equal)

    def plot_sensitivity(
        self,
        *,
        target: str | None = None,
        benchmarks: dict[str, pd.DataFrame] | None = None,
        correlation: float = 1.0,
        level: float | None = None,
        null: float | None = None,
        ax: Any = None,
    ) -> Any:
        """Draws contours of the bound nearer the null, over the strength of omitted variables.

        Args:
            target: The name of one estimate. By default, the first.
            benchmarks: ``{label: table}`` from ``sensitivity_benchmark``, drawn as points.
            correlation: As in ``sensitivity``.
            level: Draw the end of the interval with this coverage, instead of the bound.
            null: By default that of the summary, or 0 for a level.
            ax: The matplotlib axes to draw on.
        """
        from boostdml.plots.sensitivity import plot_sensitivity

        return plot_sensitivity(self, target, benchmarks, correlation, level, null, ax)

    def plot_estimates(
        self, *, targets: Any = None, method: str | None = None, level: float = 0.95, ax: Any = None
    ) -> Any:
        """Draws estimates with their intervals, or curves with a simultaneous band.

        Rows from a list of horizons, a ``Curve`` or ``along`` make curves, and more than ten curves
        a heat map. A line marks no effect, if that is near. Each unit gets a panel of its own
        within the room of ``ax``, and the first panel is returned.

        Args:
            targets: Names of summary rows or of whole targets, one or a list. By default, all.
            method: One method, or "all". By default, the estimator's own.
            level: The coverage of the intervals.
            ax: The matplotlib axes to draw on, which every plot also returns.
        """
        from boostdml.plots.estimates import plot_estimates

        return plot_estimates(self, targets, method, level, ax)

    def plot_survival(self, *, targets: Any = None, level: float = 0.95, ax: Any = None) -> Any:
        """Draws the ``Survival`` targets with their band, Kaplan-Meier and the end of the data.

        Each group or arm has a curve from 100%, with its own Kaplan-Meier in steps, and more than
        ten make a heat map. The band holds at once for all the points drawn, which straight lines
        join. With no such target, it draws the fitted curve against Kaplan-Meier. Targets with
        ``survived=``, and effects, cannot be compared with that: use ``plot_estimates``.
        """
        from boostdml.plots.survival import plot_survival

        return plot_survival(self, targets, level, ax)

    def plot_representer(self, *, target: str | None = None, ax: Any = None) -> Any:
        """Draws a histogram of the held-out representer of one estimate: by default, the first.

        For an average effect under squared error, the values are inverse propensity weights with
        the arm's sign. The counts are on a log scale, so that a few extreme rows show.
        """
        from boostdml.plots.representer import plot_representer

        return plot_representer(self, target, ax)

    def plot_balance(self, *, mean: str | None = None, ax: Any = None) -> Any:
        """Draws each feature's standardised difference, before and after weighting.

        Args:
            mean: One of those in ``diagnostics.balance``. By default, the first.
            ax: The matplotlib axes to draw on.
        """
        from boostdml.plots.balance import plot_balance

        return plot_balance(self, mean, ax)

    def plot_learning_curves(self, *, functions: Any = None, ax: Any = None) -> Any:
        """Draws the held-out loss after each round, in a panel for each function that was boosted.

        The loss is the change since the smooth start, with a dot on the round that was kept.
        Repeats, and the representers of a list of horizons, share a panel.

        Args:
            functions: From ``diagnostics.fits``: one name, for one axes, or a list, for an array.
                By default, the first 9.
            ax: matplotlib axes, one for each function.
        """
        from boostdml.plots.learning import plot_learning_curves

        return plot_learning_curves(self, functions, ax)

    def _rows(self) -> RowResults:
        if self.rows is None:
            raise AttributeError("values for each row are not saved with a model; fit it again")
        return self.rows

    def _portable(self) -> Result:
        """Without any tie to the processes that made it."""
        return self

    def __repr__(self) -> str:
        notes = [f"{type(each).__name__}: {each}" for each in self.warnings]
        table = self.summary().assign(null=self.nulls)
        return "\n".join([table.to_string(index=False, na_rep=""), *notes])

    def _repr_html_(self) -> str:
        return markup.result(estimates_of(self), warnings_of_no_row(self))
