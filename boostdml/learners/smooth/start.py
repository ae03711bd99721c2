"""The smooth start: a penalised spline model for each fold, fitted before any tree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from boostdml.data.sums import in_step
from boostdml.learners.absorbing import Absorber
from boostdml.learners.linear.basis import Basis
from boostdml.learners.linear.terms import (
    Factor,
    Inputs,
    Single,
    Term,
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
_ROWS_A_LINE = 4
"""With fewer, hundreds of lines would together fit the noise, so they are screened."""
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
    has_guess: bool = False
    """True of a representer that a first guess all but gives. That guess has had its search."""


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
    focus: tuple[int, ...] = ()
    """The features that were found to interact."""
    precision: type = np.float64
    """Enough for its scores at the points."""
    widest: PenalisedModel | None = None
    """The model of all the folds' rows, even if a constant was kept."""


@dataclass(frozen=True)
class _Fold:
    drafts: dict[str, PenalisedModel]
    """The options among which held-out loss chooses, the preferred one first."""
    scores: Array
    """Of each option, at the fold's own points, or at all of them beside fixed effects."""
    fit: PenalisedFit


def smooth_start(
    risk: Risk,
    inputs: Inputs,
    basis: Basis,
    structure: Structure,
    hints: Hints,
    penalty: float | None,
    threads: int,
    terms: Sequence[Term] | None = None,
) -> Start:
    """The points must be in the order of their folds.

    One search on all of them finds the ``terms``, by tests that noise seldom passes. Each fold
    then refits the penalties and coefficients without its own points. ``penalty`` multiplies the
    estimated penalties. If None, held-out loss chooses it.
    """
    whole, absorber = PenalisedFit(risk, inputs, basis, structure), Absorber.of(risk)
    if terms is None:
        _search(whole, hints)
    elif whole.add(terms):
        whole.settle()
    multipliers = _MULTIPLIERS if penalty is None else {"fixed": penalty}
    ends = np.searchsorted(risk.fold, np.arange(risk.sample.n_folds + 1))
    parts = [slice(*each) for each in pairwise(ends)]
    # Beside fixed effects, each fold centres the columns in its own way.
    grams = None if absorber else np.array(whole.grams(parts))

    def fit_fold(fold: int) -> _Fold:
        held_out = parts[fold]
        gram = None if grams is None else np.delete(grams, fold, axis=0).sum(axis=0)
        fit = whole.without(held_out, gram)
        tasks = {name: partial(fit.draft, each) for name, each in multipliers.items()}
        tasks["constant"] = partial(fit.constant_draft)
        drafts = dict(zip(tasks, in_step(*tasks.values()), strict=True))
        with np.errstate(all="ignore"):
            scores = whole.scores([*drafts.values()], slice(None) if absorber else held_out)
        return _Fold(drafts, scores, fit)

    folds = side_by_side(fit_fold, range(risk.sample.n_folds), threads)
    choice = _choose(_held_out_values(folds, risk, absorber), risk) if penalty is None else "fixed"
    drafts = [each.drafts[choice] for each in folds]
    if hints.undersmooth and choice in multipliers:
        # Only now, since held-out loss would count the easing against it.
        drafts = side_by_side(
            lambda f: f.fit.draft(multipliers[choice], eased=True), folds, threads
        )
    return Start(
        drafts=tuple(drafts),
        terms_in_use=screening.terms_in_use(whole),
        choice=choice,
        constants=np.array([each.drafts["constant"].constant for each in folds]),
        freedom=float(np.mean([each.fit.freedom.sum() for each in folds])),
        focus=_focus(screening.interactions(whole)),
        widest=whole.draft(),
    )


def _focus(interactions: Array) -> tuple[int, ...]:
    """The features that interact most."""
    strongest = np.argsort(-np.round(interactions, 3), kind="stable")[:_MOST_IN_FOCUS]
    focus = sorted(strongest[interactions[strongest] > _INTERACTING_FREEDOM].tolist())
    return tuple(focus) if len(focus) > 1 else ()


def _search(fit: PenalisedFit, hints: Hints) -> None:
    if fit.is_exact:
        return
    basis = fit.basis
    modifiers: list[Factor] = [
        Single(column)
        for feature in hints.set_features
        for column in basis.columns(feature, "line", "level")[:8]
    ]
    terms, splines = linear_terms(basis), spline_terms(basis)
    if len(terms) > max(MOST_COEFFICIENTS, fit.size / _ROWS_A_LINE) and not fit.structure.is_linear:
        terms = []
    columns = sum(len(term.columns) for term in splines) * (1 + len(modifiers))
    if columns * fit.structure.n_outputs <= _UNSCREENED_COEFFICIENTS and not hints.is_simple:
        terms += splines
    terms = list(dict.fromkeys([*terms, *hints.terms]))
    fit.add(terms + [t for each in modifiers for t in screening.crossed(terms, each, basis)])
    fit.settle()
    # Dropping these for being faint would give each outcome a say in its own fold's terms.
    given = 1 if hints.is_weight else len(fit.terms)
    fit.prune(given)
    is_screened = not (fit.structure.is_linear or hints.has_guess)
    bins = bins_of(basis, fit.inputs.matrix) if is_screened else {}
    for _ in range(_SCREENING_PASSES * is_screened):
        if fit.is_exact or not screening.extend(fit, bins, modifiers):
            break
        fit.settle()
        fit.prune(given)
    fit.finish()


def _held_out_values(
    folds: Sequence[_Fold], risk: Risk, absorber: Absorber | None
) -> dict[str, Array]:
    found = {}
    for at, name in enumerate(folds[0].drafts):
        scores = [each.scores[at] for each in folds]
        with np.errstate(all="ignore"):
            raw = absorber.held_out(np.array(scores)) if absorber else np.concatenate(scores)
            found[name] = risk.values(raw)
    return found


def _choose(losses: dict[str, Array], risk: Risk) -> str:
    """The first option, unless another clearly beats it."""
    names = list(losses)
    with np.errstate(all="ignore"):
        totals = risk.sum(np.transpose([*losses.values()]))
        totals[~np.isfinite(totals)] = np.inf
        best = int(np.argmin(totals))
        preferred, lowest = losses[names[0]], losses[names[best]]
        # A gap that one or two wild predictions make is about its own standard error, and is real.
        is_clear = totals[0] == np.inf or risk.is_clear_gain(preferred, lowest, errors=0.7)
    return names[best if is_clear else 0]
