"""TOML values, held against the annotations of the Python arguments that they become."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import UnionType
from typing import Any, Union, get_args, get_origin

_SCALARS: dict[Any, tuple[str, tuple[type, ...]]] = {
    str: ("text in quotes", (str,)),
    bool: ("true or false", (bool,)),
    int: ("a whole number", (int,)),
    float: ("a number", (int, float)),
    Any: ("text or a number", (str, bool, int, float)),
}


def fits(value: Any, annotation: Any) -> bool:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        return any(fits(value, each) for each in arguments)
    if origin is Sequence:
        return isinstance(value, list) and all(fits(each, arguments[0]) for each in value)
    if origin is Mapping:
        return isinstance(value, dict) and all(fits(each, arguments[1]) for each in value.values())
    return annotation in _SCALARS and type(value) in _SCALARS[annotation][1]


def in_words(annotation: Any) -> str:
    """Empty for what TOML cannot hold, such as None and functions."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        return ", or ".join(filter(None, map(in_words, arguments)))
    if origin in (Sequence, Mapping):
        return f"a {'list' if origin is Sequence else 'table'} (each {in_words(arguments[-1])})"
    return _SCALARS[annotation][0] if annotation in _SCALARS else ""
