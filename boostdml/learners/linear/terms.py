"""The terms of a smooth model: columns of the basis, times the factors that modify them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from boostdml.learners.algebra import product
from boostdml.learners.linear.basis import Basis, standardised_flag
from objectives.base import Array

_INDEX_RANGE = 3.0  # In standard deviations. Further out a cubic is wild.


@dataclass(frozen=True)
class Inputs:
    """Some points, ready for terms to be evaluated at them."""

    matrix: Array
    """``(points, features)``."""
    base: Array
    """``(columns of the basis, points)``."""
    index_values: dict[object, Array] = field(default_factory=dict)
    """The sum inside each ``Index`` so far, which its polynomials of every degree share."""

    @classmethod
    def of(
        cls,
        basis: Basis,
        matrix: Array,
        wanted: Collection[int] | None = None,
        dtype: type = np.float64,
        threads: int = 1,
    ) -> Inputs:
        return cls(matrix, basis.evaluate(matrix, wanted, dtype, threads))

    def take(self, points: Array | slice) -> Inputs:
        return Inputs(self.matrix[points], np.ascontiguousarray(self.base[:, points]))


@dataclass(frozen=True)
class Single:
    """One column of the basis."""

    column: int

    def evaluate(self, inputs: Inputs) -> Array:
        return inputs.base[self.column]

    def features(self, basis: Basis) -> set[int]:
        return {int(basis.feature[self.column])}


@dataclass(frozen=True)
class Step:
    """A jump in a numeric feature, above which lies ``share`` of the rows."""

    feature: int
    cut: float
    share: float

    def evaluate(self, inputs: Inputs) -> Array:
        return standardised_flag(inputs.matrix[:, self.feature] > self.cut, self.share)

    def features(self, basis: Basis) -> set[int]:
        return {self.feature}


@dataclass(frozen=True)
class Index:
    """A Hermite polynomial in an additive score. It bends a sum, as an unknown link would."""

    columns: tuple[int, ...]
    weights: tuple[float, ...]
    degree: int

    def evaluate(self, inputs: Inputs) -> Array:
        key = self.columns, self.weights
        if key not in inputs.index_values:
            score = np.array(self.weights, inputs.base.dtype) @ inputs.base[list(self.columns)]
            inputs.index_values[key] = np.clip(score, -_INDEX_RANGE, _INDEX_RANGE)
        score = inputs.index_values[key]
        if self.degree == 1:
            return score
        if self.degree == 2:
            return (score * score - 1) / np.sqrt(2)
        return score * (score * score - 3) / np.sqrt(6)

    def features(self, basis: Basis) -> set[int]:
        return set(basis.feature[list(self.columns)].tolist())


Factor = Single | Step | Index


@dataclass(frozen=True)
class Term:
    """Columns that are penalised together."""

    kind: str
    """Terms of one kind are expected to be of a similar size."""
    columns: tuple[int, ...] = (0,)
    factors: tuple[Factor, ...] = ()

    @cached_property
    def span(self) -> slice | list[int]:
        """Picks its columns, without a copy where they are neighbours."""
        first, last = self.columns[0], self.columns[-1]
        in_a_row = self.columns == tuple(range(first, last + 1))
        return slice(first, last + 1) if in_a_row else list(self.columns)

    def features(self, basis: Basis) -> set[int]:
        own = set(basis.feature[list(self.columns)].tolist()) - {-1}
        return own.union(*(factor.features(basis) for factor in self.factors))

    def reads(self) -> set[int]:
        """The columns of the basis that it needs."""
        found = set(self.columns)
        for factor in self.factors:
            if not isinstance(factor, Step):
                found.update(factor.columns if isinstance(factor, Index) else [factor.column])
        return found

    @cached_property
    def identity(self) -> frozenset[object]:
        """The same for two terms with the same values, however their products are written."""
        own = Single(self.columns[0]) if len(self.columns) == 1 else self.columns
        return frozenset([own, *self.factors]) - {Single(0)}

    def times(self, factor: Factor, kind: str) -> Term:
        return Term(kind, self.columns, (*self.factors, factor))


CONSTANT = Term("constant")


def design(terms: Sequence[Term], inputs: Inputs) -> Array:
    """``(columns of the terms, points)``."""
    out = np.empty(
        (sum(len(term.columns) for term in terms), len(inputs.matrix)), inputs.base.dtype
    )
    values: dict[Factor, Array] = {}
    start = 0
    for term in terms:
        rows, source = out[start : start + len(term.columns)], inputs.base[term.span]
        for factor in term.factors:
            if factor not in values:
                values[factor] = factor.evaluate(inputs).astype(out.dtype, copy=False)
            source = np.multiply(source, values[factor], out=rows)
        if not term.factors:
            rows[:] = source
        start += len(term.columns)
    return out


def columns_read(terms: Iterable[Term]) -> set[int]:
    return {column for term in terms for column in term.reads()}


def linear_terms(basis: Basis) -> list[Term]:
    terms = []
    for feature in range(len(basis.parts)):
        terms += [Term("line", (column,)) for column in basis.columns(feature, "line", "flag")]
        if levels := basis.columns(feature, "level"):
            terms.append(Term("level", levels))
    return terms


def spline_terms(basis: Basis) -> list[Term]:
    columns = (basis.columns(feature, "spline") for feature in range(len(basis.parts)))
    return [Term("spline", each) for each in columns if each]


@dataclass(frozen=True)
class SmoothModel:
    terms: tuple[Term, ...]
    coefficients: Array
    """``(columns of the terms, outputs)``."""
    constant: Array
    """``(outputs,)``, kept apart so that a large offset costs the rest no precision."""

    def predict(self, inputs: Inputs) -> Array:
        """``(points, outputs)``."""
        return self.constant + product(self.coefficients.T, design(self.terms, inputs)).T


class ModelStack:
    """Several models, predicted together so that a term that they share is evaluated once."""

    def __init__(self, models: Sequence[SmoothModel]) -> None:
        self._terms = list(dict.fromkeys(term for model in models for term in model.terms))
        self.reads = columns_read(self._terms)
        self._constants = np.array([model.constant for model in models])
        ends = np.cumsum([len(term.columns) for term in self._terms])
        end_of = dict(zip(self._terms, ends, strict=True))
        coefficients = np.zeros((*self._constants.shape, ends[-1]))
        for own, model in zip(coefficients, models, strict=True):
            places = [range(end_of[term] - len(term.columns), end_of[term]) for term in model.terms]
            np.add.at(own.T, np.concatenate(places), model.coefficients)
        self._coefficients = coefficients.reshape(self._constants.size, -1)

    def predict(self, inputs: Inputs) -> Array:
        """``(models, points, outputs)``."""
        flat = product(self._coefficients, design(self._terms, inputs))
        by_model = flat.reshape(*self._constants.shape, len(inputs.matrix))
        return (by_model + self._constants[:, :, None]).transpose(0, 2, 1)
