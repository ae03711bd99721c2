"""Outcomes that are missing at random: whether one is seen depends only on the features.

A row whose outcome is seen then stands for the rows like it, so its loss is divided by its chance
of being seen. Targets still average the model over all rows, so that the estimate is right if
either that chance or the model is. The chance s is the nuisance "seen", and is kept above a
hundredth of the share that is seen. An effect loss has μ + (y − μ) / s for a seen outcome and μ for
the others, where μ is the outcome's mean given the controls and the treatment.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

import objectives
from boostdml.data.sample import Sample
from boostdml.data.sums import gather, total
from boostdml.errors import DataError, OverlapWarning
from boostdml.losses.base import Loss
from boostdml.losses.nuisances import CLIP, Nuisances
from objectives.base import Array

_SELDOM = 0.1
"""Of the share that is seen. A row with less chance than this has hardly any to stand for it."""
_SELDOM_SHARE = 0.02


@dataclass(frozen=True)
class Gaps:
    """The rows whose outcome is missing, under a loss other than a product."""

    loss: Loss
    outcomes: list[str]
    seen: Array
    filled: Sample
    """All the rows. Those that are not seen hold a copy of a seen row, which nothing may count."""

    @classmethod
    def of(cls, loss: Loss, sample: Sample, features: Collection[str]) -> Gaps | None:
        """None if no outcome is missing."""
        table = sample.table
        outcomes = [name for name in loss.missable_columns() if name not in features]
        seen = ~np.any([np.isnan(table.column(name).values) for name in outcomes], axis=0)
        if not outcomes or not total(np.count_nonzero(~seen)):
            return None
        if not total(sample.weight @ seen):
            raise DataError(
                f"outcome column {outcomes[0]!r} is missing in all rows that carry weight; check "
                "the column's name, and the join or filter that made it"
            )
        # An exposure is often missing with its count. A treatment is needed in every row.
        unused = (
            outcomes if loss.is_effect else [c for c in loss.own_columns() if c not in features]
        )
        copies = {}
        for name in unused:
            series = table.series(name)
            first = next(each for part in gather(series[seen].head(1).tolist()) for each in part)
            copies[name] = series.astype(object).where(seen, first).infer_objects()
        return cls(loss, outcomes, seen, replace(sample, table=table.with_columns(copies)))

    def among_seen(self, factor: Array | float = 1.0) -> Sample:
        """The rows that are seen, each with its weight times ``factor``."""
        sample, seen = self.filled, self.seen
        return replace(sample, weight=sample.weight * seen * factor, count=sample.count * seen)

    def weights(self, nuisances: Nuisances) -> Array:
        """One over each seen row's held-out chance of being seen, and zero for the others."""
        # A column of known propensities may stand in for controls that were not given.
        apart = {*self.outcomes, *self.loss.control_columns()}
        named = (name for name in self.loss.named_columns() if name not in apart)
        causes = [name for name in named if self.loss.is_effect and name not in nuisances.columns]
        objective, sample = objectives.Logistic(self.seen), nuisances.sample
        log_odds = nuisances.minimiser("seen", objective, also=causes, divides=True)[0]
        chance = nuisances.keep("seen", expit(log_odds))
        share = float(sample.mean(self.seen * 1.0))
        seldom = sample.mean((chance < _SELDOM * share) * 1.0)
        if seldom > _SELDOM_SHARE:
            message = (
                f"{self.outcomes[0]!r} is almost never seen for {seldom:.0%} of the rows, judging "
                "by their features, so their outcomes are extrapolated and the interval may be "
                "too narrow; choose by their features the kinds of row that are seen, and keep "
                "the blank outcomes among them"
            )
            nuisances.notes.warn("seldom seen", OverlapWarning(message))
        least = CLIP * share
        return self.seen / nuisances.limit("seen", chance, chance.clip(min=least), least)


def fold_strata(
    loss: Loss, sample: Sample, features: Collection[str], missing: bool
) -> list[Array]:
    """``Loss.strata``, where outcomes may be ``missing``."""
    found = []
    for part in loss.leaves().values():
        if missing and (gaps := Gaps.of(part, sample, features)):
            try:
                found += [gaps.seen, *part.strata(gaps.among_seen())]
            except DataError as error:
                raise DataError(f"where {gaps.outcomes[0]!r} is not missing, {error}") from None
        else:
            found += part.strata(sample)
    return found
