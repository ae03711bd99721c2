"""A learner's settings take effect, or the user is told why not."""

import pytest
from numpy.testing import assert_array_equal

import boostdml as bd


@pytest.mark.parametrize(
    ("learner", "name"),
    [
        *((bd.LightGBM, name) for name in ("shrinkage_rate", "nthread", "n_iter", "application")),
        *((bd.LightGBM, name) for name in ("boost", "mc", "random_seed", "early_stopping_rounds")),
        *((bd.XGBoost, name) for name in ("eta", "learning_rate", "n_jobs", "random_state")),
    ],
)
def test_a_reserved_parameter_is_refused_under_any_alias(learner, name):
    with pytest.raises(ValueError, match=f"'{name}' is set by boostdml"):
        learner(parameters={name: 1})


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
        loss, target = bd.losses.SquaredError("y"), bd.targets.Mean()
        model = bd.AutoDML(loss, target, ["x"], learner=learner, n_folds=2)
        return model.fit(trial()).predict(trial())["mean"]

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
