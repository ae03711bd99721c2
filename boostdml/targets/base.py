"""What every target offers, and the targets that are made from others: groups and arithmetic."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from boostdml import limits
from boostdml.data import checks
from boostdml.data.sums import total
from boostdml.describe import call_of, show, show_setting
from boostdml.targets.functional import Functional
from boostdml.targets.linearized import Key, Linearized, side_by_side
from boostdml.targets.scope import Scope
from objectives.messages import BriefConstructor, brief_errors

_OPERATIONS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}


class Target(BriefConstructor):
    """A quantity to estimate.

    A subclass is a frozen dataclass that gives ``functional``, if it is the mean of a value for
    each row. One that is a function of such means gives ``estimate``.
    """

    column_fields: ClassVar[tuple[str, ...]] = ()
    """The fields that name columns."""
    # NumPy's numbers would otherwise broadcast over a target instead of deferring to it.
    __array_ufunc__ = None

    @brief_errors
    def __post_init__(self) -> None:
        inner = getattr(self, "of", self)
        if not isinstance(inner, Target):
            raise TypeError(f"of must be a target, such as targets.Mean(), not {inner!r}")

    def functional(self, scope: Scope) -> Functional:
        raise ValueError(
            f"{self!r} is a function of several means, not a mean over rows, so it cannot be used "
            "here; apply ratios, among=, groups and arithmetic last"
        )

    @property
    def is_plain(self) -> bool:
        """Whether it is the mean of its functional over all rows."""
        return all(each.is_plain for each in self.inner())

    def estimate(self, scope: Scope) -> Linearized:
        return scope.mean(self)

    def inner(self) -> list[Target]:
        values = (getattr(self, each.name) for each in fields(self))  # type: ignore[arg-type]
        return [value for value in values if isinstance(value, Target)]

    def weighted_by(self) -> list[str]:
        """Columns that multiply the model's answer, which the model must therefore see."""
        return [name for each in self.inner() for name in each.weighted_by()]

    def grouped_by(self) -> list[str]:
        return [name for each in self.inner() for name in each.grouped_by()]

    def named_columns(self) -> list[str]:
        own: list[str] = []
        for value in (getattr(self, name) for name in self.column_fields):
            if np.iterable(value) and not isinstance(value, str):
                own += list(value)
            elif value is not None and not callable(value):
                own.append(value)
        return own + [name for each in self.inner() for name in each.named_columns()]

    def describe(self, key: Key = ()) -> str:
        """The name of one component."""
        # A target's own key comes before those of the groups, whose columns may have any name.
        chosen = dict(reversed(key))

        def shown(name: str, value: Any) -> str:
            if isinstance(value, Target):
                return value.describe(key)
            if name == "at" and isinstance(value, Mapping):
                pairs = (f"{column!r}: {show_setting(own, repr)}" for column, own in value.items())
                return f"{{{', '.join(pairs)}}}"
            if name == "horizon" and np.ndim(value):
                return str(
                    value[0] if len(value) == 1 else chosen.get(name, f"{len(value)} horizons")
                )
            return show(value)

        return call_of(self, shown)

    def __repr__(self) -> str:
        return self.describe()

    def by(self, column: str) -> Target:
        """The target within each group of rows that share a value of ``column``."""
        return By(self, column)

    def along(self, column: str, *, at: Sequence[float] | None = None) -> Target:
        """The target among rows at each value of a numeric column: the smooth form of ``by``.

        ``at`` lists the values. By default, 21 from the column's 5th to its 95th percentile.
        """
        from boostdml.targets.curves import Along

        return Along(self, column, at)

    def __add__(self, other: Target | float) -> Target:
        return Arithmetic(self, "+", other)

    def __radd__(self, other: float) -> Target:
        return Arithmetic(other, "+", self)

    def __sub__(self, other: Target | float) -> Target:
        return Arithmetic(self, "-", other)

    def __rsub__(self, other: float) -> Target:
        return Arithmetic(other, "-", self)

    def __mul__(self, other: Target | float) -> Target:
        return Arithmetic(self, "*", other)

    def __rmul__(self, other: float) -> Target:
        return Arithmetic(other, "*", self)

    def __truediv__(self, other: Target | float) -> Target:
        return Arithmetic(self, "/", other)

    def __rtruediv__(self, other: float) -> Target:
        return Arithmetic(other, "/", self)

    def __pow__(self, other: Target | float) -> Target:
        return Arithmetic(self, "**", other)

    def __neg__(self) -> Target:
        return Arithmetic(-1, "*", self)


@dataclass(frozen=True, repr=False)
class By(Target):
    of: Target
    column: str

    column_fields = ("column",)
    is_plain = False

    def __post_init__(self) -> None:
        if isinstance(self.column, list | tuple):
            raise TypeError("by takes one column; for several, write target.by('a').by('b')")

    def estimate(self, scope: Scope) -> Linearized:
        if scope.sample is None:
            return self.of.estimate(scope)
        group, names = checks.groups(scope.observed, self.column, "group")
        what = f"groups in column {self.column!r}"
        limits.require_within(len(names), limits.GROUPS, what, "merge or bin its values")
        live = scope.membership * scope.sample.estimating_weight
        present = np.flatnonzero(total(np.bincount(group, live, len(names))))
        found = []
        for at in checks.in_category_order(scope.observed, self.column, names, present):
            with scope.notes.claiming(f"{self.column}={names[at]}") as messages:
                own = self.of.estimate(scope.within(group == at, self.column, names[at]))
            found.append(own.under(self.column, names[at]).warned(messages))
        return side_by_side(found)

    def grouped_by(self) -> list[str]:
        return [self.column, *super().grouped_by()]

    def describe(self, key: Key = ()) -> str:
        levels = [level for name, level in key if name == self.column]
        group = f"[{self.column}={levels[-1]}]" if levels else f".by({self.column!r})"
        return bracketed(self.of, key) + group


@dataclass(frozen=True, repr=False)
class Arithmetic(Target):
    left: Target | float
    operation: str
    right: Target | float

    is_plain = False

    def __post_init__(self) -> None:
        for side in (self.left, self.right):
            if not (isinstance(side, Target) or checks.is_number(side)):
                raise TypeError(f"a target combines with a target or a finite number, not {side!r}")
        if self.operation == "/" and self.right == 0:
            raise ValueError(f"{self!r} divides by zero")

    def estimate(self, scope: Scope) -> Linearized:
        left, right = (
            side.estimate(scope) if isinstance(side, Target) else Linearized.constant(side)
            for side in (self.left, self.right)
        )
        return self.applied(left, right)

    def applied(self, left: Linearized, right: Linearized) -> Linearized:
        if left.keys != right.keys and min(len(left.keys), len(right.keys)) > 1:
            keys = max(left.keys, right.keys, key=len)
            left, right = self._matching(left, keys), self._matching(right, keys)
        if self.operation == "/" and isinstance(self.right, Target):
            return left.over(right)
        if self.operation == "**" and not isinstance(self.right, Target) and self.right < 0:
            return Linearized.constant(1.0).over(left ** Linearized.constant(-self.right))
        operation = _OPERATIONS[self.operation]
        result = operation(left, right)
        sides = (
            (left.ends, self.right) if isinstance(self.left, Target) else (self.left, right.ends)
        )
        if self.operation == "**" or any(isinstance(side, Target | None) for side in sides):
            return result
        # A change of units carries the ends of a quantile's interval along.
        return replace(result, ends=np.sort(operation(*sides), axis=0))

    def _matching(self, side: Linearized, keys: tuple[Key, ...]) -> Linearized:
        """A group's one value is repeated for each of the other side's horizons in that group."""
        if side.keys == keys:
            return side
        depth = len(side.keys[0])
        places = {key: at for at, key in enumerate(side.keys)}
        if {key[-depth:] for key in keys} != places.keys() or depth == len(keys[0]):
            raise ValueError(
                f"the two sides of {self!r} have different horizons or groups; give both the same "
                "ones, or make one side a single number"
            )
        return replace(side.taking([places[key[-depth:]] for key in keys]), keys=keys)

    def describe(self, key: Key = ()) -> str:
        return f"{bracketed(self.left, key)} {self.operation} {bracketed(self.right, key)}"


def bracketed(side: Target | float, key: Key) -> str:
    if not isinstance(side, Target):
        return f"{side:g}"
    return f"({side.describe(key)})" if isinstance(side, Arithmetic) else side.describe(key)
