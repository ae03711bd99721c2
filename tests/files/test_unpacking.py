"""A compressed file is refused by what it unpacks to, whatever it says of itself."""

import gzip
import io
import runpy
import struct
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from boostdml import limits
from boostdml.errors import DataError

read_table = runpy.run_path(str(Path(__file__).with_name("reading.py")))["read_table"]

LIMIT = 200_000


@pytest.fixture(autouse=True)
def lowered(monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED", LIMIT)


def text(size):
    return b"x\n" + b"123456789\n" * (size // 10)


def workbook(size=0, method=zipfile.ZIP_DEFLATED, last_row=2):
    book = openpyxl.Workbook()
    book.active["A1"], book.active.cell(last_row, 1).value = "x", 1
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("padding", bytes(size), method)
    return file.getvalue()


def understated_workbook(size):
    data = bytearray(workbook(size))
    struct.pack_into("<I", data, data.rindex(b"PK\x01\x02") + 24, 10)
    return bytes(data)


def parquet(column, **options):
    pq.write_table(pa.table({"x": column}), file := io.BytesIO(), compression="zstd", **options)
    return file.getvalue()


def delta(size):
    texts = ["a" * 1000] * (size // 1000)
    return parquet(texts, use_dictionary=False, column_encoding="DELTA_BYTE_ARRAY")


FORMS = {
    "gzip": lambda size: gzip.compress(text(size)),
    "gzip with a small last member": lambda size: gzip.compress(text(size)) + gzip.compress(b"1"),
    "workbook": workbook,
    "workbook that understates": understated_workbook,
    "workbook in gzip": lambda size: gzip.compress(workbook(size)),
    "workbook of empty rows": lambda size: workbook(last_row=size // 100),
    "parquet of one number": lambda size: parquet(np.zeros(size // 8)),
    "parquet of one long text": lambda size: parquet(["a" * size]),
    "parquet of one text in every row": lambda size: parquet(["a" * 1000] * (size // 1000)),
    "parquet of shared prefixes": delta,
    "parquet of one wide value": lambda size: parquet(
        pa.array([b"a" * 1000] * (size // 1000), pa.binary(1000))
    ),
}


@pytest.mark.filterwarnings("ignore:skipped")
@pytest.mark.parametrize("form", FORMS)
def test_a_file_is_read_within_the_limit_and_refused_past_it(form):
    assert len(read_table(FORMS[form](LIMIT // 2), ["x"]))
    data = FORMS[form](2 * LIMIT)
    assert len(data) < LIMIT / 10
    with pytest.raises(DataError, match=r"once unpacked: .* is past the limit of 200,000"):
        read_table(data, ["x"])


def test_a_small_file_has_a_lower_limit_and_a_plain_one_has_none(monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED", 1000)
    with pytest.raises(DataError, match="unpack it first"):
        read_table(gzip.compress(text(LIMIT // 2)), ["x"])
    assert len(read_table(text(2 * LIMIT), ["x"])) == LIMIT // 5


def test_a_method_that_cannot_be_unpacked_in_steps_is_refused():
    with pytest.raises(DataError, match="unknown method"):
        read_table(workbook(10, zipfile.ZIP_BZIP2), ["x"])
