import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from boostdml.data.spells import periods_from_dates, rows_from_cohorts
from boostdml.errors import DataError

FADER_HARDIE = Path(__file__).parents[2] / "shared" / "data" / "fader_hardie_2007.csv"


@pytest.mark.parametrize(
    ("start", "end", "as_of", "unit", "expected"),
    [
        ("2024-01-15", "2024-01-15", "2024-12-31", "month", [1, 1]),
        ("2024-01-15", "2024-02-15", "2024-12-31", "month", [1, 1]),
        ("2024-01-15", "2024-02-16", "2024-12-31", "month", [2, 1]),
        ("2024-01-31", "2024-02-29", "2024-12-31", "month", [1, 1]),
        ("2024-01-31", "2024-03-01", "2024-12-31", "month", [2, 1]),
        ("2024-01-15", None, "2024-02-14", "month", [0, 0]),
        ("2024-01-15", " ", "2024-02-15", "month", [1, 0]),
        ("2024-01-15", "2024-03-20", "2024-03-31", "month", [2, 0]),
        ("2024-01-15", "2025-06-01", "2024-03-31", "month", [2, 0]),
        ("2020-02-29", None, "2021-02-28", "year", [1, 0]),
        ("2024-01-01", "2024-01-09", "2024-12-31", "week", [2, 1]),
        ("2024-01-01T23:00", "2024-01-04 01:00", "2024-01-04", "day", [3, 1]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*after as_of")
def test_spells_worked_out_on_a_calendar(start, end, as_of, unit, expected):
    assert periods_from_dates([start], [end], as_of, unit=unit).to_numpy().tolist() == [expected]


@pytest.mark.parametrize("unit", ["day", "week", "month", "year"])
def test_complete_periods_agree_with_pandas_offsets(unit):
    random = np.random.default_rng(0)
    start = pd.Timestamp("2019-01-01") + pd.to_timedelta(random.integers(0, 800, 300), unit="D")
    as_of = start + pd.to_timedelta(random.integers(0, 1500, 300), unit="D")
    found = periods_from_dates(start, [None] * 300, as_of, unit=unit)["periods"]
    for began, until, periods in zip(start, as_of, found, strict=True):
        assert began + pd.DateOffset(**{f"{unit}s": periods}) <= until
        assert began + pd.DateOffset(**{f"{unit}s": periods + 1}) > until


def test_the_period_under_way_does_not_inflate_the_hazard():
    random = np.random.default_rng(0)
    as_of = np.datetime64("2024-06-30")
    start = as_of - random.integers(0, 21, 40_000)
    end = start + random.geometric(0.05, len(start))
    end[end > as_of] = np.datetime64("NaT", "D")
    spells = periods_from_dates(start, end, as_of, unit="week")
    hazard = spells["event"].sum() / spells["periods"].sum()
    assert hazard == pytest.approx(1 - 0.95**7, abs=0.008)


@pytest.mark.parametrize(
    "column",
    [
        list,
        pl.Series,
        lambda days: pa.chunked_array([days]),
        lambda days: pd.Series(days, dtype="date32[pyarrow]"),
        lambda days: pd.Series(pd.to_datetime(days)).dt.tz_localize("Asia/Tokyo"),
    ],
)
def test_every_kind_of_column_gives_the_same_spells(column):
    start = column([datetime.date(2024, 1, 1), datetime.date(2024, 3, 1)])
    end = column([datetime.date(2024, 2, 10), None])
    spells = periods_from_dates(start, end, datetime.date(2024, 6, 30), unit="month")
    assert spells.to_dict("list") == {"periods": [2, 3], "event": [1, 0]}


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Asia/Tokyo", None])
@pytest.mark.parametrize(
    "column",
    [
        pd.Series,
        pd.DatetimeIndex,
        list,
        pl.from_pandas,
        pa.array,
        lambda times: pa.chunked_array([pa.array(times)]),
        lambda times: times.astype(pd.ArrowDtype(pa.array(times).type)),
        lambda times: times.astype("category"),
    ],
)
def test_a_time_is_on_its_day_in_its_own_zone(column, zone):
    def times(*texts):
        return column(pd.Series(pd.to_datetime(texts)).dt.tz_localize(zone))

    start = times("2024-01-15 10:00", "2024-01-15 01:00", "2024-01-15 23:00")
    end = times("2024-02-15 18:00", "2024-02-15 12:00", None)
    as_of = times(*["2024-03-15 01:00"] * 3)
    spells = periods_from_dates(start, end, as_of, unit="month")
    assert spells.to_dict("list") == {"periods": [1, 1, 2], "event": [1, 1, 0]}


@pytest.mark.parametrize("placeholder", ["1970-01-01", "1900-01-01", "9999-12-31"])
def test_a_placeholder_for_an_end_means_still_there(placeholder):
    with pytest.warns(UserWarning, match="read as still there") as caught:
        spells = periods_from_dates(["2024-01-01"], [placeholder], "2024-06-30", unit="month")
    assert spells.to_numpy().tolist() == [[5, 0]]
    assert caught[0].filename == __file__


def test_dates_that_would_overstate_retention_get_a_warning():
    start = pd.Series(pd.date_range("2024-01-01", periods=200))
    end = start + pd.DateOffset(months=1) + pd.Timedelta(days=3)
    with pytest.warns(UserWarning, match="set grace_days = 3"):
        periods_from_dates(start, end, end.max(), unit="month")
    with pytest.warns(UserWarning, match="nobody starts or ends"):
        spells = periods_from_dates(start, end, "2025-06-30", unit="month", grace_days=3)
    assert spells.to_numpy().tolist() == [[1, 1]] * 200


def test_the_index_is_kept():
    table = pd.DataFrame({"start": ["2024-01-01"] * 2, "end": np.nan}, index=["b", "a"])
    spells = periods_from_dates(table["start"], table["end"], "2024-01-08", unit="day")
    assert table.join(spells)["periods"].to_dict() == {"b": 7, "a": 7}


@pytest.mark.parametrize(
    ("start", "end", "message"),
    [
        (["01/02/2024"], [None], "'start' is not an unambiguous date.*'01/02/2024'"),
        (["2024-02-30"], [None], "not an unambiguous date"),
        ([45000], [None], "not an unambiguous date"),
        ([None], [None], "start holds a blank in row 0"),
        (["1970-01-01", "2024-01-01"], [None, None], "'1970-01-01' in row 0.*stands for no date"),
        (["0224-01-01"], [None], "centuries ago"),
        (["2025-01-01"], [None], "after as_of"),
        (["2024-02-01"], ["2024-01-01"], "before its start"),
        (["2024-02-01"], [None, None], "end has 2"),
        ("signup", [None], "must be a column"),
        (pd.Series(["2024-02-01"]), pd.Series([None], index=[5]), "different indexes"),
    ],
)
def test_bad_dates_are_refused(start, end, message):
    with pytest.raises(DataError, match=message):
        periods_from_dates(start, end, "2024-06-30", unit="month")


def test_a_misspelt_unit_gets_a_suggestion():
    with pytest.raises(ValueError, match="did you mean 'month'"):
        periods_from_dates(["2024-01-01"], [None], "2024-06-30", unit="months")


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_triangle_of_cohorts_becomes_counted_rows(frame):
    table = frame({"cohort": ["jan", "feb", "mar"], "size": [50, 40, 9], "1": [30, 40, None],
                   "2": [25, None, None]})  # fmt: skip
    rows = rows_from_cohorts(table, ["size", "1", "2"])
    assert list(rows.columns) == ["cohort", "periods", "event", "count"]
    assert rows.to_numpy().tolist() == [
        ["jan", 1, 1, 20],
        ["jan", 2, 0, 25],
        ["jan", 2, 1, 5],
        ["feb", 1, 0, 40],
        ["mar", 0, 0, 9],
    ]


@pytest.mark.skipif(not FADER_HARDIE.exists(), reason="needs ../shared/data/fader_hardie_2007.csv")
def test_cohort_rows_give_the_likelihood_of_fader_and_hardie():
    from scipy.special import betaln

    left = pd.read_csv(FADER_HARDIE)["high_end"][:8]
    rows = rows_from_cohorts(pd.DataFrame([(10 * left).round()]), range(8))
    alpha, beta = 0.668, 3.806
    log_chance = betaln(alpha + rows["event"], beta + rows["periods"] - rows["event"])
    mean = np.average(log_chance - betaln(alpha, beta), weights=rows["count"])
    assert mean == pytest.approx(-1.6112, abs=1e-4)


@pytest.mark.parametrize(
    ("left", "message"),
    [
        ([50, 30, 35], "larger than 1"),
        ([50, None, 20], "follows a blank"),
        ([1, 0.6, 0.4], "head counts"),
        ([None, 3, 2], "is missing"),
        ([5, 3, -1], "negative"),
    ],
)
def test_bad_cohorts_are_refused(left, message):
    with pytest.raises(DataError, match=message):
        rows_from_cohorts(pd.DataFrame([left]), [0, 1, 2])


def test_whole_percentages_are_doubted():
    with pytest.warns(UserWarning, match="percentages"):
        rows_from_cohorts(pd.DataFrame([[100, 60], [100, 70]]), [0, 1])
