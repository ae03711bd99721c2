"""Small simulated tables with known truths, and the public data sets where they are present."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import betaln, expit

import boostdml as bd

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


def pytest_collection_modifyitems(items):
    """A NumPy warning is a fault, and so is one of ours that the test has not said it expects."""
    for item in items:
        if Path(__file__).parent in item.path.parents:
            for kind in ("RuntimeWarning", "boostdml.InferenceWarning"):
                # The test's own filters come later, and so take precedence.
                item.add_marker(pytest.mark.filterwarnings(f"error::{kind}"), append=False)
            for phrase in (each for mark in item.iter_markers("may_warn") for each in mark.args):
                item.add_marker(
                    pytest.mark.filterwarnings(f"ignore:.*{phrase}:boostdml.InferenceWarning")
                )


@pytest.fixture(scope="session")
def public():
    def read(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not distributed with the project; put it in ../shared/data")
        return pd.read_csv(DATA / name)

    return read


@pytest.fixture(scope="session")
def trial():
    """A confounded treatment ``a`` whose effect on ``y`` is 1 + x, so 1 on average."""

    def draw(size=400, seed=0):
        random = np.random.default_rng(seed)
        x, z = random.uniform(-1, 1, (2, size))
        propensity = expit(x)
        a = random.binomial(1, propensity)
        exposure = random.uniform(0.5, 2, size)
        return pd.DataFrame(
            {
                "x": x,
                "z": z,
                "g": random.choice(["east", "north", "west"], size),
                "a": a,
                "y": 2 * x + z + a * (1 + x) + random.normal(size=size),
                "b": random.binomial(1, expit(x + 0.8 * a - 0.3)),
                "c": random.poisson(exposure * np.exp(0.5 * x + 0.4 * a)),
                "dose": 0.5 * x + random.normal(size=size),
                "exposure": exposure,
                "propensity": propensity,
                "w": random.uniform(0.5, 3, size),
                "n": random.integers(1, 4, size),
                "site": np.arange(size) % 50,
                "fold": np.arange(size) % 5,
            }
        )

    return draw


@pytest.fixture(scope="session")
def subscribers():
    """The paper's beta-geometric design."""

    def draw(size=600, seed=0, last=6):
        random = np.random.default_rng(seed)
        features = random.uniform(-1, 1, (size, 3))
        score = np.sqrt(3) * features.sum(axis=1)
        a = random.binomial(1, expit(2 * score))
        chance = random.beta(np.exp(score - 0.1 + 0.25 * a), np.exp(score + 0.1))
        life = random.geometric(chance.clip(1e-12, 1))
        table = pd.DataFrame(features, columns=["x", "z", "v"])
        return table.assign(a=a, time=np.minimum(life, last), event=(life <= last) * 1)

    return draw


@pytest.fixture(scope="session")
def true_survival():
    """Mean survival in the paper's design, by quadrature over the sum of three uniforms."""
    total = np.linspace(-3, 3, 6001)
    density = np.where(abs(total) < 1, 3 - total**2, (3 - abs(total)) ** 2 / 2)
    score = np.sqrt(3) * total

    def at(period):
        alpha, beta = np.exp(score - 0.1 + np.array([[0], [0.25]])), np.exp(score + 0.1)
        survival = np.exp(betaln(alpha, beta + period) - betaln(alpha, beta))
        return np.average((survival * expit([-2 * score, 2 * score])).sum(axis=0), weights=density)

    return np.vectorize(at)


@pytest.fixture(scope="session")
def classical():
    """Maximum likelihood in a linear model, which is fast and has exact answers."""

    def fit(loss, target, features, table, **arguments):
        model = bd.AutoDML(loss, target, features, structure="linear", n_folds=1, **arguments)
        return model.fit(table)

    return fit
