import csv
import io
import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import boostdml as bd
from benchmarks.designs.adoption import staggered
from boostdml import limits
from boostdml.cli import output

ROOT = Path(__file__).parents[2]
TELCO = ROOT.parent / "shared" / "data" / "Telco-Customer-Churn.csv"
SPEC = """features = ["plan", "age"]
structure = "linear"
n_folds = 1
[loss]
type = "SquaredError"
outcome = "spend"
[[target]]
type = "Effect"
treatment = "offer"
"""


def read_csv(text):
    # Through Python's float, because the default parser of pandas may round the last digit.
    frame = pd.read_csv(io.StringIO(text), dtype=str)
    return frame.astype({name: float for name in frame if name not in ("target", "method")})


def test_a_linear_effect_is_the_least_squares_coefficient(estimate, table):
    design = np.c_[table["offer"], table["age"], table["plan"] == "Basic", np.ones(len(table))]
    coefficient = np.linalg.lstsq(design, table["spend"])[0][0]
    outcome = estimate(SPEC, "--format", "json")
    assert (outcome.status, outcome.err) == (0, "")
    assert json.loads(outcome.out)[0]["estimate"] == pytest.approx(coefficient)
    assert f"{coefficient:.3f}" in estimate(SPEC).out


def test_json_and_csv_hold_the_summary(estimate, table):
    loss, target = bd.losses.SquaredError("spend"), bd.targets.Effect("offer")
    model = bd.AutoDML(loss, target, ["plan", "age"], structure="linear", n_folds=1)
    expected = model.fit(table).summary(method="all")
    as_json = estimate(SPEC, "--method", "all", "--format", "json").out
    as_csv = estimate(SPEC, "--method", "all", "--format", "csv").out
    assert "NaN" not in as_json
    pd.testing.assert_frame_equal(pd.DataFrame(json.loads(as_json)), expected, check_exact=True)
    pd.testing.assert_frame_equal(read_csv(as_csv), expected, check_exact=True)


@pytest.mark.parametrize(
    "save",
    [
        lambda table, file: table.to_csv(file, sep="\t", encoding="utf-16"),
        lambda table, file: table.to_csv(file, sep=";", decimal=",", encoding="cp1252"),
        lambda table, file: table.rename(columns=str.upper).to_parquet(file),
        lambda table, file: table.to_excel(file, startrow=2, engine="openpyxl"),
    ],
)
def test_every_format_gives_the_same_digits_from_standard_input(estimate, table, monkeypatch, save):
    save(table, file := io.BytesIO())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(file.getvalue())))
    piped = estimate(SPEC, "--format", "csv", data="-")
    assert piped.status == 0
    assert piped.out == estimate(SPEC, "--format", "csv").out


def test_an_ambiguous_file_is_settled_by_the_option_that_the_error_names(estimate, table):
    table.to_csv(
        "de.csv", sep=";", decimal=",", float_format="%.3f", columns=["plan", "age", "offer"]
    )
    spec = SPEC.replace('"age"', "").replace("spend", "age")
    assert "--decimal comma" in estimate(spec, data="de.csv").err
    assert estimate(spec, "--decimal", "comma", data="de.csv").out == estimate(spec).out


@pytest.mark.parametrize("features", [[], ["shop"]])
def test_clusters_give_the_errors_that_python_gives(estimate, table, features):
    table["shop"] = np.arange(len(table)) % 60 + (0 if features else 10**17)
    table.to_csv("shops.csv")
    spec = 'clusters = "shop"\n' + SPEC.replace('["plan", "age"]', str(features))
    loss, target = bd.losses.SquaredError("spend"), bd.targets.Effect("offer")
    model = bd.AutoDML(loss, target, features, structure="linear", n_folds=1, clusters="shop")
    (row,) = json.loads(estimate(spec, "--format", "json", data="shops.csv").out)
    assert row["std_error"] == model.fit(table).summary()["std_error"].item()


def test_a_saved_model_predicts_from_the_features_alone(estimate, run, table):
    assert estimate(SPEC, "--save", "model").status == 0
    new = table[["offer", "age", "plan"]].head(6)
    new.assign(plan=new["plan"].str.upper()).to_csv("new.csv", index=False)
    outcome = run("predict", "model", "new.csv", "--raw")
    pd.testing.assert_frame_equal(
        read_csv(outcome.out), bd.load("model").predict(new, raw=True), check_exact=True
    )
    assert outcome.err.startswith("boostdml: warning: column 'plan'")
    assert run("predict", "data.csv", "data.csv").is_refusal


@pytest.mark.parametrize("name", ["=1+1", " @SUM(A1)", "-2+3", "\t=1"])
def test_a_name_cannot_become_a_formula(estimate, name):
    spec = f"{SPEC}name = {json.dumps(name)}"
    assert list(csv.reader(io.StringIO(estimate(spec, "--format", "csv").out)))[1][0] == f"'{name}"
    assert json.loads(estimate(spec, "--format", "json").out)[0]["target"] == name


def test_warnings_go_to_standard_error(estimate, table):
    Path("titled.csv").write_text("Customers\n" + table.to_csv(), encoding="utf-8")
    outcome = estimate(SPEC, data="titled.csv")
    assert outcome.out == estimate(SPEC).out
    assert outcome.err == "boostdml: warning: skipped row 1: above the header\n"


def test_an_error_of_the_fit_points_to_the_row_of_the_file(estimate, table):
    table.loc[5, "spend"] = np.nan
    table.to_csv("gap.csv")
    outcome = estimate(SPEC, data="gap.csv")
    assert outcome.is_refusal
    assert "row 7" in outcome.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "absent.csv: No such file"),
        (["data.csv", "--format", "xml"], "invalid choice"),
        (["data.csv", "--form", "csv"], "unrecognized"),
        (["data.csv", "--save", "data.csv"], "would overwrite the data"),
        (["data.csv", "--save", "out", "--report", "out"], "would overwrite"),
        (["data.csv", "--report", "absent/page.html"], "not a folder"),
        (["data.csv", "--encoding", "klingon"], "unknown --encoding"),
        (["data.csv", "--sheet", "one"], "not an .xlsx workbook"),
    ],
)
def test_bad_arguments_get_one_line(estimate, arguments, message):
    outcome = estimate(SPEC, *arguments[1:], data=arguments[0])
    assert outcome.is_refusal
    assert message in outcome.err


def test_a_missing_extra_is_named(estimate, table, monkeypatch):
    table.to_excel("data.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    outcome = estimate(SPEC, data="data.xlsx")
    assert outcome.is_refusal
    assert "pip install '.[files]'" in outcome.err
    assert "pip install 'boostdml[files] @ git+URL'" in outcome.err


def test_a_missing_part_of_dask_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ModuleNotFoundError, match=r"needs d\w+; run pip install '\.\[dask\]'"):
        runpy.run_path(str(ROOT / "boostdml" / "distributed" / "__init__.py"))


def test_an_interrupt_is_quiet(estimate, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(bd.AutoDML, "fit", interrupt)
    outcome = estimate(SPEC)
    assert (outcome.status, outcome.out, outcome.err) == (130, "", "")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows reports a closed pipe as EINVAL")
def test_a_closed_pipe_is_quiet(estimate, tmp_path):
    (tmp_path / "spec.toml").write_text(SPEC)
    reading, writing = os.pipe()
    os.close(reading)
    files = [tmp_path / "spec.toml", tmp_path / "data.csv"]
    command = [sys.executable, "-m", "boostdml", "estimate", *files]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, cwd=ROOT)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.skipif(not TELCO.exists(), reason="needs ../shared/data/Telco-Customer-Churn.csv")
def test_the_telco_file_goes_to_a_report_in_one_command(run):
    spec = ROOT / "examples" / "telco.toml"
    outcome = run("estimate", spec, TELCO, "--report", "telco.html", "--format", "csv")
    assert outcome.status == 0, outcome.err
    summary, page = read_csv(outcome.out), Path("telco.html").read_text("utf-8")
    contracts = ["Month-to-month", "One year", "Two year"]
    assert all(contract in page for contract in contracts)
    estimates = summary.set_index("target")["estimate"]
    first_year = [estimates.filter(like="=12").filter(like=each).item() for each in contracts]
    assert first_year == sorted(first_year)

    monthly = pd.read_csv(TELCO).query("Contract == 'Month-to-month'")
    left = monthly.loc[monthly["Churn"] == "Yes", "tenure"]
    hazards = np.array([(left == t).sum() / (monthly["tenure"] >= t).sum() for t in range(1, 13)])
    assert first_year[0] == pytest.approx(np.prod(1 - hazards), abs=0.005)


@pytest.mark.parametrize("save", ["to_csv", "to_excel", "to_parquet"])
@pytest.mark.parametrize(
    "labels",
    [["1.1", "1.10", "2"], ["007", "8", "9"], list(pd.date_range("2024-01-01", periods=3))],
)
def test_groups_are_those_that_python_finds(estimate, run, table, save, labels):
    table["plan"] = pd.Series(labels * 80)
    getattr(table, save)(name := "data.xlsx")
    loss, target = bd.losses.SquaredError("spend"), bd.targets.Mean().by("plan")
    settings = {"structure": "linear", "n_folds": 1}
    model = bd.AutoDML(loss, target, ["plan", "age"], **settings).fit(table)
    spec = SPEC.replace('"Effect"\ntreatment = "offer"', '"Mean"\nby = "plan"')
    outcome = estimate(spec, "--format", "csv", "--save", "model", data=name)
    pd.testing.assert_frame_equal(read_csv(outcome.out), model.summary())
    pd.testing.assert_frame_equal(
        read_csv(run("predict", "model", name, "--raw").out), model.predict(table, raw=True)
    )


def test_a_price_that_a_target_spells_out_stays_a_label(estimate, table):
    table.assign(plan=np.where(table["plan"] == "Basic", "USD 9.99", "USD 19.99")).to_csv("usd.csv")
    spec = SPEC.replace('"Effect"\ntreatment = "offer"', '"Mean"\nat = { plan = "Basic" }')
    (expected,) = json.loads(estimate(spec, "--format", "json").out)
    spec = spec.replace("Basic", "USD 9.99")
    (found,) = json.loads(estimate(spec, "--format", "json", data="usd.csv").out)
    assert found["estimate"] == pytest.approx(expected["estimate"])


def test_levels_in_quotes_are_told_apart(estimate, table):
    table.assign(offer=np.where(table["offer"], "1.0", "1")).to_csv("versions.csv")
    spec, arguments = SPEC + 'levels = ["1", "1.0"]', ("--format", "json")
    (found,) = json.loads(estimate(spec, *arguments, data="versions.csv").out)
    (expected,) = json.loads(estimate(SPEC, *arguments).out)
    assert found["estimate"] == pytest.approx(expected["estimate"])


def test_features_and_controls_are_counted_before_the_file_is_read(estimate):
    features, controls = ([f"{kind}{n}" for n in range(limits.FEATURES // 2 + 1)] for kind in "xz")
    loss = f'type = "RLearner"\noutcome = "y"\ntreatment = "a"\ncontrols = {controls}'
    spec = f'features = {features}\n[loss]\n{loss}\n[[target]]\ntype = "Mean"'
    outcome = estimate(spec, data="absent.csv")
    assert outcome.is_refusal
    assert f"features and controls: {limits.FEATURES + 2:,} is past the limit" in outcome.err


def test_a_panel_goes_from_a_file_to_a_report(run, tmp_path):
    table = staggered(np.random.default_rng(0), 100)
    months = {name: table[name].map(lambda y: f"{y}-03" * (y > 0)) for name in ("year", "since")}
    table.assign(**months).to_csv(tmp_path / "panel.csv", index=False)
    names = {"outcome": "y", "unit": "unit", "period": "year", "first_treated": "since"}
    spec = "".join(f'{key} = "{name}"\n' for key, name in names.items())
    (tmp_path / "spec.toml").write_text(f'type = "DifferenceInDifferences"\n{spec}features = []')
    found = run("estimate", "spec.toml", "panel.csv", "--format", "json", "--report", "panel.html")
    expected = bd.DifferenceInDifferences(*names.values(), []).fit(table).summary()
    assert json.loads(found.out)[0]["estimate"] == pytest.approx(expected.estimate[0])
    assert "Event study" in (tmp_path / "panel.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("never", ["never", "Never", ""])
def test_never_among_years_needs_no_warning(estimate, never):
    table = staggered(np.random.default_rng(0), 200)
    table.assign(since=[year or never for year in table["since"]]).to_csv("panel.csv")
    spec = 'type = "DifferenceInDifferences"\noutcome = "y"\nunit = "unit"\nperiod = "year"\n'
    spec += 'first_treated = "since"\nfeatures = []\nsummary.by = "cohort"'
    outcome = estimate(spec, "--format", "json", data="panel.csv")
    assert "'since'" not in outcome.err
    assert {row["cohort"] for row in json.loads(outcome.out)} == set(table["since"]) - {0}


def test_each_estimator_offers_its_own_methods(estimate):
    sieve = 'type = "AutoSieve"\n' + SPEC
    outcome = estimate(sieve, "--method", "sieve", "--format", "csv")
    assert read_csv(outcome.out)["method"].tolist() == ["sieve"]
    assert "unknown method 'sieve'" in estimate(SPEC, "--method", "sieve").err
    assert "unknown method 'tml'" in estimate(sieve, "--method", "tml").err


def test_an_unbounded_interval_can_be_read_in_every_format():
    frame = pd.DataFrame({"estimate": [2.0], "ci_low": [-np.inf], "ci_high": [np.inf]})
    strict = json.loads(output.as_json(frame), parse_constant=pytest.fail)
    assert strict == [{"estimate": 2, "ci_low": None, "ci_high": None}]
    pd.testing.assert_frame_equal(read_csv(output.as_csv(frame)), frame)
    assert output.as_table(frame).split()[-2:] == ["-inf", "inf"]


def chain(formula, length):
    links = (f'name = "t{at + 1}"\nformula = "{formula.format(f"t{at}")}"' for at in range(length))
    return SPEC + 'name = "t0"\n' + "".join(f"[[target]]\n{link}\n" for link in links)


@pytest.mark.parametrize(
    "spec",
    [
        chain("{0}" + " - 1" * 40, 30),
        chain("{0} * {0}", 100),
        chain("{0}", 5000),
        SPEC + f"by = {['plan'] * 3000}",
        SPEC + "of = " + "{ of = " * 3000 + "1" + " }" * 3000,
        SPEC + "of." * 3000 + "type = 'Mean'",
        "n_repeats = 100000\n" + SPEC,
        SPEC.replace("age", "age" * 100_000),
    ],
    ids=["deep", "doubling", "many", "by", "nested", "dotted", "repeats", "long name"],
)
def test_a_vast_spec_gets_a_short_refusal(estimate, spec):
    outcome = estimate(spec)
    assert outcome.is_refusal
    assert len(outcome.err) < 400
