import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import boostdml as bd
from boostdml.cli.spec import read_spec
from boostdml.targets import Effect, Survival
from examples.billing_export import billing_export

ARMS = """features = ["age"]
structure = "linear"
n_jobs = 1
loss = { type = "SquaredError", outcome = "spend" }
target = [
    { type = "Contrasts", treatment = "arm", control = "A", name = "lift" },
    { type = "Projection", columns = ["age"] },
]
"""
SPELLS = """features = ["Plan"]
structure = "linear"
n_jobs = 1
loss = { type = "BetaGeometric", time = "periods", event = "event" }
target = [{ type = "Survival", horizon = [3, 12], by = "cohort", name = "stay" }]
[spells]
start = "Signup Date"
end = "Cancel Date"
as_of = 2025-06-30
unit = "month"
cohort = "year"
"""


def frame(outcome):
    assert outcome.status == 0, outcome.err
    return pd.read_csv(io.StringIO(outcome.out))


@pytest.fixture
def arms(estimate, table):
    table["arm"] = np.where(table["offer"], ["B", "C"] * 120, "A")
    table.to_csv("arms.csv")
    assert estimate(ARMS, "--save", "model", data="arms.csv").status == 0


@pytest.fixture
def export(estimate):
    export = billing_export(300)
    export.to_csv("export.csv", index=False)
    assert estimate(SPELLS, "--save", "model", data="export.csv").status == 0
    spells = bd.periods_from_dates(
        export["Signup Date"], export["Cancel Date"], "2025-06-30", unit="month"
    )
    return export.join(spells).assign(cohort=export["Signup Date"].str[:4])


@pytest.mark.usefixtures("arms")
def test_each_arm_gets_its_interval_without_a_column_of_arms(run, table):
    outcome = run("predict", "model", "data.csv", "--interval", "--level", "0.8")
    found, model = frame(outcome), bd.load("model")
    for arm in "BC":
        effect = Effect("arm", levels=("A", arm))
        expected = model.predict(table, target=effect, interval=True, level=0.8)
        np.testing.assert_allclose(found.filter(like=f"lift[arm={arm}]"), expected)
    assert found["lift[arm=B]"].mean() == pytest.approx(2, abs=0.4)
    assert "left out the target \"Projection(['age'])\"" in outcome.err
    for name, message in [("Projection", "no value for a single row"), ("lif", "mean 'lift'")]:
        refused = run("predict", "model", "arms.csv", "--target", name)
        assert refused.is_refusal
        assert message in refused.err


@pytest.mark.usefixtures("arms")
def test_kept_columns_are_copied_as_they_are(run):
    ids = ["007", "7", "123456789012345678901", "1.10", "NA", "", "-5", " 7 ", "a\r\nb", "=1+1"]
    pd.DataFrame({"id": ids, "age": "$30.50"}).to_csv("new.csv", index=False)
    command = ("predict", "model", "new.csv", "--keep", "id", "--keep", "age", "--target", "lift")
    outcome = run(*command)
    found = pd.read_csv(io.StringIO(outcome.out), dtype=str, keep_default_na=False)
    assert found["id"].tolist() == [*ids[:-1], "'=1+1"]
    assert set(found["age"]) == {"$30.50"}
    assert "'=1+1' in row 12, written after an apostrophe" in outcome.err
    assert [row["id"] for row in json.loads(run(*command, "--format", "json").out)] == ids

    long = pd.array([2**62 + 1, None], dtype="Int64")
    pd.DataFrame({"id": long, "age": 30}).to_parquet("new.csv")
    rows = json.loads(run(*command, "--format", "json").out)
    assert [row["id"] for row in rows] == ["4611686018427387905", ""]


@pytest.mark.usefixtures("arms")
@pytest.mark.parametrize("text", ["age\n30\n\n50\n\n", "age,note\n30,a\n,\n\n50,b\n,\n"])
def test_an_empty_row_does_not_shift_the_scores_below_it(run, text):
    Path("new.csv").write_text(text)
    scores = frame(run("predict", "model", "new.csv", "--target", "lift"))
    assert scores["lift[arm=B]"].isna().tolist() == [False, True, False]


def test_a_model_scores_the_raw_export_that_it_was_fitted_on(run, export):
    model = bd.load("model")
    # A model that passes through Python keeps its way of reading dates.
    model.save("model")
    command = ("predict", "model", "export.csv", "--keep", "Plan")
    expected = model.predict(export, target=Survival([3, 12]))
    for flags in ([], ["--format", "csv"], ["--decimal", "point"]):
        np.testing.assert_allclose(frame(run("predict", "model", "export.csv", *flags)), expected)
    np.testing.assert_allclose(frame(run(*command)).set_index("Plan"), expected)
    np.testing.assert_allclose(
        frame(run(*command, "--raw")).set_index("Plan"), model.predict(export, raw=True)
    )
    assert run(*command, "--raw", "--interval").is_refusal
    assert run(*command, "--level", 0.8).is_refusal
    found = frame(run("predict", "model", "export.csv", "--interval", "--keep", "periods"))
    assert found["periods"].tolist() == export["periods"].tolist()
    for horizon in (3, 12):
        expected = model.predict(export, target=Survival(horizon), interval=True)
        np.testing.assert_allclose(found.filter(like=f"stay[horizon={horizon}]"), expected)


def test_every_key_of_spells_survives_saving(estimate, run):
    export = billing_export(300)
    export["Signup Date"] = pd.to_datetime(export["Signup Date"]).dt.strftime("%d/%m/%Y")
    export.to_csv("export.csv", index=False)
    keys = """id = "Customer ID"
    date_order = "day-first"
    time_zone = "UTC"
    active = ["läuft"]
    grace_days = 3
    price = "Price"
    price_covers.Plan = { monthly = 1, annual = 12 }"""
    assert estimate(SPELLS + keys, "--save", "model", data="export.csv").status == 0
    bd.load("model").save("again")
    assert bd.load("again")._fitted.spell_columns == read_spec(Path("spec.toml")).spells
    new = "Signup Date,Cancel Date,Plan,Price\n01/02/2025,läuft,annual,120"
    Path("new.csv").write_text(new, encoding="utf-8")
    outcome = run("predict", "again", "new.csv", "--keep", "periods", "--keep", "price_per_period")
    assert frame(outcome).iloc[0, :2].tolist() == [4, 10]
    assert outcome.err == ""


def test_current_customers_are_scored_from_their_tenure(run, export):
    raw = frame(run("predict", "model", "export.csv", "--raw"))
    alpha, beta = np.exp(raw["log_alpha"]), np.exp(raw["log_beta"]) + export["periods"]
    expected = np.prod([(beta + t) / (alpha + beta + t) for t in range(3)], axis=0)
    outcome = run("predict", "model", "export.csv", "--from-now")
    assert outcome.err.startswith("boostdml: note: scores count from 2025-06-30")
    found = frame(outcome)["stay[horizon=3]"]
    np.testing.assert_allclose(found, np.where(export["Cancel Date"] == "", expected, np.nan))

    Path("july.csv").write_text("Signup Date,Cancel Date,Plan\n2025-07-10,,annual\n")
    command = ("predict", "model", "july.csv", "--from-now", "--keep", "periods")
    assert "--as-of" in run(*command).err
    assert frame(run(*command, "--as-of", "2025-09-30"))["periods"].item() == 2


def test_a_prepaid_value_is_said_to_be_earned_and_a_kept_date_stays_a_date(estimate, run):
    export = billing_export(120)
    export.assign(**{"Signup Date": pd.to_datetime(export["Signup Date"])}).to_excel("export.xlsx")
    worth = 'type = "LifetimeValue", discount_rate = 1, value = "price_per_period", name = "worth"'
    spec = SPELLS.replace("target = [", f"target = [{{ {worth} }}, ")
    spec += 'price = "Price"\nprice_covers.Plan = { monthly = 1, annual = 12 }'
    assert estimate(spec, "--save", "model", data="export.xlsx").status == 0
    command = ("predict", "model", "export.xlsx", "--keep", "Signup Date")
    outcome = run(*command, "--from-now")
    assert "'worth': this is revenue earned month by month, not payments" in outcome.err
    assert frame(outcome)["Signup Date"].tolist() == export["Signup Date"].tolist()
    assert "earned" not in run(*command).err + run(*command, "--from-now", "--target", "stay").err


def test_a_backtest_sets_forecasts_beside_kaplan_meier(run, export):
    flags = ("--cutoff", 4, "--horizons", 6, 9, "--format", "csv", "--plot", "backtest.png")
    found = frame(run("backtest", "spec.toml", "export.csv", *flags))
    left = export.loc[export["event"] == 1, "periods"]
    kept = [1 - (left == t).sum() / (export["periods"] >= t).sum() for t in range(1, 10)]
    np.testing.assert_allclose(found["observed"], np.cumprod(kept)[[5, 8]])
    np.testing.assert_allclose(found["forecast"], found["observed"], atol=0.08)
    assert Path("backtest.png").read_bytes().startswith(b"\x89PNG")
    assert run("backtest", "spec.toml", "export.csv", "--cutoff", 60, "--horizons", 70).is_refusal
