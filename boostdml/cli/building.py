"""TOML tables to estimators, losses, targets and learners. Their keys are the Python arguments."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, get_type_hints

import boostdml
from boostdml import limits, losses, targets
from boostdml.cli import formulas
from boostdml.cli.shapes import fits, in_words
from boostdml.data.table import nearest
from boostdml.estimators.target_limits import require_few_terms
from boostdml.targets.base import Target

_NEED_PYTHON = ("Custom", "Nuisance")
_ESTIMATORS = {
    each.__name__: each
    for each in (boostdml.AutoDML, boostdml.AutoSieve, boostdml.DifferenceInDifferences)
}
_LEARNERS = {"XGBoost": boostdml.XGBoost, "LightGBM": boostdml.LightGBM}
_AT_THE_TOP = {key for each in _ESTIMATORS.values() for key in inspect.signature(each).parameters}
_OF_ANY_TARGET = ("by", "group_by", "along")
_STRUCTURE = str | Sequence[Sequence[str]]
# Arguments whose annotations admit more than the library accepts, or less.
_SHAPES: dict[str, Any] = {
    "structure": _STRUCTURE | Mapping[str, _STRUCTURE],
    "nuisances": Mapping[str, str],
    "by": float | str,
    "null": float | Sequence[float],
    "targets": Sequence[str],
    "parameters": Mapping[str, Any | Sequence[Any] | Sequence[Sequence[Any]]],
}


@dataclass
class Builder:
    named: dict[str, Target] = field(default_factory=dict)
    """The targets so far, which later ones may use."""

    def estimator(self, given: Mapping[str, Any], also: Sequence[str]) -> Any:
        kind, arguments = _split_type({"type": "AutoDML", **given}, _ESTIMATORS, "the spec")
        return self.call(kind, arguments, "the spec", also)

    def call(self, kind: Any, given: Any, where: str, also: Sequence[str] = ()) -> Any:
        arguments = self.arguments(kind, given, where, also)
        try:
            return kind(**arguments)
        except (TypeError, ValueError) as error:
            raise ValueError(f"in {where}, {error}") from error

    def arguments(
        self,
        function: Callable[..., Any],
        given: Any,
        where: str,
        also: Sequence[str] = (),
        supplied: Sequence[str] = (),
    ) -> dict[str, Any]:
        """``also`` has keys that the caller took out, and ``supplied`` arguments that it adds."""
        if not isinstance(given, dict):
            raise ValueError(f"{where} must be a table of keys, not {given!r}")
        is_top = function in _ESTIMATORS.values()
        signature = inspect.signature(function).parameters
        parameters = {key: each for key, each in signature.items() if key not in supplied}
        for key in (key for key in given if key not in parameters):
            hint = nearest(key, [*parameters, *also])
            if key in _AT_THE_TOP and is_top:
                hint = f"type {function.__name__} does not take it"
            elif key in inspect.signature(boostdml.AutoDML).parameters:
                hint = "it belongs at the top of the file, above the first [table]"
            raise ValueError(f"unknown key {key!r} in {where}; {hint}")
        for key, parameter in parameters.items():
            if parameter.default is parameter.empty and key not in given:
                raise ValueError(f"{where} lacks the key {key!r}")

        annotations = get_type_hints(function.__init__ if inspect.isclass(function) else function)
        nested: dict[str, Callable[[Any, str], Any]] = {
            "loss": self._loss,
            "parts": self._parts,
            "target": self._targets if is_top else self._target,
            **dict.fromkeys(("of", "numerator", "denominator"), self._target),
            **dict.fromkeys(("learner", "riesz_learner"), self._learner),
        }
        return {
            key: nested[key](value, key if is_top else f"{key!r} of {where}")
            if key in nested
            else _checked(value, _SHAPES.get(key, annotations[key]), f"{key!r} in {where}")
            for key, value in given.items()
        }

    def _loss(self, table: Any, where: str) -> Any:
        return self.call(*_split_type(table, _kinds(losses), where), where)

    def _parts(self, tables: Any, where: str) -> dict[str, Any]:
        if not isinstance(tables, dict):
            raise ValueError(f"{where} must be a table of losses, such as [loss.parts.outcome]")
        return {name: self._loss(table, f"loss.parts.{name}") for name, table in tables.items()}

    def _learner(self, value: Any, where: str) -> Any:
        if isinstance(value, str):
            return value
        kind = value.get("type") if isinstance(value, dict) else None
        # A learner given as text is in lower case, so its table takes that spelling as well.
        lower = {name.lower(): each for name, each in _LEARNERS.items()}
        kinds = lower if isinstance(kind, str) and kind in lower else _LEARNERS
        return self.call(*_split_type(value, kinds, where), where)

    def _targets(self, tables: Any, _: str) -> list[Target] | dict[str, Target]:
        tables = tables if isinstance(tables, list) else [tables]
        if not tables:
            raise ValueError("the spec needs at least one [[target]]")
        limits.require_within(len(tables), limits.TARGETS, "targets", "ask for fewer in one fit")
        found: dict[str, Target] = {}
        for number, table in enumerate(tables, start=1):
            where = f"target {number}"
            given = table.pop("name", None) if isinstance(table, dict) else None
            target = self._target(table, where, ("name",))
            name = repr(target) if given is None else _checked(given, str, f"'name' in {where}")
            if name in found:
                raise ValueError(f"{where} repeats {name!r}; remove it, or give it another name")
            found[name] = target
            if given is not None:
                self.named[name] = target
        require_few_terms(list(found.values()))
        return found if self.named else list(found.values())

    def _target(self, table: Any, where: str, also: Sequence[str] = ()) -> Target:
        if isinstance(table, str):
            return formulas.evaluate(table, self.named, where)
        if not isinstance(table, dict):
            raise ValueError(f"{where} must be a table with a key 'type' or 'formula'")
        rest, groups = dict(table), list[str]()
        # The by of a Shift is its own argument, the amount.
        is_shift = table.get("type") == "Shift"
        if is_shift and isinstance(table.get("by"), str | list):
            raise ValueError(f"'by' in {where} is the amount to add; for groups, use 'group_by'")
        for key in ["group_by"] if is_shift else ["by", "group_by"]:
            columns = _checked(rest.pop(key, []), str | Sequence[str], f"{key!r} in {where}")
            groups += [columns] if isinstance(columns, str) else columns
        along, also = rest.pop("along", None), (*also, *_OF_ANY_TARGET)
        if "formula" in rest:
            target = self._formula(rest, where, also)
        else:
            target = self.call(*_split_type(rest, _kinds(targets), where), where, also)
        if along is not None:
            along = {"column": along} if isinstance(along, str) else along
            target = self.call(target.along, along, f"'along' of {where}")
        for column in groups:
            target = target.by(column)
        try:
            require_few_terms([target])
        except ValueError as error:
            raise ValueError(f"in {where}, {error}") from error
        return target

    def _formula(self, table: dict[str, Any], where: str, also: Sequence[str]) -> Target:
        for key in (key for key in table if key not in ("formula", "terms")):
            hint = nearest(key, ["formula", "terms", *also])
            raise ValueError(f"unknown key {key!r} beside the formula of {where}; {hint}")
        terms = table.get("terms", {})
        if not isinstance(terms, dict):
            raise ValueError(f"'terms' in {where} must be a table of targets, each under its name")
        own = {name: self._target(each, f"terms.{name} of {where}") for name, each in terms.items()}
        formula = _checked(table["formula"], str, f"'formula' in {where}")
        return formulas.evaluate(formula, self.named | own, where)


def _checked(value: Any, annotation: Any, what: str) -> Any:
    if not fits(value, annotation):
        raise ValueError(f"{what} must be {in_words(annotation)}, not {value!r}")
    return value


def _split_type(table: Any, kinds: Mapping[str, Any], where: str) -> tuple[Any, dict[str, Any]]:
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
