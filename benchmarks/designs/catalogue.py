"""One confounded, non-linear problem for every loss."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

import boostdml as bd
from benchmarks.designs.problem import Problem
from benchmarks.designs.survival import CURVED, effect_problem
from benchmarks.designs.treatments import SMOOTH
from examples.populations import Array, as_table, draw_binary, draw_features, population

QUANTILE = 0.75
SPREADS = np.array([0.8, 1.2])
"""Of the outcome among the controls and the treated, so that a quantile's effect is its own."""

Columns = Callable[[np.random.Generator, Array, Array], dict[str, Array]]
"""Further columns, from the features and the treatment."""

propensity, baseline, effect = SMOOTH.propensity, SMOOTH.baseline, SMOOTH.effect


def problem(
    columns: Columns,
    question: Callable[[], tuple[Any, Any]],
    truth: Callable[[Array], Array],
) -> Problem:
    """``question`` gives the loss and the target, and ``truth`` the values whose mean is sought."""

    def draw(generator: np.random.Generator, rows: int) -> pd.DataFrame:
        x = draw_features(generator, rows, SMOOTH.n_features)
        treated = draw_binary(generator, propensity(x))
        return as_table(x).assign(**{"treated": treated} | columns(generator, x, treated))

    def arguments() -> dict[str, Any]:
        loss, target = question()
        return {"loss": loss, "target": target, "features": SMOOTH.features}

    def truths() -> dict[str, float]:
        return {"mean": float(np.mean(truth(population())))}

    return Problem(draw, arguments, truths, targets=("mean",))


def no_outcome(generator: np.random.Generator, x: Array, treated: Array) -> dict[str, Array]:
    return {}


def continuous(generator: np.random.Generator, x: Array, treated: Array) -> dict[str, Array]:
    return {"y": generator.normal(baseline(x) + treated * effect(x), SPREADS[treated.astype(int)])}


def risk(x: Array, treated: Array | float) -> Array:
    return expit(0.6 * baseline(x) - 1.2 + 0.6 * treated * effect(x))


def binary(generator: np.random.Generator, x: Array, treated: Array) -> dict[str, Array]:
    return {"y": draw_binary(generator, risk(x, treated))}


def rate(x: Array, treated: Array | float) -> Array:
    return np.exp(0.4 * baseline(x) - 0.3 + 0.3 * treated * effect(x))


def counted(generator: np.random.Generator, x: Array, treated: Array) -> dict[str, Array]:
    exposure = generator.uniform(0.5, 2, len(treated))
    return {"y": generator.poisson(exposure * rate(x, treated)), "exposure": exposure}


def inverse_weighted(generator: np.random.Generator, x: Array, treated: Array) -> dict[str, Array]:
    """Horvitz and Thompson's pseudo-outcome, from a known propensity."""
    variance = propensity(x) * (1 - propensity(x))
    outcome = continuous(generator, x, treated)["y"]
    return {"y": outcome * (treated - propensity(x)) / variance, "precision": variance}


def compliance(x: Array) -> Array:
    return 0.55 + 0.2 * np.sin(2 * x[0])


def encouraged(generator: np.random.Generator, x: Array, offered: Array) -> dict[str, Array]:
    """The confounded column is the instrument, and a hidden reluctance confounds the uptake."""
    reluctance = generator.random(len(offered))
    took = (reluctance < 0.15 + offered * compliance(x)).astype(int)
    outcome = generator.normal(baseline(x) + took * effect(x) - 2 * reluctance)
    return {"offered": offered.astype(int), "treated": took, "y": outcome}


def local_effect(outcome: str, treatment: str, instrument: str) -> tuple[Any, Any]:
    """The loss and target of the local average treatment effect."""
    parts = {"outcome": bd.losses.SquaredError(outcome), "uptake": bd.losses.Logistic(treatment)}
    reduced, first = (
        bd.targets.Effect(instrument, of=bd.targets.Mean(part=name)) for name in parts
    )
    return bd.losses.Product(parts), reduced / first


def density_ratio(x: Array) -> Array:
    share = np.mean(propensity(x))
    return propensity(x) / (1 - propensity(x)) * (1 - share) / share


def normal_loss(theta: Array, row: Mapping[str, Array]) -> Array:
    return theta[:, 1] + 0.5 * (row["y"] - theta[:, 0]) ** 2 * np.exp(-2 * theta[:, 1])


def normal_quantile_effect(theta: Callable[..., Array], row: Mapping[str, Array]) -> Array:
    treated, control = theta(at={"treated": 1}), theta(at={"treated": 0})
    spread = np.exp(treated[:, 1]) - np.exp(control[:, 1])
    return treated[:, 0] - control[:, 0] + ndtri(QUANTILE) * spread


def quantile_effect(x: Array) -> Array:
    return effect(x) + ndtri(QUANTILE) * (SPREADS[1] - SPREADS[0])


def _effect_of(loss: Any) -> tuple[Any, Any]:
    return loss, bd.targets.Effect("treated")


def _mean_of(loss: Any) -> tuple[Any, Any]:
    return loss, bd.targets.Mean()


def _inverse_propensity() -> tuple[Any, Any]:
    # A representer's plain mean is known without data, so ask for its mean under treatment.
    treated_mean = bd.targets.Mean(at={"treated": 1})
    return bd.losses.Representer(treated_mean), treated_mean


def _custom() -> tuple[Any, Any]:
    loss = bd.losses.Custom(normal_loss, ["y"], ["mean", "log_spread"])
    return loss, bd.targets.Custom(normal_quantile_effect)


LOSSES = {
    "squared_error": problem(continuous, lambda: _effect_of(bd.losses.SquaredError("y")), effect),
    "logistic": problem(
        binary, lambda: _effect_of(bd.losses.Logistic("y")), lambda x: risk(x, 1) - risk(x, 0)
    ),
    "poisson": problem(
        counted,
        lambda: _effect_of(bd.losses.Poisson("y", exposure="exposure")),
        lambda x: rate(x, 1) - rate(x, 0),
    ),
    "quantile": problem(
        continuous, lambda: _effect_of(bd.losses.Quantile("y", QUANTILE)), quantile_effect
    ),
    "beta_geometric": effect_problem(CURVED),
    "r_learner": problem(continuous, lambda: _mean_of(bd.losses.RLearner("y", "treated")), effect),
    "dr_learner": problem(
        continuous, lambda: _mean_of(bd.losses.DRLearner("y", "treated")), effect
    ),
    "log_odds_ratio": problem(
        binary, lambda: _mean_of(bd.losses.LogOddsRatio("y", "treated")), lambda x: 0.6 * effect(x)
    ),
    "log_relative_risk": problem(
        binary,
        lambda: _mean_of(bd.losses.LogRelativeRisk("y", "treated")),
        lambda x: np.log(risk(x, 1) / risk(x, 0)),
    ),
    "driv": problem(
        encouraged, lambda: _mean_of(bd.losses.DRIV("y", "treated", "offered")), effect
    ),
    "pseudo_outcome": problem(
        inverse_weighted,
        lambda: _mean_of(bd.losses.PseudoOutcome("y", pseudo_weight="precision")),
        effect,
    ),
    "representer": problem(no_outcome, _inverse_propensity, lambda x: 1 / propensity(x)),
    "density_ratio_squared": problem(
        no_outcome,
        lambda: _mean_of(bd.losses.DensityRatio("treated", form="squared")),
        density_ratio,
    ),
    "density_ratio_logistic": problem(
        no_outcome,
        lambda: _mean_of(bd.losses.DensityRatio("treated", form="logistic")),
        density_ratio,
    ),
    "product": problem(
        encouraged,
        lambda: local_effect("y", "treated", "offered"),
        lambda x: effect(x) * compliance(x) / np.mean(compliance(x)),
    ),
    "custom": problem(continuous, _custom, quantile_effect),
}
