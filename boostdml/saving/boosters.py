"""Trees in each library's own format, which later versions of it promise to read."""

from __future__ import annotations

import importlib
import re
from typing import Any

from boostdml.errors import DataError
from objectives.trees.growers import LightGBMTrees, Trees, XGBoostTrees

LIBRARIES: dict[type, str] = {XGBoostTrees: "xgboost", LightGBMTrees: "lightgbm"}
SUFFIXES = {"xgboost": "ubj", "lightgbm": "txt"}


def to_bytes(trees: XGBoostTrees | LightGBMTrees) -> bytes:
    if isinstance(trees, XGBoostTrees):
        return bytes(trees.booster.save_raw("ubj"))
    return trees.booster.model_to_string().encode()


def from_bytes(library: str, content: bytes, written_by: str, threads: int) -> Trees:
    module = _module(library)
    # An older XGBoost loads a newer file without complaint, and predicts something else.
    if _release(module.__version__) < _release(written_by):
        needed = ".".join(map(str, _release(written_by)))
        raise DataError(
            f"its trees were written by {library} {written_by}, and {module.__version__} is too "
            f"old to read them safely; run pip install '{library}>={needed}'"
        )
    if library == "xgboost":
        booster = module.Booster(model_file=bytearray(content))
        booster.set_param("nthread", threads)
        return XGBoostTrees(booster)
    try:
        return LightGBMTrees(module.Booster(model_str=content.decode()), threads)
    except module.basic.LightGBMError as error:
        raise ValueError(str(error)) from error


def version(library: str) -> str:
    return str(_module(library).__version__)


def _module(library: str) -> Any:
    if library not in SUFFIXES:
        raise ValueError(f"unknown booster {library!r}")
    return importlib.import_module(library)


def _release(text: str) -> tuple[int, ...]:
    return tuple(int(each) for each in re.findall(r"\d+", text)[:2])
