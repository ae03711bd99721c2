"""The boosters behind a copy of some outputs for each fold."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from objectives.base import Array
from objectives.trees.growers import Grower, Shape, Trees, TreeSettings
from objectives.trees.parameters import has_vector_leaves


class FoldGrowers:
    """One booster holds all folds as outputs, unless its outputs share their trees.

    Shared splits would let a fold's own rows shape its fit, so then each fold has a booster.
    """

    def __init__(
        self, kind: type[Grower], matrix: Array, shape: Shape, settings: TreeSettings, n_folds: int
    ) -> None:
        if has_vector_leaves(settings.parameters) and shape.n_outputs > 1:
            self._growers = [kind(matrix, shape, settings) for _ in range(n_folds)]
            return
        apart = {k: v for k, v in settings.parameters.items() if not has_vector_leaves({k: v})}
        whole = replace(shape, n_outputs=n_folds * shape.n_outputs)
        self._growers = [kind(matrix, whole, replace(settings, parameters=apart))]

    def grow(self, gradient: Array, curvature: Array) -> Array:
        """All arrays are ``(points, folds × outputs)``."""
        parts = (np.hsplit(each, len(self._growers)) for each in (gradient, curvature))
        margins = [each.grow(*own) for each, *own in zip(self._growers, *parts, strict=True)]
        return margins[0] if len(margins) == 1 else np.hstack(margins)

    def keep(self, rounds: int, rotation: Array) -> Iterator[tuple[Trees, Array]]:
        """Each booster's trees, with ``rotation`` zeroed for the folds that are not its own."""
        for at, grower in enumerate(self._growers):
            if (trees := grower.keep(rounds)) is not None:
                is_own = np.arange(len(rotation)) % len(self._growers) == at
                yield trees, rotation * is_own[:, None, None]
