"""Which rows are data, and what a spreadsheet shows in their cells."""

import io
import runpy
import warnings
import zipfile
from pathlib import Path

import openpyxl
import pytest
from openpyxl.worksheet.formula import ArrayFormula

from boostdml import limits
from boostdml.errors import DataError
from boostdml.files.read import read_cells

read_table = runpy.run_path(str(Path(__file__).with_name("reading.py")))["read_table"]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHOPS = "shop,city,sales\nAnn,Rome,3\nBob,Oslo,4\nCy,Rome,8\n"


def sales(text, columns=("sales",)):
    return read_table(text.encode(), columns)["sales"].fillna(-1).tolist()


def workbook(rows, merged=(), changes=()):
    """``changes`` replace parts of the file's XML, to give what other programs write."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for area in merged:
        book.active.merge_cells(area)
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(changed := io.BytesIO(), "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b"<v></v>", b"<v />")
            for before, after in changes:
                content = content.replace(before, after)
            new.writestr(name, content)
    return changed.getvalue()


@pytest.mark.parametrize(
    ("row", "value"),
    [
        ("Acme Total,Rome,40", 40),
        ("Total Fitness,Oslo,40", 40),
        ("Sum Ting,Oslo,2", 2),
        ("Dee Dee,,", -1),
        (",Salt Lake City,", -1),
    ],
)
def test_a_last_row_that_may_be_data_is_kept(row, value):
    assert sales(f"{SHOPS}{row}\n", ["city", "sales"]) == [3, 4, 8, value]


@pytest.mark.parametrize("start", ["Jan 31, 2024", "31 Jan 2024", "2024-01-31 10:00 PM"])
def test_a_last_customer_with_only_a_start_date_is_kept(start):
    rows = [["start", "end"], ["Jan 2, 2024", "Feb 2, 2024"], [start]]
    text = f'start,end\n"Jan 2, 2024","Feb 2, 2024"\n"{start}",\n'
    for data in (workbook(rows), text.encode()):
        assert read_cells(data, ["start", "end"]).cells["start"].tolist() == ["Jan 2, 2024", start]


@pytest.mark.parametrize(
    "footer",
    [
        "Total,,15",
        "All shops total,Any,15",
        "Total (3 shops),,$15.00",
        "Sum,,15\nAverage,,5",
        "Total,,",
        "Total,,99",
        "Source: billing,,",
        "\nConfidential,,",
        "Exported by the billing team,,",
        "Confidential",
    ],
)
def test_totals_that_add_up_and_notes_are_skipped(footer):
    assert sales(f"{SHOPS}{footer}\n") == [3, 4, 8]


@pytest.mark.parametrize(
    "name", ["The Bank of New York Mellon", "Caisse des dépôts et consignations"]
)
@pytest.mark.parametrize("columns", [["sales"], SHOPS.split("\n")[0].split(",")])
def test_a_long_last_name_with_no_values_is_not_dropped_as_a_note(name, columns):
    with pytest.raises(DataError, match=r"row 5 holds only .* a name or a note"):
        sales(f"{SHOPS}{name},,\n", columns)


def test_a_total_counts_a_customer_named_like_one():
    assert sales(f"{SHOPS}Acme Total,Rome,40\nDi,Oslo,1\nTotal,All,56\n") == [3, 4, 8, 40, 1]


@pytest.mark.parametrize(
    "text",
    [
        SHOPS + "Total,Rome,40\n",
        SHOPS + "Mean,Rome,40\n",
        SHOPS + "West total,,6\n",
        SHOPS.replace("Ann", "Total,All,15\nAnn"),
        SHOPS.replace("Cy", "East Total,East,7\nCy"),
        SHOPS + "Di,Rome,1\nEd,Rome,\nFay,Oslo,2\nYhteensä,,18\n",
    ],
)
def test_a_row_that_may_be_a_total_is_refused(text):
    with pytest.raises(DataError, match=r"row \d.* total"):
        sales(text)


@pytest.mark.parametrize(
    ("cell", "changes"),
    [
        ("=A3*2", []),
        ("=A3*2", [(b"<v />", b"")]),
        ("=A3*2", [(b"<v />", b"<v>0</v>")]),
        ("=A3*2", [(b"<v />", b""), (b'r="B3"', b'r="B3" t="str"')]),
        ("#N/A", []),
        ("#REF!", []),
    ],
)
def test_a_cell_without_a_value_is_refused_only_where_it_is_read(cell, changes):
    data = workbook([["x", "y"], [1, 2], [2, cell], [3, 6]], changes=changes)
    with pytest.raises(DataError, match=r"column 'y' holds .* in row 3"):
        read_table(data, ["x", "y"])
    assert read_table(data, ["x"])["x"].tolist() == [1, 2, 3]


def test_the_whole_range_of_an_array_formula_lacks_its_values():
    data = workbook([["x", "y", "z"], [1, ArrayFormula("B2:C3", "=A2:A3*{1,2}")], [2]])
    with pytest.raises(DataError, match="column 'z' holds the formula"):
        read_table(data, ["z"])


@pytest.mark.parametrize(
    ("changes", "value"),
    [
        ([(b"<v />", b"<v>4</v>")], 4),
        ([(b"<v />", b"<v>0</v>"), (b'fullCalcOnLoad="1"', b"")], 0),
        ([(b'r="B3"', b'r="B3" t="str"')], -1),
    ],
)
def test_a_formula_s_stored_value_is_read_even_if_it_is_empty(changes, value):
    data = workbook([["x", "y"], [1, 2], [2, "=F(A3)"], [3, 6]], changes=changes)
    assert read_table(data, ["y"])["y"].fillna(-1).tolist() == [2, value, 6]


def test_a_total_of_uncalculated_formulas_is_still_a_total():
    data = workbook([["name", "y"], ["a", 2], ["b", 3], ["Total", "=SUM(B2:B3)"]])
    assert read_table(data, ["y"])["y"].tolist() == [2, 3]


def test_merged_cells_hold_what_they_show():
    rows = [["Sales"], ["city", "y"], ["Rome", 1], [None, 2], ["Oslo", 3], [], [None, 4]]
    found = read_table(workbook(rows, ["A1:B1", "A3:A4", "A5:A7", "B5:B6"]), ["city", "y"])
    assert found.to_dict("list") == {"city": ["Rome", "Rome", "Oslo", "Oslo"], "y": [1, 2, 3, 4]}
    with pytest.raises(DataError, match=r"'y' is merged .* row 2"):
        read_table(workbook([["x", "y"], [1], [2, 3]], ["A2:B2"]), ["y"])


def test_cells_keep_their_spaces_and_line_breaks():
    data = b'id,x\r\n  a ,1\r\n"b\r\nc\rd", 2\r\n "e, ""f"", ""g""",3\r\n'
    raw = read_cells(data, ["id", "x"])
    assert raw.verbatim("id").tolist() == ["  a ", "b\r\nc\rd", 'e, "f", "g"']
    assert read_table(data, ["x"])["x"].tolist() == [1, 2, 3]


def test_a_line_has_a_limit():
    with warnings.catch_warnings(action="error"):
        assert len(read_table(b"x,note\n1," + b"a" * (limits.LINE // 2), ["x"])) == 1
    with pytest.raises(DataError, match=r"characters in row 2: .* past the limit"):
        read_table(b"x,note\n1," + b"a" * limits.LINE, ["x"])
