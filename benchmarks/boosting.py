"""Plain boosting: the cost of our objectives, BoostedModel beside gbnet, and vector leaves.

Times are medians on one thread, so run this on an idle machine. A held-out loss is the excess over
that of the true model, on fresh rows. gbnet needs PyTorch, and is left out unless it is installed.
Vector leaves under an additive structure need XGBoost 3.4, and are left out before it.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from itertools import product
from typing import Any

import lightgbm
import numpy as np
import pandas as pd
import xgboost
from threadpoolctl import threadpool_limits

import objectives
from benchmarks.designs.survival import wide_subscribers
from examples.populations import Array
from examples.subscribers import PAPER, Subscribers
from examples.summaries import verdict

DESIGNS = {"paper": PAPER, "wide": wide_subscribers(72)}
SIZES = (2_000, 10_000, 100_000)
FRESH_ROWS = 50_000
ROUNDS = 100
Predict = Callable[[Array], Array]


def seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    found = call()
    return time.process_time() - began, found


def boost_squared_error(library: str, is_ours: bool, x: Array, y: Array) -> None:
    """With the library's default trees, and including its binning of the table."""
    loss = objectives.SquaredError(y)
    if library == "xgboost":
        own = loss.xgboost_parameters() if is_ours else {}
        gradients = loss.for_xgboost() if is_ours else None
        xgboost.train({"nthread": 1} | own, xgboost.DMatrix(x, y, nthread=1), ROUNDS, obj=gradients)
    else:
        own = loss.lightgbm_parameters() | {"objective": loss.for_lightgbm()} if is_ours else {}
        lightgbm.train({"num_threads": 1, "verbose": -1} | own, lightgbm.Dataset(x, y), ROUNDS)


def overhead(repeats: int) -> None:
    for library, n_features in product(("xgboost", "lightgbm"), (5, 20)):
        random = np.random.default_rng(0)
        x = random.uniform(-1, 1, (100_000, n_features))
        y = np.sin(3 * x[:, 0]) + x[:, 1] * x[:, 2] + random.normal(size=len(x))
        calls = [partial(boost_squared_error, library, is_ours, x, y) for is_ours in (False, True)]
        native, ours = np.median([[seconds(c)[0] for c in calls] for _ in range(repeats)], axis=0)
        claim = f"squared error in {library}, {n_features} features: at most 1.3 times its own"
        verdict(claim, ours <= 1.3 * native, f"{ours:.2f} s / {native:.2f} s = {ours / native:.2f}")


def fit_ours(x: Array, y: pd.DataFrame, **options: Any) -> Predict:
    return objectives.BoostedModel(objectives.BetaGeometric, n_jobs=1, **options).fit(x, y).predict


def fit_gbnet(x: Array, y: pd.DataFrame) -> Predict:
    from gbnet.models.survival.discrete_survival import BetaSurvivalModel

    model = BetaSurvivalModel().fit(x, {name: y[name].to_numpy() for name in y})
    return lambda new: model.model_(xgboost.DMatrix(new)).detach().numpy()


def arms() -> dict[str, Callable[[Array, pd.DataFrame], Predict]]:
    vectors = {"multi_strategy": "multi_output_tree"}
    found: dict[str, Any] = {
        "xgboost": fit_ours,
        "lightgbm": partial(fit_ours, learner="lightgbm"),
        "vector leaves": partial(fit_ours, parameters=vectors),
    }
    if tuple(map(int, xgboost.__version__.split(".")[:2])) >= (3, 4):
        found["additive"] = partial(fit_ours, structure="additive")
        found["additive, vector leaves"] = partial(found["additive"], parameters=vectors)
    return found | ({"gbnet": fit_gbnet} if find_spec("gbnet") else {})


def compare(design: Subscribers, rows: int, seed: int) -> Iterator[dict[str, Any]]:
    random = np.random.default_rng([rows, seed])
    table, fresh = design.draw(random, rows), design.draw(random, FRESH_ROWS)
    x, new = (each[design.features].to_numpy(float) for each in (table, fresh))
    loss = objectives.BetaGeometric(fresh["time"], fresh["event"])
    least = loss.mean_value(np.column_stack(design.log_shapes(new.T[:-1], new.T[-1])))
    for arm, fit in arms().items():
        took, predict = seconds(partial(fit, x, table[["time", "event"]]))
        yield {"arm": arm, "seconds": took, "excess_loss": loss.mean_value(predict(new)) - least}


def beta_geometric(repeats: int) -> None:
    # The first fit of each arm pays for its imports.
    list(compare(PAPER, 200, seed=0))
    runs = pd.DataFrame(
        {"design": name, "rows": rows} | each
        for name, rows, seed in product(DESIGNS, SIZES, range(repeats))
        for each in compare(DESIGNS[name], rows, seed)
    )
    summary = runs.groupby(["design", "rows", "arm"], sort=False).agg(
        seconds=("seconds", "median"),
        excess_loss=("excess_loss", "mean"),
        its_error=("excess_loss", "sem"),
    )
    print(summary.to_string(float_format="%.4f"))
    for name, rows in product(DESIGNS, SIZES) if "gbnet" in arms() else ():
        ratio = summary.loc[name, rows, "xgboost"] / summary.loc[name, rows, "gbnet"]
        verdict(
            f"{name} at {rows:,} rows beats gbnet's loss in no more time",
            ratio["excess_loss"] < 1 and ratio["seconds"] <= 1,
            f"{ratio['excess_loss']:.2f} of its excess loss, in {ratio['seconds']:.2f} of its time",
        )


def main() -> None:
    parts = {"overhead": overhead, "beta_geometric": beta_geometric}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    with threadpool_limits(1):
        for name in [options.only] if options.only else parts:
            parts[name](options.repeats)


if __name__ == "__main__":
    main()
