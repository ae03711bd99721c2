"""Quick refusals of targets that are too many, too deep or too finely grouped to estimate."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from boostdml import limits
from boostdml.data import checks
from boostdml.data.sums import total
from boostdml.data.table import Table
from boostdml.targets.base import By, Target
from boostdml.targets.contrasts import Contrasts
from boostdml.targets.curves import GRID_POINTS, CurveTarget

_LISTS = ("horizon", "q", "part", "columns")
"""The arguments that give an estimate for each of their values."""


def require_few_terms(targets: Sequence[Target]) -> None:
    """It must come before anything that recurses into a target, even its ``repr``."""
    limits.require_within(len(targets), limits.TARGETS, "targets", "ask for fewer in one fit")
    pending = [(target, 1, 0) for target in targets]
    terms = 0
    while pending:
        target, depth, groupings = pending.pop()
        terms += 1
        groupings += isinstance(target, By)
        limits.require_within(groupings, limits.CHAINED_BY, "chained by", "group by fewer columns")
        what = "steps of arithmetic, or targets nested in each other"
        fix = "each + is a step, so split a long sum, as in sum(terms[:100]) + sum(terms[100:])"
        limits.require_within(depth, limits.NESTING, what, fix)
        fix = "each use of a target counts, so write the formula with fewer"
        limits.require_within(terms, limits.TERMS, "terms in the targets, written out", fix)
        pending += [(inner, depth + 1, groupings) for inner in target.inner()]


def require_few_estimates(targets: Sequence[Target], table: Table, n_splits: int) -> None:
    """``n_splits`` is the folds times the repeats."""

    @cache
    def groups(column: str, role: str) -> tuple[np.ndarray, int]:
        codes, names = checks.groups(table, column, role)
        if role == "group":
            what = f"groups in column {column!r}"
            limits.require_within(len(names), limits.GROUPS, what, "merge or bin its values")
        return codes, len(names)

    count = sum(_estimates(target, lambda *key: groups(*key)[1]) for target in targets)
    what = "estimates (targets times their groups, horizons, arms and points)"
    limits.require_within(count, limits.ESTIMATES, what, "ask for fewer groups or horizons")
    limits.require_few_fits(count, n_splits, "estimates")
    for columns in dict.fromkeys(chain for target in targets for chain in _chains(target)):
        codes, sizes = zip(*(groups(column, "group") for column in columns), strict=True)
        if math.prod(sizes) > limits.CHAINED_GROUPS:
            rows = total(np.bincount(np.ravel_multi_index(codes, sizes), None, math.prod(sizes)))
            what = f"groups by {' and '.join(map(repr, columns))}"
            fix = "group by fewer columns, or merge their values"
            limits.require_within(len(rows.nonzero()[0]), limits.CHAINED_GROUPS, what, fix)


def _estimates(target: Target, n_groups: Callable[[str, str], int]) -> int:
    """At most so many rows of the summary."""
    count = max((_estimates(inner, n_groups) for inner in target.inner()), default=1)
    if isinstance(target, By):
        return count * n_groups(target.column, "group")
    if isinstance(target, Contrasts):
        # Too many arms have a refusal of their own.
        return count * max(min(n_groups(target.treatment, "treatment") - 1, limits.ARMS), 1)
    if isinstance(target, CurveTarget):
        return count * (GRID_POINTS if target.at is None else len(target.at))
    sizes = (int(np.size(getattr(target, name, 1))) for name in _LISTS)
    return count * math.prod(max(size, 1) for size in sizes)


def _chains(target: Target, outer: tuple[str, ...] = ()) -> list[tuple[str, ...]]:
    """The columns that group each innermost target, where there are several."""
    if isinstance(target, By) and target.column not in outer:
        outer = (*outer, target.column)
    if not target.inner():
        return [outer] if len(outer) > 1 else []
    return [chain for inner in target.inner() for chain in _chains(inner, outer)]
