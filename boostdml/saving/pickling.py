"""What a pickle of an estimator holds: like a saved model, nothing of the training rows."""

from __future__ import annotations

from dataclasses import fields, is_dataclass, replace
from typing import Any

from boostdml.estimators.base import Estimator
from boostdml.saving import registry


def state_without_rows(model: Any, state: dict[str, Any]) -> dict[str, Any]:
    state = dict(state)
    if isinstance(model, Estimator) and state.pop("_studies", None):
        # The rows are what improves an effect, so that is done before they are left behind.
        state["_fitted"] = model._with_row_effects()
    if "result_" in state:
        state["result_"] = _without_rows(state["result_"]._portable())
    if "_fitted" in state:
        state["_fitted"] = _without_rows(state["_fitted"])
    return state


def _without_rows(value: Any) -> Any:
    if type(value) in (tuple, list):
        parts = [_without_rows(part) for part in value]
        is_same = all(new is old for new, old in zip(parts, value, strict=True))
        return value if is_same else type(value)(parts)
    if type(value) not in registry.NAMES or not is_dataclass(value) or isinstance(value, type):
        return value
    held = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
    kept = {name: _without_rows(part) for name, part in held.items()}
    kept |= registry.LEFT_OUT.get(type(value), {})
    return value if all(kept[name] is held[name] for name in held) else replace(value, **kept)
