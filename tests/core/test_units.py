"""The way that numbers are stored, scaled or shifted changes no answer."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import boostdml as bd
from boostdml import losses
from boostdml.targets import Contrasts, Curve, Effect, Mean, Policy

NUMBERS = ["estimate", "std_error"]
# A loss, a target, and the powers of the units of the outcome and the exposure in its value.
QUESTIONS = {
    "squared": (losses.SquaredError("y"), Effect("a"), 1, 0),
    "rate": (losses.Poisson("y", exposure="time"), Effect("a"), 1, -1),
    "slope": (losses.RLearner("y", "a"), Mean(), 1, 0),
    "log ratio": (losses.LogRelativeRisk("y", "a"), Mean(), 0, 0),
}


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("name", QUESTIONS)
def test_an_estimate_follows_the_units_of_the_outcome_exposure_and_weights(name, unit):
    random, (loss, target, of_outcome, of_exposure) = np.random.default_rng(0), QUESTIONS[name]
    table = pd.DataFrame(random.uniform(1, 2, (500, 3)), columns=["x", "time", "w"])
    table["a"] = random.integers(2, size=500)
    table["y"] = random.gamma(20, table.time * (table.x + table.a))
    scaled = table.assign(y=table.y * unit, time=table.time / unit, w=table.w * unit)
    plain, moved = (
        bd.AutoDML(loss, target, ["x"], weights="w").fit(each).summary()[NUMBERS]
        for each in (table, scaled)
    )
    assert_allclose(moved, plain * unit ** (of_outcome - of_exposure), rtol=1e-3)


@pytest.mark.parametrize("learner", ["xgboost", "lightgbm"])
def test_trees_read_a_timestamp_to_the_second(learner, tmp_path):
    random = np.random.default_rng(0)
    seconds = random.uniform(0, 50, 1000)
    wave = np.sin(seconds / 5)
    table = pd.DataFrame({"time": 1.7e9 + seconds, "y": wave + random.normal(0, 0.1, 1000)})
    trees = {"xgboost": bd.XGBoost, "lightgbm": bd.LightGBM}[learner](start="constant")
    model = bd.AutoDML(losses.SquaredError("y"), Mean(), ["time"], learner=trees).fit(table)
    model.save(tmp_path / "model")
    assert np.std(bd.load(tmp_path / "model").predict(table).iloc[:, 0] - wave) < 0.1


@pytest.fixture(scope="module")
def doses():
    random = np.random.default_rng(0)
    dose = random.choice([0.1, 0.3, 0.7], 300)
    return pd.DataFrame({"dose": dose, "y": 10 * dose + random.normal(size=300)})


STORES = {
    "float32": lambda table: table.astype({"dose": "float32"}),
    "float16": lambda table: table.astype({"dose": "float16"}),
    "nullable": lambda table: table.astype({"dose": "Float32"}),
    "polars": lambda table: pl.from_pandas(table.astype({"dose": "float32"})),
    "arrow": lambda table: pa.table(table.astype({"dose": "float16"})),
}
TYPED = [
    Effect("dose", levels=(0.1, 0.7)),
    Contrasts("dose", 0.3),
    Mean(at={"dose": 0.7}),
    Mean().by("dose"),
    Curve("dose", at=[0.1, 0.3]),
    Policy("dose", lambda row: np.where(row["dose"] > 0.1, 0.7, 0.3)),
]


@pytest.mark.parametrize("store", STORES)
def test_narrow_floats_answer_as_the_decimals_that_were_stored(doses, store):
    chances = {"dose": dict.fromkeys([0.1, 0.3, 0.7], 1 / 3)}
    for targets, assignment in [(TYPED, None), (TYPED[0], chances)]:
        model = bd.AutoDML(losses.SquaredError("y"), targets, [], assignment=assignment)
        expected = model.fit(doses).summary()
        pd.testing.assert_frame_equal(model.fit(STORES[store](doses)).summary(), expected)


@pytest.mark.parametrize("as_category", [False, True])
@pytest.mark.parametrize("spell", [float, np.float32, lambda value: float(np.float32(value))])
def test_a_level_is_found_however_it_is_spelt(doses, spell, as_category):
    dose = doses.dose.replace(0.3, 1 / 3).astype("float32")
    table = doses.assign(dose=dose.astype("category") if as_category else dose)
    target = Effect("dose", levels=(spell(0.1), spell(1 / 3)))
    found = bd.AutoDML(losses.SquaredError("y"), target, []).fit(table).summary()
    means = doses.groupby("dose").y.mean()
    assert found.estimate[0] == pytest.approx(means[0.3] - means[0.1], abs=0.02)
