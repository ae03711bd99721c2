"""Arithmetic on targets, written as text such as ``treated / control - 1``. Nothing is run."""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Mapping
from typing import Any

from boostdml.data.table import nearest
from boostdml.targets.base import Target

_OPERATIONS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_LONGEST = 500
_MOST_STEPS = 50
"""Well short of the depth at which Python stops following a nested target."""
_GRAMMAR = "use numbers, + - * / ** and brackets, and put a name with spaces in single quotes"


def evaluate(formula: str, named: Mapping[str, Target], where: str) -> Target:
    if formula in named:
        return named[formula]
    if len(formula) > _LONGEST:
        raise ValueError(f"the formula of {where} is longer than {_LONGEST} characters")
    try:
        found = _value(_parse(formula), named)
    except SyntaxError:
        raise ValueError(f"cannot read the formula {formula!r} of {where}; {_GRAMMAR}") from None
    except (TypeError, ValueError, ArithmeticError) as error:
        raise ValueError(f"in the formula of {where}, {error}") from error
    if not isinstance(found, Target):
        raise ValueError(f"the formula {formula!r} of {where} names no target")
    return found


def _parse(formula: str) -> ast.expr:
    # Python would drop the rest of the line as a comment.
    if "#" in re.sub(r"'[^']*'|\"[^\"]*\"", "", formula):
        raise SyntaxError
    tree = ast.parse(formula.strip(), mode="eval").body
    if sum(isinstance(each, ast.BinOp | ast.UnaryOp) for each in ast.walk(tree)) > _MOST_STEPS:
        raise ValueError(f"there are more than {_MOST_STEPS} operations")
    return tree


def _value(node: ast.expr, named: Mapping[str, Target]) -> Any:
    match node:
        case ast.Name(name) | ast.Constant(str(name)):
            if name not in named:
                hint = nearest(name, named) if named else "give one a name, or define it in terms"
                raise ValueError(f"{name!r} is not the name of an earlier target or a term; {hint}")
            return named[name]
        case ast.Constant(int(number) | float(number)):
            return float(number)
        case ast.UnaryOp(ast.USub(), operand):
            return -_value(operand, named)
        case ast.BinOp(left, operation, right) if type(operation) in _OPERATIONS:
            return _OPERATIONS[type(operation)](_value(left, named), _value(right, named))
    raise SyntaxError
