"""Weights, counts, clusters and repeats."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import boostdml as bd
from boostdml import losses
from boostdml.data.copies import with_copies_clustered
from boostdml.data.sample import Sample
from boostdml.data.table import Table
from boostdml.targets import AverageDerivative, Effect, Mean, Policy, Projection, Survival

SQUARED, SPELLS = losses.SquaredError("y"), losses.BetaGeometric("time", "event")
ASKED = [
    Effect("a", scale="ratio", among="treated"),
    Mean().by("g"),
    Projection(["z"]),
    AverageDerivative("x"),
    Policy("a", lambda row: row["x"] > 0),
]


def numbers(model):
    return model.summary()[["estimate", "std_error"]].to_numpy()


def assert_close(first, second, errors, error_ratio):
    """For fits whose folds differ. ``errors`` is the gap allowed, in standard errors."""
    assert np.all(np.abs(first[:, 0] - second[:, 0]) < errors * second[:, 1])
    assert_allclose(first[:, 1], second[:, 1], rtol=error_ratio)


def expanded(table, counts="n"):
    return table.loc[table.index.repeat(table[counts])]


@pytest.fixture
def fit(classical):
    return lambda table, **design: numbers(
        classical(losses.Logistic("b"), ASKED, ["x"], table, **design)
    )


@pytest.mark.parametrize("design", [{}, {"weights": "w"}, {"weights": "w", "clusters": "site"}])
@pytest.mark.may_warn("ignores how an effect may differ")
def test_counts_are_the_expanded_table(fit, trial, design):
    table = trial()
    assert_allclose(fit(table, counts="n", **design), fit(expanded(table), **design), rtol=1e-6)


@pytest.mark.parametrize("design", [{"weights": "keep"}, {"counts": "keep", "clusters": "site"}])
@pytest.mark.may_warn("ignores how an effect may differ")
def test_rows_without_weight_are_as_good_as_absent(fit, trial, design):
    table = trial().assign(keep=lambda rows: 1 * (rows.site >= 10))
    assert_allclose(fit(table, **design), fit(table[table.keep == 1], **design), rtol=1e-6)


def test_rows_without_weight_do_not_reach_a_boosted_fit(trial):
    table = trial().assign(keep=lambda rows: 1 * (rows.site >= 10))
    spoiled = table.assign(y=table.y + 1e4 * (1 - table.keep), x=table.x + 9 * (1 - table.keep))
    model = bd.AutoDML(SQUARED, Effect("a"), ["x", "z"], weights="keep")
    assert_allclose(numbers(model.fit(spoiled)), numbers(model.fit(table)), rtol=1e-6)


@pytest.mark.may_warn("ignores how an effect may differ")
def test_four_clustered_copies_give_the_error_of_one(fit, trial):
    table = trial(600).assign(person=np.arange(600), n=4)
    alone, copies = fit(table), fit(expanded(table), clusters="person")
    assert_allclose(copies, alone * [1, np.sqrt(600 / 599)], rtol=1e-6)
    model = bd.AutoDML(SQUARED, Effect("a"), ["x", "z"])
    alone = numbers(model.fit(table))
    copies = numbers(model.set_params(clusters="person").fit(expanded(table)))
    assert_close(copies, alone, errors=1, error_ratio=0.12)
    assert (model.result_.folds[0].groupby(level=0).nunique() == 1).all()


def test_a_cohort_table_of_thirteen_rows_is_its_people():
    left = [290, 160, 90, 60, 45, 35, 25, 20, 18, 15, 12, 10, 220]
    table = pd.DataFrame({"time": [*range(1, 13), 12], "event": [1] * 12 + [0], "n": left})
    model = bd.AutoDML(SPELLS, Survival([12, 24]), [])
    people = numbers(model.fit(expanded(table)))
    # Two draws of the folds differ by about 0.05 standard errors.
    assert_close(numbers(model.set_params(counts="n").fit(table)), people, 0.25, 0.03)
    assert len(model.result_.influence) == 13
    assert not model.result_.warnings


@pytest.mark.parametrize(
    ("loss", "target"),
    [
        (losses.Logistic("b"), [Effect("a"), Policy("a", lambda row: row["x"] > 0)]),
        (losses.DRLearner("b", "a"), Mean()),
    ],
)
def test_counts_match_the_expanded_table_when_boosted(trial, loss, target):
    people = trial(1500).assign(x=lambda rows: rows.x.round(1))[["x", "a", "b"]]
    model = bd.AutoDML(loss, target, ["x"])
    expected = numbers(model.fit(people))
    counted = model.set_params(counts="count").fit(people.value_counts().reset_index())
    assert_close(numbers(counted), expected, errors=0.6, error_ratio=0.08)


def test_counted_rows_may_each_have_their_own_level(classical):
    table = pd.DataFrame({"store": [f"s{at}" for at in range(60)], "y": np.arange(60.0), "n": 50})
    row = classical(SQUARED, Mean(), ["store"], table, counts="n").summary().iloc[0]
    assert (row.estimate, row.std_error) == pytest.approx((29.5, expanded(table).y.sem(ddof=0)))


@pytest.mark.parametrize("constant", [1e-9, 7.0])
def test_constant_weights_change_nothing(trial, constant):
    table = trial().assign(w=constant)
    model = bd.AutoDML(losses.RLearner("y", "a"), Mean(), ["x", "z"])
    plain = numbers(model.fit(table))
    assert_allclose(numbers(model.set_params(weights="w").fit(table)), plain, rtol=1e-12)


def test_weights_undo_a_biased_sample(trial):
    table = trial(5000).assign(w=lambda rows: np.where(rows.x > 0, 1, 4))
    table = table[table.index % table.w == 0]
    model = bd.AutoDML(SQUARED, Effect("a"), ["x", "z"])
    (biased, error), (weighted, _) = (
        numbers(model.set_params(weights=weights).fit(table))[0] for weights in (None, "w")
    )
    assert biased == pytest.approx(1.3, abs=4 * error)
    assert weighted == pytest.approx(1, abs=0.2)
    assert biased - weighted == pytest.approx(0.3, abs=0.12)


def test_repeats_average_the_splits_and_add_their_spread(trial):
    model = bd.AutoDML(SQUARED, Effect("a"), ["x"], structure="linear")
    first = numbers(model.fit(trial(100)))[0, 0]
    result = model.set_params(n_repeats=2).fit(trial(100)).result_
    mean, error = numbers(model)[0]
    # Two estimates lie equally far from their mean, so their variance over two is that gap squared.
    within = np.mean(result.influence.to_numpy() ** 2) / 100
    assert error**2 - within == pytest.approx((first - mean) ** 2)
    assert (result.folds[0] != result.folds[1]).mean() > 0.5


@pytest.mark.parametrize("design", ["counts", "train"])
@pytest.mark.parametrize(
    "target",
    [
        Policy("a", lambda row: row["x"] > np.median(row["x"])),
        Policy("a", lambda row: np.arange(400) % 2),
        Mean(at={"a": np.arange(400) % 2}),
    ],
    ids=["median", "outside values", "at"],
)
def test_choices_that_cannot_follow_the_rows_are_refused(trial, design, target):
    model = bd.AutoDML(SQUARED, target, ["x"], counts="n" if design == "counts" else None)
    with pytest.raises(ValueError, match=r"cannot follow the rows.*in a column"):
        model.fit(trial(), train=trial(seed=1) if design == "train" else None)


def in_copies(table, random, share=1.0):
    """Shuffled, with a share of the rows two to five times, and a column that the join brought."""
    times = np.where(random.random(len(table)) < share, random.integers(2, 6, len(table)), 1)
    joined = expanded(table.assign(n=times, person=range(len(table)))).sample(
        frac=1, random_state=0
    )
    return joined.assign(order=range(len(joined)), channel=random.integers(3, size=len(joined)))


@pytest.mark.parametrize("share", [0.3, 1.0])
@pytest.mark.parametrize(
    ("loss", "features"),
    [
        (SQUARED, []),
        (SQUARED, ["x", "channel"]),
        (losses.Logistic("b"), ["x"]),
        (losses.SquaredError("cents"), ["g"]),
    ],
)
def test_copies_get_the_errors_of_their_people(classical, trial, share, loss, features):
    table = in_copies(
        trial().eval("cents = 20 * y").round({"cents": 2}), np.random.default_rng(0), share
    )
    found = classical(loss, Effect("a"), features, table)
    named = classical(loss, Effect("a"), features, table, clusters="person")
    assert_allclose(numbers(found), numbers(named), rtol=0.01)
    assert found.result_.diagnostics.copies.rows[0] == len(table)
    assert found.result_.diagnostics.copies.clusters[0] == pytest.approx(400, abs=5)
    assert named.result_.diagnostics.copies.empty


def test_copies_of_rows_that_spent_nothing_are_not_one_cluster(classical, trial):
    table = trial().assign(y=lambda rows: rows.b * np.exp(rows.z))
    alone, copies = (
        classical(SQUARED, Effect("a"), [], rows) for rows in (table, pd.concat([table] * 3))
    )
    assert_allclose(numbers(copies), numbers(alone), rtol=0.01)


def test_counted_copies_of_rows_that_spent_nothing_get_the_error_of_one(trial):
    table = trial().assign(y=lambda rows: rows.b * np.exp(rows.z))[["a", "y"]]
    counted = pd.concat([table] * 4).value_counts().rename("n").reset_index()
    model = bd.AutoDML(SQUARED, Effect("a"), [])
    alone = numbers(model.fit(table))
    assert_close(numbers(model.set_params(counts="n").fit(counted)), alone, 0.3, 0.03)
    assert model.result_.diagnostics.copies.loc[0, ["rows", "clusters"]].tolist() == [1600, 400]


def test_another_target_does_not_hide_copies(trial):
    table = pd.concat([trial()] * 4, ignore_index=True)
    table["mail"] = np.random.default_rng(0).integers(2, size=len(table))
    alone, beside = (
        numbers(bd.AutoDML(SQUARED, targets, []).fit(table))[:1]
        for targets in (Effect("a"), [Effect("a"), Effect("mail")])
    )
    assert_allclose(beside, alone)
    assert_close(alone, numbers(bd.AutoDML(SQUARED, Effect("a"), []).fit(trial())), 0.3, 0.03)


@pytest.mark.parametrize(
    ("size", "times", "columns"),
    [
        (80, [10], ["yes", "x"]),
        (80, [10], ["visits", "x"]),
        (30, [2], ["yes", "x"]),
        (400, range(1, 60), ["yes", "x"]),
        (90, range(1, 6), ["y"]),
        (400, [1, 2], ["y", "brought"]),
        (400, [4], ["cents", "brought"]),
        (400, [4], ["yes", "x", "brought"]),
        (100, [3], ["cents"]),
        (400, [1, 1, 3], ["cents"]),
        (5000, [2], ["cents"]),
    ],
)
def test_copies_are_found_in_small_tables_and_beside_a_column_of_the_join(size, times, columns):
    random = np.random.default_rng(0)
    x, y = random.normal(size=(2, size))
    people = pd.DataFrame({"x": x, "y": y, "yes": y > 0, "cents": (50 + 10 * y).round(2)})
    people = people.assign(visits=random.poisson(3, size), n=random.choice(times, size))
    table = expanded(people).assign(brought=lambda rows: random.integers(5, size=len(rows)))
    sample = with_copies_clustered(Sample.of(Table.of(table)), columns, columns[:1])
    assert sample.n_units == pytest.approx(size, rel=0.1)


def test_copies_share_a_fold_unless_the_user_gives_the_folds(trial):
    table = in_copies(trial(200), np.random.default_rng(0)).assign(fold=lambda t: t.order % 2)
    model = bd.AutoDML(SQUARED, Effect("a"), ["x"], learner=bd.XGBoost(rounds=0))
    assert (model.fit(table).result_.folds[0].groupby(level=0).nunique() == 1).all()
    given = model.set_params(folds="fold").fit(table).result_
    assert given.folds[0].tolist() == table.fold.tolist()
    assert given.diagnostics.copies.clusters[0] == 200


def test_copies_in_the_training_sample_alone_leave_the_errors_alone(trial):
    model = bd.AutoDML(SQUARED, Effect("a"), ["x", "z"])
    plain = numbers(model.fit(trial(), train=trial(seed=1)))
    assert_close(numbers(model.fit(trial(), train=pd.concat([trial(seed=1)] * 3))), plain, 0.5, 0.1)


@pytest.mark.parametrize("most", [3, 60])
def test_trees_do_not_memorise_counted_measurements(trial, most):
    table = trial().assign(n=np.random.default_rng(0).integers(1, most + 1, 400))
    model = bd.AutoDML(SQUARED, Effect("a"), ["x", "z"], counts="n").fit(table)
    # The noise has a variance of 1, which no honest prediction can go below.
    assert np.mean((table.y - model.result_.theta.iloc[:, 0]) ** 2) > 0.9
    estimate, error = numbers(model)[0]
    assert abs(estimate - 1) < 3 * error


def honest_ties(size):
    random = np.random.default_rng(size)
    a, (x, z) = random.integers(2, size=size), random.normal(size=(2, size))
    price = random.uniform(5, 200, 150).round(2)[random.integers(150, size=size)]
    income, of_shop = np.exp(10 + z), x[np.arange(size) // 4]
    visits = random.integers(1, 50, size)
    yield "nothing spent", {"a": a, "y": income * (x > 0.5)}
    yield "nothing spent in either year", {"a": a, "x": np.exp(x) * (z > 0), "y": income * (z > 0)}
    yield "top code", {"a": a, "y": z.clip(max=0.5)}
    yield "heaps", {"a": a, "y": np.where(x > 0, income.round(-3), income)}
    yield "cents", {"a": a, "y": (20 + 3 * z).round(2)}
    yield "cents alone", {"y": (20 + 3 * z).round(2)}
    yield "a close fit", {"x": x.round(2), "y": (x + z / 10).round(2)}
    yield "prices", {"a": a, "y": price}
    yield "log prices alone", {"y": np.log(price)}
    yield "revenue", {"a": a, "x": price, "y": price * random.integers(1, 5, size)}
    yield "bought or not", {"x": price, "y": price * (z > 0)}
    yield "a discount in euros", {"a": a, "x": price / 1.137, "y": price / 1.137 * (1 - a / 10)}
    bmi = (75 + 12 * x).round() / ((170 + 9 * z).round() / 100) ** 2
    yield "BMI", {"y": bmi}
    yield "log BMI", {"y": np.log(bmi)}
    yield "standardised dollars", {"y": (income.round() - income.mean()) / income.std()}
    yield "an imputed mean", {"y": np.where(x > 0, z, z.mean())}
    yield "spent anything", {"a": a, "visits": visits % 9, "x": price * (z > 1), "y": z > 1}
    yield "rates", {"y": random.binomial(visits, 0.3) / visits}
    yield "counts", {"a": a, "y": random.negative_binomial(1, 0.02, size)}
    yield "a shop's features", {"a": of_shop > 0, "x": of_shop, "y": z > of_shop}
    yield "a shop's features and a rare outcome", {"x": of_shop, "y": z > 2}


@pytest.mark.parametrize("size", [300, 3_000, 30_000])
def test_ties_between_independent_rows_are_no_copies(size):
    for name, columns in honest_ties(size):
        sample = Sample.of(Table.of(pd.DataFrame(columns)))
        assert with_copies_clustered(sample, list(columns), ["y"]).cluster is None, name


@pytest.mark.parametrize(
    ("file", "columns"),
    [
        ("Telco-Customer-Churn.csv", ["Churn", "tenure", "MonthlyCharges", "Contract"]),
        ("hillstrom.csv.gz", ["spend", "segment", "history", "recency"]),
        ("sipp1991_401k.csv", ["net_tfa", "e401", "inc", "age"]),
    ],
)
def test_a_public_table_has_copies_only_once_it_is_doubled(public, file, columns):
    table = public(file)
    once, twice = (
        with_copies_clustered(Sample.of(Table.of(rows)), columns, columns[:1])
        for rows in (table, pd.concat([table, table]))
    )
    assert once.cluster is None
    # A few customers tie by chance, and share a cluster.
    assert 0.95 * len(table) < twice.n_units <= 1.01 * len(table)
