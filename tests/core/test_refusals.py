"""An error says what is wrong, where, and what to do."""

import time

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

import boostdml as bd
from boostdml import losses, targets
from boostdml.targets import AverageDerivative, Effect, Mean, Projection, Shift, Survival

GIVEN = {"outcome": "x"}
SQUARED, SPELLS = losses.SquaredError("y"), losses.BetaGeometric("time", "event")
DOUBLY_ROBUST = losses.DRLearner("y", "a")


@pytest.fixture
def table(trial):
    table = trial(120).assign(time=lambda t: 1 + t.index % 6, event=1, entry=0)
    return table.set_axis(table.index + 100)


@pytest.mark.parametrize(
    ("column", "value", "fault", "fix"),
    [
        ("y", np.nan, "is missing", "at_random"),
        ("y", np.inf, "is infinite", "correct the calculation"),
        ("y", "n/a", "is not a number", "expected numbers"),
        ("x", -np.inf, "is infinite", "correct the calculation"),
        ("b", 2, "is outside 0 to 1", "expected 0/1"),
        ("c", -1, "is negative", "expected zero or more"),
        ("time", -1, "is negative", "expected zero or more"),
        ("time", 2.5, "is fractional", "use Hazard"),
        ("time", 0, "is 0 beside an event", "periods count from 1"),
        ("time", 10**9, "is past the limit", "longer periods"),
        ("event", "Maybe", "holds another value", "Yes/No"),
        ("time", np.nan, "is missing", "its time so far"),
        ("event", None, "is missing", "and keep them"),
        ("entry", 50, "is too late", "at most the time"),
        ("a", 2, "is not 0/1", r"levels=\(control, treated\)"),
        ("a", np.nan, "is missing", "if a blank means untreated"),
        ("w", -0.5, "is negative", "expected zero or more"),
        ("n", 1.5, "is fractional", "weights="),
        ("site", None, "is missing", "fill in their true ids"),
        ("fold", 9, "splits a cluster", "the same fold"),
    ],
)
def test_bad_values_are_named_counted_and_shown(table, column, value, fault, fix):
    table[column] = table[column].astype(object)
    table.loc[[117, 130, 131], column] = value
    parts = {
        "spend": SQUARED,
        "stay": losses.BetaGeometric("time", "event", entry="entry"),
        "buy": losses.Logistic("b"),
        "visits": losses.Poisson("c"),
    }
    design = {"weights": "w", "counts": "n", "clusters": "site", "folds": "fold"}
    model = bd.AutoDML(losses.Product(parts), Effect("a", of=Mean(part="spend")), ["x"], **design)
    where = rf"in 3 rows \(first: {value!r} in row 117\)"
    with pytest.raises(bd.DataError, match=rf"column '{column}' {fault}.* {where}; .*{fix}"):
        model.fit(table)


@pytest.mark.parametrize(
    ("loss", "change", "message"),
    [
        (SQUARED, lambda t: t.rename(columns={"y": "Y"}), "no column 'y'; did you mean 'Y'"),
        (SQUARED, lambda t: t.rename(columns={"z": "y"}), "2 columns named 'y'; rename"),
        (SQUARED, lambda t: t.assign(y=3), r"'y' has one value \(3\) in all 120 rows"),
        (SQUARED, lambda t: t.assign(a=0), "'a' has the level 1 in 0 of 120 rows.*both levels"),
        (SQUARED, lambda t: t.head(12), "too few rows: 12 .* at least 20; add data"),
        (SQUARED, lambda t: t.head(0), "has 0 rows; check the filter"),
        (SQUARED, lambda t: t.assign(x=np.nan), "'x' is missing in all 120 rows; leave it out"),
        (SQUARED, lambda t: t.assign(x=pd.Timestamp(2024, 1, 1)), "'x' holds dates.*numbers"),
        (SQUARED, lambda t: t.assign(x="id" + t.index.astype(str)), "'x' looks like an identifier"),
        (SQUARED, lambda t: t.assign(x=t.x.astype(str)), "'x' holds numbers as text.*to_numeric"),
        (SQUARED, lambda t: t.assign(x=[[1]] * 120), "'x' holds nested values"),
        (SQUARED, lambda t: t[["x", "y"]].to_numpy(), "expected a pandas, Polars or Arrow table"),
        (
            SPELLS,
            lambda t: t.assign(event="No"),
            "'event'.*no events in 120 rows.*check the coding",
        ),
        (SPELLS, lambda t: t.assign(time=1, event=t.b), "'time' shows only one period.*Logistic"),
    ],
)
def test_a_table_that_cannot_answer_is_refused(table, loss, change, message):
    with pytest.raises(bd.DataError, match=message):
        bd.AutoDML(loss, Effect("a", of=Mean(output=0)), ["x"]).fit(change(table))


@pytest.mark.parametrize(("loss", "target"), [(SQUARED, Effect("a")), (DOUBLY_ROBUST, Mean())])
def test_a_treatment_needs_several_units_in_every_sample(table, loss, target):
    with pytest.raises(bd.DataError, match="level 1 in 1 of 50 clusters"):
        bd.AutoDML(loss, target, ["x"], clusters="site").fit(table.assign(a=table.site == 0))
    with pytest.raises(bd.DataError, match="in train, treatment column 'a'"):
        bd.AutoDML(loss, target, ["x"]).fit(table, train=table.assign(a=0))


@pytest.mark.parametrize(
    ("loss", "target", "settings", "message"),
    [
        (DOUBLY_ROBUST, Effect("a"), {}, r"already the effect, so use Mean\(\)"),
        (losses.DRIV("y", "b", "a"), Mean(at={"a": 1}), {}, "sets 'a', which DRIV models"),
        (DOUBLY_ROBUST, Mean(), {"features": []}, "give controls="),
        (DOUBLY_ROBUST, Mean().by("g"), {"features": []}, "give controls="),
        (losses.RLearner("y", "a", controls=["x"]), Mean().by("a"), {"features": []}, "the same"),
        (losses.RLearner("y", "a", controls=["a"]), Mean(), {}, "leave it out of the controls"),
        (SQUARED, Mean(), {"features": ["y"]}, "leave it out of the features"),
        (SQUARED, Effect("a").by("g"), {"structure": "additive"}, "forces the effect of 'a'"),
        (SQUARED, Projection(["x"], of=Effect("a")), {"structure": "linear"}, "forces the effect"),
        (SQUARED, AverageDerivative("x").by("g"), {"structure": "linear"}, "forces the effect"),
        (
            losses.Poisson("c"),
            Effect("a", scale="ratio").by("g"),
            {"structure": "additive"},
            "forces",
        ),
        (SPELLS, Mean(), {}, r"bare Mean\(\) has no meaning.*Survival"),
        (SPELLS, Effect("a"), {}, r"bare Mean\(\) has no meaning"),
        (SQUARED, Survival(3), {}, "needs the BetaGeometric loss"),
        (losses.Product({"spend": SQUARED}), Mean(), {}, "must name a part="),
        (SQUARED, Mean(output="meen"), {}, "did you mean 'mean'"),
        (SQUARED, Effect("g"), {}, "give levels="),
        (SQUARED, Effect("g", levels=("east", "wets")), {}, "did you mean 'west'"),
        (SQUARED, Effect("a", levels=(1, "Yes")), {}, "two different values"),
        (SQUARED, Effect("a", of=Mean(at={"a": 1})), {}, "sets column 'a' twice"),
        (SQUARED, Shift("g", 1), {}, "holds categories"),
        (SQUARED, Mean(at={"x": 1e300}), {}, "within 1e37"),
        (SQUARED, Mean().by("x"), {}, "bin a continuous column"),
        (SQUARED, Projection(["x", "event"]), {}, "constant or collinear"),
        (SQUARED, Mean().by("g") - Mean().by("a"), {}, "different horizons or groups"),
        (SQUARED, Mean(), {"n_folds": 1}, "needs structure='linear'"),
        (SQUARED, Mean(), {"folds": "fold", "n_repeats": 2}, "cannot go with folds="),
        (SQUARED, Mean(), {"method": "tmle"}, "did you mean 'tml'"),
    ],
)
def test_a_question_that_cannot_mean_what_it_seems_to_is_refused(
    table, loss, target, settings, message
):
    with pytest.raises(ValueError, match=message):
        bd.AutoDML(loss, target, **{"features": ["x"]} | settings).fit(table)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda t: bd.AutoDML(losses.SquaredError(t.y), Mean(), []), "name of one column"),
        (lambda t: bd.AutoDML(SQUARED, Effect(["a"]), []), "name of one column"),
        (lambda t: bd.AutoDML(SQUARED, Mean(), [["x", "z"]]), "name of one column"),
        (lambda t: bd.AutoDML(SQUARED, Mean(), "x"), "a list of column names"),
        (lambda t: bd.AutoDML(SQUARED, Mean(), [], weights=t.w), "the name of a column"),
        (lambda t: bd.AutoDML(SQUARED, Mean, []), "one of boostdml.targets"),
        (lambda t: bd.AutoDML("squared", Mean(), []), "one of boostdml.losses"),
        (lambda t: losses.RLearner("y", "a", nuisances=["p"]), "must map each name"),
        (lambda t: Projection(None), "a list of column names"),
        (lambda t: Mean() + 10**400, "a finite number"),
        (lambda t: losses.Nuisance("y", at=1), "at must map columns"),
        (lambda t: bd.AutoDML(SQUARED, targets.Custom(lambda f, _: f("a")), []), "at must map"),
        (lambda t: targets.Policy("a", 1), r"use Mean\(at="),
    ],
)
def test_an_argument_of_the_wrong_kind_is_refused(table, make, message):
    with pytest.raises(TypeError, match=message):
        make(table).fit(table)


@pytest.mark.parametrize(
    "make",
    [
        lambda: bd.AutoDML(SPELLS, Survival(range(5000)), []),
        lambda: bd.AutoDML(SPELLS, targets.RestrictedMean(10**12), []),
        lambda: bd.AutoDML(SQUARED, Mean().by("x"), []),
        lambda: bd.AutoDML(SQUARED, Mean(), ["many"]),
        lambda: bd.AutoDML(
            losses.RLearner("y", "a", controls=["many"], nuisances=GIVEN), Mean(), []
        ),
        lambda: bd.AutoDML(SQUARED, Mean(), [], n_folds=5000),
        lambda: bd.AutoDML(SQUARED, Mean(), [], folds="many"),
        lambda: bd.AutoDML(SQUARED, Mean(), [], counts="huge"),
        lambda: bd.AutoDML(losses.Custom(min, ["y"], list(map(str, range(99)))), Mean(), []),
    ],
)
def test_limits_refuse_quickly(trial, make):
    table = trial(25_000).assign(many=lambda t: "k" + (t.index % 11_000).astype(str), huge=1e20)
    start = time.process_time()
    with pytest.raises(bd.DataError, match="past the limit of"):
        make().fit(table)
    assert time.process_time() - start < 2


def test_a_failed_fit_leaves_no_old_result(classical, table):
    model = classical(SQUARED, Mean(), [], table)
    with pytest.raises(bd.DataError):
        model.fit(table.head(0))
    with pytest.raises(NotFittedError, match=r"call fit\(table\)"):
        model.summary()


@pytest.mark.parametrize(
    "make",
    [
        lambda names: losses.RLearner("y", "a", controls=names),
        lambda names: losses.Custom(lambda theta, row: theta, names, ["mean"]),
        lambda names: Projection(names),
    ],
)
def test_columns_that_can_be_read_only_once_are_refused(make):
    with pytest.raises(TypeError, match="must be a list of column names"):
        make(name for name in ["x"])


def test_a_projection_needs_a_column():
    with pytest.raises(ValueError, match=r"no columns is Mean\(\) itself"):
        Projection([])
