"""A search for silent wrong answers: errors beyond 3.5 standard errors, with no warning.

    python -m benchmarks.search --first-seed 5000 --fits 1000
    python -m benchmarks.search --describe 5123

Each seed is one loss, one target, and one table with up to three awkward traits and a known truth.
Warning always would hide every miss, so the search also counts the sound tables that warn. Whether
a table is sound follows from its design, and never from its fit. Once a fault has been fixed, judge
the fix on seeds that have not been seen.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from pprint import pprint

import pandas as pd

import boostdml as bd
from benchmarks.search.cases import case_of
from benchmarks.search.fitting import cell_of, compare, prepare
from benchmarks.search.report import judge_fit, report
from examples.simulation import code_version, read_records, run


def describe(seed: int, output: Path) -> None:
    """Repeats one fit of the search. A refusal or a crash shows its traceback."""
    case = case_of(seed)
    model, table = prepare(case, cell_of(case).generator(0))
    path = output / f"seed_{seed}.csv"
    table.to_csv(path, index=False)
    print(f"{case.label}\nDoubts: {'; '.join(case.doubts()) or 'none, the table is sound'}")
    pprint(case.design)
    pprint(case.arguments() | {"random_state": model.random_state}, width=100, sort_dicts=False)
    print(f"{table.head().to_string()}\nSaved its {len(table):,} rows as {path}.\n")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.InferenceWarning)
        model.fit(table)
    print(pd.DataFrame(compare(model, case.truths())).to_string(index=False))
    for warning in model.result_.warnings:
        print(f"{type(warning).__name__}: {warning}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--first-seed", type=int, default=0, help="default: %(default)s")
    add("--fits", type=int, default=1_000, help="default: %(default)s")
    add("--seeds", type=int, nargs="+", help="these seeds, in place of a range")
    add("--describe", type=int, metavar="SEED", help="show one case, fit it, and save its table")
    add("--jobs", type=int, default=-1, help="fits at a time (default: one for each core)")
    add("--report-only", action="store_true", help="summarise the records, and fit nothing")
    add("--refresh", action="store_true", help="run again what other code recorded")
    add("--output", type=Path, default=Path("output/search"), help="default: %(default)s")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    if options.describe is not None:
        describe(options.describe, options.output)
        return

    seeds = options.seeds or range(options.first_seed, options.first_seed + options.fits)
    cases = [case_of(seed) for seed in seeds]
    cells = [cell_of(case) for case in cases]
    if not options.report_only:
        run(cells, options.output, jobs=options.jobs, refresh=options.refresh)
    records = read_records(options.output)
    done = [
        (case, records[cell.name, 0])
        for case, cell in zip(cases, cells, strict=True)
        if (cell.name, 0) in records
    ]
    if not done:
        raise SystemExit(f"{options.output} holds no record of these seeds")
    if stale := sum(record["code"] != code_version("boostdml") for _, record in done):
        print(f"{stale} of {len(done)} records come from other code; --refresh runs them again.")
    fits = pd.DataFrame([judge_fit(*each) for each in done])
    fits.to_csv(options.output / "fits.csv", index=False, float_format="%.6g")
    report(fits)
    print(f"Saved {options.output / 'fits.csv'}.")


if __name__ == "__main__":
    main()
