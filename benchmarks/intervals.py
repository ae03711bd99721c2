"""Coverage where a symmetric normal interval fails: few clusters, weak instruments and gaps."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.designs.problem import Problem, headline
from boostdml import losses, targets
from examples.simulation import Cell, command_line, conduct
from examples.summaries import judge_coverage, report, summarise, tabulate

REPLICATIONS, N_CLUSTERS, ZERO_SHARE = 200, 40, 0.48


def clusters(
    n_treated: int, unevenness: float, generator: np.random.Generator, rows: int
) -> pd.DataFrame:
    """Whole clusters are treated, and half of the noise is shared within a cluster."""
    shares = generator.lognormal(0, unevenness, N_CLUSTERS)
    site = np.repeat(np.arange(N_CLUSTERS), np.ceil(rows * shares / shares.sum()).astype(int))
    x, noise = generator.normal(size=(2, len(site)))
    a = site < n_treated
    y = a + x + generator.normal(size=N_CLUSTERS)[site] + noise
    return pd.DataFrame({"site": site, "x": x, "a": a, "y": y})


def invitations(generator: np.random.Generator, rows: int) -> pd.DataFrame:
    """The invitation raises uptake by about two standard errors at 1,000 rows."""
    x, keen, noise = generator.normal(size=(3, rows))
    z = generator.random(rows) < expit(x / 2)
    a = keen + 0.17 * z > 0.3
    return pd.DataFrame({"x": x, "z": z, "a": a, "y": a + x + 2 * keen + noise / 2})


def spending(generator: np.random.Generator, rows: int) -> pd.DataFrame:
    """Just under half spend nothing, and the others from 50 up."""
    buys = generator.random(rows) > ZERO_SHARE
    return pd.DataFrame({"y": buys * (50 + generator.exponential(50, rows))})


def of_clusters() -> dict[str, Any]:
    asked = {"loss": losses.SquaredError("y"), "target": targets.Effect("a")}
    return asked | {"features": ["x"], "clusters": "site"}


def of_invitations() -> dict[str, Any]:
    loss = losses.Product({"y": losses.SquaredError("y"), "a": losses.Logistic("a")})
    on_y, on_a = (targets.Effect("z", of=targets.Mean(part=part)) for part in ("y", "a"))
    return {"loss": loss, "target": on_y / on_a, "features": ["x"]}


def of_spending() -> dict[str, Any]:
    return {"loss": losses.Distribution("y"), "target": targets.Quantile(0.5), "features": []}


def plan() -> list[Cell]:
    one, median = partial(dict, effect=1.0), 50 + 50 * np.log((1 - ZERO_SHARE) / 0.5)
    problems = {
        "three_treated": (Problem(partial(clusters, 3, 0.0), of_clusters, one), 600),
        "uneven_clusters": (Problem(partial(clusters, 20, 1.2), of_clusters, one), 600),
        "weak_instrument": (Problem(invitations, of_invitations, one), 1_000),
        "median_by_a_gap": (Problem(spending, of_spending, partial(dict, effect=median)), 400),
    }
    return [
        cell
        for name, (problem, rows) in problems.items()
        for cell in problem.cells(name, "defaults", {rows: REPLICATIONS})
    ]


def main() -> None:
    options = command_line("intervals", __doc__).parse_args()
    cells, records = conduct(plan(), options)
    summary = summarise(tabulate(cells, records))
    report(summary, records, options.output, shown=headline(summary))
    judge_coverage("awkward intervals", headline(summary), 0.92, 1)


if __name__ == "__main__":
    main()
