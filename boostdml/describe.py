"""Losses and targets, written as the calls that make them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import MISSING, fields
from typing import Any

import numpy as np


def show(value: Any) -> str:
    """A function by its name, which unlike its address is the same in every run."""
    if callable(value) and hasattr(value, "__name__"):
        return str(value.__name__)
    return repr(value)


def show_setting(value: Any, written: Callable[[Any], str]) -> str:
    """Values for each row by their number alone, since names reach reports and saved models."""
    return f"<{len(value):,} values>" if np.ndim(value) else written(value)


def call_of(instance: Any, shown: Callable[[str, Any], str] = lambda _, value: show(value)) -> str:
    """A dataclass's name and the arguments that differ from their defaults."""
    by_position, by_name = [], []
    for each in fields(instance):
        value = getattr(instance, each.name)
        default = each.default if each.default_factory is MISSING else each.default_factory()
        if default is MISSING and not each.kw_only:
            by_position.append(shown(each.name, value))
        elif default is MISSING or show(value) != show(default):
            by_name.append(f"{each.name}={shown(each.name, value)}")
    return f"{type(instance).__name__}({', '.join(by_position + by_name)})"
