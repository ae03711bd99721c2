"""The words, the unit and the value of no effect, for arithmetic on targets."""

from __future__ import annotations

from dataclasses import replace

from boostdml.inference.units import Unit
from boostdml.wording.meaning import Meaning

_WORDS = {"+": "plus", "-": "minus", "*": "times", "/": "divided by", "**": "to the power of"}
_FRACTIONS = "In this formula a share counts as a fraction of 1."

STAYED, _LEFT = "the share still there", "the share who have left"

Side = Meaning | float


def combined(left: Side, operation: str, right: Side, formula: str) -> Meaning:
    """``formula`` names the unit where none can be derived."""
    if left == 1 and operation == "-" and isinstance(right, Meaning) and _is_survival(right):
        return replace(right, noun=right.noun.replace(STAYED, _LEFT, 1))
    sides = [each for each in (left, right) if isinstance(each, Meaning)]
    where = tuple(each for each in sides[0].where if each in sides[-1].where)
    by = tuple(each for each in sides[0].by if each in sides[-1].by)
    unit, null = _unit_and_null(left, operation, right)
    unit = unit or Unit("number", formula)

    def words(side: Side) -> str:
        if not isinstance(side, Meaning):
            return "100%" if side == 1 and unit.kind == "share" else f"{side:,.10g}"
        own = replace(side, where=_without(side.where, where), by=_without(side.by, by)).phrase
        # Brackets keep one side's rows, setting or formula from being read as the other's too.
        is_nested = side.causes or side.is_formula or own != side.noun
        return f"({own})" if is_nested else own

    notes = [note for side in sides for note in side.notes]
    if unit.kind == "number" and any(side.unit.factor > 1 for side in sides):
        notes.append(_FRACTIONS)
    noun = f"{words(left)} {_WORDS[operation]} {words(right)}"
    if operation == "/" and len(sides) == 2:
        noun = f"the ratio of {words(left)} to {words(right)}"
    return Meaning(
        f"the value of {noun}" if noun.startswith("(") else noun,
        unit,
        null,
        where=where,
        by=by,
        causes=tuple(cause for side in sides for cause in side.causes),
        notes=tuple(notes),
        depth=1 + max(side.depth for side in sides),
        is_known=all(side.is_known for side in sides),
    )


def _is_survival(side: Meaning) -> bool:
    return side.noun.startswith(STAYED) and not side.is_formula


def _without(items: tuple[str, ...], shared: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(each for each in items if each not in shared)


def _unit_and_null(left: Side, operation: str, right: Side) -> tuple[Unit | None, float | None]:
    if isinstance(left, Meaning) and isinstance(right, Meaning):
        return _of_two(left, operation, right)
    side, number = (left, right) if isinstance(left, Meaning) else (right, left)
    assert isinstance(side, Meaning)
    if operation == "*" or (operation == "/" and side is left):
        keeps_unit = number in (1, -1) and side.null == 0
        return side.unit if keeps_unit else None, 0.0 if side.null == 0 else None
    if operation == "-" and number == 1:
        if side.unit.kind == "ratio":
            return Unit("share", side.unit.of), 0.0
        if side.unit.kind == "share" and side is right and side.null is None:
            return side.unit, None
    return None, None


def _of_two(left: Meaning, operation: str, right: Meaning) -> tuple[Unit | None, float | None]:
    is_alike = left.unit.axis == right.unit.axis
    is_same_measure = left.unit.difference.axis == right.unit.difference.axis
    if operation == "-" and left.null == right.null:
        # Revenue less cost is a level, although two revenues are compared.
        is_comparison = is_alike or left.null is not None
        return left.unit.difference if is_alike else None, 0.0 if is_comparison else None
    if operation in "+-":
        are_effects = left.null == right.null == 0
        level = left if left.null is None else right
        is_kept = is_same_measure and level.unit.kind != "ratio"
        return level.unit if is_kept else None, 0.0 if are_effects else None
    if operation == "/" and right.null is None:
        if left.null == 0 and left.unit == right.unit.difference and left.unit.kind != "log":
            return Unit("share", left.unit.of), 0.0
        if left.null is None and left.unit == right.unit:
            return Unit("ratio", left.unit.of), 1.0
    is_effect = left.null == 0 or (operation == "*" and right.null == 0)
    return None, 0.0 if is_effect and operation != "**" else None
