"""JSON back to objects. It builds only plain values and the types of the registry."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from boostdml.errors import DataError
from boostdml.saving import boosters, registry
from boostdml.saving.absent import AbsentFunction
from boostdml.saving.writer import NUMERIC_KINDS

_ALTERED = "no release writes that in this format, so the file was altered; save the model again"


@dataclass
class Reader:
    members: Mapping[str, bytes]
    functions: Mapping[str, Callable[..., Any]]
    threads: int = 1
    absent: dict[str, AbsentFunction] = field(default_factory=dict)

    def read(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.read(each) for each in node]
        if not isinstance(node, dict):
            return node
        match node["kind"]:
            case "float":
                return float(node["text"])
            case "tuple":
                return tuple(self.read(node["items"]))
            case "set":
                return set(self.read(node["items"]))
            case "mapping":
                return dict(self.read(node["items"]))
            case "array":
                return self._array(node)
            case "frame":
                return pd.DataFrame(self.read(node["columns"]) or [], self.read(node["index"]))
            case "trees":
                content = self.members[node["member"]]
                return boosters.from_bytes(node["library"], content, node["version"], self.threads)
            case "function":
                name = node["name"]
                if name in self.functions:
                    return self.functions[name]
                return self.absent.setdefault(name, AbsentFunction(name))
            case "warning":
                return registered(node["type"], lambda each: issubclass(each, Warning))(
                    node["message"]
                )
            case "object":
                return self.build(registered(node["type"], is_dataclass), node["fields"])
        raise DataError(f"it holds an unknown kind of value, {node['kind']!r}; {_ALTERED}")

    def build(self, kind: type, saved: Mapping[str, Any]) -> Any:
        """Through the constructor, so that its checks run and its defaults fill any gaps."""
        known = inspect.signature(kind).parameters
        for name in (name for name in saved if name not in known):
            raise DataError(f"its {kind.__name__} has an unknown field, {name!r}; {_ALTERED}")
        return kind(**{name: self.read(each) for name, each in saved.items()})

    def _array(self, node: Mapping[str, Any]) -> np.ndarray:
        dtype = np.dtype(node["dtype"])
        if dtype.kind not in NUMERIC_KINDS:
            raise ValueError(f"an array of {dtype}")
        flat = np.frombuffer(self.members[node["member"]], dtype).astype(dtype.newbyteorder("="))
        return flat.reshape(node["shape"], order=node["order"])


def registered(name: str, is_expected: Callable[[type], bool]) -> type:
    if name not in registry.TYPES:
        raise DataError(f"it holds an unknown type, {name!r}; {_ALTERED}")
    if not is_expected(registry.TYPES[name]):
        raise ValueError(f"a {name} is out of place")
    return registry.TYPES[name]
