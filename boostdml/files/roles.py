"""What the model does with each column, which settles what a cell's spelling means."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Roles:
    """A column with none of these is a feature, which may hold numbers or categories."""

    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """Text even where it looks like numbers, each with the categories that are already known."""
    groups: Collection[str] = ()
    """Features whose values also name groups, so that no two may be read as one."""
    identifiers: Collection[str] = ()
    """The groups in which even the case of a letter counts."""
    numbers: Collection[str] = ()
    """Of use only as numbers or Yes/No, so read as those even where they are stored as text."""
    words: Mapping[str, Collection[str]] = field(default_factory=dict)
    """Words in lower case, or a blank, that belong in a column, as "never" does among years."""
