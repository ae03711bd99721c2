"""The smooth start: a penalised spline model for each fold, fitted before any tree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boostdml.data.sums import total
from boostdml.learners import screening
from boostdml.learners.basis import Basis
from boostdml.learners.jumps import bins_of
from boostdml.learners.newton import Risk
from boostdml.learners.penalised import Draft, PenalisedFit
from boostdml.learners.structure import Structure
from boostdml.learners.terms import (
    Factor,
    Inputs,
    ModelStack,
    Single,
    Term,
    linear_terms,
    spline_terms,
)
from boostdml.learners.threads import in_threads
from objectives.base import Array

_UNSCREENED_COEFFICIENTS = 100
_PASSES = 8
_MULTIPLIERS = (1 / 8, 8.0, 64.0)


@dataclass(frozen=True)
class Hints:
    """What a representer's start is told beforehand."""

    set_features: Sequence[int] = ()
    """Features that the target sets. They are crossed with the others."""
    terms: Sequence[Sequence[Term]] = ()
    """For each fold, the terms that the model uses: those the representer must balance."""
    tolerance: float = 0.0
    """A fall in the held-out loss by less than this share of it is not worth more rounds."""
    undersmooth: bool = True


@dataclass(frozen=True)
class Start:
    drafts: tuple[Draft, ...]
    """One for each fold."""
    terms_in_use: tuple[list[Term], ...]
    choice: str
    """Which penalties the held-out loss chose."""
    constants: Array
    """``(folds, outputs)``."""
    freedom: float
    """Effective number of coefficients, averaged over folds."""


@dataclass(frozen=True)
class Option:
    judged: Draft
    kept: Draft
    """The same, or a little undersmoothed, which held-out loss would count against it."""


def smooth_start(
    risk: Risk,
    inputs: Inputs,
    basis: Basis,
    structure: Structure,
    hints: Hints,
    penalty: float | None,
    threads: int,
) -> Start:
    """The points must be in the order of their folds.

    ``penalty`` multiplies the estimated penalties. If None, held-out loss chooses it.
    """
    curved = not structure.is_linear
    bins = bins_of(basis, inputs.matrix) if curved else {}

    def fit_fold(fold: int) -> tuple[dict[str, Option], dict[str, Array], list[Term], float]:
        held_out = slice(*np.searchsorted(risk.fold, [fold, fold + 1]))
        training = np.flatnonzero(risk.fold != fold)
        fit = PenalisedFit(risk.take(training), inputs.without(held_out), basis, structure)
        own_bins = {feature: position[training] for feature, position in bins.items()}
        inherited = hints.terms[fold] if hints.terms else ()
        drafts = _grow(fit, own_bins, hints, inherited, penalty)
        values = _held_out_values(drafts, risk.take(held_out), inputs.within(held_out))
        return drafts, values, screening.terms_in_use(fit), float(fit.freedom.sum())

    folds = range(risk.sample.n_folds)
    options, values, used, freedom = zip(*in_threads(fit_fold, folds, threads), strict=True)
    losses = {name: np.concatenate([each[name] for each in values]) for name in options[0]}
    choice = _choose(losses, risk) if penalty is None else "fixed"
    constants = np.array([each["constant"].kept.constant for each in options])
    drafts = tuple(each[choice].kept for each in options)
    return Start(drafts, used, choice, constants, float(np.mean(freedom)))


def _grow(
    fit: PenalisedFit,
    bins: dict[int, Array],
    hints: Hints,
    inherited: Sequence[Term],
    penalty: float | None,
) -> dict[str, Option]:
    """The models among which held-out loss chooses, the preferred one first."""
    basis = fit.basis
    constant = unscreened = fit.draft()
    if not fit.is_exact:
        modifiers: list[Factor] = [
            Single(column)
            for feature in hints.set_features
            for column in basis.columns(feature, "line", "level")[:8]
        ]
        terms, splines = linear_terms(basis), spline_terms(basis)
        columns = sum(len(term.columns) for term in splines) * (1 + len(modifiers))
        if columns * fit.structure.n_outputs <= _UNSCREENED_COEFFICIENTS:
            terms += splines
        terms += [term for term in inherited if term not in terms]
        fit.add(terms + [t for each in modifiers for t in screening.crossed(terms, each, basis)])
        fit.settle()
        unscreened = fit.draft()
        for _ in range(0 if fit.structure.is_linear else _PASSES):
            fit.prune()
            if fit.is_exact or not screening.extend(fit, bins, modifiers):
                break
            fit.settle()
        fit.prune()
        fit.finish()

    def option(multiplier: float) -> Option:
        judged = fit.draft(multiplier)
        return Option(judged, fit.draft(multiplier, eased=True) if hints.undersmooth else judged)

    simpler = {"unscreened": Option(unscreened, unscreened), "constant": Option(constant, constant)}
    if penalty is not None:
        return {"fixed": option(penalty), "constant": simpler["constant"]}
    others = {f"estimated x {each:g}": option(each) for each in _MULTIPLIERS}
    return {"estimated": option(1.0)} | simpler | others


def _held_out_values(options: dict[str, Option], risk: Risk, inputs: Inputs) -> dict[str, Array]:
    models = ModelStack([option.judged.model for option in options.values()])
    with np.errstate(all="ignore"):
        return dict(zip(options, map(risk.values, models.predict(inputs)), strict=True))


def _choose(losses: dict[str, Array], risk: Risk) -> str:
    """The first option, unless another beats it by more than a standard error."""
    names = list(losses)
    with np.errstate(all="ignore"):
        totals = np.array([risk.sum(losses[name]) for name in names])
        totals[~np.isfinite(totals)] = np.inf
        best = int(np.argmin(totals))
        if not np.isfinite(totals[0]):
            return names[best]
        gaps = losses[names[0]] - losses[names[best]]
        gaps -= (totals[0] - totals[best]) / total(risk.weight.sum())
        error = np.sqrt(total(np.sum((risk.units @ gaps) ** 2)))
    # A gap that one or two wild predictions make is about its own standard error, and is real.
    return names[best] if totals[0] - totals[best] > 0.7 * error else names[0]
