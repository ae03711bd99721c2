"""The shortcuts of a large table, tried on a small one: a sampled search and sampled bins."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import boostdml as bd
from boostdml.learners import backends, engine, search
from boostdml.targets import Effect, Survival


@pytest.fixture
def shortcuts(monkeypatch):
    monkeypatch.setattr(search, "_SEARCH_ROWS", 500)
    monkeypatch.setattr(engine, "_ROWS_FOR_THREADS", 500)
    monkeypatch.setattr(backends, "_SKETCHED_POINTS", 500)


def test_a_refit_on_all_rows_reaches_maximum_likelihood(shortcuts, subscribers):
    table, loss = subscribers(6000), bd.losses.BetaGeometric("time", "event")
    sampled, classical = (
        bd.AutoDML(loss, Survival(12), ["x", "z", "v"], structure="linear", n_folds=n_folds)
        .fit(table)
        .predict(table, target=Survival(12))
        for n_folds in (5, 1)
    )
    assert np.sqrt(np.mean((sampled - classical).to_numpy() ** 2)) < 0.004


def test_threads_change_no_number(shortcuts, trial):
    one, two = (
        bd.AutoDML(bd.losses.SquaredError("y"), Effect("a"), ["x", "z"], n_jobs=n_jobs)
        .fit(trial(2000))
        .result_.estimates
        for n_jobs in (1, 2)
    )
    assert_allclose(one, two, rtol=1e-12)


def test_sampled_bins_keep_a_rare_flag_and_a_rare_level(shortcuts, trial):
    table = trial(20_000)
    flagged, rare = table.index < 8, (table.index >= 8) & (table.index < 16)
    table = table.assign(flag=flagged, g=table.g.mask(rare, "zenith"), y=100.0 * (flagged | rare))
    trees = bd.XGBoost(start="constant", rounds=10, learning_rate=1, min_leaf_rows=1)
    model = bd.AutoDML(bd.losses.SquaredError("y"), bd.targets.Mean(), ["flag", "g"], learner=trees)
    assert model.fit(table).predict(table[:16])["mean"].min() > 10


def test_a_jump_is_placed_more_finely_than_a_boosters_bins():
    random = np.random.default_rng(0)
    # Halfway between two of 256 equal bins, where they would put 20 rows on the wrong side.
    x, cut = np.linspace(0, 1, 10_000), 100.5 / 256
    table = pd.DataFrame({"x": x, "y": (x > cut) + random.normal(0, 0.1, len(x))})
    model = bd.AutoDML(bd.losses.SquaredError("y"), bd.targets.Mean(), ["x"]).fit(table)
    assert np.count_nonzero((model.predict(table)["mean"] > 0.5) != (x > cut)) <= 8
