"""The pinball loss, with a kernel density in place of its second derivative."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from objectives.base import Array, Objective
from objectives.validation import column

_WIDENING = 1.5
_NORMAL_MIDDLE_50 = 1.349
_NORMAL_MIDDLE_95 = 3.920


class Quantile(Objective):
    """The pinball loss of the quantile ``q``.

    The loss has no second derivative, but its mean has one: the density of y at θ. ``hessian`` and
    ``curvature`` both give a Gaussian kernel in y − θ, whose mean estimates that density. By
    default the bandwidth is a robust scale of the current residuals times rows^(−1/5), both
    under the weights.
    A learner divides by the curvature of a few rows at a time, so by default that is steadier: a
    wider kernel with the same mean, drawn toward that mean by the share rows^(−1/5).
    """

    def __init__(
        self,
        y: ArrayLike,
        q: float,
        *,
        bandwidth: float | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        if not 0 < q < 1:
            raise ValueError(f"q is {q}; expected a number strictly between 0 and 1")
        if bandwidth is not None and not 0 < bandwidth < np.inf:
            raise ValueError(f"bandwidth is {bandwidth}; expected a positive number or None")
        self.y = column(y, "y")
        self.q = float(q)
        self.bandwidth = bandwidth
        self.curvature_is_exact = self.is_row_wise = bandwidth is not None
        super().__init__(len(self.y), weights)

    def _value(self, raw: Array) -> Array:
        excess = raw[:, 0] - self.y
        return excess * ((excess >= 0) - self.q)

    def _derivatives(self, raw: Array) -> tuple[Array, Array]:
        excess = raw[:, 0] - self.y
        width = self._bandwidth(excess)
        density = _kernel(excess, width)
        weight = self._kernel_weights()
        if self.bandwidth is None and (density if weight is None else density * weight).any():
            wide, share = _kernel(excess, _WIDENING * width), self._effective_rows() ** -0.2
            mean, wide_mean = (np.average(each, weights=weight) for each in (density, wide))
            density = mean * (share + (1 - share) * wide / wide_mean)
        return ((excess >= 0) - self.q)[:, None], density[:, None, None]

    def _hessian(self, raw: Array) -> Array:
        excess = raw[:, 0] - self.y
        return _kernel(excess, self._bandwidth(excess))[:, None, None]

    def _booster_derivatives(self, raw: Array) -> tuple[Array, Array]:
        # A leaf far from its quantile holds no kernel mass, and would take an unbounded step.
        # The residuals' own size gives a step in the right units wherever the booster starts.
        excess = raw - self.y[:, None]
        size = self._mean(np.abs(excess[:, 0])) or 1.0
        step = np.full_like(raw, np.sqrt(self.q * (1 - self.q)) / size)
        return self._weighted((excess >= 0) - self.q), self._weighted(step)

    def _booster_labels(self) -> tuple[Array, ...]:
        return (self.y,)

    def _bandwidth(self, excess: Array) -> float:
        if self.bandwidth is not None:
            return self.bandwidth
        weight = self._kernel_weights()
        if not (self.n_rows if weight is None else weight.any()):
            return 1.0
        # Residuals that are all zero have no scale; the outcome then supplies the units.
        scale = _robust_scale(excess, weight) or _robust_scale(self.y, weight) or 1.0
        return scale * self._effective_rows() ** -0.2

    def _kernel_weights(self) -> Array | None:
        """What each row counts for in the bandwidth and the mean density."""
        return self.weights

    def _effective_rows(self) -> float:
        """Kish's count."""
        weight = self._kernel_weights()
        return self.n_rows if weight is None else float(weight.sum() ** 2 / (weight @ weight))

    def first_guess(self) -> Array:
        self._total_weight()
        return np.quantile(self.y, [self.q], weights=self._kernel_weights(), method="inverted_cdf")

    def best_constant(self) -> Array:
        """The weighted quantile of y, ``(1,)``."""
        return self.first_guess()


def _kernel(excess: Array, width: float) -> Array:
    return np.exp(-0.5 * (excess / width) ** 2) / (width * np.sqrt(2 * np.pi))


def _robust_scale(values: Array, weight: Array | None) -> float:
    """The standard deviation of normal data; zero only if every value is zero."""
    shares = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    if weight is not None:
        values, weight = values[weight > 0], weight[weight > 0]
    if weight is None or not np.ptp(weight):
        quantiles = np.sort(values)[np.rint(shares * (len(values) - 1)).astype(int)]
    else:
        quantiles = np.quantile(values, shares, weights=weight, method="inverted_cdf")
    lowest, lower, median, upper, highest = quantiles
    # Where most values tie, or nearly do, the quartiles say nothing and the tails must speak.
    scale = max((upper - lower) / _NORMAL_MIDDLE_50, (highest - lowest) / _NORMAL_MIDDLE_95 / 4)
    return float(scale or np.average(np.abs(values - median), weights=weight) or abs(median))
