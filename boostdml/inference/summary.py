"""Intervals and tests from a result's estimates and covariance. Ratios use the log scale."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from boostdml.data.table import nearest
from boostdml.inference import intervals
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.inference.result import Result


def summary_of(result: Result, method: str, level: float, simultaneous: bool) -> pd.DataFrame:
    estimate, freedom = result.values[method], result.degrees_of_freedom
    table = pd.DataFrame({"target": result.names, "method": method, "estimate": estimate})
    if method not in result.covariances:
        return table.assign(std_error=np.nan, ci_low=np.nan, ci_high=np.nan, p_value=np.nan)
    error = np.sqrt(np.diag(result.covariances[method]))
    logarithmic = _is_logarithmic(estimate, result.is_ratio)
    centre, slope = _on_test_scale(estimate, logarithmic)
    gap = centre - (result.is_ratio & ~logarithmic)
    with np.errstate(divide="ignore", invalid="ignore"):
        z_scores = np.where(gap == 0, 0.0, gap / (error * slope))
    if result.own_freedom:
        freedom = None
    critical: Any = intervals.critical_value(level, freedom)
    p_value = intervals.two_sided_p(z_scores, freedom)
    known = ~np.isnan(error)
    p_value[~known] = np.nan
    if simultaneous and known.sum() > 1:
        covariance = result.covariances[method][np.ix_(known, known)]
        draws = intervals.largest_deviations(covariance, freedom)
        critical = max(critical, float(np.quantile(draws, level)))
        p_value = np.maximum(p_value, 1 - np.searchsorted(draws, np.abs(z_scores)) / len(draws))
    if result.own_freedom:
        critical, own_p = intervals.as_students(critical, z_scores, result.own_freedom)
        p_value = np.maximum(p_value, own_p)
    ends = centre + np.outer([-1, 1], critical * error * slope)
    with np.errstate(over="ignore"):
        low, high = np.where(logarithmic, np.exp(ends), ends)
    if len(shares := np.flatnonzero(result.is_share)):
        own = intervals.of_shares(estimate[shares], error[shares], critical)
        low[shares], high[shares] = own
    return table.assign(std_error=error, ci_low=low, ci_high=high, p_value=p_value)


def joint_test(
    result: Result, targets: Sequence[str] | None, null: ArrayLike | None, equal: bool
) -> pd.Series:
    """See ``Result.wald_test``."""
    if isinstance(targets, str):
        targets = [targets]
    targets = [] if targets is None else list(targets)
    for name in (name for name in targets if name not in result.names):
        raise ValueError(f"there is no target {name!r}; {nearest(name, result.names)}")
    chosen = [result.names.index(name) for name in targets or result.names]
    errors = np.diag(result.covariances[result.method])
    for name in (result.names[at] for at in chosen if np.isnan(errors[at])):
        raise ValueError(f"{name} has no interval, so it cannot be tested; choose targets=")
    if equal and (null is not None or len(chosen) < 2):
        raise ValueError("equal=True needs at least two targets, and no null")
    is_ratio, values = result.is_ratio[chosen], result.values[result.method][chosen]
    logarithmic = _is_logarithmic(values, is_ratio)
    if equal and not logarithmic.all():
        is_ratio = logarithmic = np.zeros(len(chosen), dtype=bool)
    scaled, slope = _on_test_scale(values, logarithmic)
    covariance = result.covariances[result.method][np.ix_(chosen, chosen)] * np.outer(slope, slope)
    claimed = np.asarray(is_ratio if null is None else null, dtype=float)
    if claimed.shape not in ((), values.shape) or not np.all(
        np.isfinite(claimed) & (~is_ratio | (claimed > 0))
    ):
        raise ValueError(
            f"null must be 1 or {len(chosen)} finite numbers, above 0 for a ratio: {null!r}"
        )
    scaled = scaled - _on_test_scale(claimed, logarithmic)[0]
    contrasts = np.eye(len(chosen))
    if equal:
        # Gaps from the most precise estimate are the least correlated with each other.
        best = int(np.argmin(np.diag(covariance)))
        contrasts = np.delete(contrasts - contrasts[best], best, axis=0)
    freedom = result.degrees_of_freedom
    if result.own_freedom:
        freedom = int(np.take(result.own_freedom, chosen).min())
    found = intervals.wald(
        contrasts @ scaled,
        contrasts @ covariance @ contrasts.T,
        freedom,
        is_curve=_share_a_curve(result, chosen),
    )
    return pd.Series(found, index=["statistic", "df", "p_value"])


def _share_a_curve(result: Result, chosen: Sequence[int]) -> bool:
    """Whether the estimates are several points of a curve, or several targets of spells."""
    horizons = {
        level for at in chosen for _, level in result.keys[at] if not isinstance(level, str)
    }
    targets = {family for at, family in enumerate(result.families) if at in chosen}
    return len(horizons) > 1 or (len(targets) > 1 and not result.diagnostics.survival.empty)


def _is_logarithmic(values: Array, is_ratio: Array) -> Array:
    """A fit checks only the last method's means, so another's ratio can have the wrong sign."""
    return is_ratio & (values > 0)


def _on_test_scale(values: Array, is_ratio: Array) -> tuple[Array, Array]:
    """The logarithm of a ratio and any other value itself, with the slope of that change."""
    positive = np.where(is_ratio, values, 1.0)
    return np.where(is_ratio, np.log(positive), values), 1 / positive
