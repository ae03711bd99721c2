"""How often the band of ``Curve`` or ``along`` holds the whole true curve, under confounding.

With --data, it also sets the curve of employment against hours of Job Corps training beside that of
Colangelo and Lee (2025). The folder holds jobcorps_hours.csv.gz and jobcorps_hours_reference.csv,
from github.com/KColangelo/Double-ML-Continuous-Treatment (MIT).
"""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import boostdml as bd
from benchmarks.designs.effects import CURVE_DESIGNS, FEATURES
from examples.simulation import Cell, Estimate, command_line, conduct, fit_options
from examples.summaries import figures_by_cell, verdict

WITH_CORNERS = ("kinked_dose", "bent_effect")


def estimate(name: str, generator: np.random.Generator, rows: int) -> list[Estimate]:
    draw, target, true_curve = CURVE_DESIGNS[name]
    table = draw(generator, rows)
    model = bd.AutoDML(bd.losses.SquaredError("y"), target, FEATURES, **fit_options(generator))
    band, points = model.fit(table).summary(simultaneous=True, details=True), model.summary()
    truth = true_curve(band[target.column])
    figures = {
        "band": truth.between(band["ci_low"], band["ci_high"]).all(),
        "points": truth.between(points["ci_low"], points["ci_high"]).mean(),
        "squared_error": np.mean((band["estimate"] - truth) ** 2),
        "variance": np.mean(band["std_error"] ** 2),
        "width": np.mean(band["ci_high"] - band["ci_low"]),
        "warned": bool(model.result_.warnings),
    }
    return [{name: float(each) for name, each in figures.items()}]


def compare_job_corps(folder: Path) -> None:
    table = pd.read_csv(folder / "jobcorps_hours.csv.gz")
    published = pd.read_csv(folder / "jobcorps_hours_reference.csv")
    target = bd.targets.Curve("d", at=sorted(set(published["t"])))
    features = [name for name in table if name not in ("y", "d")]
    model = bd.AutoDML(bd.losses.SquaredError("y"), target, features, n_jobs=1).fit(table)
    ours = published["t"].map(model.summary(details=True).set_index("d")["estimate"])
    is_inside = (ours - published["beta"]).abs() <= 1.96 * published["se"]
    for learner, own in is_inside.groupby(published["learner"]):
        claim = f"Job Corps: nine doses in ten are inside the intervals of {learner}"
        verdict(claim, own.mean() >= 0.9, f"{own.sum()} of {len(own)}")


def main() -> None:
    parser = command_line("curves", __doc__)
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    if options.data:
        compare_job_corps(options.data)
    plan = [
        Cell(
            name,
            "defaults",
            2_000,
            200 if name in WITH_CORNERS else 60,
            partial(estimate, name),
            dict,
        )
        for name in CURVE_DESIGNS
    ]
    figures = figures_by_cell(*conduct(plan, options))
    print(figures.to_string(float_format="%.4g"))
    for name, share in figures["band"].items():
        verdict(f"{name}: the band holds in at least 90% of runs", share >= 0.9, f"{share:.1%}")


if __name__ == "__main__":
    main()
