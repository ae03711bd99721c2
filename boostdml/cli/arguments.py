"""The command line's grammar."""

from __future__ import annotations

import argparse
from typing import NoReturn

from boostdml.cli import commands, results
from boostdml.estimators.dml.methods import METHODS
from boostdml.estimators.sieve.plug_in import METHODS as SIEVE_METHODS
from boostdml.files.dates import ORDERS

_DATA = "a CSV, TSV, Parquet or .xlsx file, or - for standard input"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def build_parser() -> argparse.ArgumentParser:
    # Without abbreviations, a new option cannot break a script that shortened an old one.
    parser = _Parser(
        prog="boostdml",
        description="Debiased estimates and their intervals, from a table in a file.",
        allow_abbrev=False,
    )
    subparsers = parser.add_subparsers(dest="command", required=True)

    for name, run, add_arguments, about in (
        (
            "estimate",
            commands.estimate,
            _estimate,
            "fit the model of a spec and print its estimates",
        ),
        ("predict", commands.predict, _predict, "score each row with a saved model"),
        ("backtest", commands.backtest, _backtest, "forecast retention that is already known"),
    ):
        command = subparsers.add_parser(name, help=about, description=about, allow_abbrev=False)
        command.set_defaults(run=run)
        add_arguments(command)
        _add_reading_options(command)
    return parser


def _estimate(parser: argparse.ArgumentParser) -> None:
    _add_spec_and_data(parser)
    parser.add_argument(
        "--method",
        choices=tuple(dict.fromkeys(["all", *METHODS, *SIEVE_METHODS])),
        help="the estimates to print (default: those of the spec's method)",
    )
    parser.add_argument(
        "--details",
        action="store_true",
        help="add each row's horizon, groups, basis (observed or forecast) and warning",
    )
    parser.add_argument(
        "--show",
        choices=results.NAMES,
        default="summary",
        help="what to print; the spec's table of that name gives its arguments (default: summary)",
    )
    parser.add_argument("--train", metavar="DATA", help="an independent sample to learn on")
    parser.add_argument("--save", metavar="MODEL", help="write the fitted model to this file")
    parser.add_argument("--report", metavar="FILE.html", help="write the report to this file")


def _predict(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It prints every target that has a value for a row, unless --target chooses."
    parser.add_argument("model", metavar="MODEL", help="a file written by --save or model.save")
    parser.add_argument("data", metavar="DATA", help=_DATA)
    for flag, metavar, about in (
        ("--keep", "COLUMN", "copy this column, such as an id, as it is"),
        ("--target", "NAME", "give each row's value of this target of the spec"),
    ):
        about += "; may be repeated"
        parser.add_argument(flag, metavar=metavar, action="append", default=[], help=about)
    parser.add_argument(
        "--interval",
        action="store_true",
        help="add std_error, ci_low and ci_high",
    )
    parser.add_argument("--level", type=float, help="of --interval (default: 0.95)")
    parser.add_argument(
        "--from-now",
        action="store_true",
        help="count horizons from each current customer's tenure so far, and not from the start",
    )
    parser.add_argument(
        "--raw", action="store_true", help="give the model's raw outputs, such as log odds"
    )
    parser.add_argument("--format", choices=("csv", "json"), default="csv", help="default: csv")


def _backtest(parser: argparse.ArgumentParser) -> None:
    _add_spec_and_data(parser)
    parser.add_argument(
        "--cutoff", metavar="N", type=int, required=True, help="fit on the first N periods only"
    )
    parser.add_argument(
        "--horizons", metavar="N", type=int, nargs="+", required=True, help="periods to forecast"
    )
    parser.add_argument("--plot", metavar="FILE.png", help="draw the forecasts in this file")


def _add_spec_and_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("spec", metavar="SPEC.toml", help="the model and its targets, in TOML")
    parser.add_argument("data", metavar="DATA", help=_DATA)
    parser.add_argument(
        "--format", choices=("table", "json", "csv"), default="table", help="default: table"
    )


def _add_reading_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where DATA is ambiguous")
    group.add_argument("--encoding", metavar="NAME", help="of a text file, such as cp1250")
    group.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    group.add_argument("--date-order", choices=tuple(ORDERS), help="of dates such as 01/02/2024")
    group.add_argument("--as-of", metavar="DATE", help="the day of the export, for [spells]")
