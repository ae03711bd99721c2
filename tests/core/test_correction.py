"""Checks that fail without the correction, or if an option that steers it is ignored."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import boostdml as bd
from boostdml import losses
from boostdml.targets import Effect, Mean, Projection

SLOPE = Projection(["x"], of=Mean(output=0))
# A loss, and the slope in x of its first output in the table below.
SLOPES = {
    "SquaredError": (losses.SquaredError("y"), 0.5),
    "PseudoOutcome": (losses.PseudoOutcome("y", pseudo_weight="w"), 0.5),
    "Logistic": (losses.Logistic("b"), 0.8),
    "Poisson": (losses.Poisson("c"), 0.5),
    "Quantile": (losses.Quantile("y", 0.75), 0.5),
    "Distribution": (losses.Distribution("y"), 0.5 / np.sqrt(13 / 12)),
    "BetaGeometric": (losses.BetaGeometric("time", "event"), 0.5),
    "Hazard": (losses.Hazard("weeks", "quit"), 0.5),
    "RLearner": (losses.RLearner("gain", "a"), 1),
    "DRLearner": (losses.DRLearner("gain", "a"), 1),
    "LogOddsRatio": (losses.LogOddsRatio("buys", "a"), 1),
    "LogRelativeRisk": (losses.LogRelativeRisk("visits", "a"), 0.5),
    "DRIV": (losses.DRIV("late_gain", "took", "a"), 1),
    # The representer of a slope in a standard normal column is that column, so it is read in z.
    "Representer": (losses.Representer(bd.targets.AverageDerivative("z")), 1),
    "DensityRatio": (losses.DensityRatio("b", form="logistic"), 0.8),
    "Product": (losses.Product({"y": losses.SquaredError("y"), "b": losses.Logistic("b")}), 0.5),
    "Custom": (losses.Custom(lambda t, row: np.cosh((t[:, 0] - row["y"]) / 3), ["y"], ["m"]), 0.5),
}


@pytest.fixture(scope="module")
def table():
    random, size = np.random.default_rng(0), 8000
    x, a = random.uniform(-1, 1, size), random.integers(2, size=size)
    life = random.geometric(random.beta(np.exp(0.5 * x), 3).clip(1e-9))
    took = a * (random.random(size) < 0.8)
    return pd.DataFrame(
        {
            "x": x,
            "z": random.normal(size=size),
            "a": a,
            "w": random.uniform(0.5, 2, size),
            "y": 0.5 * x + random.normal(size=size),
            "b": random.binomial(1, expit(0.8 * x)),
            "c": random.poisson(np.exp(0.5 * x)),
            "time": life.clip(max=12),
            "event": life <= 12,
            "gain": a * x + random.normal(size=size),
            "buys": random.binomial(1, expit((a - 0.5) * x)),
            "visits": random.poisson(3 * np.exp((a - 0.5) * 0.5 * x)),
            "took": took,
            "late_gain": took * x + random.normal(size=size),
            "weeks": (weeks := random.exponential(np.exp(-0.5 * x))).clip(max=1),
            "quit": weeks <= 1,
        }
    )


@pytest.mark.parametrize("name", [name for name in losses.__all__ if name != "Nuisance"])
def test_the_correction_recovers_what_a_constant_model_misses(table, name):
    (loss, truth), target = SLOPES[name], SLOPE
    if name == "Representer":
        target = Projection(["z"])
    constant = bd.XGBoost(start="constant", rounds=0)
    model = bd.AutoDML(loss, target, ["x"], learner=constant, riesz_learner="xgboost", n_folds=3)
    slope = model.fit(table).summary(method="all").tail(4).set_index("method")
    # A step from so poor a model leaves a second-order error.
    allowed = 3 * slope.std_error["one_step"] + 0.1 * truth
    assert abs(slope.estimate["plugin"] - truth) > allowed
    assert_allclose(slope.estimate[["one_step", "stabilized", "tml"]], truth, atol=allowed)


@pytest.mark.parametrize(("hessian", "power"), [("exact", 1), ("auto", 1), ("curvature", 0)])
@pytest.mark.may_warn("worse than a constant")
def test_the_representer_divides_by_the_chosen_hessian(table, hessian, power):
    """Outcome means that are twice too large double the curvature, and not the exact Hessian."""
    given = {"propensity": "half", "outcome_control": "six", "outcome_treated": "six"}
    loss = losses.LogRelativeRisk("visits", "a", nuisances=given)
    model = bd.AutoDML(loss, Mean(), ["z"], hessian=hessian, structure="linear")
    found = model.fit(table.assign(half=0.5, six=6.0)).result_.representer.to_numpy().mean()
    # At θ = 0 the Hessian is a quarter of the sum of the two means: 6 in truth, and 12 as given.
    assert found == pytest.approx(4 / 12 * 2**power, rel=0.05)


@pytest.mark.parametrize(
    ("structure", "signal"),
    [
        ("linear", lambda x, z: x + z),
        ("additive", lambda x, z: np.sin(3 * x) + z),
        ("full", lambda x, z: x * z),
    ],
)
def test_auto_takes_the_simplest_structure_that_holds_the_truth(table, structure, signal):
    table = table.assign(y=lambda t: t.y - 0.5 * t.x + signal(t.x, t.z) + t.a)
    model = bd.AutoDML(losses.SquaredError("y"), Effect("a"), ["x", "z"], structure="auto")
    order, chosen = ["linear", "additive", "full"], []
    for start in range(5):
        rows = table.iloc[start::5]
        chosen.append(order.index(model.fit(rows).result_.diagnostics.fits.structure[0]))
    # Noise can favour a wider class now and then, but never one that misses the signal.
    assert min(chosen) == np.median(chosen) == order.index(structure)
    found = model.summary()
    assert found.equals(model.set_params(structure=order[chosen[-1]]).fit(rows).summary())
