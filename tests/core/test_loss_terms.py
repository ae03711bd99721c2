"""Terms that are patched where the model moved equal those that are worked out afresh."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import objectives
from boostdml.estimators.loss_terms import LossTerms

RANDOM = np.random.default_rng(0)
Y = RANDOM.normal(size=200)
SPELLS = objectives.BetaGeometric(RANDOM.integers(1, 9, 200), Y > 0, weights=np.abs(Y))
MEDIAN = objectives.Quantile(Y, 0.5)


@pytest.mark.parametrize("moved", [0, 1, 30, 200])
@pytest.mark.parametrize("objective", [SPELLS, MEDIAN, objectives.Product([SPELLS, MEDIAN])])
def test_moved_terms_equal_the_objectives_own(objective, moved):
    start = np.random.default_rng(1).normal(size=(200, objective.n_outputs))
    scores = start.copy()
    scores[:moved, -1] += 0.7
    terms = LossTerms(objective, start).at(scores)
    for name in ("value", "gradient", "curvature", "hessian"):
        assert_allclose(getattr(terms, name), getattr(objective, name)(scores), rtol=1e-10)
