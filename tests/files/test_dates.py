import warnings
from datetime import date
from zoneinfo import ZoneInfo

import pandas as pd
import pytest

from boostdml.errors import DataError
from boostdml.files.cells import Cells
from boostdml.files.date_columns import DateColumn, read_dates


def read(*columns, order=None, zone=None):
    """The days of each column as text, and the warnings."""
    named = zip(("start", "end"), columns, strict=False)
    cells = [Cells.of(name, pd.Series(each, range(2, len(each) + 2))) for name, each in named]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = read_dates([*map(DateColumn.of, cells)], order, zone, date(2025, 6, 30))
    return [each.astype(str).tolist() for each in found], " ".join(str(w.message) for w in caught)


@pytest.mark.parametrize(
    "text",
    [
        *("2024-01-31", "2024/1/31", "2024.01.31", "20240131", "20240131.0", "20240131T235959Z"),
        *("2024-01-31T23:30:00-05:00", "2024-01-31 00:00:00.000 UTC", "2024年1月31日"),
        *("31/01/2024", "1/31/24", "31/01/24", "31.01.2024", "31. 1. 2024"),
        *("01-31-2024", "1/31/2024 11:59 PM", "31.01.24 08:15", "Jan 31, 2024", "31-Jan-24"),
        *("January 31st, 2024 at 3:05pm", "Wed, 31 Jan 2024 10:00:00 GMT", "31JAN2024:10:00:00"),
        *("Wed Jan 31 2024 00:10:00 GMT+0100 (CET)", "31. Januar 2024", "31 de enero de 2024"),
        *("31 janv. 2024", "2024-Jan-31", "２０２４-０１-３１"),
        *("Wed Jan 31 10:00:00 2024", "Wed Jan 31 10:00:00 UTC 2024", "31JAN24:10:00:00"),
    ],
)
def test_a_spelling_with_one_meaning_is_read_without_a_word(text):
    assert read([text]) == ([["2024-01-31"]], "")


@pytest.mark.parametrize("text", ["45322", "45322.75", "45322,75", "1706745599", "1706659200000"])
def test_a_number_is_read_and_its_day_is_shown(text):
    days, said = read([text])
    assert days == [["2024-01-31"]]
    assert said.endswith("2024-01-31")


@pytest.mark.parametrize(
    "text",
    [
        "2024-02-30",
        "31012024",
        "2024",
        "12",
        "2024.1",
        "2024-13",
        "Jan 31 10:00:00",
        *("31 Jan 10:00:00", "31-Jan-10:00:00", "Jan 31,10:00:00", "01/31/10:00:00"),
        "Jan-24",
        "31 jui 2024",
        "soon",
    ],
)
def test_what_is_not_a_whole_date_is_refused(text):
    with pytest.raises(DataError, match=f"holds '{text}' in row 3, which is not a date"):
        read(["2024-01-31", text])


@pytest.mark.parametrize(
    "column",
    [["01/02/2024"], ["01/02/2024", "2024-01-31"], ["01/02/2024", "31.01.2024"], ["01.02.2024"]],
)
def test_an_ambiguous_day_is_named_and_the_option_settles_it(column):
    message = "in row 2, which is ambiguous: 01 February 2024 or 02 January 2024.*--date-order"
    with pytest.raises(DataError, match=message):
        read(column)
    assert read(column, order="day-first")[0][0][0] == "2024-02-01"


def test_the_column_or_its_sibling_shows_the_order():
    assert read(["01/02/2024", "13/02/2024"]) == ([["2024-02-01", "2024-02-13"]], "")
    assert read(["03/03/2024"]) == ([["2024-03-03"]], "")
    days, said = read(["01/02/2024", "03/04/2024"], ["", "04/13/2024"])
    assert days == [["2024-01-02", "2024-03-04"], ["NaT", "2024-04-13"]]
    assert "month-first, like 'end'" in said


def test_one_odd_date_does_not_settle_the_order_silently():
    assert "'13/01/2024' in row 26" in read([f"{m}/01/2024" for m in [*range(1, 13)] * 2 + [13]])[1]


def test_evidence_against_an_order_is_refused():
    with pytest.raises(DataError, match=r"two orders.*row 2.*row 3"):
        read(["13/02/2024", "02/13/2024"])
    with pytest.raises(DataError, match="cannot be month-first"):
        read(["13/02/2024"], order="month-first")


def test_dates_that_a_spreadsheet_half_converted_are_refused():
    days = pd.date_range("2024-01-01", "2024-03-31")
    with pytest.raises(DataError, match="swapped"):
        read([f"{day:%Y-%d-%m}" if day.day <= 12 else f"{day:%d/%m/%Y}" for day in days])
    mixed = [f"{day:%Y-%m-%d}" if day.day % 2 else f"{day:%d/%m/%Y}" for day in days]
    assert read(mixed)[0] == [days.strftime("%Y-%m-%d").tolist()]


def test_a_time_zone_moves_only_the_times_that_name_theirs():
    column = [
        "2024-01-31T23:30-05:00",
        "2/13/2024 12:10 AM +0530",
        "2024-01-31 23:30",
        "9999-12-31",
    ]
    days, said = read(column)
    assert days == [["2024-01-31", "2024-02-13", "2024-01-31", "9999-12-31"]]
    assert "2 rows (first: row 2)" in said
    assert "time_zone" in said
    moved = [["2024-02-01", "2024-02-12", "2024-01-31", "9999-12-31"]]
    days, said = read(column, zone=ZoneInfo("Europe/Paris"))
    assert days == moved
    assert "'2024-01-31 23:30' in row 4" in said


def test_a_time_that_a_zone_cannot_move_is_named():
    column = ["2024-01-31 23:30 GMT-8", "2024-01-31", "2024-01-31 23:30 PST"]
    days, said = read(column, zone=ZoneInfo("UTC"))
    assert days == [["2024-02-01", "2024-01-31", "2024-01-31"]]
    assert "PST' in row 4, read as the day written" in said


@pytest.mark.parametrize(
    "text",
    ["2024-03", "2024/3", "03/2024", "3.2024", "Mar 2024", "März-2024", "2024 Mar", "2024年3月"],
)
def test_a_month_alone_is_its_first_day(text):
    assert read([text])[0] == [["2024-03-01"]]


def test_a_short_year_that_comes_first_is_shown():
    days, said = read(["24/01/31"])
    assert days == [["2024-01-31"]]
    assert "year-first: 2024-01-31" in said
    # Month-first dates, of which one has a mistyped year.
    assert "year-first: 2003-01-24" in read(["03/01/24", "06/01/27"])[1]
    assert read(["24/01/31"], order="year-first") == ([["2024-01-31"]], "")


def test_columns_in_different_orders_are_named():
    days, said = read(["13/01/2024"], ["02/25/2024"])
    assert days == [["2024-01-13"], ["2024-02-25"]]
    assert "'end' was read as month-first, but 'start' as day-first" in said
