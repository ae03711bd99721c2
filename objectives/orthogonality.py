"""How a loss's gradient moves with its nuisances: the raw material of an orthogonality test."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from objectives.validation import Array, column, require

_STEP = 1e-5
# A loss may divide by the distance to a bound, so a step covers only this share of it.
_SHARE_OF_ROOM = 1e-4


def cross_derivatives(
    gradient: Callable[[dict[str, Array]], Array], nuisances: Mapping[str, ArrayLike]
) -> dict[str, Array]:
    """Each row's derivative of the gradient in each nuisance, ``(rows, outputs)`` by name.

    ``gradient`` maps the nuisances, each ``(rows,)``, to the loss's gradient at a fixed θ. The loss
    is Neyman-orthogonal if, at the truth, these derivatives have mean zero given all that the
    nuisances depend on. A nuisance that is never negative, or lies in [0, 1], is kept so.
    """
    held = {name: column(values, f"nuisance {name!r}") for name, values in nuisances.items()}
    derivatives = {}
    for name, values in held.items():
        below, above = _neighbours(values)
        # Copied at once, in case ``gradient`` reuses its buffer.
        lower, upper = (np.array(gradient({**held, name: moved})) for moved in (below, above))
        if upper.ndim != 2 or len(upper) != len(values):
            raise ValueError(
                f"the gradient has shape {upper.shape}; expected ({len(values)}, outputs)"
            )
        slopes = (upper - lower) / (above - below)[:, None]
        require(np.isfinite(slopes), f"the derivative in {name!r}", slopes, "finite numbers")
        derivatives[name] = slopes
    return derivatives


def _neighbours(values: Array) -> tuple[Array, Array]:
    size = np.abs(values).max() or 1.0
    # The second term keeps the step above rounding error when the values hardly vary.
    step = _STEP * max(values.std(), 1e-3 * size) if np.ptp(values) else _STEP * size
    floor = 0.0 if values.min() >= 0 else -np.inf
    ceiling = 1.0 if floor == 0 and values.max() <= 1 else np.inf
    room = np.minimum(values - floor, ceiling - values)
    # On a bound, or within rounding error of it, the difference is one-sided.
    on_bound = room < _SHARE_OF_ROOM * step
    steps = np.where(on_bound, step, np.minimum(step, _SHARE_OF_ROOM * room))
    below, above = values - steps, values + steps
    return np.where(below > floor, below, values), np.where(above < ceiling, above, values)
