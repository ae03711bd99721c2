"""What each command does. Both return the text for standard output."""

from __future__ import annotations

import importlib
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import boostdml
from boostdml.cli import output, roles
from boostdml.cli.spec import read_spec
from boostdml.errors import DataError
from boostdml.files import read_table
from boostdml.files.roles import Roles
from boostdml.panels.estimator import DifferenceInDifferences

_FORMATS = {"json": output.as_json, "csv": output.as_csv}


def estimate(options: Namespace) -> str:
    model = read_spec(Path(options.spec))
    # A long fit should not end in a failure that could have been foreseen.
    _require_writable(options)
    if options.report is not None:
        importlib.import_module("matplotlib")
    if isinstance(model, DifferenceInDifferences):
        if options.method is not None:
            raise ValueError("--method does not apply to a difference in differences")
        uses = roles.in_panel(model)
    else:
        model.loss.require_few_features(model.features)
        uses = roles.in_fitting(model)
    table = _read_data(options, model._named_columns(), uses)
    model.fit(table)
    if options.save is not None:
        model.save(options.save)
    if options.report is not None:
        from boostdml.report import write_report

        write_report(model, table, options.report)
    if options.format == "table":
        return output.as_table(model.result_._displayed(options.method))
    return _FORMATS[options.format](model.result_.summary(method=options.method))


def predict(options: Namespace) -> str:
    model = boostdml.load(options.model)
    if isinstance(model, DifferenceInDifferences):
        raise ValueError(f"{options.model} is a difference in differences, which predicts no rows")
    table = _read_data(options, model._fitted.encoder.names, roles.in_prediction(model))
    return output.as_csv(model.predict(table))


def _read_data(options: Namespace, columns: Sequence[str], uses: Roles) -> pd.DataFrame:
    piped = options.data == "-"
    if piped and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError("DATA is -, but nothing is piped to standard input")
    data = sys.stdin.buffer.read() if piped else Path(options.data).read_bytes()
    try:
        return read_table(
            data,
            columns,
            roles=uses,
            encoding=options.encoding,
            decimal=options.decimal,
            sheet=options.sheet,
        )
    except DataError as error:
        raise DataError(f"{'standard input' if piped else options.data}: {error}") from error


def _require_writable(options: Namespace) -> None:
    taken = {Path(options.spec).resolve(): "the spec", Path(options.data).resolve(): "the data"}
    for flag, name in (("--save", options.save), ("--report", options.report)):
        if name is None:
            continue
        path = Path(name).resolve()
        if path in taken:
            raise ValueError(f"{flag} {name} would overwrite {taken[path]}; choose another name")
        if path.is_dir():
            raise ValueError(f"{flag} {name} is a folder; name a file")
        if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(f"{flag} {name}: {path.parent} is not a folder that can be written to")
        taken[path] = f"the file of {flag}"
