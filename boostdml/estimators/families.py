"""Which target each row of a summary comes from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from boostdml.inference.result import Result
from boostdml.targets.base import By, Target
from boostdml.targets.linearized import Key
from boostdml.targets.survival import Survival


def family_name(given: str | None, target: Target) -> str:
    return repr(target) if given is None else str(given)


def with_families(
    result: Result, targets: Sequence[tuple[str | None, Target]], keys: Sequence[Sequence[Key]]
) -> Result:
    """``keys`` holds those of each target's rows."""
    families: list[str] = []
    horizons: dict[int, Any] = {}
    for (name, target), own_keys in zip(targets, keys, strict=True):
        inner = target
        while isinstance(inner, By):
            inner = inner.of
        for key in own_keys:
            if isinstance(inner, Survival) and inner.survived is None:
                listed = [level for _, level in key if isinstance(level, int)]
                horizons[len(families)] = listed[0] if listed else inner.horizon
            families.append(family_name(name, target))
    return replace(result, families=tuple(families), survival_horizons=horizons)
