"""Interaction constraints for a structure, in each library's own syntax."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from numbers import Integral


def interaction_constraints(
    structure: str | Iterable[Iterable[int | str]], features: int | Sequence[str], library: str
) -> str | list[list[int]]:
    """The value of the parameter ``interaction_constraints`` in "xgboost" or "lightgbm".

    ``structure`` is "full", "additive", or groups of features that may interact, given by position
    or by name. ``features`` is the number of features, or their names in the matrix's order.
    A feature in no group acts alone.
    """
    if library not in ("xgboost", "lightgbm"):
        raise ValueError(f"library is {library!r}; expected 'xgboost' or 'lightgbm'")
    groups = groups_of(structure, features)
    # XGBoost reads a list as names, and positions only from JSON.
    return json.dumps(groups) if library == "xgboost" else groups


def groups_of(
    structure: str | Iterable[Iterable[int | str]], features: int | Sequence[str]
) -> list[list[int]]:
    """The positions of the features that may interact. Every feature is in some group."""
    names = list(features) if isinstance(features, Iterable) else []
    count = len(names) if isinstance(features, Iterable) else features
    if count < 1 or isinstance(features, str):
        raise ValueError(f"features is {features!r}; expected a positive count or a list of names")

    if not isinstance(structure, str):
        groups = [_positions(group, names, count) for group in structure]
    elif structure == "full":
        # An empty list would mean "additive" to XGBoost and "full" to LightGBM.
        groups = [list(range(count))]
    elif structure == "additive":
        groups = []
    else:
        raise ValueError(f"structure is {structure!r}; expected 'full', 'additive' or groups")

    # LightGBM never uses a feature that is in no group.
    alone = set(range(count)).difference(*groups)
    return [group for group in groups if group] + [[feature] for feature in sorted(alone)]


def _positions(group: Iterable[int | str], names: list[str], count: int) -> list[int]:
    """Plain integers in a plain list, since LightGBM silently ignores a tuple."""
    if isinstance(group, str) or not isinstance(group, Iterable):
        raise ValueError(f"the group {group!r} is not a list; write [{group!r}]")
    positions = set()
    for feature in group:
        if isinstance(feature, str) and feature in names:
            positions.add(names.index(feature))
        elif isinstance(feature, Integral) and 0 <= int(feature) < count:
            positions.add(int(feature))
        else:
            raise ValueError(
                f"a group holds the unknown feature {feature!r}; expected a position from 0 to "
                f"{count - 1}" + (f" or one of {names}" if names else "")
            )
    return sorted(positions)
