"""Losses whose minimiser is a Riesz representer or a density ratio."""

from __future__ import annotations

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from objectives.base import Array, Objective, read_only
from objectives.regression import sigmoid_and_slope, softplus
from objectives.semidefinite import nearest_semidefinite
from objectives.validation import binary, column, non_negative, numbers, require


class Riesz(Objective):
    """The generalized Riesz loss ½ aᵀ hessian a − linearᵀ a, at each point.

    ``hessian`` is ``(points, outputs, outputs)``, symmetric, and zero at a point that was not
    observed. ``linear`` is ``(points, outputs)``. Where ``hessian`` is indefinite, the value and
    gradient still use it, and the curvature is the nearest matrix that is not.
    """

    quadratic = True

    def __init__(
        self, hessian: ArrayLike, linear: ArrayLike, *, weights: ArrayLike | None = None
    ) -> None:
        self.matrices = numbers(hessian, "hessian")
        self.linear = numbers(linear, "linear")
        shape = self.linear.shape
        if len(shape) != 2 or self.matrices.shape != (*shape, shape[1]):
            raise ValueError(
                f"hessian has shape {self.matrices.shape} and linear has shape {shape}; "
                "expected (points, outputs, outputs) and (points, outputs)"
            )
        self.n_outputs = shape[1]
        _require_symmetry(self.matrices)
        super().__init__(shape[0], weights)
        self._examined = False
        self._repaired: Array | None = None

    @property
    def curvature_is_exact(self) -> bool:  # type: ignore[override]
        return self._semidefinite() is self.matrices

    def _semidefinite(self) -> Array:
        if not self._examined:
            repaired = nearest_semidefinite(self.matrices)
            self._repaired = None if repaired is self.matrices else repaired
            self._examined = True
        return self.matrices if self._repaired is None else self._repaired

    def _product(self, raw: Array) -> Array:
        if self.n_outputs == 1:
            return self.matrices[:, 0] * raw
        if self.n_outputs > 2:
            return np.einsum("pij,pj->pi", self.matrices, raw)
        # NumPy is slow along an axis of length two, so work down the points instead.
        product = np.empty(raw.shape)
        for output in range(2):
            row = self.matrices[:, output]
            np.add(row[:, 0] * raw[:, 0], row[:, 1] * raw[:, 1], out=product[:, output])
        return product

    def _value(self, raw: Array) -> Array:
        terms = (0.5 * self._product(raw) - self.linear) * raw
        return sum((terms[:, output] for output in range(1, self.n_outputs)), terms[:, 0])

    def _derivatives(self, raw: Array) -> tuple[Array, Array]:
        return self._product(raw) - self.linear, read_only(self._semidefinite())

    def _hessian(self, raw: Array) -> Array:
        return read_only(self.matrices)

    def take(self, rows: Array | slice) -> Self:
        taken = super().take(rows)
        if taken._repaired is not None and np.array_equal(taken._repaired, taken.matrices):
            taken._repaired = None
        return taken


class Representer(Riesz):
    """½ · observed · θ² − linear · θ on stacked points: the representer of a linear functional.

    ``observed`` is 1 at a row's own point and 0 at the others; ``linear`` is the functional's
    coefficient at each point.
    """

    def __init__(
        self, observed: ArrayLike, linear: ArrayLike, *, weights: ArrayLike | None = None
    ) -> None:
        observed = non_negative(observed, "observed")
        linear = column(linear, "linear", len(observed))
        super().__init__(observed[:, None, None], linear[:, None], weights=weights)


class DensityRatio(Objective):
    """The ratio of the density where ``sample`` is 1 to the density where it is 0.

    θ is the ratio's logarithm in the "logistic" form, and the ratio in the "squared" form.
    ``share`` is the
    probability that ``sample`` is 1: by default its weighted mean, which ``take`` leaves as it is.
    """

    def __init__(
        self,
        sample: ArrayLike,
        *,
        form: str = "logistic",
        share: float | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        if form not in ("squared", "logistic"):
            raise ValueError(f"form is {form!r}; expected 'squared' or 'logistic'")
        sample = binary(sample, "sample")
        super().__init__(len(sample), weights)
        self._has_own_share = share is None
        if share is None:
            ones, zeros = self._mean(sample), self._mean(1 - sample)
            share = float(ones / (ones + zeros))
        if not 0 < share < 1:
            raise ValueError(
                f"the share of rows with sample 1 is {share:g}; expected rows from both samples"
            )
        self.form = form
        self.share = share
        self.quadratic = form == "squared"
        self.has_log_outputs = not self.quadratic
        self.numerator = sample / share
        self.denominator = (1 - sample) / (1 - share)

    def _value(self, raw: Array) -> Array:
        score = raw[:, 0]
        if self.quadratic:
            return (0.5 * self.denominator * score - self.numerator) * score
        return (self.numerator + self.denominator) * softplus(score) - self.numerator * score

    def _derivatives(self, raw: Array) -> tuple[Array, Array]:
        if self.quadratic:
            gradient = self.denominator * raw[:, 0] - self.numerator
            return gradient[:, None], read_only(self.denominator[:, None, None])
        mean, slope = sigmoid_and_slope(raw[:, 0])
        weight = self.numerator + self.denominator
        return (weight * mean - self.numerator)[:, None], (weight * slope)[:, None, None]

    def _response(self, raw: Array) -> Array:
        return raw if self.quadratic else np.exp(raw)

    def _weighted_by(self, weights: Array) -> Self:
        share = None if self._has_own_share else self.share
        own = self._weighted(weights)
        return type(self)(self.numerator > 0, form=self.form, share=share, weights=own)

    def _booster_labels(self) -> tuple[Array, ...]:
        return (self.numerator > 0,)

    def first_guess(self) -> Array:
        return np.array([1.0 if self.quadratic else 0.0])


def _require_symmetry(matrices: Array) -> None:
    for i in range(matrices.shape[1]):
        for j in range(i):
            gap = np.abs(matrices[:, i, j] - matrices[:, j, i])
            if gap.any():
                size = sum(np.abs(matrices[:, a, b]) for a, b in ((i, i), (i, j), (j, j)))
                require(gap <= 1e-6 * size, "hessian", matrices[:, i, j], "symmetric matrices")
