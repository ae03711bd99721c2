"""Takes arithmetic on targets apart, so that each term can be read from a model of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from boostdml.targets.base import Arithmetic, By, Target
from boostdml.targets.contrasts import Ratio
from boostdml.targets.curves import Along
from boostdml.targets.linearized import Linearized


def expanded(target: Target) -> Target:
    """The same quantity with its arithmetic outermost: (a − b).by(g) is a.by(g) − b.by(g)."""
    if isinstance(target, Ratio):
        return expanded(target.numerator / target.denominator)
    if isinstance(target, Arithmetic):
        return _on_each_side(target, expanded)
    if isinstance(target, By | Along) and isinstance(inner := expanded(target.of), Arithmetic):
        return _on_each_side(inner, lambda side: expanded(replace(target, of=side)))
    return target


def _on_each_side(formula: Arithmetic, change: Callable[[Target], Target]) -> Arithmetic:
    left, right = (change(s) if isinstance(s, Target) else s for s in (formula.left, formula.right))
    return Arithmetic(left, formula.operation, right)


def terms_of(formula: Target) -> list[Target]:
    if not isinstance(formula, Arithmetic):
        return [formula]
    return [term for side in formula.inner() for term in terms_of(side)]


def evaluated(formula: Target | float, answer: Callable[[Target], Linearized | None]) -> Linearized:
    """``answer`` gives a term's estimate, and None for arithmetic that is to be taken apart."""
    if not isinstance(formula, Target):
        return Linearized.constant(formula)
    if (estimate := answer(formula)) is not None:
        return estimate
    assert isinstance(formula, Arithmetic)
    return formula.applied(evaluated(formula.left, answer), evaluated(formula.right, answer))
