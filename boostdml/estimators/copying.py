"""The base of every estimator, which tells a copy in memory from a pickle that may be sent on."""

from __future__ import annotations

import copy
from typing import Any, Self

from sklearn.base import BaseEstimator


class PickledWithoutRows(BaseEstimator):
    """A pickle is like a loaded model, while a copy keeps the values for each row."""

    def __getstate__(self) -> dict[str, Any]:
        from boostdml.saving.pickling import state_without_rows

        return state_without_rows(self, super().__getstate__())

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__dict__.update(copy.deepcopy(vars(self), memo))
        return twin
