"""Odd tables and specs, drawn from a seed: the result is finite, or the error is our own."""

import traceback
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import boostdml as bd
from boostdml import losses, targets
from boostdml.targets import Effect, Mean

LOSSES = [
    losses.SquaredError("y"),
    losses.Logistic("b"),
    losses.Poisson("c", exposure="exposure"),
    losses.Quantile("y", 0.8),
    losses.PseudoOutcome("y", pseudo_weight="exposure"),
    losses.BetaGeometric("n", "b"),
    losses.BetaGeometric("time", "b", entry="c"),
    losses.RLearner("y", "dose", controls=["z"]),
    losses.DRLearner("y", "a", controls=["z"]),
    losses.LogOddsRatio("b", "a", controls=[]),
    losses.LogRelativeRisk("c", "a", controls=["z"]),
    losses.DRIV("y", "b", "a", controls=["z"]),
    losses.Representer(Effect("a")),
    losses.DensityRatio("b"),
    losses.DensityRatio("b", form="squared"),
    losses.Product({"one": losses.SquaredError("y"), "two": losses.Logistic("b")}),
    losses.Custom(lambda theta, row: (theta[:, 0] - row["y"]) ** 2, ["y"], ["mean"]),
]
WRAPPERS = [
    lambda of: of,
    lambda of: Effect("a", of=of),
    lambda of: Effect("a", of=of, scale="ratio", among="treated"),
    lambda of: Effect("g", of=of, levels=("east", "west")),
    lambda of: targets.Shift("x", 0.1, of=of),
    lambda of: targets.AverageDerivative("x", of=of),
    lambda of: targets.Policy("z", "x", of=of),
    lambda of: targets.Projection(["x", "g"], of=of),
    lambda of: of.by("g"),
    lambda of: 1 / of - of**0.5,
]
CHANGES = [
    lambda column: column * 0,
    lambda column: column.iloc[0],
    lambda column: column * 1e-30,
    lambda column: column * 1e30,
    lambda column: column * 1000,
    lambda column: column + 1e12,
    lambda column: column.round(),
    lambda column: column.mask(column.index % 3 == 0),
    lambda column: column.mask(column.index > 0),
    lambda column: column.mask(column.index == 1, 1e9),
    lambda column: column.mask(column.index > 2, 0),
    lambda column: column.mask(column.index > 2, 1),
    lambda column: column.sort_values().to_numpy(),
    lambda column: column > column.median(),
    lambda column: column.astype(str),
    lambda column: column.astype("category"),
    lambda column: column.astype("float32"),
]
SETTINGS = [
    {"weights": "w"},
    {"counts": "n"},
    {"clusters": "site"},
    {"folds": "fold"},
    {"n_folds": 2},
    {"n_repeats": 2},
    {"structure": "linear", "n_folds": 1},
    {"structure": "additive"},
    {"structure": "auto"},
    {"features": []},
    {"method": "one_step"},
    {"hessian": "exact"},
    {"learner": bd.LightGBM(max_rounds=20)},
    {"learner": bd.XGBoost(start="constant", whiten=False, max_rounds=20)},
]


def odd_case(trial, seed):
    random = np.random.default_rng(seed)

    def pick(choices):
        return choices[random.integers(len(choices))]

    table, loss = trial(pick([5, 24, 60, 60, 150]), seed), pick(LOSSES)
    table["time"] = table.c + table.n
    target = Mean(part="two" if isinstance(loss, losses.Product) else None)
    if isinstance(loss, losses.BetaGeometric):
        target = pick([targets.Survival([0, 2, 900]), targets.LifetimeValue(0.3, value="w")])
    settings = {"features": ["x", "g"], "learner": bd.XGBoost(max_rounds=20), "n_folds": 3}
    for _ in range(random.integers(4)):
        settings |= pick(SETTINGS)
    used = [*loss.named_columns(), "x", "z", "a", "w", "n", "site"]
    for column in dict.fromkeys(pick(used) for _ in range(random.integers(3))):
        table[column] = pick(CHANGES)(table[column])
    train = table.sample(frac=0.8, random_state=seed) if random.random() < 0.15 else None
    frame = pl.from_pandas(table) if random.random() < 0.2 else table
    return bd.AutoDML(loss, pick(WRAPPERS)(target), **settings), frame, train


def is_our_own(error):
    """Raised on purpose, and not by a library that was handed something unchecked."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    ours = {"boostdml", "objectives"} & set(Path(last.filename).parts[-4:])
    return bool(ours) and last.line.startswith("raise")


def answer_of(model, frame, train):
    try:
        summary = model.fit(frame, train=train).summary(
            method="all", simultaneous=True, details=True
        )
        predictions = pd.DataFrame(model.predict(frame, raw=True).to_numpy())
    except (ValueError, TypeError) as error:
        if is_our_own(error):
            return None
        raise
    # A method that is not the reported one may leave the range of a root or a logarithm.
    summary = summary[(summary.method == "tml") | summary.estimate.notna()]
    debiased = summary[summary.method != "plugin"]
    assert np.isfinite(summary.estimate).all()
    assert np.isfinite(predictions).all(axis=None)
    assert np.isfinite(debiased.std_error).all()
    assert debiased.p_value.between(0, 1).equals(debiased["null"].notna())
    assert (debiased.ci_low <= debiased.ci_high).all()
    return summary


@pytest.mark.parametrize("batch", range(4))
@pytest.mark.filterwarnings("ignore::boostdml.InferenceWarning")
def test_an_odd_case_gives_finite_numbers_or_a_clear_error(trial, batch):
    answers = [answer_of(*odd_case(trial, seed)) for seed in range(25 * batch, 25 * batch + 25)]
    assert sum(each is not None for each in answers) >= 5
