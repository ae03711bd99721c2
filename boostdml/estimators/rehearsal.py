"""A dry run of a target, which checks its columns and shows what it will ask of a model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from boostdml.data.watched import WatchedTable
from boostdml.targets.linearized import Linearized
from boostdml.targets.scope import Request, RuleReading, Scope

Answer = TypeVar("Answer")


@dataclass
class Rehearsal:
    """Collects the requests, and answers with a number that every target accepts."""

    requests: list[Request] = field(default_factory=list)
    rules: list[RuleReading] = field(default_factory=list)
    read: list[str] = field(default_factory=list)
    """Every column that was looked up."""

    def mean(self, request: Request) -> Linearized:
        self.requests.append(request)
        keys = request.functional.keys
        return Linearized(np.full((1, len(keys)), np.nan), np.zeros((1, 1, len(keys))), keys)

    def run(self, ask: Callable[[Scope], Answer], scope: Scope) -> Answer:
        watched = WatchedTable(scope.observed)
        watched.read = self.read
        with np.errstate(all="ignore"):
            return ask(replace(scope, observed=watched, reader=self, rule_readings=self.rules))

    @property
    def set_columns(self) -> list[str]:
        return list(dict.fromkeys(c for request in self.requests for c, _ in request.set_values))

    @property
    def weighting_columns(self) -> set[str]:
        """Those that make groups, or that multiply the model's answer."""
        groups = {c for request in self.requests for w in request.weights for c in w.columns}
        return groups | {c for request in self.requests for c in request.target.weighted_by()}
