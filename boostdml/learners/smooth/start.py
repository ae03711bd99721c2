"""The smooth start: a penalised spline model for each fold, fitted before any tree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boostdml.learners.absorbing import Absorber
from boostdml.learners.linear.basis import Basis
from boostdml.learners.linear.terms import (
    Factor,
    Inputs,
    ModelStack,
    Single,
    Term,
    linear_terms,
    spline_terms,
)
from boostdml.learners.risk import Risk
from boostdml.learners.smooth import screening
from boostdml.learners.smooth.jumps import bins_of
from boostdml.learners.smooth.penalised import PenalisedFit, PenalisedModel
from boostdml.learners.structure import Structure
from boostdml.learners.threads import in_threads
from objectives.base import Array

_UNSCREENED_COEFFICIENTS = 100
_SCREENING_PASSES = 8
_INTERACTING_FREEDOM = 0.5
_MOST_IN_FOCUS = 8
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
    may_be_rough: bool = True
    """False if the model needed no trees. A bias takes an error in both, so less is searched."""
    is_weight: bool = False
    """True of a representer and its factors. Their rounding cannot bias a target, as θ's can."""
    is_simple: bool = False
    """True of an effect, which seldom bends: every spline must then pass the screening."""


@dataclass(frozen=True)
class Start:
    drafts: tuple[PenalisedModel, ...]
    """One for each fold."""
    terms_in_use: tuple[list[Term], ...]
    choice: str
    """Which penalties the held-out loss chose."""
    constants: Array
    """``(folds, outputs)``."""
    freedom: float
    """Effective number of coefficients, averaged over folds."""
    focus: tuple[int, ...] = ()
    """The features that were found to interact."""
    precision: type = np.float64
    """Enough for its scores at the points."""
    widest: PenalisedModel | None = None
    """One fold's model with all the terms that it found, even if a simpler one was kept."""


@dataclass(frozen=True)
class Option:
    judged: PenalisedModel
    kept: PenalisedModel
    """The same, or a little undersmoothed, which held-out loss would count against it."""


@dataclass(frozen=True)
class _Searched:
    """What was found for one fold."""

    options: dict[str, Option]
    scores: Array
    """Of each option, at the fold's own points, or at all of them beside fixed effects."""
    terms_in_use: list[Term]
    freedom: float
    interactions: Array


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
    absorber = Absorber.of(risk)

    def fit_fold(fold: int) -> _Searched:
        held_out = slice(*np.searchsorted(risk.fold, [fold, fold + 1]))
        training = np.flatnonzero(risk.fold != fold)
        fit = PenalisedFit(risk.take(training), inputs.without(held_out), basis, structure)
        own_bins = {feature: position[training] for feature, position in bins.items()}
        inherited = hints.terms[fold] if hints.terms else ()
        drafts = _grow(fit, own_bins, hints, inherited, penalty)
        models = ModelStack([option.judged.model for option in drafts.values()])
        with np.errstate(all="ignore"):
            scores = models.predict(inputs if absorber else inputs.within(held_out))
        used, freedom = screening.terms_in_use(fit), float(fit.freedom.sum())
        return _Searched(drafts, scores, used, freedom, screening.interactions(fit))

    folds = list(in_threads(fit_fold, range(risk.sample.n_folds), threads))
    choice = _choose(_held_out_values(folds, risk, absorber), risk) if penalty is None else "fixed"
    typical = sorted(folds, key=lambda each: round(each.freedom, 3))[len(folds) // 2]
    return Start(
        drafts=tuple(each.options[choice].kept for each in folds),
        terms_in_use=tuple(each.terms_in_use for each in folds),
        choice=choice,
        constants=np.array([each.options["constant"].kept.constant for each in folds]),
        freedom=float(np.mean([each.freedom for each in folds])),
        focus=_focus(np.array([each.interactions for each in folds])),
        widest=next(iter(typical.options.values())).judged,
    )


def _focus(interactions: Array) -> tuple[int, ...]:
    """The features that interact most, among those that do in at least half of the folds."""
    is_agreed = np.mean(interactions > _INTERACTING_FREEDOM, axis=0) >= 0.5
    strongest = np.argsort(-np.round(interactions.sum(axis=0), 3), kind="stable")
    focus = sorted(strongest[is_agreed[strongest]][:_MOST_IN_FOCUS].tolist())
    return tuple(focus) if len(focus) > 1 else ()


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
        if columns * fit.structure.n_outputs <= _UNSCREENED_COEFFICIENTS and not hints.is_simple:
            terms += splines
        terms += [term for term in inherited if term not in terms]
        fit.add(terms + [t for each in modifiers for t in screening.crossed(terms, each, basis)])
        fit.settle()
        unscreened = fit.draft()
        for _ in range(0 if fit.structure.is_linear else _SCREENING_PASSES):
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


def _held_out_values(
    folds: Sequence[_Searched], risk: Risk, absorber: Absorber | None
) -> dict[str, Array]:
    found = {}
    for at, name in enumerate(folds[0].options):
        scores = [each.scores[at] for each in folds]
        with np.errstate(all="ignore"):
            raw = absorber.held_out(np.array(scores)) if absorber else np.concatenate(scores)
            found[name] = risk.values(raw)
    return found


def _choose(losses: dict[str, Array], risk: Risk) -> str:
    """The first option, unless another clearly beats it."""
    names = list(losses)
    with np.errstate(all="ignore"):
        totals = np.array([risk.sum(losses[name]) for name in names])
        totals[~np.isfinite(totals)] = np.inf
        best = int(np.argmin(totals))
        preferred, lowest = losses[names[0]], losses[names[best]]
        # A gap that one or two wild predictions make is about its own standard error, and is real.
        is_clear = totals[0] == np.inf or risk.is_clear_gain(preferred, lowest, errors=0.7)
    return names[best if is_clear else 0]
