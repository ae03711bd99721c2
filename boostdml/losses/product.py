"""Several losses on the same rows, each with its own outputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from boostdml.data.sample import Sample
from boostdml.data.table import nearest
from boostdml.losses.base import Loss
from boostdml.targets.scope import Scope
from objectives.base import Array


@dataclass(frozen=True, repr=False)
class Product(Loss):
    """The sum of named losses. A target picks one with ``part=``, or reads several at once.

    The sum separates, so each part is fitted alone on the same folds, in its own units.

    An output is named "part", or "part.output" if the part has several. Each part has its own
    missing outcomes. Products do not nest.
    """

    parts: Mapping[str, Loss]

    def __post_init__(self) -> None:
        if not isinstance(self.parts, Mapping) or not self.parts:
            raise TypeError(f"Product takes {{name: loss}}, not {self.parts!r}")
        for name, part in self.parts.items():
            if not isinstance(name, str) or not name or "." in name:
                raise ValueError(f"a part's name must be text without a dot, not {name!r}")
            if not isinstance(part, Loss) or isinstance(part, Product):
                raise TypeError(f"part {name!r} must be a loss other than a Product: {part!r}")

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(
            name if len(part.output_names) == 1 else f"{name}.{output}"
            for name, part in self.parts.items()
            for output in part.output_names
        )

    @property
    def has_nuisances(self) -> bool:
        return any(part.has_nuisances for part in self.parts.values())

    def leaves(self) -> Mapping[str, Loss]:
        return self.parts

    def part(self, name: str | None) -> tuple[Loss, slice]:
        start = 0
        for own, part in self.parts.items():
            if own == name:
                return part, slice(start, start + len(part.output_names))
            start += len(part.output_names)
        fault = "the target must name a part=" if name is None else f"there is no part {name!r}"
        raise ValueError(f"under a Product loss, {fault}; {nearest(name, self.parts)}")

    def strata(self, sample: Sample) -> list[Array]:
        return [each for part in self.parts.values() for each in part.strata(sample)]

    def rehearse(self, scope: Scope) -> None:
        for part in self.parts.values():
            part.rehearse(scope)

    def refuse_setting(self, column: str) -> None:
        for part in self.parts.values():
            part.refuse_setting(column)

    def own_columns(self) -> list[str]:
        return [name for part in self.parts.values() for name in part.own_columns()]

    def outcome_columns(self) -> list[str]:
        return [name for part in self.parts.values() for name in part.outcome_columns()]

    def named_columns(self) -> list[str]:
        return [name for part in self.parts.values() for name in part.named_columns()]
