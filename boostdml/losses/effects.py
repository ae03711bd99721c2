"""Neyman-orthogonal losses whose θ is a conditional effect."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

import objectives
from boostdml.data import checks
from boostdml.data.arguments import require_two_levels
from boostdml.data.features import Feature
from boostdml.data.sample import Sample
from boostdml.data.table import Table, nearest, require_name
from boostdml.errors import DataError, ModelWarning, OverlapWarning
from boostdml.guards.arms import numbers_in
from boostdml.guards.balance import record_arms
from boostdml.guards.denominators import warn_of_weak_instrument
from boostdml.guards.leftover_bias import warn_of_unlearned_levels
from boostdml.guards.supplied import warn_of_disagreement, warn_of_poor_nuisance
from boostdml.losses.arms import clipped_propensity, debiased_arms
from boostdml.losses.base import Loss, Workspace, nuisance_sources
from boostdml.losses.nuisances import CLIP, Nuisances
from boostdml.losses.regression import outcome_strata, warn_of_counted_shares
from boostdml.losses.within_levels import own_effects_only
from objectives.base import Array, Objective

_ARM_NUISANCES = ("propensity", "outcome", "outcome_control", "outcome_treated")
_LABELLED = "for two labelled arms, give levels=(control, treated)"
_WEAK_COMPLIANCE = 0.1
"""A row's compliance is kept to at least this share of the mean one."""


def _dose_or_flag(table: Table, name: str) -> Array:
    is_text = np.isnan(numbers_in(table, name)) & ~np.isnan(table.column(name).values)
    table.refuse(name, is_text, "treatment", "is not a number", _LABELLED)
    return checks.numbers(table, name, "treatment")


def _arm_strata(
    sample: Sample, values: Array, name: str, role: str, levels: Sequence[Any] | None = None
) -> list[Array]:
    checks.require_variation(name, values[sample.weight > 0], role)
    if not checks.is_binary(values):
        return []
    for code, level in enumerate(levels or (0, 1)):
        sample.require_level(values == code, name, level, role)
    return [values]


@dataclass(frozen=True, repr=False)
class EffectLoss(Loss):
    outcome: str
    treatment: str
    _: KW_ONLY
    controls: Sequence[str] | None = None
    """Further columns that the nuisances, but not θ, depend on."""
    nuisances: Mapping[str, Any] | None = None
    """For any nuisance, a scikit-learn learner or a column of held-out predictions."""
    levels: Sequence[Any] | None = None
    """``(control, treated)``, for a treatment whose two arms have labels."""

    outputs = ("effect",)
    column_fields: ClassVar[tuple[str, ...]] = ("outcome", "treatment")
    outcome_fields: ClassVar[tuple[str, ...]] = ("outcome", "treatment")
    is_effect = True
    has_nuisances = True
    takes_fixed_effects: ClassVar[bool] = True
    nuisance_names: ClassVar[tuple[str, ...]] = _ARM_NUISANCES
    adjusting_nuisances: ClassVar[tuple[str, ...]] = ()
    """Those that, if known, keep an effect right with the rest constant. By default, all."""
    ratio_scale: ClassVar[str | None] = None

    def __post_init__(self) -> None:
        self.control_columns()
        require_two_levels(self.levels)
        if self.levels is not None:
            object.__setattr__(self, "levels", tuple(self.levels))
        own = [require_name(name) for name in self.own_columns()]
        if own.count(self.outcome) > 1:
            raise ValueError(f"column {self.outcome!r} cannot be both the outcome and its cause")
        for name, source in nuisance_sources(self.nuisances).items():
            if name not in self.nuisance_names:
                hint = nearest(name, self.nuisance_names)
                raise ValueError(f"{type(self).__name__} has no nuisance {name!r}; {hint}")
            if not (isinstance(source, str) or hasattr(source, "fit")):
                raise TypeError(
                    f"nuisance {name!r} must be a scikit-learn learner or the name of a column of "
                    f"predictions, not {type(source).__name__}"
                )
            if (
                name == "outcome"
                and isinstance(source, str)
                and self.nuisance_names == _ARM_NUISANCES
            ):
                raise ValueError(
                    f"{type(self).__name__} needs the outcome's mean in each arm; give the columns "
                    "'outcome_control' and 'outcome_treated'"
                )

    def read_outcome(self, table: Table) -> Array:
        return checks.numbers(table, self.outcome, "outcome")

    def read_treatment(self, table: Table) -> Array:
        if self.levels is None:
            return self._unlabelled(table)
        name, feature = self.treatment, Feature.learn(table, self.treatment)
        arm, codes = feature.encode(table), self._codes(feature)
        fix = (
            f"{type(self).__name__} compares two arms, so keep their rows, or model the outcome "
            "and ask for Contrasts"
        )
        table.refuse(name, ~np.isin(arm, codes), "treatment", f"is none of {self.levels}", fix)
        return 1.0 * (arm == codes[1])

    def numbers(self, table: Table, column: str) -> Array:
        return self.read_treatment(table) if column == self.treatment else numbers_in(table, column)

    def _unlabelled(self, table: Table) -> Array:
        return checks.flags(table, self.treatment, "treatment", also=_LABELLED)

    @property
    def arm_levels(self) -> Sequence[Any]:
        return self.levels or (0, 1)

    def _codes(self, feature: Feature) -> list[float]:
        return [float(feature.encode_setting(each, 1)[0]) for each in self.arm_levels]

    @property
    def predicted(self) -> dict[str, str]:
        """The column that each plain nuisance is the mean of."""
        return dict(zip(("outcome", "propensity", "instrument"), self.own_columns(), strict=False))

    def known_nuisances(
        self, table: Table, assigned: Mapping[str, Mapping[float, Array]]
    ) -> dict[str, Array]:
        found = {}
        for name, column in self.predicted.items():
            if name == "outcome" or column not in assigned:
                continue
            if name in (self.nuisances or {}):
                raise ValueError(
                    f"assignment already gives the nuisance {name!r}; keep one of them"
                )
            if name == "propensity" and self.levels is not None:
                found[name] = assigned[column][self._codes(Feature.learn(table, column))[1]]
            else:
                found[name] = np.asarray(
                    sum(code * each for code, each in assigned[column].items())
                )
        return found

    def strata(self, sample: Sample) -> list[Array]:
        treatment = self.read_treatment(sample.table)
        own = _arm_strata(sample, treatment, self.treatment, "treatment", self.levels)
        return own + outcome_strata(sample, self.read_outcome(sample.table), self.outcome)

    def examine(self, workspace: Workspace, objective: Objective, held_out: Array) -> None:
        self._examine_levels(workspace, held_out)
        self._record_balance(workspace)
        if self.nuisances:
            warn_of_disagreement(self, workspace, objective, held_out)
        given, table = dict(self.nuisances or {}), workspace.sample.table
        if "outcome" in given and self.nuisance_names == _ARM_NUISANCES:
            given = dict.fromkeys(_ARM_NUISANCES[2:], given.pop("outcome")) | given
        for name, source in given.items():
            rows: Array | bool = True
            column = self.predicted.get(name)
            if name in _ARM_NUISANCES[2:]:
                column, rows = (
                    self.outcome,
                    self.read_treatment(table) == (name == "outcome_treated"),
                )
            if column is not None:
                warn_of_poor_nuisance(self, workspace, name, source, column, rows)

    def named_columns(self) -> list[str]:
        given = (self.nuisances or {}).values()
        return super().named_columns() + [each for each in given if isinstance(each, str)]

    def missable_columns(self) -> list[str]:
        return [self.outcome]

    def arms(self, table: Table, nuisances: Nuisances) -> tuple[Array, ...]:
        """The outcome, the treatment, the clipped propensity, and the mean in each arm."""
        outcome, treatment = self.read_outcome(table), self.read_treatment(table)
        propensity = clipped_propensity(nuisances, treatment)
        return outcome, treatment, propensity, *nuisances.arm_means(outcome, self.treatment)

    def _debiased_arms(self, table: Table, nuisances: Nuisances) -> tuple[Array, Array]:
        outcome, treatment = self.read_outcome(table), self.read_treatment(table)
        for_ratio = self.ratio_scale is not None
        return debiased_arms(nuisances, outcome, treatment, self.treatment, for_ratio=for_ratio)

    def _inverse_shares(self, sample: Sample) -> Array:
        """A pseudo-outcome divides each residual by about its arm's share of the rows."""
        treatment = self.read_treatment(sample.table)
        share = sample.mean(treatment)
        return np.asarray((treatment - share) / (share * (1 - share)))

    def _record_balance(self, workspace: Workspace) -> None:
        """Of the arms of the treatment, or of the instrument if there is one."""
        nuisances, (name, column) = workspace.nuisances, [*self.predicted.items()][-1]
        sample, chance = nuisances.sample, workspace.notes.nuisances.get(nuisances.prefix + name)
        arm = self.numbers(workspace.sample.table, column)
        if chance is None or sample.fixed is not None or not checks.is_binary(arm):
            return
        arms = np.array([1 - arm, arm]) * sample.estimating_weight
        least = (
            0.0 if name in nuisances.known else CLIP * min(sample.mean(arm), sample.mean(1 - arm))
        )
        weights = 1 / np.where(arm == 1, chance, 1 - chance).clip(min=least)
        shown, output = f"{nuisances.prefix}effect of {column}", self.output_names[0]
        record_arms(shown, output, nuisances.points(), column, arms, weights, workspace.notes)

    def _examine_levels(self, workspace: Workspace, held_out: Array) -> None:
        """The errors of two nuisances within a level multiply."""
        nuisances, table = workspace.nuisances, workspace.sample.table
        if not nuisances.many_levels:
            return

        def fitted(name: str) -> Array:
            return workspace.notes.nuisances[nuisances.prefix + name]

        treatment, outcome = self.read_treatment(table), self.read_outcome(table)
        moved = treatment - fitted("propensity")
        if self.nuisance_names == _ARM_NUISANCES:
            left = outcome - np.where(
                treatment, fitted("outcome_treated"), fitted("outcome_control")
            )
        else:
            left = outcome - fitted("outcome") - held_out[:, 0] * moved
        if (instrument := getattr(self, "instrument", None)) is not None:
            moved = checks.numbers(table, instrument, "instrument") - fitted("instrument")
        left, sample = left * nuisances.seen_weight, nuisances.sample
        terms = (moved * left - sample.mean(moved * left))[:, None]
        error = float(np.sqrt(sample.covariance_of_mean(terms)[0, 0]))
        name, columns = f"the effect of {self.treatment!r}", nuisances.many_levels
        warn_of_unlearned_levels(
            columns, name, moved[:, None], left[:, None], error, workspace.notes
        )


@dataclass(frozen=True, repr=False)
class RLearner(EffectLoss):
    """θ is the effect of one unit of a binary or continuous treatment, by residuals on residuals.

    With ``features=[]`` it is the partially linear model. The nuisances are "outcome" and
    "propensity": the means of the outcome and of the treatment.

    With m and π for those, and a for the treatment, a row's loss is ½ (y − m − (a − π) θ)². It
    takes the outcome to be linear in the treatment.
    """

    nuisance_names = ("outcome", "propensity")
    adjusting_nuisances = ("propensity",)

    def _unlabelled(self, table: Table) -> Array:
        return _dose_or_flag(table, self.treatment)

    def objective(self, table: Table, nuisances: Nuisances) -> Objective:
        treatment = self.read_treatment(table)
        residual = treatment - nuisances.mean("propensity", treatment)
        outcome = nuisances.completed(self.read_outcome(table), [self.treatment])
        outcome = outcome - nuisances.mean("outcome", outcome)
        if nuisances.sample.fixed is not None:
            first = nuisances.minimiser("first_effect", objectives.RLearner(outcome, residual))[0]
            outcome = own_effects_only(nuisances, outcome, residual, first)
        return objectives.RLearner(outcome, residual)

    def examine(self, workspace: Workspace, objective: Objective, held_out: Array) -> None:
        super().examine(workspace, objective, held_out)
        sample = workspace.nuisances.sample
        treatment = self.read_treatment(sample.table)
        mean = workspace.notes.nuisances[workspace.nuisances.prefix + "propensity"]
        variance = sample.mean((treatment - sample.mean(treatment)) ** 2)
        fault = None
        if sample.mean((treatment - mean) ** 2) < 0.02 * variance:
            fault = "the controls all but determine the treatment; leave out any that it causes"
        # The levels in which a treatment never changes have a warning of their own.
        elif workspace.points.encoder.names and checks.is_binary(treatment) and not sample.fixed:
            certain = sample.mean((mean * (1 - mean) < 4 * CLIP * variance).astype(float))
            if certain > 0.1:
                fault = (
                    f"the treatment is all but certain in {certain:.0%} of the rows, where the "
                    "effect is extrapolated; choose rows by their features alone, or use "
                    "features=[] with controls"
                )
        if fault is not None:
            workspace.notes.warn("overlap", OverlapWarning(f"overlap is poor: {fault}"))


@dataclass(frozen=True, repr=False)
class DRLearner(EffectLoss):
    """θ is the effect of a binary treatment, by the doubly robust pseudo-outcome.

    The nuisances are "propensity", "outcome_control" and "outcome_treated". A learner given as
    "outcome" is fitted in each arm.

    With π, μ₀ and μ₁ for those, and a for the treatment, a row's loss is ½ (μ₁* − μ₀* − θ)², where
    μ₁* = μ₁ + a (y − μ₁) / π and μ₀* = μ₀ + (1 − a) (y − μ₀) / (1 − π). π is clipped to between b
    and 1 − b. With p its mean, b is the lesser of 0.01 and min(p, 1 − p) / 10, and at least 10⁻⁶.

    With no features, ``controls`` may be left out if "propensity" is a column, as in ``RLearner``.
    """

    adjusting_nuisances = ("propensity",)

    def objective(self, table: Table, nuisances: Nuisances) -> Objective:
        control, treated = self._debiased_arms(table, nuisances)[1]
        return objectives.PseudoOutcome(treated - control)

    def residual_scale(self, sample: Sample) -> Array:
        return self._inverse_shares(sample)


@dataclass(frozen=True, repr=False)
class LogOddsRatio(EffectLoss):
    """θ is the log odds ratio of a binary treatment. The nuisances are ``DRLearner``'s.

    The loss is orthogonal only if θ's class holds the true effect given all the controls.

    A row's loss is (log(1 + exp f) − y f) / (μₐ (1 − μₐ)), where f = (a − π) θ + π logit μ₁ + (1 −
    π) logit μ₀. μ₀ and μ₁ are clipped as π is. With no features, ``controls`` may be left out only
    if all three are columns.
    """

    outputs = ("log_odds_ratio",)
    ratio_scale = "odds_ratio"
    # The noise of a small level's constant would itself bias a log odds ratio.
    takes_fixed_effects = False
    # Unlike a mean, a conditional odds ratio changes when the outcome's predictors are left out.
    adjusting_nuisances = ("propensity", "outcome_control", "outcome_treated")

    def read_outcome(self, table: Table) -> Array:
        return checks.proportions(table, self.outcome, "outcome")

    def objective(self, table: Table, nuisances: Nuisances) -> Objective:
        outcome, treatment, propensity, control, treated = self.arms(table, nuisances)
        nuisances.warn_of_impossible("outcome_control", control, 1.0)
        nuisances.warn_of_impossible("outcome_treated", treated, 1.0)
        control = nuisances.clipped("outcome_control", control)
        treated = nuisances.clipped("outcome_treated", treated)
        objective = objectives.LogOddsRatio(outcome, treatment, propensity, control, treated)
        if nuisances.has_gaps:
            # The loss is linear in the outcome, so a stand-in outside 0 to 1 will do.
            mean = np.where(treatment == 1, treated, control)
            objective.y = mean + nuisances.seen_weight * (outcome - mean)
        return objective

    def examine(self, workspace: Workspace, objective: Objective, held_out: Array) -> None:
        super().examine(workspace, objective, held_out)
        warn_of_counted_shares(workspace, self.outcome)
        unseen = set(self.control_columns()) - set(workspace.points.encoder.names)
        if unseen or not workspace.structure.is_full:
            message = (
                "LogOddsRatio is orthogonal only if θ's class holds the true effect given all the "
                "controls, and this one is narrower; make the controls features under "
                "structure='full', unless the odds ratio is known not to vary with them"
            )
            workspace.notes.warn("narrow class", ModelWarning(message))


class _RatioOfArms(objectives.LogRelativeRisk):
    """From means that are already debiased. Both arguments are ``(2, rows)``."""

    def __init__(self, means: Array, debiased: Array) -> None:
        Objective.__init__(self, means.shape[1], None)
        self.control_mean, self.treated_mean = means
        self.debiased_treated, self.debiased_total = debiased[1], debiased.sum(axis=0)


@dataclass(frozen=True, repr=False)
class LogRelativeRisk(EffectLoss):
    """θ is the log ratio of the mean outcomes in two arms. The nuisances are ``DRLearner``'s.

    A row's loss is (μ₀* + μ₁*) log(1 + exp θ) − μ₁* θ, for any outcome of zero or more. μ₀ and μ₁
    are kept above a hundredth of the mean outcome.
    """

    outputs = ("log_relative_risk",)
    ratio_scale = "ratio"
    adjusting_nuisances = ("propensity",)

    def read_outcome(self, table: Table) -> Array:
        return checks.non_negative(table, self.outcome, "outcome")

    def objective(self, table: Table, nuisances: Nuisances) -> Objective:
        return _RatioOfArms(*self._debiased_arms(table, nuisances))

    def residual_scale(self, sample: Sample) -> Array:
        return self._inverse_shares(sample)


@dataclass(frozen=True, repr=False)
class DRIV(EffectLoss):
    """θ is the effect of a treatment that an instrument moves. Its mean is not the LATE.

    The nuisances are the means "outcome", "propensity" (of the treatment) and "instrument";
    "compliance", the covariance of treatment and instrument; and "first_effect", a first θ.

    A row's loss is ½ (θ₁ + (y − m − (a − π) θ₁) r / c − θ)², with r the instrument's residual, c
    the compliance and θ₁ the first effect, which is fitted on all the controls. c is kept at least
    a tenth of its mean in size, and a smaller one takes the mean's sign. With no features,
    ``controls`` may be left out if "instrument" and "compliance" are columns.
    """

    instrument: str

    column_fields = outcome_fields = ("outcome", "treatment", "instrument")
    nuisance_names = ("outcome", "propensity", "instrument", "compliance", "first_effect")
    # A constant compliance would weight each row's effect by its true one.
    adjusting_nuisances = ("instrument", "compliance")

    def _unlabelled(self, table: Table) -> Array:
        return _dose_or_flag(table, self.treatment)

    def strata(self, sample: Sample) -> list[Array]:
        instrument = checks.numbers(sample.table, self.instrument, "instrument")
        own = _arm_strata(sample, instrument, self.instrument, "instrument")
        return own + super().strata(sample)

    def objective(self, table: Table, nuisances: Nuisances) -> Objective:
        offer = checks.numbers(table, self.instrument, "instrument")
        outcome = nuisances.completed(self.read_outcome(table), [self.treatment, self.instrument])
        observed = (outcome, self.read_treatment(table), offer)
        outcome, treatment, instrument = (
            values - nuisances.mean(name, values)
            for name, values in zip(self.nuisance_names, observed, strict=False)
        )
        strength = self._strength(treatment * instrument, nuisances)
        compliance = self._compliance(treatment, instrument, offer, strength, nuisances)
        constant = nuisances.sample.mean(outcome * instrument) / strength
        pseudo = constant + (outcome - constant * treatment) * instrument / compliance
        if "first_effect" in nuisances.given:
            first = nuisances.supplied("first_effect", pseudo)
        else:
            weighted = objectives.PseudoOutcome(pseudo, pseudo_weight=(compliance / strength) ** 2)
            first = nuisances.keep("first_effect", nuisances.minimiser("first_effect", weighted)[0])
        if nuisances.sample.fixed is not None:
            outcome = own_effects_only(nuisances, outcome, treatment, first)
        return objectives.DRIV(outcome, treatment, instrument, compliance, first)

    def _strength(self, product: Array, nuisances: Nuisances) -> float:
        strength = float(nuisances.sample.mean(product))
        if strength == 0:
            raise DataError(f"instrument column {self.instrument!r} does not move the treatment")
        warn_of_weak_instrument(nuisances.sample, self.instrument, product, nuisances.notes)
        return strength

    def _compliance(
        self, treatment: Array, instrument: Array, offer: Array, mean: float, nuisances: Nuisances
    ) -> Array:
        if "compliance" in nuisances.given:
            raw = nuisances.supplied("compliance", treatment * instrument)
        elif nuisances.sample.fixed is not None:
            # A level's own few rows would often put it at zero.
            product = objectives.SquaredError(treatment * instrument)
            raw = nuisances.keep("compliance", nuisances.minimiser("compliance", product)[0])
        elif checks.is_binary(offer):
            # A binary instrument's variance follows from its mean, so only the slope is learned.
            slope = nuisances.minimiser("compliance", objectives.RLearner(treatment, instrument))[0]
            chance = offer - instrument
            raw = nuisances.keep("compliance", slope * chance * (1 - chance))
        else:
            raw = nuisances.own("compliance", treatment * instrument)
        least = _WEAK_COMPLIANCE * abs(mean)
        weak = np.abs(raw) < least
        share = nuisances.sample.mean(weak.astype(float))
        if share > 0.05:
            message = (
                f"the instrument barely moves the treatment in {share:.0%} of the rows, where the "
                "effect is extrapolated; estimate the LATE, as a ratio over a Product"
            )
            nuisances.notes.warn("overlap", OverlapWarning(message))
        return nuisances.limit("compliance", raw, np.where(weak, np.sign(mean) * least, raw), least)
