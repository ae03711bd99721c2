"""Keeps what XGBoost and LightGBM do to the process, and the way they fail, away from the user."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np

# A time and a place in the library's own source, at the start of a message or at its end.
_PLACE = re.compile(r"^\[[\d:]+\] \S+:\d+: | at \S+, line \d+ \.$")


def using(library: str) -> AbstractContextManager[None]:
    """For the whole life of some boosters, whose verbosity would otherwise outlast them."""
    return _using_xgboost() if library == "xgboost" else _using_lightgbm()


@contextmanager
def _using_xgboost() -> Iterator[None]:
    import xgboost

    try:
        with xgboost.config_context():
            yield
    except xgboost.core.XGBoostError as error:
        raise type(error)(_one_line("XGBoost", error)) from None


@contextmanager
def _using_lightgbm() -> Iterator[None]:
    import lightgbm

    try:
        yield
    except lightgbm.basic.LightGBMError as error:
        raise ValueError(_one_line("LightGBM", error)) from None
    finally:
        # It keeps the last verbosity of any call, and has no way to read it. So we go back to its
        # default, by the smallest call that takes one.
        default = {"verbosity": 1, "min_data_in_bin": 1, "feature_pre_filter": False}
        lightgbm.Dataset(np.eye(2), params=default | {"num_threads": 1}).construct()


def _one_line(library: str, error: Exception) -> str:
    said = " ".join(str(error).partition("Stack trace:")[0].split())
    return f"{library} stopped, perhaps at one of the parameters given: {_PLACE.sub('', said)}"
