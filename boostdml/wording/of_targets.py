"""What each target stands for. One that wraps others builds on their words and units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from boostdml import targets
from boostdml.inference.units import Unit
from boostdml.targets.base import Arithmetic, By, Target
from boostdml.targets.curves import Along
from boostdml.targets.linearized import Key
from boostdml.targets.survival import CurveSum
from boostdml.wording import of_losses
from boostdml.wording.arithmetic import STAYED, combined
from boostdml.wording.meaning import Context, Meaning, counted, listed, percentile, quoted

_OWN_CODE = "Your own code defines this measure, so its units and assumptions are not known here."


def meaning_of(target: Target, key: Key, context: Context) -> Meaning:
    """Of one estimate. With a part of its key, or none, of all the estimates that share that."""
    # A subclass may be in other units, so only exact types are known.
    return _MEANINGS.get(type(target), _unknown)(target, key, context)


def _taken(key: Key, name: str, kind: type) -> tuple[Any, Key]:
    """A target's own entry, which follows those of the targets within it, and the other entries."""
    for at in reversed(range(len(key))):
        if key[at][0] == name and isinstance(key[at][1], kind):
            return key[at][1], key[:at] + key[at + 1 :]
    return None, key


def _chosen(given: Any, key: Key, name: str, kind: type) -> Any:
    """An argument, or if it is a list, the key's choice from it."""
    if not isinstance(given, tuple):
        return given
    return given[0] if len(given) == 1 else _taken(key, name, kind)[0]


def _custom(target: targets.Custom, key: Key, context: Context) -> Meaning:
    name = getattr(target.function, "__name__", "")
    noun = "the custom measure" + (f" “{name}”" if name.isidentifier() else "")
    return Meaning(noun, Unit("number", repr(target)), notes=(_OWN_CODE,), is_known=False)


def _unknown(target: Target, key: Key, context: Context) -> Meaning:
    noun = f"the custom measure “{type(target).__name__}”"
    if key:
        noun += " for " + listed([f"{name} {quoted(level)}" for name, level in key])
    return Meaning(noun, Unit("number", repr(target)), notes=(_OWN_CODE,), is_known=False)


def _mean(target: targets.Mean, key: Key, context: Context) -> Meaning:
    part = _chosen(target.part, key, "part", str)
    if part is None and target.part is not None:
        return Meaning("each outcome", Unit("number")).under(target.at)
    if target.output is None:
        found = of_losses.of_response(context.loss.part(part)[0], context)
    else:
        loss = context.loss if part is None else context.loss.part(part)[0]
        found = of_losses.of_output(loss, target.output, context)
    return found.under(target.at)


def _spell_words(target: Any, key: Key, context: Context) -> tuple[str, str]:
    """The name of a period, and the time to the horizon, if there is one."""
    period = context.period_of(context.loss.part(target.part)[0])
    horizon = _chosen(target.horizon, key, "horizon", int)
    return period, "" if horizon is None else counted(horizon, period)


def _of_spells(target: CurveSum | targets.Quantile, noun: str, unit: Unit) -> Meaning:
    found = Meaning(noun + (f" (for {target.part})" if target.part else ""), unit)
    if target.survived is not None:
        found = found.noting(f"Time counts from what each row has stayed ({target.survived}).")
    return found.under(target.at)


def _survival(target: targets.Survival, key: Key, context: Context) -> Meaning:
    time = _spell_words(target, key, context)[1]
    when = f"after {'a further ' * (target.survived is not None)}{time}" if time else "over time"
    return _of_spells(target, f"{STAYED} {when}", Unit("share", "spells"))


def _incidence(target: targets.Incidence, key: Key, context: Context) -> Meaning:
    time = _spell_words(target, key, context)[1]
    noun = f"the share who leave for the reason {quoted(target.cause)}"
    return _of_spells(target, noun + (time and f" within {time}"), Unit("share", "spells"))


def _stretch(target: CurveSum, time: str) -> str:
    return time and f" in the {'first' if target.survived is None else 'next'} {time}"


def _restricted_mean(target: targets.RestrictedMean, key: Key, context: Context) -> Meaning:
    period, time = _spell_words(target, key, context)
    noun = f"the average time stayed{_stretch(target, time)}"
    return _of_spells(target, noun, Unit("time", f"{period}s"))


def _lifetime_value(target: targets.LifetimeValue, key: Key, context: Context) -> Meaning:
    period, time = _spell_words(target, key, context)
    remaining = "remaining " * (target.survived is not None)
    noun = f"the average {remaining}lifetime value{_stretch(target, time)}"
    is_column = isinstance(target.value, str)
    payment = f"each row's {target.value}" if is_column else f"{target.value:,.10g}"
    rate = target.discount_rate
    discount = f"discounted by {100 * rate:.4g}% per {period}" if rate else "with no discounting"
    unit = Unit("amount", f"units of {target.value}" if is_column else "lifetime value")
    note = (
        f"Lifetime value counts {payment} at the start of every {period} begun, {discount}. It is "
        f"what is earned {period} by {period}, which differs from the cash to come where a plan is "
        "paid in advance for longer."
    )
    return _of_spells(target, noun, unit).noting(note)


def _quantile(target: targets.Quantile, key: Key, context: Context) -> Meaning:
    loss, q = context.loss.part(target.part)[0], _chosen(target.q, key, "q", float)
    rank = "percentiles" if q is None else percentile(q)
    if loss.is_spell_model:
        noun = f"the {rank} of the {'further ' * (target.survived is not None)}time stayed"
        return _of_spells(target, noun, Unit("time", f"{context.period_of(loss)}s"))
    outcome = listed(loss.outcome_columns() or ["the outcome"])
    return Meaning(f"the {rank} of {outcome}", Unit("amount", outcome)).under(target.at)


def _effect(target: targets.Effect, key: Key, context: Context) -> Meaning:
    column = target.treatment
    found = meaning_of(target.of, key, context)
    found = found.effect_of(context.switch(column, target.levels), column, target.scale)
    if target.among == "all":
        return found
    arms = (context.no_and_yes(column) or (0, 1)) if target.levels is None else target.levels
    own = f"{column} was in fact {quoted(arms[int(target.among == 'treated')])}"
    return replace(found, where=(*found.where, own))


def _contrasts(target: targets.Contrasts, key: Key, context: Context) -> Meaning:
    column = target.treatment
    arm, rest = _taken(key, column, str)
    change = f"changing {column} from {quoted(target.control)} to "
    change += "another arm" if arm is None else quoted(arm)
    return meaning_of(target.of, rest, context).effect_of(change, column, target.scale)


def _shift(target: targets.Shift, key: Key, context: Context) -> Meaning:
    size = float(target.by)
    change = f"{'raising' if size > 0 else 'lowering'} {target.column} by {abs(size):,.10g}"
    return meaning_of(target.of, key, context).effect_of(change, target.column)


def _slope(target: targets.AverageDerivative, key: Key, context: Context) -> Meaning:
    change = f"each extra unit of {target.column}"
    found = meaning_of(target.of, key, context).effect_of(change, target.column)
    return found.noting(f"This is the average slope, for small changes in {target.column}.")


def _policy(target: targets.Policy, key: Key, context: Context) -> Meaning:
    name = getattr(target.rule, "__name__", None) or str(target.rule)
    rule = "the given rule" if name == "<lambda>" or not name.isidentifier() else f"“{name}”"
    if isinstance(target.rule, str):
        rule = f"the column {name}"
    words = f"with {target.column} chosen by {rule}"
    return meaning_of(target.of, key, context).qualified(words, target.column)


def _curve(target: targets.Curve, key: Key, context: Context) -> Meaning:
    dose, rest = _taken(key, target.column, float)
    found = meaning_of(target.of, rest, context)
    if dose is None:
        return found.qualified(f"at each {target.column}", target.column)
    return found.under({target.column: dose})


def _group(target: By | Along, key: Key, context: Context) -> Meaning:
    level, rest = _taken(key, target.column, str if isinstance(target, By) else float)
    found = meaning_of(target.of, rest, context)
    if level is None:
        return replace(found, by=(*found.by, target.column))
    return replace(found, where=(*found.where, f"{target.column} is {quoted(level)}"))


def _projection(target: targets.Projection, key: Key, context: Context) -> Meaning:
    term, rest = _taken(key, "term", str)
    inner = replace(meaning_of(target.of, rest, context), change="", outcome="")
    columns = [target.columns] if isinstance(target.columns, str) else list(target.columns)
    inner = inner.noting(
        f"These describe the best straight line in {listed(columns)}, each with any others held "
        "fixed. They are associations: changing the column need not have that effect."
    )
    if term is None:
        return replace(inner, noun=f"a straight-line summary of {inner.noun}")
    if term == "intercept":
        start = f"with {listed(columns)} at zero or at the first level"
        return replace(inner, noun=f"the line's value for {inner.noun} {start}")
    step = f"each extra unit of {term}" if term in columns else f"{term}, against the first level"
    noun = f"the difference in {inner.noun} that goes with {step}"
    return replace(inner, noun=noun, unit=inner.unit.difference, null=0.0, is_known=True)


def _ratio(target: targets.Ratio, key: Key, context: Context) -> Meaning:
    top, bottom = (
        meaning_of(each, key, context) for each in (target.numerator, target.denominator)
    )
    found = combined(top, "/", bottom, repr(target))
    if top.unit == bottom.unit and top.null == bottom.null:
        return replace(found, unit=Unit("ratio", top.unit.of), null=1.0, is_known=True)
    return found


def _arithmetic(target: Arithmetic, key: Key, context: Context) -> Meaning:
    left, right = (
        meaning_of(side, key, context) if isinstance(side, Target) else float(side)
        for side in (target.left, target.right)
    )
    return combined(left, target.operation, right, repr(target))


_MEANINGS: dict[type, Callable[[Any, Key, Context], Meaning]] = {
    targets.Mean: _mean,
    targets.Survival: _survival,
    targets.Incidence: _incidence,
    targets.RestrictedMean: _restricted_mean,
    targets.LifetimeValue: _lifetime_value,
    targets.Quantile: _quantile,
    targets.Effect: _effect,
    targets.Contrasts: _contrasts,
    targets.Shift: _shift,
    targets.AverageDerivative: _slope,
    targets.Policy: _policy,
    targets.Curve: _curve,
    targets.Projection: _projection,
    targets.Ratio: _ratio,
    targets.Custom: _custom,
    By: _group,
    Along: _group,
    Arithmetic: _arithmetic,
}
