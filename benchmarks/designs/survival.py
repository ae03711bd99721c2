"""Retention designs: non-linear beta-geometrics, and hazards that no beta-geometric has."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit

import boostdml as bd
from benchmarks.designs.problem import Problem
from examples.populations import (
    Array,
    additive_basis,
    as_table,
    draw_features,
    feature_names,
    population,
)
from examples.subscribers import Subscribers, hazard_and_slope, survival

HORIZON = 12


@dataclass(frozen=True)
class Hazards:
    """Subscribers with any hazard. The truth is the target at the loss's minimiser."""

    hazard: Callable[[Array, int], Array]
    """From the features and the period."""
    n_features: int = 3
    periods: int = 6

    @property
    def features(self) -> list[str]:
        return feature_names(self.n_features)

    def draw(self, generator: np.random.Generator, rows: int) -> pd.DataFrame:
        x = draw_features(generator, rows, self.n_features)
        hazards = np.array([self.hazard(x, period + 1) for period in range(self.periods)])
        leaves = generator.random(hazards.shape) < hazards
        event = leaves.any(axis=0)
        time = np.where(event, leaves.argmax(axis=0) + 1, self.periods)
        return as_table(x).assign(time=time, event=event.astype(int))

    def _life_table(self, x: Array) -> Iterator[tuple[int, Array, Array]]:
        """Each period, the share at risk in it, and the share that leaves."""
        at_risk = np.ones(x.shape[1])
        for period in range(1, self.periods + 1):
            leaving = at_risk * self.hazard(x, period)
            yield period, at_risk, leaving
            at_risk = at_risk - leaving

    def geometric_survival(self, horizon: int) -> float:
        """For hazards that never fall: the unrestricted minimiser is then the geometric limit."""
        _, at_risk, leaving = zip(*self._life_table(population()), strict=True)
        return float(np.mean((1 - sum(leaving) / sum(at_risk)) ** horizon))

    def additive_survival(self, horizon: int, *, degree: int = 8) -> float:
        """Mean survival under the additive beta-geometric with the least expected loss."""
        x = population(13)[: self.n_features]
        basis, life_table = additive_basis(x, degree), list(self._life_table(x))

        def expected_loss(coefficients: Array) -> tuple[float, Array]:
            shapes = coefficients.reshape(2, -1) @ basis.T
            loss, gradient = 0.0, np.zeros_like(shapes)
            for period, at_risk, leaving in life_table:
                hazard, slope = hazard_and_slope(*shapes, period)
                loss -= np.mean(leaving * np.log(hazard) + (at_risk - leaving) * np.log1p(-hazard))
                gradient += (at_risk * hazard - leaving) * slope
            return loss, (gradient @ basis).ravel() / len(basis)

        start = np.zeros(2 * basis.shape[1])
        found = minimize(expected_loss, start, jac=True, method="BFGS", options={"gtol": 1e-7})
        if not found.success:
            raise RuntimeError(f"the expected loss has no minimiser in reach: {found.message}")
        return float(np.mean(survival(*found.x.reshape(2, -1) @ basis.T, horizon)))


def _arguments(design: Subscribers | Hazards, target: Any, structure: str) -> dict[str, Any]:
    loss = bd.losses.BetaGeometric(time="time", event="event")
    return {"loss": loss, "target": target, "features": design.features, "structure": structure}


def survival_problem(
    design: Subscribers | Hazards, truth: Callable[[int], float], structure: str = "additive"
) -> Problem:
    return Problem(
        design.draw,
        lambda: _arguments(design, bd.targets.Survival(HORIZON), structure),
        lambda: {"survival": truth(HORIZON)},
        targets=("survival",),
    )


def effect_problem(design: Subscribers) -> Problem:
    def arguments() -> dict[str, Any]:
        effect = bd.targets.Effect("treated", of=bd.targets.Survival(HORIZON))
        return _arguments(design, effect, "additive")

    return Problem(design.draw, arguments, lambda: {"effect": design.survival_effect(HORIZON)})


def band_problem(design: Subscribers, horizons: Sequence[int]) -> Problem:
    names = {f"survival to {horizon}": horizon for horizon in horizons}
    return Problem(
        design.draw,
        lambda: _arguments(design, bd.targets.Survival(list(horizons)), "additive"),
        lambda: {name: design.mean_survival(horizon) for name, horizon in names.items()},
        targets=tuple(names),
        simultaneous=True,
    )


CURVED = Subscribers(
    log_shapes=lambda x, treated: (
        -0.5 + 0.7 * np.sin(3 * x[0]) + 0.8 * x[1] ** 2 - 0.4 * treated,
        0.6 + 0.6 * np.cos(3 * x[2]) - 0.5 * x[0],
    ),
    propensity=lambda x: expit(np.sin(3 * x[0]) + x[1] ** 2 - 0.3),
)

JUMP = Subscribers(
    log_shapes=lambda x, treated: (
        -0.8 + 1.0 * (x[0] > 0.2) + 0.6 * np.abs(x[1]) + 0.3 * treated,
        0.9 - 0.8 * (x[2] > -0.3) + 0.4 * x[1],
    ),
    propensity=lambda x: expit(1.2 * (x[0] > 0.2) - 0.6 * x[2] - 0.5),
)

RANDOM_CENSORING = replace(CURVED, periods=10, dropout=lambda x: expit(-1.7 + x[0] + 0.5 * x[2]))


def _risk(x: Array) -> Array:
    return 0.6 * x[0] + 0.5 * np.sin(2 * x[1]) - 0.5 * x[2] ** 2


FLAT_HAZARD = Hazards(lambda x, period: expit(-2 + _risk(x)))
RISING_HAZARD = Hazards(lambda x, period: expit(-2.6 + _risk(x) + 0.25 * (period - 1)))

# An introductory price ends in the third period.
WRONG_HAZARD = Hazards(
    lambda x, period: expit(-0.7 + _risk(x) - 0.8 * np.log(period) + 0.8 * (period == 3))
)


def _interacting_hazard(x: Array, period: int) -> Array:
    log_alpha = -0.3 + _risk(x) + 1.2 * x[0] * x[1]
    return hazard_and_slope(log_alpha, 0.7 + 0.4 * x[2] - x[1] * x[2], period)[0]


# Beta-geometric in every row, but not additive.
WRONG_STRUCTURE = Hazards(_interacting_hazard)


def wide_subscribers(periods: int) -> Subscribers:
    """Thirty features. The clock follows ``periods``, so as many leave whatever it is."""
    return Subscribers(
        log_shapes=lambda x, treated: (
            -0.3 + 0.6 * np.sin(2 * x[0]) + 0.5 * x[1] ** 2 + 0.4 * x[2] * x[3] - 0.3 * treated,
            np.log(periods / 6) + 0.7 * x[4] - 0.6 * (x[5] > 0),
        ),
        propensity=lambda x: expit(x[0] - x[4]),
        n_features=30,
        periods=periods,
        dropout=lambda x: np.full(x.shape[1], 1 / periods),
    )
