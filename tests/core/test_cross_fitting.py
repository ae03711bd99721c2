"""What a boosted fit promises: its structure, its folds, its units and its seed."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import boostdml as bd
from boostdml import losses
from boostdml.learners.smooth import subsample
from boostdml.targets import Effect, Mean, Survival

SQUARED, SPELLS = losses.SquaredError("y"), losses.BetaGeometric("time", "event")
LEARNERS = [bd.XGBoost, bd.LightGBM]


def boosters_in(value):
    if type(value).__name__ == "Booster":
        yield value
    elif dataclasses.is_dataclass(value) or isinstance(value, tuple):
        for part in value if isinstance(value, tuple) else vars(value).values():
            yield from boosters_in(part)


def paths_of(node, above=frozenset()):
    """The features on each path from the root, in either library's dump of a tree."""
    if "split" in node:
        feature, children = int(node["split"][1:]), node["children"]
    elif "split_feature" in node:
        feature, children = node["split_feature"], [node["left_child"], node["right_child"]]
    else:
        return {above}
    return set().union(*(paths_of(child, above | {feature}) for child in children))


def all_paths(booster):
    if hasattr(booster, "get_dump"):
        trees = map(json.loads, booster.get_dump(dump_format="json"))
    else:
        trees = (each["tree_structure"] for each in booster.dump_model()["tree_info"])
    return set().union(*map(paths_of, trees)) - {frozenset()}


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize(
    ("structure", "allowed"),
    [
        ("additive", [{0}, {1}, {2}, {3}]),
        ([["x", "z"]], [{0, 1}, {2}, {3}]),
        ([["x", "z"], ["z", "dose"]], [{0, 1}, {1, 2}, {3}]),
        ("full", [{0, 1, 2, 3}]),
    ],
)
def test_trees_and_model_hold_no_forbidden_interaction(trial, learner, structure, allowed):
    table = trial().assign(
        y=lambda t: 5 * (t.x > 0) * (t.z > 0) * (t.dose > 0) + t.x * t.a + t.y / 9
    )
    settings = {
        "structure": structure,
        "learner": learner(rounds=10),
        "riesz_learner": learner(rounds=0),
    }
    model = bd.AutoDML(SQUARED, Mean(), ["x", "z", "dose", "a"], **settings).fit(table)
    paths = set().union(*map(all_paths, boosters_in(model._fitted)))
    assert all(any(path <= group for group in allowed) for path in paths)
    assert min(max(map(len, paths)), 2) == min(max(map(len, allowed)), 2)
    corners = pd.DataFrame({"x": [-0.5, -0.5, 0.5, 0.5], "z": 0.5, "dose": [-1, 1, -1, 1], "a": 1})
    interaction = model.predict(corners, raw=True)["mean"] @ [1, -1, -1, 1]
    assert (abs(interaction) < 1e-4) == (structure != "full")


@pytest.mark.parametrize("learner", LEARNERS)
def test_each_output_keeps_its_own_structure(subscribers, learner):
    structure = {"log_alpha": "full", "log_beta": "additive"}
    model = bd.AutoDML(
        SPELLS, Survival(3), ["x", "z"], structure=structure, learner=learner(rounds=5)
    )
    corners = pd.DataFrame({"x": [-0.5, -0.5, 0.5, 0.5], "z": [-0.5, 0.5, -0.5, 0.5]})
    interaction = [1, -1, -1, 1] @ model.fit(subscribers()).predict(corners, raw=True)
    assert abs(interaction.log_beta) < 1e-5 < abs(interaction.log_alpha)


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize("loss", [SQUARED, SPELLS])
@pytest.mark.may_warn("overlap is poor or absent", "does not fit the observed periods")
def test_a_folds_outcomes_do_not_reach_its_own_predictions(subscribers, learner, loss):
    table = subscribers().assign(fold=np.arange(600) % 5, y=lambda t: t.time * (1 + t.x * t.z))
    own = table.fold == 0
    changed = table.assign(
        y=table.y + 50 * own * table.v, time=table.time.mask(own, 7 - table.time)
    )
    fixed = learner(rounds=8, penalty=1.0)
    model = bd.AutoDML(loss, Mean(output=0), ["x", "z", "v"], folds="fold", learner=fixed)
    before, after = (model.fit(each).result_.theta for each in (table, changed))
    assert_allclose(after[own], before[own], atol=1e-6)
    assert np.abs(after - before)[~own].mean().min() > 0.01


def test_a_held_out_prediction_hardly_follows_its_own_noise(monkeypatch):
    """The folds of a larger table share their terms, through which a little of it does pass."""
    monkeypatch.setattr(subsample, "_FEW_NUMBERS", 0)
    features, held_out, in_sample = [f"x{at}" for at in range(10)], [], []
    for seed in range(12):
        *x, noise = np.random.default_rng(seed).normal(size=(11, 400))
        truth = x[0] + np.sin(2 * x[1]) + x[0] * x[2] / 2
        table = pd.DataFrame(dict(zip(features, x, strict=True))).assign(y=truth + noise)
        model = bd.AutoDML(SQUARED, Mean(), features).fit(table)
        held_out.append((model.result_.theta["mean"] - truth) @ noise)
        in_sample.append((model.predict(table, raw=True)["mean"] - truth) @ noise)
    assert abs(np.mean(held_out)) < np.mean(in_sample) / 3


@pytest.mark.parametrize(
    ("loss", "target", "outcome"),
    [
        (SQUARED, Effect("a"), "y"),
        (SQUARED, Effect("a"), "b"),
        (losses.RLearner("y", "a"), Mean(), "y"),
        (losses.Quantile("y", 0.5), Effect("a"), "y"),
    ],
)
def test_an_outcomes_units_change_only_the_units(trial, loss, target, outcome):
    table, model = trial(), bd.AutoDML(loss, target, ["x", "z"])
    plain, small, large = (
        model.fit(table.assign(y=values)).summary().iloc[0, 2:4].to_numpy(float)
        for values in (table[outcome], table[outcome] * 1e-7, table[outcome] + 1e8)
    )
    assert_allclose([small * 1e7, large], [plain, plain], atol=0.02 * plain[1])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("hazard", ["flat", "rising"])
@pytest.mark.may_warn("nearly flat in one direction", "does not fit the observed periods")
def test_a_hazard_that_does_not_fall_gives_a_sensible_estimate(trial, hazard, seed):
    table, random = trial(600, seed), np.random.default_rng(seed)
    life = random.geometric(0.2, 600) if hazard == "flat" else random.integers(1, 9, 600)
    table = table.assign(time=np.minimum(life, 6), event=life <= 6)
    asked = [Survival(6), Effect("a", of=Survival(6))]
    summary = bd.AutoDML(SPELLS, asked, ["x", "z"]).fit(table).summary()
    assert abs(summary.estimate[0] - np.mean(life > 6)) < 0.08
    assert abs(summary.estimate[1]) < 0.15
    assert summary.std_error.between(0.005, 0.08).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.may_warn("nearly flat in one direction", "of the variance of", "was still improving")
def test_separation_gives_a_sensible_estimate(trial, seed):
    table = trial(600, seed).assign(b=lambda rows: rows.x > 0)
    summary = (
        bd.AutoDML(losses.Logistic("b"), [Mean(), Effect("a")], ["x", "z"]).fit(table).summary()
    )
    assert_allclose(summary.estimate, [table.b.mean(), 0], atol=0.04)
    assert summary.std_error[0] == pytest.approx(0.5 / np.sqrt(600), rel=0.2)


def test_an_estimate_does_not_depend_on_the_other_targets(trial):
    asked = [Effect("a"), Effect("a").by("b"), Mean(at={"a": 1}), Effect("a", among="treated")]
    model = bd.AutoDML(SQUARED, asked, ["x", "a", "b"])
    together = model.fit(trial()).summary().set_index("target")
    for some in (asked[:1], asked[:0:-1]):
        apart = model.set_params(target=some).fit(trial()).summary().set_index("target")
        pd.testing.assert_frame_equal(apart, together.loc[apart.index], rtol=1e-9)


@pytest.mark.parametrize("learner", LEARNERS)
def test_one_seed_fixes_everything_and_the_table_is_unchanged(trial, learner):
    table = trial(200)
    every_round = {"bagging_freq": 1} if learner is bd.LightGBM else {}
    sampled = learner(rounds=5, parameters={"subsample": 0.7, **every_round})
    model = bd.AutoDML(losses.DRLearner("y", "a"), Mean(), ["x", "g"], learner=sampled)
    first, again, other = (
        model.set_params(random_state=seed).fit(table).result_ for seed in (3, 3, 4)
    )
    assert_array_equal(first.influence, again.influence)
    assert_array_equal(first.estimates, again.estimates)
    assert not first.folds.equals(other.folds)
    pd.testing.assert_frame_equal(table, trial(200), check_exact=True)


@pytest.mark.may_warn("add data, or merge small groups")
def test_rare_events_and_treatments_reach_every_fold(trial):
    table = trial().assign(b=lambda t: t.index.isin(range(5)), a=lambda t: t.index >= 395)
    model = bd.AutoDML(losses.Logistic("b"), Effect("a"), ["x"], structure="linear").fit(table)
    assert (table[["a", "b"]].groupby(model.result_.folds[0]).sum() == 1).all(axis=None)


@pytest.mark.may_warn("train differs from the table")
def test_an_independent_sample_alone_teaches_the_model(trial):
    table, train = trial(300), trial(500, seed=1)
    model = bd.AutoDML(SQUARED, Effect("a"), ["x", "z"], method="one_step")
    result = model.fit(table, train=train).result_
    assert_allclose(result.theta, model.predict(table, raw=True))
    effects = model.predict(table, target=Mean(at={"a": 1}) - Mean(at={"a": 0})).iloc[:, 0]
    terms = effects + result.representer.iloc[:, 0] * (table.y - result.theta["mean"])
    estimate, error = result.summary().iloc[0, 2:4]
    assert estimate == pytest.approx(terms.mean())
    assert 1 <= error / terms.sem(ddof=0) < 1.05
    assert_allclose(model.fit(table.assign(y=-table.y), train=train).result_.theta, result.theta)
