"""What every loss offers: from the table's columns to an objective."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from boostdml import limits
from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.table import Table, require_name
from boostdml.describe import call_of
from boostdml.guards.arms import numbers_in
from boostdml.notes import Notes
from objectives.base import Array, Objective
from objectives.messages import BriefConstructor

if TYPE_CHECKING:
    from boostdml.learners.structure import Structure
    from boostdml.losses.nuisances import Nuisances
    from boostdml.targets.scope import Scope

_FEWER = (
    "keep those that may affect both the treatment and the outcome, and give a category as one "
    "column, not as one for each level"
)


@dataclass(frozen=True)
class Workspace:
    """What a loss may draw on, once the rows are in their folds."""

    scope: Scope
    sample: Sample
    """Where outcomes are missing, the rows that are seen carry the weight of the others."""
    points: Points
    """The observed rows."""
    structure: Structure
    nuisances: Nuisances
    notes: Notes
    grouped_by: Sequence[str]
    """The columns within whose groups some target is asked for."""


class Loss(BriefConstructor):
    """The model's loss.

    A subclass is a frozen dataclass that names its ``outputs`` and its ``column_fields``, and
    gives ``objective``. Everything else has a default.

    ``strata`` checks the columns before any fitting and balances the folds, and ``examine`` adds
    diagnostics after it. A smooth loss of one output may set ``takes_fixed_effects``.
    """

    outputs: ClassVar[Sequence[str]]
    column_fields: ClassVar[tuple[str, ...]]
    """The fields that name columns."""
    outcome_fields: ClassVar[tuple[str, ...]] = ("outcome",)
    """Those among them whose columns the model must not see."""
    response_is_raw: ClassVar[bool] = True
    response_is_exponential: ClassVar[bool] = False
    is_spell_model: ClassVar[bool] = False
    is_distribution: ClassVar[bool] = False
    """Whether θ only serves to debias the shares of the outcome below each value."""
    is_effect: ClassVar[bool] = False
    """Whether θ is itself a conditional effect."""
    takes_fixed_effects: ClassVar[bool] = False
    """Whether shops or firms get a constant each: in θ, or in the nuisances of an effect."""
    mixes_outputs: ClassVar[bool] = True
    """False if the outputs are uncorrelated as they are, and a feature may move only one."""
    least_gain: ClassVar[float] = 0.0
    """Boosting stops once a run of rounds lowers the held-out loss by less than this share."""

    def objective(self, table: Table, nuisances: Nuisances) -> Objective:
        """Unweighted, on the table's rows."""
        raise NotImplementedError

    def strata(self, sample: Sample) -> list[Array]:
        """Checks the loss's columns, and returns those that every fold needs its share of."""
        return []

    def response(self, raw: Array) -> tuple[Array, Array]:
        """What ``Mean()`` averages, ``(rows, 1)``, and its slopes, ``(rows, outputs)``."""
        return raw, np.ones(raw.shape)

    def build(self, workspace: Workspace) -> tuple[Objective, Points]:
        """The objective, and the points that it is on."""
        return self.objective(workspace.sample.table, workspace.nuisances), workspace.points

    def numbers(self, table: Table, column: str) -> Array:
        """One of its columns as it reads it, with NaN for what is missing."""
        return numbers_in(table, column)

    def known_nuisances(
        self, table: Table, assigned: Mapping[str, Mapping[float, Array]]
    ) -> dict[str, Array]:
        """Those that follow from each row's chances of the arms of some randomised columns."""
        return {}

    def rehearse(self, scope: Scope) -> None:
        """Makes, before any fitting, the requests that ``build`` will make of the model."""

    def examine(self, workspace: Workspace, objective: Objective, held_out: Array) -> None:
        """Records diagnostics of the fitted model that only this loss can give."""

    def centre(self, scores: Array, sample: Sample) -> Array:
        """Allows, in each row's part of the correction, for constants estimated from the rows."""
        return scores

    def residual_scale(self, sample: Sample) -> Array | float:
        """The factor on each row's residual in the gradient, which the curvature may not show."""
        return 1.0

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self.outputs)

    @property
    def has_nuisances(self) -> bool:
        return False

    @property
    def arm_levels(self) -> Sequence[Any]:
        """How the control and the treated arm of its own treatment are written, if it has one."""
        return (0, 1)

    def leaves(self) -> Mapping[str, Loss]:
        """The losses that are fitted one by one, by name."""
        return {"": self}

    def part(self, name: str | None) -> tuple[Loss, slice]:
        """The loss that a target reads, and where its outputs lie."""
        if name is not None:
            raise ValueError(f"part={name!r} needs a Product loss, not {type(self).__name__}")
        return self, slice(0, len(self.output_names))

    def require_response(self) -> None:
        if len(self.output_names) > 1:
            other = "Survival(horizon), or " if self.is_spell_model else "targets.Custom, or "
            raise ValueError(
                f"a bare Mean() has no meaning for {type(self).__name__}, whose outputs are "
                f"{list(self.output_names)}; use {other}Mean(output=...)"
            )

    def refuse_setting(self, column: str) -> None:
        if column in self.outcome_columns():
            advice = "a target can set only features"
            if self.is_effect:
                advice = "its θ is already the effect, so use Mean() for the average effect"
            raise ValueError(
                f"the target sets {column!r}, which {type(self).__name__} models; {advice}"
            )

    def own_columns(self) -> list[str]:
        return self._columns(self.column_fields)

    def outcome_columns(self) -> list[str]:
        return self._columns(self.outcome_fields)

    def missable_columns(self) -> list[str]:
        """Those that may have gaps under ``missing="at_random"``.

        Weights would undo the orthogonality of a loss with nuisances, which must allow for gaps
        by itself.
        """
        is_plain = "outcome" in self.outcome_fields and not self.has_nuisances
        return self._columns(("outcome",)) if is_plain else []

    def named_columns(self) -> list[str]:
        return self.own_columns() + list(self.control_columns())

    def control_columns(self) -> list[str]:
        return column_list(getattr(self, "controls", None), "controls")

    def require_few_features(self, features: Any) -> None:
        """Controls count too, because the nuisances are fitted on them."""
        controls = [name for part in self.leaves().values() for name in part.control_columns()]
        names = {*column_list(features, "features"), *controls}
        limits.require_within(len(names), limits.FEATURES, "features and controls", _FEWER)

    def _columns(self, fields: tuple[str, ...]) -> list[str]:
        return [getattr(self, name) for name in fields if getattr(self, name) is not None]

    def __repr__(self) -> str:
        return call_of(self)


def nuisance_sources(given: Any) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"nuisances must map each name to its source, not be {given!r}")
    return given or {}


def column_list(given: Any, what: str) -> list[str]:
    if given is None:
        return []
    # An iterator would be empty from its second reading on.
    if isinstance(given, str | set | frozenset | Iterator) or not np.iterable(given):
        raise TypeError(f"{what} must be a list of column names, not {given!r}")
    names = [name.item() if isinstance(name, np.generic) else require_name(name) for name in given]
    limits.require_within(len(names), limits.FEATURES, what, _FEWER)
    for name in (name for name, copies in Counter(names).items() if copies > 1):
        raise ValueError(f"{what} lists {name!r} twice")
    return names
