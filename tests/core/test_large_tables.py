"""The shortcuts of a large table, tried on a small one: a sampled search and sampled bins."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import boostdml as bd
from boostdml.learners import algebra, engine, spread
from boostdml.learners.algebra import even_slices
from boostdml.learners.smooth import subsample
from boostdml.learners.trees import margins
from boostdml.targets import Effect, Mean, Survival
from objectives.trees import growers

SQUARED = bd.losses.SquaredError("y")


@pytest.fixture
def shortcuts(monkeypatch):
    monkeypatch.setattr(subsample, "_SEARCH_ROWS", 500)
    monkeypatch.setattr(engine, "_ROWS_FOR_THREADS", 500)
    monkeypatch.setattr(growers, "_SKETCHED_POINTS", 500)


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
    assert model.fit(table).predict(table[:16], raw=True)["mean"].min() > 10


def test_a_jump_is_placed_more_finely_than_a_boosters_bins():
    random = np.random.default_rng(0)
    # Halfway between two of 256 equal bins, where they would put 20 rows on the wrong side.
    x, cut = np.linspace(0, 1, 10_000), 100.5 / 256
    table = pd.DataFrame({"x": x, "y": (x > cut) + random.normal(0, 0.1, len(x))})
    model = bd.AutoDML(bd.losses.SquaredError("y"), bd.targets.Mean(), ["x"]).fit(table)
    assert np.count_nonzero((model.predict(table, raw=True)["mean"] > 0.5) != (x > cut)) <= 8


@pytest.mark.parametrize("loss", [SQUARED, bd.losses.BetaGeometric("time", "event")])
def test_a_row_outside_the_search_has_no_say_in_its_own_fold(shortcuts, subscribers, loss):
    table = subscribers(5000).assign(fold=np.arange(5000) % 5, y=lambda t: t.time * t.x * t.z)
    fixed = bd.XGBoost(rounds=2, penalty=1.0)
    model = bd.AutoDML(loss, Mean(output=0), ["x", "z", "v"], folds="fold", learner=fixed)
    before, own = model.fit(table).result_.theta, table.fold == 0
    unmoved = 0
    for row in (0, 5, 10):
        changed = table.copy()
        changed.loc[row, ["y", "time"]] = 50.0, 7 - table.time[row]
        moves = np.abs(model.fit(changed).result_.theta - before).max(axis=1)
        assert moves[~own].max() > 1e-3
        unmoved += moves[own].max() < 1e-6
    # The search draws a fifth of the rows.
    assert unmoved >= 2


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_single_precision_bears_any_units(shortcuts, trial, unit):
    table = trial(4000).assign(y=lambda t: t.y + 3 * t.x * t.z + np.sin(4 * t.z))
    model = bd.AutoDML(SQUARED, Effect("a"), ["x", "z"], learner=bd.XGBoost(rounds=0))
    plain, scaled = (
        model.fit(each).summary().iloc[0, 2:4].to_numpy(float)
        for each in (table, table.assign(y=table.y * unit, x=table.x / unit, z=table.z + 1e6))
    )
    assert_allclose(scaled / unit, plain, atol=0.01 * plain[1])


def test_rounding_does_not_bias_a_small_shift(shortcuts, trial):
    table = trial(8000).assign(y=lambda t: 100 * t.x + 1e-6 * t.y)
    model = bd.AutoDML(SQUARED, bd.targets.Shift("x", 1e-3), ["x", "z", "a"], structure="linear")
    slope = np.linalg.lstsq(table[["x", "z", "a"]].assign(one=1), table.y)[0][0]
    found = model.fit(table).summary().iloc[0]
    assert abs(found.estimate - 1e-3 * slope) < found.std_error


@pytest.mark.parametrize("seed", range(4))
def test_a_refit_does_not_overshoot_on_a_rare_level(shortcuts, monkeypatch, seed):
    monkeypatch.setattr(subsample, "_SMALL_STEP", np.inf)
    random = np.random.default_rng(seed)
    level = np.where(np.arange(20_000) % 800 == 0, "rare", random.choice(list("abc"), 20_000))
    chance = pd.Series(level).map({"a": 0.01, "b": 0.02, "c": 0.1, "rare": 0.7})
    table = pd.DataFrame({"level": level, "y": random.binomial(1, chance)})
    model = bd.AutoDML(bd.losses.Logistic("y"), Mean(), ["level"], structure="linear").fit(table)
    fitted = table.assign(fitted=model.predict(table, target=Mean()).iloc[:, 0]).groupby("level")
    # Its 25 rows may be shrunk toward the others.
    assert (fitted.fitted.mean() - fitted.y.mean()).between(-0.25, 0.05).all()


@pytest.mark.may_warn("overlap is poor or absent")
def test_chunks_change_no_number(subscribers, monkeypatch):
    loss, learner = bd.losses.BetaGeometric("time", "event"), bd.XGBoost(rounds=3)
    model = bd.AutoDML(loss, Effect("a", of=Survival(6)), ["x", "z"], learner=learner)
    whole = model.fit(subscribers()).result_.influence
    for module, name in ((margins, "_BOOSTING_CHUNK"), (algebra, "_CHUNK")):
        monkeypatch.setattr(module, name, 97)
    assert_allclose(model.fit(subscribers()).result_.influence, whole, atol=1e-6)


@pytest.mark.parametrize("length", [0, 1, 96, 97, 98, 195, 1000])
def test_chunks_hold_every_point_once_and_none_is_short(length):
    pieces = [range(length)[part] for part in even_slices(length, 97)]
    assert [at for piece in pieces for at in piece] == list(range(length))
    assert all(min(length, 49) <= len(piece) <= 97 for piece in pieces)


@pytest.mark.parametrize("seed", range(4))
def test_a_sampled_search_does_not_lose_a_rare_treatment(shortcuts, seed):
    x, noise = np.random.default_rng(seed).normal(size=(2, 40_000))
    table = pd.DataFrame({"x": x, "a": np.arange(40_000) < 12}).assign(y=lambda t: x + t.a + noise)
    model = bd.AutoDML(SQUARED, Effect("a"), ["x"], structure="linear", random_state=seed)
    found = model.fit(table).summary().iloc[0]
    assert abs(found.estimate - 1 - noise[:12].mean()) < 0.1
    assert found.std_error > 0.5 / np.sqrt(12)


def test_levels_of_one_size_do_not_bring_every_row_into_the_covariance(monkeypatch):
    random = np.random.default_rng(0)
    shop = np.repeat(np.arange(600), 20)
    x, noise = random.normal(size=(2, len(shop)))
    table = pd.DataFrame({"shop": pd.Categorical(shop), "x": x, "y": x + noise})
    drawn, sampled = [], spread._sampled

    def watched(*arguments):
        used, chance = sampled(*arguments)
        drawn.append(len(used))
        return used, chance

    monkeypatch.setattr(spread, "_ROWS", 1_200)
    monkeypatch.setattr(spread, "_sampled", watched)
    bd.AutoDML(SQUARED, Mean(), ["x", "shop"]).fit(table)
    # All the rows of the 100 shops with a column of their own, and a tenth of the rest.
    assert drawn == [pytest.approx(100 * 20 + 500 * 2, rel=0.15)]
