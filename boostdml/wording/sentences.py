"""One estimate as a sentence that claims no more than its interval allows."""

from __future__ import annotations

import math
from typing import NamedTuple

from boostdml.inference.estimates import Estimate
from boostdml.inference.units import Unit
from boostdml.wording.meaning import Meaning, capitalised, listed

_LARGEST_LOG = 50
_RATIO = Unit("ratio")


class Sentence(NamedTuple):
    """In three parts, so that the number can stand out."""

    opening: str
    number: str
    rest: str


def sentence(estimate: Estimate, meaning: Meaning, decimals: int) -> Sentence:
    if math.isnan(estimate.value):
        found = Sentence(f"{meaning.noun} could not be estimated", "", ". The warning says why.")
    elif not estimate.has_interval:
        found = _of_guess(estimate, meaning, decimals)
    elif not meaning.change:
        found = _of_value(estimate, meaning, decimals)
    elif _holds_null(estimate):
        found = _of_unclear_effect(estimate, meaning, decimals)
    else:
        found = _of_clear_effect(estimate, meaning, decimals)
    where = f"where {listed(meaning.where)}, " if meaning.where else ""
    return found._replace(opening=capitalised(where + found.opening))


def _holds_null(estimate: Estimate) -> bool:
    return estimate.null is not None and estimate.low <= estimate.null <= estimate.high


def _as_it_is(estimate: Estimate, decimals: int) -> tuple[str, str]:
    unit, signed = estimate.unit, estimate.is_signed
    span = unit.span(estimate.low, estimate.high, decimals, signed=signed)
    return unit.long(estimate.value, decimals, signed=signed), f" (95% interval: {span})"


def _of_guess(estimate: Estimate, meaning: Meaning, decimals: int) -> Sentence:
    verb = "forecasts" if estimate.is_forecast else "puts"
    number = estimate.unit.long(estimate.value, decimals, signed=estimate.is_signed)
    rest = ", but the data cannot support an interval, so do not rely on it."
    return Sentence(f"the model {verb} {meaning.noun} at ", number, rest)


def _of_value(estimate: Estimate, meaning: Meaning, decimals: int) -> Sentence:
    number, interval = _as_it_is(estimate, decimals)
    verb = "is forecast to be" if estimate.is_forecast else "is"
    # For revenue over visits, 1 does not mean that there is no difference.
    is_comparison = estimate.null == 0 or estimate.unit.kind == "ratio"
    doubt = (
        f" The interval includes {estimate.null:g}, so there may be no difference."
        if is_comparison and _holds_null(estimate)
        else ""
    )
    return Sentence(f"{meaning.noun} {verb} ", number, f"{interval}.{doubt}")


def _of_unclear_effect(estimate: Estimate, meaning: Meaning, decimals: int) -> Sentence:
    number, interval = _as_it_is(estimate, decimals)
    what = "forecast" if estimate.is_forecast else "estimate"
    opening = (
        f"the data do not show whether {meaning.change} raises or lowers {meaning.outcome}. The "
        f"{what} is {'a ratio of ' * (estimate.null == 1)}"
    )
    return Sentence(opening, number, f"{interval}. There may be an effect either way, or none.")


def _of_clear_effect(estimate: Estimate, meaning: Meaning, decimals: int) -> Sentence:
    unit, value = estimate.unit, estimate.value
    if estimate.null == 1:
        verbs, (number, rest) = ("multiplies", "multiply"), _as_it_is(estimate, decimals)
        share = Unit("share").long(abs(value - 1), max(decimals - 2, 0))
        rest += f", a {'rise' if value > 1 else 'fall'} of {share}"
    else:
        verbs = ("raises", "raise") if value > 0 else ("lowers", "lower")
        low, high = sorted([abs(estimate.low), abs(estimate.high)])
        number = unit.long(abs(value), decimals)
        rest = f" (95% interval: {unit.span(low, high, decimals)})"
        if unit.kind == "log" and high < _LARGEST_LOG:
            ends = _RATIO.span(math.exp(estimate.low), math.exp(estimate.high), 2)
            rest += f", which is a ratio of {_RATIO.long(math.exp(value), 2)} ({ends})"
    verb = f"is forecast to {verbs[1]}" if estimate.is_forecast else verbs[0]
    return Sentence(f"{meaning.change} {verb} {meaning.outcome} by ", number, f"{rest}.")
