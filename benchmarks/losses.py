"""Coverage of every loss on a confounded, non-linear design, and the RieszBoost simulations."""

from __future__ import annotations

import pandas as pd

from benchmarks.designs import rieszboost
from benchmarks.designs.catalogue import LOSSES
from benchmarks.designs.problem import headline
from examples.simulation import Cell, command_line, conduct
from examples.summaries import judge_coverage, judge_error, names_of, report, summarise, tabulate

REPLICATIONS = 200


def plan() -> list[Cell]:
    cells = []
    for name, problem in LOSSES.items():
        cells += problem.cells(name, "defaults", {2_000: REPLICATIONS})
    for name, problem in (("binary", rieszboost.BINARY), ("shift", rieszboost.CONTINUOUS)):
        cells += problem.cells(f"rieszboost_{name}", "defaults", {rieszboost.ROWS: REPLICATIONS})
    return cells


def judge(summary: pd.DataFrame) -> None:
    in_catalogue = summary["design"].isin(LOSSES)
    losses, published = summary[in_catalogue], summary[~in_catalogue]
    if not losses.empty:
        judge_coverage("the catalogue of losses", losses, 0.92, 0.98)
        outside = losses[~losses["coverage"].between(0.92, 0.98)]
        print(f"Outside that band, by chance or not: {names_of(outside)}")
    if not published.empty:
        judge_coverage("the RieszBoost study", published, 0.93, 1)
        for target, own in published.groupby("target"):
            scale = own["target"].map(rieszboost.PUBLISHED_RMSE)
            judge_error(f"RMSE over RieszBoost's for {target!r}", own, scale, 0.8)
        print("RieszBoost estimates on half of the rows, so using all of them alone gives 0.71.")


def main() -> None:
    options = command_line("losses", __doc__).parse_args()
    cells, records = conduct(plan(), options)
    summary = summarise(tabulate(cells, records))
    report(summary, records, options.output, shown=headline(summary))
    judge(headline(summary))


if __name__ == "__main__":
    main()
