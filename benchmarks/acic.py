"""The effect on the treated in the ACIC 2016 tables, with default settings, beside the entrants.

The tables are those of the 2016 Atlantic Causal Inference Conference competition (Dorie, Hill,
Shalit, Scott and Cervone, Statistical Science 34, 2019): real features, with a simulated treatment
and outcome. They and the entrants' answers come from github.com/vdorie/aciccomp (GPL 2 or later),
and are not distributed with the project. --data names a folder that holds:

  acic2016_features.csv.gz  x_1 to x_58, for 4,802 rows
  acic2016_outcomes.csv.gz  setting, z, y, mu0, mu1: one table a setting, in the features' order
  acic2016_entrants.csv     method, setting, estimate, low, high

As in the competition, the truth is the mean of mu1 - mu0 over a table's own treated rows, so our
interval is that of population="sample". Each row's effect is judged against its own mu1 - mu0.
"""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import boostdml as bd
from benchmarks.rows import row_figures
from examples.simulation import Cell, Estimate, command_line, conduct, estimates_of
from examples.summaries import tabulate, verdict

LARGEST_RMSE = 0.008


def estimate(
    features: pd.DataFrame, outcomes: pd.DataFrame, generator: np.random.Generator, rows: int
) -> list[Estimate]:
    table = features.assign(z=outcomes["z"].to_numpy(), y=outcomes["y"].to_numpy())
    loss, target = bd.losses.SquaredError("y"), bd.targets.Effect("z", among="treated")
    model = bd.AutoDML(loss, target, list(features), n_jobs=1, progress=False)
    (found,) = estimates_of(model.fit(table), ["treated"], population="sample")
    truth = pd.Series((outcomes["mu1"] - outcomes["mu0"]).to_numpy(), table.index)
    return [
        found | {f"row_{name}": each for name, each in row_figures(model, table, truth).items()}
    ]


def truths(outcomes: pd.DataFrame) -> dict[str, float]:
    treated = outcomes[outcomes["z"] == 1]
    return {"treated": float((treated["mu1"] - treated["mu0"]).mean())}


def scores(answers: pd.DataFrame) -> pd.DataFrame:
    """By method, in standard deviations of y. A missing interval counts against coverage."""
    error = (answers["estimate"] - answers["truth"]) / answers["spread"]
    methods = answers.assign(
        error=error,
        squared=error**2,
        covered=answers["truth"].between(answers["low"], answers["high"]),
        length=(answers["high"] - answers["low"]) / answers["spread"],
    ).groupby("method")
    figures = {
        "tables": methods["error"].count(),
        "bias": methods["error"].mean(),
        "rmse": np.sqrt(methods["squared"].mean()),
        "coverage": methods["covered"].mean(),
        "length": methods["length"].mean(),
    }
    return pd.DataFrame(figures).sort_values("rmse")


def main() -> None:
    parser = command_line("acic", __doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER")
    options = parser.parse_args()
    if options.replications:
        parser.error("each table is fitted once; choose tables as in --only setting_1 setting_2")
    features, outcomes, entrants = (
        pd.read_csv(options.data / f"acic2016_{name}")
        for name in ("features.csv.gz", "outcomes.csv.gz", "entrants.csv")
    )
    tables = {f"setting_{setting}": own for setting, own in outcomes.groupby("setting")}
    plan = [
        Cell(name, "defaults", len(own), 1, partial(estimate, features, own), partial(truths, own))
        for name, own in tables.items()
    ]
    cells, records = conduct(plan, options)

    fits = tabulate(cells, records).rename(columns={"ci_low": "low", "ci_high": "high"})
    fits = fits.assign(method="boostdml", spread=[tables[name]["y"].std() for name in fits.design])
    entrants = entrants.assign(design="setting_" + entrants["setting"].astype(str))
    # The entrants are scored on just the tables that have been fitted.
    entrants = entrants.merge(fits[["design", "truth", "spread"]], on="design")
    summary = scores(pd.concat([fits, entrants], ignore_index=True))
    summary.to_csv(options.output / "summary.csv", float_format="%.6g")
    print(summary.to_string(float_format="%.4f"))
    warned, seconds = fits["warnings"].map(bool).sum(), fits["seconds"].median()
    print(f"{warned} of our {len(fits)} fits warned. The median took {seconds:.1f} s.")
    for record in records.values():
        if record["failure"]:
            print(f"{record['cell']} failed: {record['failure']}")
    rmse, finished = summary.loc["boostdml", ["rmse", "tables"]]
    verdict(
        f"the RMSE over all {len(tables)} tables is at most {LARGEST_RMSE}",
        rmse <= LARGEST_RMSE and finished == len(tables),
        f"{rmse:.4f} over {finished:.0f}",
    )
    coverage, length = summary.loc["boostdml", ["coverage", "length"]]
    verdict(
        "the sample's interval covers 92%, with a length under 0.032",
        coverage >= 0.92 and length < 0.032,
        f"{coverage:.1%}, {length:.4f}",
    )
    error, plain = np.sqrt(fits[["row_squared_error", "row_without_interval"]]).mean()
    verdict(
        "the RMSE of row effects is at most 0.58", error <= 0.58, f"{error:.3f}, from {plain:.3f}"
    )
    coverage, length = fits[["row_coverage", "row_length"]].mean()
    verdict(
        "row intervals cover 90%, with a length of at most 5 errors",
        coverage >= 0.9 and length <= 5 * error,
        f"{coverage:.1%}, {length / error:.2f}",
    )


if __name__ == "__main__":
    main()
