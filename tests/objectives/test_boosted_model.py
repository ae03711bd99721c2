"""BoostedModel as a scikit-learn estimator, and as a native model."""

import json
import subprocess
import sys
from functools import partial

import lightgbm
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xgboost
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import objectives
from objectives import BetaGeometric, BoostedModel, SquaredError

EXEMPT = {
    "check_sample_weight_equivalence_on_dense_data": (
        "rows are held out, binned and counted in a leaf as rows, whatever their weights"
    )
}


@pytest.fixture(params=["xgboost", "lightgbm"])
def model(request):
    return partial(BoostedModel, learner=request.param, n_jobs=1)


@pytest.fixture(scope="module")
def subscribers():
    random = np.random.default_rng(0)
    x, z = random.uniform(-1, 1, (2, 1500))
    plan = random.choice(["é", "b", "a"], 1500)
    shapes = np.exp([x + (plan == "b"), 1 + x * z])
    spell = random.geometric(random.beta(*shapes).clip(1e-9))
    features = {"x": x, "z [m]": np.where(z > 0.8, np.nan, z), "plan": plan}
    return pd.DataFrame(features), pd.DataFrame({"time": spell.clip(max=12), "event": spell <= 12})


def native_margins(booster, features, **options):
    if isinstance(booster, xgboost.Booster):
        data = xgboost.DMatrix(features)
        return booster.predict(data, validate_features=False, output_margin=not options, **options)
    return booster.predict(features, raw_score=True, **options)


def test_scikit_learns_checks(model):
    found = check_estimator(model(SquaredError), expected_failed_checks=EXEMPT, on_skip=None)
    assert sum(each["status"] == "passed" for each in found) > 40


def test_every_objective_is_learned_and_exported(example, columns, model):
    whole, features, rows = example.build(), columns["features"], np.arange(400)
    fitted = model(whole.take, n_rounds=5).fit(features, rows, sample_weight=columns["positive"])
    loss, raw = example.build(columns["positive"]), fitted.predict_raw(features)
    assert raw.shape == ((400,) if loss.n_outputs == 1 else (400, loss.n_outputs))
    assert_allclose(fitted.start_, loss.best_constant(), atol=1e-8)
    assert loss.mean_value(raw) < loss.mean_value(np.tile(fitted.start_, (400, 1)))
    assert fitted.score(features, rows, columns["positive"]) == pytest.approx(-loss.mean_value(raw))
    assert_allclose(native_margins(fitted.booster_, features), raw, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "outcome", "name"),
    [
        (SquaredError, "real", "regression"),
        (objectives.Logistic, "binary", "binary"),
        (objectives.Poisson, "count", "poisson"),
    ],
)
def test_it_matches_the_librarys_own_objective(columns, model, kind, outcome, name):
    """Limits on a leaf are in other units, so both go without."""
    features, y = columns["features"], columns[outcome]
    own = {"learning_rate": 0.2, "max_depth": 1, "reg_lambda": 0, "max_delta_step": 0}
    own["min_child_weight"] = 1e-6
    ours = model(kind, n_rounds=5, parameters=own).fit(features, y)
    start = np.full(400, ours.start_)
    if ours.learner == "xgboost":
        name = {"regression": "reg:squarederror", "binary": "binary:logistic"}.get(name)
        own |= {"objective": name or "count:poisson", "max_bin": 255, "nthread": 1}
        data = xgboost.DMatrix(features, y, base_margin=start)
        theirs = xgboost.train(own, data, 5).predict(data, output_margin=True)
    else:
        own |= {"objective": name, "min_data_in_leaf": 0, "poisson_max_delta_step": 1e-12}
        data = lightgbm.Dataset(features, y, init_score=start)
        booster = lightgbm.train(own | {"verbose": -1, "num_threads": 1}, data, 5)
        theirs = start + native_margins(booster, features)
    assert_allclose(ours.predict_raw(features), theirs, atol=1e-4)


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e12, 0), (1, 1e9)])
def test_the_outcomes_units_change_nothing(columns, model, unit, origin):
    features, y = columns["features"], columns["real"]
    plain = model(SquaredError).fit(features, y).predict(features)
    moved = model(SquaredError).fit(features, origin + unit * y).predict(features)
    assert_allclose((moved - origin) / unit, plain, atol=1e-3)


def test_early_stopping_keeps_noise_out(columns, model):
    random = np.random.default_rng(1)
    features, y = random.normal(size=(1000, 5)), random.normal(size=1000)
    assert model(SquaredError).fit(features, y).predict(features).std() < 0.15
    assert model(SquaredError, n_rounds=100).fit(features, y).predict(features).std() > 0.25


@pytest.mark.parametrize(("rounds", "features"), [(0, np.eye(400, 2)), (3, np.ones((400, 2)))])
def test_a_model_without_splits_is_its_start(columns, model, rounds, features):
    fitted = model(BetaGeometric, n_rounds=rounds).fit(
        features, np.c_[columns["time"], columns["event"]]
    )
    for raw in (fitted.predict(features), native_margins(fitted.booster_, features)):
        assert_allclose(raw, np.tile(fitted.start_, (400, 1)), atol=1e-4)


def test_rows_of_no_weight_have_no_say(columns, model):
    features, y, kept = columns["features"], columns["real"], columns["treatment"] == 1
    weighted = model(SquaredError).fit(features, np.where(kept, y, 1e6), sample_weight=7 * kept)
    alone = model(SquaredError).fit(features[kept], y[kept])
    assert_allclose(weighted.predict(features), alone.predict(features), atol=1e-5)


def test_in_a_pipeline_a_search_and_cross_validation(subscribers, model):
    features, spells = subscribers
    pipeline = make_pipeline(StandardScaler(), model(BetaGeometric))
    search = GridSearchCV(pipeline, {"boostedmodel__n_rounds": [0, 10]}, cv=2)
    assert search.fit(features[["x"]], spells).best_params_ == {"boostedmodel__n_rounds": 10}
    with_plan, without = (
        cross_val_score(model(BetaGeometric, n_rounds=20), each, spells, cv=2).mean()
        for each in (features, features[["x"]])
    )
    assert with_plan > without


def test_a_free_hazard_scores_new_rows_on_its_training_timeline(subscribers, model):
    features, spells = subscribers
    fitted, late = model(objectives.Hazard, n_rounds=5).fit(features, spells), spells.time > 3
    loss = objectives.Hazard(spells.time, spells.event).take(np.flatnonzero(late))
    expected = -loss.mean_value(fitted.predict(features[late]))
    assert fitted.score(features[late], spells[late]) == pytest.approx(expected)
    assert_allclose(fitted.objective_.survival(fitted.start_, 3), late.mean())


def test_levels_are_read_by_name_from_any_frame(subscribers, model):
    features, spells = subscribers
    fitted = model(BetaGeometric, n_rounds=10).fit(features, spells)
    reordered = features.astype({"plan": pd.CategoricalDtype(["é", "unused", "b", "a"])})
    for each in (reordered, pl.DataFrame(features.to_dict("list"))):
        assert_array_equal(fitted.predict(each), fitted.predict(features))
    with pytest.warns(UserWarning, match="did not see|never missing") as caught:
        unseen = fitted.predict(features.assign(plan="new"))
    assert "'plan' has a level that fitting did not see" in str(caught[0].message)
    with pytest.warns(UserWarning, match="'plan' was never missing"):
        assert_array_equal(unseen, fitted.predict(features.assign(plan=None)))
    with pytest.warns(UserWarning, match="'x' was never missing"):
        fitted.predict(features.assign(x=np.nan))
    with pytest.raises(ValueError, match="feature names should match"):
        fitted.predict(features.iloc[:, ::-1])


def test_a_structure_by_name_keeps_features_apart(subscribers, model):
    features, spells = subscribers

    def interaction(structure):
        fitted = model(BetaGeometric, structure=structure, n_rounds=15).fit(features, spells)
        corners = [
            features.assign(**{"x": a, "z [m]": b}) for a in (-0.7, 0.7) for b in (-0.7, 0.7)
        ]
        return np.abs(np.tensordot([1, -1, -1, 1], [*map(fitted.predict, corners)], 1)).max()

    assert max(interaction("additive"), interaction([["x", "plan"]])) < 1e-5
    assert interaction([["x", "z [m]"]]) > 0.1


def test_a_monotone_constraint_binds_every_raw_output(subscribers, model):
    features, spells = subscribers
    grid = features.iloc[[0] * 50].assign(x=np.linspace(-1, 1, 50))
    rising, free = (
        np.diff(
            model(BetaGeometric, parameters=own, n_rounds=20).fit(features, spells).predict(grid),
            axis=0,
        )
        for own in ({"monotone_constraints": {"x": 1}}, None)
    )
    assert free.min() < -1e-3 < -1e-7 < rising.min()
    assert rising.max() > 0


def test_the_native_model_explains_the_raw_scores(subscribers, model):
    features, spells = subscribers
    fitted = model(BetaGeometric, n_rounds=10).fit(features.assign(idle=0.0), spells)
    option = "pred_contribs" if fitted.learner == "xgboost" else "pred_contrib"
    encoded = fitted.encode(features.assign(idle=0.0))
    shares = native_margins(fitted.booster_, encoded, **{option: True}).reshape(1500, 2, 5)
    assert_allclose(shares.sum(axis=2), fitted.predict(features.assign(idle=0.0)), atol=1e-4)
    assert not shares[:, :, 3].any()


ELSEWHERE = """
import json, sys
import lightgbm, pandas, xgboost
table = pandas.read_json(sys.argv[1] + "/table.json", precise_float=True)
first = lightgbm.Booster(model_file=sys.argv[1] + "/lightgbm.json")
found = [first.predict(table.astype({"plan": "category"})).tolist()]
second = xgboost.Booster(model_file=sys.argv[1] + "/xgboost.json")
for name, levels in json.loads(second.attr("categories")).items():
    table[name] = [levels.index(str(each)) for each in table[name]]
found.append(second.inplace_predict(table.to_numpy(float)).tolist())
assert not {"objectives", "boostdml"} & set(sys.modules)
print(json.dumps(found))
"""


def test_a_saved_native_model_needs_nothing_of_ours(subscribers, tmp_path):
    features, spells = subscribers[0].rename(columns={"z [m]": "z"}), subscribers[1]
    new, expected = features[features.plan != "a"], []
    new.to_json(tmp_path / "table.json", double_precision=15)
    for library in ("lightgbm", "xgboost"):
        fitted = BoostedModel(BetaGeometric, learner=library, n_rounds=10, n_jobs=1)
        fitted.fit(features, spells).booster_.save_model(tmp_path / f"{library}.json")
        expected.append(fitted.predict(new))
    printed = subprocess.check_output([sys.executable, "-c", ELSEWHERE, tmp_path], cwd=tmp_path)
    assert_allclose(json.loads(printed), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("learner", "parameters"),
    [
        ("xgboost", {"multi_strategy": "multi_output_tree"}),
        ("xgboost", {"num_parallel_tree": 2, "subsample": 0.5}),
        ("xgboost", {"max_leaves": 12, "grow_policy": "lossguide", "eta": 0.5}),
        ("lightgbm", {"linear_tree": True}),
        ("lightgbm", {"num_leaves": 12, "shrinkage_rate": 0.5}),
    ],
    ids=str,
)
def test_other_kinds_of_tree_are_exported_too(subscribers, learner, parameters):
    features, spells = subscribers[0].iloc[:, :2].to_numpy(), subscribers[1]
    fitted = BoostedModel(
        BetaGeometric, learner=learner, parameters=parameters, n_rounds=5, n_jobs=1
    )
    raw = fitted.fit(features, spells).predict(features)
    assert raw.std(axis=0).min() > 0.01
    assert_allclose(native_margins(fitted.booster_, features), raw, atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"objective": objectives.Poisson}, "columns of y, here 2"),
        ({"objective": SquaredError([1.0])}, "must be a class"),
        ({"structure": [["x", "price"]]}, "unknown feature 'price'"),
        ({"parameters": {"n_estimators": 5}}, "give n_rounds="),
        ({"parameters": {"eta": 0.1, "learning_rate": 0.2}}, "twice"),
        ({"parameters": {"monotone_constraints": {"price": 1}}}, "names 'price'"),
        ({"parameters": {"monotone_constraints": {"plan": 1}}}, "no order"),
        ({"parameters": {"subsample": 3}}, r"^\w+ stopped, [^\n/]*$"),
    ],
)
@pytest.mark.filterwarnings("ignore:LightGBM ignores")
def test_what_cannot_work_is_refused_in_a_line(subscribers, model, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model(**{"objective": BetaGeometric} | arguments).fit(*subscribers)


def test_low_rates_are_learned_beside_high_ones(model):
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, (2000, 1))
    fitted = model(objectives.Poisson).fit(x, random.poisson(np.exp(4 + 4 * x[:, 0])))
    assert np.sqrt(np.mean((fitted.predict_raw(x) - 4 - 4 * x[:, 0]) ** 2)) < 0.15


def test_many_small_levels_are_learned(model):
    random = np.random.default_rng(0)
    level, effects = np.arange(1500) % 150, random.normal(size=150)
    table, y = (
        pd.DataFrame({"shop": level.astype(str)}),
        effects[level] + random.normal(0, 0.3, 1500),
    )
    assert np.std(model(SquaredError).fit(table, y).predict(table) - effects[level]) < 0.2


def test_weights_move_a_density_ratios_share(columns, model):
    marks = columns["treatment"]
    fitted = model(objectives.DensityRatio, n_rounds=0).fit(
        columns["features"], marks, 1 + 3 * marks
    )
    assert_allclose(fitted.predict(columns["features"]), 1)


def test_a_declared_level_that_no_row_had_is_named(columns, model):
    y, table = columns["real"], pd.DataFrame({"band": pd.cut(columns["real"], [-9, 0, 9, 99])})
    fitted = model(SquaredError).fit(table, y)
    with pytest.warns(UserWarning, match="did not see in 400 rows"):
        fitted.predict(pd.DataFrame({"band": pd.cut(y + 50, [-9, 0, 9, 99])}))


def test_levels_that_are_not_text_are_exported(columns, model, tmp_path):
    y, table = columns["real"], pd.DataFrame({"band": pd.cut(columns["real"], [-9, 0, 9])})
    fitted = model(SquaredError, n_rounds=3).fit(table, y)
    fitted.booster_.save_model(tmp_path / "model.json")
    again = type(fitted.booster_)(model_file=tmp_path / "model.json")
    assert_allclose(native_margins(again, fitted.encode(table)), fitted.predict(table), atol=1e-5)


def test_arguments_that_would_meet_the_wrong_rows_or_names_are_refused(subscribers, model):
    features, spells = subscribers
    with pytest.raises(ValueError, match="in order"):
        model(BetaGeometric).fit(features, spells[["event", "time"]])
    with pytest.raises(ValueError, match="make it a column of y"):
        model(partial(objectives.Poisson, exposure=spells.time)).fit(features, spells.event)


def test_a_grid_sets_one_of_the_librarys_parameters(model):
    changed = model(SquaredError, parameters={"eta": 0.5}).set_params(parameters__max_depth=2)
    assert changed.parameters == {"eta": 0.5, "max_depth": 2}


def test_predictions_are_on_the_outcomes_scale(model):
    """With one binary feature, the best model gives each side's own mean."""
    side = np.arange(800)[:, None] % 2
    y = (np.arange(800) % 10 < 2 + 4 * side[:, 0]) * 1.0
    means = np.where(side[:, 0], 0.6, 0.2)
    logistic, poisson = (
        model(kind, n_rounds=150).fit(side, y) for kind in (objectives.Logistic, objectives.Poisson)
    )
    assert_allclose(logistic.predict(side), means, atol=1e-3)
    assert_allclose(logistic.predict_raw(side), np.log(means / (1 - means)), atol=1e-2)
    assert_allclose(poisson.predict(side), means, atol=1e-3)

    def both(first, second):
        return objectives.Product([objectives.Logistic(first), objectives.Poisson(second)])

    product = model(both, n_rounds=150).fit(side, np.c_[y, 9 * y])
    assert_allclose(product.predict(side), np.c_[means, 9 * means], atol=1e-2)
    for form in ("logistic", "squared"):
        ratio = model(partial(objectives.DensityRatio, form=form), n_rounds=150).fit(side, y)
        assert_allclose(ratio.predict(side), means / (1 - means) * 1.5, atol=1e-2)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_rate_follows_the_units_of_its_outcome_and_weights(columns, model, unit):
    features, y, weights = columns["features"], columns["count"], columns["positive"]
    plain = model(objectives.Poisson).fit(features, y, weights).predict(features)
    moved = model(objectives.Poisson).fit(features, unit * y, unit * weights).predict(features)
    assert_allclose(moved / unit, plain, rtol=1e-3)


@pytest.mark.parametrize(("n_cells", "kind"), [(2, int), (12, int), (12, str), (280, str)])
def test_cells_give_back_their_own_shares(model, n_cells, kind):
    random = np.random.default_rng(0)
    chance, size = random.uniform(0.1, 0.9, n_cells), random.integers(2000, 6000, n_cells)
    cells = pd.DataFrame({"cell": np.arange(n_cells).astype(kind)})
    counts = np.r_[size * chance, size * (1 - chance)]
    counted = model(objectives.Logistic).fit(
        pd.concat([cells, cells]), np.repeat([1, 0], n_cells), counts
    )
    averaged = model(SquaredError).fit(cells, chance, size)
    for fitted in (counted, averaged):
        assert_allclose(fitted.predict(cells), chance, atol=0.03)


@pytest.mark.parametrize(("shape", "kind"), [((8, 6), str), ((8, 7), str), ((12, 10), int)])
def test_a_grid_of_cell_means_is_learned_at_any_size(model, shape, kind):
    cells = pd.DataFrame(np.ndindex(shape), columns=["a", "b"]).astype(kind)
    means = np.random.default_rng(0).normal(size=len(cells))
    fitted = model(SquaredError).fit(cells, means, np.full(len(cells), 1000))
    assert np.std(fitted.predict(cells) - means) < 0.3


@pytest.mark.parametrize(("n_features", "decimals"), [(1, 9), (3, 9), (3, 1)])
def test_a_small_survey_of_noise_is_not_memorised(model, n_features, decimals):
    spreads = []
    for random in map(np.random.default_rng, range(5)):
        features = random.normal(size=(45, n_features)).round(decimals)
        y, weights = random.normal(size=45), random.uniform(250, 750, 45)
        spreads.append(model(SquaredError).fit(features, y, weights).predict(features).std())
    assert np.mean(spreads) < 0.35


def test_a_counted_life_table_gives_the_model_of_its_people(model):
    random = np.random.default_rng(0)
    plan = random.integers(4, size=40_000)
    life = random.geometric(random.beta(1, 2 + 2 * plan))
    people = pd.DataFrame({"plan": plan, "time": life.clip(max=12), "event": life <= 12})
    cells = people.value_counts().reset_index()
    fitted = model(BetaGeometric).fit(cells[["plan"]], cells[["time", "event"]], cells["count"])
    alpha, beta = np.exp(fitted.predict(pd.DataFrame({"plan": range(4)}))).T
    assert_allclose(alpha / (alpha + beta), 1 / (3 + 2 * np.arange(4)), atol=0.015)


def test_weights_copies_and_groups_do_not_let_noise_be_memorised(model):
    random = np.random.default_rng(0)
    features, y = random.normal(size=(600, 5)), random.normal(size=600)
    again = np.arange(2400) % 600
    visits = y[again] + random.normal(0, 0.1, 2400)
    for fitted in (
        model(SquaredError).fit(features, y, random.integers(500, 5000, 600)),
        model(SquaredError).fit(features[again], y[again]),
        model(SquaredError).fit(features[again].round(1), y[again]),
        model(SquaredError).fit(features[again], visits, groups=again.astype(str)),
    ):
        assert fitted.predict(features).std() < 0.2
    with pytest.raises(ValueError, match="one label for each of the 600 rows"):
        model(SquaredError).fit(features, y, groups=again)


def test_held_out_rows_are_learned_from_too(model):
    features = np.random.default_rng(0).normal(size=(600, 2))
    y = features.sum(axis=1)
    stopped = model(SquaredError).fit(features, y)
    fixed = model(SquaredError, n_rounds=stopped.n_rounds_).fit(features, y)
    assert_array_equal(stopped.predict(features), fixed.predict(features))


@pytest.mark.parametrize(("origin", "unit"), [(1.7e9, 1), (1.7e18, 1e9), (-1, 1e-9)])
def test_a_feature_far_from_zero_keeps_its_digits(model, origin, unit):
    seconds = np.random.default_rng(0).uniform(0, 100, 1000)
    table, y = pd.DataFrame({"time": origin + unit * seconds}), np.sin(seconds / 10)
    table.loc[0, "time"] = 0.0
    fitted = model(SquaredError, n_rounds=60).fit(table, y)
    assert np.std(fitted.predict(table) - y) < 0.05
    exported = native_margins(fitted.booster_, fitted.encode(table))
    assert_allclose(exported, fitted.predict(table), atol=1e-5)
    if fitted.learner == "xgboost":
        assert json.loads(fitted.booster_.attr("origins")) == fitted.origins_
        with pytest.raises(ValueError, match="feature_names mismatch"):
            fitted.booster_.predict(xgboost.DMatrix(table))


@pytest.mark.parametrize("is_ordered", [False, True])
@pytest.mark.parametrize("levels", [["low", "mid", "high"], [7, 3, 5]])
def test_a_saved_native_model_reads_levels_by_name(model, levels, is_ordered, tmp_path):
    table = pd.DataFrame({"x": 0.0, "band": pd.Categorical(levels * 100, levels, is_ordered)})
    fitted = model(SquaredError, n_rounds=80).fit(table, [0, 10, 20] * 100)
    fitted.booster_.save_model(tmp_path / "model.json")
    booster = type(fitted.booster_)(model_file=tmp_path / "model.json")
    new = pd.DataFrame({"x": 0.0, "band": pd.Categorical(levels[1:])})
    if fitted.learner == "xgboost":
        pytest.importorskip("xgboost", minversion="3.1")
        new = xgboost.DMatrix(new, enable_categorical=True)
    assert_allclose(booster.predict(new), [10, 20], atol=0.05)


def test_an_order_of_levels_is_kept_from_any_frame(model):
    order, rank = ["low", "mid", "high"], [2, 0, 1] * 30
    named = [order[at] for at in rank]
    for table in (
        pl.DataFrame({"band": pl.Series(named, dtype=pl.Enum(order))}),
        pa.table({"band": pa.DictionaryArray.from_arrays(rank, order, ordered=True)}),
    ):
        rising = model(SquaredError, parameters={"monotone_constraints": {"band": 1}})
        assert_allclose(rising.fit(table, rank).predict(table), rank, atol=0.01)
        assert rising.categories_ == {"band": order}
