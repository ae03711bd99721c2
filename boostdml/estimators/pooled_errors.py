"""The estimates over all the repeats, with their covariances and what else their intervals need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from boostdml.data.sample import Sample
from boostdml.data.sums import each_in_step, in_step
from boostdml.estimators.repeats import Repeat
from boostdml.inference.clusters import small_sample
from boostdml.inference.skew import Skew
from boostdml.targets.linearized import REFINED
from objectives.base import Array

_ROUNDING = 1e-14


class PooledErrors:
    """The covariances of a repeat's columns, by method, over all the repeats."""

    def __init__(self, repeats: Sequence[Repeat], sample: Sample, methods: Sequence[str]) -> None:
        repeats = _about_the_pooled_quotients(repeats)
        self.repeats, self.methods, self.size = repeats, methods, len(repeats[0].standing)
        by_repeat = np.array([each.estimates for each in repeats])
        self.values = dict(zip(methods, by_repeat.mean(axis=0), strict=True))
        influence = average([each.influence for each in repeats])
        # The plug-in has no interval.
        self.influence = {m: influence[at] for at, m in enumerate(methods) if m != "plugin"}
        self.further = average([each.doubt for each in repeats])
        self.doubt = np.diagonal(self.further, axis1=1, axis2=2)
        if len(repeats) > 1:
            between = [np.cov(each, rowvar=False) for each in by_repeat.swapaxes(0, 1)]
            self.further = self.further + np.reshape(between, self.further.shape) / len(repeats)
        factor, self.freedom = None, None
        if sample.cluster is not None:
            information = average([r.information for r in repeats if r.information is not None])
            factor, self.freedom = small_sample(sample, information)

        def covariances(less: Array | None) -> dict[str, Array]:
            def of(method: str) -> Array:
                terms = self.influence[method] if less is None else self.influence[method] - less
                with np.errstate(over="ignore", invalid="ignore"):
                    of_rows = sample.covariance_of_mean(terms if factor is None else terms * factor)
                return of_rows + self.further[methods.index(method)]

            return dict(zip(self.influence, each_in_step(of, self.influence), strict=True))

        of_features = average([each.of_features for each in repeats])
        self.of_all, self.in_sample = in_step(
            lambda: covariances(None), lambda: covariances(of_features)
        )
        self.sample = sample

    def is_finite(self, method: str) -> Array:
        return np.isfinite(self.values[method] + np.diag(self.of_all[method]))[: self.size]

    def covariances(self, by_method: dict[str, Array], has_interval: Array) -> dict[str, Array]:
        """Of the estimates alone, and NaN for those that have no interval."""
        first, size, kept = self.repeats[0], self.size, {}
        for method, covariance in by_method.items():
            at, known = self.methods.index(method), has_interval & self.is_finite(method)
            covariance = np.where(np.outer(known, known), covariance[:size, :size], np.nan)
            rounding = _above_rounding(
                covariance, first.estimates[at, :size], first.magnitude[at, :size]
            )
            kept[method] = covariance + np.diag(np.nan_to_num(rounding))
        return kept

    @cached_property
    def _plain_errors(self) -> dict[str, Array]:
        """Without the corrections for few clusters and repeats, as a quantile's ends were found."""
        errors = {}
        for method, influence in self.influence.items():
            with np.errstate(all="ignore"):
                variance = np.diag(self.sample.covariance_of_mean(influence))
            errors[method] = np.sqrt(variance + self.doubt[self.methods.index(method)])[: self.size]
        return errors

    def skews(self, by_method: dict[str, Array], has_positive_divisor: Array) -> dict[str, Skew]:
        quotients, ends = self.repeats[0].quotients, average([r.ends for r in self.repeats])
        if not len(quotients) and np.isnan(ends).all():
            return {}
        divisors, skews = self.size + np.arange(len(quotients)), {}
        for method, covariance in by_method.items():
            at, divisor = self.methods.index(method), self.values[method][divisors]
            relative = np.zeros((2, self.size))
            with np.errstate(all="ignore"):
                relative[0, quotients] = covariance[divisors, divisors] / divisor**2
                relative[1, quotients] = covariance[quotients, divisors] / divisor
            error = self._plain_errors[method]
            # A ratio of chances or rates has the textbook's interval, on the log scale.
            relative[:, has_positive_divisor & self.repeats[0].is_ratio] = 0.0
            variance, shared = np.nan_to_num(relative, posinf=0, neginf=0)
            skews[method] = Skew(variance, shared, has_positive_divisor, ends[:, :, at], error)
        return skews

    def own_freedom(self, method: str) -> tuple[float, ...]:
        """Each estimate's degrees of freedom, or nothing where the clusters are even."""
        usual = self.sample.n_units - 1
        if self.freedom is None or np.allclose(self.freedom, usual):
            return ()
        # Fieller's test weighs the denominator's error more, the further it is from the estimate.
        freedom, quotients = self.freedom.copy(), self.repeats[0].quotients
        freedom[quotients] = np.minimum(freedom[quotients], freedom[self.size :])
        # A forecast's variance is not estimated from the clusters, so it steadies the whole.
        variance, doubt = np.diag(self.of_all[method]), self.doubt[self.methods.index(method)]
        with np.errstate(all="ignore"):
            gain = np.nan_to_num((variance / (variance - doubt)) ** 2, nan=1.0, posinf=usual)
        return tuple((freedom * gain).clip(max=usual)[: self.size].tolist())


def _about_the_pooled_quotients(repeats: Sequence[Repeat]) -> Sequence[Repeat]:
    """Each repeat's quotients, made linear about the mean numerator over the mean denominator.

    A mean of the quotients themselves would be led by the repeat with the smallest denominator.
    """
    tops = repeats[0].quotients
    if len(repeats) == 1 or not len(tops):
        return repeats
    bottoms, linear = len(repeats[0].standing) + np.arange(len(tops)), []
    with np.errstate(all="ignore"):
        divisor = average([r.estimates[:, bottoms] for r in repeats])
        pooled = (
            average([r.estimates[:, tops] * r.estimates[:, bottoms] for r in repeats]) / divisor
        )
        for repeat in repeats:
            share, gap = repeat.estimates[:, bottoms] / divisor, repeat.estimates[:, tops] - pooled
            estimates = repeat.estimates.copy()
            estimates[:, tops] = pooled + share * gap
            change = np.tile(np.eye(estimates.shape[1]), (len(estimates), 1, 1))
            change[:, tops, tops] = np.nan_to_num(share, posinf=0, neginf=0)
            change[:, bottoms, tops] = np.nan_to_num(gap / divisor, posinf=0, neginf=0)
            linear.append(
                replace(
                    repeat,
                    estimates=estimates,
                    influence=repeat.influence @ change,
                    doubt=change.swapaxes(1, 2) @ repeat.doubt @ change,
                    of_features=repeat.of_features @ change[REFINED],
                )
            )
    return linear


def _above_rounding(covariance: Array, estimate: Array, magnitude: Array) -> Array:
    """What to add to each variance, so that a rounding error cannot pass for a precise finding."""
    variance, rounding = np.diag(covariance), _ROUNDING * magnitude
    is_exact = (variance == 0) & (np.abs(estimate) > rounding)
    return np.where(is_exact, 0.0, rounding**2 - variance).clip(min=0)


def average(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else sum(arrays[1:], arrays[0]) / len(arrays)
