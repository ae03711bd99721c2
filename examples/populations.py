"""Simulated features, and population means over them.

Every design starts from features uniform on [-1, 1], held as ``(features, rows)`` so that a
formula reads ``x[0]``, ``x[1]``. Truths use none of the code under study.
"""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray
from scipy.stats import qmc

Array = NDArray[np.float64]

ACTIVE_FEATURES = 6
"""No design's law depends on more, so population means need no more."""


def draw_features(generator: np.random.Generator, rows: int, n_features: int) -> Array:
    return generator.uniform(-1, 1, (n_features, rows))


def draw_binary(generator: np.random.Generator, probability: Array) -> Array:
    return (generator.random(len(probability)) < probability).astype(float)


def feature_names(n_features: int) -> list[str]:
    return [f"x{at + 1}" for at in range(n_features)]


def as_table(x: Array) -> pd.DataFrame:
    return pd.DataFrame(x.T, columns=feature_names(len(x)))


@cache
def population(log2_points: int = 17) -> Array:
    """Sobol points. A plain mean over them is exact far below any study's Monte Carlo error."""
    return 2 * qmc.Sobol(ACTIVE_FEATURES, seed=0).random_base2(log2_points).T - 1


def additive_basis(x: Array, degree: int = 8) -> Array:
    """A constant and orthonormal polynomials in each feature, ``(rows, terms)``."""
    norms = np.sqrt(2 * np.arange(1, degree + 1) + 1)
    return np.column_stack([np.ones(x.shape[1]), *(legvander(v, degree)[:, 1:] * norms for v in x)])
