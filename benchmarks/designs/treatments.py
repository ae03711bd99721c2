"""Average effects of a confounded binary treatment, each design hard in its own way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtri

import boostdml as bd
from benchmarks.designs.problem import Problem
from examples.populations import (
    Array,
    as_table,
    draw_binary,
    draw_features,
    feature_names,
    population,
)

CLUSTER_SIZE = 10
N_LEVELS = 60


def normal_noise(generator: np.random.Generator, mean: Array) -> Array:
    return generator.normal(mean)


@dataclass(frozen=True)
class Observational:
    propensity: Callable[[Array], Array]
    baseline: Callable[[Array], Array]
    effect: Callable[[Array], Array]
    n_features: int = 5
    outcome: Callable[[np.random.Generator, Array], Array] = normal_noise
    """Draws around the mean."""
    recorded: Callable[[Array], pd.DataFrame] = as_table
    """The features as the analyst sees them."""
    clustered: bool = False
    selection: Callable[[Array], Array] | None = None
    """The chance that a row is sampled, given its outcome."""

    @property
    def features(self) -> list[str]:
        return feature_names(self.n_features)

    @property
    def binary(self) -> bool:
        return self.outcome is draw_binary

    def draw(self, generator: np.random.Generator, rows: int) -> pd.DataFrame:
        if self.selection is None:
            return self._draw_everyone(generator, rows)
        batches: list[pd.DataFrame] = []
        while sum(map(len, batches)) < rows:
            batch = self._draw_everyone(generator, rows)
            chance = self.selection(batch["y"].to_numpy())
            batches.append(batch.assign(weight=1 / chance)[generator.random(rows) < chance])
        return pd.concat(batches, ignore_index=True).head(rows)

    def _draw_everyone(self, generator: np.random.Generator, rows: int) -> pd.DataFrame:
        x = draw_features(generator, rows, self.n_features)
        columns, shock, own_effect = {}, 0.0, 0.0
        if self.clustered:
            # A cluster shares a confounder, a level and a response to the treatment.
            cluster = columns["cluster"] = np.arange(rows) // CLUSTER_SIZE
            x[0] = x[0, cluster]
            shock, own_effect = generator.normal(0, 0.7, (2, rows))[:, cluster]
        treated = draw_binary(generator, self.propensity(x))
        mean = self.baseline(x) + shock + treated * (self.effect(x) + own_effect)
        outcome = self.outcome(generator, mean)
        return self.recorded(x).assign(treated=treated.astype(int), y=outcome, **columns)

    def truths(self) -> dict[str, float]:
        return {"effect": float(np.mean(self.effect(population())))}

    def arguments(self) -> dict[str, Any]:
        return {
            "loss": bd.losses.Logistic("y") if self.binary else bd.losses.SquaredError("y"),
            "target": bd.targets.Effect("treated"),
            "features": self.features,
            "clusters": "cluster" if self.clustered else None,
            "weights": None if self.selection is None else "weight",
        }

    @property
    def problem(self) -> Problem:
        return Problem(self.draw, self.arguments, self.truths)


SMOOTH = Observational(
    propensity=lambda x: expit(0.8 * np.sin(2.5 * x[0]) + x[1] ** 2 - 0.5 * x[2] - 0.3),
    baseline=lambda x: np.sin(2.5 * x[0]) + 1.5 * x[1] ** 2 + 0.5 * np.exp(x[2]) + x[0] * x[3] / 2,
    effect=lambda x: 1 + 0.5 * x[0] + 0.5 * np.cos(3 * x[1]),
)

JUMPS = Observational(
    propensity=lambda x: 0.2 + 0.35 * (x[0] > 0.25) + 0.25 * (np.abs(x[1]) < 0.4),
    baseline=lambda x: 2.0 * (x[0] > 0.25) + (np.abs(x[1]) < 0.4) * (1.0 + (x[2] > 0)),
    effect=lambda x: 0.5 + (x[2] > -0.5),
)

# Neither feature alone says anything of the treatment or the outcome.
PURE_INTERACTION = Observational(
    propensity=lambda x: expit(2.5 * x[0] * x[1]),
    baseline=lambda x: 3 * x[0] * x[1],
    effect=lambda x: np.ones_like(x[0]),
    n_features=20,
)

NOISE_FEATURES = Observational(
    propensity=lambda x: expit(x[0] - 0.8 * np.abs(x[1]) + 0.5 * x[2] + 0.4),
    baseline=lambda x: 1.5 * x[0] - 2 * np.abs(x[1]) + np.sin(2 * x[2]),
    effect=lambda x: 1 + 0.5 * x[2],
    n_features=53,
)


def _corners(x: Array) -> Array:
    two_way = 2.0 * (x[0] > 0) * (x[1] > 0.2)
    return two_way - 1.5 * (x[2] < -0.3) * (x[3] > 0) * (x[0] < 0.5) + (x[4] > 0.5)


def _normal(uniform: Array) -> Array:
    return ndtri((uniform + 1) / 2)


def _ripples(x: Array) -> Array:
    z = _normal(x[:4])
    return np.sin(2 * z[0] * z[1]) + np.sin(3 * z[2]) + np.abs(z[3])


# In these two, one function that is hard to learn drives both the treatment and the outcome, so
# whatever the model misses of it is left as confounding.
CORNERS = Observational(
    propensity=lambda x: expit(0.8 * _corners(x) - 0.3),
    baseline=_corners,
    effect=lambda x: 1.0 + (x[1] > 0),
    n_features=8,
)

RIPPLES = Observational(
    propensity=lambda x: expit(0.8 * _ripples(x) - 0.6),
    baseline=lambda x: 1.5 * _ripples(x),
    effect=lambda x: np.ones_like(x[0]),
    recorded=lambda x: as_table(_normal(x)),
)


def _student(uniform: Array) -> Array:
    return stats.t.ppf((uniform + 1) / 2, df=2)


HEAVY_TAILS = Observational(
    propensity=lambda x: expit(np.tanh(_student(x[0])) + 0.6 * x[1]),
    baseline=lambda x: np.arcsinh(_student(x[0])) + 0.5 * np.arcsinh(_student(x[1])),
    effect=lambda x: 1 + 0.5 * x[1],
    outcome=lambda generator, mean: mean + generator.standard_t(3, len(mean)),
    recorded=lambda x: as_table(np.vstack([_student(x[:2]), np.exp(2 * _normal(x[2:]))])),
)

WEAK_OVERLAP = replace(SMOOTH, propensity=lambda x: expit(3 * x[0] + 2 * x[1] ** 2 - 0.7))

ALWAYS_TREATED = replace(SMOOTH, propensity=lambda x: np.where(x[0] > 1 / 3, 1, expit(x[1])))


def _rare_risk(x: Array, treated: float) -> Array:
    return expit(-4 + 0.8 * x[0] + x[1] ** 2 + 0.5 * treated)


RARE_OUTCOME = Observational(
    propensity=SMOOTH.propensity,
    baseline=lambda x: _rare_risk(x, 0),
    effect=lambda x: _rare_risk(x, 1) - _rare_risk(x, 0),
    outcome=draw_binary,
)

CLUSTERS = replace(SMOOTH, clustered=True)

BIASED_SAMPLE = replace(SMOOTH, selection=lambda outcome: 0.2 + 0.7 * expit(2 * (outcome - 2)))


def _level(uniform: Array) -> Array:
    """Squared, so that a few levels are common and most are rare."""
    return np.floor(N_LEVELS * ((uniform + 1) / 2) ** 2)


def _level_effect(uniform: Array) -> Array:
    """Scrambled, so that the order of the levels is no help."""
    return np.sin(_level(uniform) ** 2)


MANY_LEVELS = Observational(
    propensity=lambda x: expit(0.9 * _level_effect(x[0]) + 0.6 * x[1]),
    baseline=lambda x: 1.2 * _level_effect(x[0]) + np.sin(2 * x[1]),
    effect=lambda x: 1 + 0.4 * _level_effect(x[0]),
    recorded=lambda x: as_table(x).assign(x1=[f"store {level:.0f}" for level in _level(x[0])]),
)


def _with_blanks(x: Array) -> Array:
    """The first two features are each blank in a quarter of rows, chosen by their far digits."""
    blank = np.modf(np.abs(x[:2]) * 1e4)[0] < 0.25
    return np.vstack([np.where(blank, np.nan, x[:2]), x[2:]])


def _filled(x: Array) -> Array:
    """A blank acts as a value of its own, so the recorded features hold every confounder."""
    return np.nan_to_num(_with_blanks(x), nan=0.8)


MISSING_VALUES = Observational(
    propensity=lambda x: expit(_filled(x)[0] - 0.8 * _filled(x)[1] ** 2 + 0.4 * x[2]),
    baseline=lambda x: 1.5 * _filled(x)[0] - 1.5 * _filled(x)[1] ** 2 + np.sin(2 * x[2]),
    effect=lambda x: 1 + 0.5 * _filled(x)[0],
    recorded=lambda x: as_table(_with_blanks(x)),
)
