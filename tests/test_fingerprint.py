"""Every call that is handed the fit's table again knows it from any other."""

import io

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import boostdml as bd
from benchmarks.designs.adoption import staggered
from boostdml.data.fingerprint import Fingerprint
from boostdml.data.table import Table
from boostdml.losses import SquaredError
from boostdml.targets import Effect


def shoppers(seed=0, size=300):
    random = np.random.default_rng(seed)
    x, treated = random.normal(size=size), random.random(size) < 0.5
    columns = {
        "x": np.where(random.random(size) < 0.1, np.nan, x),
        "plan": random.choice(["basic", "plus", None], size),
        "joined": pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(3, size=size), "D"),
        "id": 2**60 + np.arange(size),
        "treated": treated,
        "y": x + treated + random.normal(size=size),
    }
    return pd.DataFrame(columns)


TABLE = shoppers()


def fingerprint(frame):
    return Fingerprint.of(Table.of(frame), TABLE.columns)


@pytest.mark.parametrize(
    "rewritten",
    [
        polars.from_pandas,
        pyarrow.Table.from_pandas,
        lambda table: table.convert_dtypes(),
        lambda table: table.astype({"plan": "category", "treated": int, "x": "float32"}),
        lambda table: table.assign(unused=1).iloc[:, ::-1].rename(index="row {}".format),
        lambda table: pd.read_csv(io.StringIO(table.to_csv())),
    ],
)
def test_the_same_rows_are_known_in_any_kind_of_frame(rewritten):
    assert fingerprint(rewritten(TABLE)) == fingerprint(TABLE)


def test_the_checksums_are_those_that_saved_models_hold():
    table = Table.of(pd.DataFrame({"a": [0.1, np.nan, 3.0], "b": ["é", "Yes", None]}))
    assert Fingerprint.of(table, "ab") == Fingerprint(
        n_rows=3, columns={"a": 3008125449, "b": 1795941137}, rows=2462147894, order=3644983169
    )


@pytest.fixture(scope="module", params=["in memory", "loaded"])
def model(request, tmp_path_factory):
    model = bd.AutoDML(SquaredError("y"), Effect("treated"), ["x", "plan"], structure="linear")
    model.fit(TABLE).save(path := tmp_path_factory.mktemp("models") / "model")
    return bd.load(path) if request.param == "loaded" else model


@pytest.mark.parametrize(
    ("other", "fault"),
    [
        (shoppers(seed=1), "holds other values"),
        (TABLE.assign(y=TABLE["y"].where(TABLE.index != 7, 0.0)), "'y' holds other values"),
        (TABLE.replace("plus", "premium"), "'plan' holds other values"),
        (TABLE.assign(treated=np.roll(TABLE["treated"], 1)), "make up other rows"),
        (TABLE[1:], "299 rows, not 300"),
    ],
)
def test_another_table_is_refused(model, other, fault, tmp_path):
    with pytest.raises(bd.DataError, match=fault):
        model.report(tmp_path / "page.html", other)
    with pytest.raises(bd.DataError, match=fault):
        model.sensitivity_benchmark(other, ["x"])
    with pytest.raises(bd.DataError, match=fault):
        bd.heterogeneity(model, other)


def test_a_benchmark_needs_the_order_of_the_fit(model):
    with pytest.raises(bd.DataError, match="another order"):
        model.sensitivity_benchmark(TABLE.iloc[[1, 0, *range(2, 300)]], ["x"])
    expected = model.sensitivity_benchmark(TABLE, ["x"])
    assert model.sensitivity_benchmark(polars.from_pandas(TABLE), ["x"]).equals(expected)


def test_a_benchmark_needs_the_training_sample_of_the_fit(model):
    train = shoppers(seed=1)
    with pytest.raises(bd.DataError, match="fitted with no train="):
        model.sensitivity_benchmark(TABLE, ["x"], train=train)
    trained = bd.AutoDML(**model.get_params()).fit(TABLE, train=train)
    for other, fault in ((None, "fitted with train="), (shoppers(seed=2), "the train table")):
        with pytest.raises(bd.DataError, match=fault):
            trained.sensitivity_benchmark(TABLE, ["x"], train=other)
    assert trained.sensitivity_benchmark(TABLE, ["x"], train=train)["model_share"][0] > 0.3


def test_a_panels_report_takes_its_rows_in_any_order_but_no_others(tmp_path):
    table = staggered(np.random.default_rng(0), 150)
    bd.DifferenceInDifferences("y", "unit", "year", "since", []).fit(table).save(tmp_path / "model")
    model = bd.load(tmp_path / "model")
    with pytest.raises(bd.DataError, match="'y' holds other values"):
        model.report(tmp_path / "page.html", table.assign(y=2 * table["y"]))
    model.report(tmp_path / "page.html", polars.from_pandas(table[::-1]))
    assert "from 150 units" in (tmp_path / "page.html").read_text(encoding="utf-8")
