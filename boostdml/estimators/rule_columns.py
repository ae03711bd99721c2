"""Which of the columns that a policy's rule reads join the features.

A rule gains by what its columns say about the outcome, which a model without them cannot know.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from boostdml.data.features import FEW_AT_VALUE, Feature, refuse_identifier
from boostdml.data.sample import Sample
from boostdml.data.sums import gather, total
from boostdml.guards.arms import few_values
from boostdml.losses.base import Loss
from boostdml.targets.scope import RuleReading
from objectives.base import Array

_TRACKS = 0.5
"""The correlation above which a column of doses may have been computed from the dose."""


def rule_columns(
    readings: Iterable[RuleReading], loss: Loss, sample: Sample
) -> tuple[set[str], set[str]]:
    """Those that join, and those that tell the model nothing new. Any other stays unseen."""
    joining, known = set(), set()
    # The loss's columns would leak the outcome. A rule that takes the whole table names none.
    for reading in (each for each in readings if not each.is_whole_table):
        for name in (name for name in reading.names if name not in loss.own_columns()):
            if not _can_be_feature(name, sample):
                continue
            if not reading.is_named:
                joining.add(name)
                continue
            feature, live = Feature.learn(sample.table, reading.column), sample.weight > 0
            given = feature.encode(sample.table)[live]
            chosen = feature.encode_setting(reading.chosen, sample.n_rows)[live]
            if _is_function_of(chosen, given):
                known.add(name)
            elif not _is_made_from(chosen, given, sample.weight[live]):
                joining.add(name)
    return joining, known


def _can_be_feature(name: str, sample: Sample) -> bool:
    try:
        refuse_identifier(sample.table, name, sample.count)
        Feature.learn(sample.table, name).encode(sample.table)
    except ValueError:
        return False
    return True


def _is_function_of(chosen: Array, given: Array) -> bool:
    """Whether the choices follow from the observed values alone, as a capped dose does."""
    order = np.argsort(given, kind="stable")
    gaps, steps = np.diff(given[order]), np.diff(chosen[order])
    if total(np.count_nonzero(steps[gaps == 0])):
        return False
    if few_values(given) is not None:
        # Each worker's rows may agree among themselves, and not with the others'.
        pairs = np.unique(np.vstack(gather(np.unique(np.c_[given, chosen], axis=0))), axis=0)
        return len(pairs) == len(np.unique(pairs[:, 0]))
    return not (total(np.count_nonzero(steps > 0)) and total(np.count_nonzero(steps < 0)))


def _is_made_from(chosen: Array, given: Array, weight: Array) -> bool:
    """Whether the choices avoid the observed values, as "one more than before" does.

    Given such a column no row could have had its choice, so as a feature it would destroy overlap.
    """
    levels = few_values(chosen)
    if levels is not None and few_values(given) is not None:
        asked = sum(total(np.count_nonzero(chosen == each)) >= FEW_AT_VALUE for each in levels)
        followed = few_values(chosen[chosen == given])
        return followed is not None and 2 * len(followed) < asked
    pair = np.nan_to_num(np.array([chosen, given]))
    pair -= (total(pair @ weight) / total(weight.sum()))[:, None]
    moments = total((pair * weight) @ pair.T)
    correlation = abs(moments[0, 1]) / (np.sqrt(moments[0, 0] * moments[1, 1]) or np.inf)
    straddles = all(total(np.count_nonzero(side)) for side in (chosen > given, chosen < given))
    return bool(correlation > (0.99 if straddles else _TRACKS))
