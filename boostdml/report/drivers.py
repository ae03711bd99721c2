"""Who churns and who benefits: the features with which each answer varies most in the model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from html import escape

import numpy as np

from boostdml.estimators.profiles import Profile, Profiler, has_profiles
from boostdml.inference.estimates import Estimate
from boostdml.plots import canvas
from boostdml.plots import drivers as plot
from boostdml.report import parts
from boostdml.report.block import FEW, Block
from boostdml.report.fit import Fit
from boostdml.targets.linearized import Key
from boostdml.wording.meaning import Meaning, capitalised, quoted

_CAVEAT = (
    "These describe the model: each dot is its average over all the rows of one kind. They have no "
    "intervals and no correction for bias, so small gaps may be noise. They say who differs, not "
    "why: a feature may only go together with the real cause."
)
_MOST_FEATURES = 4
_OF_STRONGEST = 0.05
"""A feature is left out if it tells less than this share of the variance that the first does."""


def drivers(fit: Fit) -> Iterator[str]:
    found = list(_of_each_quantity(fit))
    yield from [parts.note(_CAVEAT), *found] if found else []


def _of_each_quantity(fit: Fit) -> Iterator[str]:
    """Once for a quantity, however many targets ask for it in their groups."""
    fitted, seen = fit.model._fitted, set()
    profiler = cache(lambda: Profiler(fitted, fit.sample, fit.context.loss))
    for question in fit.questions:
        if not fitted.encoder.names or not has_profiles(question.target):
            continue
        chosen = []
        for block in question.blocks:
            for each in _main_estimates(block):
                # Of a curve, one point is enough.
                if (name := block.meaning_at(each.beside(block.axis or "")).noun) not in seen:
                    seen.add(name)
                    chosen.append((block, each, block.meaning_at(each.key)))
        try:
            by_key = profiler().profiles(question.target) if chosen else {}
        except ValueError as error:
            # As for a loaded model that was not given its functions again.
            yield parts.note(f"Not drawn for “{question.title}”: {error}.")
            continue
        for block, estimate, meaning in chosen:
            shown = _telling(_of_estimate(by_key, estimate.key), block, meaning)
            # The answer has those groups already, with intervals.
            if {each.feature for each in shown} - set(question.target.grouped_by()):
                yield from _section(shown, meaning, block.decimals)


def _of_estimate(by_key: Mapping[Key, list[Profile]], key: Key) -> list[Profile]:
    """An arm comes before a group in a key, which tells them apart if one column names both."""
    within = [each for each in by_key if set(each) <= set(key)]
    return by_key[min(within, key=lambda each: [*map(key.index, each)])] if within else []


def _main_estimates(block: Block) -> Sequence[Estimate]:
    """Of many arms, the highest."""
    own = block.headlines[0] if block.estimates[-1].is_forecast else block.headlines[-1]
    return own if len(own) <= FEW else [max(own, key=lambda each: each.value)]


def _telling(profiles: Sequence[Profile], block: Block, meaning: Meaning) -> list[Profile]:
    """Without the columns that the target sets, and gaps that are small beside its own error."""
    margins = [(each.high - each.low) / 2 for each in block.estimates if each.has_interval]
    # A model's effects vary by chance far more than its levels do.
    least = np.median(margins or [0]) * (1 if meaning.null is None else 2)
    own = [each for each in profiles if each.feature not in meaning.causes]
    return [
        each
        for each in own[:_MOST_FEATURES]
        if each.variance > _OF_STRONGEST * own[0].variance
        and np.ptp(each.values) > max(least, 1e-6 * np.abs(each.values).max())
    ]


def _section(profiles: Sequence[Profile], meaning: Meaning, decimals: int) -> Iterator[str]:
    first, unit = profiles[0], meaning.unit
    values = [unit.long(each, decimals, signed=meaning.null == 0) for each in first.values]
    low, high = (
        f"{values[at]} where {first.feature} is {quoted(first.labels[at])}"
        for at in (np.argmin(first.values), np.argmax(first.values))
    )
    text = f"In the model it varies most with {first.feature}: from {low}, to {high}."
    yield parts.subheading(capitalised(meaning.noun))
    yield f"<p>{escape(text)}</p>"
    draw = partial(plot.draw_drivers, profiles=profiles, unit=unit, null=meaning.null)
    heights = (plot.height_for(profiles, width) for width in canvas.LABEL_WIDTHS)
    yield parts.picture(f"Drivers of {meaning.noun}. {text}", "", draw, *heights)
