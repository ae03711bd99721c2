"""Row effects that combine the outcome model's with two learners of the effect itself.

An outcome model lends its baseline's detail to the effect, wanted or not. The R-learner (Nie and
Wager, 2021) finds simple effects beside any baseline, and the X-learner (Künzel and others, 2019)
those of arms that have little in common. Held-out R-loss weighs the three.

These take about as long as the fit did, so they are learned only when they are first needed.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import nnls
from scipy.special import logit

import objectives
from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.sums import is_shared
from boostdml.data.table import Table
from boostdml.estimators.split import Part, Split
from boostdml.learners.algebra import quotient
from boostdml.learners.engine import CrossFit, Engine
from boostdml.learners.function import Ensemble
from boostdml.learners.risk import Risk
from boostdml.learners.smooth.start import Hints
from boostdml.learners.spread import with_spread
from boostdml.learners.structure import Structure
from boostdml.losses.base import Loss
from boostdml.losses.regression import Logistic, Poisson, PseudoOutcome, SquaredError
from objectives.base import Array, Objective

_FIRST_WEIGHTS = np.array([0.5, 0.5, 0.0])
_PULL = np.array([10.0, 0.0, 40.0])
"""The mean and the precision of a prior on the weights, which the R-loss alone leaves noisy.

The X-learner is held back most, as its imputations have seen the held-out rows and so flatter it.
"""
_FEWEST_IN_FOLD = 4
_ROWS_FOR_FLOOR, _OF_TYPICAL = 5_000, 0.8
_SELDOM = 0.05
"""Of an arm's share. A row with less chance than this has hardly any like it in that arm."""
LOSSES_OF_MEANS = (SquaredError, PseudoOutcome, Logistic, Poisson)
"""The losses whose response is a weighted mean of an outcome."""


@dataclass(frozen=True)
class RowEffect:
    """What improves the effect of one arm against another."""

    part: str
    column: str
    codes: tuple[float, float]
    """Of the control and the treated arm."""
    weights: Array
    """Of the outcome model's effect, and then of each of ``functions``."""
    functions: tuple[Ensemble, ...]
    """Of the features without the treatment. The first has a spread."""
    floor: float
    """Added to each row's variance: most of the R-learner's jackknife in a typical row.

    Where the folds disagree much, the effect is hard to learn, also at rows where they agree.
    """
    log_odds: tuple[tuple[Ensemble, int, float], ...] = ()
    """For each arm whose chance was learned: a function, its sign, and the least with overlap."""

    def share_without_overlap(self, points: Points) -> float:
        rows = np.arange(len(points))
        lacks = [sign * f.predict(points, rows)[:, 0] < least for f, sign, least in self.log_odds]
        return np.count_nonzero(np.any(lacks, axis=0)) / max(len(rows), 1)


def jackknife(by_fold: Array) -> Array:
    """The variance of a fit, from ``(..., folds, rows)`` by models that each left out a fold."""
    return np.asarray((by_fold.shape[-2] - 1) * by_fold.var(axis=-2))


@dataclass(frozen=True)
class EffectStudy:
    """The rows that a ``RowEffect`` is learned from. It keeps no tie to the user's table."""

    part: str
    loss: Loss
    objective: Objective
    model: Ensemble
    points: Points
    column: str
    sample: Sample
    engine: Engine
    pairs: Sequence[tuple[float, float]]
    chances: dict[float, Array]
    log_odds: dict[float, tuple[Ensemble, int]]
    _arms: dict[float, Array] = field(default_factory=dict)

    def learn(self) -> list[RowEffect]:
        return [self._learn(pair) for pair in self.pairs]

    @property
    def _at(self) -> int:
        return self.points.encoder.names.index(self.column)

    def _others(self, rows: Array | slice) -> Points:
        return Points.of(self.points.encoder, self.points.observed[rows]).dropping(self.column)

    def _fit(self, objective: Objective, rows: Array, hints: Hints) -> CrossFit:
        points = self._others(rows)
        structure = Structure.parse("full", points.encoder.names, ["effect"])
        return self.engine.learn(objective, points, self.sample.take(rows), structure, None, hints)

    def _response(self, function: Ensemble, points: Points) -> Array:
        raw = function.predict(points, np.arange(len(points)), self.sample.fold)
        return self.loss.response(raw)[0][:, 0]

    def _arm(self, code: float) -> Array:
        """Every row's held-out mean in one arm, by the fit's model and by that arm's alone."""
        if code not in self._arms:
            observed = self.points.observed.copy(order="F")
            rows = np.flatnonzero(observed[:, self._at] == code)
            observed[:, self._at] = code
            shared = self._response(self.model, Points.of(self.points.encoder, observed))
            hints = Hints(undersmooth=False, shares_search=False)
            alone = self._fit(self.objective.take(rows), rows, hints).function
            self._arms[code] = np.array([shared, self._response(alone, self._others(slice(None)))])
        return self._arms[code]

    def _learn(self, pair: tuple[float, float]) -> RowEffect:
        arm = self.points.observed[:, self._at]
        rows = np.flatnonzero(np.isin(arm, pair))
        treated, sample = arm[rows] == pair[1], self.sample.take(rows)
        outcome, own_weight = (each[rows] for each in outcome_of(self.loss, self.objective))
        weight = own_weight * sample.learning_weight
        chance = (self.chances[pair[1]] / (self.chances[pair[0]] + self.chances[pair[1]]))[rows]
        arms = np.array([self._arm(code)[:, rows] for code in pair])
        mixture = _stack(
            np.where(treated, arms[1], arms[0]), outcome, weight, np.full(2, 0.5), np.zeros(2)
        )
        without, under = mixture @ arms

        moved, left = treated - chance, outcome - chance * under - (1 - chance) * without
        of_residuals = objectives.RLearner(left, moved, weights=own_weight)
        # Among rows that seldom had one of the arms, that loss is flat and a fit can run wild. So
        # what they lack of the least information is made up by the outcome models' effect.
        share = sample.mean(1.0 * treated)
        lacking = (_SELDOM * min(share, 1 - share) - chance * (1 - chance)).clip(min=0)
        information = moved**2 + lacking
        guess = (moved * left + lacking * (under - without)) / information
        of_guesses = objectives.SquaredError(guess, weights=own_weight * information)
        imputed = np.where(treated, outcome - without, under - outcome)
        of_imputed = objectives.SquaredError(imputed, weights=own_weight * np.abs(moved))
        hints = Hints(undersmooth=False, is_simple=True, shares_search=False)
        first, second = (self._fit(each, rows, hints) for each in (of_guesses, of_imputed))

        effects = np.array([arms[1, 0] - arms[0, 0], first.held_out[:, 0], second.held_out[:, 0]])
        weights = _stack(effects * moved, left, weight, _FIRST_WEIGHTS, _PULL)
        learning = replace(sample, weight=sample.learning_weight)
        risk = Risk(of_residuals, learning, np.arange(len(rows)), np.zeros(1))
        spread = with_spread(
            first.function, risk, self._others(rows), first.held_out, first.structure, first.draft
        )
        some = np.arange(0, len(rows), len(rows) // _ROWS_FOR_FLOOR + 1)
        floor = _OF_TYPICAL * float(
            np.median(jackknife(spread.by_fold(self._others(rows), some)[:, :, 0]))
        )
        least = {
            code: float(logit(_SELDOM * self.sample.mean(1.0 * (arm == code)))) for code in pair
        }
        log_odds = tuple((*self.log_odds[c], least[c]) for c in pair if c in self.log_odds)
        return RowEffect(
            self.part, self.column, pair, weights, (spread, second.function), floor, log_odds
        )


def outcome_of(loss: Loss, objective: Objective) -> tuple[Array, Array]:
    """On the response's scale, with the weight that the loss gives it, such as an exposure."""
    zeros = np.zeros((objective.n_rows, 1))
    gradient, curvature = objective.derivatives(zeros)
    response, slope = loss.response(zeros)
    weight = curvature[:, 0, 0] / slope[:, 0]
    return response[:, 0] - quotient(gradient[:, 0], weight), weight


def _stack(guesses: Array, outcome: Array, weight: Array, first: Array, pull: Array) -> Array:
    """The weights, positive and adding up to 1, of the least squared error beside a prior."""
    errors = (guesses - outcome) * np.sqrt(weight)
    usual = (first @ errors) ** 2
    noise = np.sqrt(np.sum(usual) / np.count_nonzero(weight))
    if noise == 0:
        return first
    # On weights that add up to 1 the loss is a squared norm, so a last row can hold their sum.
    rows = np.vstack(
        [errors.T / noise, np.sqrt(pull)[:, None] * (np.eye(len(first)) - first[:, None])]
    )
    rows = np.vstack([rows / np.sqrt(len(rows)), np.ones(len(first))])
    found = nnls(rows, np.eye(1, len(rows), len(rows) - 1)[0])[0]
    return np.asarray(found / found.sum())


def studies_of(
    split: Split, models: Sequence[tuple[Part, CrossFit]], engine: Engine
) -> list[EffectStudy]:
    """One for each outcome and treatment whose arms a target compares, if the model is free."""
    sample, notes = split.sample, split.notes
    if is_shared() or sample.fixed is not None or len(split.points.encoder.names) == 1:
        return []
    bare = replace(sample, table=Table.without_columns(sample.n_rows))
    engine, found = Engine(engine.learner, engine.seed, engine.threads), []
    for part, model in models:
        if not (isinstance(part.loss, LOSSES_OF_MEANS) and model.structure.is_full):
            continue
        asked = [each for each in notes.comparisons if each.part == part.name]
        for column in dict.fromkeys(each.column for each in asked):
            chances = {
                code: chance
                for (name, code), chance in notes.propensities.items()
                if name == column and _fills_folds(split, part, column, code)
            }
            pairs = {(min(each.codes), max(each.codes)) for each in asked if each.column == column}
            if kept := sorted(each for each in pairs if chances.keys() >= set(each)):
                given = (part.name, part.loss, copy.deepcopy(part.objective), model.function)
                log_odds = {c: each for (name, c), each in notes.log_odds.items() if name == column}
                found.append(
                    EffectStudy(*given, split.points, column, bare, engine, kept, chances, log_odds)
                )
    return found


def _fills_folds(split: Split, part: Part, column: str, code: float) -> bool:
    """Whether an arm has enough outcomes in every fold for a model of its own."""
    sample = part.workspace.sample
    there = split.points.observed[:, split.points.encoder.names.index(column)] == code
    fold = sample.fold[there & (sample.learning_weight > 0)]
    return bool(np.bincount(fold, minlength=sample.n_folds).min() >= _FEWEST_IN_FOLD)
