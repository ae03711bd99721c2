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
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import hyp2f1
from threadpoolctl import threadpool_limits

import boostdml as bd
from benchmarks import acic
from benchmarks.designs.survival import wide_subscribers
from benchmarks.designs.treatments import RIPPLES, SMOOTH
from benchmarks.peers import doubleml_effect, doubleml_table
from boostdml.targets import LifetimeValue, Survival
from examples.populations import Array, population
from examples.subscribers import PAPER, Subscribers
from objectives.trees import growers

EFFECTS = {
    "effect": replace(SMOOTH, n_features=20),
    "rough": replace(RIPPLES, n_features=20),
    "many_features": replace(SMOOTH, n_features=2_000),
}
WIDE, DISCOUNT_RATE = wide_subscribers(72), 0.01
RETENTION = {
    "paper": (PAPER, Survival(12)),
    "wide": (WIDE, Survival(72)),
    "wide_long": (wide_subscribers(720), Survival(720)),
    "curve": (WIDE, Survival(range(1, 73))),
    "lifetime_value": (WIDE, LifetimeValue(DISCOUNT_RATE)),
    "groups": (WIDE, Survival(72).by("group")),
}
"""Each design, with its target."""
FRESH_ROWS = 10_000
IMPORTS = {
    "xgboost": ["xgboost", "scipy.interpolate"],
    "lightgbm": ["lightgbm", "scipy.interpolate"],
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
    threads: int = 1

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


def time_effect(case: Case, seed: int) -> dict[str, float]:
    design = EFFECTS[case.design]
    table, figures = design.draw(np.random.default_rng(seed), case.rows), {}
    with stopwatch(figures):
        if case.arm == "doubleml":
            found = doubleml_effect(design, table, seed=seed, threads=case.threads)
        else:
            model = bd.AutoDML(**design.arguments(), **_settings(case, seed))
            found = model.fit(table).summary().iloc[0]
    error = found["estimate"] - design.truths()["effect"]
    return figures | {"error": error, "std_error": found["std_error"]}


def time_acic(case: Case, seed: int, folder: Path) -> dict[str, float]:
    """The seed picks the table. Errors are in standard deviations of its outcome."""
    features = pd.read_csv(folder / "acic2016_features.csv.gz")
    tables = [own for _, own in pd.read_csv(folder / "acic2016_outcomes.csv.gz").groupby("setting")]
    # A stride, since neighbouring settings are alike.
    outcomes, figures = tables[13 * seed % len(tables)], dict[str, float]()
    table = features.assign(treated=outcomes["z"].to_numpy(), y=outcomes["y"].to_numpy())
    with stopwatch(figures):
        if case.arm == "doubleml":
            found = doubleml_table(
                table, list(features), seed=seed, threads=case.threads, score="ATTE"
            )
        else:
            question = bd.losses.SquaredError("y"), bd.targets.Effect("treated", among="treated")
            model = bd.AutoDML(*question, list(features), **_settings(case, seed))
            found = model.fit(table).summary().iloc[0]
    error, spread = found["estimate"] - acic.truths(outcomes)["treated"], table["y"].std()
    return figures | {"error": error / spread, "std_error": found["std_error"] / spread}


def time_retention(case: Case, seed: int) -> dict[str, float]:
    """A target with several estimates is judged by its last."""
    design, target = RETENTION[case.design]
    horizon = target.horizon if case.design in ("paper", "wide_long") else 72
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
        loss = bd.losses.BetaGeometric("time", "event")
        table["group"], fresh["group"] = (np.arange(len(each)) % 10 for each in (table, fresh))
        model = bd.AutoDML(loss, target, design.features, **_settings(case, seed))
        with stopwatch(figures):
            found = model.fit(table).summary().iloc[-1]
        estimate, figures["std_error"] = found["estimate"], found["std_error"]
        predicted = model.predict(fresh, target=Survival(horizon)).to_numpy()
    row_errors = predicted[:, 0] - design.row_survival(fresh, horizon)
    is_value = isinstance(target, LifetimeValue)
    error = estimate - (_lifetime_value(design) if is_value else design.mean_survival(horizon))
    return figures | {"error": error, "row_rmse": np.sqrt(np.mean(row_errors**2))}


def _lifetime_value(design: Subscribers) -> float:
    """By Fader and Hardie's closed form."""
    x = population()
    alpha, beta = np.exp(
        [design.log_shapes(x, np.full(x.shape[1], a)) for a in (0.0, 1.0)]
    ).swapaxes(0, 1)
    control, treated = hyp2f1(1, beta, alpha + beta, 1 / (1 + DISCOUNT_RATE))
    return float(np.mean(control + design.propensity(x) * (treated - control)))


def _settings(case: Case, seed: int) -> dict[str, Any]:
    return {"learner": case.arm, "random_state": seed, "n_jobs": case.threads, "progress": False}


def _matrix(table: pd.DataFrame, features: list[str]) -> Array:
    return table[features].to_numpy(float)


def measure(case: Case, seed: int, folder: Path) -> dict[str, float]:
    for module in IMPORTS[case.arm]:
        importlib.import_module(module)
    with threadpool_limits(case.threads):
        if case.design == "acic":
            return time_acic(case, seed, folder)
        return (time_effect if case.design in EFFECTS else time_retention)(case, seed)
