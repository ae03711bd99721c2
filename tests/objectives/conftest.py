"""One example of every objective. A new subclass fails the shared suite until it has one here."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.special import expit

import objectives

ROWS = 400


def draw_columns():
    rng = np.random.default_rng(0)
    features = rng.uniform(-1, 1, (ROWS, 3))
    signal = 1.5 * features[:, 0]
    treatment = rng.binomial(1, 0.5, ROWS)
    spell = rng.geometric(rng.beta(np.exp(0.5 + signal), 2))
    root = rng.normal(size=(ROWS, 3, 3))
    return {
        "features": features,
        "real": signal + rng.normal(size=ROWS),
        "binary": rng.binomial(1, expit(signal)),
        "count": rng.poisson(np.exp(signal)),
        "positive": rng.uniform(0.5, 2, ROWS),
        "treatment": treatment,
        "response": rng.binomial(1, expit(2 * signal * treatment)),
        "propensity": rng.uniform(0.4, 0.6, ROWS),
        "control": rng.uniform(0.4, 0.6, ROWS),
        "treated": expit(signal),
        "time": np.minimum(spell, 12),
        "event": spell <= 12,
        "entry": (spell > 2) * rng.integers(0, 2, ROWS),
        "matrices": root @ root.transpose(0, 2, 1),
        "linear": signal[:, None] + rng.normal(size=(ROWS, 3)),
    }


def location_and_scale(theta, row):
    return theta[:, 1] + 0.5 * ((row["y"] - theta[:, 0]) * np.exp(-theta[:, 1])) ** 2


def arguments(c):
    """For each example: its class, then its positional and keyword arguments."""
    effect = [c[name] for name in ("response", "treatment", "propensity", "control", "treated")]
    residual = c["treatment"] - 0.5
    parts = [
        objectives.Logistic(c["binary"], weights=c["positive"]),
        objectives.BetaGeometric(c["time"], c["event"]),
    ]
    instrumented = [c["real"] * residual, residual, residual, c["positive"] / 4, c["control"]]
    return {
        "SquaredError": ([c["real"]], {}),
        "PseudoOutcome": ([c["real"]], {"pseudo_weight": c["positive"]}),
        "Logistic": ([c["binary"]], {}),
        "Poisson": ([c["count"]], {"exposure": c["positive"]}),
        "Quantile": ([c["real"], 0.3], {"bandwidth": 0.4}),
        "BetaGeometric": ([c["time"], c["event"]], {"entry": c["entry"]}),
        "Hazard": ([c["time"], c["event"]], {"entry": c["entry"]}),
        "Hazard-causes": ([c["time"] * c["positive"], c["event"] * (1 + c["count"] % 3)], {}),
        "RLearner": ([c["real"] * residual, residual], {}),
        "DRLearner": (effect, {}),
        "LogOddsRatio": (effect, {}),
        "LogRelativeRisk": (effect, {}),
        "DRIV": (instrumented, {}),
        "Riesz": ([c["matrices"], c["linear"]], {}),
        "Riesz-indefinite": ([c["matrices"] - 0.3 * np.eye(3), c["linear"]], {}),
        "Representer": ([c["treatment"], c["real"]], {}),
        "DensityRatio": ([c["binary"]], {"share": 0.5}),
        "DensityRatio-squared": ([c["binary"]], {"share": 0.5, "form": "squared"}),
        "Product": ([parts], {}),
        "Custom": ([location_and_scale, {"y": c["real"]}, 2], {}),
    }


def subclass_names(base):
    for subclass in base.__subclasses__():
        if subclass.__module__.startswith("objectives."):
            yield subclass.__name__
            yield from subclass_names(subclass)


COLUMNS = draw_columns()
ARGUMENTS = arguments(COLUMNS)


@dataclass(frozen=True)
class Example:
    name: str

    def build(self, weights=None):
        positional, keywords = ARGUMENTS[self.name]
        return getattr(objectives, self.name.split("-")[0])(
            *positional, **keywords, weights=weights
        )


@pytest.fixture(params=sorted({*subclass_names(objectives.Objective), *ARGUMENTS}))
def example(request):
    assert request.param in ARGUMENTS, f"add an example of {request.param} to this file"
    return Example(request.param)


@pytest.fixture
def columns():
    return COLUMNS
