"""Warnings for a reader who has not seen the code, with words where they name a target."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from boostdml.data import checks
from boostdml.data.table import label
from boostdml.targets.base import Target
from boostdml.targets.contrasts import Contrasts
from boostdml.targets.effects import Effect
from boostdml.targets.means import Mean
from boostdml.wording.meaning import Context
from boostdml.wording.of_targets import meaning_of


def phrases_within(target: Target, context: Context) -> Iterator[tuple[str, str]]:
    """The code and the words for a target and for each within it, any of which may be named."""
    for each in _variants(target, context):
        yield repr(each), meaning_of(each, (), context).phrase
    for each in target.inner():
        yield from phrases_within(each, context)


def _variants(target: Target, context: Context) -> Iterator[Target]:
    """It, and those that a fit makes from it for a single outcome or arm."""
    yield target
    if isinstance(target, Mean) and not target.is_plain:
        yield from target.by_part.values()
    elif isinstance(target, Contrasts):
        for arm in checks.groups(context.table, target.treatment, "treatment")[1]:
            if arm != label(target.control):
                yield from _variants(target._effect(arm), context)
    elif isinstance(target, Effect):
        yield from (replace(target, of=each) for each in _variants(target.of, context))


def phrases_of_outcomes(context: Context) -> Iterator[tuple[str, str]]:
    """A warning names a rare outcome by its number, which the table may spell as a word."""
    for loss in context.loss.leaves().values():
        for column in loss.outcome_columns() or ():
            spelled = context.no_and_yes(column)
            yield f"{column}>0", f"{column}={spelled[1]}" if spelled else f"{column} above 0"
            yield f"{column}!=0", f"{column} other than 0"
            yield f"{column}<1", f"{column}={spelled[0]}" if spelled else f"{column} below 1"


def rewording(phrases: Mapping[str, str]) -> Callable[[str], str]:
    """Code that is only a part of a longer call is advice on what to type, and stays as it is."""
    longest_first = "|".join(map(re.escape, sorted(phrases, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![\w.=(])({longest_first})(?!\.\w|\[)(?: \[([^\]]*)\])?")

    def in_words(found: re.Match[str]) -> str:
        words = phrases[found[1]] + (f" ({found[2]})" if found[2] else "")
        return f"({words})" if found.string.endswith("denominator ", 0, found.start()) else words

    return lambda message: pattern.sub(in_words, message)
