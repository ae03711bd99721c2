"""A value for each row that depends on the model at a few points. Its mean can be debiased."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from boostdml.data.points import Setting
from boostdml.targets.linearized import Key
from objectives.base import Array

Reading = tuple[Array, list[Array]]
"""Values, ``(rows, components)``, and slopes at each point, ``(rows, components, outputs)``."""


@dataclass(frozen=True)
class CurveTerm:
    """How a functional reads the survival curve under one setting."""

    part: str | None
    start: Array | float
    """The time that each row has survived already."""
    reach: Array
    """How far past the start each component reads."""
    moments: Callable[[Array], tuple[Array, Array]]
    """From the times at which survival steps down: sorted moments, with a weight by component."""
    factor: Array | float = 1.0
    cause: int | None = None
    """For the incidence of a cause, its position."""

    def scaled(self, factor: Array | float) -> CurveTerm:
        return replace(self, factor=self.factor * factor)

    def take(self, rows: Array) -> CurveTerm:
        start, factor = (np.take(v, rows) if np.ndim(v) else v for v in (self.start, self.factor))
        return replace(self, start=start, factor=factor)


@dataclass(frozen=True)
class CurveRead:
    """The ``read`` of a target of spells. A function that wraps it no longer reads those curves."""

    read: Callable[[Sequence[Array]], Reading]
    curves: tuple[CurveTerm, ...]
    """One for each setting."""

    def __call__(self, scores: Sequence[Array]) -> Reading:
        return self.read(scores)


@dataclass(frozen=True)
class Functional:
    settings: tuple[Setting, ...]
    read: Callable[[Sequence[Array]], Reading]
    """Takes the raw scores under each setting, each ``(rows, outputs)``."""
    linear: bool
    keys: tuple[Key, ...] = ((),)

    @property
    def curves(self) -> tuple[CurveTerm, ...]:
        return self.read.curves if isinstance(self.read, CurveRead) else ()


def difference(first: Functional, second: Functional, scale: float = 1.0) -> Functional:
    def read(scores: Sequence[Array]) -> Reading:
        plus, plus_slopes = first.read(scores[: len(first.settings)])
        minus, minus_slopes = second.read(scores[len(first.settings) :])
        slopes = [each * scale for each in plus_slopes] + [each * -scale for each in minus_slopes]
        return (plus - minus) * scale, slopes

    settings = first.settings + second.settings
    curves = (*(c.scaled(scale) for c in first.curves), *(c.scaled(-scale) for c in second.curves))
    is_linear = first.linear and second.linear
    return Functional(settings, CurveRead(read, curves) if curves else read, is_linear, first.keys)
