"""One small table, saved in the ways that people and programs save tables."""

import datetime
import gzip
import io
import random
import runpy
import unicodedata
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from boostdml.errors import DataError
from boostdml.files.roles import Roles

read_table = runpy.run_path(str(Path(__file__).with_name("reading.py")))["read_table"]

CLEAN = """id,city,months,Total Paid,left
a1,Zürich,3,29.85,No
a2,Paris,14,1889.5,Yes
a3,Zürich,0,,No
a4,Paris,7,108.15,Yes
a5,Paris,2,40,No
"""
EXPECTED = {
    "city": ["Zürich", "Paris", "Zürich", "Paris", "Paris"],
    "months": [3, 14, 0, 7, 2],
    "Total Paid": [29.85, 1889.5, None, 108.15, 40],
    "left": ["No", "Yes", "No", "Yes", "No"],
}
GRID = [
    ["id", *EXPECTED],
    *([f"a{n}", *row] for n, row in enumerate(zip(*EXPECTED.values(), strict=True))),
]
SEMICOLONS = CLEAN.replace(",", ";")


def read(data, columns=tuple(EXPECTED), **options):
    """The columns as lists, and all that the reader said about them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = read_table(data.encode() if isinstance(data, str) else data, columns, **options)
    values = frame.astype(object).where(frame.notna(), None).to_dict("list")
    return values, "\n".join(str(each.message) for each in caught)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def column(*values, separator=";", **options):
    text = "".join(f'{n}{separator}"{value}"\n' for n, value in enumerate(values))
    found, said = read(f"n{separator}x\n{text}", ["x"], **options)
    return found["x"], said


def test_money_with_three_decimals_is_refused_unless_the_mark_is_named():
    with pytest.raises(DataError, match=r"'1\.299 €' in row 3, with three decimals"):
        column("499 €", "1.299 €", separator=",")
    for decimal, expected in (("point", 1.299), ("comma", 1299)):
        found, said = column("499 €", "1.299 €", separator=",", decimal=decimal)
        assert found[1] == expected
        assert "three decimals" not in said
    assert column("499", "1.299", separator=",") == ([499, 1.299], "")


SAME = {
    "clean": (CLEAN, "'Total Paid' holds a blank in row 4, read as missing"),
    "byte-order mark": (CLEAN.encode("utf-8-sig"), ""),
    "utf-16": (CLEAN.replace(",", "\t").encode("utf-16"), ""),
    "utf-16 unmarked": (CLEAN.encode("utf-16-be"), ""),
    "utf-32": (CLEAN.encode("utf-32"), ""),
    "code page": (CLEAN.encode("cp1252"), "read as cp1252, which gives 'Zürich'"),
    "split accents": (unicodedata.normalize("NFD", CLEAN), ""),
    "windows lines": (CLEAN.replace("\n", "\r\n") + "\x1a", ""),
    "old mac lines": (CLEAN.replace("\n", "\r"), ""),
    "pipes": (CLEAN.replace(",", "|"), ""),
    "decimal commas": (SEMICOLONS.replace(".", ","), ""),
    "thousands points": (SEMICOLONS.replace(".", ",").replace("1889", "1.889"), ""),
    "thousands commas": (CLEAN.replace("1889.5", '"1,889.50"'), ""),
    "declared separator": ("sep=:\n" + CLEAN.replace(",", ":"), ""),
    "padding": (CLEAN.replace("Paris", '"Paris"').replace(",", "  , "), ""),
    "closing separators": (CLEAN.replace("\n", ",\n") + ",,,,,\n", ""),
    "title": ("Churn, by city\n\n" + SEMICOLONS, "skipped row 1: above the header"),
    "blank row": (CLEAN.replace("a3", "\na3"), "skipped row 4: blank"),
    "rule": (CLEAN.replace("a1", "--,--,--,--,--\na1"), "only dashes"),
    "joined files": (CLEAN.replace("a3", CLEAN.split("\n")[0] + "\na3"), "the header again"),
    "total": (CLEAN + "Grand Total,,26,2067.5,\nSource: billing\n", "2 rows (first: row 7)"),
    "header case": (CLEAN.replace("Total Paid", "TOTAL_PAID"), "'TOTAL_PAID' as 'Total Paid'"),
    "answer case": (CLEAN.replace("40,No", "40,NO"), "'NO' in row 6, read as 'No'"),
    "word case": (CLEAN.replace("a5,Paris", "a5,paris."), "read as 'Paris'"),
    "missing word": (CLEAN.replace(",,", ",N/A,"), "'N/A' in row 4, read as missing"),
    "line break in a cell": (CLEAN.replace("a2", '"a2, on\ntwo lines"'), ""),
    "gzip": (gzip.compress(CLEAN.encode()), ""),
    "parquet": (pd.DataFrame(EXPECTED).to_parquet(), ""),
    "workbook": (workbook(data=GRID), ""),
    "later sheet": (workbook(notes=[["About"]], data=[[], *([None, *row] for row in GRID)]), ""),
}


@pytest.mark.parametrize("form", SAME)
def test_a_saved_form_gives_the_clean_table_and_says_what_it_took(form):
    data, notice = SAME[form]
    found, said = read(data)
    assert found == EXPECTED
    assert notice in said


REFUSED = {
    "empty": ("", "is empty"),
    "header only": (CLEAN.split("\n")[0], "no rows of data"),
    "misspelt": (CLEAN.replace("months", "month"), "no column 'months'; did you mean 'month'"),
    "twice": (CLEAN.replace("id", "city"), "column 1.*column 2"),
    "long row": (CLEAN.replace("29.85", "29,85"), "row 2 has 6 cells"),
    "shifted row": (CLEAN.replace("29.85,No", "29,85,"), "row 2 has 6 cells"),
    "cut short": (CLEAN[:-6], "row 6 has 4 cells"),
    "open quote": (CLEAN.replace(",Yes", ',"Yes', 1), "quote .* opens in row 3"),
    "stray quotes": (CLEAN.replace("a2", '"a2').replace("a4", '"a4'), "opens in row 3"),
    "stray byte": (CLEAN.encode().replace(b"a4", b"\xe94"), "row 5 .* 0xE9.*--encoding"),
    "typing mistake": (CLEAN.replace("14", "l4"), "'l4' in row 3 among numbers"),
    "units row": (CLEAN.replace("a1", ",,mo,EUR,\na1"), "'mo' in row 2"),
    "formula error": (CLEAN.replace("29.85", "#DIV/0!"), "'#DIV/0!' in row 2"),
    "mixed marks": (SEMICOLONS.replace("29.85", "29,85"), "'29,85' in row 2"),
    "subtotal": (CLEAN.replace("a3", "Subtotal,,17,1919.35,\na3"), "row 4.*remove the totals"),
    "two sheets": (workbook(old=GRID, new=GRID), "'old', 'new'.*--sheet"),
    "damaged workbook": (workbook(data=GRID)[:900], "not a readable .xlsx"),
    "old workbook": (b"\xd0\xcf\x11\xe0" + bytes(100), r"old \(.xls\)"),
    "damaged parquet": (pd.DataFrame(EXPECTED).to_parquet()[:200], "not a readable Parquet"),
    "damaged gzip": (gzip.compress(CLEAN.encode())[:40], "damaged"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_a_refusal_names_the_cause(form):
    data, message = REFUSED[form]
    with pytest.raises(DataError, match=message):
        read(data)


@pytest.mark.parametrize(
    ("values", "expected", "notice"),
    [
        (["1.234", "0.125"], [1.234, 0.125], ""),
        (["1.234", "1.234.567"], [1234, 1234567], ""),
        (["1\u202f234,5", "−2", "1,5E+01", "１２"], [1234.5, -2, 15, 12], ""),
        (["12,34,567.5", "1'000"], [1234567.5, 1000], ""),
        (["$1,200.50", "-$3", "($4.00)"], [1200.5, -3, -4], "is in $"),
        (["$9.99", "999"], [9.99, 999], "'999' in row 3, read as an amount in $"),
        (["9,99 €", "1.200,00\u00a0€"], [9.99, 1200], "is in €"),
        (["USD 9.99", "1,200.50 usd", "-USD 3", "USD-4"], [9.99, 1200.5, -3, -4], "is in USD"),
        (["R$ 9,99", "R$ 1.200,00"], [9.99, 1200], "is in R$"),
        (["PHP 7.4", "PHP 8.1"], ["PHP 7.4", "PHP 8.1"], ""),
        (["USD 9.99", "EUR 9.99"], ["USD 9.99", "EUR 9.99"], ""),
        (["12,5 %", "50%"], [0.125, 0.5], "fraction of one"),
        (["007", "12"], [7, 12], "leading zeros"),
        (["1", "2", "1", "3+", "3+"], ["1", "2", "1", "3+", "3+"], "read as categories"),
        (["EU", "NA", ""], ["EU", "NA", None], "'NA' in row 3, read as a category"),
        (["Yes", "NA", "No"], ["Yes", None, "No"], "read as missing"),
        (["AA", "Aa", "aa"], ["AA", "Aa", "aa"], "another category"),
    ],
)
def test_values_as_people_write_them(values, expected, notice):
    found, said = column(*values)
    assert found == expected
    assert notice in said


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1.234", "12"], "--decimal point or --decimal comma"),
        (["1,234", "12"], "--decimal point or --decimal comma"),
        ([1, 2, 3, 4, 5, 15], "row 7 is the sum of the other rows"),
        (["a", "b", "#WERT!"], "mend the formula"),
        (["$5", "€5"], "one unit"),
        (["5%", "5"], "one unit"),
        ([*range(20), *["refused"] * 30], "'refused' in 30 rows .* among numbers"),
        (["2024-01-31", "2024-02-01"], "a date"),
        (["31.01.2024", "1 Feb 2024"], "a date"),
    ],
)
def test_doubtful_values_are_refused(values, message):
    with pytest.raises(DataError, match=message):
        column(*values)


def test_the_decimal_mark_is_settled_by_the_option_the_separator_or_another_column():
    assert column("1.234", decimal="point")[0] == [1.234]
    assert column("1.234", decimal="comma")[0] == [1234]
    assert column("1.234", separator=",")[0] == [1.234]
    found, said = read("x;y\n1.234;2,5\n", ["x", "y"])
    assert found == {"x": [1234], "y": [2.5]}
    assert "read as thousands" in said
    with pytest.raises(DataError, match="does not fit --decimal comma"):
        column("2.5", decimal="comma")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Москва", "Нижний Новгород", "Санкт-Петербург", "Екатеринбург"]),
        ("cp932", ["とうきょう", "大阪府", "カナガワ県", "北海道さっぽろ"]),
        ("cp1250", ["Łódź", "Kraków", "Gdańsk"]),
    ],
)
def test_a_code_page_is_right_or_its_option_is_named(encoding, names):
    data = "\n".join(["city", *names]).encode(encoding)
    assert read(data, ["city"], encoding=encoding) == ({"city": names}, "")
    assert "--encoding" in read(data, ["city"])[1]


def test_labels_stay_text_and_take_the_known_spelling():
    ids = ["01", "1", "90071992547409931", "90071992547409932", "aB3", "Ab3"]
    assert column(*ids, roles=Roles({"x": ()})) == (ids, "")
    assert column("1", "BASIC", "new", roles=Roles({"x": ("1", "Basic")}))[0] == [
        "1",
        "Basic",
        "new",
    ]


def test_a_lone_column_keeps_its_commas_and_quoted_blanks():
    assert read('x\n1,5\n""\n2\n', ["x"])[0] == {"x": [1.5, None, 2]}


def test_ditto_marks_that_would_join_two_rows_are_refused():
    with pytest.raises(DataError, match="row 3 joins it to row 4"):
        read('x,y\n1,a\n2,"\n3,"\n', ["x"])
    assert read('x,y\n1,"Main St\nParis, France"\n', ["x"])[0] == {"x": [1]}


def test_a_category_called_total_is_data():
    found, said = read("plan,x\nTotal,1\nBasic,2\nTotal,4\n", ["plan", "x"])
    assert (found["x"], said) == ([1, 2, 4], "")


def test_a_workbook_keeps_its_own_types():
    data = workbook(old=[["x"], [0]], new=[["x", "y", "z"], [1.234, True, datetime.date.min]])
    assert read(data, ["x", "y"], sheet="new")[0] == {"x": [1.234], "y": ["True"]}
    with pytest.raises(DataError, match="no sheet 'neww'; did you mean 'new'"):
        read(data, ["x"], sheet="neww")


def test_rows_are_numbered_as_in_the_file():
    with pytest.warns(UserWarning, match="skipped"):
        assert list(read_table(b"Title\nx,y\n1,2\n\n3,4\n", ["x"]).index) == [3, 5]


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_numbers_written_by_pandas_come_back_bit_for_bit(separator):
    generator = np.random.default_rng(0)
    values = generator.normal(size=200) * 10.0 ** generator.integers(-20, 20, 200)
    mark = "," if separator == ";" else "."
    text = pd.DataFrame({"x": values}).to_csv(sep=separator, decimal=mark)
    assert read(text, ["x"]) == ({"x": values.tolist()}, "")


@pytest.mark.parametrize("form", ["clean", "utf-16", "total", "gzip", "parquet", "workbook"])
def test_a_damaged_file_is_read_or_refused(form):
    generator = random.Random(form)
    original = SAME[form][0]
    refused = 0
    for _ in range(100):
        data = bytearray(original.encode() if isinstance(original, str) else original)
        for _ in range(generator.randint(1, 3)):
            at = generator.randrange(len(data))
            data[at : at + generator.randint(0, 2)] = [generator.choice(b'\0\n\r",;.-e%(9\xff\xc3')]
        try:
            assert list(read(bytes(data))[0]) == list(EXPECTED)
        except DataError:
            refused += 1
    assert refused > 0


def test_a_percentage_in_brackets_is_a_negative_fraction():
    assert column("5%", "(5%)", "(12.5 %)")[0] == [0.05, -0.05, -0.125]


@pytest.mark.parametrize("marked", ["12¹", "10²", "3①"])
def test_a_raised_or_circled_digit_is_not_one_more_digit(marked):
    with pytest.raises(DataError, match=f"'{marked}' in row 4 among numbers"):
        column(1, 2, marked)
