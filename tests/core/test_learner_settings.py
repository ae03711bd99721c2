"""A learner's settings take effect, or the user is told why not."""

import lightgbm
import numpy as np
import pytest
import xgboost
from numpy.testing import assert_array_equal

import boostdml as bd


@pytest.mark.parametrize(
    ("learner", "name"),
    [
        *((bd.LightGBM, name) for name in ("shrinkage_rate", "nthread", "n_iter", "application")),
        *((bd.LightGBM, name) for name in ("random_seed", "early_stopping_rounds")),
        *((bd.XGBoost, name) for name in ("eta", "learning_rate", "n_jobs", "random_state")),
    ],
)
def test_a_reserved_parameter_is_refused_under_any_alias(learner, name):
    with pytest.raises(ValueError, match=f"'{name}' is set by boostdml"):
        learner(parameters={name: 1})


@pytest.mark.parametrize(
    ("learner", "parameters", "reason"),
    [
        (bd.XGBoost, {"device": "cuda"}, "on a GPU"),
        (bd.XGBoost, {"monotone_constraints": (1,)}, "not the smooth start"),
        (bd.LightGBM, {"mc": [1]}, "not the smooth start"),
        (bd.LightGBM, {"boost": "dart"}, "would change earlier trees"),
    ],
)
def test_other_parameters_are_refused_for_their_own_reasons(learner, parameters, reason):
    with pytest.raises(ValueError, match=reason):
        learner(parameters=parameters)


def fit(learner, table):
    loss, target = bd.losses.SquaredError("y"), bd.targets.Mean()
    return bd.AutoDML(loss, target, ["x"], learner=learner, n_folds=2).fit(table)


@pytest.mark.parametrize(
    "learner",
    [bd.XGBoost(parameters={"tree_method": "exact"}), bd.LightGBM(parameters={"max_bin": 0})],
)
def test_a_boosters_own_error_is_one_line_without_its_source(trial, learner):
    with pytest.raises(ValueError, match=r"^\w+ stopped, [^\n/]*(hist|max_bin)[^\n/]*$"):
        fit(learner, trial())


def test_a_fit_leaves_both_libraries_speaking(trial, capsys):
    before = xgboost.get_config()
    fit(bd.XGBoost(parameters={"verbosity": 0}), trial())
    fit(bd.LightGBM(), trial()).predict(trial())
    assert (xgboost.get_config(), capsys.readouterr().out) == (before, "")
    lightgbm.train({"num_leafs": 3}, lightgbm.Dataset(np.eye(50), np.arange(50)), 1)
    assert "Unknown parameter" in capsys.readouterr().out


@pytest.mark.may_warn("does not fit the observed periods")
def test_vector_leaves_keep_each_fold_from_its_own_rows(subscribers, tmp_path):
    vectors = {"multi_strategy": "multi_output_tree"}
    learner = bd.XGBoost(start="constant", rounds=5, parameters=vectors)
    loss, target = bd.losses.BetaGeometric("time", "event"), bd.targets.Survival(6)
    table = subscribers(600).assign(fold=lambda t: t.index % 2)
    changed = table.assign(time=table.time.where(table.fold == 0, table.time.clip(upper=2)))
    first, second = (
        bd.AutoDML(loss, target, ["x", "z"], learner=learner, folds="fold").fit(each)
        for each in (table, changed)
    )
    own = table.fold == 1
    assert_array_equal(first.result_.theta[own], second.result_.theta[own])
    assert not np.allclose(first.result_.theta[~own], second.result_.theta[~own])
    assert first.result_.theta[own].std().min() > 0.01
    first.save(tmp_path / "model")
    assert_array_equal(
        bd.load(tmp_path / "model").predict(table, raw=True), first.predict(table, raw=True)
    )


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"feature_fractoin": 0.5}, "did you mean 'feature_fraction'"),
        ({"subsample": 0.5}, "add 'bagging_freq'"),
    ],
)
def test_what_lightgbm_would_ignore_is_named(parameters, message):
    with pytest.warns(UserWarning, match=message) as caught:
        bd.LightGBM(parameters=parameters)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_sound_parameters_pass_in_silence():
    bd.LightGBM(parameters={"subsample": 0.5, "subsample_freq": 1, "max_bin": 63})


def test_an_alias_overrides_the_default_as_its_primary_name_does(trial):
    def predictions(**parameters):
        learner = bd.LightGBM(start="constant", rounds=3, parameters=parameters)
        return fit(learner, trial()).predict(trial(), raw=True)["mean"]

    assert_array_equal(predictions(reg_lambda=500), predictions(lambda_l2=500))
    assert predictions(reg_lambda=500).std() < predictions().std() / 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": {"lambda_l2": 1, "reg_lambda": 2}}, "sets 'lambda_l2' twice"),
        ({"parameters": ["max_bin"]}, "must map names to values"),
        ({"whiten": "no"}, "must be True or False"),
        ({"max_rounds": None}, "must be a whole number"),
        ({"min_leaf_rows": None}, "must be a positive number"),
    ],
)
def test_unusable_settings_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bd.LightGBM(**arguments)


def test_a_repeated_parameter_is_refused_and_an_unknown_one_warns():
    with pytest.raises(ValueError, match="twice"):
        bd.XGBoost(parameters={"lambda": 2, "reg_lambda": 3})
    with pytest.warns(UserWarning, match="has no parameter"):
        assert bd.LightGBM(parameters={"base_score": 0.5}).parameters == {"base_score": 0.5}
    assert bd.XGBoost(parameters={"num_threads": 1}).parameters == {"num_threads": 1}
