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
    unit = _unit(left, operation, right) or Unit("number", formula)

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
        _null(left, operation, right),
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


def _unit(left: Side, operation: str, right: Side) -> Unit | None:
    if isinstance(left, Meaning) and isinstance(right, Meaning):
        return _unit_of_two(left, operation, right)
    side, number = (left, right) if isinstance(left, Meaning) else (right, left)
    assert isinstance(side, Meaning)
    if operation == "*" or (operation == "/" and side is left):
        return side.unit if number in (1, -1) and side.null == 0 else None
    if operation == "-" and number == 1:
        if side.unit.kind == "ratio":
            return Unit("share", side.unit.of)
        if side.unit.kind == "share" and side is right and side.null is None:
            return side.unit
    return None


def _unit_of_two(left: Meaning, operation: str, right: Meaning) -> Unit | None:
    if operation == "-" and left.null == right.null:
        return left.unit.difference if left.unit.axis == right.unit.axis else None
    if operation in "+-":
        level = left if left.null is None else right
        is_same_measure = left.unit.difference.axis == right.unit.difference.axis
        return level.unit if is_same_measure and level.unit.kind != "ratio" else None
    if operation == "/" and right.null is None:
        if left.null == 0 and left.unit == right.unit.difference and left.unit.kind != "log":
            return Unit("share", left.unit.of)
        if left.null is None and left.unit == right.unit:
            return Unit("ratio", left.unit.of)
    return None


def _null(left: Side, operation: str, right: Side) -> float | None:
    """The value that means no effect or no difference, or None where the result is a level."""
    first, second = (side.null if isinstance(side, Meaning) else side for side in (left, right))
    are_targets = isinstance(left, Meaning) and isinstance(right, Meaning)
    if operation == "-":
        # A difference is tested against 0, unless it is a level: a mean less an effect, or churn.
        if isinstance(left, Meaning):
            return None if are_targets and first is None and second is not None else 0.0
        return None if second is None else 0.0
    if operation == "+":
        if first is None or second is None:
            return None
        # An effect plus a number is that effect net of a cost.
        return 0.0 if 0 in (first, second) and not are_targets else first + second
    if operation == "/" and are_targets and first is second is None:
        return 1.0
    if operation != "**" and (first == 0 or (operation == "*" and second == 0)):
        return 0.0
    if not first or not second:
        return None
    if operation == "**":
        return 1.0 if first == 1 else None
    return first * second if operation == "*" else first / second
