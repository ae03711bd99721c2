"""Estimates with their influence values, carried through arithmetic by the delta method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from boostdml.data.sums import gather
from objectives.base import Array

Key = tuple[tuple[str, Any], ...]
"""What tells one component of a target from the others, such as ``(("horizon", 12),)``."""
REFINED = -1
"""The place, among the methods, of autoTML or autoSieve. Checks are made on it."""


@dataclass(frozen=True)
class Linearized:
    value: Array
    """``(methods, components)``. In prediction, the first axis runs over the rows."""
    influence: Array
    """``(methods, rows, components)``."""
    keys: tuple[Key, ...] = ((),)
    is_ratio: bool = False
    sources: dict[int, Array] = field(default_factory=dict)
    """Derivatives in the debiased means behind it, ``(methods, components, their components)``."""
    magnitude: Array | float = 0.0
    """Of the terms that were summed, ``(methods, components)``. It bounds the rounding error."""

    @classmethod
    def constant(cls, value: float) -> Linearized:
        return cls(np.full((1, 1), value), np.zeros((1, 1, 1)))

    @classmethod
    def of_mean(
        cls, value: Array, influence: Array, keys: tuple[Key, ...], source: int
    ) -> Linearized:
        """One debiased mean, which ``sources`` knows by its number."""
        identity = np.broadcast_to(np.eye(len(keys)), (*value.shape, len(keys)))
        return cls(value, influence, keys, sources={source: identity})

    @property
    def refined(self) -> tuple[Array, Array]:
        return self.value[REFINED], self.influence[REFINED]

    def under(self, name: str, level: Any) -> Linearized:
        return replace(self, keys=tuple((*key, (name, level)) for key in self.keys))

    def __add__(self, other: Linearized) -> Linearized:
        return chain(self.value + other.value, (1.0, self), (1.0, other))

    def __sub__(self, other: Linearized) -> Linearized:
        return chain(self.value - other.value, (1.0, self), (-1.0, other))

    def __mul__(self, other: Linearized) -> Linearized:
        return chain(self.value * other.value, (other.value, self), (self.value, other))

    def __truediv__(self, other: Linearized) -> Linearized:
        ratio = self.value / other.value
        return chain(ratio, (1 / other.value, self), (-ratio / other.value, other))

    def __pow__(self, other: Linearized) -> Linearized:
        power = self.value**other.value
        terms = [(other.value * self.value ** (other.value - 1), self)]
        if any(gather(other.influence.any())):
            terms.append((power * np.log(self.value), other))
        return chain(power, *terms)


def chain(value: Array, *terms: tuple[Array | float, Linearized]) -> Linearized:
    """A function's value, given its derivative in each of its arguments."""
    influence: Any = 0.0
    magnitude = np.zeros(value.shape)
    sources: dict[int, Array] = {}
    for derivative, argument in terms:
        slope = np.broadcast_to(derivative, value.shape)
        influence = influence + slope[:, None, :] * argument.influence
        magnitude += np.abs(slope) * argument.magnitude
        for source, loading in argument.sources.items():
            sources[source] = sources.get(source, 0.0) + slope[:, :, None] * loading
    keys = max((argument.keys for _, argument in terms), key=lambda each: (len(each), len(each[0])))
    return Linearized(value, influence, keys, sources=sources, magnitude=magnitude)


def side_by_side(parts: Sequence[Linearized]) -> Linearized:
    value = np.concatenate([part.value for part in parts], axis=1)
    sources: dict[int, Array] = {}
    start = 0
    for part in parts:
        for source, loading in part.sources.items():
            whole = sources.setdefault(source, np.zeros((*value.shape, loading.shape[2])))
            whole[:, start : start + len(part.keys)] = loading
        start += len(part.keys)
    influence = np.concatenate([part.influence for part in parts], axis=2)
    keys = tuple(key for part in parts for key in part.keys)
    magnitude = np.hstack([np.broadcast_to(part.magnitude, part.value.shape) for part in parts])
    return Linearized(value, influence, keys, parts[0].is_ratio, sources, magnitude)
