"""Losses for a conditional mean or quantile."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

import objectives
from boostdml.data import checks
from boostdml.data.sample import Sample
from boostdml.data.sums import each_in_step, gather, in_step, total
from boostdml.data.table import Table
from boostdml.errors import ModelWarning
from boostdml.losses.base import Loss, Workspace
from objectives.base import Array, Objective
from objectives.regression import sigmoid_and_slope

if TYPE_CHECKING:
    from boostdml.losses.nuisances import Nuisances

_TIED_SHARE = 0.05


def outcome_strata(sample: Sample, values: Array, name: str) -> list[Array]:
    """An outcome must vary. One with two values, or mostly one, is spread evenly over the folds.

    No value is special, so that the outcome's units do not change the folds.
    """
    live = sample.weight > 0
    middle = np.quantile(values[live], [0.5], method="lower") if live.any() else np.empty(0)
    (lowest, highest), middles = in_step(
        lambda: checks.require_variation(name, values[live], "outcome"), lambda: gather(middle)
    )
    usual = np.unique(np.concatenate([[lowest], *middles]))
    between, shares = in_step(
        lambda: total(np.count_nonzero(live & (values > lowest) & (values < highest))),
        lambda: each_in_step(lambda each: sample.mean((values == each).astype(float)), usual),
    )
    if not between:
        return [values == highest]
    return [values != each for each, share in zip(usual, shares, strict=True) if share > 0.8]


def warn_of_counted_shares(workspace: Workspace, name: str) -> None:
    values = checks.proportions(workspace.sample.table, name, "outcome")
    if total(np.count_nonzero((workspace.sample.count > 1) & (values > 0) & (values < 1))):
        message = (
            f"outcome column {name!r} holds proportions beside counts, so each person is taken to "
            "have that very value; if it is a group's share, the interval is far too narrow: give "
            "the group one counted row for its ones and another for its zeros"
        )
        workspace.notes.warn("counted shares", ModelWarning(message))


@dataclass(frozen=True, repr=False)
class SquaredError(Loss):
    """θ, the output "mean", is the mean of ``outcome``. A row's loss is ½ (y − θ)²."""

    outcome: str

    outputs = ("mean",)
    column_fields = ("outcome",)
    takes_fixed_effects = True

    def strata(self, sample: Sample) -> list[Array]:
        values = checks.numbers(sample.table, self.outcome, "outcome")
        return outcome_strata(sample, values, self.outcome)

    def objective(self, table: Table, nuisances: Nuisances) -> Objective:
        return objectives.SquaredError(checks.numbers(table, self.outcome, "outcome"))


@dataclass(frozen=True, repr=False)
class PseudoOutcome(Loss):
    """θ is the mean of ``outcome``, with each row's squared error times ``pseudo_weight``.

    Unlike a sampling weight, ``pseudo_weight`` does not enter a target's average.
    """

    outcome: str
    _: KW_ONLY
    pseudo_weight: str | None = None

    outputs = ("mean",)
    column_fields = ("outcome", "pseudo_weight")
    takes_fixed_effects = True

    def strata(self, sample: Sample) -> list[Array]:
        values = checks.numbers(sample.table, self.outcome, "outcome")
        weight = self._weight(sample.table)
        if weight is not None and total(weight @ sample.weight) == 0:
            fix = "give some rows a positive one"
            sample.table.refuse(self.pseudo_weight, weight == 0, "pseudo-weight", "is zero", fix)
        return outcome_strata(sample, values, self.outcome)

    def objective(self, table: Table, nuisances: Nuisances) -> Objective:
        outcome = checks.numbers(table, self.outcome, "outcome")
        return objectives.PseudoOutcome(outcome, pseudo_weight=self._weight(table))

    def _weight(self, table: Table) -> Array | None:
        name = self.pseudo_weight
        return None if name is None else checks.non_negative(table, name, "pseudo-weight")


@dataclass(frozen=True, repr=False)
class Logistic(Loss):
    """θ is the log odds of ``outcome``, which is 0/1, True/False, Yes/No or a proportion.

    A row's loss is log(1 + exp θ) − y θ. The output is "log_odds".
    """

    outcome: str

    outputs = ("log_odds",)
    column_fields = ("outcome",)
    takes_fixed_effects = True
    response_is_raw = False

    def strata(self, sample: Sample) -> list[Array]:
        values = checks.proportions(sample.table, self.outcome, "outcome")
        return outcome_strata(sample, values, self.outcome)

    def objective(self, table: Table, nuisances: Nuisances) -> Objective:
        return objectives.Logistic(checks.proportions(table, self.outcome, "outcome"))

    def response(self, raw: Array) -> tuple[Array, Array]:
        return sigmoid_and_slope(raw)

    def examine(self, workspace: Workspace, objective: Objective, held_out: Array) -> None:
        warn_of_counted_shares(workspace, self.outcome)


@dataclass(frozen=True, repr=False)
class Poisson(Loss):
    """θ is the logarithm of the rate of ``outcome`` for one unit of ``exposure``.

    A row's loss is exposure · exp θ − y θ. The output is "log_rate". Under ``missing="at_random"``
    an exposure may be missing with its count.
    """

    outcome: str
    _: KW_ONLY
    exposure: str | None = None

    outputs = ("log_rate",)
    column_fields = ("outcome", "exposure")
    takes_fixed_effects = True
    response_is_raw = False
    response_is_exponential = True

    def strata(self, sample: Sample) -> list[Array]:
        return outcome_strata(sample, self._columns_of(sample.table)[0], self.outcome)

    def objective(self, table: Table, nuisances: Nuisances) -> Objective:
        outcome, exposure = self._columns_of(table)
        return objectives.Poisson(outcome, exposure=exposure)

    def response(self, raw: Array) -> tuple[Array, Array]:
        rate = np.exp(raw)
        return rate, rate

    def _columns_of(self, table: Table) -> tuple[Array, Array | None]:
        outcome = checks.non_negative(table, self.outcome, "outcome")
        if self.exposure is None:
            return outcome, None
        exposure = checks.non_negative(table, self.exposure, "exposure")
        impossible = (exposure == 0) & (outcome > 0)
        fix = "a row with a count needs a positive exposure"
        table.refuse(self.exposure, impossible, "exposure", "is zero beside a count", fix)
        return outcome, exposure


class _SampledQuantile(objectives.Quantile):
    """The engine weights each row's loss itself, but the kernel depends on all the rows."""

    def __init__(self, outcome: Array, q: float, sample: Sample) -> None:
        super().__init__(outcome, q)
        self.importance, self.people = sample.weight, sample.count.clip(min=1)

    def _kernel_weights(self) -> Array:
        return self.importance

    def _effective_rows(self) -> float:
        return float(self.importance.sum() ** 2 / np.sum(self.importance**2 / self.people))


@dataclass(frozen=True, repr=False)
class Quantile(Loss):
    """θ is the quantile ``q`` of ``outcome``, which must have a density there.

    A row's loss is (θ − y) (1[y ≤ θ] − q), and a kernel estimates the density. ``Mean()`` averages
    the rows' conditional quantiles. For a quantile of the population, use ``Distribution``.
    """

    outcome: str
    q: float

    outputs = ("quantile",)
    column_fields = ("outcome",)

    def __post_init__(self) -> None:
        if not checks.is_number(self.q) or not 0 < self.q < 1:
            raise ValueError(f"q must be a number strictly between 0 and 1, not {self.q!r}")

    def strata(self, sample: Sample) -> list[Array]:
        values = checks.numbers(sample.table, self.outcome, "outcome")
        return outcome_strata(sample, values, self.outcome)

    def objective(self, table: Table, nuisances: Nuisances) -> Objective:
        outcome, sample = checks.numbers(table, self.outcome, "outcome"), nuisances.sample
        weight = sample.weight * nuisances.seen_weight
        if np.all(weight == 1):
            return objectives.Quantile(outcome, self.q)
        return _SampledQuantile(outcome, self.q, replace(sample, weight=weight))

    def examine(self, workspace: Workspace, objective: Objective, held_out: Array) -> None:
        sample = workspace.sample
        outcome = checks.numbers(sample.table, self.outcome, "outcome")
        values, position, copies = np.unique(outcome, return_inverse=True, return_counts=True)
        share = np.bincount(position, sample.weight) / sample.weight.sum()
        lumps = values[(share > _TIED_SHARE) & (copies * sample.count.max() > 5)]
        reach = 0.5 * sample.mean(np.abs(outcome - held_out[:, 0]))
        near = (np.abs(held_out - lumps) <= reach).any(axis=1)
        if sample.mean(near.astype(float)) > 0.2:
            message = (
                f"outcome column {self.outcome!r} has many ties near its quantile, so it has no "
                "density there and the interval may not hold; model the mean, or the chance of "
                "passing a threshold with Logistic"
            )
            workspace.notes.warn("ties", ModelWarning(message))
