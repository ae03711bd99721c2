"""The bytes that workers send each other: JSON and plain numbers, which cannot run code."""

from __future__ import annotations

import json
from decimal import Decimal
from typing import Any

import numpy as np

_HEAD = np.dtype("<u8")
_KINDS = "biuf"


def encode(value: Any) -> bytes:
    """The length of a JSON description, that description, and then the arrays that it names."""
    arrays: list[bytes] = []

    def described(each: Any) -> Any:
        if isinstance(each, np.ndarray | np.generic) and each.dtype.kind in _KINDS:
            arrays.append(each.tobytes())
            return {"array": [each.dtype.str, each.shape]}
        if isinstance(each, tuple):
            return {"tuple": [*map(described, each)]}
        if isinstance(each, list):
            return [*map(described, each)]
        if isinstance(each, Decimal):
            return {"decimal": str(each)}
        if each is None or isinstance(each, str | int | float):
            return each
        raise TypeError(f"a value of type {type(each).__name__} cannot be sent between workers")

    text = json.dumps(described(value), separators=(",", ":")).encode()
    return b"".join([np.array(len(text), _HEAD).tobytes(), text, *arrays])


def decode(message: bytes) -> Any:
    position = _HEAD.itemsize + int(np.frombuffer(message, _HEAD, 1)[0])

    def restored(tagged: dict[str, Any]) -> Any:
        nonlocal position
        ((tag, content),) = tagged.items()
        if tag == "tuple":
            return tuple(content)
        if tag == "decimal":
            return Decimal(content)
        dtype, shape = np.dtype(content[0]), content[1]
        if dtype.kind not in _KINDS:
            raise ValueError(f"a worker sent an array of {dtype}, which holds no plain numbers")
        array = np.frombuffer(message, dtype, int(np.prod(shape)), position)
        position += array.nbytes
        return array.reshape(shape).copy()[()]

    return json.loads(message[_HEAD.itemsize : position], object_hook=restored)
