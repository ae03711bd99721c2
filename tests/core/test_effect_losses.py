"""Losses with nuisances, against DoubleML and against their formulas."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor

import boostdml as bd
from benchmarks.designs.catalogue import LOSSES
from boostdml import losses, targets

ARMS = {"propensity": "p", "outcome_control": "m0", "outcome_treated": "m1"}


@pytest.fixture
def predicted(trial):
    """With nuisances that are a little wrong, as fitted ones would be."""
    table = trial()
    control = 1.8 * table.x + table.z
    return table.assign(
        p=0.9 * table.propensity + 0.03, m0=control, m1=control + 1, m=control + 0.5
    )


def doubleml_summary(kind, table, predictions):
    doubleml = pytest.importorskip("doubleml")
    from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor

    data = doubleml.DoubleMLData(table, y_col="y", d_cols="a", x_cols=["x", "z"])
    model = getattr(doubleml, kind)(data, DMLDummyRegressor(), DMLDummyClassifier())
    model.set_sample_splitting(list(PredefinedSplit(table.fold).split()))
    given = {name: table[[column]].to_numpy() for name, column in predictions.items()}
    model.fit(external_predictions={"a": given})
    return [model.coef[0], model.se[0]]


def test_the_dr_learners_mean_is_doublemls_average_effect(predicted):
    loss = losses.DRLearner("y", "a", nuisances=ARMS)
    expected = doubleml_summary(
        "DoubleMLIRM", predicted, {"ml_m": "p", "ml_g0": "m0", "ml_g1": "m1"}
    )
    for method in ("one_step", "stabilized", "tml"):
        model = bd.AutoDML(loss, targets.Mean(), ["x", "z"], folds="fold", method=method)
        assert_allclose(model.fit(predicted).summary().iloc[0, 2:4].tolist(), expected, atol=1e-6)


def test_the_r_learner_without_features_is_doublemls_partially_linear_model(predicted):
    loss = losses.RLearner("y", "a", nuisances={"outcome": "m", "propensity": "p"})
    model = bd.AutoDML(loss, targets.Mean(), [], n_folds=1, folds="fold").fit(predicted)
    expected = doubleml_summary("DoubleMLPLR", predicted, {"ml_m": "p", "ml_l": "m"})
    assert_allclose(model.summary().iloc[0, 2:4].tolist(), expected, atol=1e-6)


def test_a_users_learners_are_cross_fitted_on_the_same_folds(trial):
    table = trial()
    learners = {"outcome": LinearRegression(), "propensity": LogisticRegression()}
    loss = losses.RLearner("y", "a", controls=["x", "z"], nuisances=learners)
    found = bd.AutoDML(loss, targets.Mean(), [], n_folds=1, folds="fold").fit(table).result_
    inputs, folds = table[["x", "z"]], PredefinedSplit(table.fold)
    outcome = cross_val_predict(LinearRegression(), inputs, table.y, cv=folds)
    chance = cross_val_predict(
        LogisticRegression(), inputs, table.a, cv=folds, method="predict_proba"
    )
    assert_allclose(found.nuisances["outcome"], outcome)
    assert_allclose(found.nuisances["propensity"], chance[:, 1], atol=1e-6)


def test_a_learner_that_cannot_take_weights_is_refused(trial):
    loss = losses.RLearner("y", "a", nuisances={"outcome": KNeighborsRegressor()})
    with pytest.raises(ValueError, match="KNeighborsRegressor, cannot take sample_weight"):
        bd.AutoDML(loss, targets.Mean(), ["x"], weights="w").fit(trial())


@pytest.mark.may_warn("of the variance of")
def test_clipping_is_counted_and_the_raw_propensities_are_kept(classical, predicted):
    table = predicted.assign(p=np.where(predicted.index < 3, 1e-5, predicted.p))
    result = classical(
        losses.DRLearner("y", "a", nuisances=ARMS), targets.Mean(), [], table
    ).result_
    clipping = result.diagnostics.clipping.iloc[0]
    assert (clipping.rows_clipped, clipping.bound, clipping.raw_min) == (3, 0.01, 1e-5)
    assert_allclose(result.nuisances["propensity"], table.p)
    chance = table.p.clip(0.01)
    residual = table.a * (table.y - table.m1) / chance
    residual -= (1 - table.a) * (table.y - table.m0) / (1 - chance)
    assert result.summary().estimate[0] == pytest.approx(1 + residual.mean())


def test_the_log_relative_risk_is_the_log_ratio_of_two_debiased_means(classical, predicted):
    table = predicted.assign(m0=0.45 + 0.2 * predicted.x, m1=0.6 + 0.2 * predicted.x)
    loss = losses.LogRelativeRisk("b", "a", nuisances=ARMS)
    row = classical(loss, targets.Mean(), [], table).summary().iloc[0]
    treated = table.m1 + table.a * (table.b - table.m1) / table.p
    control = table.m0 + (1 - table.a) * (table.b - table.m0) / (1 - table.p)
    influence = treated / treated.mean() - control / control.mean()
    assert row.estimate == pytest.approx(np.log(treated.mean() / control.mean()))
    assert row.std_error == pytest.approx(influence.std(ddof=0) / 20)


def test_a_ratio_over_a_product_is_walds_instrumental_estimate(classical, trial):
    table = trial(900)
    table["took"] = table.b * table.a
    loss = losses.Product(
        {"outcome": losses.SquaredError("y"), "uptake": losses.SquaredError("took")}
    )
    outcome, uptake = (targets.Effect("a", of=targets.Mean(part=name)) for name in loss.parts)
    row = classical(loss, outcome / uptake, [], table).summary().iloc[0]
    y, took, offer = (table[name] - table[name].mean() for name in ("y", "took", "a"))
    slope = (y @ offer) / (took @ offer)
    assert row.estimate == pytest.approx(slope)
    assert row.std_error == pytest.approx(
        np.linalg.norm((y - slope * took) * offer) / (took @ offer)
    )


@pytest.mark.parametrize("form", ["logistic", "squared"])
def test_a_density_ratios_error_allows_for_the_estimated_share(classical, trial, form):
    table = trial().assign(east=lambda rows: rows.g == "east")
    loss, target = losses.DensityRatio("a", form=form), targets.Mean(at={"east": True})
    row = classical(loss, target, [], table).summary().iloc[0]
    shares, sizes = table.groupby("a").east.mean(), table.a.value_counts()
    ratio = shares[1] / shares[0]
    assert row.estimate == pytest.approx(ratio)
    assert row.std_error == pytest.approx(ratio * np.sqrt(((1 - shares) / shares / sizes).sum()))


@pytest.mark.parametrize("loss", [losses.LogOddsRatio, losses.LogRelativeRisk])
@pytest.mark.parametrize(("scale", "is_doubted"), [(np.log, True), (np.asarray, False)])
@pytest.mark.may_warn(
    "and was clipped",
    "worse than a constant",
    "LogOddsRatio is orthogonal only",
    "overlap is poor or absent",
)
def test_arm_means_on_the_wrong_scale_are_doubted(classical, trial, loss, scale, is_doubted):
    table = trial().assign(p=0.5, m0=scale(0.4), m1=scale(0.6))
    model = classical(loss("b", "a", nuisances=ARMS), targets.Mean(), [], table)
    assert any("its own scale" in str(each) for each in model.result_.warnings) == is_doubted


@pytest.mark.may_warn("rows or clusters have", "Neyman-orthogonal")
def test_a_nuisance_at_a_value_that_no_row_has(classical, trial):
    def fit(learner):
        unseen = {"m": losses.Nuisance("y", at={"a": 2}, learner=learner)}
        loss = losses.Custom(
            lambda theta, row: (theta[:, 0] - row["m"] - row["y"]) ** 2,
            ["y"],
            ["mean"],
            nuisances=unseen,
        )
        return classical(loss, targets.Mean(), [], trial(100))

    assert any("only 0 rows" in str(each) for each in fit(None).result_.warnings)
    with pytest.raises(bd.DataError, match="only 0 rows"):
        fit(LinearRegression())


@pytest.mark.parametrize(
    ("loss", "given", "needed"),
    [
        (losses.RLearner, ["outcome"], "propensity"),
        (losses.DRLearner, ["outcome_control", "outcome_treated"], "propensity"),
        (losses.LogRelativeRisk, ["outcome_control"], "propensity"),
        (losses.LogOddsRatio, ["propensity"], "outcome_control"),
        (partial(losses.DRIV, instrument="dose"), ["outcome", "propensity"], "instrument"),
        (partial(losses.DRIV, instrument="dose"), ["instrument"], "compliance"),
    ],
)
def test_columns_that_leave_confounding_do_not_replace_controls(
    classical, predicted, loss, given, needed
):
    alone = loss("b", "a", nuisances=dict.fromkeys(given, "p"))
    for whole, part in ((alone, None), (losses.Product({"effect": alone}), "effect")):
        with pytest.raises(ValueError, match=f"nothing to adjust for.*'{needed}'"):
            classical(whole, targets.Mean(part=part), [], predicted)


@pytest.mark.parametrize("loss", [losses.RLearner, losses.DRLearner])
def test_a_known_propensity_replaces_controls(classical, trial, loss):
    known = loss("y", "a", nuisances={"propensity": "propensity"})
    found = classical(known, targets.Mean(), [], trial(5000)).summary().iloc[0]
    assert abs(found.estimate - 1) < 3 * found.std_error < 0.2


def test_a_corner_without_the_second_sample_does_not_run_a_density_ratio_away():
    problem = LOSSES["density_ratio_squared"]
    (cell,) = problem.cells("density_ratio_squared", "defaults", {2_000: 1})
    # In this table the ratio is learned as 70 in one corner, where its truth is under 10.
    for found in cell.run(cell.generator(11), cell.rows):
        assert found["estimate"] == pytest.approx(problem.truths()["mean"], abs=0.3)
