"""Checks of the arguments that a user passes. Checks of columns are in ``checks``."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from boostdml.data.table import label, nearest


def require_whole(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")


def require_positive(name: str, value: Any) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not 0 < float(value) < float("inf")
    ):
        raise ValueError(f"{name} must be a positive number, not {value!r}")


def require_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; {nearest(value, choices)}")


def require_two_levels(levels: Any) -> None:
    if levels is not None and (
        isinstance(levels, str) or np.shape(levels) != (2,) or label(levels[0]) == label(levels[1])
    ):
        raise ValueError(f"levels must be two different values, (control, treated): {levels!r}")


def require_level(level: Any) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}")
