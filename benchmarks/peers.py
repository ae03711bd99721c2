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
    """DoubleML's interactive regression model with default LightGBM learners, in five folds."""
    import doubleml
    from lightgbm import LGBMClassifier, LGBMRegressor

    # DoubleML hands its learners plain arrays, so text must become indicators.
    features = pd.get_dummies(table[design.features], dtype=float)
    clusters = ["cluster"] if design.clustered else []
    data = doubleml.DoubleMLData(
        features.join(table[["y", "treated", *clusters]]),
        y_col="y",
        d_cols="treated",
        x_cols=list(features),
        cluster_cols=clusters or None,
        force_all_x_finite="allow-nan",
    )
    settings = {"n_jobs": threads, "verbose": -1, "random_state": seed}
    outcome = (LGBMClassifier if design.binary else LGBMRegressor)(**settings)
    np.random.seed(seed)  # noqa: NPY002 - DoubleML draws its folds from the global generator.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = doubleml.DoubleMLIRM(data, outcome, LGBMClassifier(**settings)).fit()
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
