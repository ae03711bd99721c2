"""Whether the bounds hold the truth, when a confounder of known strength is hidden.

Each design has one observed feature, a treatment and a hidden coin, all of two values. Its strength
is therefore a finite sum, which is taken here with none of the code under study.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit

import boostdml as bd
from examples.populations import Array
from examples.simulation import Cell, Estimate, command_line, conduct, estimates_of, fit_options
from examples.subscribers import survival
from examples.summaries import report, summarise, tabulate, verdict

PERIODS = 6
X, HIDDEN, TREATED = np.array(list(product((0.0, 1.0), repeat=3))).T
"""The eight kinds of row."""
PROPENSITY = expit(0.6 * X + 1.2 * HIDDEN - 0.9)
MASS = np.where(TREATED, PROPENSITY, 1 - PROPENSITY) / 4
SHORT = np.column_stack([np.ones(8), X, TREATED])
LONG = np.column_stack([SHORT, HIDDEN])
FLIPPED = np.arange(8) ^ 1
"""Each kind's twin under the other treatment."""
SEEN = (2 * X + TREATED).astype(int)


class Normal:
    """An outcome with unit noise around its mean. Scores are ``(kinds, outputs)``."""

    loss = bd.losses.SquaredError("y")
    target = bd.targets.Effect("treated")
    scores = (0.5 * TREATED + X + 0.8 * HIDDEN)[:, None]

    def columns(self, generator: np.random.Generator, kind: Array) -> dict[str, Array]:
        return {"y": generator.normal(self.scores[kind, 0])}

    def outcomes(self, scores: Array) -> tuple[Array, Array]:
        """Each outcome's chance and loss. Two of them give the mean of a quadratic exactly."""
        outcome = self.scores + np.array([-1.0, 1.0])
        return np.full((8, 2), 0.5), (outcome - scores) ** 2 / 2

    def value(self, scores: Array) -> Array:
        return scores[:, 0]


class Spells:
    """Beta-geometric times, censored after the last period."""

    loss = bd.losses.BetaGeometric("time", "event")
    target = bd.targets.Effect("treated", of=bd.targets.Survival(PERIODS))
    scores = np.column_stack([0.3 * X - 0.3 * TREATED + 0.7 * HIDDEN - 0.6, 0.8 - 0.3 * X])

    def columns(self, generator: np.random.Generator, kind: Array) -> dict[str, Array]:
        below = self._chances(self.scores).cumsum(axis=1)[kind, :-1]
        time = 1 + np.sum(generator.random((len(kind), 1)) > below, axis=1)
        return {"time": time.clip(max=PERIODS), "event": time <= PERIODS}

    def outcomes(self, scores: Array) -> tuple[Array, Array]:
        return self._chances(self.scores), -np.log(self._chances(scores))

    def value(self, scores: Array) -> Array:
        return survival(*scores.T, PERIODS)

    def _chances(self, scores: Array) -> Array:
        staying = np.column_stack([survival(*scores.T, each) for each in range(PERIODS + 1)])
        return -np.diff(staying, append=0)


def slopes(function: Callable[[Array], Array], scores: Array) -> Array:
    """By central differences in each output, along a new last axis."""
    steps = 1e-4 * np.eye(scores.shape[1])
    return np.stack([function(scores + h) - function(scores - h) for h in steps], axis=-1) / 2e-4


@dataclass(frozen=True)
class Confounded:
    law: Normal | Spells

    def draw(self, generator: np.random.Generator, rows: int) -> pd.DataFrame:
        kind = generator.choice(8, rows, p=MASS)
        seen = {"x": X[kind], "treated": TREATED[kind]}
        return pd.DataFrame(seen | self.law.columns(generator, kind))

    def arguments(self) -> dict[str, Any]:
        law = self.law
        return {"loss": law.loss, "target": law.target, "features": ["x"], "structure": "additive"}

    def truth(self) -> float:
        return float(self._contrast() @ self.law.value(self.law.scores))

    def strength(self) -> dict[str, float]:
        """The two shares as they are defined, with norms taken at the model without the coin."""
        law, short = self.law, self._short_scores()
        chance = law.outcomes(short)[0]

        def gradients(scores: Array) -> Array:
            return slopes(lambda each: law.outcomes(each)[1], scores)

        hessian = np.einsum("k,ky,kyij->kij", MASS, chance, slopes(gradients, short))
        spread = np.einsum("k,ky,kyi,kyj->kij", MASS, chance, *[gradients(short)] * 2)
        cells = ((hessian[own].sum(0), spread[own].sum(0)) for own in np.eye(4)[SEEN].T > 0)
        noise = sum(
            MASS[at == SEEN].sum() * np.trace(np.linalg.solve(*each))
            for at, each in enumerate(cells)
        )
        gap = law.scores - short
        linear = self._contrast()[:, None] * slopes(law.value, short)

        def squared_norm(design: Array) -> float:
            right = (design.T @ linear).ravel()
            gram = np.einsum("ka,kij,kb->aibj", design, hessian, design).reshape(len(right), -1)
            return float(right @ np.linalg.solve(gram, right))

        return {
            "model_share": float(np.einsum("ki,kij,kj", gap, hessian, gap) / noise),
            "representer_share": 1 - squared_norm(SHORT) / squared_norm(LONG),
        }

    def _contrast(self) -> Array:
        return (MASS + MASS[FLIPPED]) * (2 * TREATED - 1)

    def _short_scores(self) -> Array:
        def risk(coefficients: Array) -> float:
            chance, loss = self.law.outcomes(SHORT @ coefficients.reshape(3, -1))
            return float(MASS @ np.sum(chance * loss, axis=1))

        start = np.linalg.lstsq(SHORT, self.law.scores)[0].ravel()
        return SHORT @ minimize(risk, start, tol=1e-8).x.reshape(3, -1)


CONFOUNDED = {"squared_error": Confounded(Normal()), "beta_geometric": Confounded(Spells())}


def estimate(
    design: Confounded, strength: dict[str, float], generator: np.random.Generator, rows: int
) -> list[Estimate]:
    table = design.draw(generator, rows)
    model = bd.AutoDML(**design.arguments() | fit_options(generator)).fit(table)
    (naive,), bounds = estimates_of(model, ["effect"]), model.sensitivity(**strength).iloc[0]
    return [
        naive | {"method": "unadjusted"},
        naive
        | {"method": "bounds", "ci_low": bounds["bound_low"], "ci_high": bounds["bound_high"]},
        naive | {"method": "interval", "ci_low": bounds["ci_low"], "ci_high": bounds["ci_high"]},
    ]


def plan() -> list[Cell]:
    return [
        Cell(
            name,
            "xgboost",
            4_000,
            200,
            partial(estimate, each, each.strength()),
            partial(dict, effect=each.truth()),
        )
        for name, each in CONFOUNDED.items()
    ]


def main() -> None:
    options = command_line("sensitivity", __doc__).parse_args()
    cells, records = conduct(plan(), options)
    summary = summarise(tabulate(cells, records))
    report(summary, records, options.output, shown=summary)
    print("One hidden coin all but attains the bound, so the truth lies at the bounds' very edge.")
    for cell in summary.query("method == 'interval'").itertuples():
        shares = ", ".join(f"{k} {v:.3f}" for k, v in CONFOUNDED[cell.design].strength().items())
        verdict(
            f"for {cell.design}, the interval around the bounds covers at least 93%",
            cell.coverage >= 0.93,
            f"{cell.coverage:.1%} ({cell.coverage_mc:.1%}) at {shares}",
        )


if __name__ == "__main__":
    main()
