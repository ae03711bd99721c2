"""Errors and warnings that quote no more than a line of what the user gave."""

from __future__ import annotations

import functools
import inspect
import re
import sys
import traceback
import warnings
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar, cast

_Callable = TypeVar("_Callable", bound=Callable[..., Any])

_QUOTED = r"""(?<![^\s(\[{=,:])(?:'(?:[^'\\\n]++|\\.)*+'|"(?:[^"\\\n]++|\\.)*+")"""
_ITEM = rf"(?:{_QUOTED}|[^\s,;'\"()\[\]]++)"
# Each pattern, from the innermost outwards, with the most characters that it keeps.
_QUOTATIONS = (
    (re.compile(_QUOTED), 100),
    (re.compile(r"\S++"), 200),
    (re.compile(rf"(?<![^\s(\[{{])(?:{_ITEM}, ){{6,}}+{_ITEM}?"), 200),
    (re.compile(r"\[[^\[\]]*+\]"), 200),
    # A group is named column=level, with no closing mark, so the last words are left alone.
    (re.compile(r"(?<==)[^=]{500,}(?=[^=]{160})"), 60),
    (re.compile(r"\n(?:.*+\n){2,}+"), 0),
)
_LONGEST = 1_000
_CONSTRUCTORS = ("__init__", "__post_init__")
_PACKAGES = ("boostdml", "objectives")


def brief(message: str) -> str:
    """Without the middle of each long cell, name, list or printed table."""
    for pattern, most in _QUOTATIONS:
        message = pattern.sub(functools.partial(_shorten_match, most), message)
    return shorten(message, _LONGEST)


def shorten(text: str, most: int) -> str:
    """Both ends are kept, since they hold the closing quote, or a message's remedy."""
    if len(text) <= most:
        return text
    kept = max(most - 3, 0)
    return f"{text[: kept - kept // 3]}...{text[len(text) - kept // 3 :]}"


def _shorten_match(most: int, match: re.Match[str]) -> str:
    return shorten(match[0], most)


def _brief_arguments(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(brief(part) if isinstance(part, str) else part for part in arguments)


class Brief(Exception):
    """A base for the errors and warnings whose message is always shortened."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*_brief_arguments(arguments))


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Warns briefly, at the user's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and _is_ours(frame):
        frame, level = frame.f_back, level + 1
    warning = category(message) if isinstance(message, str) else message
    warning.args = _brief_arguments(warning.args)
    warnings.warn(warning, stacklevel=level)


def _is_ours(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] in _PACKAGES


def brief_errors(door: _Callable) -> _Callable:
    """Shortens the built-in errors that leave a function, or a class's public methods."""
    if inspect.isclass(door):
        for name, member in list(vars(door).items()):
            is_public = not name.startswith("_") or name in _CONSTRUCTORS
            if is_public and inspect.isfunction(member):
                setattr(door, name, brief_errors(member))
        return door

    @functools.wraps(door)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return door(*arguments, **keywords)
        except (ValueError, TypeError, KeyError) as error:
            # The message of a user's function, or of a library, stays whole unless it is huge.
            *_, (origin, _) = traceback.walk_tb(error.__traceback__)
            if _is_ours(origin) or len(str(error)) > _LONGEST:
                error.args = _brief_arguments(error.args)
            raise

    return cast(_Callable, call)


class BriefConstructor:
    """A base for losses and targets, whose constructors quote the arguments that they refuse."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        for name in _CONSTRUCTORS:
            if name in vars(cls):
                setattr(cls, name, brief_errors(vars(cls)[name]))
