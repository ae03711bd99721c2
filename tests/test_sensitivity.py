"""Bounds on omitted-variable bias, against DoubleML, least squares and known confounders."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import kurtosis, norm, skew

import boostdml as bd
from benchmarks.sensitivity import CONFOUNDED

L, T = bd.losses, bd.targets
SHARES = {"model_share": 0.08, "representer_share": 0.05, "correlation": 0.7}
BOUNDS = ["bound_low", "bound_high", "ci_low", "ci_high"]


def draw(rows, seed=0):
    generator = np.random.default_rng(seed)
    x, u = generator.uniform(-1, 1, (2, rows))
    a = (generator.random(rows) < expit(x + u)).astype(int)
    y = 0.5 * a + np.sin(2 * x) + 0.7 * u + generator.normal(size=rows)
    g = (generator.random(rows) < 0.4).astype(int)
    return pd.DataFrame({"x": x, "u": u, "a": a, "y": y, "b": (y > 0.5).astype(int), "g": g})


def linear(loss, target, table, features=("x", "u"), **more):
    return bd.AutoDML(loss, target, list(features), structure="linear", n_folds=1, **more).fit(
        table
    )


@pytest.fixture(scope="module")
def table():
    return draw(1_000)


@pytest.fixture(scope="module")
def model(table):
    return linear(L.SquaredError("y"), T.Effect("a"), table)


def test_bounds_equal_those_of_doubleml_for_the_same_model_and_representer(table):
    doubleml = pytest.importorskip("doubleml")
    from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor

    # A saturated model's representer has the form of inverse weights, as DoubleML's must.
    table = table.assign(cell=pd.cut(table["x"], 4, labels=list("pqrs")).astype(str))
    ours = bd.AutoSieve(L.SquaredError("y"), T.Effect("a"), ["cell"], structure="full")
    table["y"] += 3 * table["a"] * (table["cell"] == "p")
    ours.fit(table)
    weights = ours.result_.representer.to_numpy()[:, 0]
    propensity = np.where(table["a"], 1 / weights, 1 + 1 / weights)
    given = {f"ml_g{a}": ours.predict(table.assign(a=a), raw=True).to_numpy() for a in (0, 1)}
    data = doubleml.DoubleMLData(table[["y", "a", "x"]], "y", "a")
    theirs = doubleml.DoubleMLIRM(data, DMLDummyRegressor(), DMLDummyClassifier())
    theirs.fit(external_predictions={"a": given | {"ml_m": propensity[:, None]}})
    # Each end of DoubleML's interval is one-sided.
    found = theirs.sensitivity_analysis(0.08, 0.05, 0.7, level=0.975).sensitivity_params

    bounds = ours.sensitivity(**SHARES).iloc[0]
    expected = [found[kind][end][0] for kind in ("theta", "ci") for end in ("lower", "upper")]
    assert bounds[BOUNDS[:2]].tolist() == pytest.approx(expected[:2], abs=1e-9)
    # DoubleML 0.11 gives the estimate's influence the opposite sign, which swaps the two margins.
    margins = [np.sort(np.abs(np.subtract(e[2:], e[:2]))) for e in (list(bounds[BOUNDS]), expected)]
    assert margins[0] == pytest.approx(margins[1], abs=1e-9)
    # It finds this by a search with a tolerance of 1e-5.
    assert bounds["robustness_value"] == pytest.approx(found["rv"][0], abs=1e-4)


def test_each_end_has_the_error_of_a_mean_plus_or_minus_a_standard_deviation():
    y = np.random.default_rng(0).exponential(size=500)
    fitted = linear(L.SquaredError("y"), T.Mean(), pd.DataFrame({"y": y}), [])
    bounds = fitted.sensitivity(model_share=1, representer_share=0.5).iloc[0]
    for side, end in ((-1, "ci_low"), (1, "ci_high")):
        error = y.std() * np.sqrt((1 + side * skew(y) + (kurtosis(y) + 2) / 4) / len(y))
        assert bounds[end] == pytest.approx(y.mean() + side * (y.std() + norm.ppf(0.975) * error))


def residuals(table, column, on):
    design = np.column_stack([np.ones(len(table)), table[on]])
    return table[column] - design @ np.linalg.lstsq(design, table[column])[0]


def test_a_benchmark_gives_the_partial_f_squared_of_least_squares(table, model):
    def partial(column, on):
        short, long = (np.sum(residuals(table, column, each) ** 2) for each in (on, [*on, "u"]))
        return short / long - 1

    found = model.sensitivity_benchmark(table, ["u"]).iloc[0]
    assert found["model_share"] == pytest.approx(partial("y", ["x", "a"]))
    assert found["representer_share"] == pytest.approx(partial("a", ["x"]))
    assert found["correlation"] == pytest.approx(1)


def own_shares(benchmark):
    """Those of the features themselves in the model without them, from their gains."""
    gains = benchmark.iloc[0][["model_share", "representer_share"]]
    return gains / (1 + gains)


def test_a_benchmark_is_the_strength_of_an_independent_twin():
    seen, hidden, noise, error = np.random.default_rng(0).normal(size=(4, 50_000))
    dose = 0.6 * (seen + hidden) + noise
    table = pd.DataFrame({"x": seen, "u": hidden, "dose": dose, "y": seen + hidden + error})
    fitted = linear(L.SquaredError("y"), T.AverageDerivative("dose"), table, ["x"])
    found = fitted.sensitivity_benchmark(table, ["x"])["representer_share"][0]
    assert found == pytest.approx(0.36 / 1.36, abs=0.015)


def test_a_feature_too_strong_to_have_a_twin_gives_no_bound(table):
    table = table.assign(dose=3 * table["u"] + table["g"])
    fitted = linear(L.SquaredError("y"), T.AverageDerivative("dose"), table)
    with pytest.warns(bd.OverlapWarning, match="no bound"):
        shares = fitted.sensitivity_benchmark(table, ["u"]).iloc[0][list(SHARES)[:2]]
    assert fitted.sensitivity(**shares)["bound_low"][0] < -10


def test_one_omitted_regressor_attains_the_bound(table, model):
    strength = own_shares(model.sensitivity_benchmark(table, ["u"]))
    bounds = linear(L.SquaredError("y"), T.Effect("a"), table, ["x"]).sensitivity(**strength)
    assert bounds["bound_low"][0] == pytest.approx(model.summary()["estimate"][0])


def test_a_benchmark_sees_a_confounder_that_also_flattens_a_logistic_loss():
    table = draw(8_000)
    table["b"] = (table["y"] + 2 * table["u"] > 0.5).astype(int)
    strength = linear(L.Logistic("b"), T.Effect("a"), table).sensitivity_benchmark(table, ["u"])
    short = linear(L.Logistic("b"), T.Effect("a"), table, ["x"])
    bounds = short.sensitivity(**own_shares(strength))
    moved = strength["estimate_without"][0] - strength["estimate"][0]
    assert bounds["estimate"][0] - bounds["bound_low"][0] > 0.9 * moved > 0.1


@pytest.mark.parametrize("name", CONFOUNDED)
def test_bounds_at_a_hidden_confounder_s_strength_hold_the_truth(name):
    design = CONFOUNDED[name]
    fitted = bd.AutoSieve(**design.arguments()).fit(design.draw(np.random.default_rng(0), 8_000))
    bounds, truth = fitted.sensitivity(**design.strength()).iloc[0], design.truth()
    naive = fitted.summary().iloc[0]
    assert not naive["ci_low"] < truth < naive["ci_high"]
    assert bounds["ci_low"] < truth < bounds["ci_high"]


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_no_strength_gives_the_summary_and_the_robustness_value_gives_the_null(table, scale):
    fitted = linear(
        L.Logistic("b"), T.Effect("a", scale=scale), table.assign(k=table.index // 4), clusters="k"
    )
    none = fitted.sensitivity(model_share=0)
    assert none[BOUNDS[2:]].to_numpy() == pytest.approx(fitted.summary()[BOUNDS[2:]].to_numpy())
    for column, end in (("robustness_value", "bound_low"), ("robustness_value_ci", "ci_low")):
        share = none[column][0]
        at_value = fitted.sensitivity(model_share=share, representer_share=share)
        assert at_value[end][0] == pytest.approx(float(scale == "ratio"), abs=1e-9)


def test_noise_is_the_number_of_outputs_for_a_right_likelihood():
    generator = np.random.default_rng(1)
    x, exposure = generator.uniform(-1, 1, 20_000), generator.exponential(size=20_000)
    time = generator.geometric(generator.beta(np.exp(0.5 * x), 2).clip(1e-9))
    table = pd.DataFrame({"x": x, "time": time.clip(max=8), "event": time <= 8, "e": exposure})
    table["count"] = generator.poisson(exposure * np.exp(x))
    parts = {"spell": L.BetaGeometric("time", "event"), "rate": L.Poisson("count", exposure="e")}
    fitted = linear(L.Product(parts), T.Mean(part="rate"), table, ["x"])
    assert fitted.result_.norms["noise"] == pytest.approx([2, 1], rel=0.04)


def test_noise_of_a_median_follows_the_density_given_the_features():
    generator = np.random.default_rng(2)
    x = generator.uniform(-1, 1, 20_000)
    table = pd.DataFrame({"x": x, "y": generator.normal(0, np.exp(x))})
    fitted = linear(L.Quantile("y", 0.5), T.Mean(), table, ["x"])
    assert fitted.result_.norms["noise"][0] == pytest.approx(np.sinh(1) / norm.pdf(0) / 4, rel=0.08)


def test_a_difference_of_means_has_the_bounds_of_the_effect(table, model):
    difference = T.Mean(at={"a": 1}) - T.Mean(at={"a": 0})
    found = linear(L.SquaredError("y"), difference, table).sensitivity()
    assert found[BOUNDS[:2]].to_numpy() == pytest.approx(model.sensitivity()[BOUNDS[:2]].to_numpy())


def test_a_part_s_bounds_ignore_the_other_parts(table, model):
    loss = L.Product({"y": L.SquaredError("y"), "b": L.Logistic("b")})
    found = linear(loss, T.Effect("a", of=T.Mean(part="y")), table).sensitivity()
    pd.testing.assert_frame_equal(found.iloc[:, 1:], model.sensitivity().iloc[:, 1:])


def test_counts_give_the_bounds_of_the_expanded_table(table):
    counted = table.assign(n=1 + table.index % 3)
    expanded = counted.loc[counted.index.repeat(counted["n"])]
    found = linear(L.SquaredError("y"), T.Effect("a"), counted, counts="n").sensitivity()
    pd.testing.assert_frame_equal(
        found, linear(L.SquaredError("y"), T.Effect("a"), expanded).sensitivity()
    )


def test_only_a_linear_target_of_a_quadratic_loss_is_exact(table):
    treated = T.Mean(at={"a": 1})
    targets = [T.Effect("a"), 2 * treated, T.Mean().by("g"), treated / T.Mean(), treated * treated]
    found = linear(L.SquaredError("y"), targets, table).sensitivity()["accuracy"]
    assert found.tolist() == ["exact"] * 4 + ["first-order"] * 2
    log_odds = T.Effect("a", of=T.Mean(output="log_odds"))
    assert linear(L.Logistic("b"), log_odds, table).sensitivity()["accuracy"][0] == "first-order"


@pytest.mark.parametrize("loss", [L.RLearner("y", "a"), L.Representer(T.Effect("a"))])
def test_losses_outside_the_theorem_are_refused_with_a_pointer(table, loss):
    with pytest.raises(ValueError, match="SquaredError or Logistic"):
        linear(loss, T.Mean(), table).sensitivity()


@pytest.mark.parametrize(
    "wrong",
    [
        {"model_share": 3},
        {"representer_share": 1},
        {"correlation": np.nan},
        {"level": 95},
        {"null": [0, 0]},
    ],
)
def test_wrong_arguments_are_named(model, wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        model.sensitivity(**wrong)


def test_a_benchmark_refuses_what_it_cannot_compare(table, model):
    for without, fault in ((["a"], "a target reads"), (["z"], "not a feature"), ([], "at least")):
        with pytest.raises(ValueError, match=fault):
            model.sensitivity_benchmark(table, without)
    with pytest.raises(bd.DataError, match="table of the fit"):
        model.sensitivity_benchmark(table[:500], ["u"])


def test_a_loaded_model_has_the_same_bounds_and_benchmark(table, tmp_path):
    fitted = bd.AutoDML(
        L.Logistic("b"), T.Effect("a"), ["x", "u"], structure=[["a", "u"]], n_repeats=2
    ).fit(table)
    fitted.save(tmp_path / "model")
    loaded = bd.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.sensitivity(), fitted.sensitivity())
    pd.testing.assert_frame_equal(
        *(m.sensitivity_benchmark(table, ["u"]) for m in (loaded, fitted))
    )


def test_the_plot_marks_the_robustness_value_and_the_benchmark(table, model):
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    strength = model.sensitivity_benchmark(table, ["u"])
    assert model.result_.plot_sensitivity(benchmarks={"u": strength}, ax=axes) is axes
    value = model.sensitivity()["robustness_value"][0]
    expected = [value, value, strength["representer_share"][0], strength["model_share"][0]]
    assert np.ravel([line.get_xydata() for line in axes.lines]) == pytest.approx(expected)
