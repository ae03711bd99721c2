"""From a billing export to periods, events and cohorts."""

import io
import json
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from boostdml.cli.arguments import build_parser
from boostdml.cli.spec import read_spec
from boostdml.cli.training import training_table
from boostdml.files.cells import Note
from examples.billing_export import billing_export, true_lifetime_value, true_retention

BILLING = Path(__file__).parents[2] / "examples" / "billing.toml"
DATES = ["Signup Date", "Cancel Date"]
SPEC = """features = []
loss = { type = "Hazard", time = "periods", event = "event" }
target = [{ type = "Survival", horizon = 2, by = "cohort" }]
[spells]
start = "start"
end = "end"
as_of = 2024-06-30
unit = "month"
cohort = "month"
"""


@pytest.fixture
def prepare(tmp_path):
    """The table that would be fitted, and the warnings."""

    def read(data, spec=SPEC):
        (tmp_path / "data").write_bytes(data.encode() if isinstance(data, str) else data)
        (tmp_path / "spec").write_text(spec, encoding="utf-8")
        options = build_parser().parse_args(["estimate", "spec", "data"])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = training_table(read_spec(tmp_path / "spec"), str(tmp_path / "data"), options)
        return table, "\n".join(str(each.message) for each in caught if each.category is not Note)

    return read


def test_two_commands_find_the_true_retention_and_value(run):
    export = billing_export(1500, seed=1)
    export.to_csv("customers.csv", index=False)
    Path("spec.toml").write_text("n_jobs = 1\n" + BILLING.read_text("utf-8"))
    flags = ("--details", "--format", "json", "--save", "model")
    outcome = run("estimate", "spec.toml", "customers.csv", *flags)
    note, *others = outcome.err.splitlines()
    assert note.startswith("boostdml: note: 'Price' is in $; 1,500 rows start from 2022-01-0")
    assert f"{(export['Cancel Date'] != '').sum()} end by 2025-06-30" in note
    assert "in an unfinished month" in note
    assert not any("column" in each for each in others)
    summary = pd.DataFrame(json.loads(outcome.out))
    value = true_lifetime_value(export, 0.01, 36)
    cohort = pd.to_datetime(export["Signup Date"]).dt.to_period("Q").astype(str)
    errors = []
    for row in summary.itertuples():
        truth = value if "value" in row.target else true_retention(export, row.horizon)
        group = (export["Plan"] == row.Plan) | (cohort == row.cohort)
        errors.append((row.estimate - truth[group].mean()) / row.std_error)
    assert len(errors) == 2 * 5 + 14 * 4 + 2
    assert np.abs(errors).max() < 3.5
    assert 0.5 < np.std(errors) < 1.3

    flags = ("--keep", "Customer ID", "--target", "lifetime value", "--interval")
    scores = pd.read_csv(
        io.StringIO(run("predict", "model", "customers.csv", *flags).out), dtype=str
    )
    assert scores.pop("Customer ID").tolist() == export["Customer ID"].tolist()
    scores = scores.astype(float)
    assert list(scores) == ["estimate", "std_error", "ci_low", "ci_high"]
    assert value.between(scores["ci_low"], scores["ci_high"]).mean() > 0.85
    assert (scores["estimate"] / value - 1).abs().mean() < 0.1


def spelled(export, pattern):
    return export.assign(**{name: export[name].dt.strftime(pattern) for name in DATES})


@pytest.mark.parametrize(
    "save",
    [
        lambda t, file: spelled(t, "%d.%m.%Y").to_csv(file, sep=";", encoding="cp1252"),
        lambda t, file: spelled(t, "%m/%d/%y %H:%M").to_csv(file, sep="\t", encoding="utf-16"),
        lambda t, file: spelled(t, "%b %d, %Y").to_csv(file, na_rep="Active"),
        lambda t, file: (
            spelled(t, "%Y%m%d").fillna("99991231").astype({DATES[1]: int}).to_parquet(file)
        ),
        lambda t, file: t.to_excel(file, engine="openpyxl"),
        lambda t, file: t.assign(
            **{name: (t[name] - pd.Timestamp("1899-12-30")).dt.days for name in DATES}
        ).to_excel(file, engine="openpyxl"),
        lambda t, file: t.assign(**{name: t[name].dt.date for name in DATES}).to_parquet(file),
        lambda t, file: t.assign(
            **{name: t[name].dt.tz_localize("Asia/Tokyo") for name in DATES}
        ).to_parquet(file),
    ],
)
def test_the_export_gives_one_table_however_it_is_saved(prepare, save):
    export, spec = billing_export(80), BILLING.read_text("utf-8")
    save(
        export.assign(**{name: pd.to_datetime(export[name]) for name in DATES}),
        file := io.BytesIO(),
    )
    found, expected = (prepare(each, spec)[0] for each in (file.getvalue(), export.to_csv()))
    assert found.to_dict("list") == expected.to_dict("list")


@pytest.mark.parametrize(
    ("row", "expected", "warning"),
    [
        ("2023-01-15,2024-01-15", [12, 1], ""),
        ("2024-01-15,2024-01-15", [1, 1], ""),
        ("2024-06-20,", [0, 0], ""),
        ("2024-01-15,2024-06-20", [5, 0], ""),
        ("1924-01-15,", [1205, 0], "in row 3, long before the next start on 2024-01-01"),
        ("2024-01-15,2024-09-15", [5, 0], "in row 3, which is after as_of, so read as still there"),
        ("2024-01-15,9999-12-31", [5, 0], "after as_of"),
        *(
            (f"2024-01-15,{word}", [5, 0], f"'{word}' in row 3, read as still there")
            for word in ("N/A", "active", "1970-01-01", "1/1/1900", "0000-00-00 00:00:00", "0")
        ),
    ],
)
def test_odd_rows_are_kept_and_named(prepare, row, expected, warning):
    table, said = prepare(f"start,end\n2024-01-01,\n{row}")
    assert table.loc[3, ["periods", "event"]].tolist() == expected
    assert warning in said if warning else not said


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2024-02-01,2024-01-31", "'2024-01-31' in row 3, which is before its start"),
        ("2024-07-01,", "row 3, which is after as_of; set as_of"),
        (",2024-01-31", "'start' holds a blank in row 3"),
        ("1970-01-01,", "row 3, which stands for no date"),
        ("0024-01-15,", "row 3, which is centuries ago"),
        ("2024-01-15,2024-03", "'2024-03' in row 3, with no day, though other dates have one"),
        ("2024-01-15,cancelled", "'cancelled' in row 3.*active = "),
        ("01/02/2024,03/04/2024", "row 3, which is ambiguous.*date_order"),
    ],
)
def test_impossible_rows_are_refused(prepare, row, message):
    with pytest.raises(ValueError, match=message):
        prepare(f"start,end\n2024-01-01,\n{row}")


@pytest.mark.parametrize(
    ("unit", "label"),
    [("day", "2024-02-29"), ("week", "2024-02-26"), ("month", "2024-02"), ("quarter", "2024Q1")],
)
def test_a_cohort_is_named_by_its_start(prepare, unit, label):
    spec = SPEC.replace('cohort = "month"', f'cohort = "{unit}"')
    assert prepare("start,end\n2024-02-29,", spec)[0]["cohort"].item() == label


def test_the_files_own_columns_give_way_with_a_warning(prepare):
    data = "start,end,periods,cohort\n2024-01-01,,99,spring"
    table, said = prepare(data)
    assert table.loc[2, ["periods", "cohort"]].tolist() == [5, "2024-01"]
    assert "'periods' is not used" in said
    assert "'cohort' is not used" in said
    without = SPEC.replace('cohort = "month"', "")
    assert prepare(data, without)[0]["cohort"].item() == "spring"
    with pytest.raises(ValueError, match='add cohort = "month"'):
        prepare("start,end\n2024-01-01,", without)


def test_repeated_ids_are_told_from_repeated_rows(prepare):
    data, spec = "id,start,end\n007,2024-01-01,2024-02-01\n7,2024-01-01,\n", SPEC + 'id = "id"'
    assert prepare(data, spec)[1] == ""
    assert "'007' in row 4" in prepare(data + "007,2024-04-01,", spec)[1]
    assert prepare(data + "007,2024-04-01,", 'clusters = "id"\n' + spec)[1] == ""
    with pytest.raises(ValueError, match="'7' in row 4, which repeats"):
        prepare(data + "7,2024-01-01,", spec)


def test_the_further_keys_of_spells(prepare):
    spec = SPEC.replace("2024-06-30", '"seen"') + 'date_order = "day-first"\nactive = ["läuft"]\n'
    data = "start,end,seen,why\n01/02/2024,Läuft,01/05/2024,\n01/02/2024,01/03/2024,01/06/2024,"
    table = prepare(data + "moved", spec + 'cause = "why"')[0]
    assert table["periods"].tolist() == [3, 1]
    assert table["event"].fillna("").tolist() == ["", "moved"]
    with pytest.raises(ValueError, match="'why' is blank in row 3"):
        prepare(data, spec + 'cause = "why"')


def test_an_as_of_past_the_end_of_the_export_is_doubted(prepare):
    data, spec = billing_export(300).to_csv(), BILLING.read_text("utf-8")
    assert "overstated" not in prepare(data, spec)[1]
    assert "overstated" in prepare(data, spec.replace("2025-06-30", "2025-09-30"))[1]


def test_failed_renewals_are_found_and_the_grace_restores_them(prepare):
    export, spec = billing_export(600), BILLING.read_text("utf-8")
    is_annual = export["Plan"] == "annual"
    late = pd.to_datetime(export["Cancel Date"]) + pd.to_timedelta(3 * is_annual, unit="D")
    data = export.assign(**{"Cancel Date": late}).to_csv()
    assert "grace_days" not in prepare(export.to_csv(), spec)[1]
    assert "grace_days = 3" in prepare(data, spec)[1]
    table = prepare(data, spec.replace("[spells]", "[spells]\ngrace_days = 3"))[0]
    assert set(table.query("Plan == 'annual' and event == 1")["periods"]) == {12, 24, 36}


def test_a_price_for_a_year_is_doubted_and_can_be_spread(prepare):
    export, spec = billing_export(80), BILLING.read_text("utf-8")
    yearly = export.replace({"$7.99": "$95.88", "$15.99": "$191.88"}).to_csv()
    expected, said = prepare(export.to_csv(), spec)
    assert "price_covers" not in said
    assert "price_covers" in prepare(yearly, spec)[1]
    keys = '[spells]\nprice = "Price"\nprice_covers.Plan = { monthly = 1, annual = 12 }'
    spec = spec.replace('value = "Price"', 'value = "price_per_period"').replace("[spells]", keys)
    table, said = prepare(yearly, spec)
    np.testing.assert_allclose(table["price_per_period"], expected["Price"])
    assert "price_covers" not in said
    with pytest.raises(ValueError, match="add that plan"):
        prepare(yearly, spec.replace(", annual = 12", ""))


def test_a_yearly_plan_is_known_by_its_anniversaries_in_any_language(prepare):
    export, spec = billing_export(400).replace({"annual": "Jahr"}), BILLING.read_text("utf-8")
    assert "price_covers" not in prepare(export.to_csv(), spec)[1]
    yearly = export.replace({"$7.99": "$95.88", "$15.99": "$191.88"})
    assert "where 'Plan' is 'Jahr'" in prepare(yearly.to_csv(), spec)[1]
    dear = export.assign(Price=export["Price"].where(export["Plan"] == "Jahr", "$200.00"))
    assert "price_covers" not in prepare(dear.to_csv(), spec)[1]


def test_warnings_on_the_file_and_on_trends_reach_both_the_terminal_and_the_report(
    estimate, monkeypatch
):
    monkeypatch.setattr("boostdml.report.parts._drawn", lambda draw, size: "")
    unit, year = np.divmod(np.arange(240), 4)
    sales = 3 * year * (unit < 30) + np.random.default_rng(0).normal(size=240)
    table = pd.DataFrame({"shop": unit, "year": year, "since": np.where(unit < 30, "3", "never")})
    Path("panel.csv").write_text("Sales by shop\n" + table.assign(sales=sales).to_csv(index=False))
    spec = """type = "DifferenceInDifferences"
    outcome = "sales"
    unit = "shop"
    period = "year"
    first_treated = "since"
    features = []"""
    said = estimate(spec, "--report", "page.html", data="panel.csv").err
    for text in (said, Path("page.html").read_text("utf-8")):
        assert text.count("already moving") == text.count("skipped") == 1


def test_a_price_with_words_is_named_in_its_own_row(prepare):
    export = billing_export(80)
    export.loc[[5, 9], "Price"] = "$9.99/mo"
    with pytest.raises(ValueError, match=r"'\$9.99/mo' in 2 rows \(first: row 7\)"):
        prepare(export.to_csv(), BILLING.read_text("utf-8"))


def test_a_table_of_cohorts_gives_its_own_shares(estimate):
    Path("cohorts.csv").write_text("cohort,0,1,2\nJan,200,150,120\nFeb,300,210,\n")
    spec = SPEC[: SPEC.index("[spells]")].replace("= 2", "= 1") + "cohorts.remaining = [0, 1, 2]"
    outcome = estimate(spec, "--format", "json", data="cohorts.csv")
    assert [row["estimate"] for row in json.loads(outcome.out)] == pytest.approx([0.7, 0.75], 1e-3)
    assert outcome.err == ""


def test_months_alone_count_only_when_they_are_over(prepare):
    data = "start,end\n2024-01,Mar 2024\n2024-01,2024-06\n2024-01,9999-12-31\n2024-06,"
    table, said = prepare(data)
    assert table[["periods", "event"]].to_numpy().tolist() == [[2, 1], [5, 1], [5, 0], [0, 0]]
    assert "a stay of two months" in said
    # Halfway through June, only some of its renewals have fallen due.
    table = prepare(data, SPEC.replace("06-30", "06-15"))[0]
    assert table[["periods", "event"]].to_numpy().tolist() == [[2, 1], [4, 0], [4, 0], [0, 0]]
    with pytest.raises(ValueError, match="counts in days or weeks"):
        prepare(data, SPEC.replace('unit = "month"', 'unit = "week"'))
    with pytest.raises(ValueError, match="as_of '2024-06' is ambiguous"):
        prepare(data, SPEC.replace("2024-06-30", '"2024-06"'))


def test_day_numbers_count_from_the_workbooks_own_first_day(prepare):
    book = openpyxl.Workbook()
    book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    book.active.append(["start", "end"])
    book.active.append([(pd.Timestamp("2024-01-31") - pd.Timestamp("1904-01-01")).days, None])
    book.save(file := io.BytesIO())
    assert prepare(file.getvalue())[0].loc[2, ["periods", "cohort"]].tolist() == [5, "2024-01"]


def test_prices_may_name_one_currency_in_letters(prepare):
    export, spec = billing_export(80), BILLING.read_text("utf-8")
    amounts = export["Price"].str[1:]
    for prices in ("USD " + amounts, amounts.str.replace(".", ",") + " kr"):
        table = prepare(export.assign(Price=prices).to_parquet(), spec)[0]
        assert table["Price"].tolist() == amounts.astype(float).tolist()
    export["Price"] = amounts + (["USD"] * 79 + ["EUR"])
    with pytest.raises(ValueError, match="EUR' in row 81 among values in USD"):
        prepare(export.to_csv(), spec)


def test_a_spread_price_takes_the_decimal_mark_of_the_other_columns(prepare):
    spec = SPEC.replace("[]", '["x", "price_per_period"]') + 'price = "p"\nprice_covers.plan.a = 12'
    table = prepare('start,end,x,p,plan\n2024-01-01,,"1,5",1.200,a', spec)[0]
    assert table["price_per_period"].item() == 100


def test_the_table_tests_an_effect_but_not_a_level(estimate):
    spec = """features = ["offer"]
    structure = "linear"
    n_jobs = 1
    loss = { type = "BetaGeometric", time = "tenure", event = "churned" }
    target = [
        { name = "stay", type = "Survival", horizon = 3 },
        { name = "lift", type = "Effect", treatment = "offer", of = "stay" },
    ]"""
    header, stay, lift = map(str.split, estimate(spec).out.splitlines())
    assert header[-2:] == ["p_value", "null"]
    assert (len(stay), len(lift), lift[-1]) == (6, 8, "0.000")
    assert json.loads(estimate(spec, "--format", "json").out)[0]["p_value"] is None
    for formula, message in [("stay #2", "cannot read"), ("-" * 490 + "stay", "50 operations")]:
        refused = estimate(spec.replace('of = "stay"', f'of = "{formula}"'))
        assert refused.is_refusal
        assert message in refused.err
