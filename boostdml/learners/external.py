"""Cross-fitting with a user's scikit-learn learner."""

from __future__ import annotations

from typing import Any

import numpy as np

from boostdml.data import checks
from boostdml.data.points import Points
from boostdml.data.sample import NO_FOLD, Sample
from boostdml.data.sums import weighted_mean
from boostdml.errors import DataError
from boostdml.learners.engine import Report
from objectives.base import Array


def cross_predict(
    learner: Any,
    role: str,
    points: Points,
    outcome: Array,
    rows: Array | None,
    sample: Sample,
    seed: int,
) -> Array:
    """Held-out predictions for all rows, from fits on the marked ones."""
    from sklearn.base import is_classifier

    classifier = is_classifier(learner)
    if classifier and not checks.is_binary(outcome):
        raise ValueError(f"the learner of {role} is a classifier, but its outcome is not 0/1")
    if classifier and not hasattr(learner, "predict_proba"):
        raise ValueError(f"the learner of {role} has no predict_proba; give one that has")
    matrix = _one_hot(points)
    usable = (sample.learning_weight > 0) & (True if rows is None else rows)
    keyword = _weight_keyword(learner, role) if np.ptp(sample.weight[usable]) > 1e-12 else None
    apart = sample.fold == NO_FOLD
    predictions = np.zeros(sample.n_rows)
    for fold in range(sample.n_folds):
        training, wanted = usable & (sample.fold != fold), apart | (sample.fold == fold)
        if not wanted.any():
            continue
        weights = {} if keyword is None else {keyword: sample.weight[training]}
        known = outcome[training].astype(int) if classifier else outcome[training]
        fitted = _seeded(learner, seed).fit(matrix[training], known, **weights)
        if classifier:
            values = fitted.predict_proba(matrix[wanted]) @ np.asarray(fitted.classes_, dtype=float)
        else:
            values = np.ravel(fitted.predict(matrix[wanted]))
        predictions[wanted] += values / np.where(apart[wanted], sample.n_folds, 1)
    if not np.isfinite(predictions).all():
        count = np.count_nonzero(~np.isfinite(predictions))
        raise DataError(f"the learner of {role} predicted NaN or infinity in {count:,} rows")
    return predictions


def report_of(outcome: Array, predictions: Array, weight: Array) -> Report:
    """By the loss that our own engine would have used, so that the two can be compared."""

    def loss(mean: Array) -> float:
        if not checks.is_binary(outcome):
            return float(weighted_mean((outcome - mean) ** 2 / 2, weight))
        chance = np.where(outcome == 1, mean, 1 - mean)
        return float(weighted_mean(-np.log(chance.clip(1e-12, 1)), weight))

    return Report(loss(predictions), loss(weighted_mean(outcome, weight)), penalty="supplied")


def _one_hot(points: Points) -> Array:
    columns = [
        values[:, None] == np.arange(levels) if levels else values[:, None]
        for values, levels in zip(points.observed.T, points.encoder.n_levels, strict=True)
    ]
    return np.hstack(columns, dtype=float) if columns else np.zeros((len(points), 1))


def _seeded(learner: Any, seed: int) -> Any:
    from sklearn.base import clone

    copy = clone(learner)
    unseeded = [
        name
        for name, value in copy.get_params().items()
        if name.split("__")[-1] == "random_state" and value is None
    ]
    return copy.set_params(**dict.fromkeys(unseeded, seed))


def _weight_keyword(learner: Any, role: str) -> str:
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    if isinstance(learner, Pipeline):
        name, last = learner.steps[-1]
        return f"{name}__{_weight_keyword(last, role)}"
    # A search passes its keywords on to the estimator inside it.
    if hasattr(learner, "refit") and hasattr(learner, "estimator"):
        return _weight_keyword(learner.estimator, role)
    if not has_fit_parameter(learner, "sample_weight"):
        raise ValueError(
            f"the learner of {role}, {type(learner).__name__}, cannot take sample_weight, so it "
            "would ignore the weights or counts; choose one that can, or leave it to boostdml"
        )
    return "sample_weight"
