"""Quantiles of an outcome, or of a lifetime, in the population."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np

from boostdml import limits
from boostdml.data import checks
from boostdml.data.points import as_setting
from boostdml.guards.quantiles import examine_quantile, warn_of_small_levels
from boostdml.targets import lifetimes
from boostdml.targets.base import Target
from boostdml.targets.inversion import Shares, quantiles_of
from boostdml.targets.linearized import Key, Linearized, side_by_side
from boostdml.targets.means import Mean
from boostdml.targets.scope import FittedReader, Request, Scope, placed
from boostdml.targets.survival import Survival
from objectives.base import Array


class SharesReader(Protocol):
    def shares(self, request: Request) -> Shares:
        """The distribution of the outcome whose mean score it has just been asked for."""


@dataclass(frozen=True, repr=False)
class Quantile(Target):
    """The least value that a share ``q`` of the population does not exceed.

    It is of the outcome under ``losses.Distribution``, and of the lifetime under a survival loss.

    With whole numbers it is a whole number, or their mean over ``n_repeats``. One that lies well
    inside a tie is known exactly, and near the tie's edge the interval reaches across the jump.
    Quantiles never cross. A lifetime's forecast quantile gets no interval if that would reach zero,
    or pass about 25 times the longest spell.

    Args:
        q: A level between 0 and 1, or a list of them.
        survived: A column of periods already survived, for the lifetime that remains.
        at: Columns to set in every row, such as ``{"treated": 1}``.
        part: The part of a ``Product`` to read.
    """

    q: float | Sequence[float]
    _: KW_ONLY
    survived: str | None = None
    at: Mapping[str, Any] | None = None
    part: str | None = None

    column_fields = ("survived", "at")
    is_plain = False

    def __post_init__(self) -> None:
        as_setting(self.at)
        levels = np.atleast_1d(self.q).tolist()
        if not levels or not all(checks.is_number(each) and 0 < each < 1 for each in levels):
            raise ValueError(
                f"q must be a number strictly between 0 and 1, such as 0.5 for the median, or a "
                f"list of them: {self.q!r}"
            )
        # A range such as np.arange(0.1, 1, 0.1) would otherwise be named 0.30000000000000004.
        levels = [float(f"{each:.12g}") for each in levels]
        if len(set(levels)) < len(levels):
            raise ValueError(f"q lists a level twice: {self.q!r}")
        limits.require_within(len(levels), limits.GROUPS, "levels of q", "ask for fewer")
        object.__setattr__(self, "q", tuple(levels) if np.ndim(self.q) else levels[0])

    @property
    def _levels(self) -> Array:
        return np.atleast_1d(self.q)

    def estimate(self, scope: Scope) -> Linearized:
        loss = scope.loss.part(self.part)[0]
        if not (loss.is_distribution or loss.is_spell_model):
            raise ValueError(
                f"{self!r} needs the loss Distribution(outcome), Hazard or BetaGeometric, not "
                f"{type(loss).__name__}"
            )
        if scope.averaging is not None:
            raise ValueError(
                f"{self!r} cannot be smoothed along a numeric column; bin the column, and use by "
                "for groups or Contrasts for doses"
            )
        scope = scope.setting_all(self.at)
        found = self._of_outcome(scope) if loss.is_distribution else self._of_lifetime(scope, loss)
        is_list = isinstance(self.q, tuple)
        keys = tuple((("q", each),) if is_list else () for each in self._levels.tolist())
        return replace(found, keys=keys)

    def _of_outcome(self, scope: Scope) -> Linearized:
        if self.survived is not None:
            raise ValueError(f"survived= in {self!r} needs a survival loss, such as Hazard")
        if scope.sample is None:
            raise ValueError(
                f"{self!r} is a quantile of the population, and has no value for a single row; "
                "fit losses.Quantile(outcome, q) for each row's own"
            )
        # The weights that debias this mean debias that of any other function of the outcome.
        mean = scope.mean(self._score)
        if not isinstance(scope.reader, FittedReader):
            return mean.taking(np.zeros(len(self._levels), dtype=int))
        warn_of_small_levels(repr(self), scope)
        request = Request(self._score, self._score.functional(scope), scope.changes, scope.weights)
        shares = cast(SharesReader, scope.reader).shares(request)
        return self._examined(scope, *quantiles_of(shares, self._levels, scope.sample))

    def _of_lifetime(self, scope: Scope, loss: Any) -> Linearized:
        if scope.sample is None:
            value = lifetimes.of_rows(scope, loss, self._survival, self._levels)
            return Linearized(value, np.zeros((len(value), 0, value.shape[1])))
        curves = lifetimes.Lifetimes(scope, loss, self.survived, self._survival)
        for shares in curves.ever_longer(self._levels.max()):
            if not isinstance(scope.reader, FittedReader):
                return shares.at(np.zeros(len(self._levels), dtype=int))
            found, people = quantiles_of(shares, self._levels, scope.sample)
            if all(each.no_interval != shares.beyond for each in found.standing):
                break
        return self._examined(scope, found, people)

    def _examined(self, scope: Scope, found: Linearized, people: Array) -> Linearized:
        """Each level with its own warnings."""
        assert scope.sample is not None
        people, parts = people.clip(max=scope.sample.count @ scope.membership), []
        for at, level in enumerate(self._levels.tolist()):
            name = placed(replace(self, q=level), scope.changes, scope.weights)
            with scope.notes.claiming(f"q={level}") as messages:
                own = examine_quantile(found.taking([at]), name, level, people[at], scope)
            parts.append(own.warned(messages))
        return side_by_side(parts)

    @cached_property
    def _score(self) -> Mean:
        """Kept, because the groups of one target share a representer by its identity."""
        return _Score(output=0, part=self.part, name=repr(self))

    @cached_property
    def _curves(self) -> dict[tuple[float, ...], Survival]:
        """Kept for the same reason."""
        return {}

    def _survival(self, times: Array) -> Survival:
        key = tuple(times.tolist())
        new = _Curve(key, survived=self.survived, part=self.part, name=repr(self))
        return self._curves.setdefault(key, new)

    def describe(self, key: Key = ()) -> str:
        chosen = next((v for name, v in key if name == "q" and isinstance(v, float)), None)
        if not isinstance(self.q, tuple):
            return super().describe(key)
        if chosen is not None:
            return replace(self, q=chosen).describe()
        return super().describe(key).replace(repr(self.q), repr(list(self.q)), 1)


@dataclass(frozen=True, repr=False, kw_only=True)
class _Score(Mean):
    """Messages name it as the quantile that it serves."""

    name: str

    def describe(self, key: Key = ()) -> str:
        return self.name


@dataclass(frozen=True, repr=False, kw_only=True)
class _Curve(Survival):
    """Likewise. Its times may be fractional."""

    name: str

    def __post_init__(self) -> None:
        pass

    def describe(self, key: Key = ()) -> str:
        return self.name
