"""A formula is called by its name, since its words would be too long for a sentence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from boostdml.targets.linearized import Key
from boostdml.wording.meaning import Meaning, counted, quoted


def needs_name(meaning: Meaning, *, has_name: bool) -> bool:
    """An effect on a single ratio still reads well, and its verb says more than a name."""
    return meaning.depth > 1 or (has_name and meaning.is_formula and not meaning.change)


def by_name(
    meaning: Meaning, name: str, key: Key, grouped_by: Sequence[str], period: str
) -> Meaning:
    groups, rest = groups_and_rest(key, grouped_by)
    noun = f"“{name}”"
    for column, level in rest:
        is_horizon = isinstance(level, int)
        noun += f" at {counted(level, period)}" if is_horizon else f" for {column} {quoted(level)}"
    where = tuple(f"{column} is {quoted(level)}" for column, level in groups)
    return replace(meaning, noun=noun, where=where, change="", outcome="")


def groups_and_rest(key: Key, grouped_by: Sequence[str]) -> tuple[Key, Key]:
    """An arm comes before a group in a key, which tells them apart if one column names both."""
    last = {name: at for at, (name, level) in enumerate(key) if isinstance(level, str)}
    places = {last[name] for name in grouped_by if name in last}
    rest = tuple(each for at, each in enumerate(key) if at not in places)
    return tuple(key[at] for at in sorted(places)), rest
