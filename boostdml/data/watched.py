"""A table that remembers which of its columns were read."""

from __future__ import annotations

from typing import Any

import pandas as pd

from boostdml.data.table import Column, Table


class WatchedTable(Table):
    def __init__(self, table: Table) -> None:
        super().__init__(table.names, table.n_rows, table.series)
        self._table = table
        self.read: list[Any] = []

    def series(self, name: Any) -> pd.Series:
        found = self._table.series(name)
        self.read.append(name)
        return found

    def column(self, name: Any) -> Column:
        found = self._table.column(name)
        self.read.append(name)
        return found
