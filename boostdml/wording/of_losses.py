"""What the mean of each loss's model stands for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from boostdml import losses
from boostdml.inference.units import Unit
from boostdml.losses.base import Loss
from boostdml.losses.effects import EffectLoss
from boostdml.wording.meaning import Context, Meaning, percentile

_GEOMETRIC = "Logarithms are averaged, so any ratio here is the geometric mean of the rows' own."


def of_response(loss: Loss, context: Context) -> Meaning:
    """Of a bare ``Mean()``. A subclass may be in other units, so only exact types are known."""
    if type(loss) in _RESPONSES:
        return _RESPONSES[type(loss)](loss, context)
    if loss.response_is_raw:
        return _of_unknown(f"the model's average {_spaced(loss.output_names[0])}", loss)
    return _of_unknown("the model's average prediction", loss)


def of_output(loss: Loss, output: str | int, context: Context) -> Meaning:
    name = output if isinstance(output, str) else loss.output_names[output]
    if loss.response_is_raw and type(loss) in _RESPONSES:
        return of_response(loss, context)
    noun = f"the model's average {_spaced(name)}"
    if type(loss) in (losses.Logistic, losses.Poisson):
        (outcome,) = loss.outcome_columns()
        return Meaning(f"{noun} of {outcome}", Unit("log", outcome), notes=(_GEOMETRIC,))
    return _of_unknown(noun, loss)


def of_column(column: str, no_and_yes: tuple[str, str] | None) -> Meaning:
    """A column's mean, which is a share if it holds only no and yes."""
    if no_and_yes is None:
        return Meaning(f"average {column}", Unit("amount", column))
    return Meaning(f"the share with {column} = {no_and_yes[1]}", Unit("share", column))


def _of_unknown(noun: str, loss: Loss) -> Meaning:
    return Meaning(noun, Unit("number", f"{noun} under {loss!r}"), is_known=False)


def _spaced(output: str) -> str:
    return output.replace("_", " ")


def _mean(loss: Any, context: Context) -> Meaning:
    return of_column(loss.outcome, context.no_and_yes(loss.outcome))


def _chance(loss: losses.Logistic, context: Context) -> Meaning:
    return replace(_mean(loss, context), unit=Unit("share", loss.outcome))


def _rate(loss: losses.Poisson, context: Context) -> Meaning:
    if loss.exposure is None:
        return _mean(loss, context)
    rate = f"{loss.outcome} per unit of {loss.exposure}"
    return Meaning(f"average {rate}", Unit("amount", rate))


def _quantile(loss: losses.Quantile, context: Context) -> Meaning:
    noun = f"the average of each row's own {percentile(loss.q)} of {loss.outcome}"
    return Meaning(noun, Unit("amount", loss.outcome))


def _density_ratio(loss: losses.DensityRatio, context: Context) -> Meaning:
    noun = f"the average ratio of the features' density where {loss.sample} is 1 to where it is 0"
    return Meaning(noun, Unit("number", repr(loss)))


def _treatment(loss: EffectLoss, context: Context) -> str:
    if loss.levels is None and context.no_and_yes(loss.treatment) is None:
        return f"each extra unit of {loss.treatment}"
    return context.switch(loss.treatment, loss.levels)


def _effect(loss: EffectLoss, context: Context) -> Meaning:
    return _mean(loss, context).effect_of(_treatment(loss, context), loss.treatment)


def _weighted_effect(loss: losses.RLearner, context: Context) -> Meaning:
    return _effect(loss, context).noting(
        "Where the effect differs in ways that the model's features do not describe, rows whose "
        f"{loss.treatment} is hard to predict count most."
    )


def _instrumented_effect(loss: losses.DRIV, context: Context) -> Meaning:
    found = _mean(loss, context).effect_of(_treatment(loss, context), loss.instrument)
    return found.noting(
        f"The effect is measured through {loss.instrument}, which must move {loss.outcome} only by "
        f"moving {loss.treatment}. Those whom it does not move are taken to respond like others "
        "with the same features."
    )


def _log_ratio(loss: EffectLoss, context: Context) -> Meaning:
    of = "log odds of" if loss.ratio_scale == "odds_ratio" else "logarithm of expected"
    level = Meaning(f"the {of} {loss.outcome}", Unit("log", loss.outcome), notes=(_GEOMETRIC,))
    return level.effect_of(_treatment(loss, context), loss.treatment)


_RESPONSES: dict[type, Callable[[Any, Context], Meaning]] = {
    losses.SquaredError: _mean,
    losses.PseudoOutcome: _mean,
    losses.Logistic: _chance,
    losses.Poisson: _rate,
    losses.Quantile: _quantile,
    losses.DensityRatio: _density_ratio,
    losses.RLearner: _weighted_effect,
    losses.DRLearner: _effect,
    losses.DRIV: _instrumented_effect,
    losses.LogOddsRatio: _log_ratio,
    losses.LogRelativeRisk: _log_ratio,
}
