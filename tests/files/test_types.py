"""A column means the same from every source, and two labels are never read as one."""

import datetime
import io
import runpy
import warnings
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from boostdml.data import checks
from boostdml.data.features import Feature
from boostdml.data.table import Table
from boostdml.errors import DataError
from boostdml.files.roles import Roles

read_table = runpy.run_path(str(Path(__file__).with_name("reading.py")))["read_table"]

FEATURE, GROUP, AMOUNT = Roles(), Roles(groups=["x"]), Roles(numbers=["x"])
CLUSTER = Roles(labels={"x": ()}, groups=["x"], identifiers=["x"])
LONG = 10**17

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def csv(*values):
    return "".join(
        f'{n},"{each}"\n' for n, each in zip(["n", *range(999)], ["x", *values], strict=False)
    ).encode()


def workbook(*values):
    import openpyxl

    book = openpyxl.Workbook()
    for number, value in enumerate(["x", *values]):
        book.active.append([number, value])
    book.save(file := io.BytesIO())
    return file.getvalue()


def parquet(column, **options):
    pq.write_table(pa.table({"x": column}), file := io.BytesIO(), **options)
    return file.getvalue()


def polars_parquet(column):
    pl.DataFrame({"x": column}).write_parquet(file := io.BytesIO())
    return file.getvalue()


FRAMES = {
    "pandas": lambda column: pa.table({"x": column}).to_pandas(integer_object_nulls=True),
    "pandas on arrow": lambda column: pa.table({"x": column}).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow": lambda column: pa.table({"x": column}),
    "polars": lambda column: pl.DataFrame({"x": column}),
}
FILES = {
    "parquet": parquet,
    "parquet from polars": polars_parquet,
    "parquet from pandas": lambda column: FRAMES["pandas"](column).to_parquet(),
    "workbook": lambda column: workbook(*column.to_pylist()),
    "csv": lambda column: FRAMES["pandas"](column).assign(n=0).to_csv(index=False).encode(),
}
SOURCES = [*FRAMES, *FILES]


def table_from(source, column, roles=FEATURE):
    if source in FRAMES:
        return Table.of(FRAMES[source](column))
    return Table.of(read_table(FILES[source](column), ["x"], roles=roles))


def group_names(table):
    """Each row's group, and the groups in the order of a summary."""
    table = table.with_labels(["x"])
    group, names = checks.groups(table, "x", "group")
    order = checks.in_category_order(table, "x", names, np.arange(len(names)))
    return [names[at] for at in group], [names[at] for at in order]


def read(data, roles=FEATURE):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = read_table(data, ["x"], roles=roles)["x"]
    values = found.astype(object).where(found.notna(), None).tolist()
    return values, "\n".join(str(each.message) for each in caught)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("roles", [FEATURE, GROUP])
@pytest.mark.parametrize("texts", [["1.1", "1.10", "1.2"], ["007", "7", "8"]])
def test_spellings_of_one_number_stay_apart(source, roles, texts):
    assert table_from(source, pa.array(texts), roles).column("x").levels == tuple(texts)


@pytest.mark.parametrize("source", [each for each in SOURCES if each != "workbook"])
@pytest.mark.parametrize("kind", [pa.int64(), pa.uint64(), pa.decimal128(38, 0)])
def test_long_identifiers_keep_every_digit(source, kind):
    table = table_from(source, pa.array([LONG + 1, None, LONG, LONG + 1], kind))
    assert table.column("x").levels == (str(LONG), str(LONG + 1))
    assert_array_equal(table.column("x").values, [1, np.nan, 0, 1])


def test_long_identifiers_are_matched_in_prediction_and_in_settings():
    ids = LONG + 1001 * np.arange(60)
    fitted = Table.of(pd.DataFrame({"x": np.repeat(ids, 3)}))
    feature = Feature.learn(fitted, "x")
    assert_array_equal(feature.encode(Table.of(pd.DataFrame({"x": ids}))), np.arange(60))
    assert feature.encode_setting(int(ids[7]), 1) == 7
    unsigned = Table.of(pd.DataFrame({"x": ids.astype(np.uint64)}))
    assert fitted.followed_by(unsigned).column("x").levels == tuple(map(str, ids))


@pytest.mark.parametrize(
    "nanoseconds", [np.arange(99) * (10**9 + 1), np.arange(99) % 7 * 86_400 * 10**9]
)
def test_times_in_nanoseconds_stay_numbers(nanoseconds):
    table = Table.of(pd.DataFrame({"x": 1_700_000_000 * 10**9 + nanoseconds}))
    assert table.column("x").levels is None


@pytest.mark.parametrize(
    "ids", [(LONG + np.arange(60)).astype(float), (10**8 + np.arange(60)).astype(np.float32)]
)
def test_identifiers_that_floats_have_merged_are_refused(ids):
    with pytest.raises(DataError, match="too long to have kept their last digits"):
        checks.groups(Table.of(pd.DataFrame({"x": ids})), "x", "clusters")


@pytest.mark.parametrize(
    "data", [workbook(LONG + 1, LONG + 2, 5), csv("1.23457E+11", "1.23457E+11", "5")]
)
def test_identifiers_that_a_spreadsheet_has_rounded_are_not_taken_as_they_are(data):
    assert "may have lost its last digits" in read(data)[1]
    for roles in (GROUP, CLUSTER):
        with pytest.raises(DataError, match="export the identifiers again"):
            read(data, roles)


@pytest.mark.parametrize("source", SOURCES)
def test_decimals_are_numbers_and_name_groups_as_floats_do(source):
    column = pa.array([Decimal("1.50"), Decimal("2.00"), Decimal("0.25")])
    assert_array_equal(table_from(source, column).column("x").values, [1.5, 2, 0.25])
    assert group_names(table_from(source, column, GROUP))[0] == ["1.5", "2", "0.25"]


def test_a_filled_gap_does_not_change_a_columns_kind():
    filled = pd.DataFrame({"x": [Decimal("1.5"), 0, 2.5], "t": [datetime.timedelta(1), 0, 0]})
    assert_array_equal(Table.of(filled).column("x").values, [1.5, 0, 2.5])
    with pytest.raises(DataError, match="dates or durations"):
        Table.of(filled).column("t")


TIMES = {
    "dates": (
        [datetime.date(2024, 1, 31), datetime.date(2024, 2, 1)],
        ["2024-01-31", "2024-02-01"],
    ),
    "moments": (
        [datetime.datetime(2024, 1, 31), datetime.datetime(2024, 1, 31, 9)],
        ["2024-01-31", "2024-01-31 09:00:00"],
    ),
    "times": ([datetime.time(9), datetime.time(14, 30)], ["09:00:00", "14:30:00"]),
    "durations": (
        [datetime.timedelta(7), datetime.timedelta(30, 60)],
        ["7 days", "30 days 00:01:00"],
    ),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("kind", TIMES)
def test_times_are_no_feature_but_name_groups(source, kind):
    values, names = TIMES[kind]
    if source in ("csv", "workbook") and kind == "times":
        with pytest.warns(UserWarning, match="a time or a duration, read as categories"):
            assert list(table_from(source, pa.array(values)).column("x").levels) == sorted(names)
    else:
        with pytest.raises(DataError, match=r"a date|duration"):
            table_from(source, pa.array(values)).column("x")
    assert group_names(table_from(source, pa.array(values), GROUP)) == (names, names)


@pytest.mark.parametrize("source", [*FRAMES, "parquet"])
def test_a_time_zone_is_kept(source):
    column = pa.array([0, 1], pa.timestamp("ns", "Europe/Paris"))
    expected = ["1970-01-01 01:00:00+01:00", "1970-01-01 01:00:00.000000001+01:00"]
    assert group_names(table_from(source, column))[0] == expected


@pytest.mark.parametrize("source", SOURCES)
def test_string_views_are_text(source):
    if source == "parquet" and int(pa.__version__.split(".")[0]) < 21:
        pytest.skip("this pyarrow cannot write string views to Parquet")
    column = table_from(source, pa.array(["q", None, "p"], pa.string_view())).column("x")
    assert column.levels == ("p", "q")
    assert_array_equal(column.values, [1, np.nan, 0])


@pytest.mark.parametrize(
    "source", ["pandas", "pandas on arrow", "arrow", "parquet", "parquet from pandas"]
)
def test_categories_keep_their_kind_and_order(source):
    numbered = pa.array([102, 101, None, 102]).dictionary_encode()
    assert table_from(source, numbered).column("x").levels == ("101", "102")
    order = ["new", "6-11", "12-23"]
    ordered = pa.DictionaryArray.from_arrays([2, 0, 1], order, ordered=True)
    assert group_names(table_from(source, ordered)) == (["12-23", "new", "6-11"], order)


def test_an_order_outlasts_polars_and_a_training_sample_with_other_levels():
    order = ["new", "6-11", "12-23"]
    column = pl.Series(order[::-1], dtype=pl.Enum(order))
    data = polars_parquet(column)
    if not pq.read_schema(io.BytesIO(data)).field("x").type.ordered:
        pytest.skip("this Polars does not mark an Enum as ordered in Parquet")
    table = Table.of(read_table(data, ["x"]))
    assert group_names(table)[1] == order
    assert group_names(table.followed_by(Table.of(pd.DataFrame({"x": ["new"]}))))[1] == order


def test_periods_in_parquet_are_no_integers():
    data = pd.DataFrame({"x": pd.period_range("2024-01", periods=2, freq="M")}).to_parquet()
    assert group_names(Table.of(read_table(data, ["x"])))[0] == ["2024-01", "2024-02"]


def test_chunks_with_dictionaries_of_their_own():
    chunks = [pa.array(each).dictionary_encode("encode") for each in (["b", None], ["a", "b"])]
    column = table_from("arrow", pa.chunked_array(chunks)).column("x")
    assert_array_equal(column.values, [1, np.nan, 0, 1])


@pytest.mark.parametrize("save", [lambda *texts: parquet(list(texts)), workbook])
def test_stored_text_stays_text_unless_only_numbers_will_do(save):
    found, said = read(save("10", "2.5", "30"))
    assert found == ["10", "2.5", "30"]
    assert "stored as text and so read as categories" in said
    assert read(save("10", "2,5", "30"), AMOUNT) == ([10, 2.5, 30], "")
    with pytest.raises(DataError, match="stored as text, and too varied for categories"):
        read(save(*PRICES))


VERSIONS = [f"1.{minor}" for minor in range(1, 31)]
PRICES = [f"{cents / 100:.2f}" for cents in range(100, 140)]


@pytest.mark.parametrize(
    ("texts", "roles", "is_text", "notice"),
    [
        (VERSIONS, FEATURE, True, "both '1.1' and '1.10', so it was read as categories"),
        ([*map(str, range(40)), "007"], FEATURE, True, "both '007' and '7'"),
        ([*PRICES, "1.1"], FEATURE, False, "both '1.1' and '1.10', read as one number"),
        (["0", "1", "1.0", "+1"], FEATURE, False, ""),
        (["1.1", "1.10"], AMOUNT, False, ""),
        (["1", "1.0", "2"], GROUP, True, "both '1' and '1.0'"),
        (["1000", "1E3"], GROUP, True, "both '1000' and '1E3'"),
        (["02134", "10001"], GROUP, True, ""),
        (["1.10", "1.2"], GROUP, True, ""),
        (["1.0", "1.25"], GROUP, False, ""),
        (["12", "12", "13", "12A"], GROUP, True, "read as categories too"),
        (["x7Ab", "x7aB"], FEATURE, True, "another category"),
        (["abc", "ABC"], Roles(groups=["x"], identifiers=["x"]), True, "another category"),
        (["1", "1.0", "NA"], CLUSTER, True, "kept apart from the same number"),
        (["1/2/2024", "1/3/2024"], GROUP, True, "named and sorted as text"),
        (["7 days", "30 days"], FEATURE, True, "a time or a duration, read as categories"),
    ],
)
def test_text_files_tell_codes_from_amounts(texts, roles, is_text, notice):
    found, said = read(csv(*texts), roles)
    assert found == (texts if is_text else [float(each) for each in texts])
    assert notice in said if notice else not said


def test_a_workbook_with_numbers_and_text_in_one_column():
    assert read(workbook(1.1, "1.10", 2))[0] == ["1.1", "1.10", "2"]
    assert read(workbook(1.5, "2", 2, "NA"))[0] == [1.5, 2, 2, None]


def test_iso_times_name_groups_as_a_frames_do():
    found = read(csv("2024-01-31T00:00:00.000000", "2024-01-31", "2024-01-31T09:00:00"), GROUP)
    assert found == (["2024-01-31", "2024-01-31", "2024-01-31 09:00:00"], "")


def test_known_levels_match_other_programs_spellings_but_not_other_versions():
    roles = Roles(labels={"x": ("1.1", "2", "2024-01-31")})
    found = read(csv("2.0", "1.10", "2024-01-31 00:00:00"), roles)[0]
    assert found == ["2", "1.10", "2024-01-31"]
