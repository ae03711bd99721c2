"""How often the band of ``Curve`` or ``along`` holds the whole true curve, under confounding."""

from __future__ import annotations

from functools import partial

import numpy as np

import boostdml as bd
from benchmarks.designs.effects import CURVE_DESIGNS, FEATURES
from examples.simulation import Cell, Estimate, command_line, conduct, fit_options
from examples.summaries import figures_by_cell, verdict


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


def main() -> None:
    plan = [
        Cell(name, "defaults", 2_000, 200, partial(estimate, name), dict) for name in CURVE_DESIGNS
    ]
    figures = figures_by_cell(*conduct(plan, command_line("curves", __doc__).parse_args()))
    print(figures.to_string(float_format="%.4g"))
    for name, share in figures["band"].items():
        verdict(f"{name}: the band holds in at least 90% of runs", share >= 0.9, f"{share:.1%}")


if __name__ == "__main__":
    main()
