"""The same data give the same numbers, however they are held."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import boostdml as bd
from boostdml import losses
from boostdml.targets import Effect, Mean, Policy, Shift, Survival

SQUARED = losses.SquaredError("y")


def backed_by_arrow(table):
    return pa.Table.from_pandas(table).to_pandas(types_mapper=pd.ArrowDtype)


FORMS = {
    "nullable": lambda table: table.convert_dtypes(),
    "objects": lambda table: table.astype(object),
    "backed by arrow": backed_by_arrow,
    "repeated index": lambda table: table.set_axis(["row"] * len(table)),
    "two-level index": lambda table: table.set_index(["site", "fold"], drop=False),
    "categories": lambda t: t.astype({"g": pd.CategoricalDtype(["west", "none", "north", "east"])}),
    "polars": pl.from_pandas,
    "wide integers": lambda table: pl.from_pandas(table).cast({"site": pl.Int128}),
    "arrow": pa.Table.from_pandas,
}


@pytest.fixture(scope="module")
def table(trial):
    table = trial(200)
    return table.assign(
        x=table.x.mask(table.index % 11 == 0),
        g=table.g.mask(table.index % 13 == 0),
        n=table.n.mask(table.index % 7 == 0),
        a=np.where(table.a, "Yes", "No"),
        b=table.b == 1,
    )


def fitted(frame):
    asked = [Effect("a").by("b"), Policy("a", lambda row: row["g"] == "east")]
    settings = {"learner": bd.XGBoost(rounds=3, penalty=1), "n_folds": 2, "clusters": "site"}
    return bd.AutoDML(SQUARED, asked, ["x", "g", "n"], weights="w", **settings).fit(frame)


@pytest.fixture(scope="module")
def model(table):
    return fitted(table)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.may_warn("of the variance of")
def test_every_kind_of_frame_gives_the_same_numbers(table, model, form):
    frame = FORMS[form](table)
    other = fitted(frame)
    pd.testing.assert_frame_equal(other.summary(), model.summary(), rtol=1e-12)
    predictions = model.predict(frame, raw=True)
    assert type(predictions) is type(frame)
    assert_array_equal(np.asarray(predictions["mean"]), model.predict(table, raw=True)["mean"])


@pytest.mark.parametrize("convert", [pa.Table.from_pandas, backed_by_arrow])
def test_numbered_categories_stay_categories(classical, trial, convert):
    table = trial().astype({"fold": "category"})
    ours, theirs = (classical(SQUARED, Effect("a"), ["fold"], t) for t in (table, convert(table)))
    pd.testing.assert_frame_equal(ours.summary(), theirs.summary())


@pytest.mark.parametrize("learner", [bd.XGBoost, bd.LightGBM])
@pytest.mark.parametrize("names", [['a[0] <"x">', "prix, €\n", "", "{y}:"], [3, 0, 1, 2]])
def test_columns_may_have_any_names(trial, learner, names):
    def estimates(x, g, a, y):
        table = trial(150)[["x", "g", "a", "y"]].set_axis([x, g, a, y], axis=1)
        model = bd.AutoDML(
            losses.SquaredError(y), Effect(a), [x, g], learner=learner(rounds=3), n_folds=2
        )
        return model.fit(table).result_.estimates

    assert_array_equal(estimates(*names), estimates("x", "g", "a", "y"))


def test_columns_and_categories_are_matched_by_name_in_prediction(table, model):
    some = table[table.g != "east"]
    reordered = some.astype({"g": pd.CategoricalDtype(["west", "north"])}).iloc[::-1, ::-1]
    assert_allclose(
        model.predict(reordered, raw=True).loc[some.index],
        model.predict(table, raw=True).loc[some.index],
    )
    assert model.predict(table.head(0), raw=True).shape == (0, 1)
    with pytest.raises(bd.DataError, match="no column 'x'"):
        model.predict(table.drop(columns="x"))


def test_an_unseen_level_counts_as_missing(table, model):
    with pytest.warns(UserWarning, match=r"'g' has an unseen level in 200 rows \(first: 'south'"):
        unseen = model.predict(table.assign(g="south"), raw=True)
    assert_array_equal(unseen, model.predict(table.assign(g=None), raw=True))


def test_a_row_with_time_zero_joins_the_mean_but_teaches_nothing(classical, subscribers):
    table, loss = subscribers(), losses.BetaGeometric("time", "event")
    joined = pd.concat([table, table.head(100).assign(time=0, event=0, x=1.0)])
    expected = classical(loss, Survival(6), ["x"], table).predict(joined, target=Survival(6))
    found = classical(loss, Survival(6), ["x"], joined).summary().estimate[0]
    assert found == pytest.approx(expected.iloc[:, 0].mean())


def test_scikit_learns_conventions(classical, trial):
    table = trial()
    model = classical(losses.Logistic("b"), [Mean(), Shift("x", 0.5).by("g")], ["z"], table)
    restored = pickle.loads(pickle.dumps(model))
    pd.testing.assert_frame_equal(restored.summary(), model.summary())
    pipeline = make_pipeline(FunctionTransformer(lambda t: t.assign(z=2 * t.z)), clone(restored))
    assert_allclose(
        pipeline.fit(table).predict(table, raw=True), model.predict(table, raw=True), atol=1e-9
    )


@pytest.mark.parametrize(
    "is_yes",
    [
        lambda answers: np.isin(answers, ["Yes"]),
        lambda answers: np.isin(answers, test_elements=("No", "Maybe"), invert=True),
        lambda answers: np.isin(answers, [1]),
        lambda answers: answers == np.full(len(answers), "Yes"),
        lambda answers: np.full(len(answers), "No", dtype=object) != answers,
        lambda answers: [each == "Yes" for each in answers],
        lambda answers: [answers[at] != "No" for at in range(len(answers))],
    ],
)
@pytest.mark.may_warn("ignores how an effect may differ")
def test_a_function_may_compare_a_yes_no_column_with_text(classical, trial, is_yes):
    table = trial().assign(choice=lambda rows: np.where(rows.b, "Yes", "No"))
    asked = [Policy("a", lambda row: is_yes(row["choice"])), Policy("a", "b")]
    found, expected = classical(SQUARED, asked, ["x"], table).summary().estimate
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("convert", [pd.DataFrame, pa.Table.from_pandas])
@pytest.mark.may_warn("train differs from the table")
def test_numbered_categories_stay_categories_where_train_has_others(trial, convert):
    def estimates(kind):
        table, train = trial().query("fold < 4"), trial(seed=1)
        table, train = (
            convert(each.assign(y=each.y + 3 * (each.fold == 1)).astype({"fold": kind}))
            for each in (table, train)
        )
        levels = (0, 1) if kind == "category" else ("0", "1")
        model = bd.AutoDML(SQUARED, Effect("fold", levels=levels), ["x"], structure="linear")
        return model.fit(table, train=train).summary().estimate[0]

    assert estimates("category") == pytest.approx(estimates(str))
    assert estimates("category") == pytest.approx(3, abs=0.6)


def test_too_many_features_are_refused_before_the_table_is_read():
    # So many that comparing each name with every other would take minutes.
    names = [f"x{n}" for n in range(200_000)]
    with pytest.raises(bd.DataError, match=r"features.*: 200,000 is past the limit"):
        bd.AutoDML(SQUARED, Mean(), names).fit(pd.DataFrame())
