"""autoSieve, against least squares, its own score equations and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import boostdml as bd
from benchmarks.designs.survival import CURVED
from benchmarks.sieve import ROUGH

L, T = bd.losses, bd.targets
BASES = ["spline", "hal"]
NUMBERS = ["estimate", "std_error"]


def draw(rows, seed=0):
    generator = np.random.default_rng(seed)
    x, z = generator.uniform(-1, 1, (2, rows))
    chance, g = expit(np.sin(3 * x)), generator.choice(list("pqr"), rows)
    a = (generator.random(rows) < chance).astype(int)
    y = np.sin(3 * x) + z + a * (1 + (g == "p")) + generator.normal(size=rows)
    time = generator.geometric(generator.beta(np.exp(0.5 * np.sin(3 * x)), 2).clip(1e-9))
    table = pd.DataFrame({"x": x, "z": z, "g": g, "a": a, "y": y, "chance": chance})
    counts = generator.poisson(np.exp(x**2 + 0.3 * a))
    table = table.assign(b=(y > 1).astype(int), c=counts, time=time.clip(max=8), event=time <= 8)
    return table.assign(expected=np.sin(3 * x) + z + chance * (1 + (g == "p")))


@pytest.fixture(scope="module")
def table():
    return draw(1_500)


def dimensions(model):
    return model.result_.diagnostics.fits.set_index("role")["dimension"]


SMOOTH = {
    "groups": (L.SquaredError("y"), [T.Effect("a").by("g"), T.Shift("x", 0.1)], "full"),
    "ratio": (L.Logistic("b"), T.Effect("a", scale="odds_ratio"), "additive"),
    "rate": (L.Poisson("c"), T.Projection(["x"], of=T.Effect("a")), [["a", "x"]]),
    "curve": (L.BetaGeometric("time", "event"), T.Survival([3, 6, 12]), "additive"),
    "effect": (
        L.RLearner("y", "a", nuisances={"outcome": "expected", "propensity": "chance"}),
        T.Mean(),
        "additive",
    ),
    "weights": (L.Representer(T.Effect("a")), T.Mean(at={"a": 1}), "full"),
    "density": (L.DensityRatio("a", form="logistic"), T.Mean(), "additive"),
    "product": (
        L.Product({"y": L.SquaredError("y"), "b": L.Logistic("b")}),
        T.Effect("a", of=T.Mean(part="y")) / T.Effect("a", of=T.Mean(part="b")),
        "additive",
    ),
}


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("case", SMOOTH)
def test_the_plug_in_is_its_own_one_step_estimate(table, case, basis):
    loss, target, structure = SMOOTH[case]
    model = bd.AutoSieve(loss, target, ["x", "z"], structure=structure, basis=basis).fit(table)
    by_method = model.summary(method="all").pivot(index="target", columns="method")["estimate"]
    assert by_method["sieve"].to_numpy() == pytest.approx(by_method["one_step"], abs=1e-8)
    assert set(model.summary()["method"]) == {"sieve"}


@pytest.mark.parametrize("basis", BASES)
def test_a_rough_representer_enlarges_the_sieve_and_removes_the_bias(basis):
    table = ROUGH.draw(np.random.default_rng(0), 2_000)
    ours, validated = (
        bd.AutoSieve(**ROUGH.arguments(), basis=basis, undersmooth=each).fit(table)
        for each in (True, False)
    )
    assert dimensions(ours)["refit"] == dimensions(ours)["representer"] > dimensions(ours)["model"]
    assert dimensions(validated)["refit"] == dimensions(ours)["model"]
    # Least squares with the true wave among its columns has no bias, and much the same noise.
    design = table[["treated", "x1", "x2"]].assign(one=1, wave=np.sin(3 * np.pi * table["x1"]))
    oracle = np.linalg.lstsq(design, table["y"])[0][0]
    gaps = [abs(each.summary()["estimate"][0] - oracle) for each in (ours, validated)]
    assert gaps[0] < gaps[1] / 2


def test_a_linear_sieve_is_weighted_least_squares_with_cluster_errors(table):
    table = table.assign(w=1 + table["c"], k=table.index // 5)
    model = bd.AutoSieve(
        L.SquaredError("y"),
        T.Effect("a"),
        ["x", "g"],
        structure="linear",
        weights="w",
        clusters="k",
    ).fit(table)
    design = pd.get_dummies(table[["a", "x", "g"]]).to_numpy(float)
    weighted = design * table[["w"]].to_numpy()
    leverage = np.linalg.solve(weighted.T @ design, weighted.T)
    coefficients = leverage @ table["y"]
    sums = (leverage[0] * (table["y"] - design @ coefficients)).groupby(table["k"]).sum()
    error = np.sqrt(np.sum(sums**2) * len(sums) / (len(sums) - 1))
    assert model.summary()[NUMBERS].iloc[0].tolist() == pytest.approx([coefficients[0], error])


def test_counts_give_the_estimate_of_the_expanded_table(table):
    counted = table.assign(n=1 + table.index % 3, fold=table.index % 5)
    arguments = (L.Logistic("b"), T.Effect("a"), ["x", "z"])
    found = bd.AutoSieve(*arguments, counts="n", folds="fold").fit(counted)
    expanded = bd.AutoSieve(*arguments, folds="fold").fit(
        counted.loc[table.index.repeat(counted["n"])]
    )
    pd.testing.assert_frame_equal(found.summary(), expanded.summary())


@pytest.mark.parametrize("basis", BASES)
def test_tensor_terms_find_an_effect_that_varies(table, basis):
    target = T.Effect("a").by("g")
    model = bd.AutoSieve(L.SquaredError("y"), target, ["x", "z"], structure="full", basis=basis)
    found = model.fit(table).summary()
    assert (np.abs(found["estimate"] - [2, 1, 1]) < 3 * found["std_error"]).all()


def test_a_curved_beta_geometric_is_near_its_truth_and_efficiency_bound():
    table = CURVED.draw(np.random.default_rng(0), 4_000)
    model = bd.AutoSieve(L.BetaGeometric("time", "event"), T.Survival(12), CURVED.features)
    estimate, error = model.fit(table).summary()[NUMBERS].iloc[0]
    assert abs(estimate - CURVED.mean_survival(12)) < 3 * error
    assert error == pytest.approx(CURVED.efficient_deviation(12) / np.sqrt(4_000), rel=0.1)


def test_each_output_keeps_its_own_structure(table):
    structure = {"log_alpha": "additive", "log_beta": "linear"}
    model = bd.AutoSieve(
        L.BetaGeometric("time", "event"), T.Survival(6), ["x"], structure=structure
    )
    theta = model.fit(table).predict(pd.DataFrame({"x": np.linspace(-0.9, 0.9, 7)}), raw=True)
    bends = theta.diff().diff().abs().max()
    assert bends["log_beta"] < 1e-10 < 0.05 < bends["log_alpha"]


@pytest.mark.parametrize("basis", BASES)
def test_one_estimate_does_not_depend_on_the_other_targets(table, basis):
    alone, among = (
        bd.AutoSieve(L.SquaredError("y"), targets, ["x", "z", "a"], basis=basis).fit(table)
        for targets in (T.Effect("a"), [T.Policy("a", lambda row: row["z"] > 0), T.Effect("a")])
    )
    assert among.summary()[NUMBERS].iloc[1].tolist() == pytest.approx(
        alone.summary()[NUMBERS].iloc[0].tolist()
    )


def test_with_a_training_sample_the_scores_are_solved_on_the_table(table):
    model = bd.AutoSieve(L.SquaredError("y"), T.Mean(), ["x", "z"]).fit(table, train=draw(800, 1))
    assert model.summary()["estimate"][0] == pytest.approx(table["y"].mean())


@pytest.mark.parametrize("basis", BASES)
def test_a_loaded_model_predicts_the_rows_behind_its_estimate(table, basis, tmp_path):
    target = T.Effect("a")
    model = bd.AutoSieve(L.Logistic("b"), target, ["x", "g"], structure="full", basis=basis)
    model.fit(table).save(tmp_path / "model")
    effects = bd.load(tmp_path / "model").predict(table, target=target)
    assert effects.to_numpy().mean() == pytest.approx(model.summary()["estimate"][0])


def test_separation_in_the_linear_model_is_refused(table):
    separated = table.assign(b=table["b"] * (table["g"] != "p"))
    with pytest.raises(bd.DataError, match="diverges even on the linear sieve"):
        bd.AutoSieve(L.Logistic("b"), T.Effect("a"), ["x", "g"]).fit(separated)


def test_a_larger_space_that_diverges_is_passed_over_with_a_warning(table):
    separated = table.assign(b=table["b"] * ((table["g"] != "p") | (table["a"] == 0)))
    model = bd.AutoSieve(L.Logistic("b"), T.Effect("a"), ["g"], structure="full")
    with pytest.warns(bd.ConvergenceWarning, match="diverges"):
        model.fit(separated)
    assert dimensions(model)["refit"] == 4


def test_an_effect_that_no_row_informs_is_warned_of(table):
    with pytest.warns(bd.OverlapWarning, match="no row informs"):
        bd.AutoSieve(L.SquaredError("y"), T.Effect("a"), ["x", "copy"]).fit(
            table.assign(copy=table["a"])
        )


@pytest.mark.parametrize(
    "wrong", [{"basis": "wavelet"}, {"undersmooth": "no"}, {"structure": "auto"}, {"n_folds": 1}]
)
def test_wrong_arguments_are_named(table, wrong):
    with pytest.raises((TypeError, ValueError), match=next(iter(wrong))):
        bd.AutoSieve(L.SquaredError("y"), T.Mean(), ["x"], **wrong).fit(table)


@pytest.mark.filterwarnings("ignore::boostdml.InferenceWarning")
@pytest.mark.parametrize(
    ("target", "structure", "is_doubted"),
    [
        (T.AverageDerivative("dose"), "additive", True),
        (T.Shift("dose", 0.01), "additive", True),
        (T.Policy("dose", lambda row: np.minimum(row["dose"] + 0.1, 0.3)), "additive", False),
        (T.AverageDerivative("dose"), "linear", False),
        (T.AverageDerivative("z"), "additive", False),
    ],
)
def test_reading_between_a_columns_few_values_is_doubted(target, structure, is_doubted):
    table = draw(300).assign(dose=lambda rows: rows.index % 4 / 10)
    model = bd.AutoSieve(L.SquaredError("y"), target, ["x"], structure=structure).fit(table)
    found = ["between the 4 values" in str(each) for each in model.result_.warnings]
    assert any(found) == is_doubted


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize(("rows", "n_features"), [(1500, 2), (400, 12)])
def test_the_default_averages_an_effect_that_varies(basis, rows, n_features):
    """An additive model weights rows by their overlap, and so would be too high."""
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.random((rows, n_features))).add_prefix("x")
    features, x = list(table), table["x0"]
    table["a"] = generator.random(rows) < 0.05 + 0.45 * x
    table["dose"] = generator.normal(0, 0.3 + 1.5 * x)
    noise = generator.normal(size=rows)
    for outcome, target, truth in [
        (8 * x * table["a"], T.Effect("a"), 4),
        (8 * x * table["a"], T.Effect("a", among="control"), 8 * x[~table["a"]].mean()),
        (8 * x * table["dose"], T.Shift("dose", 0.1), 0.4),
    ]:
        model = bd.AutoSieve(L.SquaredError("y"), target, features, basis=basis)
        estimate, error = model.fit(table.assign(y=outcome + noise)).summary()[NUMBERS].iloc[0]
        assert abs(estimate - truth) < 2.5 * error < 0.15 * truth
