"""A result whose values for each row stay on the workers that computed them."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import dask
import dask.dataframe
import pandas as pd

from boostdml.distributed.worker import WorkerFit
from boostdml.inference.result import Result
from boostdml.inference.rows import RowResults

_BY_ROW = ("influence", "theta", "representer", "nuisances", "folds")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ClusterResult(Result):
    parts: tuple[Any, ...]
    """The future of each worker's fitted model, in the order of the rows."""
    blanks: dict[str, pd.DataFrame]
    """Each field that has a value for each row, without any rows."""

    @classmethod
    def of(cls, result: Result, parts: list[Any], blanks: dict[str, pd.DataFrame]) -> ClusterResult:
        return cls(**_common_fields(result), parts=tuple(parts), blanks=blanks)

    def _by_row(self, name: str) -> Any:
        frames = [dask.delayed(_field)(part, name) for part in self.parts]
        # Dask would turn an index of text into Arrow's type, and a MultiIndex of columns with it.
        with dask.config.set({"dataframe.convert-string": False}):
            return dask.dataframe.from_delayed(frames, self.blanks[name], verify_meta=False)

    influence = property(lambda self: self._by_row("influence"))
    theta = property(lambda self: self._by_row("theta"))
    representer = property(lambda self: self._by_row("representer"))
    nuisances = property(lambda self: self._by_row("nuisances"))
    folds = property(lambda self: self._by_row("folds"))

    def _rows(self) -> RowResults:
        raise ValueError(
            "this needs every row's values in memory, and a fit on a Dask DataFrame leaves them "
            "on the workers; compute what you need from result_.representer"
        )

    def _portable(self) -> Result:
        return Result(**_common_fields(self))

    def __reduce__(self) -> tuple[Any, ...]:
        # A future means nothing away from its cluster, so a copy is like a loaded result.
        return Result, tuple(_common_fields(self).values())


def blanks_of(part: WorkerFit) -> dict[str, pd.DataFrame]:
    # Taken by position, because an empty slice would keep all the rows alive behind it.
    return {name: _field(part, name).take([]) for name in _BY_ROW}


def _field(part: WorkerFit, name: str) -> pd.DataFrame:
    return getattr(part.result, name)


def _common_fields(result: Result) -> dict[str, Any]:
    return {each.name: getattr(result, each.name) for each in fields(Result)}
