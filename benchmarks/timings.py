"""One timed fit, with its accuracy and peak memory. Each is meant to have a process to itself."""

from __future__ import annotations

import importlib
import resource
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import boostdml as bd
from benchmarks.designs.survival import wide_subscribers
from benchmarks.designs.treatments import RIPPLES, SMOOTH
from benchmarks.peers import doubleml_effect
from examples.populations import Array
from examples.subscribers import PAPER
from objectives.trees import growers

EFFECTS = {"effect": replace(SMOOTH, n_features=20), "rough": replace(RIPPLES, n_features=20)}
RETENTION = {
    "paper": (PAPER, 12),
    "wide": (wide_subscribers(72), 72),
    "wide_long": (wide_subscribers(720), 720),
}
"""Each design, with its horizon."""
FRESH_ROWS = 10_000
IMPORTS = {
    "xgboost": ["xgboost"],
    "lightgbm": ["lightgbm"],
    "doubleml": ["doubleml", "lightgbm"],
    "gbnet": ["gbnet.models.survival.discrete_survival", "xgboost"],
}
"""Loaded before the clock starts. Our two back ends are arms named after their boosters."""
BOOSTER_CALLS = (
    (growers.XGBoostGrower, "__init__"),
    (growers.XGBoostGrower, "grow"),
    (growers.XGBoostTrees, "predict"),
    (growers.LightGBMGrower, "__init__"),
    (growers.LightGBMGrower, "grow"),
    (growers.LightGBMTrees, "predict"),
)


@dataclass(frozen=True)
class Case:
    design: str
    arm: str
    rows: int

    @property
    def name(self) -> str:
        return f"{self.design}/{self.arm}/{self.rows}"


@contextmanager
def stopwatch(figures: dict[str, float]) -> Iterator[None]:
    """Puts the block's time, its share inside our boosters and the peak memory in ``figures``."""
    inside: defaultdict[str, float] = defaultdict(float)

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            began = time.perf_counter()
            result = method(*arguments, **keywords)
            inside[method.__name__] += time.perf_counter() - began
            return result

        return call

    with ExitStack() as patches:
        for owner, name in BOOSTER_CALLS:
            patches.enter_context(patch.object(owner, name, timed(getattr(owner, name))))
        began, cpu_began = time.perf_counter(), time.process_time()
        yield
        figures["seconds"] = time.perf_counter() - began
        figures["cpu_seconds"] = time.process_time() - cpu_began
    if inside:
        figures["booster_share"] = sum(inside.values()) / figures["seconds"]
        figures["binning_share"] = inside["__init__"] / figures["seconds"]
    # macOS counts bytes, and Linux kibibytes.
    unit = 1 if sys.platform == "darwin" else 1024
    figures["peak_gib"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def time_effect(case: Case, seed: int, threads: int) -> dict[str, float]:
    design = EFFECTS[case.design]
    table, figures = design.draw(np.random.default_rng(seed), case.rows), {}
    with stopwatch(figures):
        if case.arm == "doubleml":
            found = doubleml_effect(design, table, seed=seed, threads=threads)
        else:
            model = bd.AutoDML(**design.arguments(), **_settings(case, seed, threads))
            found = model.fit(table).summary().iloc[0]
    error = found["estimate"] - design.truths()["effect"]
    return figures | {"error": error, "std_error": found["std_error"]}


def time_retention(case: Case, seed: int, threads: int) -> dict[str, float]:
    design, horizon = RETENTION[case.design]
    generator, figures = np.random.default_rng(seed), {}
    table, fresh = design.draw(generator, case.rows), design.draw(generator, FRESH_ROWS)
    if case.arm == "gbnet":
        peer = importlib.import_module(IMPORTS["gbnet"][0]).BetaSurvivalModel()
        with stopwatch(figures):
            peer.fit(
                _matrix(table, design.features), {k: table[k].to_numpy() for k in ("time", "event")}
            )
        estimate = peer.predict_survival(_matrix(table, design.features), [horizon]).mean()
        predicted = peer.predict_survival(_matrix(fresh, design.features), [horizon])
    else:
        loss, target = bd.losses.BetaGeometric("time", "event"), bd.targets.Survival(horizon)
        model = bd.AutoDML(loss, target, design.features, **_settings(case, seed, threads))
        with stopwatch(figures):
            found = model.fit(table).summary().iloc[0]
        estimate, figures["std_error"] = found["estimate"], found["std_error"]
        predicted = model.predict(fresh, target=target).to_numpy()
    row_errors = predicted[:, 0] - design.row_survival(fresh, horizon)
    error = estimate - design.mean_survival(horizon)
    return figures | {"error": error, "row_rmse": np.sqrt(np.mean(row_errors**2))}


def _settings(case: Case, seed: int, threads: int) -> dict[str, Any]:
    return {"learner": case.arm, "random_state": seed, "n_jobs": threads, "progress": False}


def _matrix(table: pd.DataFrame, features: list[str]) -> Array:
    return table[features].to_numpy(float)


def measure(case: Case, seed: int, threads: int) -> dict[str, float]:
    for module in IMPORTS[case.arm]:
        importlib.import_module(module)
    with threadpool_limits(threads):
        return (time_effect if case.design in EFFECTS else time_retention)(case, seed, threads)
