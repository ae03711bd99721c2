"""What every objective offers: each row's loss and its derivatives in the raw score."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from objectives import boosters
from objectives.messages import BriefConstructor
from objectives.start import minimise_constant
from objectives.validation import Array as Array
from objectives.validation import non_negative

_LOG_SCALE_ANCHOR = 0.01

Mean = Callable[[Array], Array]
"""Averages terms over all the rows of a sample, under its weights."""


class Objective(BriefConstructor, ABC):
    """A loss on fixed rows, as a function of raw scores of shape ``(rows, outputs)``.

    A subclass gives the unweighted ``_value`` and ``_derivatives``, and ``_hessian`` where the
    exact Hessian is not the curvature. Every array attribute holds one entry for each row.
    The private methods may return read-only views of those attributes.

    Where the exact Hessian can be indefinite, return a stand-in that is not from ``_derivatives``,
    and set ``curvature_is_exact = False``. Set ``has_log_outputs = True`` for logarithms or log
    odds: a faint penalty then keeps them finite where the loss goes flat.
    """

    n_outputs: int = 1
    quadratic: bool = False
    """Whether the curvature is the same at every raw score."""
    curvature_is_exact: bool = True
    """Whether ``hessian`` and ``curvature`` are the same."""
    has_log_outputs: bool = False
    """Whether the outputs are logarithms or log odds, along which a loss can go flat."""
    is_row_wise: bool = True
    """Whether each row's derivatives depend on its own scores alone."""

    def __init__(self, n_rows: int, weights: ArrayLike | None) -> None:
        self.n_rows = n_rows
        self.weights = None if weights is None else non_negative(weights, "weights", n_rows)

    @abstractmethod
    def _value(self, raw: Array) -> Array: ...

    @abstractmethod
    def _derivatives(self, raw: Array) -> tuple[Array, Array]: ...

    def _hessian(self, raw: Array) -> Array:
        return self._derivatives(raw)[1]

    @property
    def log_outputs(self) -> Array:
        """Which outputs are on a log scale, ``(outputs,)``."""
        return np.full(self.n_outputs, self.has_log_outputs)

    def first_guess(self) -> Array:
        """A constant score, ``(outputs,)``, from which Newton's method can start."""
        return np.zeros(self.n_outputs)

    def anchor(self, mean: Mean) -> tuple[Array, Array]:
        """The precision and the centre of a ridge penalty that keeps a flat direction finite.

        Each is ``(outputs,)``. The penalty counts once for the whole sample, and is worth a
        fraction of one event. A loss with units finds the size of an event through ``mean``.
        """
        return _LOG_SCALE_ANCHOR * self.log_outputs, np.zeros(self.n_outputs)

    def _response(self, raw: Array) -> Array:
        """Raw scores on the outcome's scale, if it has one."""
        return raw

    def _smallest_event(self) -> float:
        """On a log scale, the curvature that one small event adds, in the outcome's units."""
        return 1.0

    def _booster_derivatives(self, raw: Array) -> tuple[Array, Array]:
        """The weighted gradient, and the diagonal that a plain booster divides it by."""
        gradient, curvature = self._derivatives(raw)
        diagonal = np.diagonal(curvature, axis1=1, axis2=2)
        if self.weights is None:
            return gradient, diagonal
        return self._weighted(gradient), self._weighted(diagonal)

    def _booster_labels(self) -> tuple[Array, ...]:
        """The outcomes that a user would also give a plain booster as its labels, if any."""
        return ()

    def _as_in(self, training: Self) -> Self:
        """With outputs that mean what those of ``training`` do, where the rows shape them."""
        return self

    def _weighted_by(self, weights: Array) -> Self:
        """With these as a further factor in its weights."""
        weighted = copy.copy(self)
        weighted.weights = self._weighted(weights)
        return weighted

    def value(self, raw: ArrayLike) -> Array:
        """Each row's weighted loss, ``(rows,)``."""
        return self._weighted(self._value(self._scores(raw)))

    def gradient(self, raw: ArrayLike) -> Array:
        """``(rows, outputs)``."""
        return self._weighted(self._derivatives(self._scores(raw))[0])

    def hessian(self, raw: ArrayLike) -> Array:
        """The exact Hessian, ``(rows, outputs, outputs)``."""
        return self._weighted(self._hessian(self._scores(raw)))

    def curvature(self, raw: ArrayLike) -> Array:
        """A stand-in for the Hessian that is never indefinite, ``(rows, outputs, outputs)``."""
        return self._weighted(self._derivatives(self._scores(raw))[1])

    def derivatives(self, raw: ArrayLike) -> tuple[Array, Array]:
        """The gradient and the curvature, in one pass."""
        gradient, curvature = self._derivatives(self._scores(raw))
        return self._weighted(gradient), self._weighted(curvature)

    def take(self, rows: Array | slice) -> Self:
        """The same objective on some of its rows, given by position."""
        if not isinstance(rows, slice):
            rows = np.asarray(rows)
            if rows.dtype == bool:
                raise ValueError("take needs positions, not a mask; pass numpy.flatnonzero(mask)")
        taken = copy.copy(self)
        for name, held in vars(self).items():
            if isinstance(held, np.ndarray):
                setattr(taken, name, held[rows])
        taken.n_rows = len(range(self.n_rows)[rows]) if isinstance(rows, slice) else len(rows)
        return taken

    def mean_value(self, raw: ArrayLike) -> float:
        """The weighted mean loss."""
        return float(self.value(raw).sum() / self._total_weight())

    def best_constant(self) -> Array:
        """The constant score with the least loss, ``(outputs,)``.

        Where the least loss is reached only in a limit, as for a logistic outcome that is always
        zero, this is a finite score at which the loss has stopped falling.
        """
        return minimise_constant(self)

    def for_xgboost(self, *, offset: ArrayLike = 0.0) -> boosters.Gradients:
        """The ``obj`` of ``xgboost.train`` and ``cv``, or the ``objective`` of ``XGBRegressor``.

        The raw score is the booster's margin plus ``offset``.

        Without one, boosting starts at zero, which costs rounds. The booster sees only the diagonal
        of the curvature, so correlated outputs need more rounds too. It warns if the start is very
        far from the outcome, or if boosting stops moving.
        """
        return boosters.XGBoostGradients(self, offset)

    def for_lightgbm(self, *, offset: ArrayLike = 0.0) -> boosters.Gradients:
        """The ``objective`` of ``lightgbm.train``, ``cv`` or ``LGBMRegressor``, as for XGBoost."""
        return boosters.Gradients(self, offset)

    def xgboost_metric(
        self, *, offset: ArrayLike = 0.0, others: Mapping[Any, Objective] | None = None
    ) -> boosters.XGBoostMetric:
        """The mean loss, as XGBoost's ``custom_metric``, or its wrapper's ``eval_metric``.

        ``others`` maps an evaluation matrix whose labels do not tell its rows to their objective.
        """
        return boosters.XGBoostMetric(self, offset, others)

    def lightgbm_metric(
        self, *, offset: ArrayLike = 0.0, others: Mapping[Any, Objective] | None = None
    ) -> boosters.LightGBMMetric:
        """The mean loss, as the ``feval`` of ``lightgbm.train``, with ``others`` as for XGBoost."""
        return boosters.LightGBMMetric(self, offset, others)

    def xgboost_parameters(self) -> dict[str, Any]:
        """The parameters that ``xgboost.train`` needs for this objective.

        ``min_child_weight`` is 20 times the mean Hessian of a row, or on a log scale at most 5
        events. Your own parameters beat these, under any alias.
        """
        return boosters.xgboost_parameters(self)

    def lightgbm_parameters(self) -> dict[str, Any]:
        """The parameters that ``lightgbm.train`` needs, apart from ``objective`` itself."""
        return boosters.lightgbm_parameters(self)

    def _total_weight(self) -> float:
        total = self.n_rows if self.weights is None else self.weights.sum()
        if total == 0:
            raise ValueError("the objective has no row with a positive weight")
        return float(total)

    def _mean(self, terms: Array) -> Array:
        """The weighted mean over rows."""
        total = terms.sum(axis=0) if self.weights is None else np.tensordot(self.weights, terms, 1)
        return total / self._total_weight()

    def _smoothed_mean(self, terms: Array, prior: float) -> float:
        """The mean with one more row, which holds ``prior``, so that its logarithm is finite."""
        return float((self._mean(terms) * self.n_rows + prior) / (self.n_rows + 1))

    def _scores(self, raw: ArrayLike) -> Array:
        scores = np.asarray(raw, dtype=float)
        if scores.ndim == 1 and self.n_outputs == 1:
            scores = scores[:, None]
        if scores.shape != (self.n_rows, self.n_outputs):
            raise ValueError(
                f"raw scores have shape {scores.shape}; expected (rows, outputs) = "
                f"{(self.n_rows, self.n_outputs)}"
            )
        return scores

    def _weighted(self, terms: Array) -> Array:
        if self.weights is None:
            return terms if terms.flags.writeable else terms.copy()
        return terms * self.weights.reshape(-1, *[1] * (terms.ndim - 1))


def read_only(array: Array) -> Array:
    """A view through which a caller cannot change an objective's own array."""
    view = array.view()
    view.flags.writeable = False
    return view
