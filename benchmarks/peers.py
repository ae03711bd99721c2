"""Other libraries' answers to the same questions, with their default settings."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from benchmarks.designs.treatments import Observational
from examples.simulation import Estimate


def doubleml_effect(
    design: Observational, table: pd.DataFrame, *, seed: int, threads: int = 1
) -> Estimate:
    return doubleml_table(
        table,
        design.features,
        seed=seed,
        threads=threads,
        is_binary=design.binary,
        is_clustered=design.clustered,
    )


def doubleml_table(
    table: pd.DataFrame,
    names: list[str],
    *,
    seed: int,
    threads: int,
    is_binary: bool = False,
    is_clustered: bool = False,
    score: str = "ATE",
) -> Estimate:
    """DoubleML's interactive regression model with default LightGBM learners, in five folds."""
    import doubleml
    from lightgbm import LGBMClassifier, LGBMRegressor

    # DoubleML hands its learners plain arrays, so text must become indicators.
    features = pd.get_dummies(table[names], dtype=float)
    clusters = ["cluster"] if is_clustered else []
    data = doubleml.DoubleMLData(
        features.join(table[["y", "treated", *clusters]]),
        y_col="y",
        d_cols="treated",
        x_cols=list(features),
        cluster_cols=clusters or None,
        force_all_x_finite="allow-nan",
    )
    settings = {"n_jobs": threads, "verbose": -1, "random_state": seed}
    outcome = (LGBMClassifier if is_binary else LGBMRegressor)(**settings)
    np.random.seed(seed)  # noqa: NPY002 - DoubleML draws its folds from the global generator.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = doubleml.DoubleMLIRM(data, outcome, LGBMClassifier(**settings), score=score).fit()
    low, high = model.confint().to_numpy()[0]
    overlap = any("propensity" in str(each.message).lower() for each in caught)
    return {
        "target": "effect",
        "method": "aipw",
        "estimate": float(model.coef[0]),
        "std_error": float(model.se[0]),
        "ci_low": float(low),
        "ci_high": float(high),
        "warnings": ["propensity"] if overlap else [],
    }
