"""The command line's grammar."""

from __future__ import annotations

import argparse
from typing import NoReturn

from boostdml.cli import commands
from boostdml.estimators.dml.methods import METHODS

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

    about = "fit the model of a spec and print its estimates"
    estimate = subparsers.add_parser("estimate", help=about, description=about, allow_abbrev=False)
    estimate.set_defaults(run=commands.estimate)
    estimate.add_argument("spec", metavar="SPEC.toml", help="the arguments of AutoDML, in TOML")
    estimate.add_argument("data", metavar="DATA", help=_DATA)
    estimate.add_argument(
        "--format", choices=("table", "json", "csv"), default="table", help="default: table"
    )
    estimate.add_argument(
        "--method",
        choices=("all", *METHODS),
        help="the estimates to print (default: those of the spec's method)",
    )
    estimate.add_argument("--save", metavar="MODEL", help="write the fitted model to this file")
    estimate.add_argument("--report", metavar="FILE.html", help="write plots and diagnostics here")
    _add_reading_options(estimate)

    about = "print a saved model's outputs for each row, as CSV"
    predict = subparsers.add_parser("predict", help=about, description=about, allow_abbrev=False)
    predict.set_defaults(run=commands.predict)
    predict.add_argument("model", metavar="MODEL", help="a file written by --save or model.save")
    predict.add_argument("data", metavar="DATA", help=_DATA)
    _add_reading_options(predict)
    return parser


def _add_reading_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where DATA is ambiguous")
    group.add_argument("--encoding", metavar="NAME", help="of a text file, such as cp1250")
    group.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
