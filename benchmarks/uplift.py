"""``heterogeneity`` where the effect is constant, and where it is not, under confounding.

The cost is the average effect, where no rule can gain if that is constant, and where a rule is
most tempted by noise.

With --data, it also asks on whom the women's e-mail works in Kevin Hillstrom's MineThatData
challenge (2008). The folder holds hillstrom.csv.gz, from github.com/W-Tran/uplift-modelling (MIT).
"""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import boostdml as bd
from benchmarks.designs.effects import FEATURES
from examples.simulation import Cell, Estimate, command_line, conduct, fit_options
from examples.summaries import figures_by_cell, verdict

SLOPES = {"constant": 0.0, "varying": 0.4}
"""Of the effect in the first feature."""
COST = 1.0


def draw(slope: float, generator: np.random.Generator, rows: int) -> pd.DataFrame:
    x = generator.normal(size=(6, rows))
    a, effect = generator.binomial(1, expit(0.6 * x[0] - 0.4 * x[1])), COST + slope * x[0]
    y = x[0] + np.abs(x[1]) + x[2] / 2 + a * effect + generator.normal(size=rows)
    return pd.DataFrame(x.T, columns=FEATURES).assign(a=a, y=y, effect=effect)


def estimate(slope: float, generator: np.random.Generator, rows: int) -> list[Estimate]:
    table, new = draw(slope, generator, rows), draw(slope, generator, 50_000)
    loss, target = bd.losses.SquaredError("y"), bd.targets.Effect("a")
    model = bd.AutoDML(loss, target, FEATURES, **fit_options(generator)).fit(table)
    found = bd.heterogeneity(model, table, cost=COST)
    value, truth = found.rule_value, np.mean(found.rule(new) * (new["effect"] - COST))
    figures = {
        "rejects": found.test["p_value"] < 0.05,
        "rule_value": value["estimate"],
        "true_value": truth,
        "rule_overstated": value["estimate"] - 1.96 * value["std_error"] > truth + 1e-3,
    }
    if slope == 0:
        groups, gain = found.groups, found.gain
        figures["groups_cover"] = np.mean((groups["ci_low"] <= COST) & (groups["ci_high"] >= COST))
        figures["band_holds"] = np.all((gain["ci_low"] <= 0) & (gain["ci_high"] >= 0))
    return [{name: float(each) for name, each in figures.items()}]


def examine_hillstrom(folder: Path) -> None:
    table = pd.read_csv(folder / "hillstrom.csv.gz")
    effect = bd.targets.Effect("segment", levels=("No E-Mail", "Womens E-Mail"))
    model = bd.AutoDML(bd.losses.Logistic("visit"), effect, list(table)[:8], n_jobs=1).fit(table)
    found = bd.heterogeneity(model, table, cost=0.03)
    print(found, found.importance.round(3).to_string(), sep="\n")
    agreement = np.mean((found.rule(table) == "Womens E-Mail") == table["womens"])
    is_found = found.test["p_value"] < 0.01 and found.importance.index[0] == "womens"
    verdict(
        "the e-mail works on buyers of women's goods", is_found and agreement > 0.9, str(found.rule)
    )


def main() -> None:
    parser = command_line("uplift", __doc__)
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    if options.data:
        examine_hillstrom(options.data)
    plan = [
        Cell(name, "defaults", 1_500, 60 if slope else 300, partial(estimate, slope), dict)
        for name, slope in SLOPES.items()
    ]
    figures = figures_by_cell(*conduct(plan, options))
    print(figures.T.to_string(float_format="%.4g"))
    if "constant" in figures.index:
        rejects, value, error = figures.loc["constant", ["rejects", "rule_value", "rule_value_mc"]]
        verdict("a constant effect is rejected in at most 8%", rejects <= 0.08, f"{rejects:.1%}")
        verdict(
            "the rule's value is not too high", value <= 2 * error, f"{value:.4f} ({error:.4f})"
        )


if __name__ == "__main__":
    main()
