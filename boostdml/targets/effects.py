"""Targets that change a column and read the model there."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from boostdml.data import checks
from boostdml.data.arguments import require_choice, require_two_levels
from boostdml.data.features import Feature
from boostdml.data.row import Columns, looked_up
from boostdml.data.sums import each_in_step
from boostdml.data.table import Table
from boostdml.describe import show
from boostdml.errors import DataError
from boostdml.guards.arms import few_values
from boostdml.notes import Comparison
from boostdml.targets.base import Target
from boostdml.targets.functional import Functional, difference
from boostdml.targets.linearized import REFINED, Linearized, Standing, side_by_side
from boostdml.targets.means import Mean
from boostdml.targets.scope import RuleReading, Scope, placed
from objectives.base import Array

SCALES = ("difference", "ratio", "odds_ratio")


class Contrast(Target):
    """``of`` under one setting, less ``of`` under another."""

    of: Target

    def sides(self, scope: Scope) -> tuple[Scope, Scope, float]:
        """The two settings, and a factor on the difference."""
        raise NotImplementedError

    def functional(self, scope: Scope) -> Functional:
        if not self.is_plain:
            return super().functional(scope)
        first, second, factor = self.sides(scope)
        return difference(self.of.functional(first), self.of.functional(second), factor)

    def estimate(self, scope: Scope) -> Linearized:
        if self.is_plain:
            return scope.mean(self)
        first, second, factor = self.sides(scope)
        return (self.of.estimate(first) - self.of.estimate(second)) * Linearized.constant(factor)


@dataclass(frozen=True, repr=False)
class Effect(Contrast):
    """The contrast of ``of`` between everyone treated and everyone not.

    A ratio needs both means above 0, and an odds ratio both between 0 and 1.

    Args:
        treatment: A column. It joins the features.
        of: The target to contrast.
        levels: ``(control, treated)``. Required unless the column is 0/1, boolean or Yes/No.
        scale: "difference", "ratio" or "odds_ratio", of the two means.
        among: Average over "all" rows, the "treated" or the "control" rows.
    """

    treatment: str
    _: KW_ONLY
    of: Target = field(default_factory=Mean)
    levels: Sequence[Any] | None = None
    scale: str = "difference"
    among: str = "all"

    column_fields = ("treatment",)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("scale", self.scale, SCALES)
        require_choice("among", self.among, ("all", "treated", "control"))
        require_two_levels(self.levels)

    @property
    def is_plain(self) -> bool:
        return self.scale == "difference" and self.among == "all" and self.of.is_plain

    def sides(self, scope: Scope) -> tuple[Scope, Scope, float]:
        control, treated = (
            scope.setting_to(self.treatment, level, f"={level}") for level in self._levels
        )
        if scope.sample is not None:
            self._arms(scope)
        return treated, control, 1.0

    def estimate(self, scope: Scope) -> Linearized:
        if self._by_part:
            return side_by_side([scope.keyed(each, "part", p) for p, each in self._by_part.items()])
        if scope.sample is None:
            return replace(self, among="all")._contrast(scope)
        arms, has_arms = self._arms(scope), not self._is_dose(scope)
        inner = replace(scope, shows_balance=scope.shows_balance and not has_arms)
        if self.among == "all":
            found = self._contrast(inner)
        else:
            side = int(self.among == "treated")
            inner = inner.within(arms[side], self.treatment, self._levels[side])
            found = replace(self, among="all")._contrast(inner)
        if has_arms and scope.has_influence(found):
            self._note_comparison(scope, found)
        return found

    @cached_property
    def _by_part(self) -> dict[str | None, Effect]:
        """An effect for each outcome, if ``of`` lists several."""
        if not isinstance(self.of, Mean) or self.of.is_plain:
            return {}
        return {name: replace(self, of=each) for name, each in self.of.by_part.items()}

    @property
    def part_compared(self) -> str | None:
        """The part, or "" for a whole loss, whose plain mean is compared, if any."""
        of = self.of
        is_mean = type(of) is Mean and of.is_plain and not of.at and of.output is None
        return (of.part_names[0] or "") if is_mean and isinstance(of, Mean) else None

    def codes(self, feature: Feature) -> tuple[float, float]:
        """Of the control and the treated arm."""
        control, treated = (float(feature.encode_setting(each, 1)[0]) for each in self._levels)
        return control, treated

    def _note_comparison(self, scope: Scope, found: Linearized) -> None:
        groups = tuple(each for each in scope.weights if self.treatment not in each.columns)
        scope.notes.comparisons.append(
            Comparison(
                name=placed(self, scope.changes, scope.weights),
                column=self.treatment,
                codes=self.codes(Feature.learn(scope.observed, self.treatment)),
                among=self.among,
                rows=replace(scope, weights=groups).membership != 0,
                sources={at: each[REFINED, -1] for at, each in found.sources.items()},
                part=self.part_compared,
            )
        )

    def _contrast(self, scope: Scope) -> Linearized:
        if self.scale == "difference":
            return super().estimate(scope)
        treated, control = (self._on_scale(side) for side in self.sides(scope)[:2])
        # Odds cannot be negative, so their interval is built on the log scale, with no divisor.
        ratio = treated.over(control) if self.scale == "ratio" else treated / control
        return replace(ratio, is_ratio=True)

    @property
    def _levels(self) -> Sequence[Any]:
        return (0, 1) if self.levels is None else self.levels

    def _on_scale(self, scope: Scope) -> Linearized:
        mean = self.of.estimate(scope)
        odds = self.scale == "odds_ratio"
        if scope.sample is not None:
            needed = f"scale={self.scale!r} needs means {'between 0 and 1' if odds else 'above 0'}"
            standing = list(mean.standings(len(mean.keys)))
            last = mean.value[REFINED]
            for at in np.flatnonzero((last <= 0) | (odds & (last >= 1))):
                failure = (
                    f"{needed}, but {self.of!r} with {scope.changes[-1].label} is {last[at]:.4g}; "
                    "use scale='difference'"
                )
                standing[at] = Standing.of_all([standing[at], Standing(failure=failure)])
            mean = replace(mean, standing=tuple(standing))
        return mean / (Linearized.constant(1.0) - mean) if odds else mean

    def _is_dose(self, scope: Scope) -> bool:
        column = scope.observed.column(self.treatment)
        assert scope.sample is not None
        if (key := ("dose", self.treatment)) not in scope.sample.checked:
            live = column.values[scope.sample.weight > 0]
            scope.sample.checked[key] = column.levels is None and few_values(live) is None
        return bool(scope.sample.checked[key])

    def _arms(self, scope: Scope) -> list[Array]:
        """The control rows and the treated rows."""
        assert scope.sample is not None
        # Read each time, since the table notes which columns a target needs.
        scope.observed.column(self.treatment)
        if (key := ("arms", self.treatment, repr(self.levels))) not in scope.sample.checked:
            scope.sample.checked[key] = self._checked_arms(scope)
        return list(scope.sample.checked[key])

    def _checked_arms(self, scope: Scope) -> list[Array]:
        table, name = scope.observed, self.treatment
        missing = np.isnan(table.column(name).values)
        checks.refuse_missing(table, name, missing, "treatment")
        feature = Feature.learn(table, name)
        values = feature.encode(table)
        if self.levels is None:
            other = (values != 0) & (values != 1) | (feature.levels is not None)
            fix = "give levels=(control, treated), or use Shift or AverageDerivative for a dose"
            table.refuse(name, other, "treatment", "is not 0/1, True/False or Yes/No", fix)
        codes = self.codes(feature)
        if codes[0] == codes[1]:
            raise ValueError(f"levels must be two different values, not {self.levels!r}")
        arms = [values == code for code in codes]
        assert scope.sample is not None
        if not self._is_dose(scope):
            require = scope.sample.require_level
            each_in_step(lambda at: require(arms[at], name, self._levels[at], "treatment"), (0, 1))
        return arms


@dataclass(frozen=True, repr=False)
class Shift(Contrast):
    """How much ``of`` changes when ``by`` is added to a numeric column in every row."""

    column: str
    # The argument's name hides the method, so ``_Amount`` below makes it serve as both.
    by: Any = field()
    _: KW_ONLY
    of: Target = field(default_factory=Mean)

    column_fields = ("column",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not checks.is_number(self.by) or self.by == 0:
            raise ValueError(f"by must be a finite number other than zero, not {self.by!r}")
        object.__setattr__(self, "by", _Amount(float(self.by), self))

    def sides(self, scope: Scope) -> tuple[Scope, Scope, float]:
        shifted = _dose(scope, self.column) + float(self.by)
        return scope.setting_to(self.column, shifted, f"{self.by:+}"), scope, 1.0


class _Amount(float):
    """``shift.by`` is the size of the shift, and ``shift.by("region")`` still makes groups."""

    _shift: Shift | None

    def __new__(cls, value: float, shift: Shift | None = None) -> _Amount:
        amount = super().__new__(cls, value)
        amount._shift = shift
        return amount

    def __call__(self, column: str) -> Target:
        assert self._shift is not None
        return Target.by(self._shift, column)


@dataclass(frozen=True, repr=False)
class AverageDerivative(Contrast):
    """The mean slope of ``of`` in a numeric column.

    Trees have no derivative, so the slope is a central difference over a tenth of the column's
    spread on each side. Under a linear structure the step is small enough to be exact.

    The interval is for that difference. The step is an eighth of the column's mean absolute
    deviation, or 10⁻⁴ of it under a linear structure.
    """

    column: str
    _: KW_ONLY
    of: Target = field(default_factory=Mean)

    column_fields = ("column",)

    def sides(self, scope: Scope) -> tuple[Scope, Scope, float]:
        values = _dose(scope, self.column)
        step = scope.steps.get(self.column, 1.0)
        above = scope.setting_to(self.column, values + step, "+step")
        return above, scope.setting_to(self.column, values - step, "-step"), 0.5 / step


@dataclass(frozen=True, repr=False)
class Policy(Target):
    """The value of ``of`` when a rule chooses a column in every row.

    ``rule`` is the name of a column that holds the choices, or a function that takes a mapping
    of columns and returns them. It must not have been learned from the same rows' outcomes.
    The columns that it reads join the features.
    Under ``counts`` or ``train``, a function must choose for each row from that row alone.

    An identifier cannot join them, nor can choices that were computed from the observed treatment,
    such as "one more than now". Both warn, unless the treatment alone decides the choice.
    """

    column: str
    rule: str | Callable[[Mapping[str, Array]], Any]
    _: KW_ONLY
    of: Target = field(default_factory=Mean)

    column_fields = ("column", "rule")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.rule, str) or callable(self.rule)):
            raise TypeError(
                f"rule must be a column's name or a function, not {type(self.rule).__name__}; "
                "for one value in all rows use Mean(at=...)"
            )

    def functional(self, scope: Scope) -> Functional:
        return self.of.functional(self._following(scope))

    def estimate(self, scope: Scope) -> Linearized:
        return scope.mean(self) if self.is_plain else self.of.estimate(self._following(scope))

    def _following(self, scope: Scope) -> Scope:
        row = Columns(scope.table)
        chosen = np.asarray(row[self.rule] if isinstance(self.rule, str) else self.rule(row))
        if scope.rule_readings is not None:
            is_named = isinstance(self.rule, str)
            scope.rule_readings.append(RuleReading(self.column, chosen, *looked_up(row), is_named))
        if scope.rows_will_change and callable(self.rule) and chosen.ndim:
            _require_row_by_row(self.rule, scope.table, chosen)
        return scope.setting_to(self.column, chosen, f"={show(self.rule)}")


def _require_row_by_row(rule: Callable[[Columns], Any], table: Table, chosen: Array) -> None:
    """Among rows that all got one choice, a rule that compares rows has to choose otherwise."""
    if chosen.shape != (table.n_rows,) or not table.n_rows:
        return
    alike = np.flatnonzero(chosen == chosen[0])
    try:
        again = np.asarray(rule(Columns(table, alike)))
    except (ValueError, IndexError):
        again = np.empty(0)
    if again.shape != alike.shape or not (
        np.allclose(again, chosen[alike]) if chosen.dtype == float else all(again == chosen[alike])
    ):
        raise ValueError(
            "the rule's choice for a row changed when other rows were left out, so it cannot "
            "follow the rows under counts= or train=; put its choices in a column, and pass that "
            "column's name as the rule"
        )


def _dose(scope: Scope, column: str) -> Array:
    if scope.sample is not None and Feature.learn(scope.observed, column).levels is not None:
        raise DataError(
            f"column {column!r} holds categories, which cannot be shifted; convert it to numbers, "
            "or use Effect with levels=(control, treated)"
        )
    values = checks.numbers(scope.observed, column, "treatment")
    if scope.sample is not None:
        checks.require_variation(column, values[scope.sample.weight > 0], "treatment")
    return values
