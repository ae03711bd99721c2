"""Parquet files, whose columns come with their types."""

from __future__ import annotations

import base64
import json
from collections.abc import Sequence
from typing import Any

import pandas as pd

from boostdml.data.series import from_arrow
from boostdml.errors import DataError
from boostdml.files.header import locate, present
from boostdml.files.unpacking import Allowance

_BATCH, _TEXT_BATCH = 2**16, 256
# A number takes this many bytes in a fit, however few the file gives it.
_CELL = 8


def read_parquet(
    data: bytes, wanted: Sequence[str], optional: Sequence[str], limit: int
) -> tuple[pd.DataFrame, Sequence[str]]:
    """The wanted columns, and the names of all."""
    import pyarrow
    import pyarrow.parquet

    # This makes pandas declare its periods to Arrow, which would read them as plain integers.
    pyarrow.array(pd.array([], dtype="period[M]"))
    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        schema = file.schema_arrow
        stored = schema.names
        wanted = [*wanted, *present(stored, optional)]
        fields = {name: schema.field(at) for name, at in locate(stored, wanted).items()}
        for name in (name for name in fields if pyarrow.types.is_nested(fields[name].type)):
            raise DataError(f"column {name!r} holds nested values; give one number or text a row")
        fix = "use fewer rows or columns, or load the table in Python"
        allowance = Allowance(limit, fix)
        allowance.expect(_CELL * file.metadata.num_rows * len(fields))
        categorical = _categorical(file)
        columns = {
            name: _series(_read_column(file, field, allowance), field, categorical)
            for name, field in fields.items()
        }
        frame = (
            pd.DataFrame(columns) if columns else pd.DataFrame(index=range(file.metadata.num_rows))
        )
    except DataError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, LookupError, OverflowError) as error:
        raise DataError(
            f"this is not a readable Parquet file ({error}); export it again"
        ) from error
    if any(len(each) != file.metadata.num_rows for each in columns.values()):
        raise DataError(
            "this Parquet file has another number of rows than it says; export it again"
        )
    if len(frame) == 0:
        raise DataError("there are no rows of data")
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), stored


def _read_column(file: Any, field: Any, allowance: Allowance) -> Any:
    """In batches, each counted before the next is unpacked."""
    import pyarrow

    # Not the sizes of single columns: asking for those ends the process if they are damaged.
    groups = [file.metadata.row_group(at).total_byte_size for at in range(file.num_row_groups)]
    largest = max([1, *groups])
    leaf = next(each for each in file.schema if each.name == each.path == field.name)
    rows = min(_BATCH, allowance.limit // max(leaf.length, 1))
    if leaf.physical_type == "BYTE_ARRAY":
        Allowance(allowance.limit, allowance.fix).expect(largest)
        if not pyarrow.types.is_dictionary(field.type):
            # One text, as long as its whole row group, may be repeated in every row.
            rows = min(_TEXT_BATCH, allowance.limit // largest)
    parts = []
    for batch in file.iter_batches(max(rows, 1), columns=[field.name], use_threads=False):
        allowance.spend(max(batch.nbytes, _CELL * batch.num_rows))
        parts.append(batch.column(field.name))
    return pyarrow.chunked_array(parts, field.type)


def _categorical(file: Any) -> dict[str, bool]:
    """The columns that were saved as categories, and whether they are ordered.

    Arrow restores categories of text only. The writer's notes tell of the numbered ones.
    """
    import pyarrow

    notes, schema = file.metadata.metadata or {}, file.schema_arrow
    found = {}
    if b"pandas" in notes:
        for each in json.loads(notes[b"pandas"])["columns"]:
            if each["pandas_type"] == "categorical":
                found[each.get("field_name") or each["name"]] = each["metadata"]["ordered"]
    if b"ARROW:schema" in notes:
        # It is the truer note: a table keeps that of pandas even after its columns are cast.
        schema = pyarrow.ipc.read_schema(
            pyarrow.py_buffer(base64.b64decode(notes[b"ARROW:schema"]))
        )
        found = {}
    is_dictionary = pyarrow.types.is_dictionary
    return found | {each.name: each.type.ordered for each in schema if is_dictionary(each.type)}


def _series(column: Any, field: Any, categorical: dict[str, bool]) -> pd.Series:
    series = from_arrow(column)
    if field.name not in categorical:
        return series
    series = series.astype("category")
    return series.cat.as_ordered() if categorical[field.name] else series
