"""A short rule for whom to treat, which a person can read and a ``Policy`` can follow."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from boostdml.data.features import Feature
from boostdml.data.points import Points
from boostdml.data.row import Columns, table_behind
from boostdml.data.table import Table, label
from objectives.base import Array

_MOST_LEAVES = 4
_ENOUGH = 0.9
"""The shortest rule is kept that has this share of the longest one's gain."""
_SMALLEST_LEAF = 0.02


@dataclass(frozen=True)
class Condition:
    """A number above ``low`` and at most ``high``, or a category among ``codes``."""

    feature: Feature
    low: float = -np.inf
    high: float = np.inf
    codes: tuple[int, ...] = ()
    takes_missing: bool = False
    has_missing: bool = False
    """Whether any row that it was learned on lacked the feature."""

    def is_met(self, values: Array) -> Array:
        is_number = self.feature.levels is None
        met = (
            (values > self.low) & (values <= self.high)
            if is_number
            else np.isin(values, self.codes)
        )
        return np.where(np.isnan(values), self.takes_missing, met)

    def __str__(self) -> str:
        name, levels = self.feature.name, self.feature.levels
        if levels is not None:
            names = [levels[each] for each in self.codes]
            others = [each for each in levels if each not in names]
            is_negated = 0 < len(others) < len(names)
            listed = " or ".join(map(repr, others if is_negated else names))
            text = f"{name} is {'not ' * is_negated}{listed}" if listed else ""
        elif np.isfinite([self.low, self.high]).all():
            text = f"{label(self.low)} < {name} <= {label(self.high)}"
        elif np.isfinite(self.low) or np.isfinite(self.high):
            is_above = np.isfinite(self.low)
            text = f"{name} > {label(self.low)}" if is_above else f"{name} <= {label(self.high)}"
        else:
            text = f"{name} is not missing" if self.low < self.high else ""
        if not (self.takes_missing and self.has_missing):
            return text
        return f"({text} or is missing)" if text else f"{name} is missing"


@dataclass(frozen=True, repr=False)
class Rule:
    """Called with a table, it gives each row's arm. Printed, it says whom it treats."""

    clauses: tuple[tuple[Condition, ...], ...]
    """A row is treated if it meets all the conditions of any."""
    arms: tuple[Any, Any] = (0, 1)
    """For a row that is left alone, and for one that is treated."""
    learned_on: tuple[tuple[str, ...], int] | None = None
    """Some columns, and their ``Table.digest`` in the table that the rule was learned on."""
    is_of_dose: bool = False
    """Whether it only says whose dose to change, by 1 for yes and 0 for no."""

    @property
    def columns(self) -> list[str]:
        return [each.feature.name for clause in self.clauses for each in clause]

    def __call__(self, table: Any) -> Array:
        if self.is_of_dose and isinstance(table, Columns):
            raise ValueError(
                "this rule says whose dose to change, and not what to; make a column of doses, as "
                "in dose + step * rule(table), and give Policy that column's name"
            )
        return np.array(self.arms)[1 * self.treats(table_behind(table, self.columns))]

    def treats(self, table: Table) -> Array:
        treated = np.zeros(table.n_rows, dtype=bool)
        for clause in self.clauses:
            met = [each.is_met(each.feature.encode(table)) for each in clause]
            treated |= np.all(met, axis=0)
        return treated

    @property
    def is_uniform(self) -> bool:
        return not any(self.clauses)

    def __repr__(self) -> str:
        if self.is_uniform:
            return "treat everyone" if self.clauses else "treat no one"
        return "treat if " + ", or if ".join(" and ".join(map(str, each)) for each in self.clauses)


def learn_rule(points: Points, gain: Array, weight: Array) -> Rule:
    """The small tree that best follows the sign of each row's predicted ``gain``."""
    from sklearn.tree import DecisionTreeClassifier

    uniform = Rule(((),) if weight @ gain > 0 else ())
    if len(np.unique(gain[weight > 0] > 0)) < 2:
        return uniform
    matrix, orders = _ordered(points, gain, weight)
    baseline, found = max(weight @ gain, 0), []
    for leaves in range(2, _MOST_LEAVES + 1):
        tree = DecisionTreeClassifier(
            max_leaf_nodes=leaves, min_weight_fraction_leaf=_SMALLEST_LEAF, random_state=0
        ).fit(matrix, gain > 0, sample_weight=weight * np.abs(gain))
        found.append((weight @ (gain * tree.predict(matrix)) - baseline, tree.tree_))
    best = max(value for value, _ in found)
    if best <= 1e-9 * (weight @ np.abs(gain)):
        return uniform
    tree = next(tree for value, tree in found if value >= _ENOUGH * best)
    return Rule(tuple(tuple(each.values()) for each in _clauses(tree, 0, {}, points, orders)))


def _ordered(points: Points, gain: Array, weight: Array) -> tuple[Array, list[Array]]:
    """Each feature as ranks, which single precision keeps apart, and its values in that order.

    A category's levels are in the order of their mean gain, where the best split is a cut.
    """
    matrix, orders = np.full(points.observed.shape, np.nan), []
    for at, feature in enumerate(points.encoder.features):
        known = ~np.isnan(points.observed[:, at])
        values, place = np.unique(points.observed[known, at], return_inverse=True)
        order = np.arange(len(values))
        if feature.levels is not None:
            sums = [np.bincount(place, each[known]) for each in (weight * gain, weight)]
            order = np.argsort(sums[0] / sums[1].clip(min=1e-300), kind="stable")
        matrix[known, at] = np.argsort(order)[place]
        orders.append(values[order])
    return matrix, orders


def _clauses(
    tree: Any, node: int, met: dict[int, Condition], points: Points, orders: list[Array]
) -> Iterator[dict[int, Condition]]:
    """The conditions, by feature, that lead to each part below a node in which all are treated."""
    choices = _choices(tree, node)
    if len(choices) == 1:
        yield from [met] if True in choices else []
        return
    at, order = tree.feature[node], orders[tree.feature[node]]
    feature, n_below = points.encoder.features[at], int(min(tree.threshold[node] + 1, len(order)))
    has_missing = bool(np.isnan(points.observed[:, at]).any())
    codes = tuple(range(len(feature.levels or ())))
    so_far = met.get(
        at, Condition(feature, codes=codes, takes_missing=True, has_missing=has_missing)
    )
    for is_left, child in ((True, tree.children_left[node]), (False, tree.children_right[node])):
        if feature.levels is not None:
            kept = (c for c in so_far.codes if (c in order[:n_below]) == is_left)
            own = replace(so_far, codes=tuple(kept))
        elif is_left:
            own = replace(so_far, high=min(so_far.high, _round_cut(order, n_below)))
        else:
            own = replace(so_far, low=max(so_far.low, _round_cut(order, n_below)))
        takes_missing = so_far.takes_missing and bool(tree.missing_go_to_left[node]) == is_left
        own = replace(own, takes_missing=takes_missing)
        yield from _clauses(tree, child, met | {at: own}, points, orders)


def _choices(tree: Any, node: int) -> set[bool]:
    left, right = tree.children_left[node], tree.children_right[node]
    if left < 0:
        return {bool(np.argmax(tree.value[node]))}
    return _choices(tree, left) | _choices(tree, right)


def _round_cut(values: Array, n_below: int) -> float:
    """The shortest number that parts sorted values there, give or take one in two hundred."""
    if n_below >= len(values):
        return np.inf
    slack = len(values) // 200
    low, high = values[max(n_below - 1 - slack, 0)], values[min(n_below + slack, len(values) - 1)]
    first = -int(np.floor(np.log10(max(abs(low), abs(high))))) - 1
    for decimals in range(first, first + 17):
        for centre in ((low + high) / 2, low):
            if low <= (cut := round(float(centre), decimals)) < high:
                return cut + 0.0
    return float(low)
