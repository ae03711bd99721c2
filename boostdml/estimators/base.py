"""The methods that AutoDML and AutoSieve offer their users."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from boostdml.data.arguments import require_level
from boostdml.data.table import Table, is_partitioned
from boostdml.errors import ModelWarning
from boostdml.estimators import resources
from boostdml.estimators.fitted import like
from boostdml.estimators.fitting import Fitter
from boostdml.estimators.problem import named_targets
from boostdml.estimators.rows.intervals import has_effect
from boostdml.estimators.rows.prediction import raw_outputs, target_columns
from boostdml.estimators.sensitivity.benchmark import benchmark
from boostdml.estimators.target_limits import require_few_terms
from boostdml.inference import markup
from boostdml.inference.sensitivity import sensitivity
from boostdml.targets.base import Target
from objectives.messages import brief_errors, warn


@brief_errors
class Estimator(Fitter):
    def fit(self, table: Any, y: Any = None, *, train: Any = None) -> Self:
        """Fits the model, and estimates every target.

        Functions are learned on ``train`` in folds, and their mean over those folds is read at the
        table's rows. Splitting one table in two for this wastes rows that cross-fitting would use.

        Args:
            table: A pandas, Polars, Arrow or Dask table. It is not changed.
            y: Unused. The loss names the outcome; this argument lets a ``Pipeline`` pass one.
            train: An independent sample with the same columns. The nuisances, the model and the
                representers are then learned on it, and the estimates are made on ``table``.
        """
        for name in ("result_", "_fitted", "_studies"):
            self.__dict__.pop(name, None)
        self._check_arguments()
        if is_partitioned(table):
            from boostdml.distributed.fitting import fit_on_cluster

            self.result_, self._fitted = fit_on_cluster(self, table, train)
        else:
            self._fit_table(table, train)
            self._fitted = replace(
                self._fitted,
                fingerprint=self._fingerprint(table),
                train_fingerprint=None if train is None else self._fingerprint(train),
            )
        if train is table:
            message = "train is the table itself, not an independent sample; leave it out"
            self.result_.warnings.append(ModelWarning(message))
        for warning in self.result_.warnings:
            warn(warning)
        return self

    def summary(
        self,
        *,
        method: str | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        details: bool = False,
        population: str = "all",
    ) -> pd.DataFrame:
        """Estimates with their errors, intervals and p-values.

        Args:
            method: One method, or "all". By default, the estimator's own.
            level: The coverage of the intervals.
            simultaneous: Widen the intervals to hold for all the targets at once.
            details: Add a column for the horizon and for each group, and ``null`` (what the p-value
                tests; a level has neither), ``basis`` ("observed" or "forecast") and ``warning``.
            population: "all" for the population that the rows were drawn from, or "sample" for
                these rows' own mean, given their features and treatments.
        """
        self._require_fitted()
        return self.result_.summary(
            method=method,
            level=level,
            simultaneous=simultaneous,
            details=details,
            population=population,
        )

    def predict(
        self,
        table: Any,
        *,
        target: Target | Sequence[Target] | Mapping[str, Target] | None = None,
        raw: bool = False,
        interval: bool = False,
        level: float = 0.95,
    ) -> Any:
        """Each row's value of the fitted targets, under their names, on the outcome's scale.

        It averages the untargeted model of all folds and repeats, so its mean is not the debiased
        estimate. The result is the kind of frame that ``table`` is. A fitted target that has no
        value for a row, such as a ``Projection``, is left out with a warning. It also warns of a
        feature that is missing or far out of range, where it never was in the fit.

        Two further learners improve an effect, and are fitted when one is first asked for. That
        needs a difference of ``Mean()`` under ``SquaredError``, ``PseudoOutcome``, ``Logistic`` or
        ``Poisson``, from an ``AutoDML`` with the smooth start on a table in memory, with four rows
        of each arm in every fold. It then warns if over 5% of the rows are of a kind that almost
        never had one arm. Intervals widen past a feature's range, and by how far an effect differs
        between units whose own effects are not learned.

        Args:
            table: Rows with the model's features.
            target: What to give instead: a target, a list of them or ``{name: target}``.
            raw: Give the model's outputs, such as log odds.
            interval: Give ``estimate``, ``std_error``, ``ci_low`` and ``ci_high``. With several
                values a row, the columns are each one's name, "name std_error" and so on.
            level: The share of rows, on average, whose interval holds their true value.
        """
        self._require_fitted()
        require_level(level)
        if not isinstance(interval, bool | np.bool_):
            raise TypeError(
                f"interval must be True or False, not {interval!r}; level= sets its coverage"
            )
        if not isinstance(raw, bool | np.bool_):
            raise TypeError(f"raw must be True or False, not {raw!r}")
        if raw and (interval or target is not None):
            raise ValueError(
                "raw=True goes with neither target= nor interval=; for an output's interval, ask "
                "for target=Mean(output=...)"
            )
        targets = [] if raw else named_targets(self.target if target is None else target)
        if is_partitioned(table):
            from boostdml.distributed.prediction import predict_lazily

            self._prepare_to_predict(targets)
            asked = {"target": target, "raw": raw, "interval": interval, "level": level}
            return predict_lazily(self, table, [each for _, each in targets], asked)
        if raw:
            with resources.serial_algebra():
                return like(table, raw_outputs(self._fitted, Table.of(table), self.loss))
        return self._predict_targets(
            table, targets, level if interval else None, may_leave_out=target is None
        )

    def _predict_targets(
        self,
        table: Any,
        targets: Sequence[tuple[str | None, Target]],
        level: float | None,
        *,
        may_leave_out: bool,
    ) -> Any:
        """With ``may_leave_out``, a target that has no value for a row does not stop the others."""
        self._prepare_to_predict(targets)
        with resources.serial_algebra():
            columns = target_columns(
                self._fitted,
                Table.of(table),
                self.loss,
                targets,
                level,
                may_leave_out=may_leave_out,
            )
        return like(table, columns)

    def _prepare_to_predict(self, targets: Sequence[tuple[str | None, Target]]) -> None:
        require_few_terms([target for _, target in targets])
        if any(has_effect(target) for _, target in targets):
            self._with_row_effects()

    def _one_target(self, purpose: str) -> Target:
        targets = named_targets(self.target)
        if len(targets) > 1:
            raise ValueError(
                f"{purpose} needs one target, and the model has {len(targets)}; pass target="
            )
        return targets[0][1]

    def sensitivity(
        self,
        *,
        model_share: float = 0.03,
        representer_share: float = 0.03,
        correlation: float = 1.0,
        level: float = 0.95,
        null: Any = None,
    ) -> pd.DataFrame:
        """Bounds on each target, were the model given omitted variables of a stated strength.

        The robustness value is the least share, the same for both, at which a bound reaches the
        null. ``robustness_value_ci`` is that at which the interval does.

        It needs no refit, and works on a loaded model. A ratio's bounds are built on the log scale,
        and the interval includes the sampling error of the bias's own size. A bound is "exact" for
        a target that is linear in θ under ``SquaredError``, ``PseudoOutcome`` or the squared
        ``DensityRatio``. Elsewhere it leaves out a term in the square of the model's gap. Under a
        ``Product``, each part that the target reads has its own bound at the stated strength, and
        the bounds add. For a ``BetaGeometric``, a ``model_share`` of 0.03 is a gain of about 0.03
        in log likelihood for each row.

        Args:
            model_share: The share of the loss's noise that they explain. For squared error, their
                partial R² with the outcome.
            representer_share: The share of the full representer's squared norm that is due to them.
            correlation: Between what they add to the model and to the representer. 1 is the worst.
            level: Of the interval around the bounds. With no strength, it is that of ``summary``.
            null: One value, or one for each estimate. By default the summary's, or 0 for a level.
        """
        self._require_fitted()
        return sensitivity(self.result_, model_share, representer_share, correlation, level, null)

    def sensitivity_benchmark(
        self, table: Any, without: Sequence[str], *, train: Any = None
    ) -> pd.DataFrame:
        """The strength of an omitted variable as strong as some features. It fits once more.

        Each share is the features' gain, as in Cinelli and Hazlett (2020): what they explain, over
        what is left unexplained with them in the model. A loaded model is fitted twice. Under a
        ``Product`` each share is the largest among the parts that the target reads.

        Args:
            table: The table of the fit, in the same order.
            without: The features to leave out, together.
            train: That of the fit, if it had one.
        """
        self._require_fitted()
        return benchmark(self, table, without, train)

    def plot_components(self, table: Any, *, features: Any = None, ax: Any = None) -> Any:
        """Draws how θ varies with each feature, averaged over the table's rows and centred.

        Under an additive or linear structure these are θ's components; under any other they are
        its partial dependence, which hides interactions. They are not debiased. The panels share
        one raw scale, and average over 100 drawn rows. A number runs from its 1st to its 99th
        percentile, dashed where it is missing, and a category shows its 12 commonest levels. The
        data fix the gap between ``log_alpha`` and ``log_beta`` far better than their sum, so a
        bend that both share may be noise. ``report`` draws drivers on each target's own scale.

        Args:
            table: Rows that give each feature's range, usually those of the fit.
            features: One name, for one axes, or a list, for an array. By default, the first 12.
            ax: matplotlib axes, one for each feature.
        """
        from boostdml.plots.components import plot_components

        self._require_fitted()
        return plot_components(self, table, features, ax)

    def report(self, path: str | os.PathLike[str], table: Any) -> None:
        """Writes one HTML page that answers each target in words, a table and a picture.

        Args:
            path: The file to write.
            table: The table of the fit, from which the observed data and the drivers are drawn.
        """
        from boostdml.report import write_report

        write_report(self, table, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the fitted model and its results to one file, which ``boostdml.load`` opens."""
        from boostdml.saving import save

        self._require_fitted()
        save(self, path)

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The features, followed by the columns that the targets added."""
        self._require_fitted()
        return np.array([*self._fitted.features], dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def _repr_html_(self) -> str:
        shown = self.result_._repr_html_() if self.__sklearn_is_fitted__() else "<p>Not fitted.</p>"
        return markup.estimator(type(self).__name__, self.get_params(deep=False), shown)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        # Notebooks ask for this first, and scikit-learn's would show its diagram instead.
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def _require_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"this {type(self).__name__} is not fitted; call fit(table) first")
