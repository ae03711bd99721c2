"""Neyman-orthogonal losses for conditional effects, given predictions of their nuisances."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logit

from objectives.base import Array, Mean, Objective
from objectives.regression import PseudoOutcome, sigmoid_and_slope, smallest_amount, softplus
from objectives.validation import binary, column, non_negative, probability, proportion, require


class RLearner(Objective):
    """½ (outcome_residual − treatment_residual · θ)², for a binary or continuous treatment."""

    quadratic = True

    def __init__(
        self,
        outcome_residual: ArrayLike,
        treatment_residual: ArrayLike,
        *,
        weights: ArrayLike | None = None,
    ) -> None:
        self.outcome_residual = column(outcome_residual, "outcome_residual")
        super().__init__(len(self.outcome_residual), weights)
        self.treatment_residual = column(treatment_residual, "treatment_residual", self.n_rows)

    def _value(self, raw: Array) -> Array:
        return 0.5 * (self.treatment_residual * raw[:, 0] - self.outcome_residual) ** 2

    def _derivatives(self, raw: Array) -> tuple[Array, Array]:
        treatment = self.treatment_residual
        gradient = treatment * (treatment * raw[:, 0] - self.outcome_residual)
        return gradient[:, None], (treatment**2)[:, None, None]

    def first_guess(self) -> Array:
        variance = self._mean(self.treatment_residual**2)
        covariance = self._mean(self.treatment_residual * self.outcome_residual)
        return np.array([covariance / variance if variance else 0.0])


class DRLearner(PseudoOutcome):
    """Squared error on the doubly robust pseudo-outcome of a binary treatment."""

    def __init__(
        self,
        y: ArrayLike,
        treatment: ArrayLike,
        propensity: ArrayLike,
        control_mean: ArrayLike,
        treated_mean: ArrayLike,
        *,
        weights: ArrayLike | None = None,
    ) -> None:
        y = column(y, "y")
        control, treated = _debiased_means(
            y,
            binary(treatment, "treatment", len(y)),
            probability(propensity, "propensity", len(y)),
            column(control_mean, "control_mean", len(y)),
            column(treated_mean, "treated_mean", len(y)),
        )
        super().__init__(treated - control, weights=weights)
        # Kept so that a booster's labels can show its rows to be in another order.
        self._outcome = y


class DRIV(PseudoOutcome):
    """Squared error on the doubly robust pseudo-outcome of an instrumented treatment.

    ``compliance`` is the conditional mean of treatment_residual · instrument_residual. The loss is
    orthogonal only if ``first_effect`` is consistent for the effect given all the controls.
    """

    def __init__(
        self,
        outcome_residual: ArrayLike,
        treatment_residual: ArrayLike,
        instrument_residual: ArrayLike,
        compliance: ArrayLike,
        first_effect: ArrayLike,
        *,
        weights: ArrayLike | None = None,
    ) -> None:
        outcome = column(outcome_residual, "outcome_residual")
        treatment = column(treatment_residual, "treatment_residual", len(outcome))
        instrument = column(instrument_residual, "instrument_residual", len(outcome))
        compliance = column(compliance, "compliance", len(outcome))
        require(compliance != 0, "compliance", compliance, "numbers other than zero; clip them")
        effect = column(first_effect, "first_effect", len(outcome))
        correction = (outcome - effect * treatment) * instrument / compliance
        super().__init__(effect + correction, weights=weights)


class LogOddsRatio(Objective):
    """A weighted logistic loss whose θ is the conditional log odds ratio of a binary treatment.

    It is orthogonal only if θ's class holds the true effect given all the controls.
    """

    has_log_outputs = True

    def __init__(
        self,
        y: ArrayLike,
        treatment: ArrayLike,
        propensity: ArrayLike,
        control_mean: ArrayLike,
        treated_mean: ArrayLike,
        *,
        weights: ArrayLike | None = None,
    ) -> None:
        self.y = proportion(y, "y")
        super().__init__(len(self.y), weights)
        treatment = binary(treatment, "treatment", self.n_rows)
        propensity = proportion(propensity, "propensity", self.n_rows)
        control = probability(control_mean, "control_mean", self.n_rows)
        treated = probability(treated_mean, "treated_mean", self.n_rows)
        mean = np.where(treatment == 1, treated, control)
        self.treatment_residual = treatment - propensity
        self.baseline = propensity * logit(treated) + (1 - propensity) * logit(control)
        self.precision = 1 / (mean * (1 - mean))

    def _log_odds(self, raw: Array) -> Array:
        return self.treatment_residual * raw[:, 0] + self.baseline

    def _value(self, raw: Array) -> Array:
        log_odds = self._log_odds(raw)
        return self.precision * (softplus(log_odds) - self.y * log_odds)

    def _derivatives(self, raw: Array) -> tuple[Array, Array]:
        mean, slope = sigmoid_and_slope(self._log_odds(raw))
        factor = self.precision * self.treatment_residual
        curvature = factor * self.treatment_residual * slope
        return (factor * (mean - self.y))[:, None], curvature[:, None, None]


class LogRelativeRisk(Objective):
    """A logistic loss on debiased means, whose θ is the conditional log ratio of the means."""

    curvature_is_exact = False
    has_log_outputs = True

    def __init__(
        self,
        y: ArrayLike,
        treatment: ArrayLike,
        propensity: ArrayLike,
        control_mean: ArrayLike,
        treated_mean: ArrayLike,
        *,
        weights: ArrayLike | None = None,
    ) -> None:
        y = non_negative(y, "y")
        super().__init__(len(y), weights)
        self.control_mean = non_negative(control_mean, "control_mean", len(y))
        self.treated_mean = non_negative(treated_mean, "treated_mean", len(y))
        control, self.debiased_treated = _debiased_means(
            y,
            binary(treatment, "treatment", len(y)),
            probability(propensity, "propensity", len(y)),
            self.control_mean,
            self.treated_mean,
        )
        self.debiased_total = control + self.debiased_treated
        self._outcome = y

    def _value(self, raw: Array) -> Array:
        return self.debiased_total * softplus(raw[:, 0]) - self.debiased_treated * raw[:, 0]

    def _derivatives(self, raw: Array) -> tuple[Array, Array]:
        share, slope = sigmoid_and_slope(raw[:, 0])
        gradient = self.debiased_total * share - self.debiased_treated
        # The debiased total can be negative; this is its conditional mean, which cannot.
        total = self.control_mean + self.treated_mean
        return gradient[:, None], (total * slope)[:, None, None]

    def _hessian(self, raw: Array) -> Array:
        return (self.debiased_total * sigmoid_and_slope(raw[:, 0])[1])[:, None, None]

    def first_guess(self) -> Array:
        control, treated = self._mean(self.control_mean), self._mean(self.treated_mean)
        return np.array([np.log(treated / control) if control and treated else 0.0])

    def anchor(self, mean: Mean) -> tuple[Array, Array]:
        precision, centre = super().anchor(mean)
        return precision * mean(self._weighted(self.control_mean + self.treated_mean)), centre

    def _smallest_event(self) -> float:
        return smallest_amount(self._outcome)


def _debiased_means(
    y: Array, treatment: Array, propensity: Array, control: Array, treated: Array
) -> tuple[Array, Array]:
    """Each arm's mean, plus its inverse-weighted residual in the rows of that arm."""
    return (
        control + (1 - treatment) * (y - control) / (1 - propensity),
        treated + treatment * (y - treated) / propensity,
    )
