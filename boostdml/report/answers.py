"""A block's answer: its sentences, their warnings, its picture and its table."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import partial
from html import escape
from typing import TYPE_CHECKING

from boostdml.inference.estimates import Estimate
from boostdml.inference.markup import Marks
from boostdml.inference.result import Result
from boostdml.plots import canvas, curves, intervals, survival
from boostdml.plots.canvas import PLAIN
from boostdml.report import tables
from boostdml.report.block import FEW, Block, is_firm
from boostdml.report.parts import note, picture
from boostdml.wording.meaning import capitalised, counted, listed
from boostdml.wording.sentences import sentence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 6
"""More, each with its band and its observed steps, cannot be told apart."""
_DATE = re.compile(r"(19|20)\d\d($|-\d\d|-?Q\d|-?W\d)")
_CLEAR, _CHANCE = 0.01, 0.05
"""Groups differ if the p-value is below the first, and show no sign of it above the second."""


def sentences(block: Block, result: Result, marks: Marks, *, has_groups: bool) -> Iterator[str]:
    """The warnings of the estimates that are named follow at once."""
    named: list[Estimate] = []
    for own in block.headlines:
        shown = own
        if len(own) > FEW:
            count, own = len(own), _firmest(own)
            order = sorted(own, key=lambda each: each.value)
            shown = order[-1:] + order[:1] * (len(order) > 1)
            yield note(_choice_of_extremes(count, own))
        yield from (answer(block, each, marks) for each in shown)
        if has_groups and not named:
            yield _comparison(own, result)
        named += shown
    yield marks.new(named)
    written = {message for each in named for message in each.warnings}
    if others := sum(not written.issuperset(each.warnings) for each in block.estimates):
        yield note(f"⚠ The table marks {counted(others, 'other estimate')} with a warning.")


def answer(block: Block, estimate: Estimate, marks: Marks) -> str:
    meaning, decimals = block.meaning_at(estimate.key), block.decimals_of(estimate)
    opening, number, rest = map(escape, sentence(estimate, meaning, decimals))
    return f'<p class="answer">{opening}<strong>{number}</strong>{marks.of(estimate)}{rest}</p>'


def _firmest(estimates: Sequence[Estimate]) -> list[Estimate]:
    with_interval = [each for each in estimates if each.has_interval]
    return [each for each in estimates if is_firm(each)] or with_interval or list(estimates)


def _choice_of_extremes(count: int, among: Sequence[Estimate]) -> str:
    if len(among) == count:
        return f"The highest and the lowest of {count}:"
    rest = "have no interval" if among[0].is_forecast else "are forecasts or have no interval"
    return f"The highest and the lowest of {len(among)} (the other {count - len(among)} {rest}):"


def _comparison(estimates: Sequence[Estimate], result: Result) -> str:
    """Whether groups differ, which a reader cannot tell from the overlap of their intervals."""
    is_doubtful = any(each.warnings or not each.has_interval for each in estimates)
    if is_doubtful or len({each.value for each in estimates}) < 2:
        return ""
    try:
        p_value = result.wald_test(targets=[each.name for each in estimates], equal=True)["p_value"]
    except ValueError:
        return note("The data are too thin to tell whether these groups differ.")
    groups = "the two groups" if len(estimates) == 2 else f"these {len(estimates)} groups"
    if p_value < _CLEAR:
        return f"<p>The differences between {groups} are larger than chance would explain.</p>"
    if p_value < _CHANCE:
        return f"<p>There is some sign that {groups} differ, but it could still be chance.</p>"
    return f"<p>The differences between {groups} could be chance.</p>"


def evidence(block: Block, marks: Marks) -> Iterator[str]:
    """The picture and the table."""
    title = capitalised(block.meaning.phrase)
    if block.axis is not None and _is_map(block):
        heights = [curves.heat_map_height(list(block.series), w) for w in canvas.LABEL_WIDTHS]
        caption = "Each row is one group. The table below has every number, with its interval."
        yield picture(f"Heat map. {title}.", caption, partial(_draw_map, block), *heights)
    elif block.axis is not None or (block.is_retention and not _is_map(block)):
        caption = "Dots are the estimates, with their 95% intervals."
        caption += " Straight lines join them." * (block.axis is not None)
        if block.is_retention:
            causes = block.meaning.causes
            rows = f"rows that did have that value of {listed(causes)}" if causes else "same rows"
            caption += f" The thin steps are what was observed among the {rows}."
        height = 3.4 + 0.2 * len(block.series)
        yield picture(f"Curves. {title}.", caption, partial(_draw_curves, block), 3.9, height)
    else:
        labels = [block.label(each) for each in block.estimates]
        heights = [0.25 + intervals.height_for(labels, w) for w in canvas.LABEL_WIDTHS]
        draw = partial(_draw_intervals, block, labels)
        yield picture(f"Estimates with intervals. {title}.", "", draw, *heights)
    yield tables.of_block(block, marks, by_series=_is_map(block))


def _is_map(block: Block) -> bool:
    """Cohorts are a heat map even where they are few."""
    is_cohort = any("cohort" in each.lower() for each in block.dimensions)
    are_cohorts = len(block.dimensions) == 1 and (is_cohort or all(map(_DATE.match, block.series)))
    return len(block.series) > (2 if are_cohorts else _MOST_CURVES)


def _draw_map(block: Block, ax: Axes) -> None:
    assert block.axis is not None
    curves.draw_heat_map(ax, block.series, block.axis)
    _label(ax, block.axis_title, ", ".join(block.dimensions))


def _draw_curves(block: Block, ax: Axes) -> None:
    def named(label: str) -> str:
        return f"{', '.join(block.dimensions)}: {label}" if label else "Estimate"

    series = {named(label): points for label, points in block.series.items()}
    if block.is_retention:
        entries = survival.draw_retention(ax, series, block.observed)
        _label(ax, f"{block.period}s since the start".capitalize(), "Still there")
    else:
        assert block.axis is not None
        entries = curves.draw_curves(ax, series, block.axis)
        unit, what = block.meaning.unit.name, "Effect" if block.meaning.change else "Estimate"
        _label(ax, block.axis_title, what + (unit and f" ({unit})"))
    canvas.add_legend(ax, entries, "below")


def _draw_intervals(block: Block, labels: Sequence[str], ax: Axes) -> None:
    entries = intervals.draw_intervals(ax, block.estimates, labels, 0.95)
    if len(labels) > FEW:
        ax.set_ylabel(canvas.wrapped(", ".join(block.dimensions), 30), **PLAIN)
    canvas.add_legend(ax, entries, "below")


def _label(ax: Axes, across: str, up: str) -> None:
    ax.set_xlabel(canvas.fitted(ax, across), **PLAIN)
    ax.set_ylabel(canvas.wrapped(up, 32), **PLAIN)
