"""A loss and its derivatives at one model, each worked out once and only where the model moved."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from objectives.base import Array, Objective, read_only


@dataclass(frozen=True)
class LossTerms:
    """Every target and group of a fit reads these, so the arrays cannot be written to."""

    objective: Objective
    scores: Array
    """``(points, outputs)``."""
    nearby: tuple[LossTerms, Array] | None = None
    """The terms at other scores, and the points at which those differ."""

    def at(self, scores: Array) -> LossTerms:
        """A group's targeting step moves θ on the group's own rows, so the others are kept."""
        columns = zip(scores.T, self.scores.T, strict=True)
        moved = np.flatnonzero(np.any([new != old for new, old in columns], axis=0))
        if not len(moved):
            return self
        is_local = self.objective.is_row_wise and 2 * len(moved) < len(scores)
        return LossTerms(self.objective, scores, (self, moved) if is_local else None)

    @cached_property
    def value(self) -> Array:
        return self._found(lambda each: each.value, self.objective.value)

    @cached_property
    def gradient(self) -> Array:
        return self._found(lambda each: each.gradient, lambda _: self._derivatives[0])

    @cached_property
    def curvature(self) -> Array:
        return self._found(lambda each: each.curvature, lambda _: self._derivatives[1])

    @cached_property
    def hessian(self) -> Array:
        return self._found(lambda each: each.hessian, self.objective.hessian)

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        return self.objective.derivatives(self.scores)

    @cached_property
    def _of_moved(self) -> LossTerms:
        assert self.nearby is not None
        return LossTerms(self.objective.take(self.nearby[1]), self.scores[self.nearby[1]])

    def _found(self, read: Callable[[LossTerms], Array], work: Callable[[Array], Array]) -> Array:
        if self.nearby is None:
            return read_only(work(self.scores))
        found = read(self.nearby[0]).copy()
        found[self.nearby[1]] = read(self._of_moved)
        return read_only(found)
