"""Each row's value of a target, with an interval that holds on average over the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from boostdml.data.points import Points
from boostdml.data.table import Table
from boostdml.errors import OverlapWarning
from boostdml.estimators.fitted import Predictor, RowReader
from boostdml.estimators.rows.effects import RowEffect, jackknife
from boostdml.estimators.rows.levels import LevelVariance
from boostdml.estimators.summary_rows import range_of
from boostdml.inference import intervals
from boostdml.learners.algebra import chunks
from boostdml.learners.function import Ensemble
from boostdml.losses.base import Loss
from boostdml.targets.base import Target
from boostdml.targets.contrasts import Contrasts
from boostdml.targets.effects import Effect
from boostdml.targets.hazard_doubts import curve_doubts
from boostdml.targets.linearized import Key, Linearized
from boostdml.targets.quantiles import Quantile
from boostdml.targets.scope import Request
from objectives.base import Array

Kept = TypeVar("Kept", RowEffect, LevelVariance)

_OF_COMBINED = 1 / 3
"""Of its own variances, in an improved effect's. Set on Nie and Wager's designs, with ``floor``."""
_FEW_WITHOUT_OVERLAP = 0.05


@dataclass(frozen=True)
class _Term:
    """A function at some points, and the derivative of a request's value in its outputs."""

    source: int
    name: object
    """The same for terms of one function, whose errors therefore add up or cancel."""
    functions: Sequence[Ensemble]
    """One for each repeat."""
    points: Points
    located: Array
    slopes: Array
    """``(rows, components, outputs)``."""
    has_spread: bool = True


def _interval(
    reader: IntervalReader, found: Linearized, at: int, target: Target, level: float
) -> dict[str, Array]:
    value = found.value[:, at]
    variance = _variance(reader.terms, found, at) + sum(
        each[:, at] ** 2 for each in found.doubt.values()
    )
    error = np.sqrt(variance)
    critical = intervals.critical_value(level, reader.fitted.degrees_of_freedom)
    scale = "positive" if found.is_ratio else range_of(target, reader.loss)
    low, high = value + np.outer([-critical, critical], error)
    if scale == "share":
        low, high = intervals.of_shares(value, error, critical)
    elif scale == "positive":
        with np.errstate(all="ignore"):
            ends = value * np.exp(np.outer([-critical, critical], error / value))
        low, high = np.where(value > 0, ends, [low, high])
    return {"estimate": value, "std_error": error, "ci_low": low, "ci_high": high}


def has_effect(target: Target) -> bool:
    return _holds(target, Effect, Contrasts)


def _holds(target: Target, *kinds: type) -> bool:
    return isinstance(target, kinds) or any(_holds(each, *kinds) for each in target.inner())


def _variance(terms: Sequence[_Term], found: Linearized, key: int) -> Array:
    """That of the smooth models' coefficients, plus the jackknife's.

    The first misses the trees and the choice of terms, and the second the bias of shrinking. What
    both count stands in for the patterns that no fold has found.
    """
    variance = np.zeros(len(found.value))
    for part, rows in chunks(np.arange(len(variance))):
        errors: dict[object, Array] = {}
        by_fold = np.zeros((1, 1, len(rows)))
        for term in terms:
            slope = np.einsum(
                "rc,rco->ro", found.sources[term.source][rows, key], term.slopes[rows]
            )
            points = term.located[rows]
            if term.has_spread:
                moves = np.einsum(
                    "reo,ro->re", term.functions[0].errors(term.points, points), slope
                )
                errors[term.name] = errors.get(term.name, 0.0) + moves
            raw = np.array([each.by_fold(term.points, points) for each in term.functions])
            by_fold = by_fold + np.einsum("nfro,ro->nfr", raw, slope)
        smooth = sum(np.sum(each**2, axis=1) for each in errors.values())
        variance[part] = smooth + jackknife(by_fold).mean(axis=0)
    return variance


class EffectReader(RowReader):
    """Gives an effect between two arms its improved value, where the fit learned one."""

    def __init__(self, fitted: Predictor, table: Table, loss: Loss) -> None:
        super().__init__(fitted, table, loss)
        self.warnings: dict[str, OverlapWarning] = {}
        """By the treatment's column."""

    def columns(self, target: Target, level: float | None) -> dict[Key, dict[str, Array]]:
        """For each of a target's horizons, arms, doses or outcomes."""
        found = self.fitted.values(target, self)
        return {key: {"estimate": found.value[:, at]} for at, key in enumerate(found.keys)}

    def mean(self, request: Request) -> Linearized:
        found = super().mean(request)
        for effect, sign in self._learned_for(request, self.fitted.effects):
            found = replace(found, value=self._improved(effect, sign, found.value))
        return found

    def _learned_for(self, request: Request, kept: Sequence[Kept]) -> list[tuple[Kept, float]]:
        """What was kept for this very effect, and -1 if its arms are the other way round."""
        target, encoder = request.target, self.fitted.encoder
        if type(target) is not Effect or request.changes:
            return []
        codes = target.codes(encoder.features[encoder.names.index(target.treatment)])
        asked = (target.part_compared, target.treatment, set(codes))
        alike = (each for each in kept if (each.part, each.column, set(each.codes)) == asked)
        return [(each, 1.0 if each.codes == codes else -1.0) for each in alike]

    def _improved(self, effect: RowEffect, sign: float, values: Array) -> Array:
        others = self.points.dropping(effect.column)
        rows = np.arange(len(others))
        if (share := effect.share_without_overlap(others)) > _FEW_WITHOUT_OVERLAP:
            self.warnings[effect.column] = OverlapWarning(
                f"{share:.0%} of these rows are of a kind that almost never had one of the arms of "
                f"{effect.column!r}, so their effects are extrapolated and any interval may be "
                "far too narrow; judge only the kinds of row that had both"
            )
        guesses = np.array([values, *(sign * f.predict(others, rows) for f in effect.functions)])
        return np.tensordot(effect.weights, guesses, 1)


class IntervalReader(EffectReader):
    """Also keeps the derivatives of each value."""

    def __init__(self, fitted: Predictor, table: Table, loss: Loss) -> None:
        if fitted.functions[0][0].spread is None:
            raise ValueError("this model holds no errors for single rows; fit it again")
        super().__init__(fitted, table, loss)
        self.terms: list[_Term] = []
        self._n_sources = 0

    def columns(self, target: Target, level: float | None) -> dict[Key, dict[str, Array]]:
        assert level is not None
        if _holds(target, Quantile):
            raise ValueError(
                f"{target!r} has no interval for a single row; predict Survival or RestrictedMean "
                "for a lifetime, or fit losses.Quantile for an outcome"
            )
        self.terms = []
        found = self.fitted.values(target, self)
        return {key: _interval(self, found, at, target, level) for at, key in enumerate(found.keys)}

    def mean(self, request: Request) -> Linearized:
        functional, source = request.functional, self._n_sources
        self._n_sources += 1
        points, scores = self.scores(functional.settings)
        values, slopes = functional.read(scores)
        terms = [
            _Term(
                source,
                name,
                [each[at] for each in self.fitted.functions],
                points,
                points.locate(setting),
                slope[:, :, self.loss.part(name or None)[1]],
            )
            for setting, slope in zip(functional.settings, slopes, strict=True)
            for at, name in enumerate(self.loss.leaves())
        ]
        terms = [each for each in terms if each.slopes.any()]
        doubt = curve_doubts(functional.curves, self.loss, scores)
        for effect, sign in self._learned_for(request, self.fitted.effects):
            values = self._improved(effect, sign, values)
            terms, doubt = self._improved_errors(effect, sign, source, terms)
        for levels, sign in self._learned_for(request, self.fitted.between_levels):
            doubt[repr(levels)] = np.full(values.shape, sign * np.sqrt(levels.variance))
        self.terms += terms
        influence = np.zeros((len(values), 0, values.shape[1]))
        return replace(Linearized.of_mean(values, influence, functional.keys, source), doubt=doubt)

    def _improved_errors(
        self, effect: RowEffect, sign: float, source: int, terms: list[_Term]
    ) -> tuple[list[_Term], dict[str, Array]]:
        others = self.points.dropping(effect.column)
        rows = np.arange(len(others))
        of_model, *weights = np.sqrt(_OF_COMBINED) * effect.weights
        terms = [replace(each, slopes=each.slopes * of_model, has_spread=False) for each in terms]
        name = f"effect of {effect.column} {effect.codes} in {effect.part}"
        for weight, function in zip(weights, effect.functions, strict=True):
            slopes = np.full((len(rows), 1, 1), sign * weight)
            terms.append(_Term(source, name, [function], others, rows, slopes, has_spread=False))
        # Errors that the three share do not average out, so the R-learner's stand for the whole's.
        smooth = np.zeros((len(rows), 1))
        for part, chunk in chunks(rows):
            smooth[part] = np.sum(effect.functions[0].errors(others, chunk) ** 2, axis=1)
        doubt = {name: sign * np.sqrt(_OF_COMBINED * smooth + effect.floor)}
        return terms, doubt
