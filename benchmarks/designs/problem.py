"""A population, the question put to it, and the true answer."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import boostdml as bd
from examples.simulation import Cell, Estimate, estimates_of, fit_options


@dataclass(frozen=True)
class Problem:
    draw: Callable[[np.random.Generator, int], pd.DataFrame]
    arguments: Callable[[], dict[str, Any]]
    """The estimator's loss, target, features and so on."""
    truths: Callable[[], Mapping[str, float]]
    targets: tuple[str, ...] = ("effect",)
    """The keys of ``truths``, in the order of the summary's rows."""
    simultaneous: bool = False

    def estimate(
        self, generator: np.random.Generator, rows: int, *, sieve: bool = False, **settings: Any
    ) -> list[Estimate]:
        table = self.draw(generator, rows)
        estimator = bd.AutoSieve if sieve else bd.AutoDML
        model = estimator(**self.arguments() | settings | fit_options(generator)).fit(table)
        shown = {"simultaneous": True} if self.simultaneous else {"method": "all"}
        return estimates_of(model, self.targets, **shown)

    def cells(
        self, design: str, arm: str, replications: Mapping[int, int], **settings: Any
    ) -> list[Cell]:
        run = partial(self.estimate, **settings)
        return [Cell(design, arm, *each, run, self.truths) for each in replications.items()]


def headline(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of the method that a user gets by default."""
    return table[~table["method"].isin(["plugin", "one_step", "stabilized"])]
