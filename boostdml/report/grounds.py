"""What an answer rests on: randomisation or the features, and for a forecast, a shape."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from boostdml.losses.hazard import Hazard
from boostdml.wording.meaning import listed

if TYPE_CHECKING:
    from boostdml.report.fit import Fit, Question

INTERVALS = (
    "A 95% interval is the range that the data leave open, given chance alone. It does not cover "
    "faulty data or a wrong assumption."
)
_NAMED_FEATURES = 8
_MANY_TESTS = 6


def of_question(fit: Fit, question: Question) -> list[str]:
    meanings = [block.meaning_at(block.estimates[0].key) for block in question.blocks]
    causes = dict.fromkeys(cause for each in meanings for cause in each.causes)
    found = [_of_cause(fit, column) for column in causes]
    structure = fit.model.structure
    if structure not in ("full", "auto") and not all(is_randomised(fit, c) for c in causes):
        form = f"the {structure} form" if isinstance(structure, str) else "the form"
        found.append(f"It also takes {form} that the model was given to be right.")
    found += [note for each in meanings for note in each.notes]
    return list(dict.fromkeys([*found, *_of_estimates(fit, question)]))


def is_randomised(fit: Fit, column: str) -> bool:
    return any(each.column == column for each in fit.model._assignment())


def few_of(names: list[str]) -> str:
    rest = len(names) - _NAMED_FEATURES
    return listed(names if rest < 2 else [*names[:_NAMED_FEATURES], f"{rest} other columns"])


def _of_cause(fit: Fit, column: str) -> str:
    if is_randomised(fit, column):
        return f"This rests on randomisation: {column} was assigned at random, by known chances."
    model = fit.model
    controls = [name for part in model.loss.leaves().values() for name in part.control_columns()]
    effects = model.result_.diagnostics.fixed_effects
    fixed = [row.column for row in effects.itertuples() if row.treatment == column]
    fixed = list(dict.fromkeys(fixed))
    models = model._fitted.models
    own = min(models, key=lambda each: (column not in each.set_columns, len(each.encoder.names)))
    names = dict.fromkeys([*own.encoder.names, *controls])
    others = [name for name in names if name != column and name not in fixed]
    opening = f"This treats {column} as observed, not as assigned at random."
    if fixed:
        adjusted = f", and adjusts for {few_of(others)}" if others else ""
        return (
            f"{opening} It compares rows within each {listed(fixed)} (fixed effects){adjusted}. "
            f"This is cause and effect only if nothing else that changes within them "
            f"drives both {column} and the outcome."
        )
    basis = "It adjusts for no features, so"
    if others:
        basis = f"It compares rows alike in {few_of(others)}, so this rests on the features:"
    return (
        f"{opening} {basis} it is cause and effect "
        f"only if nothing else drives both {column} and the outcome."
    )


def _of_estimates(fit: Fit, question: Question) -> Iterator[str]:
    every = [each for block in question.blocks for each in block.estimates]
    details = fit.model.result_.details
    if any(each.is_forecast for each in every):
        spells = [each for each in fit.model.loss.leaves().values() if each.is_spell_model]
        is_free = all(isinstance(each, Hazard) for each in spells)
        yield "A forecast goes past the time for which those rows were followed. " + (
            "Its interval allows for several ways in which leaving could go on, not for every way."
            if is_free
            else "Its interval takes the assumed shape of the curve for granted."
        )
    if any(details[each.row]["basis"] == "unknown" for each in every):
        yield "The model lacks each group's length of follow-up, so it may not mark every forecast."
    if sum(each.null is not None for each in every) >= _MANY_TESTS:
        yield (
            "Each interval stands alone. Among many comparisons, about one in twenty of those with "
            "no effect will seem to have one."
        )
