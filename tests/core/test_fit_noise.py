"""Intervals allow for the noise of the fitted functions, and only where there is some."""

import numpy as np
import pytest

import boostdml as bd
from boostdml.losses import SquaredError
from boostdml.targets import Effect, Mean


def widening(table, train):
    """The standard deviation of the one-step correction, over the paper's."""
    model = bd.AutoDML(SquaredError("y"), Mean(at={"a": 1}), ["x", "z"], method="one_step")
    result = model.fit(table, train=train).result_
    values = model.predict(table.assign(a=1), raw=True).iloc[:, 0]
    paper = result.representer.iloc[:, 0] * (table.y - result.theta["mean"])
    return (result.influence.iloc[:, 0] - values).std() / paper.std()


def test_the_allowance_fades_with_the_rows(trial):
    assert 1.01 < widening(trial(300), trial(300, seed=1)) <= 1.3**0.5
    assert 1 <= widening(trial(300), trial(8000, seed=1)) < 1.005


def test_a_plain_mean_has_its_textbook_error(trial):
    table = trial(300)
    error = bd.AutoDML(SquaredError("y"), Mean(), ["x", "z"]).fit(table).summary().std_error[0]
    assert error == pytest.approx(table.y.sem(), rel=0.01)


def test_an_overfitted_representer_does_not_narrow_the_interval(trial):
    table, deep = (
        trial(600),
        bd.XGBoost(start="constant", rounds=60, max_depth=6, learning_rate=0.3),
    )
    model = bd.AutoDML(SquaredError("y"), Effect("a"), ["x", "z"])
    usual = model.fit(table).summary().std_error[0]
    model.set_params(riesz_learner=deep).fit(table)
    assert np.all(model.result_.diagnostics.representers["scale"] < 0.8)
    assert model.summary().std_error[0] > 0.9 * usual
