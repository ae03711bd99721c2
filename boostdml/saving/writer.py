"""Objects to JSON, with arrays and trees set aside as members of the archive.

Text, whole numbers, finite floats, booleans, None and lists are themselves. Anything else is a
JSON object whose ``kind`` says how ``Reader`` rebuilds it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, KeysView, Mapping
from dataclasses import fields, is_dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from boostdml.saving import boosters, registry
from boostdml.saving.absent import AbsentLearner

NUMERIC_KINDS = "biuf"


class Writer:
    def __init__(self) -> None:
        self.members: dict[str, bytes] = {}
        self.functions: dict[str, Callable[..., Any]] = {}

    def write(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | str):
            return value
        if isinstance(value, Integral):
            return int(value)
        if isinstance(value, Real):
            number = float(value)
            return number if math.isfinite(number) else {"kind": "float", "text": repr(number)}
        if type(value) in registry.NAMES:
            return self._registered(value)
        if type(value) in boosters.LIBRARIES:
            return self._trees(value)
        if isinstance(value, np.ndarray) and value.dtype.kind in NUMERIC_KINDS:
            return self._array(value)
        if isinstance(value, pd.DataFrame):
            return self._frame(value)
        return self._container(value) if _is_container(value) else self._users_own(value)

    def fields(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self.write(each) for name, each in values.items()}

    def _registered(self, value: Any) -> dict[str, Any]:
        name = registry.NAMES[type(value)]
        if isinstance(value, Warning):
            return {"kind": "warning", "type": name, "message": str(value)}
        if not is_dataclass(value):
            raise TypeError(f"cannot save a {type(value).__name__} inside a model")
        own = {each.name: getattr(value, each.name) for each in fields(value) if each.init}
        _refuse_rows(own.get("at"))
        own |= registry.LEFT_OUT.get(type(value), {})
        return {"kind": "object", "type": name, "fields": self.fields(own)}

    def _container(self, value: Any) -> Any:
        if isinstance(value, Mapping):
            pairs = [[self.write(key), self.write(each)] for key, each in value.items()]
            return {"kind": "mapping", "items": pairs}
        if isinstance(value, set | frozenset):
            return {"kind": "set", "items": [self.write(each) for each in sorted(value, key=repr)]}
        items = [self.write(each) for each in value]
        return {"kind": "tuple", "items": items} if isinstance(value, tuple) else items

    def _array(self, values: np.ndarray) -> dict[str, Any]:
        # The layout is kept, because BLAS adds in another order under the other one.
        strides = values.squeeze().strides
        order: Any = "F" if strides[:1] < strides[-1:] else "C"
        portable = values.astype(values.dtype.newbyteorder("<"), copy=False)
        return {
            "kind": "array",
            "member": self._set_aside("arrays", "bin", portable.tobytes(order)),
            "dtype": portable.dtype.str,
            "shape": list(values.shape),
            "order": order,
        }

    def _frame(self, frame: pd.DataFrame) -> dict[str, Any]:
        columns = {name: frame[name].to_numpy() for name in frame.columns}
        is_numbered = frame.index.equals(pd.RangeIndex(len(frame)))
        index = None if is_numbered else self.write(frame.index)
        return {"kind": "frame", "columns": self.write(columns), "index": index}

    def _trees(self, trees: Any) -> dict[str, Any]:
        library = boosters.LIBRARIES[type(trees)]
        member = self._set_aside("trees", boosters.SUFFIXES[library], boosters.to_bytes(trees))
        version = boosters.version(library)
        return {"kind": "trees", "library": library, "version": version, "member": member}

    def _users_own(self, value: Any) -> Any:
        if hasattr(value, "fit"):
            return self.write(AbsentLearner(type(value).__name__))
        if callable(value):
            return {"kind": "function", "name": self._function_name(value)}
        if isinstance(value, pd.Interval):
            # A level made by pandas.cut. Levels are matched by their text.
            return str(value)
        raise TypeError(
            f"cannot save a {type(value).__module__}.{type(value).__qualname__}: a file holds only "
            "plain values and the types in boostdml.saving.registry; write your own loss or "
            "target with Custom"
        )

    def _function_name(self, function: Callable[..., Any]) -> str:
        """Its own name, numbered if another function has it too, as lambdas do."""
        named = getattr(function, "func", function)
        name = own = str(getattr(named, "__name__", type(named).__name__))
        copies = 1
        while self.functions.setdefault(name, function) != function:
            copies += 1
            name = f"{own} #{copies}"
        return name

    def _set_aside(self, folder: str, suffix: str, content: bytes) -> str:
        name = f"{folder}/{len(self.members)}.{suffix}"
        self.members[name] = content
        return name


def _is_container(value: Any) -> bool:
    plain = list | tuple | set | frozenset | range | Mapping | KeysView
    return isinstance(value, plain | np.ndarray | pd.Index | pd.Series)


def _refuse_rows(setting: Any) -> None:
    """Such values also show in the target's name, so leaving out the field would not hide them."""
    for column, value in setting.items() if isinstance(setting, Mapping) else ():
        if np.ndim(value):
            raise ValueError(
                f"at= sets {column!r} to a value for each row, and a saved model holds no rows; "
                f"put the values in a column, and use Policy({column!r}, that_column)"
            )
