"""Quantile effects at five levels, on confounded tables of 2,000 rows.

The arm "doubleml" is DoubleML's quantile effects with default LightGBM learners, on the same
tables. With --data, it also sets the 401(k) effects beside those that DoubleML's authors published.
"""

from __future__ import annotations

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import boostdml as bd
from benchmarks.designs.quantiles import FEATURES, LEVELS, OUTCOMES, table_of, true_effects
from boostdml.targets import Effect, Quantile
from examples.simulation import Cell, Estimate, command_line, conduct, fit_options
from examples.summaries import figures_by_cell, verdict

ROWS = 2_000
RUNS = {"skewed": 200, "lifetimes": 40}
PUBLISHED = pd.DataFrame(
    {"published": [1210, 1000, 4601, 12410, 21550], "its_error": [486, 245, 448, 1018, 2279]}
)
"""From the notebook on quantile effects in DoubleML's documentation."""


def _figures(design: str, estimate: np.ndarray, ends: np.ndarray) -> dict[str, float]:
    truth = true_effects(design)
    covers = (ends[:, 0] <= truth) & (truth <= ends[:, 1])
    return {
        "covers": float(covers.mean()),
        "squared_error": float(np.mean((estimate - truth) ** 2)),
        "length": float(np.mean(ends[:, 1] - ends[:, 0])),
    } | {f"covers {level}": float(each) for level, each in zip(LEVELS, covers, strict=True)}


def ours(design: str, generator: np.random.Generator, rows: int) -> list[Estimate]:
    table = table_of(design, generator, rows)
    loss = bd.losses.Hazard("y", "event") if "event" in table else bd.losses.Distribution("y")
    target = Effect("a", of=Quantile(LEVELS))
    model = bd.AutoDML(loss, target, FEATURES, **fit_options(generator)).fit(table)
    found, band = (model.summary(simultaneous=each) for each in (False, True))
    holds = pd.Series(true_effects(design)).between(band["ci_low"], band["ci_high"]).all()
    return [
        _figures(design, found["estimate"].to_numpy(), found[["ci_low", "ci_high"]].to_numpy())
        | {"band": float(holds), "warned": float(bool(model.result_.warnings))}
    ]


def peer(design: str, generator: np.random.Generator, rows: int) -> list[Estimate]:
    from doubleml import DoubleMLData, DoubleMLQTE
    from lightgbm import LGBMClassifier

    data = DoubleMLData(table_of(design, generator, rows), "y", "a", FEATURES)
    learner = LGBMClassifier(n_jobs=1, verbose=-1, random_state=0)
    np.random.seed(int(generator.integers(2**31)))  # noqa: NPY002 - DoubleML draws its folds so.
    with warnings.catch_warnings(action="ignore"):
        model = DoubleMLQTE(data, learner, learner, quantiles=LEVELS).fit()
    return [_figures(design, model.coef, model.confint().to_numpy())]


def compare_pensions(folder: Path) -> None:
    features = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
    model = bd.AutoDML(
        bd.losses.Distribution("net_tfa"), Effect("e401", of=Quantile(LEVELS)), features
    )
    found = model.fit(pd.read_csv(folder / "sipp1991_401k.csv")).summary()
    found = found[["target", "estimate", "std_error"]].join(PUBLISHED)
    print(found.to_string(float_format="%.0f"))
    near = int(((found["estimate"] - found["published"]).abs() <= found["its_error"]).sum())
    verdict("401(k): four levels are within a published error", near >= 4, f"{near} of 5")


def main() -> None:
    parser = command_line("quantiles", __doc__)
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    if options.data:
        compare_pensions(options.data)
    plan = [
        Cell(name, "defaults", ROWS, RUNS.get(name, 100), partial(ours, name), dict)
        for name in OUTCOMES
    ]
    plan.append(Cell("skewed", "doubleml", ROWS, 30, partial(peer, "skewed"), dict, "doubleml"))
    cells, records = conduct(plan, options)
    found = {}
    for cell in cells:
        if own := {key: each for key, each in records.items() if key[0] == cell.name}:
            found[f"{cell.design}/{cell.arm}"] = figures_by_cell([cell], own).iloc[0]
    print(pd.DataFrame(found).to_string(float_format="%.4g"))
    if (skewed := found.get("skewed/defaults")) is not None:
        share = skewed["covers"]
        verdict("skewed: coverage is 92% to 98%", 0.92 <= share <= 0.98, f"{share:.1%}")


if __name__ == "__main__":
    main()
