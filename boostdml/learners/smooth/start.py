"""The smooth start: a penalised spline model for each fold, fitted before any tree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from boostdml.data.sums import in_step
from boostdml.learners.absorbing import Absorber
from boostdml.learners.algebra import product
from boostdml.learners.linear.basis import Basis
from boostdml.learners.linear.terms import (
    Factor,
    Inputs,
    Single,
    Term,
    design,
    linear_terms,
    spline_terms,
)
from boostdml.learners.risk import Risk
from boostdml.learners.smooth import screening
from boostdml.learners.smooth.jumps import bins_of
from boostdml.learners.smooth.penalised import MOST_COEFFICIENTS, PenalisedFit, PenalisedModel
from boostdml.learners.structure import Structure
from boostdml.learners.threads import side_by_side
from objectives.base import Array

_UNSCREENED_COEFFICIENTS = 100  # So few cost little, and a bend too faint to pass can confound.
_SCREENING_PASSES = 8  # Each builds on the last, as a product of three does on one of two.
_INTERACTING_FREEDOM = 0.5  # A product that is shrunk by more than half is likely noise.
_MOST_IN_FOCUS = 8  # Among more, deep trees split on noise again.
# Seldom needed, but they catch a fold whose few wild predictions empirical Bayes cannot see.
_MULTIPLIERS = {"estimated": 1.0} | {f"estimated x {each:g}": each for each in (1 / 8, 8.0, 64.0)}


@dataclass(frozen=True)
class Hints:
    """What a representer's start is told beforehand."""

    set_features: Sequence[int] = ()
    """Features that the target sets. They are crossed with the others."""
    terms: Sequence[Term] = ()
    """The terms that the model uses: those the representer must balance."""
    tolerance: float = 0.0
    """A fall in the held-out loss by less than this share of it is not worth more rounds."""
    undersmooth: bool = True
    may_be_rough: bool = True
    """False if the model needed no trees. A bias takes an error in both, so less is searched."""
    is_weight: bool = False
    """True of a representer and its factors. Their rounding cannot bias a target, as θ's can."""
    is_simple: bool = False
    """True of an effect, which seldom bends: every spline must then pass the screening."""
    is_screened: bool = True
    """False if the terms are known, or if a first guess, which had a search, all but gives it."""
    shares_search: bool = True
    """Whether one search may find every fold's terms. A very small or large table overrules it."""


@dataclass(frozen=True)
class Start:
    drafts: tuple[PenalisedModel, ...]
    """One for each fold."""
    terms_in_use: list[Term] | None
    """None if there was no search."""
    choice: str
    """Which penalties the held-out loss chose."""
    constants: Array
    """``(folds, outputs)``."""
    freedom: float
    """Effective number of coefficients, averaged over folds."""
    widest: PenalisedModel
    """One fold's model at the estimated penalties, even if a constant was kept."""
    focus: tuple[int, ...] = ()
    """The features that were found to interact."""
    precision: type = np.float64
    """Enough for its scores at the points."""


@dataclass(frozen=True)
class _Fold:
    drafts: dict[str, PenalisedModel]
    """The options among which held-out loss chooses, the preferred one first."""
    scores: Array
    """Of each option, at the fold's own points, or at all of them beside fixed effects."""
    eased: PenalisedModel
    """The preferred one, as it is used. Held-out loss would count the easing against it."""
    freedom: float
    terms_in_use: list[Term]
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
    multipliers = _MULTIPLIERS if penalty is None else {"fixed": penalty}
    preferred, absorber = next(iter(multipliers)), Absorber.of(risk)
    ends = np.searchsorted(risk.fold, np.arange(risk.sample.n_folds + 1))
    parts = [slice(*each) for each in pairwise(ends)]
    if hints.shares_search:
        whole = _searched(PenalisedFit(risk, inputs, basis, structure), hints)
        # Beside fixed effects, each fold centres the columns in its own way.
        grams = None if absorber else whole.grams(parts)

    def fit_fold(fold: int) -> _Fold:
        if hints.shares_search:
            gram = None if grams is None else np.delete(grams, fold, axis=0).sum(axis=0)
            fit = whole.without(parts[fold], gram)
        else:
            kept = np.flatnonzero(risk.fold != fold)
            fit = _searched(
                PenalisedFit(risk.take(kept), inputs.take(kept), basis, structure), hints
            )
        steps = (partial(fit.draft, each) for each in multipliers.values())
        easing = partial(fit.draft, multipliers[preferred], eased=hints.undersmooth)
        *found, eased = in_step(*steps, partial(fit.constant_draft, hints.set_features), easing)
        columns = design(fit.terms, inputs if absorber else inputs.take(parts[fold]))
        with np.errstate(all="ignore"):
            scores = [d.constant + product(d.model.coefficients.T, columns).T for d in found]
        drafts = dict(zip([*multipliers, "constant"], found, strict=True))
        used, interactions = screening.terms_in_use(fit), screening.interactions(fit)
        return _Fold(drafts, np.array(scores), eased, fit.freedom.sum(), used, interactions)

    folds = side_by_side(fit_fold, range(risk.sample.n_folds), threads)
    choice = _choose(folds, risk, absorber) if penalty is None else "fixed"
    return Start(
        drafts=tuple(each.eased if choice == preferred else each.drafts[choice] for each in folds),
        terms_in_use=list(dict.fromkeys(term for each in folds for term in each.terms_in_use)),
        choice=choice,
        constants=np.array([each.drafts["constant"].constant for each in folds]),
        freedom=float(np.mean([each.freedom for each in folds])),
        focus=_focus(np.median([each.interactions for each in folds], axis=0)),
        widest=folds[0].drafts[preferred],
    )


def _focus(interactions: Array) -> tuple[int, ...]:
    """The features that interact most."""
    strongest = np.argsort(-np.round(interactions, 3), kind="stable")[:_MOST_IN_FOCUS]
    focus = sorted(strongest[interactions[strongest] > _INTERACTING_FREEDOM].tolist())
    return tuple(focus) if len(focus) > 1 else ()


def _searched(fit: PenalisedFit, hints: Hints) -> PenalisedFit:
    if fit.is_exact:
        return fit
    basis = fit.basis
    modifiers: list[Factor] = [
        Single(column)
        for feature in hints.set_features
        for column in basis.columns(feature, "line", "level")[:8]
    ]
    terms, splines = linear_terms(basis), spline_terms(basis)
    most = max(MOST_COEFFICIENTS, fit.risk.sample.sizes.learning_people)
    if len(terms) > most and not fit.structure.is_linear:
        # So many lines would together fit all the noise, so each must pass the screening.
        terms = [term for term in terms if term.features(basis) <= set(hints.set_features)]
    columns = sum(len(term.columns) for term in splines) * (1 + len(modifiers))
    if columns * fit.structure.n_outputs <= _UNSCREENED_COEFFICIENTS and not hints.is_simple:
        terms += splines
    terms = list(dict.fromkeys([*terms, *hints.terms]))
    # A representer's own arms come first, since without them it would balance nothing.
    fit.add([term for term in terms if term.features(basis) <= set(hints.set_features)])
    given = len(fit.terms)
    fit.add(terms + [t for each in modifiers for t in screening.crossed(terms, each, basis)])
    fit.settle()
    # Dropping these for being faint would give each outcome a say in its own fold's terms.
    given = given if hints.is_weight else len(fit.terms)
    fit.prune(given)
    is_screened = hints.is_screened and not fit.structure.is_linear
    bins = bins_of(basis, fit.inputs.matrix) if is_screened else {}
    for _ in range(_SCREENING_PASSES * is_screened):
        if fit.is_exact or not screening.extend(fit, bins, modifiers):
            break
        fit.settle()
        fit.prune(given)
    fit.finish()
    return fit


def _choose(folds: Sequence[_Fold], risk: Risk, absorber: Absorber | None) -> str:
    """The first option, unless another clearly beats it."""
    options = zip(*(each.scores for each in folds), strict=True)
    with np.errstate(all="ignore"):
        raw = (absorber.held_out(np.array(s)) if absorber else np.concatenate(s) for s in options)
        losses = [risk.values(each) for each in raw]
        totals = np.nan_to_num(
            risk.sum(np.transpose(losses)), nan=np.inf, posinf=np.inf, neginf=np.inf
        )
        best = int(np.argmin(totals))
        # A gap that one or two wild predictions make is about its own standard error, and is real.
        is_clear = totals[0] == np.inf or risk.is_clear_gain(losses[0], losses[best], errors=0.7)
    return list(folds[0].drafts)[best if is_clear else 0]
