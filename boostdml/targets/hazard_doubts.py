"""The errors of a row's value under ``losses.Hazard`` that lie in the baseline, and not in θ."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from boostdml.targets.functional import CurveTerm
from boostdml.targets.hazard_curves import Schedule, pooled_schedule, read_pooled
from boostdml.targets.tails import Forecast
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.losses.base import Loss

_DRAWS = 20
_STEP = 0.01
"""In standard errors: short enough for a difference to be a derivative."""


def curve_doubts(
    terms: Sequence[CurveTerm], loss: Loss, scores: Sequence[Array]
) -> dict[str, Array]:
    """As ``Linearized.doubt``, for each row. ``scores`` has θ under the setting of each term."""
    doubts: dict[str, Array] = {}
    for term, raw in zip(terms, scores, strict=False):
        part, outputs = loss.part(term.part)
        if (timeline := getattr(part, "timeline", None)) is None:
            continue
        schedule, tail = pooled_schedule(term, timeline)
        central = read_pooled(term, schedule, raw[:, outputs]).values
        for name, factor, other in _others(schedule, tail):
            move = factor * (read_pooled(term, other, raw[:, outputs]).values - central)
            doubts[f"{name} in {term.part}"] = doubts.get(f"{name} in {term.part}", 0.0) + move
    return doubts


def _others(schedule: Schedule, tail: Forecast) -> Iterator[tuple[str, float, Schedule]]:
    """Other baselines, each with the factor that makes its move one standard deviation."""
    line, seen = schedule.timeline, schedule.n_seen
    for name, (share, future) in tail.alternatives.items():
        yield name, float(np.sqrt(share)), schedule.followed_by(future, np.ones(len(line.patterns)))
    # On the log scale a cell's error is one over the root of its events.
    root = np.sqrt(line.at_risk[:seen] * -np.expm1(-schedule.hazard[:seen]))[:, None]
    draws = np.random.default_rng(0).standard_normal((seen, _DRAWS))
    # What the patterns could take up is counted among θ's errors.
    patterns = line.patterns[line.kind] * root
    draws -= patterns @ np.linalg.lstsq(patterns, draws)[0]
    relative = np.divide(draws, root, out=np.zeros(draws.shape), where=root > 0)
    # A tail is scaled to the hazard that was seen last.
    last = slice(seen - max(seen // 3, 1), None)
    later = (root[last] * draws[last]).sum(axis=0) / (np.sum(root[last] ** 2) or 1.0)
    relative = np.vstack([relative, np.tile(later, (len(schedule.times) - seen, 1))])
    for at, each in enumerate(relative.T):
        other = replace(schedule, hazard=schedule.hazard * (1 + _STEP * each))
        yield f"baseline {at}", 1 / (_STEP * np.sqrt(_DRAWS)), other
