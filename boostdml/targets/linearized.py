"""Estimates with their influence values, carried through arithmetic by the delta method."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from boostdml.data.sample import Sample
from boostdml.data.sums import gather
from objectives.base import Array

Key = tuple[tuple[str, Any], ...]
"""What tells one component of a target from the others, such as ``(("horizon", 12),)``."""
REFINED = -1
"""The place, among the methods, of autoTML or autoSieve. Checks are made on it."""
CRITICAL_VALUES = np.union1d(
    special.ndtri([0.75, 0.9, 0.95, 0.975, 0.995, 0.9995]), [1.0, 2.1, 2.3, 2.9, 4.0, 5.0]
)
"""Those at which the ends of a quantile's interval are kept: the usual ones, and some between.

Saved models hold an end for each, so a change here needs a migration.
"""


@dataclass(frozen=True)
class Standing:
    """What one estimate rests on."""

    is_forecast: bool = False
    no_interval: str = ""
    """Why the data support none, if so."""
    warnings: tuple[str, ...] = ()
    failure: str = ""
    """Why the estimate could not be made as it was asked for, if so."""

    @classmethod
    def of_all(cls, parts: Sequence[Standing]) -> Standing:
        return cls(
            any(each.is_forecast for each in parts),
            next((each.no_interval for each in parts if each.no_interval), ""),
            tuple(dict.fromkeys(message for each in parts for message in each.warnings)),
            next((each.failure for each in parts if each.failure), ""),
        )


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
    doubt: dict[str, Array] = field(default_factory=dict)
    """The move by one standard deviation of each independent error that is not the rows'."""
    standing: tuple[Standing, ...] = (Standing(),)
    """For each component, or one for all."""
    divisor: Linearized | None = None
    """The denominator, if this is built from a quotient. It is 1 in any component that is not."""
    ends: Array | None = None
    """A quantile's own interval at each of ``CRITICAL_VALUES``, or NaN in any other component.

    Its shape is ``(2, critical values, methods, components)``.
    """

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

    @property
    def doubt_variance(self) -> Array | float:
        """Of the refined estimates."""
        moves = (np.broadcast_to(each, self.value.shape)[REFINED] for each in self.doubt.values())
        return sum(each**2 for each in moves)

    @property
    def ends_or_blanks(self) -> Array:
        shape = (2, len(CRITICAL_VALUES), *self.value.shape)
        return np.full(shape, np.nan) if self.ends is None else self.ends

    def variance(self, sample: Sample) -> Array:
        """Of the refined estimates, with every source of error."""
        return np.diag(sample.covariance_of_mean(self.influence[REFINED])) + self.doubt_variance

    def standings(self, size: int) -> tuple[Standing, ...]:
        return self.standing * (size // len(self.standing))

    def warned(self, messages: Sequence[str]) -> Linearized:
        added = Standing(warnings=tuple(messages))
        return replace(self, standing=tuple(Standing.of_all([s, added]) for s in self.standing))

    def taking(self, components: Sequence[int] | Array) -> Linearized:
        """Some components, by their positions."""
        standing = self.standings(len(self.keys))

        def of(each: Array | float) -> Array:
            return np.broadcast_to(each, self.value.shape)[:, components]

        return Linearized(
            self.value[:, components],
            self.influence[:, :, components],
            tuple(self.keys[at] for at in components),
            self.is_ratio,
            {source: each[:, components] for source, each in self.sources.items()},
            of(self.magnitude),
            {name: of(each) for name, each in self.doubt.items()},
            tuple(standing[at] for at in components),
            self.divisor and self.divisor.taking(components),
            None if self.ends is None else self.ends[..., components],
        )

    def under(self, name: str, level: Any) -> Linearized:
        return replace(self, keys=tuple((*key, (name, level)) for key in self.keys))

    def over(self, denominator: Linearized) -> Linearized:
        """A quotient that keeps its denominator, which Fieller's interval needs."""
        quotient, bare = self / denominator, replace(denominator, divisor=None)
        divisor = bare if quotient.divisor is None else quotient.divisor * bare
        return replace(quotient, divisor=_like(quotient, divisor))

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
    doubt: dict[str, Array] = {}
    for derivative, argument in terms:
        slope = np.broadcast_to(derivative, value.shape)
        influence = influence + slope[:, None, :] * argument.influence
        magnitude += np.abs(slope) * argument.magnitude
        for name, move in argument.doubt.items():
            doubt[name] = doubt.get(name, 0.0) + slope * move
        for source, loading in argument.sources.items():
            sources[source] = sources.get(source, 0.0) + slope[:, :, None] * loading
    keys = max((argument.keys for _, argument in terms), key=lambda each: (len(each), len(each[0])))
    each_one = zip(*(argument.standings(value.shape[1]) for _, argument in terms), strict=True)
    standing = tuple(map(Standing.of_all, each_one))
    result = Linearized(value, influence, keys, False, sources, magnitude, doubt, standing)
    # Quotients that share a denominator have it only once as their common one.
    divisors = [_like(result, argument.divisor) for _, argument in terms if argument.divisor]
    if distinct := {divisor.value.tobytes(): divisor for divisor in divisors}:
        return replace(result, divisor=reduce(operator.mul, distinct.values()))
    return result


def _like(model: Linearized, part: Linearized) -> Linearized:
    """``part`` repeated, where it has one component, for each of the model's."""
    repeated = chain(np.broadcast_to(part.value, model.value.shape), (1.0, part))
    return replace(repeated, keys=model.keys)


def side_by_side(parts: Sequence[Linearized]) -> Linearized:
    value = np.concatenate([part.value for part in parts], axis=1)
    sources: dict[int, Array] = {}
    doubt: dict[str, Array] = {}
    start = 0
    for part in parts:
        for name, move in part.doubt.items():
            doubt.setdefault(name, np.zeros(value.shape))[:, start : start + len(part.keys)] = move
        for source, loading in part.sources.items():
            whole = sources.setdefault(source, np.zeros((*value.shape, loading.shape[2])))
            whole[:, start : start + len(part.keys)] = loading
        start += len(part.keys)
    influence = parts[0].influence
    if len(parts) > 1:
        influence = np.concatenate([part.influence for part in parts], axis=2)
    keys = tuple(key for part in parts for key in part.keys)
    magnitude = np.hstack([np.broadcast_to(part.magnitude, part.value.shape) for part in parts])
    standing = tuple(each for part in parts for each in part.standings(len(part.keys)))
    joined = Linearized(
        value, influence, keys, parts[0].is_ratio, sources, magnitude, doubt, standing
    )
    if any(part.divisor for part in parts):
        divisors = [part.divisor or _ones(part) for part in parts]
        joined = replace(joined, divisor=side_by_side(divisors))
    if any(part.ends is not None for part in parts):
        joined = replace(joined, ends=np.concatenate([p.ends_or_blanks for p in parts], axis=-1))
    return joined


def _ones(model: Linearized) -> Linearized:
    still = np.broadcast_to(0.0, model.influence.shape)
    return Linearized(np.ones(model.value.shape), still, model.keys)
