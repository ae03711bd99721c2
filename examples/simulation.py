"""Runs a simulation study: seeded, parallel and resumable.

A study is a list of cells. Each replication of a cell appends one line to
``<output>/<library>.jsonl``, so a stopped run loses only the fits that were under way.
"""

from __future__ import annotations

import argparse
import hashlib
import json
import time
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed, parallel_config
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import boostdml
import objectives
from boostdml.errors import InferenceWarning

Estimate = dict[str, Any]
"""target, method, estimate, std_error, ci_low, ci_high, and the names of its warnings."""
Record = dict[str, Any]
Records = dict[tuple[str, int], Record]
"""By cell name and replication."""


@dataclass(frozen=True)
class Cell:
    """One way of estimating (the arm), on one design, at one size."""

    design: str
    arm: str
    rows: int
    replications: int
    run: Callable[[np.random.Generator, int], list[Estimate]]
    """Draws a table of so many rows, and estimates."""
    truths: Callable[[], Mapping[str, float]]
    """By target. Read only when reporting, so that workers never compute them."""
    library: str = "boostdml"
    """Each library's records have their own file, and outlive changes to the others."""

    @property
    def name(self) -> str:
        return f"{self.design}/{self.arm}/{self.rows}"

    def generator(self, replication: int) -> np.random.Generator:
        # The arm is left out, so that arms are compared on the same tables.
        return np.random.default_rng([zlib.crc32(self.design.encode()), self.rows, replication])


def fit_options(generator: np.random.Generator) -> dict[str, Any]:
    """The estimator's arguments for one quiet, single-threaded, seeded fit."""
    return {"random_state": int(generator.integers(2**31)), "n_jobs": 1, "progress": False}


def estimates_of(model: Any, targets: Iterable[str], **summary: Any) -> list[Estimate]:
    """A fitted model's summary, with its targets named in the order that they were asked for."""
    names = list(targets)
    warned = sorted({type(warning).__name__ for warning in model.result_.warnings})
    table = model.summary(**summary)[["method", "estimate", "std_error", "ci_low", "ci_high"]]
    return [
        {"target": name, **row, "warnings": warned}
        for _, rows in table.groupby("method", sort=False)
        for name, row in zip(names, rows.to_dict("records"), strict=True)
    ]


@cache
def code_version(library: str) -> str:
    """A peer's release, or a digest of our sources, which change between releases."""
    if library != "boostdml":
        return metadata.version(library)
    digest = hashlib.sha256()
    for package in (boostdml, objectives):
        for path in sorted(Path(package.__path__[0]).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def replicate(cell: Cell, replication: int) -> tuple[str, Record]:
    estimates, failure = [], None
    began = time.perf_counter()
    with warnings.catch_warnings():
        # The estimates carry these, and thousands of copies would bury the progress bar.
        warnings.simplefilter("ignore", InferenceWarning)
        try:
            estimates = cell.run(cell.generator(replication), cell.rows)
        except Exception as error:
            failure = f"{type(error).__name__}: {error}"
    return cell.library, {
        "cell": cell.name,
        "replication": replication,
        "seconds": time.perf_counter() - began,
        "failure": failure,
        "estimates": estimates,
    }


def read_records(output: Path) -> Records:
    """The last record of each replication."""
    records = {}
    for path in sorted(output.glob("*.jsonl")):
        for line in path.read_text(encoding="utf-8").splitlines():
            try:
                record = json.loads(line)
            except json.JSONDecodeError:
                # A run was killed in mid-line. That replication is simply still to do.
                continue
            records[record["cell"], record["replication"]] = record
    return records


def append_record(path: Path, record: Record) -> None:
    with path.open("a", encoding="utf-8") as file:
        # The newline comes first, so that a line cut short cannot swallow this one.
        file.write("\n" + json.dumps(record))


def pending(cells: Sequence[Cell], records: Records, *, refresh: bool) -> list[tuple[Cell, int]]:
    """What is left to run, ordered so that every cell advances at the same relative pace."""

    def done(cell: Cell, replication: int) -> bool:
        record = records.get((cell.name, replication))
        return record is not None and (not refresh or record["code"] == code_version(cell.library))

    tasks = [(cell, at) for cell in cells for at in range(cell.replications) if not done(cell, at)]
    return sorted(tasks, key=lambda task: task[1] / task[0].replications)


@contextmanager
def backend(scheduler: str | None) -> Iterator[None]:
    """Processes on this machine, or the workers of a Dask scheduler."""
    if scheduler is None:
        with parallel_config("loky", inner_max_num_threads=1):
            yield
        return
    from dask.distributed import Client

    with Client(scheduler), parallel_config("dask"):
        yield


def run(
    cells: Sequence[Cell],
    output: Path,
    *,
    jobs: int = 1,
    refresh: bool = False,
    scheduler: str | None = None,
) -> None:
    output.mkdir(parents=True, exist_ok=True)
    tasks = pending(cells, read_records(output), refresh=refresh)
    if not tasks:
        return
    versions = {cell.library: code_version(cell.library) for cell in cells}
    with threadpool_limits(1), backend(scheduler):
        parallel = Parallel(jobs, return_as="generator_unordered", batch_size=1)
        finished = parallel(delayed(replicate)(*task) for task in tasks)
        for library, record in tqdm(finished, total=len(tasks), smoothing=0, disable=None):
            append_record(output / f"{library}.jsonl", {**record, "code": versions[library]})


def replication_count(text: str) -> tuple[int | None, int]:
    rows, _, count = text.rpartition("=")
    if int(count) < 0:
        raise ValueError(text)
    return (int(rows) if rows else None), int(count)


def command_line(study: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--jobs", type=int, default=-1, help="fits at a time (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run the fits on this Dask cluster")
    add(
        "--replications",
        nargs="+",
        type=replication_count,
        default=[],
        metavar="[ROWS=]COUNT",
        help="for every cell, or for one size: 400 20000=100",
    )
    add(
        "--only",
        nargs="+",
        metavar="PATTERN",
        help="designs, arms, or patterns for design/arm/rows such as '*/xgboost/500'",
    )
    add("--sizes", nargs="+", type=int, metavar="ROWS", help="keep the cells of these sizes")
    add("--list", action="store_true", help="name the cells, and stop")
    add("--report-only", action="store_true", help="summarise the records, and fit nothing")
    add("--refresh", action="store_true", help="run again what other code recorded")
    add("--output", type=Path, default=Path("output") / study, help="default: %(default)s")
    return parser


def experiment_options(study: str, description: str | None) -> argparse.Namespace:
    """The command line, with ``--quick``. A quick run's records are kept apart."""
    parser = command_line(study, description)
    parser.add_argument("--quick", action="store_true", help="a rough run of about a minute")
    options = parser.parse_args()
    if options.quick:
        options.output /= "quick"
    return options


def can_judge(options: argparse.Namespace) -> bool:
    """Whether an experiment's run is long enough for verdicts. If not, it says so."""
    if options.quick:
        print("These are too few replications to judge coverage by; leave out --quick for that.")
    return not options.quick


def select(cells: Sequence[Cell], options: argparse.Namespace) -> list[Cell]:
    def matches(cell: Cell, pattern: str) -> bool:
        return any(fnmatchcase(name, pattern) for name in (cell.name, cell.design, cell.arm))

    known = "the cells are:\n" + "\n".join(cell.name for cell in cells)
    for pattern in options.only or ():
        if not any(matches(cell, pattern) for cell in cells):
            raise SystemExit(f"no cell matches {pattern!r}; {known}")
    counts = dict(options.replications)
    chosen = [
        replace(cell, replications=counts.get(cell.rows, counts.get(None, cell.replications)))
        for cell in cells
        if any(matches(cell, pattern) for pattern in options.only or ["*"])
        and cell.rows in (options.sizes or [cell.rows])
    ]
    if not chosen:
        raise SystemExit(f"no cell is left at those sizes; {known}")
    return chosen


def conduct(cells: Sequence[Cell], options: argparse.Namespace) -> tuple[list[Cell], Records]:
    """Does what the command line asks, and returns the chosen cells with all their records."""
    cells = select(cells, options)
    if options.list:
        print("\n".join(f"{cell.name}  {cell.replications} replications" for cell in cells))
        raise SystemExit
    if not options.report_only:
        run(
            cells,
            options.output,
            jobs=options.jobs,
            refresh=options.refresh,
            scheduler=options.scheduler,
        )
    libraries = {cell.name: cell.library for cell in cells}
    records = {
        key: each for key, each in read_records(options.output).items() if key[0] in libraries
    }
    if not records:
        raise SystemExit(f"{options.output} holds no record of these cells")
    stale = sum(each["code"] != code_version(libraries[each["cell"]]) for each in records.values())
    if stale:
        print(f"{stale} of {len(records)} records come from other code; --refresh runs them again.")
    return cells, records
