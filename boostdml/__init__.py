"""Debiased inference with gradient boosting: name a loss and a target, get an interval."""

from boostdml import losses, targets
from boostdml.backtesting import backtest
from boostdml.data.spells import periods_from_dates, rows_from_cohorts
from boostdml.errors import (
    ConvergenceWarning,
    DataError,
    InferenceWarning,
    InfluenceWarning,
    ModelWarning,
    OverlapWarning,
)
from boostdml.estimators.autodml import AutoDML
from boostdml.estimators.autosieve import AutoSieve
from boostdml.learners.trees.config import LightGBM, XGBoost
from boostdml.panels.estimator import DifferenceInDifferences
from boostdml.plots.survival import plot_backtest
from boostdml.saving import load
from boostdml.uplift.analysis import heterogeneity

__all__ = [
    "AutoDML",
    "AutoSieve",
    "ConvergenceWarning",
    "DataError",
    "DifferenceInDifferences",
    "InferenceWarning",
    "InfluenceWarning",
    "LightGBM",
    "ModelWarning",
    "OverlapWarning",
    "XGBoost",
    "backtest",
    "heterogeneity",
    "load",
    "losses",
    "periods_from_dates",
    "plot_backtest",
    "rows_from_cohorts",
    "targets",
]
