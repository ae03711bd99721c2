"""A TOML file to an unfitted estimator. Its keys are the Python arguments."""

from __future__ import annotations

import inspect
import tomllib
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, get_type_hints

from boostdml import AutoDML, DifferenceInDifferences, LightGBM, XGBoost, losses, targets
from boostdml.cli.shapes import fits, in_words
from boostdml.data.table import nearest
from boostdml.files.encoding import marked_encoding
from boostdml.targets.base import Target

_NEED_PYTHON = ("Custom", "Nuisance")
_STRUCTURE = str | Sequence[Sequence[str]]
_ESTIMATORS = {"AutoDML": AutoDML, "DifferenceInDifferences": DifferenceInDifferences}
_LEARNERS = {"XGBoost": XGBoost, "LightGBM": LightGBM}


def read_spec(path: Path) -> AutoDML | DifferenceInDifferences:
    data = path.read_bytes()
    try:
        text = data.decode(marked_encoding(data) or "utf-8").removeprefix("\ufeff")
        # Composed like the data's text, so that a level with an accent matches.
        given = {"type": "AutoDML"} | tomllib.loads(unicodedata.normalize("NFC", text))
        return _call(*_split_type(given, _ESTIMATORS, "the spec"), "the spec")
    except UnicodeDecodeError:
        raise ValueError(f"{path}: the spec must be TOML text, saved as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path}: the spec is not valid TOML: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _call(kind: type, given: Mapping[str, Any], where: str, also: Sequence[str] = ()) -> Any:
    """``also`` has the keys that the caller has dealt with, for the sake of suggestions."""
    parameters = inspect.signature(kind).parameters
    for key in given:
        if key not in parameters:
            hint = nearest(key, [*parameters, *also])
            if kind is not DifferenceInDifferences and key in inspect.signature(AutoDML).parameters:
                hint = "it belongs at the top of the file, above the first [table]"
            raise ValueError(f"unknown key {key!r} in {where}; {hint}")
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in given:
            raise ValueError(f"{where} lacks the key {key!r}")

    annotations = get_type_hints(kind.__init__)  # type: ignore[misc]
    arguments = {}
    for key, value in given.items():
        if kind is AutoDML and key == "target":
            arguments[key] = _targets(value)
        elif key in _NESTED:
            arguments[key] = _NESTED[key](value, key if kind is AutoDML else f"{key!r} of {where}")
        else:
            annotation = _SHAPES.get(key, annotations[key])
            arguments[key] = _checked(value, annotation, f"{key!r} in {where}")
    try:
        return kind(**arguments)
    except (TypeError, ValueError) as error:
        raise ValueError(f"in {where}, {error}") from error


def _checked(value: Any, annotation: Any, what: str) -> Any:
    if not fits(value, annotation):
        raise ValueError(f"{what} must be {in_words(annotation)}, not {value!r}")
    return value


def _split_type(table: Any, kinds: Mapping[str, type], where: str) -> tuple[type, dict[str, Any]]:
    if not isinstance(table, dict) or "type" not in table:
        raise ValueError(f"{where} must be a table with a key 'type'; {nearest('', kinds)}")
    rest = dict(table)
    name = rest.pop("type")
    if name == "Custom":
        raise ValueError(f"{where} cannot be Custom, which takes a function; use Python for it")
    if not isinstance(name, str) or name not in kinds:
        raise ValueError(f"unknown type {name!r} in {where}; {nearest(name, kinds)}")
    return kinds[name], rest


def _kinds(module: ModuleType) -> dict[str, type]:
    return {name: getattr(module, name) for name in module.__all__ if name not in _NEED_PYTHON}


def _loss(table: Any, where: str) -> Any:
    return _call(*_split_type(table, _kinds(losses), where), where)


def _parts(tables: Any, where: str) -> dict[str, Any]:
    if not isinstance(tables, dict):
        raise ValueError(f"{where} must be a table of losses, such as [loss.parts.outcome]")
    return {name: _loss(table, f"loss.parts.{name}") for name, table in tables.items()}


def _learner(value: Any, where: str) -> Any:
    if isinstance(value, str):
        return value
    kind = value.get("type") if isinstance(value, dict) else None
    # A learner given as text is in lower case, so its table takes that spelling as well.
    lower = {name.lower(): each for name, each in _LEARNERS.items()}
    kinds = lower if isinstance(kind, str) and kind in lower else _LEARNERS
    return _call(*_split_type(value, kinds, where), where)


def _target(table: Any, where: str, also: Sequence[str] = ()) -> Target:
    kind, arguments = _split_type(table, _kinds(targets), where)
    # The by of a Shift is its own argument, the amount.
    groups = [] if "by" in inspect.signature(kind).parameters else arguments.pop("by", [])
    _checked(groups, str | Sequence[str], f"'by' in {where}")
    target = _call(kind, arguments, where, (*also, "by"))
    for column in [groups] if isinstance(groups, str) else groups:
        target = target.by(column)
    return target


def _targets(tables: Any) -> list[Target] | dict[str, Target]:
    tables = tables if isinstance(tables, list) else [tables]
    if not tables:
        raise ValueError("the spec needs at least one [[target]]")
    found: dict[str, Target] = {}
    named = False
    for number, table in enumerate(tables, start=1):
        where = f"target {number}"
        name = table.pop("name", None) if isinstance(table, dict) else None
        target = _target(table, where, ("name",))
        named |= name is not None
        name = repr(target) if name is None else _checked(name, str, f"'name' in {where}")
        if name in found:
            raise ValueError(f"{where} repeats {name!r}; remove it, or give it another name")
        found[name] = target
    return found if named else list(found.values())


_NESTED: dict[str, Callable[[Any, str], Any]] = {
    "loss": _loss,
    "parts": _parts,
    "target": _target,
    "of": _target,
    "numerator": _target,
    "denominator": _target,
    "learner": _learner,
    "riesz_learner": _learner,
}
# Arguments whose annotations admit more than the library accepts.
_SHAPES: dict[str, Any] = {
    "structure": _STRUCTURE | Mapping[str, _STRUCTURE],
    "nuisances": Mapping[str, str],
    "by": float,
}
