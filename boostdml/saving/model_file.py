"""What a saved model consists of."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping
from typing import Any

from sklearn.base import BaseEstimator

from boostdml.errors import DataError
from boostdml.estimators.base import Estimator
from boostdml.estimators.fitted import Predictor
from boostdml.inference.result import Result
from boostdml.panels.estimator import DifferenceInDifferences, PanelFacts
from boostdml.saving import archive, registry
from boostdml.saving.migrations import VERSION, migrate
from boostdml.saving.reader import Reader, registered
from boostdml.saving.writer import Writer
from objectives.trees.threads import thread_count

FORMAT = "boostdml model"

_MALFORMED = (LookupError, TypeError, ValueError, AttributeError, RecursionError, OverflowError)


def save(model: Estimator | DifferenceInDifferences, path: str | os.PathLike[str]) -> None:
    model._require_fitted()
    if type(model) not in registry.NAMES:
        raise TypeError(f"cannot save a {type(model).__name__}: only boostdml's own estimators")
    writer = Writer()
    fitted = model._with_row_effects() if isinstance(model, Estimator) else model._fitted
    body = {
        "estimator": registry.NAMES[type(model)],
        "parameters": writer.fields(model.get_params(deep=False)),
        "fitted": writer.write(fitted),
        "result": writer.write(model.result_._portable()),
    }
    head = {"format": FORMAT, "version": VERSION, "functions": list(writer.functions)}
    manifest = json.dumps(head | body, allow_nan=False, separators=(",", ":"))
    archive.write(path, {archive.MANIFEST: manifest.encode(), **writer.members})


def load(
    path: str | os.PathLike[str], *, functions: Mapping[str, Callable[..., Any]] | None = None
) -> Any:
    """Opens a file that ``model.save`` wrote. It runs no code from the file.

    Args:
        path: The file.
        functions: The custom functions of its loss and targets, by name. A model gives its raw
            outputs and its summary without them.
    """
    functions = {} if functions is None else functions
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise TypeError(f"functions must be {{name: function}}, not {functions!r}")
    try:
        members = archive.read(path)
        reader = Reader(members, functions)
        manifest = json.loads(members[archive.MANIFEST])
        model = _rebuild(manifest, reader)
        unused = [name for name in functions if name not in manifest["functions"]]
    except DataError as error:
        raise DataError(f"cannot load {os.fspath(path)}: {error}") from error
    except _MALFORMED as error:
        fault = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise DataError(f"cannot load {os.fspath(path)}: it is damaged ({fault})") from error
    # One mapping may serve many models, so a spare name is a slip only beside a missing one.
    if unused and reader.absent:
        raise ValueError(
            f"functions= gives {unused}, which the model does not use, and lacks "
            f"{list(reader.absent)}; use those names as the keys"
        )
    return model


def _rebuild(manifest: Any, reader: Reader) -> Any:
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise DataError("it is not a boostdml model; write one with model.save")
    migrate(manifest, reader.read)
    kind = registered(manifest["estimator"], lambda each: issubclass(each, BaseEstimator))
    model = reader.build(kind, manifest["parameters"])
    reader.threads = thread_count(model.n_jobs)
    model._fitted, model.result_ = reader.read(manifest["fitted"]), reader.read(manifest["result"])
    kept = Predictor if isinstance(model, Estimator) else PanelFacts
    if not (isinstance(model._fitted, kept) and isinstance(model.result_, Result)):
        raise ValueError("it holds no fit")
    return model
