"""A value for each row that depends on the model at a few points. Its mean can be debiased."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from boostdml.data.points import Setting
from boostdml.targets.linearized import Key
from objectives.base import Array

Reading = tuple[Array, list[Array]]
"""Values, ``(rows, components)``, and slopes at each point, ``(rows, components, outputs)``."""


@dataclass(frozen=True)
class Functional:
    settings: tuple[Setting, ...]
    read: Callable[[Sequence[Array]], Reading]
    """Takes the raw scores under each setting, each ``(rows, outputs)``."""
    linear: bool
    keys: tuple[Key, ...] = ((),)


def difference(first: Functional, second: Functional, scale: float = 1.0) -> Functional:
    def read(scores: Sequence[Array]) -> Reading:
        plus, plus_slopes = first.read(scores[: len(first.settings)])
        minus, minus_slopes = second.read(scores[len(first.settings) :])
        slopes = [each * scale for each in plus_slopes] + [each * -scale for each in minus_slopes]
        return (plus - minus) * scale, slopes

    settings = first.settings + second.settings
    return Functional(settings, read, first.linear and second.linear, first.keys)
