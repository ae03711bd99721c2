"""The best constant score, from which a learner starts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from objectives.validation import Array

if TYPE_CHECKING:
    from objectives.base import Objective

_STEPS = 200
_HALVINGS = 60
_TOLERANCE = 1e-13
# A log-scale loss is nearly linear far from its minimum, where Newton's step overshoots.
_LOG_SCALE_STEP = 2.0


def minimise_constant(objective: Objective) -> Array:
    def spread(constant: Array) -> Array:
        return np.broadcast_to(constant, (objective.n_rows, objective.n_outputs))

    log_scale = objective.log_outputs
    constant = objective.first_guess()
    values = objective._value(spread(constant))
    loss = objective._mean(values)
    # A loss that falls toward zero forever needs a floor under its size, or it would never stop.
    floor = min(float(objective._mean(np.abs(values))), 1.0)
    for _ in range(_STEPS):
        negligible = _TOLERANCE * max(float(objective._mean(np.abs(values))), floor)
        step = _newton_step(objective, spread(constant))
        step /= max(1.0, np.abs(step[log_scale]).max(initial=0) / _LOG_SCALE_STEP)
        for _ in range(_HALVINGS):
            values = objective._value(spread(constant + step))
            trial = objective._mean(values)
            if trial <= loss + negligible:
                break
            step /= 2
        else:
            return constant
        constant = constant + step
        if loss - trial <= negligible:
            return constant
        loss = trial
    raise ValueError(
        f"{type(objective).__name__} has no best constant: the loss was still falling at {constant}"
    )


def _newton_step(objective: Objective, raw: Array) -> Array:
    gradient, curvature = (objective._mean(terms) for terms in objective._derivatives(raw))
    if not objective.curvature_is_exact:
        hessian = objective._mean(objective._hessian(raw))
        if np.linalg.eigvalsh(hessian)[0] > 0:
            curvature = hessian
    diagonal = np.diag(curvature)
    if ((diagonal == 0) & (gradient != 0)).any():
        raise ValueError(
            f"{type(objective).__name__} has no best constant that Newton's method can find: "
            f"at {raw[0]} the loss has a slope and no curvature"
        )
    # Without this scaling, an output in small units would be cut off as rounding error.
    unit = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return -np.linalg.lstsq(curvature / np.outer(unit, unit), gradient / unit)[0] / unit
