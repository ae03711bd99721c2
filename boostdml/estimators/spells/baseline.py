"""A group's own baseline hazard and mix of causes, given θ, and each row's part in their error.

With no features these are the estimators of Kaplan-Meier and Aalen-Johansen. The errors are added
to a target's values, which makes its mean insensitive to the baseline, as α makes it to θ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from boostdml.data.sample import Sample
from boostdml.learners.algebra import quotient
from boostdml.targets.hazard_curves import CauseBins, cause_slopes
from objectives.base import Array
from objectives.hazard import leaving_derivatives
from objectives.timeline import Positions, Timeline, running_by_kind

ALL_LEFT = 1e5
"""The hazard of a cell in which everyone at risk left. It stands for infinity."""
_NEWTON_STEPS = 50
_LARGEST_EXPONENT = 10


@dataclass(frozen=True)
class Totals:
    """Each row's term in a mean, which the baselines' errors are added to."""

    values: Array
    """``(rows, components)``."""
    linear: Array
    """Their derivative in θ, ``(points, components, outputs)``."""


@dataclass(frozen=True)
class Baseline:
    """Breslow's estimator for tied times (Kalbfleisch and Prentice, 1973), on some rows."""

    timeline: Timeline
    rows: Array
    spells: Positions
    raw: Array
    balance: Array
    """What each row's weight is multiplied by, such as its inverse propensity."""
    weight: Array
    hazard: Array
    """``(cells,)``, as are the rest."""
    information: Array
    people: Array
    """The effective number at risk, by Kish's formula."""
    one_event: Array
    """How much the hazard would rise if one more of them had left."""
    pooled: Array
    """Their hazard with no regard to θ."""

    @classmethod
    def of(
        cls, line: Timeline, spells: Positions, raw: Array, sample: Sample, balance: Array
    ) -> Baseline:
        """The arguments hold all rows. Those with no ``balance`` are left out."""
        rows, size = np.flatnonzero(balance * sample.estimating_weight), len(line.times)
        weight = sample.estimating_weight[rows] * balance[rows] / sample.estimating_weight.sum()
        spells, factors = spells.take(rows), line.factors(raw[rows])
        by_kind = np.array([spells.stayed(weight * each, size) for each in factors.T])
        stayed = by_kind[line.kind, np.arange(size)] * (spells.stayed(weight, size) > 0)
        left = np.flatnonzero(spells.cause)
        cell = spells.end[left]
        factor = factors[left, line.kind[cell]]

        def over_leavers(terms: Array) -> Array:
            return np.bincount(cell, weight[left] * terms, size)

        at_risk, squares = (
            spells.stayed(each, size) + spells.left(each, size)
            for each in (weight, weight**2 / sample.count[rows])
        )
        person = quotient(squares, at_risk)
        all_left = (stayed == 0) & (at_risk > 0)
        # Any number will do for these cells, which have no root.
        stayed[all_left] = at_risk[all_left]
        # Solves Σ over leavers of w·m / (exp(m·λ) − 1) = Σ over stayers of w·m, for factors m. The
        # log of the left side is convex and falls, so Newton's method rises to the root.
        hazard = quotient(over_leavers(np.ones(len(left))), stayed + over_leavers(factor) / 2)
        for _ in range(_NEWTON_STEPS):
            pull = factor / np.expm1((factor * hazard[cell]).clip(max=300))
            pulled, information = over_leavers(pull), over_leavers(pull * (pull + factor))
            gap = np.log(quotient(pulled, stayed), out=np.zeros(size), where=pulled > 0)
            if np.abs(gap).max() < 1e-10:
                break
            hazard += gap * quotient(pulled, information)
        share = quotient(spells.left(weight, size), at_risk)
        return cls(
            timeline=line,
            rows=rows,
            spells=spells,
            raw=raw[rows],
            balance=balance[rows],
            weight=weight,
            hazard=np.where(all_left, ALL_LEFT, hazard),
            information=information * ~all_left,
            people=quotient(at_risk, person),
            one_event=quotient(person, stayed),
            pooled=-np.log1p(-share.clip(max=1 - 1e-9)),
        )

    def add_error(
        self, on_hazard: Array, ahead: Array, totals: Totals, emphasis: Array | None = None
    ) -> None:
        """``on_hazard`` is the mean's derivative in this baseline, ``(cells, components)``.

        A row's residual counts by its chance to last from that cell to the horizon, as in the
        efficient influence function. With equal weights, noise in θ would bias survival upward.
        ``ahead`` is the baseline's hazard over that time, ``(components, kinds, kinds of cell)``.
        ``emphasis`` is a further positive factor on each row's residuals, ``(rows, components)``.
        """
        line, spells, size = self.timeline, self.spells, len(self.hazard)
        on_hazard = np.pad(on_hazard, [(0, size - len(on_hazard)), (0, 0)])
        factors, left = line.factors(self.raw), np.flatnonzero(spells.cause)
        cell, kind = spells.end[left], line.kind[spells.end[left]]
        pull, bend = leaving_derivatives(factors[left, kind] * self.hazard[cell])
        at_risk = replace(spells, end=spells.end + (spells.cause > 0))

        def over_those_at_risk(terms: Array) -> Array:
            by_kind = np.array([at_risk.stayed(self.weight * each, size) for each in terms.T])
            return by_kind[line.kind, np.arange(size)]

        exposure = over_those_at_risk(factors)
        for at, (slope, remaining) in enumerate(zip(on_hazard.T, ahead, strict=True)):
            lasting = np.exp((factors @ -remaining).clip(max=_LARGEST_EXPONENT))
            if emphasis is not None:
                lasting *= emphasis[self.rows, at, None]
            step = quotient(
                slope * exposure, self.information * over_those_at_risk(factors * lasting)
            )
            running = running_by_kind(step, line.kind, len(line.patterns))
            lasting *= self.balance[:, None]
            terms = (running[spells.first] - running[spells.end]) * factors * lasting
            values, leaving = (
                terms.sum(axis=1),
                step[cell] / self.hazard[cell] * lasting[left, kind],
            )
            values[left] += leaving * pull
            terms[left, kind] -= leaving * bend
            totals.values[self.rows, at] += values
            totals.linear[self.rows, at, : len(line.names)] += terms @ line.patterns


@dataclass(frozen=True)
class CauseMix:
    """In each bin, the leavers of one cause over the number that θ expects.

    A bin with no leavers, such as one past the data, takes the mix of the last third of them.
    """

    baseline: Baseline
    cause: int
    bins: CauseBins
    source: Array
    """For each bin, the set of leavers that gives its ratio: its own, or the last."""
    leavers: Array
    """Positions among the baseline's rows, once for each set that holds them."""
    sets: Array
    chances: Array
    expected: Array
    drift: Array
    """How each ratio would change, were such a mix to move over time as the whole table's does."""

    @classmethod
    def of(cls, baseline: Baseline, bins: CauseBins, cause: int) -> CauseMix:
        spells, line, size = baseline.spells, baseline.timeline, len(bins.kind)
        left = np.flatnonzero(spells.cause)
        bin_of = np.searchsorted(bins.edges, spells.end[left], "right") - 1
        last, cell = left, spells.end[left]
        if len(left):
            last = left[
                cell
                >= np.quantile(cell, 2 / 3, weights=baseline.weight[left], method="inverted_cdf")
            ]
        inside, latest = bin_of < size, line.later_kinds[0]
        leavers = np.append(left[inside], last)
        sets = np.append(bin_of[inside], np.full(len(last), size))
        kind = np.append(bins.kind[bin_of[inside]], np.full(len(last), latest))
        chances, weight = line.cause_chances(baseline.raw[leavers], kind), baseline.weight[leavers]
        expected = np.bincount(sets, weight * chances[:, cause], size + 1)
        seen = np.bincount(sets, weight * (spells.cause[leavers] == cause + 1), size + 1)
        is_own = expected[:-1] > 0
        source = np.where(is_own, np.arange(size), size)
        ratio = np.where(expected > 0, quotient(seen, expected), 1.0)[source]
        shares, drift = line.shares[:, cause], np.zeros(size)
        if len(last):
            then = np.average(shares[line.kind[spells.end[last]]], weights=baseline.weight[last])
            drift = ratio * (shares[bins.kind] / then - 1) * ~is_own
        bins = replace(bins, ratio=ratio, kind=np.where(is_own, bins.kind, latest))
        return cls(baseline, cause, bins, source, leavers, sets, chances, expected, drift)

    def add_error(self, on_ratio: Array, totals: Totals) -> None:
        base, n_sets = self.baseline, len(self.expected)
        step, ratio = np.zeros((n_sets, on_ratio.shape[1])), np.zeros(n_sets)
        np.add.at(step, self.source, on_ratio)
        ratio[self.source] = self.bins.ratio
        step = step[self.sets] * (base.balance[self.leavers] / self.expected[self.sets])[:, None]
        fitted = ratio[self.sets] * self.chances[:, self.cause]
        residual = (base.spells.cause[self.leavers] == self.cause + 1) - fitted
        np.add.at(totals.values, base.rows[self.leavers], step * residual[:, None])
        slopes = cause_slopes(self.chances, self.cause) * fitted[:, None]
        of_causes = totals.linear[:, :, len(base.timeline.names) :]
        np.subtract.at(of_causes, base.rows[self.leavers], step[:, :, None] * slopes[:, None])
