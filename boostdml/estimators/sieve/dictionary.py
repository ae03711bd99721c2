"""The columns from which a sieve is drawn, each with a measure of how rough it is."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement, islice, product
from math import prod

import numpy as np

from boostdml.learners.linear.basis import Basis, Levels
from boostdml.learners.linear.terms import CONSTANT, Factor, Single, Term
from boostdml.learners.structure import Structure
from objectives.base import Array

_MOST_FACTORS = 3
_ROUGHEST_PRODUCT = 40

Ladder = list[list[Factor]]
"""One feature's columns by degree: the linear ones, and then ever rougher ones."""


@dataclass(frozen=True)
class Dictionary:
    """Terms of one column each. The constant and the linear ones come first."""

    basis: Basis
    structure: Structure
    terms: tuple[Term, ...]
    roughness: Array
    """The product over a term's features of their degree plus one, ``(terms,)``."""
    n_linear: int

    @classmethod
    def of(
        cls, basis: Basis, structure: Structure, rough: Sequence[Sequence[Factor]], most: int
    ) -> Dictionary:
        """About ``most`` products of the linear columns and each feature's ``rough`` ones.

        Products of the same degrees join together or not at all, so that the order of the
        features does not matter.
        """
        ladders = [
            [linear_factors(basis, feature), *([each] for each in own)]
            for feature, own in enumerate(rough)
        ]
        terms = [CONSTANT, *(Term("line", factors=(f,)) for each in ladders for f in each[0])]
        n_linear, roughness = len(terms), [1] + [2] * (len(terms) - 1)
        too_many: list[tuple[int, ...]] = []
        for degrees in _degrees(max(map(len, ladders), default=0)):
            if any(_is_rougher(degrees, each) for each in too_many):
                continue
            room = max(most - len(terms), 0)
            found = list(islice(_products(ladders, structure, degrees), room + 1))
            # However wide the table, the sieve has one step past the linear model.
            if len(found) > room and degrees != (2,):
                too_many.append(degrees)
                continue
            found = list(_products(ladders, structure, degrees))
            terms += found
            roughness += [_roughness(degrees)] * len(found)
        return cls(basis, structure, tuple(terms), np.array(roughness), n_linear)

    def crossed(self, features: Sequence[int], most: int) -> Dictionary:
        """These terms, in place, and about ``most`` of their products with some features.

        A representer turns on the columns that its target sets or groups by, so a product with
        one of those counts as no rougher than its other factors.
        """
        terms = list(self.terms)
        roughness = dict(zip((each.identity for each in terms), self.roughness, strict=True))
        for feature in features:
            factors, room = linear_factors(self.basis, feature), most // len(features)
            others = [each for each in terms[1:] if self._may_cross(each, feature)]
            levels = np.array([roughness[each.identity] for each in others])
            for level in np.unique(levels):
                own = [others[at] for at in np.flatnonzero(levels == level)]
                room -= len(own) * len(factors)
                if room < 0 and level > levels.min():
                    break
                for term in (each.times(factor, "sieve") for each in own for factor in factors):
                    if (key := term.identity) not in roughness:
                        terms.append(term)
                    roughness[key] = min(level, roughness[key]) if key in roughness else level
        return replace(self, terms=tuple(terms), roughness=np.array(list(roughness.values())))

    @cached_property
    def allowed(self) -> Array:
        """Whether each output may use each term, ``(outputs, terms)``."""
        allowed = np.ones((self.structure.n_outputs, len(self.terms)), dtype=bool)
        features = [each.features(self.basis) for each in self.terms[self.n_linear :]]
        for block in self.structure.blocks:
            own = [not block.linear and block.allows(each) for each in features]
            allowed[list(block.outputs), self.n_linear :] = own
        return allowed

    def coefficients(self, columns: Array) -> Array:
        """Where those of some terms lie in a flattened ``(outputs, terms)``."""
        output, at = np.nonzero(self.allowed[:, columns])
        return output * len(self.terms) + columns[at]

    def _may_cross(self, term: Term, feature: int) -> bool:
        own = term.features(self.basis)
        return feature not in own and _allows(self.structure, [*own, feature])


@dataclass(frozen=True)
class Sieve:
    """Nested spaces, each spanned by the leading terms of an order."""

    dictionary: Dictionary
    orders: tuple[Array, ...]
    """Positions in the dictionary: an order learned without each fold, then one on all rows."""
    sizes: tuple[int, ...]
    """How many terms each space has."""

    def columns(self, stage: int, fold: int = -1) -> Array:
        return self.orders[fold][: self.sizes[stage]]

    def dimension(self, stage: int) -> int:
        """The number of coefficients, over all outputs."""
        return len(self.dictionary.coefficients(self.columns(stage)))


def linear_factors(basis: Basis, feature: int) -> list[Factor]:
    columns = basis.columns(feature, "line", "flag", "level")
    # The commonest level is spanned by the others and the constant.
    return [Single(at) for at in columns[isinstance(basis.parts[feature], Levels) :]]


def _roughness(degrees: tuple[int, ...]) -> int:
    return prod(degree + 1 for degree in degrees)


def _degrees(highest: int) -> list[tuple[int, ...]]:
    """Of every kind of term past the linear ones, from smooth to rough: a hyperbolic cross."""
    kinds: list[tuple[int, ...]] = [(degree,) for degree in range(2, highest + 1)]
    falling = range(min(highest, _ROUGHEST_PRODUCT // 2), 0, -1)
    for count in range(2, _MOST_FACTORS + 1):
        every = combinations_with_replacement(falling, count)
        kinds += [each for each in every if _roughness(each) <= _ROUGHEST_PRODUCT]
    return sorted(kinds, key=lambda each: (_roughness(each), len(each)))


def _is_rougher(degrees: tuple[int, ...], other: tuple[int, ...]) -> bool:
    return len(degrees) >= len(other) and all(a >= b for a, b in zip(degrees, other, strict=False))


def _allows(structure: Structure, features: Sequence[int]) -> bool:
    return any(not block.linear and block.allows(features) for block in structure.blocks)


def _products(
    ladders: Sequence[Ladder],
    structure: Structure,
    degrees: tuple[int, ...],
    chosen: tuple[int, ...] = (),
) -> Iterator[Term]:
    """Every term whose features have these degrees, and begin with those ``chosen``."""
    at = len(chosen)
    if at == len(degrees):
        rungs = (ladders[each][degree - 1] for each, degree in zip(chosen, degrees, strict=True))
        yield from (Term("sieve", factors=factors) for factors in product(*rungs))
        return
    first = chosen[-1] + 1 if at and degrees[at] == degrees[at - 1] else 0
    for feature in range(first, len(ladders)):
        longer = (*chosen, feature)
        has_degree = feature not in chosen and len(ladders[feature]) >= degrees[at]
        if has_degree and _allows(structure, longer):
            yield from _products(ladders, structure, degrees, longer)
