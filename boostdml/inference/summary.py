"""Intervals and tests from a result's estimates and covariance. A level has no test."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from boostdml.data.table import nearest
from boostdml.inference import intervals
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.inference.result import Result


def summary_of(result: Result, method: str, level: float, simultaneous: bool) -> pd.DataFrame:
    table = pd.DataFrame({"target": result.names, "method": method})
    table["estimate"] = estimate = result.values[method]
    if method not in result.covariances:
        return table.assign(std_error=np.nan, ci_low=np.nan, ci_high=np.nan, p_value=np.nan)
    error = np.sqrt(np.diag(result.covariances[method]))
    gap, variance = _gaps(result, method, result.nulls)
    with np.errstate(divide="ignore", invalid="ignore"):
        z_scores = np.where(gap == 0, 0.0, gap / np.sqrt(variance))
    freedom = None if result.own_freedom else result.degrees_of_freedom
    if result.own_freedom:
        z_scores = intervals.as_normal(z_scores, result.own_freedom)
    critical = intervals.critical_value(level, freedom)
    p_value = intervals.two_sided_p(z_scores, freedom)
    known = ~np.isnan(error)
    p_value[~known] = np.nan
    if simultaneous and known.sum() > 1:
        covariance = result.covariances[method][np.ix_(known, known)]
        draws = intervals.largest_deviations(covariance, freedom)
        critical = max(critical, float(np.quantile(draws, level)))
        p_value = np.maximum(p_value, 1 - np.searchsorted(draws, np.abs(z_scores)) / len(draws))
    by_row = _for_each_row(result, critical)
    low, high = ends_of(result, method, by_row)
    if len(shares := np.flatnonzero(result.is_share)):
        wilson = intervals.of_shares(estimate[shares], error[shares], by_row[shares])
        low[shares], high[shares] = wilson
    return table.assign(std_error=error, ci_low=low, ci_high=high, p_value=p_value)


def critical_values(result: Result, level: float) -> Array:
    freedom = None if result.own_freedom else result.degrees_of_freedom
    return _for_each_row(result, intervals.critical_value(level, freedom))


def _for_each_row(result: Result, critical: float) -> Array:
    """Where rows have their own degrees of freedom, ``critical`` is the normal one."""
    if result.own_freedom:
        return intervals.as_student(critical, result.own_freedom)
    return np.full(len(result.names), critical)


def ends_of(result: Result, method: str, critical: Array) -> Array:
    """Of each interval, ``(2, estimates)``, before a share's is kept between 0 and 1."""
    estimate, error = result.values[method], np.sqrt(np.diag(result.covariances[method]))
    logarithmic = is_logarithmic(result, method)
    centre, slope = _on_test_scale(estimate, logarithmic)
    ends = centre + np.outer([-1, 1], critical * error * slope)
    with np.errstate(over="ignore"):
        ends = np.where(logarithmic, np.exp(ends), ends)
    if (skew := result.skews.get(method)) is not None:
        ends = np.where(skew.applies, skew.interval(estimate, error, critical), ends)
    return ends


def _gaps(result: Result, method: str, claimed: Array) -> tuple[Array, Array]:
    """Each estimate's gap from a claim, on the scale of its test, and the gap's variance."""
    estimate, logarithmic = result.values[method], is_logarithmic(result, method)
    centre, slope = _on_test_scale(estimate, logarithmic)
    gap = centre - _on_test_scale(claimed, logarithmic)[0]
    variance = np.diag(result.covariances[method]) * slope**2
    if (skew := result.skews.get(method)) is not None:
        variance = skew.variance_at(estimate, gap, variance)
    return gap, variance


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
    part = result._part(chosen)
    gaps, covariance = _between(part) if equal else _from_null(part, null)
    is_curve = _share_a_curve(result, chosen)
    found = intervals.wald(gaps, covariance, _joint_freedom(part), is_curve=is_curve)
    return pd.Series(found, index=["statistic", "df", "p_value"])


def _from_null(result: Result, null: ArrayLike | None) -> tuple[Array, Array]:
    """The gaps from the null, and their covariance."""
    claimed = np.nan_to_num(result.nulls) if null is None else np.asarray(null, dtype=float)
    if claimed.shape not in ((), result.is_ratio.shape) or not np.all(
        np.isfinite(claimed) & (~result.is_ratio | (claimed > 0))
    ):
        raise ValueError(
            f"null must be 1 or {len(result.names)} finite numbers, above 0 for a ratio: {null!r}"
        )
    gaps, variance = _gaps(result, result.method, claimed)
    covariance = result.covariances[result.method]
    factor = np.sqrt(variance / np.where(np.diag(covariance) > 0, np.diag(covariance), np.inf))
    return gaps, covariance * np.outer(factor, factor)


def _between(result: Result) -> tuple[Array, Array]:
    """The gaps between the estimates, and their covariance. Ratios are compared as logarithms."""
    values = result.values[result.method]
    are_ratios = np.all(result.is_ratio & (values > 0))
    scaled, slope = _on_test_scale(values, np.full(len(values), are_ratios))
    covariance = result.covariances[result.method] * np.outer(slope, slope)
    # Gaps from the most precise estimate are the least correlated with each other.
    best, identity = int(np.argmin(np.diag(covariance))), np.eye(len(values))
    contrasts = np.delete(identity - identity[best], best, axis=0)
    return contrasts @ scaled, contrasts @ covariance @ contrasts.T


def _joint_freedom(result: Result) -> float | None:
    if not result.own_freedom:
        return result.degrees_of_freedom
    covariance, own = result.covariances[result.method], np.array(result.own_freedom)
    if np.count_nonzero(covariance) > len(own):
        return float(own.min())
    # Estimates from separate clusters have no covariances to estimate. A Wishart matrix with this
    # many degrees of freedom is then as noisy, in the sum of its entries' variances.
    return float(len(own) * (len(own) + 1) / np.sum(2 / own))


def _share_a_curve(result: Result, chosen: Sequence[int]) -> bool:
    """Whether the estimates are several points of a curve, or several targets of spells."""
    horizons = {
        level for at in chosen for _, level in result.keys[at] if not isinstance(level, str)
    }
    targets = {family for at, family in enumerate(result.families) if at in chosen}
    return len(horizons) > 1 or (len(targets) > 1 and not result.diagnostics.survival.empty)


def is_logarithmic(result: Result, method: str) -> Array:
    """True for a ratio of chances, rates or odds. Any other has Fieller's interval."""
    # A fit checks only the last method's means, so another's ratio can have the wrong sign.
    logarithmic = result.is_ratio & (result.values[method] > 0)
    return logarithmic & ~result.skews[method].applies if method in result.skews else logarithmic


def _on_test_scale(values: Array, is_ratio: Array) -> tuple[Array, Array]:
    """The logarithm of a ratio and any other value itself, with the slope of that change."""
    positive = np.where(is_ratio, values, 1.0)
    return np.where(is_ratio, np.log(positive), values), 1 / positive
