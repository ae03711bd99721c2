"""Losses whose θ is itself a set of weights: a Riesz representer or a density ratio."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

import objectives
from boostdml.data import checks
from boostdml.data.arguments import require_choice
from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.sums import weighted_mean
from boostdml.losses.base import Loss, Workspace
from boostdml.targets.base import Target
from boostdml.targets.functional import Functional
from boostdml.targets.scope import Request, Scope
from objectives.base import Array, Objective


@dataclass(frozen=True, repr=False)
class Representer(Loss):
    """θ is the Riesz representer of a linear target, such as the inverse weights of an effect.

    A row's loss is ½ θ², less the target's value read from θ. For ``Effect("a")``, θ is a / π − (1
    − a) / (1 − π), with π the propensity.
    """

    target: Target

    outputs = ("representer",)
    column_fields = outcome_fields = ()

    def __post_init__(self) -> None:
        if not isinstance(self.target, Target):
            raise TypeError(f"Representer takes a target, such as Effect('a'), not {self.target!r}")

    def rehearse(self, scope: Scope) -> None:
        scope.reader.mean(Request(self.target, self._functional(scope), (), ()))

    def build(self, workspace: Workspace) -> tuple[Objective, Points]:
        functional = self._functional(workspace.scope)
        points, n_rows = workspace.points.including(functional.settings), workspace.sample.n_rows
        slopes = functional.read([np.ones((n_rows, 1))] * len(functional.settings))[1]
        linear = np.zeros(len(points))
        for setting, slope in zip(functional.settings, slopes, strict=True):
            linear[points.locate(setting)] += slope[:, 0, 0]
        return objectives.Representer(np.arange(len(points)) < n_rows, linear), points

    def named_columns(self) -> list[str]:
        return self.target.named_columns()

    def _functional(self, scope: Scope) -> Functional:
        functional = self.target.functional(replace(scope, loss=self))
        if not functional.linear or len(functional.keys) > 1:
            raise ValueError(f"Representer needs one target that is linear in θ: {self.target!r}")
        return functional


@dataclass(frozen=True, repr=False)
class DensityRatio(Loss):
    """The density of the features where ``sample`` is 1, over their density where it is 0.

    θ is the ratio's logarithm in the "logistic" form, and the ratio in the "squared" form. In both,
    ``Mean()`` averages the ratio over all the table's rows.

    With s for ``sample`` and p for its mean, whose error the intervals allow for, the losses are:

        squared    ½ (1 − s) θ² / (1 − p) − s θ / p
        logistic   s log(1 + exp(−θ)) / p + (1 − s) log(1 + exp θ) / (1 − p)
    """

    sample: str
    _: KW_ONLY
    form: str = "logistic"

    column_fields = outcome_fields = ("sample",)

    def __post_init__(self) -> None:
        require_choice("form", self.form, ("squared", "logistic"))

    @property
    def output_names(self) -> tuple[str, ...]:
        return ("ratio",) if self.response_is_raw else ("log_ratio",)

    @property
    def response_is_raw(self) -> bool:  # type: ignore[override]
        return self.form == "squared"

    def response(self, raw: Array) -> tuple[Array, Array]:
        return super().response(raw) if self.response_is_raw else (np.exp(raw), np.exp(raw))

    def strata(self, sample: Sample) -> list[Array]:
        marks = checks.flags(sample.table, self.sample, "sample")
        checks.require_variation(self.sample, marks[sample.weight > 0], "sample")
        return [marks]

    def build(self, workspace: Workspace) -> tuple[Objective, Points]:
        marks = checks.flags(workspace.sample.table, self.sample, "sample")
        share = float(weighted_mean(marks, workspace.sample.estimating_weight))
        return objectives.DensityRatio(marks, form=self.form, share=share), workspace.points

    def centre(self, scores: Array, sample: Sample) -> Array:
        marks, weight = checks.flags(sample.table, self.sample, "sample"), sample.estimating_weight
        means = np.array([weighted_mean(scores, weight * (marks == each)) for each in (0, 1)])
        return scores - means[marks.astype(np.intp)] + weighted_mean(scores, weight)
