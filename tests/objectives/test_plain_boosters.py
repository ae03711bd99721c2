"""The objectives and interaction constraints in plain xgboost.train and lightgbm.train."""

import json

import lightgbm
import numpy as np
import pytest
import xgboost
from numpy.testing import assert_allclose

import objectives

LIBRARIES = ["xgboost", "lightgbm"]
XGBOOST = {"nthread": 1, "max_depth": 3, "eta": 0.2}
LIGHTGBM = {"num_threads": 1, "num_leaves": 8, "learning_rate": 0.2, "verbose": -1}
ROUNDS = 10


def boost(library, objective, features, training, held_out, rounds=ROUNDS, **extra):
    """The model, raw scores of all rows, and the metric's history on both sets of rows."""
    fitted, other = objective.take(training), objective.take(held_out)
    offset, history = fitted.best_constant(), {}
    if library == "xgboost":
        data = [xgboost.DMatrix(features[rows], nthread=1) for rows in (training, held_out)]
        model = xgboost.train(
            XGBOOST | fitted.xgboost_parameters() | extra,
            data[0],
            rounds,
            obj=fitted.for_xgboost(offset=offset),
            custom_metric=fitted.xgboost_metric(offset=offset, others={data[1]: other}),
            evals=list(zip(data, ["training", "held_out"], strict=True)),
            evals_result=history,
            verbose_eval=False,
        )
        margin = model.inplace_predict(features, predict_type="margin")
    else:
        data = [lightgbm.Dataset(features[training])]
        data.append(data[0].create_valid(features[held_out]))
        loss = {"objective": fitted.for_lightgbm(offset=offset)}
        model = lightgbm.train(
            LIGHTGBM | fitted.lightgbm_parameters() | loss | extra,
            data[0],
            rounds,
            feval=fitted.lightgbm_metric(offset=offset, others={data[1]: other}),
            valid_sets=data,
            valid_names=["training", "held_out"],
            callbacks=[lightgbm.record_evaluation(history)],
        )
        margin = model.predict(features, raw_score=True, num_threads=1)
    return model, offset + margin.reshape(len(features), -1), history


@pytest.mark.parametrize("library", LIBRARIES)
def test_boosting_lowers_the_loss_and_the_metric_reports_it(example, columns, library):
    objective = example.build(columns["positive"])
    parts = {"training": slice(0, 300), "held_out": slice(300, None)}
    _, raw, history = boost(library, objective, columns["features"], *parts.values())
    for name, rows in parts.items():
        assert list(history[name]) == ["loss"]
        loss = objective.take(rows).mean_value(raw[rows])
        assert history[name]["loss"][-1] == pytest.approx(loss, abs=1e-5)
    assert (np.diff(history["training"]["loss"]) < 0).all()


BUILT_IN = [
    (objectives.SquaredError, "real", "reg:squarederror", "regression"),
    (objectives.Logistic, "binary", "binary:logistic", "binary"),
    (objectives.Poisson, "count", "count:poisson", "poisson"),
]


@pytest.mark.parametrize(("kind", "outcome", "name", "_"), BUILT_IN)
def test_xgboost_fits_the_same_model_as_with_its_own_objective(columns, kind, outcome, name, _):
    features, y, weights = columns["features"], columns[outcome], columns["positive"]
    data = xgboost.DMatrix(features, y, weight=weights, base_margin=np.zeros(len(y)), nthread=1)
    # Both libraries inflate the Poisson Hessian by the exponential of a step limit.
    settings = XGBOOST | {"max_delta_step": 0}
    own = xgboost.train(settings | {"objective": name}, data, ROUNDS)
    ours = xgboost.train(settings, data, ROUNDS, obj=kind(y, weights=weights).for_xgboost())
    assert_allclose(*(model.predict(data, output_margin=True) for model in (ours, own)), atol=1e-5)


@pytest.mark.parametrize(("kind", "outcome", "_", "name"), BUILT_IN)
def test_lightgbm_fits_the_same_model_as_with_its_own_objective(columns, kind, outcome, _, name):
    features, y, weights = columns["features"], columns[outcome], columns["positive"]
    settings = LIGHTGBM | {"boost_from_average": False, "poisson_max_delta_step": 1e-12}
    margins = [
        lightgbm.train(
            settings | {"objective": objective},
            lightgbm.Dataset(features, y, weight=weights),
            ROUNDS,
        ).predict(features, raw_score=True, num_threads=1)
        for objective in (kind(y, weights=weights).for_lightgbm(), name)
    ]
    assert_allclose(*margins, atol=1e-5)


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_boosted_quantile_has_its_share_of_rows_below_it(columns, library):
    y = 1e3 * columns["real"]
    every = slice(None)
    raw = boost(library, objectives.Quantile(y, 0.8), columns["features"], every, every, 60)[1]
    assert np.mean(y <= raw[:, 0]) == pytest.approx(0.8, abs=0.02)


def test_margins_of_other_rows_and_overflow_are_refused():
    gradients = objectives.Poisson([1, 2, 3]).for_xgboost()
    with pytest.raises(ValueError, match="same rows"):
        gradients(np.zeros(4), None)
    with pytest.raises(ValueError, match="not finite in single precision in 1 rows"):
        gradients(np.array([0, 100.0, 0]), None)


def paths(node, used=frozenset()):
    """The set of features on each path from a root to a leaf, in either library's dump."""
    if "children" in node:
        feature, children = int(node["split"].removeprefix("f")), node["children"]
    elif "split_feature" in node:
        feature, children = node["split_feature"], [node["left_child"], node["right_child"]]
    else:
        return {used}
    return set().union(*(paths(child, used | {feature}) for child in children))


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    ("structure", "allowed"),
    [
        ("additive", [{0}, {1}, {2}, {3}]),
        ([("a", "b")], [{0, 1}, {2}, {3}]),
        ([[0, 3], [1, 3], [2, 3]], [{0, 3}, {1, 3}, {2, 3}]),
        ("full", [{0, 1, 2, 3}]),
    ],
    ids=["additive", "one group", "overlapping groups", "full"],
)
def test_trees_use_every_feature_and_no_forbidden_interaction(library, structure, allowed):
    rng = np.random.default_rng(0)
    features = rng.uniform(size=(1000, 4))
    y = features.sum(axis=1) ** 2
    objective = objectives.Product([objectives.SquaredError(y), objectives.SquaredError(-y)])
    constraints = objectives.interaction_constraints(structure, ["a", "b", "c", "d"], library)
    every = slice(None)
    model = boost(library, objective, features, every, every, interaction_constraints=constraints)[
        0
    ]
    if library == "xgboost":
        trees = [json.loads(tree) for tree in model.get_dump(dump_format="json")]
    else:
        trees = [tree["tree_structure"] for tree in model.dump_model()["tree_info"]]
    found = set().union(*(paths(tree) for tree in trees))
    assert all(any(path <= group for group in allowed) for path in found)
    assert set().union(*found) == {0, 1, 2, 3}
    assert max(map(len, found)) >= min(3, max(map(len, allowed)))


@pytest.mark.parametrize(
    ("structure", "message"),
    [("linear", "expected 'full'"), (["a", "b"], "not a list"), ([["z"]], "unknown feature")],
)
def test_a_structure_that_means_nothing_is_refused(structure, message):
    with pytest.raises(ValueError, match=message):
        objectives.interaction_constraints(structure, ["a", "b"], "xgboost")
