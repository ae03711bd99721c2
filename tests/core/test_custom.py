"""A user's own loss and target."""

import time

import autograd.scipy.special
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, gammaln

import boostdml as bd
from boostdml import losses, targets

SQUARED = losses.SquaredError("y")


def log_beta(first, second):
    return gammaln(first) + gammaln(second) - gammaln(first + second)


def beta_geometric(theta, row):
    alpha, beta = np.exp(theta[:, 0]), np.exp(theta[:, 1])
    return log_beta(alpha, beta) - log_beta(alpha + row["event"], beta + row["time"] - row["event"])


def survival(theta, row):
    alpha, beta = np.exp(theta()[:, 0]), np.exp(theta()[:, 1])
    return np.exp(log_beta(alpha, beta + 12) - log_beta(alpha, beta))


@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [({"structure": "additive"}, 0.1), ({"structure": "linear", "n_folds": 1}, 1e-5)],
)
def test_a_custom_beta_geometric_gives_the_built_in_estimate(subscribers, settings, tolerance):
    table = subscribers(2000).assign(fold=np.arange(2000) % 5)
    settings = settings | ({} if "n_folds" in settings else {"folds": "fold"})
    custom = losses.Custom(beta_geometric, ["time", "event"], ["log_alpha", "log_beta"])
    ours, theirs = (
        bd.AutoDML(loss, target, ["x", "z", "v", "a"], **settings).fit(table).summary().iloc[0]
        for loss, target in [
            (losses.BetaGeometric("time", "event"), targets.Survival(12)),
            (custom, targets.Custom(survival)),
        ]
    )
    assert abs(ours.estimate - theirs.estimate) < tolerance * ours.std_error
    assert theirs.std_error == pytest.approx(ours.std_error, rel=tolerance)


@pytest.mark.may_warn("ignores how an effect may differ")
def test_numpy_where_is_differentiated_rightly(classical, trial):
    def log_loss(theta, row):
        chance = expit(theta[:, 0])
        return -np.log(np.where(row["b"] == "Yes", chance, 1 - chance))

    def policy(theta, row):
        return expit(np.where(row["x"] > 0, theta(at={"a": 1})[:, 0], theta(at={"a": 0})[:, 0]))

    table = trial().assign(b=lambda rows: np.where(rows.b, "Yes", "No"))
    custom = classical(losses.Custom(log_loss, ["b"], ["f"]), targets.Custom(policy), ["x"], table)
    built_in = classical(losses.Logistic("b"), targets.Policy("a", lambda r: r.x > 0), ["x"], table)
    assert_allclose(custom.summary().iloc[:, 2:6], built_in.summary().iloc[:, 2:6], rtol=1e-6)


def test_a_supplied_gradient_is_used_and_checked(classical, trial):
    def square(theta, row):
        return np.asarray(theta())[:, 0] ** 2

    right = targets.Custom(square, gradient=lambda theta, row: 2 * theta())
    derived = targets.Custom(lambda theta, row: theta()[:, 0] ** 2)
    errors = classical(SQUARED, [right, derived], ["x"], trial()).summary().std_error
    assert errors[0] == pytest.approx(errors[1])
    with pytest.raises(ValueError, match="disagrees with finite differences"):
        classical(
            SQUARED, targets.Custom(square, gradient=lambda theta, _: theta()), ["x"], trial()
        )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda theta, row: 1.0 * (theta()[:, 0] > 0), "jumps.*smooth the step"),
        (lambda theta, row: np.where(theta()[:, 0] > 0, row["w"], theta()[:, 0]), "jumps"),
        (lambda theta, row: theta()[:, 0] * row["a"] / row["a"].mean(), "mixes rows.*ratio"),
        (lambda theta, row: theta(at={"x": row["x"].mean()})[:, 0], "mixes rows"),
        (lambda theta, row: theta()[:, 0] - theta().mean(), "mixes rows"),
        (lambda theta, row: theta()[:, 0] * np.ones(400), "from `row` alone"),
        (lambda theta, row: theta() - row["y"], r"theta\[:, 0\]"),
        (lambda theta, row: theta()[:, 0] * row["ww"], "no column 'ww'; did you mean 'w'"),
        (lambda theta, row: row["y"], "never reads the model"),
        (lambda theta, row: np.asarray(theta())[:, 0], "cannot be differentiated"),
    ],
)
def test_a_target_that_would_be_silently_wrong_is_refused(classical, trial, function, message):
    with pytest.raises(ValueError, match=message):
        classical(SQUARED, targets.Custom(function), ["x"], trial())


def test_a_kink_is_allowed(classical, trial):
    table = trial()
    gain = targets.Custom(lambda theta, row: np.maximum(theta()[:, 0], 0))
    model = classical(SQUARED, gain, ["x"], table)
    assert model.summary().estimate[0] == pytest.approx(
        model.predict(table, raw=True)["mean"].clip(0).mean()
    )


def test_a_lost_derivative_is_refused_quickly_on_a_large_table(trial):
    def mixed(theta, row):
        return np.where(row["x"] > 0, autograd.scipy.special.logsumexp(theta(), axis=1), 0)

    table, start = trial(200_000), time.process_time()
    with pytest.raises(ValueError, match=r"autograd\.numpy"):
        bd.AutoDML(SQUARED, targets.Custom(mixed), ["x"]).fit(table)
    assert time.process_time() - start < 3


def residual_on_residual(theta, row):
    return (row["y"] - row["mean"] - (row["a"] - row["chance"]) * theta[:, 0]) ** 2


def inverse_weighting(theta, row):
    return (row["a"] * row["y"] / row["chance"] - theta[:, 0]) ** 2


def augmented_weighting(theta, row):
    pseudo = row["treated"] + row["a"] * (row["y"] - row["treated"]) / row["chance"]
    return (pseudo - theta[:, 0]) ** 2


@pytest.mark.parametrize(
    ("function", "further", "is_orthogonal"),
    [
        (residual_on_residual, {"mean": losses.Nuisance("y")}, True),
        (augmented_weighting, {"treated": losses.Nuisance("y", at={"a": 1})}, True),
        (inverse_weighting, {}, False),
    ],
)
@pytest.mark.may_warn("Neyman-orthogonal")
def test_the_orthogonality_check(trial, function, further, is_orthogonal):
    loss = losses.Custom(
        function, ["y", "a"], ["f"], nuisances={"chance": losses.Nuisance("a")} | further
    )
    result = bd.AutoDML(loss, targets.Mean(), ["x"]).fit(trial(1500)).result_
    assert result.diagnostics.orthogonality.passed.all() == is_orthogonal
    assert any("Neyman" in str(each) for each in result.warnings) != is_orthogonal


def test_a_custom_loss_may_not_see_all_its_own_columns(trial):
    loss = bd.losses.Custom(lambda theta, row: (theta[:, 0] - row["y"]) ** 2, ["y"], ["mean"])
    with pytest.raises(bd.DataError, match="its own outcome"):
        bd.AutoDML(loss, bd.targets.Effect("a"), ["x", "y"]).fit(trial())


@pytest.mark.parametrize(
    ("spellings", "dtype", "levels"),
    [
        (["No", "Yes", "No"], object, None),
        (["no", "yes", "no"], "category", (False, True)),
        (["10", "20", "30"], object, (10, 20)),
        ([10, 20, 30], "category", ("10", "20")),
        ([10, 20, 30], int, ("10", "20")),
    ],
)
def test_a_column_that_is_set_keeps_its_spelling(classical, trial, spellings, dtype, levels):
    table = trial().assign(offer=lambda rows: np.take(spellings, rows.index % 3))
    table = table.astype({"offer": dtype})
    net = targets.Custom(lambda theta, row: theta()[:, 0] - 0.4 * (row["offer"] == spellings[1]))
    effects = [targets.Effect("offer", levels=levels, of=of) for of in (targets.Mean(), net)]
    model = classical(SQUARED, effects, ["x"], table)
    gross, after_cost = model.summary().estimate
    assert after_cost == pytest.approx(gross - 0.4)
    for rows in (table, table[["x"]]) if levels is None else [table]:
        assert_allclose(model.predict(rows, target=effects[1]), gross - 0.4)


def test_a_custom_target_that_sets_a_missing_value_is_told_so(classical, trial):
    table = trial().assign(z=lambda rows: rows.z.where(rows.index > 0))
    shifted = targets.Custom(lambda theta, row: theta(at={"z": row["z"] + 1})[:, 0])
    with pytest.raises(bd.DataError, match="sets column 'z' to nan"):
        classical(SQUARED, shifted, ["x"], table)
