"""Who churns and who benefits: the features with which each answer clearly varies."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache, partial
from html import escape

from boostdml.estimators.profiles import Profile, Profiler, has_profiles
from boostdml.inference.estimates import Estimate
from boostdml.plots import canvas
from boostdml.plots import drivers as plot
from boostdml.report import parts
from boostdml.report.block import FEW, Block
from boostdml.report.fit import Fit, Question
from boostdml.report.variation import Variation, is_testable, row_values, variations
from boostdml.targets.linearized import Key
from boostdml.wording.meaning import Meaning, capitalised, listed, quoted
from boostdml.wording.names import groups_and_rest

_CAVEAT = (
    "A feature is shown only if the data differ with it by more than chance would explain. The "
    "numbers describe the model: each dot is its average over all the rows of one kind, with no "
    "interval and no correction for bias. They say who differs, not why: a feature may only go "
    "together with the real cause."
)
_NO_ROWS = (
    "Not given: telling a pattern from chance needs each row's part in the fit, which a model does "
    "not keep if it was loaded from a file or a pickle, or fitted on Dask. Write the report "
    "straight after a fit in memory."
)
_OTHER_ORDER = "Not given: the rows are not in the order that they had in the fit."
_MOST_FEATURES = 4


def drivers(fit: Fit) -> Iterator[str]:
    fitted, result = fit.model._fitted, fit.model.result_
    quantities = list(_quantities(fit))
    if not quantities:
        return
    if result.rows is None:
        yield parts.note(_NO_ROWS)
        return
    if not fit.is_in_order:
        yield parts.note(_OTHER_ORDER)
        return
    profiler = Profiler(fitted, fit.sample, fit.context.loss)

    @cache
    def profiles_of(at: int) -> dict[Key, list[Profile]]:
        target = fit.questions[at].target
        model = fitted.model_for(target, fit.sample.table, fit.context.loss)
        own = profiler if model is fitted else Profiler(model, fit.sample, fit.context.loss)
        return own.profiles(target)

    sections: list[str] = []
    level: list[str] = []
    for at, block, estimate in quantities:
        question, meaning = fit.questions[at], block.meaning_at(estimate.key)
        try:
            by_key = profiles_of(at)
        except ValueError as error:
            sections.append(parts.note(f"Not drawn for “{question.title}”: {error}."))
            continue
        grouped_by = question.target.grouped_by()
        key = groups_and_rest(estimate.key, grouped_by)[1]
        split = [(each, *groups_and_rest(each.key, grouped_by)) for each in block.estimates]
        of_groups = [(each, groups) for each, groups, rest in split if rest == key]
        values = row_values(of_groups, result.rows.influence[result.method], fit.sample)
        profiles = [each for each in by_key.get(key, []) if each.feature not in meaning.causes]
        found = list(variations(profiles, values, fit.sample))
        untested = [each.feature for each in profiles if not is_testable(each, fit.sample)]
        left_out = list(dict.fromkeys([*grouped_by, *untested]))
        # The answer has those groups already, with intervals.
        if {each.profile.feature for each in found} - set(grouped_by):
            sections += _section(found, meaning, block.decimals_of(estimate), fit.identifiers)
        elif {each.feature for each in profiles} - set(left_out):
            aside = f" (leaving aside {listed(left_out)})" if left_out else ""
            level.append(meaning.noun + aside)
    yield from [parts.note(_CAVEAT), *sections] if sections else []
    if level:
        yield parts.subheading("No clear pattern")
        yield "<p>No feature clearly changes these, though the data may be too few to show it:</p>"
        yield parts.bullets(map(capitalised, level))


def _quantities(fit: Fit) -> Iterator[tuple[int, Block, Estimate]]:
    """Once for a quantity, however many targets ask for it in their groups."""
    seen = set()
    for at, question in enumerate(fit.questions):
        for block in question.blocks:
            for each in _main_estimates(fit, question, block):
                # Of a curve, one point is enough.
                if (name := block.meaning_at(each.beside(block.axis or "")).noun) not in seen:
                    seen.add(name)
                    yield at, block, each


def _main_estimates(fit: Fit, question: Question, block: Block) -> Sequence[Estimate]:
    """Of many arms, the highest."""
    known = {*block.meaning.causes, *question.target.grouped_by()}
    if set(fit.model._fitted.features) <= known or not has_profiles(question.target):
        return []
    own = block.headlines[0] if block.estimates[-1].is_forecast else block.headlines[-1]
    own = [each for each in own if each.has_interval]
    return own if len(own) <= FEW else [max(own, key=lambda each: each.value)]


def _section(
    found: Sequence[Variation], meaning: Meaning, decimals: int, identifiers: Sequence[str]
) -> Iterator[str]:
    yield parts.subheading(capitalised(meaning.noun))
    unnamed = [each.profile.feature for each in found if each.profile.feature in identifiers]
    found = [each for each in found if each.profile.feature not in unnamed]
    if followed := [(each.profile, each.ends) for each in found if each.ends][:_MOST_FEATURES]:
        (first, ends), unit = followed[0], meaning.unit
        low, high = (
            f"{unit.long(first.values[at], decimals, signed=meaning.null == 0)} where "
            f"{first.feature} is {quoted(first.labels[at])}"
            for at in ends
        )
        text = f"In the model it varies most with {first.feature}: from {low}, to {high}."
        yield f"<p>{escape(text)}</p>"
        profiles = [profile for profile, _ in followed]
        draw = partial(plot.draw_drivers, profiles=profiles, unit=unit, null=meaning.null)
        heights = (plot.height_for(profiles, width) for width in canvas.LABEL_WIDTHS)
        yield parts.picture(f"Drivers of {meaning.noun}. {text}", "", draw, *heights)
    if missed := [each.profile.feature for each in found if not each.ends]:
        text = (
            f"The data suggest that it {'also ' * bool(followed)}varies with {listed(missed)}, in "
            "a way that the model does not capture. Estimate it by group to see how."
        )
        yield f"<p>{escape(text)}</p>"
    if unnamed:
        text = (
            f"It {'also ' if found else ''}varies with {listed(unnamed)}, whose values are left "
            "out because they may identify someone. Estimate it by group to see them."
        )
        yield f"<p>{escape(text)}</p>"
