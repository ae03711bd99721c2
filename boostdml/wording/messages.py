"""Warnings for a reader who has not seen the code, with words where they name a target."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping

from boostdml.targets.base import Target
from boostdml.targets.means import Mean
from boostdml.wording.meaning import Context
from boostdml.wording.of_targets import meaning_of


def phrases_within(target: Target, context: Context) -> Iterator[tuple[str, str]]:
    """The code and the words for a target and for each within it, any of which may be named."""
    yield repr(target), meaning_of(target, (), context).phrase
    inner = target.inner()
    if isinstance(target, Mean) and not target.is_plain:
        inner = list(target.by_part.values())
    for each in inner:
        yield from phrases_within(each, context)


def rewording(phrases: Mapping[str, str]) -> Callable[[str], str]:
    """Code that is only a part of a longer call is advice on what to type, and stays as it is."""
    longest_first = "|".join(map(re.escape, sorted(phrases, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![\w.=(])({longest_first})(?!\.\w|\[)(?: \[([^\]]*)\])?")

    def in_words(found: re.Match[str]) -> str:
        return phrases[found[1]] + (f" ({found[2]})" if found[2] else "")

    return lambda message: pattern.sub(in_words, message)
