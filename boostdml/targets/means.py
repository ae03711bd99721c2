"""The model's mean response, and its best linear summary."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from boostdml import limits
from boostdml.data import checks
from boostdml.data.features import Feature
from boostdml.data.points import as_setting
from boostdml.data.table import Table, nearest
from boostdml.errors import DataError
from boostdml.targets.base import Target
from boostdml.targets.functional import Functional, Reading
from boostdml.targets.linearized import Key, Linearized, side_by_side
from boostdml.targets.scope import RowWeight, Scope
from objectives.base import Array


@dataclass(frozen=True, repr=False, kw_only=True)
class Mean(Target):
    """The mean response: a probability for ``Logistic``, a rate for ``Poisson``, θ for the rest.

    Args:
        at: Columns to set in every row, such as ``{"treated": 1}``.
        output: Take the mean of this raw output instead, by name or position.
        part: The part of a ``Product`` to read, or a list of them for several outcomes.
    """

    at: Mapping[str, Any] | None = None
    output: str | int | None = None
    part: str | Sequence[str] | None = None

    column_fields = ("at",)

    def __post_init__(self) -> None:
        as_setting(self.at)
        if not isinstance(self.output, str | int | np.integer | None):
            raise TypeError(f"output must be one name or position, not {self.output!r}")
        if not isinstance(self.part, str | None):
            if not isinstance(self.part, list | tuple) or not all(
                isinstance(p, str) for p in self.part
            ):
                raise TypeError(f"part must be a name or a list of names, not {self.part!r}")
            if not 0 < len(self.part) == len(set(self.part)):
                raise ValueError(f"part must list at least one name, and none twice: {self.part!r}")
            object.__setattr__(self, "part", tuple(self.part))

    @property
    def is_plain(self) -> bool:
        return isinstance(self.part, str | None)

    @property
    def part_names(self) -> Sequence[str | None]:
        return [self.part] if isinstance(self.part, str | None) else self.part

    @cached_property
    def by_part(self) -> dict[str | None, Mean]:
        """Kept, because the groups of one target share a representer by its identity."""
        return {name: replace(self, part=name) for name in self.part_names}

    def estimate(self, scope: Scope) -> Linearized:
        if self.is_plain:
            return scope.mean(self)
        return side_by_side([scope.keyed(each, "part", p) for p, each in self.by_part.items()])

    def describe(self, key: Key = ()) -> str:
        chosen = None if self.is_plain else dict(reversed(key)).get("part")
        return super().describe(key) if chosen is None else self.by_part[chosen].describe(key)

    def functional(self, scope: Scope) -> Functional:
        if not self.is_plain:
            return super().functional(scope)
        scope = scope.setting_all(self.at)
        if self.output is not None:
            index = self._position(scope)
            outputs, linear, response = slice(index, index + 1), True, None
        else:
            part, outputs = scope.loss.part(self.part_names[0])
            part.require_response()
            linear, response = part.response_is_raw, part.response

        def read(scores: Sequence[Array]) -> Reading:
            raw = scores[0][:, outputs]
            slopes = np.zeros((len(raw), 1, scores[0].shape[1]))
            values, slopes[:, 0, outputs] = (raw, 1.0) if response is None else response(raw)
            return values, [slopes]

        return Functional((scope.setting,), read, linear)

    def _position(self, scope: Scope) -> int:
        names, first = list(scope.loss.output_names), 0
        if self.part is not None:
            part, outputs = scope.loss.part(self.part_names[0])
            names, first = list(part.output_names), outputs.start
        if isinstance(self.output, int | np.integer) and 0 <= self.output < len(names):
            return first + int(self.output)
        if self.output not in names:
            raise ValueError(
                f"the loss has no output {self.output!r}; {nearest(self.output, names)}"
            )
        return first + names.index(str(self.output))


@dataclass(frozen=True, repr=False)
class Projection(Target):
    """The coefficients of the best linear summary of ``of`` in some columns, with an intercept.

    A text column gets a coefficient for each level but its first.
    """

    columns: Sequence[str]
    _: KW_ONLY
    of: Target = field(default_factory=Mean)

    column_fields = ("columns",)
    is_plain = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not np.iterable(self.columns) or isinstance(self.columns, set | frozenset | Iterator):
            raise TypeError(f"columns must be a list of column names, not {self.columns!r}")
        if not len(self.columns):
            raise ValueError(f"a projection on no columns is {self.of!r} itself; ask for that")

    def estimate(self, scope: Scope) -> Linearized:
        if scope.sample is None:
            raise ValueError(f"{self!r} has no value for a single row; predict {self.of!r} instead")
        columns = (self.columns,) if isinstance(self.columns, str) else tuple(self.columns)
        names, design = _regressors(scope.observed, columns)
        member = scope.membership
        weights = _least_squares_weights(design, member, scope, columns)
        means = [
            scope.weighted_mean(self.of, RowWeight(weight, columns, f"term {name}", design=design))
            for name, weight in zip(names, weights.T, strict=True)
        ]
        for column in columns:
            feature = Feature.learn(scope.observed, column)
            if feature.levels is not None or checks.is_binary(feature.encode(scope.observed)):
                scope.examine_levels(self.of, means[0], column)
        fitted = np.einsum("rt,tmc->mrc", design, np.array([each.value for each in means]))
        # The weights are estimated too: each row counts by its gap from the fitted line.
        coefficients = [
            replace(
                mean,
                influence=mean.influence
                + mean.value[:, None]
                - (weight * member)[:, None] * fitted,
            ).under("term", name)
            for name, weight, mean in zip(names, weights.T, means, strict=True)
        ]
        return side_by_side(coefficients)

    def describe(self, key: Key = ()) -> str:
        term = dict(reversed(key)).get("term")
        return super().describe(key) + ("" if term is None else f"[{term}]")


def _regressors(table: Table, columns: tuple[str, ...]) -> tuple[list[str], Array]:
    names, design = ["intercept"], [np.ones(table.n_rows)]
    for column in columns:
        if Feature.learn(table, column).levels is None:
            names.append(column)
            design.append(checks.numbers(table, column, "projection"))
            continue
        group, levels = checks.groups(table, column, "projection")
        what = f"levels of projection column {column!r}"
        limits.require_within(len(levels), limits.GROUPS, what, "merge the rare ones")
        names += [f"{column}={level}" for level in levels[1:]]
        design += [group == at for at in range(1, len(levels))]
    return names, np.column_stack(design)


def _least_squares_weights(
    design: Array, member: Array, scope: Scope, columns: tuple[str, ...]
) -> Array:
    """``(rows, terms)``: each coefficient is the mean of its column times the row's value."""
    # Standardised first, so that a large offset or unit cannot pass for collinearity.
    share = scope.average(member)
    centre = scope.average(design * member[:, None]) / share
    centre[0] = 0.0
    spread = np.sqrt(scope.average((design - centre) ** 2 * member[:, None]) / share)
    spread[spread == 0] = 1.0
    standard = (design - centre) / spread
    gram = np.array([scope.average(standard * (each * member)[:, None]) for each in standard.T])
    if np.linalg.eigvalsh(gram / share)[0] < 1e-10:
        raise DataError(
            f"the projection columns {list(columns)} are constant or collinear; leave one out"
        )
    weights = standard @ np.linalg.inv(gram) / spread
    weights[:, 0] -= weights @ centre
    return weights
