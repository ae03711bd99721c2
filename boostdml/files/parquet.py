"""Parquet files, whose columns come with their types."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from boostdml.errors import DataError
from boostdml.files.header import locate


def read_parquet(data: bytes, wanted: Sequence[str]) -> pd.DataFrame:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        stored = file.schema_arrow.names
        names = {name: stored[at] for name, at in locate(stored, wanted).items()}
        table = file.read(columns=list(names.values()))
        # Long identifiers would lose digits as floats.
        columns = {
            name: table[source].to_pandas(integer_object_nulls=True).array
            for name, source in names.items()
        }
    except (pyarrow.ArrowException, OSError, UnicodeDecodeError) as error:
        raise DataError(
            f"this is not a readable Parquet file ({error}); export it again"
        ) from error
    if file.metadata.num_rows == 0:
        raise DataError("there are no rows of data")
    return pd.DataFrame(columns, index=pd.RangeIndex(1, file.metadata.num_rows + 1))
