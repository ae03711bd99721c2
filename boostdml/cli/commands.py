"""What each command does. Each returns the text for standard output."""

from __future__ import annotations

import importlib
import os
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import pandas as pd

import boostdml
from boostdml.cli import output, results
from boostdml.cli.prediction import predictions
from boostdml.cli.spec import Spec, read_spec
from boostdml.cli.tables import with_options
from boostdml.cli.training import training_table
from boostdml.data.arguments import require_choice, require_level
from boostdml.estimators.base import Estimator
from boostdml.files.cells import note, tell
from boostdml.saving.atomic import replacing
from boostdml.wording.trends import NOT_PARALLEL, PARALLEL

_FORMATS = {"table": output.as_table, "json": output.as_json, "csv": output.as_csv}
_PICTURES = (".png", ".svg", ".pdf")


def estimate(options: Namespace) -> str:
    spec = _read_spec(options)
    model = spec.model
    # A long fit should not end in a failure that could have been foreseen.
    _require_writable(options, "save", "report")
    if options.report is not None:
        importlib.import_module("matplotlib")
    arguments = _arguments_to_show(spec, options)
    table, reading = _read_table(spec, options.data, options)
    train = None
    if isinstance(model, Estimator):
        if options.train is not None:
            train, of_train = _read_table(spec, options.train, options)
            reading += [f"in the data of --train, {each}" for each in of_train]
        model.fit(table, train=train)
        model._fitted = replace(model._fitted, spell_columns=spec.spells)
    else:
        _check_trends(model.fit(table))
    if options.save is not None:
        model.save(options.save)
    if options.report is not None:
        from boostdml.report import write_report

        write_report(model, table, options.report, reading)
    shown = results.show(options.show, model, arguments, table=table, train=train)
    if options.show == "summary" and options.format == "table":
        # A reader needs to see what each p-value tests.
        nulls = dict(zip(model.result_.names, model.result_.nulls, strict=True))
        shown["null"] = shown["target"].map(nulls)
    return _FORMATS[options.format](shown)


def predict(options: Namespace) -> str:
    model = boostdml.load(options.model)
    if not isinstance(model, Estimator):
        raise ValueError(f"{options.model} is a difference in differences, which predicts no rows")
    if options.level is not None:
        require_level(options.level)
        if not options.interval:
            raise ValueError("--level is that of --interval; add that, or leave it out")
    if options.raw and (options.target or options.interval or options.from_now):
        raise ValueError("--raw does not go with --target, --interval or --from-now")
    return _FORMATS[options.format](predictions(model, options))


def backtest(options: Namespace) -> str:
    spec = _read_spec(options)
    if not isinstance(spec.model, Estimator):
        raise ValueError("backtest needs a spec with the loss Hazard or BetaGeometric")
    _require_writable(options, "plot")
    if options.plot is not None:
        importlib.import_module("matplotlib")
        if Path(options.plot).suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot {options.plot} must end in {' or '.join(_PICTURES)}")
    table = training_table(spec, options.data, options)
    found = boostdml.backtest(spec.model, table, options.cutoff, options.horizons)
    if options.plot is not None:
        _draw(found, Path(options.plot))
    return _FORMATS[options.format](found)


def _read_table(spec: Spec, path: str, options: Namespace) -> tuple[pd.DataFrame, list[str]]:
    """With the warnings on the file, which are also raised."""
    with warnings.catch_warnings(record=True) as caught:
        table = training_table(spec, path, options)
    for each in caught:
        warnings.warn(each.message, stacklevel=2)
    told = (str(each.message) for each in caught if each.category is UserWarning)
    return table, list(dict.fromkeys(told))


def _check_trends(model: boostdml.DifferenceInDifferences) -> None:
    try:
        p_value = model.placebo_test()["p_value"]
    except ValueError as error:
        note(f"earlier trends could not be compared: {error}")
        return
    if p_value < PARALLEL:
        tell(f"{NOT_PARALLEL}; --show placebo_test gives the test")


def _draw(found: pd.DataFrame, path: Path) -> None:
    # Not through pyplot, which may need a display.
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    boostdml.plot_backtest(found, ax=figure.add_subplot())
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


def _read_spec(options: Namespace) -> Spec:
    spec = read_spec(Path(options.spec))
    return replace(spec, spells=with_options(spec.spells, options))


def _arguments_to_show(spec: Spec, options: Namespace) -> dict[str, object]:
    results.source(options.show, spec.model)
    flags = {key: value for key in ("method", "details") if (value := getattr(options, key))}
    for flag in ("method", "train"):
        if getattr(options, flag) and not isinstance(spec.model, Estimator):
            raise ValueError(f"--{flag} does not apply to a difference in differences")
    if flags and options.show != "summary":
        raise ValueError(f"--{next(iter(flags))} applies to the summary, not to {options.show}")
    if options.show == "sensitivity_benchmark" and options.show not in spec.arguments:
        raise ValueError('the spec needs [sensitivity_benchmark] with without = ["a feature"]')
    arguments = spec.arguments.get(options.show, {}) | flags
    require_level(arguments.get("level", 0.95))
    if "method" in arguments and isinstance(spec.model, Estimator):
        require_choice("method", arguments["method"], [*spec.model._methods()[0], "all"])
    require_choice("population", arguments.get("population", "all"), ("all", "sample"))
    return arguments


def _require_writable(options: Namespace, *flags: str) -> None:
    inputs = {"spec": "the spec", "data": "the data", "train": "the data of --train"}
    given = {what: getattr(options, key, None) for key, what in inputs.items()}
    taken = {Path(name).resolve(): what for what, name in given.items() if name is not None}
    for flag, name in ((f"--{each}", getattr(options, each)) for each in flags):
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
