"""Turns a mean over rows that entered late into one over the cohort that they came from.

Such rows are survivors, so the table holds too many of the kinds that stay long. Each stands for
w = 1 / S(entry | x) people, and the cohort's mean of m is E[w m] / E[w]. Both w and m read the
model. A row's value is c + w (m − c) / E[w], where c is that ratio, so that the values' mean is the
ratio, and their slopes are its derivative. It is then debiased as any other mean is.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from boostdml.data.histories import previous_rows
from boostdml.data.sample import Sample
from boostdml.data.sums import gather, total, totals, weighted_mean
from boostdml.errors import DataError, OverlapWarning
from boostdml.estimators.view import View
from boostdml.learners.algebra import solve_scaled
from boostdml.losses.spells import SpellLoss
from boostdml.notes import Notes
from boostdml.targets.functional import CurveRead, Functional, Reading
from boostdml.targets.scope import Request, product_of
from objectives.base import Array

_LARGEST_WEIGHT = 3.0
"""Times √n mean weights, as in truncated importance sampling (Ionides, 2008)."""
_ENTRIES_TRIED = 32
_MARGIN = 4.0
"""A cohort that must be cut ends where weights are so many times lighter. At the very edge, it
would end later just where its rare survivors happen to be missing, which biases it."""


@dataclass(frozen=True)
class Entrants:
    """The rows of one mean, as the survivors of a cohort."""

    loss: SpellLoss
    outputs: slice
    sample: Sample
    entry: Array
    earliest: float
    is_first: Array
    """False for a row that continues an earlier one of the same customer."""
    latest: float
    """Rows that entered later tell of the hazard, but not of the cohort's mix."""
    is_mix_known: bool
    """False if even those who entered first may have lost whole kinds of row."""
    group: Array
    weight: Array
    """The request's, apart from that of a projection's coefficient."""
    design: Array
    """A projection's regressors, or else a constant, ``(rows, terms)``."""
    coefficient: Array
    """The weight that gives a projection's coefficient among the survivors, or else 1."""

    @classmethod
    def of(cls, request: Request, views: Sequence[View]) -> Entrants | None:
        """None where the cohort's mean is that of the rows."""
        curves = request.functional.curves
        if not curves or np.ndim(curves[0].start):
            return None
        view = next(each for each in views if each.part.name == (curves[0].part or ""))
        loss, sample, n_rows = view.part.loss, view.sample, view.sample.n_rows
        if not isinstance(loss, SpellLoss) or loss.entry is None or not _free(request, view):
            return None
        entry, earliest = loss.spells(sample.table).entry, loss.earliest_entry(sample)
        group = product_of(tuple(each for each in request.weights if each.is_group), n_rows)
        if (key := ("previous rows", loss.time, loss.event, loss.entry)) not in sample.checked:
            sample.checked[key] = previous_rows(sample.table, loss.spells(sample.table))
        previous = sample.checked[key]
        _refuse_changing_features(request, view, previous)
        if not total(np.count_nonzero((entry > earliest) * group * sample.estimating_weight)):
            return None
        plain = tuple(each for each in request.weights if each.design is None)
        projection = next((each for each in request.weights if each.design is not None), None)
        design, coefficient = np.ones((n_rows, 1)), np.ones(n_rows)
        if projection is not None and projection.design is not None:
            design, coefficient = projection.design, projection.values
        whole = cls(
            loss=loss,
            outputs=view.part.outputs,
            sample=sample,
            entry=entry.clip(min=earliest),
            earliest=earliest,
            is_first=(previous < 0) | (group[previous] == 0),
            latest=np.inf,
            is_mix_known=True,
            group=group,
            weight=product_of(plain, n_rows),
            design=design,
            coefficient=coefficient,
        )
        return whole._cut_at_latest_entry(view.scores[:n_rows])

    def request(self, given: Request) -> Request:
        """For the cohort. Its functional also reads each row as it was observed, last."""
        functional = given.functional

        def read(scores: Sequence[Array]) -> Reading:
            values, slopes = functional.read(scores[:-1])
            raw = np.ascontiguousarray(scores[-1][:, self.outputs])
            log_weight, own = self.loss.hazard_between(raw, self.earliest, self.entry)
            scale, is_free = self.scale(log_weight)
            centre = self.centre(log_weight, values)
            departure = scale[:, None] * (values - centre)
            on_weight = np.zeros(slopes[0].shape)
            on_weight[:, :, self.outputs] = (
                departure[:, :, None] * (own * (is_free * self.group)[:, None])[:, None, :]
            )
            scaled = [each * scale[:, None, None] for each in slopes]
            return departure + self.coefficient[:, None] * centre, [*scaled, on_weight]

        settings = (*functional.settings, {})
        weights = tuple(
            each if each.design is None else replace(each, values=np.ones(len(each.values)))
            for each in given.weights
        )
        # Groups share a representer by their target's identity, but each has its own centre here.
        return replace(
            given,
            target=copy(given.target),
            functional=Functional(
                settings, CurveRead(read, functional.curves), False, functional.keys
            ),
            weights=weights,
        )

    def scale(self, log_weight: Array) -> tuple[Array, Array]:
        """The factor on each row's value, and whether it follows the model or is at its cap."""
        people, is_free = self._people(log_weight)
        asked = self._sums(self.coefficient[:, None])
        return people * (self.design @ solve_scaled(self._gram(people), asked))[:, 0], is_free

    def centre(self, log_weight: Array, values: Array) -> Array:
        """The cohort's mean of some values, or their projection, at each row."""
        people = self._people(log_weight)[0]
        return self.design @ solve_scaled(self._gram(people), self._sums(people[:, None] * values))

    def warn(self, name: str, notes: Notes) -> None:
        if not self.is_mix_known:
            message = (
                f"all the rows behind {name} entered so late that some kinds of row would have "
                "left by then, so the estimate overstates the cohort's survival if it held such "
                "rows; merge the group with later joiners, or pass survived= for those who remain"
            )
            notes.warn("late entry", OverlapWarning(message))
        elif self.latest < np.inf:
            message = (
                f"{name} is for those whose {self.loss.entry!r} is at most {self.latest:.3g}, as "
                "some kinds of row too seldom last longer to tell how many of them joined earlier. "
                "It is the whole cohort's if the earlier joiners had the same mix of features"
            )
            notes.warn("late entry", OverlapWarning(message))

    def _sums(self, values: Array) -> Array:
        weight = self.sample.estimating_weight * self.weight
        return np.asarray(total((self.design * weight[:, None]).T @ values))

    def _gram(self, people: Array) -> Array:
        return self._sums(self.design * people[:, None])

    def _people(self, log_weight: Array) -> tuple[Array, Array]:
        """How many of the cohort each row stands for, and whether that is below the cap."""
        is_kept = self.is_first & (self.entry <= self.latest)
        cap = np.log(_LARGEST_WEIGHT) + self._log_of_heavy(log_weight, is_kept)
        return np.exp(np.minimum(log_weight, cap)) * is_kept, log_weight < cap

    def _log_of_heavy(self, log_weight: Array, is_kept: Array) -> float:
        """Of √n mean weights. A row of that weight moves the mean by about a standard error."""
        weight = self.sample.estimating_weight * self.group * is_kept
        root = np.log(total(self.sample.count @ (weight > 0))) / 2
        # The first mean is geometric, so that one wild row cannot raise its own cap.
        typical = weighted_mean(log_weight, weight)
        relative = np.exp(np.minimum(log_weight - typical, root))
        return float(min(root + typical + np.log(weighted_mean(relative, weight)), 300))

    def _cut_at_latest_entry(self, raw: Array) -> Entrants:
        """Ends the cohort at the last entry that almost every kind of row could have reached.

        No weight makes up for a kind of row of which nobody is left.
        """
        weight, entry = self.sample.estimating_weight * self.is_first, self.entry
        inside = weight * self.group > 0
        first = min(gather(entry[inside].min(initial=np.inf)))
        last = max(gather(entry[inside].max(initial=0)))
        tried = np.linspace(first, last, _ENTRIES_TRIED)
        tried = tried if total(np.count_nonzero(entry % 1)) else np.unique(tried.round())
        log_weight = self.loss.hazard_between(raw, self.earliest, entry)[0]
        heavy = self._log_of_heavy(log_weight, inside)
        people = weight * np.exp(np.minimum(log_weight, heavy))
        # Rows that entered before any of the group show kinds that it may have lost altogether.
        mix = people * (inside | (entry < first))
        limits = heavy - np.log([1, _MARGIN])
        hazards = (self.loss.hazard_between(raw, self.earliest, at)[0] for at in tried)
        lost = np.transpose(totals(*(mix @ (each[:, None] > limits) for each in hazards)))
        step = np.searchsorted(tried, entry[inside]).clip(max=len(tried) - 1)
        size = total(np.bincount(step, people[inside], len(tried)))
        tolerance = total(mix.sum()) / np.sqrt(total(self.sample.count @ inside))
        # These mark the entries up to which the kinds that died out are a negligible share.
        is_covered, has_margin = np.cumsum(size * lost, axis=1) <= tolerance * np.cumsum(size)
        if is_covered[-1] or not is_covered[0]:
            return replace(self, is_mix_known=bool(is_covered[-1]))
        return replace(self, latest=float(tried[has_margin if has_margin[0] else is_covered][-1]))


def for_cohort(request: Request, views: Sequence[View]) -> tuple[Request, list[View]]:
    """The request and the views of it, which are as given unless the rows entered late."""
    entrants = Entrants.of(request, views)
    if entrants is None:
        return request, list(views)
    return entrants.request(request), with_observed(views)


def with_observed(views: Sequence[View]) -> list[View]:
    """For the functional of ``Entrants.request``, whose last setting changes nothing."""
    return [replace(each, located=(*each.located, each.points.locate({}))) for each in views]


def _free(request: Request, view: View) -> list[str]:
    """The features that tell the mean's rows apart. Without any, their mix is no matter."""
    grouped = {name for each in request.weights if each.is_group for name in each.columns}
    settings = request.functional.settings
    return [
        name
        for name in view.points.encoder.names
        if name not in grouped and any(name not in s or np.ndim(s[name]) for s in settings)
    ]


def _refuse_changing_features(request: Request, view: View, previous: Array) -> None:
    """A curve holds a customer's features fixed, so it would be for people who never change."""
    later = np.flatnonzero(previous >= 0)
    for name in _free(request, view):
        values = view.points.observed[:, view.points.encoder.names.index(name)]
        is_same = np.array_equal(values[later], values[previous[later]], equal_nan=True)
        if not all(gather(is_same)):
            raise DataError(
                f"the feature {name!r} changes between one customer's rows, and {request.name} "
                "would describe customers for whom it never does; give all of a customer's rows "
                "its first value"
            )
