"""Warns where the groups of a ranking are too thin for their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from boostdml.data.sample import Sample
from boostdml.errors import InfluenceWarning
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.uplift.gains import Ranks

_FEWEST = 6
"""Kish's count on squared errors: a third of the rows for normal noise, or the rare events."""


def thin_groups_warning(
    scores: Array, ranks: Ranks, sample: Sample, count: int
) -> InfluenceWarning | None:
    """A rare outcome or a rare arm leaves a group's variance to a handful of rows."""
    for at in range(count):
        member = ranks.in_top((count - at) / count) - ranks.in_top((count - at - 1) / count)
        gaps = member * (scores - sample.mean(scores * member) / sample.mean(member))
        squares = (sample.weight / sample.count.clip(min=1) * gaps) ** 2
        squares = squares / (squares.max() or 1.0)
        rows = (sample.count @ squares) ** 2 / ((sample.count @ squares**2) or np.nan)
        if rows < _FEWEST:
            return InfluenceWarning(
                f"the error of group {at + 1} of {count} rests on a handful of rows, so its "
                "interval may be far too narrow; ask for fewer groups, or use a commoner outcome"
            )
    return None
