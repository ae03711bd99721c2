"""What a report, a saved model and a pickle tell of the rows that were fitted."""

import base64
import copy
import pickle
import re
import zipfile

import joblib
import numpy as np
import pandas as pd
import pytest

import boostdml as bd
from benchmarks.designs.adoption import staggered
from boostdml.losses import Hazard, RLearner, SquaredError
from boostdml.report import write_report
from boostdml.targets import Effect, Mean, Survival

pytestmark = pytest.mark.filterwarnings("ignore::boostdml.InferenceWarning")

QUICK = {"learner": bd.XGBoost(max_rounds=3), "n_folds": 2, "n_jobs": 1}


def visits(size=600, n_patients=30):
    """Patients differ much, both in their outcomes and in how often they are treated."""
    random = np.random.default_rng(0)
    patient = np.arange(size) % n_patients
    frailty, x = random.normal(size=n_patients)[patient], random.normal(size=size)
    treated = 1 * (frailty + random.logistic(size=size) > 0)
    columns = {
        "patient": [f"SECRET-{each:02}" for each in patient],
        "number": 7_654_321 + patient,
        "rep": [f"SECRET{each}@example.org" for each in random.integers(4, size=size)],
        "ward": np.where(patient % 2, "north", "south"),
        "x": x,
        "treated": treated,
        "y": 3 * frailty + x + treated + random.normal(size=size),
        "time": random.exponential(size=size),
        "left": random.random(size) < 0.7,
    }
    return pd.DataFrame(columns, index=[f"SECRET{row}@example.org" for row in range(size)])


def report_text(model, table, path, reading=()):
    """The page, with the texts of its pictures."""
    write_report(model, table, path, reading)
    page = path.read_text(encoding="utf-8")
    pictures = re.findall(r'base64,([^"]*)"', page)
    return page + "".join(base64.b64decode(each).decode() for each in pictures)


def saved_bytes(model, path):
    model.save(path)
    with zipfile.ZipFile(path) as file:
        return b"".join(map(file.read, file.namelist()))


@pytest.mark.parametrize(
    ("loss", "target", "features", "options"),
    [
        (SquaredError("y"), [Effect("treated"), Mean()], ["patient", "ward"], {}),
        (SquaredError("y"), Effect("treated"), ["patient", "ward"], {"clusters": "number"}),
        (SquaredError("y"), [Effect("treated"), Mean()], ["number", "ward"], {}),
        (RLearner("y", "treated", controls=["rep", "ward"]), Mean(), [], {}),
        (
            SquaredError("y"),
            Effect("treated"),
            ["patient", "ward"],
            {"assignment": {"treated": 0.5}},
        ),
    ],
)
def test_a_report_names_categories_but_no_patient(loss, target, features, options, tmp_path):
    table = visits(1500)
    model = bd.AutoDML(loss, target, features, **options, **QUICK).fit(table)
    before = repr(model.result_.diagnostics)
    text = report_text(model, table, tmp_path / "page.html")
    assert not re.search("SECRET|7,?654,?3", text)
    assert "ward=north" in text
    assert repr(model.result_.diagnostics) == before


def test_a_report_names_the_groups_that_were_asked_for(tmp_path):
    table = visits(n_patients=15)
    model = bd.AutoDML(SquaredError("y"), Mean().by("patient"), ["x"], **QUICK).fit(table)
    assert "SECRET-07" in report_text(model, table, tmp_path / "page.html")


def test_a_report_quotes_no_id_from_a_warning_about_the_file(tmp_path):
    table = visits()
    model = bd.AutoDML(SquaredError("y"), Mean(), [], clusters="patient", **QUICK).fit(table)
    reading = [
        "column 'patient' holds \"SECRET O'Hara\" in row 4, read as 'SECRET OHara'",
        "column 'y' holds 'n/a' in row 9, read as missing",
    ]
    text = report_text(model, table, tmp_path / "page.html", reading)
    assert "SECRET" not in text
    assert "in row 4" in text
    assert "n/a" in text


@pytest.mark.parametrize("clusters", [None, "patient"])
def test_a_dominant_row_goes_by_its_position_and_is_not_reported(clusters, tmp_path):
    table = visits(n_patients=60)
    table.iloc[17, table.columns.get_loc("y")] = 1e4
    model = bd.AutoDML(SquaredError("y"), Mean(), [], clusters=clusters, **QUICK).fit(table)
    assert model.result_.diagnostics.influence["top_row"].tolist() == [17]
    assert "at position 17, makes" in str(model.result_.warnings)
    assert b"SECRET" not in saved_bytes(model, tmp_path / "model")
    text = report_text(model, table, tmp_path / "page.html")
    assert re.search(r"one (row|cluster) makes \d+% of the variance", text)
    assert not re.search("SECRET|position 17", text)


@pytest.mark.parametrize("features", [[], ["x"]])
def test_a_panel_does_not_name_its_dominant_unit(features, tmp_path):
    table = staggered(np.random.default_rng(0), 150).sort_values("year", ignore_index=True)
    table["x"] = table["unit"] % 7
    table["unit"] = "SECRET-" + table["unit"].astype(str)
    table.loc[len(table) - 5, "y"] = 1e4
    model = bd.DifferenceInDifferences("y", "unit", "year", "since", features, **QUICK).fit(table)
    positions = {int(each) for each in re.findall(r"position (\d+)", str(model.result_.warnings))}
    assert table["unit"].iloc[[*positions]].tolist() == [table["unit"].iloc[-5]]
    assert b"SECRET" not in saved_bytes(model, tmp_path / "model")
    assert not re.search(r"SECRET|position \d", report_text(model, table, tmp_path / "page.html"))


def test_values_for_each_row_stay_out_of_a_targets_name(tmp_path):
    table = visits(40)
    targets = [Mean(at={"x": table["x"] + step}) for step in (0, 1)]
    model = bd.AutoDML(SquaredError("y"), targets, [], structure="linear", n_folds=1).fit(table)
    slope = np.polyfit(table["x"], table["y"], 1)[0]
    assert np.diff(model.summary()["estimate"]) == pytest.approx(slope)
    assert "SECRET" not in report_text(model, table, tmp_path / "page.html")


def n_held(values, blob):
    """How many of the numbers a pickle holds, as doubles or floats in either order of bytes."""
    types = ("<f8", ">f8", "<f4")
    return sum(any(np.array(each, kind).tobytes() in blob for kind in types) for each in values)


@pytest.mark.parametrize(
    "model",
    [
        bd.AutoDML(SquaredError("y"), Effect("treated"), ["x"], **QUICK),
        bd.AutoDML(SquaredError("y"), Effect("treated"), ["x"], learner="lightgbm", n_repeats=2),
        bd.AutoDML(RLearner("y", "treated"), Mean(), ["x"], **QUICK),
        bd.AutoDML(Hazard("time", "left"), Survival(1), ["x"], **QUICK),
        bd.AutoSieve(SquaredError("y"), Effect("treated"), ["x"]),
    ],
)
def test_a_pickle_holds_no_rows_and_predicts_alike(model, tmp_path):
    table = visits()
    model = copy.copy(model).fit(table)
    twins = copy.copy(model), copy.deepcopy(model)
    joblib.dump(model, tmp_path / "model")
    x = np.sort(table["x"])
    by_row = [table["y"], x, (x[1:] + x[:-1]) / 2, *model.result_.influence.T.to_numpy()]
    by_row += list(model.result_.theta.T.to_numpy())
    for blob in (pickle.dumps(model), (tmp_path / "model").read_bytes()):
        assert b"SECRET" not in blob
        # A model's knots and splits lie at a few of a feature's values.
        assert max(n_held(np.unique(values), blob) for values in by_row) < 30
    loaded = joblib.load(tmp_path / "model")
    assert loaded.summary().equals(model.summary())
    for twin in (loaded, *twins):
        assert twin.predict(table, interval=True).equals(model.predict(table, interval=True))
    for twin in twins:
        assert twin.result_.influence.equals(model.result_.influence)


def test_a_pickled_panel_holds_no_unit():
    table = staggered(np.random.default_rng(0), 150)
    table["unit"] = "SECRET-" + table["unit"].astype(str)
    model = bd.DifferenceInDifferences("y", "unit", "year", "since", []).fit(table)
    blob = pickle.dumps(model)
    assert b"SECRET" not in blob
    assert n_held(model.result_.influence.iloc[:, 0], blob) == 0
    assert pickle.loads(blob).summary(by="cell").equals(model.summary(by="cell"))
    assert copy.deepcopy(model).result_.influence.equals(model.result_.influence)
