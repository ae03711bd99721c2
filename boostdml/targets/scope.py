"""Where a target is evaluated: on which rows, with which columns set, and by what."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from boostdml.data import checks
from boostdml.data.points import Setting
from boostdml.data.sample import Sample
from boostdml.data.sums import gather, weighted_mean
from boostdml.data.table import Table, flag, label, require_name
from boostdml.describe import show_setting
from boostdml.guards.thin_data import examine_group, examine_support
from boostdml.notes import Notes
from boostdml.targets.functional import Functional
from boostdml.targets.linearized import Linearized
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.losses.base import Loss
    from boostdml.targets.base import Target


@dataclass(frozen=True)
class RowWeight:
    """A factor on each row's value, such as membership of a group."""

    values: Array
    columns: tuple[str, ...]
    """Those that it is a function of."""
    label: str
    is_group: bool = False
    of_setting: Callable[[Array], Array] | None = None
    """Gives it from the value that a target sets its column to, if it follows that."""
    design: Array | None = None
    """The regressors of a projection, if it gives one of their coefficients."""


@dataclass(frozen=True)
class Change:
    """A column that an enclosing target has set."""

    label: str
    redrawn: str | None = None
    """The column, if it is set to values drawn from its own, whatever the row."""


@dataclass(frozen=True)
class RuleReading:
    """What a policy's rule read, to choose the values of a column."""

    column: str
    chosen: Array
    names: tuple[str, ...]
    is_whole_table: bool
    is_named: bool
    """Whether the rule is the name of a column that holds the choices."""


@dataclass(frozen=True)
class Request:
    """The mean of a functional times some weights."""

    target: Target
    functional: Functional
    changes: tuple[Change, ...]
    """What enclosing targets have set."""
    weights: tuple[RowWeight, ...]
    shows_balance: bool = True
    """False where the table of balance has a better row for it, or would be flooded."""

    @property
    def set_values(self) -> list[tuple[str, Any]]:
        """Each column that the functional sets, with its value."""
        return [item for setting in self.functional.settings for item in setting.items()]

    def is_as(self, other: Request) -> bool:
        """Whether both ask for the same mean. Labels cannot tell, as values can share one."""

        def described(request: Request) -> tuple[list[Any], list[Any]]:
            names: list[Any] = [column for column, _ in request.set_values]
            names += [each.columns for each in request.weights]
            names += [each.redrawn for each in request.changes]
            values = [value for _, value in request.set_values]
            return names, values + [each.values for each in request.weights]

        (names, values), (other_names, other_values) = described(self), described(other)
        # Targets are compared by identity, since one may hold arrays, which have no plain equality.
        if self.target is not other.target or names != other_names:
            return False
        return all(gather(all(map(np.array_equal, values, other_values))))

    @property
    def innermost(self) -> Target:
        """The target that reads the model, inside any that set columns."""
        target = self.target
        while inner := target.inner():
            target = inner[0]
        return target

    @property
    def name(self) -> str:
        return placed(self.target, self.changes, self.weights)


def placed(target: Target, changes: Sequence[Change], weights: Sequence[RowWeight]) -> str:
    """A target's name, with the settings and groups that it is within."""
    where = [each.label for each in changes] + [each.label for each in weights]
    return repr(target) + (f" [{', '.join(where)}]" if where else "")


class Reader(Protocol):
    """Turns a request into numbers: a debiased mean in fitting, each row's value in prediction."""

    def mean(self, request: Request) -> Linearized: ...


@runtime_checkable
class FittedReader(Reader, Protocol):
    """One whose answers have influence values."""

    def values(self, request: Request) -> Array:
        """The functional in each row, without weights or correction, ``(rows, components)``."""


@dataclass(frozen=True)
class Scope:
    loss: Loss
    observed: Table
    reader: Reader
    sample: Sample | None
    """None in prediction, where nothing is averaged."""
    notes: Notes = field(default_factory=Notes)
    steps: dict[str, float] = field(default_factory=dict)
    """For each numeric column, the half-width of the difference that stands for a derivative."""
    setting: Setting = field(default_factory=dict)
    changes: tuple[Change, ...] = ()
    weights: tuple[RowWeight, ...] = ()
    rows_will_change: bool = False
    """Whether the fit will divide counted rows, or add an independent sample's."""
    features: Sequence[str] = ()
    hazard_curves: list[Target] = field(default_factory=list)
    """The targets that have read a curve under ``Hazard`` or late entry, for the present mean."""
    rule_readings: list[RuleReading] | None = None
    """Collected in the rehearsal before a fit."""
    chosen: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    """What targets took from the fit's table, such as its arms. Prediction reads them here."""
    shows_balance: bool = True
    averaging: Callable[[Scope, Target], Linearized] | None = None
    """Takes the place of the mean over all rows, as a curve's local means do."""

    def remembered(
        self, key: str, target: Target, choose: Callable[[Scope], tuple[Any, ...]]
    ) -> tuple[Any, ...]:
        if key not in self.chosen:
            if self.sample is None:
                raise ValueError(
                    f"{target!r} takes the {key} from the table of a fit, and this model was not "
                    "fitted with it; ask for Effect with levels=, or give at="
                )
            self.chosen[key] = choose(self)
        return self.chosen[key]

    @property
    def table(self) -> Table:
        """The rows as they are under the setting."""
        if not self.setting:
            return self.observed
        spread = {name: _spelled(self.observed, name, each) for name, each in self.setting.items()}
        return self.observed.with_columns(spread)

    def setting_to(self, column: str, value: Any, change: str) -> Scope:
        if require_name(column) in self.setting:
            raise ValueError(f"the target sets column {column!r} twice; keep one of the two")
        self.loss.refuse_setting(column)
        setting = {**self.setting, column: value}
        return replace(self, setting=setting, changes=(*self.changes, Change(f"{column}{change}")))

    def setting_all(self, at: Setting | None) -> Scope:
        """With the columns of a target's ``at`` set."""
        scope = self
        for column, value in (at or {}).items():
            if np.ndim(value) and scope.rows_will_change:
                raise ValueError(
                    f"at gives {column!r} a value for each row, which cannot follow the rows under "
                    f"counts= or train=; put them in a column, and use Policy({column!r}, its name)"
                )
            scope = scope.setting_to(column, value, f"={show_setting(value, str)}")
        return scope

    def within(self, member: Array, column: str, level: Any) -> Scope:
        """Only the rows of one group."""
        scope = self._among(member, column, level)
        examine_group(scope)
        return scope

    def _among(self, member: Array, column: str, level: Any) -> Scope:
        group = RowWeight(member.astype(float), (column,), f"{column}={level}", is_group=True)
        return replace(self, weights=(*self.weights, group))

    def examine_levels(self, target: Target, found: Linearized, column: str) -> None:
        """Counts the rows and events at each level of a column whose levels ``found`` compares."""
        if not self.has_influence(found):
            return
        group, levels = checks.groups(self.observed, column, "projection")
        functional = target.functional(self)
        for at, level in enumerate(levels):
            scope = self._among(group == at, column, level)
            if self.average(scope.membership):
                examine_group(scope, refuses=False)
                request = Request(target, functional, self.changes, scope.weights)
                examine_support(scope, request, found)

    @property
    def has_features(self) -> bool:
        """Whether rows differ in more than the columns that are set or grouped by here."""
        fixed = {*self.setting, *(name for each in self.weights for name in each.columns)}
        return not fixed.issuperset(self.features)

    @property
    def membership(self) -> Array:
        return product_of(self.weights, self.observed.n_rows)

    def estimate(self, target: Target) -> Linearized:
        """With the warnings that were raised for it."""
        with self.notes.claiming(repr(target)) as messages:
            found = target.estimate(self)
        return found.warned(messages)

    def keyed(self, target: Target, name: str, level: Any) -> Linearized:
        """As one component of an enclosing target, with the warnings that were raised for it."""
        with self.notes.claiming(f"{name}={label(level)}") as messages:
            found = target.estimate(self)
        return found.under(name, level).warned(messages)

    def mean(self, target: Target) -> Linearized:
        if self.averaging is not None:
            return self.averaging(replace(self, averaging=None), target)
        return self.over_share(self.weighted_mean(target))

    def over_share(self, found: Linearized) -> Linearized:
        """From a mean over all rows that is zero outside the group, to the group's own."""
        if not self.weights:
            return found
        member = self.membership
        share = self.average(member)
        return found / Linearized(np.full((1, 1), share), (member - share)[None, :, None])

    def weighted_mean(self, target: Target, *further: RowWeight) -> Linearized:
        """Over all rows, not divided by the share of the group."""
        if self.averaging is not None:
            raise ValueError(f"a projection of {target!r} cannot be part of a curve; keep one")
        self.hazard_curves.clear()
        functional = target.functional(self)
        if self.hazard_curves and not functional.curves and self.sample is not None:
            raise ValueError(
                f"{target!r} wraps {self.hazard_curves[0]!r} in a function of its own, which "
                "leaves out the baseline's error under Hazard, and the weights of late entry; "
                "combine the targets with arithmetic instead, as in 100 * Survival(12)"
            )
        request = Request(
            target, functional, self.changes, self.weights + further, self.shows_balance
        )
        found = self.reader.mean(request)
        if not self.has_influence(found):
            return found
        examine_support(self, request, found)
        spread = self.average(np.abs(found.influence[0]))
        return replace(found, magnitude=np.abs(found.value) + spread)

    def has_influence(self, found: Linearized) -> bool:
        """False in prediction, and in the rehearsal before a fit."""
        # The rehearsal answers with one row, which may be all that one worker holds.
        if self.sample is None:
            return False
        is_whole = found.influence.shape[1] == self.sample.n_rows
        return all(gather(is_whole)) if self.sample.sizes.lone_rows else is_whole

    def average(self, values: Array) -> Array:
        assert self.sample is not None
        return weighted_mean(values, self.sample.estimating_weight)


def _spelled(table: Table, name: str, value: Any) -> Array:
    """A setting for each row, written as its column is, so that a user's comparisons still hold.

    An effect sets a Yes/No column to 1, for example, which would never equal "Yes".
    """
    given = np.asarray(value)
    # A table for prediction may lack a column that the target sets.
    is_absent = name not in table.names
    levels = None if is_absent else table.column(name).levels
    # Every worker must ask, even one whose rows hold no level.
    is_text = any(gather(levels is not None and _holds_text(table.series(name))))
    if levels is None and not is_absent and given.dtype.kind in "biuf":
        return np.broadcast_to(given, table.n_rows)
    codes, distinct = pd.factorize(given.ravel(), use_na_sentinel=False)
    labels = [label(each) for each in distinct]
    numbers = np.array([checks.as_number(each) for each in labels])
    is_flag = is_absent if levels is None else not np.isnan([flag(each) for each in levels]).any()
    spelled: Array = distinct if np.isnan(numbers).any() else numbers
    if is_flag and np.isin(numbers, (0, 1)).all():
        spelled = np.where(numbers == 1, "Yes", "No")
    elif is_text:
        spelled = np.array(labels)
    return np.broadcast_to(spelled[codes].reshape(given.shape), table.n_rows)


def _holds_text(series: pd.Series) -> bool:
    return any(isinstance(each, str) for each in series.unique())


def product_of(weights: tuple[RowWeight, ...], n_rows: int) -> Array:
    product = np.ones(n_rows)
    for each in weights:
        product = product * each.values
    return product
