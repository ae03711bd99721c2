"""Which features may interact, for each output of a model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from boostdml.data.table import nearest
from objectives.base import Array

NAMES = ("full", "additive", "linear")


@dataclass(frozen=True)
class Block:
    """Outputs that share one structure."""

    outputs: tuple[int, ...]
    groups: tuple[tuple[int, ...], ...]
    """Sets of features that may interact. Every feature is in at least one."""
    linear: bool = False

    def allows(self, features: Iterable[int]) -> bool:
        wanted = set(features)
        return not wanted or any(wanted.issubset(group) for group in self.groups)


@dataclass(frozen=True)
class Structure:
    blocks: tuple[Block, ...]
    n_features: int
    mixes_outputs: bool = True
    """Whether whitening may rotate the outputs of a block, or only scale them."""

    @classmethod
    def parse(cls, spec: Any, features: Sequence[str], outputs: Sequence[str]) -> Structure:
        by_output = spec if isinstance(spec, Mapping) else dict.fromkeys(outputs, spec)
        for name in by_output:
            if not any(_names(name, output) for output in outputs):
                raise ValueError(f"structure names no output {name!r}; {nearest(name, outputs)}")
        shared: dict[tuple[tuple[tuple[int, ...], ...], bool], list[int]] = {}
        for index, output in enumerate(outputs):
            matches = [name for name in by_output if _names(name, output)]
            if not matches:
                raise ValueError(f"structure says nothing of the output {output!r}; add it")
            own = by_output[max(matches, key=len)]
            linear = (isinstance(own, str) and own == "linear") or not features
            shared.setdefault((_groups(own, features), linear), []).append(index)
        blocks = (Block(tuple(outputs), *shape) for shape, outputs in shared.items())
        return cls(tuple(blocks), len(features))

    def part(self, outputs: slice) -> Structure:
        """The structure of some consecutive outputs, counted from the first of them."""
        wanted = range(outputs.start, outputs.stop)
        blocks = (
            replace(block, outputs=tuple(wanted.index(at) for at in block.outputs if at in wanted))
            for block in self.blocks
        )
        return Structure(tuple(block for block in blocks if block.outputs), self.n_features)

    def lets_interact(self, *features: int) -> bool:
        return any(not block.linear and block.allows(features) for block in self.blocks)

    def outputs_allowing(self, features: set[int], *, is_line: bool) -> Array:
        """Marks the outputs that may hold a term in some features."""
        allowed = np.zeros(self.n_outputs, dtype=bool)
        for block in self.blocks:
            allowed[list(block.outputs)] = is_line if block.linear else block.allows(features)
        return allowed

    @property
    def n_outputs(self) -> int:
        return sum(len(block.outputs) for block in self.blocks)

    @property
    def is_linear(self) -> bool:
        return all(block.linear for block in self.blocks)

    @property
    def is_full(self) -> bool:
        everything = range(self.n_features)
        return all(not block.linear and block.allows(everything) for block in self.blocks)


def is_auto(spec: Any) -> bool:
    return isinstance(spec, str) and spec == "auto"


def restricted(spec: Any, features: Sequence[str]) -> Any:
    """A user's valid structure, for a model that has only some of the columns that it names."""
    if isinstance(spec, str):
        return spec
    if isinstance(spec, Mapping):
        return {output: restricted(own, features) for output, own in spec.items()}
    return [[name for name in group if name in features] for group in spec]


def _names(name: str, output: str) -> bool:
    """An output is named in full, or by the part of a product that holds it."""
    return output == name or output.startswith(f"{name}.")


def _groups(spec: Any, features: Sequence[str]) -> tuple[tuple[int, ...], ...]:
    if isinstance(spec, str):
        if spec not in NAMES:
            raise ValueError(f"unknown structure {spec!r}; {nearest(spec, (*NAMES, 'auto'))}")
        spec = [features] if spec == "full" else []
    if not isinstance(spec, list | tuple) or not all(isinstance(g, list | tuple) for g in spec):
        raise ValueError(
            f"structure {spec!r} is neither a name nor a list of lists of features, such as "
            "[['age', 'plan'], ['region']]"
        )
    for name in (name for group in spec for name in group if name not in features):
        raise ValueError(f"structure groups {name!r}, not a feature; {nearest(name, features)}")
    groups = {tuple(sorted({features.index(name) for name in group})) for group in spec if group}
    grouped = {feature for group in groups for feature in group}
    return tuple(sorted(groups | {(at,) for at in range(len(features)) if at not in grouped}))
