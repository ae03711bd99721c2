"""Allows, in a mean's variance, for the noise of the functions that were fitted on the way.

Debiasing leaves a remainder that is a product of two fits' errors, which the influence values do
not show. It is of the order of coefficients / rows in the variance, where the simpler of the two
fits counts: beside a constant, such as the chance of treatment in a trial, nothing is left.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from boostdml.data.sample import Sample

_PER_COEFFICIENT = 6.0
_MOST = 0.3
"""Many coefficients on few rows are shrunk hard, and add less than their number suggests."""


def noise_factor(free_coefficients: Iterable[float], sample: Sample) -> float:
    """For the variance of a correction, given each fit's coefficients but its constants."""
    if sample.n_folds == 1:
        return 1.0
    second = sorted([0.0, 0.0, *free_coefficients])[-2]
    people = sample.sizes.learning_people
    return 1 + float(np.minimum(_PER_COEFFICIENT * second / people, _MOST))
