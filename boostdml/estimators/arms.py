"""What a fit tells of the arms that its targets compare: their propensities and their balance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from boostdml.data.sums import total
from boostdml.estimators.split import Split
from boostdml.estimators.view import Debiased
from boostdml.guards.balance import record_arms
from boostdml.notes import Comparison
from objectives.base import Array


def named_propensities(split: Split, has_one_treatment: bool) -> dict[str, Array]:
    """For ``result_.nuisances``. That of a lone 0/1 treatment is just "propensity"."""
    encoder, known = split.points.encoder, split.notes.propensities
    is_alone = has_one_treatment and not split.problem.loss.has_nuisances
    found = {}
    for (column, code), chance in sorted(
        known.items(), key=lambda item: (str(item[0][0]), item[0][1])
    ):
        feature = encoder.features[encoder.names.index(column)]
        codes = {each for name, each in known if name == column}
        if not (is_alone and feature.levels is None and codes == {0, 1}):
            found[f"propensity[{column}={feature.name_of(code)}]"] = chance
        elif code == 1:
            found["propensity"] = chance
    return found


def record_comparisons(split: Split, means: Sequence[Debiased]) -> None:
    points, outputs = split.points, split.problem.loss.output_names
    for each in split.notes.comparisons:
        arm = points.observed[:, points.encoder.names.index(each.column)]
        arms = (arm == np.reshape(each.codes, (2, 1))) * each.rows * split.sample.estimating_weight
        representer = sum(
            np.tensordot(means[source].representer, loading, (1, 0))
            for source, loading in each.sources.items()
        )
        is_read = total(np.count_nonzero(representer, axis=0)) > 0
        output = outputs[int(np.argmax(is_read))]
        weights = _inverse_propensities(split, each, arm)
        if weights is None:
            weights = _implied_weights(np.asarray(representer)[:, is_read], arm == each.codes[1])
        record_arms(each.name, output, points, each.column, arms, weights, split.notes)


def _inverse_propensities(split: Split, comparison: Comparison, arm: Array) -> Array | None:
    """None where they were not learned, or fixed effects do part of the adjusting."""
    chances = [split.notes.propensities.get((comparison.column, c)) for c in comparison.codes]
    if chances[0] is None or chances[1] is None or split.sample.fixed is not None:
        return None
    population = {"all": 1.0, "control": chances[0], "treated": chances[1]}[comparison.among]
    return population / np.where(arm == comparison.codes[1], chances[1], chances[0])


def _implied_weights(representer: Array, is_treated: Array) -> Array:
    """``representer`` is ``(rows, outputs)``. Of several outputs, only its size has a meaning."""
    if representer.shape[1] == 1:
        return representer[:, 0] * np.where(is_treated, 1, -1)
    return np.asarray(np.linalg.norm(representer, axis=1))
