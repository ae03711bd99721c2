"""The objectives where the booster chooses the rows: the wrappers, cv and evaluation sets."""

import copy
import pickle

import lightgbm
import numpy as np
import pytest
import xgboost
from numpy.testing import assert_allclose
from sklearn.base import clone

import objectives

pytestmark = pytest.mark.filterwarnings("ignore:.*eval_set.*deprecated")

QUIET = {"xgboost": {"n_jobs": 1, "max_depth": 2}, "lightgbm": {"n_jobs": 1, "num_leaves": 4}}
QUIET["lightgbm"]["verbose"] = -1
ROUNDS = 4
FIRST, SECOND = np.arange(0, 400, 2), np.arange(1, 400, 2)
BUILT_IN = [
    (objectives.SquaredError, "real", {"xgboost": "reg:squarederror", "lightgbm": "regression"}),
    (objectives.Logistic, "binary", {"xgboost": "binary:logistic", "lightgbm": "binary"}),
    (objectives.Poisson, "count", {"xgboost": "count:poisson", "lightgbm": "poisson"}),
]


@pytest.fixture(params=QUIET)
def library(request):
    return request.param


def settings(library, loss):
    return QUIET[library] | getattr(loss, f"{library}_parameters")()


def matrix(library, features, labels=None, weight=None):
    kind = xgboost.DMatrix if library == "xgboost" else lightgbm.Dataset
    return kind(features, labels, weight=weight)


def train(library, loss, data, rounds=ROUNDS, offset=0.0, valid=None, **own):
    """The booster, and its last loss on ``valid``."""
    parameters, history = settings(library, loss) | own, {}
    if library == "xgboost":
        model = xgboost.train(
            parameters,
            data,
            rounds,
            obj=loss.for_xgboost(offset=offset),
            custom_metric=loss.xgboost_metric(offset=offset),
            evals=[] if valid is None else [(valid, "valid_0")],
            evals_result=history,
            verbose_eval=False,
        )
    else:
        model = lightgbm.train(
            parameters | {"objective": loss.for_lightgbm(offset=offset)},
            data,
            rounds,
            feval=loss.lightgbm_metric(offset=offset),
            valid_sets=[] if valid is None else [valid],
            callbacks=[lightgbm.record_evaluation(history)],
        )
    return model, history and history["valid_0"]["loss"][-1]


def margins(model, features):
    if isinstance(model, xgboost.Booster):
        return model.inplace_predict(features, predict_type="margin")
    return model.predict(features, raw_score=True, num_threads=1)


def wrapped(library, loss, features, labels, offset=0.0, valid=None, **fitting):
    """The wrapper, and its last loss on ``valid``."""
    own = settings(library, loss) | {"n_estimators": ROUNDS}
    gradients, metric = (
        getattr(loss, each)(offset=offset) for each in (f"for_{library}", f"{library}_metric")
    )
    if library == "xgboost":
        model = xgboost.XGBRegressor(objective=gradients, eval_metric=metric, **own)
        fitting["verbose"] = False
    else:
        model = lightgbm.LGBMRegressor(objective=gradients, **own)
        fitting["eval_metric"] = metric
    model = clone(model).fit(features, labels, eval_set=valid and [valid], **fitting)
    return model, valid and next(iter(model.evals_result_.values()))["loss"][-1]


def cross_validated(library, loss, features, labels, offset=0.0):
    """The last held-out loss, of a model trained on FIRST and scored on SECOND."""
    data, own = matrix(library, features, labels), settings(library, loss)
    shared = {"num_boost_round": ROUNDS, "folds": [(FIRST, SECOND)]}
    if library == "xgboost":
        calls = {"obj": loss.for_xgboost(offset=offset)}
        calls["custom_metric"] = loss.xgboost_metric(offset=offset)
        return xgboost.cv(own, data, **shared, **calls)["test-loss-mean"].iloc[-1]
    own["objective"] = loss.for_lightgbm(offset=offset)
    found = lightgbm.cv(own, data, feval=loss.lightgbm_metric(offset=offset), **shared)
    return found["valid loss-mean"][-1]


def by_hand(library, loss, features, offset=0.0):
    """The same, with no labels, and with each objective built on its own rows."""
    data = matrix(library, features[FIRST])
    if library == "lightgbm":
        # Its cv places the bins on all the rows.
        data = lightgbm.Dataset(features, params={"feature_pre_filter": False}).subset(FIRST)
    model = train(library, loss.take(FIRST), data, offset=offset, **settings(library, loss))[0]
    raw = offset + margins(model, features[SECOND]).reshape(len(SECOND), -1)
    return loss.take(SECOND).mean_value(raw)


def test_every_objective_cross_validates_by_its_row_labels(example, columns, library):
    loss, features = example.build(columns["positive"]), columns["features"]
    start = loss.best_constant()
    found = cross_validated(library, loss, features, objectives.row_labels(loss), start)
    assert found == pytest.approx(by_hand(library, loss, features, start), abs=1e-5)


def test_every_objective_learns_in_the_wrapper_as_it_does_in_train(example, columns, library):
    loss, features = example.build(columns["positive"]), columns["features"]
    start, labels = loss.best_constant(), objectives.row_labels(loss)
    valid = features[SECOND], labels[SECOND]
    model, reported = wrapped(library, loss, features[FIRST], labels[FIRST], start, valid)
    # LightGBM's wrapper always sets this limit itself.
    own = settings(library, loss) | ({"min_child_weight": 1e-3} if library == "lightgbm" else {})
    plain = train(library, loss.take(FIRST), matrix(library, features[FIRST]), offset=start, **own)
    found = model.predict(features[SECOND]).reshape(len(SECOND), -1)
    assert found.std(axis=0).max() > 0
    assert_allclose(found.ravel(), margins(plain[0], features[SECOND]).ravel(), atol=1e-5)
    assert reported == pytest.approx(loss.take(SECOND).mean_value(start + found), abs=1e-5)


@pytest.mark.parametrize(("kind", "outcome", "names"), BUILT_IN)
def test_the_wrapper_matches_its_own_objective(columns, library, kind, outcome, names):
    features, y, weights = columns["features"], columns[outcome], columns["positive"]
    own = QUIET[library] | {"n_estimators": ROUNDS}
    # Both libraries inflate the Poisson Hessian by the exponential of a step limit.
    if library == "xgboost":
        wrapper, start, raw = xgboost.XGBRegressor, "base_margin", "output_margin"
        own["max_delta_step"] = 0
    else:
        wrapper, start, raw = lightgbm.LGBMRegressor, "init_score", "raw_score"
        own["poisson_max_delta_step"] = 1e-12
    found = [
        wrapper(objective=each, **own)
        .fit(features, y, sample_weight=weights, **{start: np.zeros(len(y))})
        .predict(features, **{raw: True}, **({start: 0.0 * y} if library == "xgboost" else {}))
        for each in (getattr(kind(y), f"for_{library}")(), names[library])
    ]
    assert_allclose(*found, atol=1e-5)


@pytest.mark.parametrize(("kind", "outcome", "_"), BUILT_IN)
def test_outcomes_serve_as_labels(columns, library, kind, outcome, _):
    features, y = columns["features"], columns[outcome]
    loss = kind(y)
    expected = by_hand(library, loss, features)
    assert cross_validated(library, loss, features, y) == pytest.approx(expected, abs=1e-5)
    valid = features[SECOND], y[SECOND]
    model, reported = wrapped(library, kind(y[FIRST]), features[FIRST], y[FIRST], valid=valid)
    assert reported == pytest.approx(kind(y[SECOND]).mean_value(model.predict(valid[0])), abs=1e-5)


def test_xgboost_takes_several_outcomes_as_labels(columns):
    loss, features = (
        objectives.BetaGeometric(columns["time"], columns["event"]),
        columns["features"],
    )
    found = cross_validated("xgboost", loss, features, np.c_[columns["time"], columns["event"]])
    assert found == pytest.approx(by_hand("xgboost", loss, features), abs=1e-5)


@pytest.mark.parametrize(
    "question",
    [
        lambda c: (objectives.Poisson(c["count"], exposure=c["positive"]), c["count"]),
        lambda c: (objectives.Logistic(c["binary"], weights=c["positive"]), c["binary"]),
        lambda c: (objectives.SquaredError(np.log(c["positive"])), c["positive"]),
        lambda c: (objectives.BetaGeometric(c["time"], c["event"]), c["time"]),
        lambda c: (objectives.RLearner(c["real"], c["positive"]), c["real"]),
        lambda c: (objectives.Logistic(c["binary"]), np.zeros(400)),
        lambda c: (
            objectives.SquaredError(c["real"]),
            objectives.row_labels(objectives.SquaredError(-c["real"])),
        ),
    ],
)
def test_labels_that_do_not_tell_the_rows_are_refused_with_the_fix(columns, library, question):
    loss, labels = question(columns)
    with pytest.raises(ValueError, match="row_labels"):
        cross_validated(library, loss, columns["features"], labels)


def test_an_unlabelled_evaluation_set_is_not_taken_for_the_training_rows(columns, library):
    loss, features = objectives.SquaredError(columns["real"][FIRST]), columns["features"]
    data = matrix(library, features[FIRST])
    with pytest.raises(ValueError, match="name the matrix in the metric's `others`"):
        train(library, loss, data, valid=matrix(library, features[SECOND]))


def test_a_second_matrix_of_the_training_rows_needs_no_name(columns):
    loss, features = objectives.SquaredError(columns["real"]), columns["features"]
    model, found = train(
        "xgboost", loss, xgboost.DMatrix(features), valid=xgboost.DMatrix(features)
    )
    assert found == pytest.approx(loss.mean_value(margins(model, features)), abs=1e-5)


def test_other_rows_in_place_of_the_objectives_own_are_noticed(columns, library):
    features, y = columns["features"], columns["real"]
    with pytest.raises(ValueError, match="row_labels"):
        train(library, objectives.SquaredError(y), matrix(library, features[::-1], y[::-1].copy()))
    with pytest.raises(ValueError, match="row_labels"):
        wrapped(library, objectives.SquaredError(y[FIRST]), features[SECOND], y[SECOND])
    loss = objectives.RLearner(y[FIRST], columns["positive"][FIRST])
    wrapped(library, loss, features[FIRST], y[FIRST])
    with pytest.raises(ValueError, match="row_labels"):
        wrapped(library, loss, features[SECOND], y[SECOND])


@pytest.mark.parametrize(
    "labels", [lambda c: c["treatment"], lambda c: 1 - c["binary"], lambda c: 9 * c["binary"]]
)
def test_labels_that_contradict_the_objective_are_refused(columns, library, labels):
    loss, features = objectives.Logistic(columns["binary"]), columns["features"]
    with pytest.raises(ValueError, match="labels are not the outcomes"):
        train(library, loss, matrix(library, features, labels(columns)))
    with pytest.raises(ValueError, match="labels are not the outcomes"):
        wrapped(library, loss, features, labels(columns))


def test_an_offset_for_each_row_follows_its_row(columns, library):
    features, y, offset = columns["features"], columns["real"], columns["positive"]
    found = cross_validated(library, objectives.SquaredError(y), features, y, offset)
    expected = by_hand(library, objectives.SquaredError(y - offset), features)
    assert found == pytest.approx(expected, abs=1e-5)


def test_the_matrixs_weights_count_once(columns, library, recwarn):
    features, y, weights = columns["features"], columns["real"], columns["positive"]

    def fitted(own):
        loss, data = objectives.SquaredError(y, weights=own), matrix(library, features, y, weights)
        shared = settings(library, objectives.SquaredError(y))
        return margins(train(library, loss, data, **shared)[0], features)

    both = fitted(weights)
    assert not [each for each in recwarn if "weight" in str(each.message)]
    with pytest.warns(UserWarning, match="weights that the objective lacks"):
        assert_allclose(fitted(None), both, atol=1e-5)
    with pytest.raises(ValueError, match="weights differ"):
        fitted(1 / weights)


@pytest.mark.parametrize(
    ("kind", "outcome"),
    [
        (objectives.SquaredError, lambda c: c["real"] + 100),
        (objectives.Poisson, lambda c: 1000 * c["count"]),
        (objectives.Logistic, lambda c: c["binary"] * (c["positive"] > 1.8)),
    ],
)
def test_a_start_at_zero_reaches_a_far_outcome(columns, library, kind, outcome):
    loss, features = kind(outcome(columns)), columns["features"]
    raw = margins(train(library, loss, matrix(library, features), 100)[0], features)
    assert loss.mean_value(raw) < loss.mean_value(np.full(400, loss.best_constant()))


def test_a_start_that_is_too_far_says_so(columns, library):
    features, y = columns["features"], columns["real"]
    with pytest.warns(UserWarning, match="offset=objective.best_constant"):
        train(library, objectives.SquaredError(y + 1e8), matrix(library, features))


def test_boosting_that_never_moves_says_so(columns):
    """Later releases of XGBoost take a step even where they find no split."""
    library, features, y = "lightgbm", columns["features"], columns["real"]
    with pytest.warns(UserWarning, match="has not moved"):
        train(
            library,
            objectives.SquaredError(y + 5),
            matrix(library, features),
            12,
            min_child_weight=1e4,
        )
    with pytest.warns(UserWarning, match="has not moved"):
        train(
            library, objectives.SquaredError(y), matrix(library, features), 12, min_child_weight=1e4
        )


@pytest.mark.parametrize(
    ("library", "names", "value"),
    [
        ("xgboost", ["lambda", "reg_lambda"], 300),
        ("lightgbm", ["lambda_l2", "reg_lambda", "lambda", "l2_regularization"], 300),
        ("lightgbm", ["max_delta_step", "max_tree_output", "max_leaf_output"], 0.1),
        (
            "lightgbm",
            [
                "min_sum_hessian_in_leaf",
                "min_sum_hessian_per_leaf",
                "min_hessian",
                "min_child_weight",
            ],
            40,
        ),
    ],
)
def test_a_users_parameter_wins_under_every_alias(columns, library, names, value):
    loss, features = objectives.Logistic(columns["binary"]), columns["features"]
    usual, first, *others = (
        margins(train(library, loss, matrix(library, features), **own)[0], features)
        for own in [{}, *({name: value} for name in names)]
    )
    assert not np.allclose(usual, first)
    assert_allclose(others, [first] * len(others))


def test_a_fitted_wrapper_pickles_and_refits(columns, library):
    features, y = columns["features"], columns["real"]
    model = wrapped(library, objectives.SquaredError(y), features, y)[0]
    again = copy.deepcopy(pickle.loads(pickle.dumps(model)))
    assert_allclose(again.fit(features, y).predict(features), model.predict(features))


def test_vector_leaves_give_one_tree_a_round(columns):
    loss, features = (
        objectives.BetaGeometric(columns["time"], columns["event"]),
        columns["features"],
    )
    start, data = loss.best_constant(), xgboost.DMatrix(features)
    model = train("xgboost", loss, data, offset=start, multi_strategy="multi_output_tree")[0]
    assert model.save_raw("json").count(b'size_leaf_vector":"2') == ROUNDS
    assert loss.mean_value(start + margins(model, features)) < loss.mean_value(
        np.tile(start, (400, 1))
    )


def test_missing_labels_are_not_taken_for_outcomes_of_zero(columns):
    features, y = columns["features"], columns["real"]
    data = lightgbm.Dataset(features, y)
    with pytest.raises(ValueError, match="`others`"):
        train("lightgbm", objectives.SquaredError(y), data, valid=data.create_valid(features[:50]))


def test_a_constant_column_does_not_show_rows_to_be_the_same(columns, library):
    features, left = columns["features"], np.ones(200)
    loss = objectives.BetaGeometric(columns["time"][FIRST], left)
    data, valid = (matrix(library, features[each], left) for each in (FIRST, SECOND))
    with pytest.raises(ValueError, match="`others`"):
        train(library, loss, data, valid=valid)


def test_any_column_that_an_objective_holds_shows_its_rows_to_be_shuffled(columns, library):
    features, y = columns["features"], columns["real"]
    with pytest.raises(ValueError, match="row_labels"):
        wrapped(
            library, objectives.RLearner(y, columns["positive"]), features[::-1], y[::-1].copy()
        )


@pytest.mark.filterwarnings("error::UserWarning")
def test_labels_on_another_scale_show_the_same_rows(columns):
    features, y = columns["features"], columns["positive"]
    loss, data = objectives.PseudoOutcome(np.log(y)), xgboost.DMatrix(features, y)
    model, found = train("xgboost", loss, data, valid=xgboost.DMatrix(features, y))
    assert found == pytest.approx(loss.mean_value(margins(model, features)), abs=1e-5)


def test_a_products_weighted_parts_count_once(columns):
    y, weights = columns["real"], columns["positive"]
    loss = objectives.Product([objectives.SquaredError(y, weights=weights)] * 2)
    diagonal = loss.for_xgboost()(np.c_[y, y], np.zeros((400, 2)), sample_weight=weights)[1]
    assert_allclose(diagonal, np.c_[weights, weights], rtol=1e-6)


def test_tied_outcomes_with_their_own_offsets_are_not_confused(columns, library):
    y, offset = 5e6 + 1e6 * columns["count"], 1e5 * columns["positive"]
    with pytest.raises(ValueError, match="row_labels"):
        cross_validated(library, objectives.SquaredError(y), columns["features"], y, offset)


def test_an_offset_that_is_updated_in_place_is_read_again(columns):
    y, offset, data = columns["real"], np.zeros(400), xgboost.DMatrix(columns["features"])
    gradients = objectives.SquaredError(y).for_xgboost(offset=offset)
    gradients(np.zeros(400), data)
    offset += y
    assert not gradients(np.zeros(400), data)[0].any()


def test_a_forgotten_offset_and_small_units_are_named(columns):
    y, data = columns["real"], xgboost.DMatrix(columns["features"])
    loss = objectives.SquaredError(1e-5 * y)
    with pytest.warns(UserWarning, match="too small for XGBoost"):
        loss.for_xgboost(offset=1e-6)(np.zeros(400), data)
    with pytest.warns(UserWarning, match="metric's offset"):
        loss.xgboost_metric()(np.zeros(400), data)
