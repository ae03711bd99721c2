"""Bounds on what omitted variables could do to each estimate, from a few numbers of a fit."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from boostdml.data.arguments import require_level
from boostdml.errors import OverlapWarning
from boostdml.inference.summary import critical_values, ends_of, is_logarithmic
from objectives.base import Array
from objectives.messages import warn

if TYPE_CHECKING:
    from boostdml.inference.result import Result

_BISECTIONS = 50


@dataclass(frozen=True)
class Norms:
    """What the bound needs. The bias is at most a confounder's strength times ``scale``."""

    loss: Array
    """The mean loss of each part of each estimate's model, ``(parts, components)``."""
    noise: Array
    """The most that a model's squared gap can be, in the Hessian's norm, in that shape."""
    representer: Array
    """The squared Hessian norm of each estimate's representer, ``(parts, components)``."""
    scale: Array
    """``(components,)``, as are the next three."""
    scale_variance: Array
    covariance: Array
    """Of the scale with the reported estimate."""
    is_exact: Array
    n_rows: int

    @classmethod
    def of(cls, result: Result) -> Norms:
        if isinstance(result.norms, str):
            raise ValueError(result.norms)
        return cls(**result.norms)


@dataclass(frozen=True)
class Bounds:
    """Estimates and their scales, with ratios as logarithms."""

    centre: Array
    variance: Array
    scale: Array
    scale_variance: Array
    covariance: Array
    is_ratio: Array
    critical: Array
    """The reach of the summary's interval down and up, in standard errors, ``(2, estimates)``."""
    no_effect: Array

    @classmethod
    def of(cls, result: Result, level: float) -> Bounds:
        norms = Norms.of(result)
        require_level(level)
        estimate = result.values[result.method]
        is_ratio = is_logarithmic(result, result.method)
        unit = np.where(is_ratio, estimate, 1.0)
        variance = np.diag(result.covariances[result.method]) / unit**2
        scale, covariance = norms.scale / unit, norms.covariance / unit**2
        # A ratio's scale is divided by the estimate, and so takes on some of its error.
        shared = scale * is_ratio
        centre, critical = (
            np.where(is_ratio, np.log(unit), estimate),
            critical_values(result, level),
        )
        ends = ends_of(result, result.method, critical)
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.abs(np.where(is_ratio, np.log(ends), ends) - centre) / np.sqrt(variance)
        return cls(
            centre,
            variance,
            scale,
            norms.scale_variance / unit**2 - 2 * shared * covariance + shared**2 * variance,
            covariance - shared * variance,
            is_ratio,
            np.where(variance > 0, reach, critical),
            np.nan_to_num(result.nulls),
        )

    def only(self, at: int) -> Bounds:
        return Bounds(**{name: array[..., [at]] for name, array in vars(self).items()})

    def end(self, strength: Any, side: Any, *, with_error: bool) -> Array:
        """The lower bound where ``side`` is -1 and the upper where it is 1, or its interval's."""
        shift = side * strength
        variance = self.variance + 2 * shift * self.covariance + shift**2 * self.scale_variance
        critical = np.where(side < 0, *self.critical) if with_error else 0.0
        margin = side * critical * np.sqrt(variance.clip(min=0))
        return self.centre + shift * self.scale + margin

    def natural(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.where(self.is_ratio, np.exp(values), values)

    def null(self, given: ArrayLike | None) -> Array:
        null = self.no_effect if given is None else np.asarray(given, dtype=float)
        if null.shape not in ((), self.centre.shape) or not np.all(
            np.isfinite(null) & (~self.is_ratio | (null > 0))
        ):
            raise ValueError(
                f"null must be one finite number, or one for each of the {len(self.centre)} "
                f"estimates, and positive for a ratio: {given!r}"
            )
        return np.where(self.is_ratio, np.log(np.where(self.is_ratio, null, 1.0)), null)

    def robustness(self, null: Array, correlation: float, *, with_error: bool) -> Array:
        """The least share, the same for the model and the representer, that reaches the null."""
        side = np.where(self.centre > null, -1.0, 1.0)
        low, high = np.zeros(len(null)), np.ones(len(null))
        for _ in range(_BISECTIONS):
            share = (low + high) / 2
            end = self.end(strength_of(share, share, correlation), side, with_error=with_error)
            reached = side * (end - null) >= 0
            low, high = np.where(reached, low, share), np.where(reached, share, high)
        return np.where(np.isnan(self.scale + self.variance), np.nan, low)


def strength_of(model_share: Any, representer_share: Any, correlation: float) -> Any:
    return abs(correlation) * np.sqrt(model_share * representer_share / (1 - representer_share))


def check_strength(model_share: Any, representer_share: Any, correlation: Any) -> None:
    if not isinstance(model_share, Real) or not 0 <= float(model_share) <= 1:
        raise ValueError(f"model_share must be from 0 to 1, such as 0.03, not {model_share!r}")
    if not isinstance(representer_share, Real) or not 0 <= float(representer_share) < 1:
        raise ValueError(
            f"representer_share must be from 0 to under 1, such as 0.03, not {representer_share!r}"
        )
    if not isinstance(correlation, Real) or not abs(float(correlation)) <= 1:
        raise ValueError(f"correlation must be from -1 to 1, not {correlation!r}")


def sensitivity(
    result: Result,
    model_share: float,
    representer_share: float,
    correlation: float,
    level: float,
    null: ArrayLike | None,
) -> pd.DataFrame:
    bounds = Bounds.of(result, level)
    check_strength(model_share, representer_share, correlation)
    strength, claimed = strength_of(model_share, representer_share, correlation), bounds.null(null)
    for at in np.flatnonzero(np.isnan(bounds.scale))[:1]:
        warn(OverlapWarning(no_norm(result.names[at])))
    return pd.DataFrame(
        {
            "target": result.names,
            "estimate": result.values[result.method],
            "bound_low": bounds.natural(bounds.end(strength, -1, with_error=False)),
            "bound_high": bounds.natural(bounds.end(strength, 1, with_error=False)),
            "ci_low": bounds.natural(bounds.end(strength, -1, with_error=True)),
            "ci_high": bounds.natural(bounds.end(strength, 1, with_error=True)),
            "robustness_value": bounds.robustness(claimed, correlation, with_error=False),
            "robustness_value_ci": bounds.robustness(claimed, correlation, with_error=True),
            "accuracy": np.where(Norms.of(result).is_exact, "exact", "first-order"),
        }
    )


def no_norm(name: str) -> str:
    return (
        f"{name} has no bound, as the norm of its representer is estimated below zero; this "
        "follows from poor overlap or too few rows, so see result_.diagnostics.representers"
    )


def compare(
    long: Result, short: Result, representer_gap: Array, representer_norm: Array
) -> pd.DataFrame:
    """The strength of what one fit has and another lacks, as omitted variables of the second.

    The arrays are ``(parts, components)``: the squared norms of the gap between the two fits'
    representers, and of the second's. One share must serve all parts, so it is the largest.
    """
    full, reduced = Norms.of(long), Norms.of(short)
    whole = representer_norm + representer_gap
    # Near its minimum, a loss rises by half the squared gap in the Hessian's norm.
    model_gap = 2 * (reduced.loss - full.loss).clip(min=0) * (whole > 0)
    change = short.values[short.method] - long.values[long.method]
    most = np.sqrt(model_gap * representer_gap).sum(axis=0)
    return pd.DataFrame(
        {
            "target": long.names,
            "model_share": (model_gap / reduced.noise).max(axis=0).clip(max=1),
            "representer_share": (representer_gap / np.where(whole > 0, whole, 1)).max(axis=0),
            "correlation": (change / np.where(most > 0, most, np.inf)).clip(-1, 1),
            "estimate": long.values[long.method],
            "estimate_without": short.values[short.method],
        }
    )
