"""The smooth start: a penalised spline model for each fold, fitted before any tree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boostdml.data.sums import total
from boostdml.learners import screening
from boostdml.learners.basis import Basis
from boostdml.learners.newton import Risk
from boostdml.learners.penalised import PenalisedFit
from boostdml.learners.structure import Structure
from boostdml.learners.terms import (
    Factor,
    Inputs,
    Single,
    SmoothModel,
    Term,
    linear_terms,
    spline_terms,
)
from objectives.base import Array

_UNSCREENED_COEFFICIENTS = 100
_PASSES = 4
_MULTIPLIERS = (1 / 8, 8.0, 64.0)


@dataclass(frozen=True)
class Hints:
    """What a representer's start is told beforehand."""

    set_features: Sequence[int] = ()
    """Features that the target sets. They are crossed with the others."""
    terms: Sequence[Sequence[Term]] = ()
    """For each fold, the terms that the model uses: those the representer must balance."""


@dataclass(frozen=True)
class Start:
    models: tuple[SmoothModel, ...]
    """One for each fold."""
    terms_in_use: tuple[list[Term], ...]
    choice: str
    """Which penalties the held-out loss chose."""
    constants: Array
    """``(folds, outputs)``."""
    freedom: float
    """Effective number of coefficients, averaged over folds."""


def smooth_start(
    risk: Risk,
    inputs: Inputs,
    basis: Basis,
    structure: Structure,
    hints: Hints,
    penalty: float | None,
) -> Start:
    """``penalty`` multiplies the estimated penalties. If None, held-out loss chooses it."""
    curved = not structure.is_linear
    bins = screening.bins_of(basis, inputs.matrix) if curved else {}
    options: list[dict[str, SmoothModel]] = []
    losses: dict[str, Array] = {}
    used, freedom = [], []
    for fold in range(risk.sample.n_folds):
        training, held_out = np.flatnonzero(risk.fold != fold), np.flatnonzero(risk.fold == fold)
        fit = PenalisedFit(risk.take(training), inputs.take(training), basis, structure)
        own_bins = {feature: position[training] for feature, position in bins.items()}
        inherited = hints.terms[fold] if hints.terms else ()
        options.append(_grow(fit, own_bins, hints.set_features, inherited, penalty))
        used.append(screening.terms_in_use(fit))
        freedom.append(fit.freedom.sum())
        unseen, unseen_risk = inputs.take(held_out), risk.take(held_out)
        values: dict[int, Array] = {}
        for name, model in options[-1].items():
            with np.errstate(all="ignore"):
                if id(model) not in values:
                    values[id(model)] = unseen_risk.values(model.predict(unseen))
            losses.setdefault(name, np.zeros(len(risk.row)))[held_out] = values[id(model)]
    choice = _choose(losses, risk) if penalty is None else "fixed"
    constants = np.array([each["constant"].constant for each in options])
    models = tuple(each[choice] for each in options)
    return Start(models, tuple(used), choice, constants, float(np.mean(freedom)))


def _grow(
    fit: PenalisedFit,
    bins: dict[int, Array],
    set_features: Sequence[int],
    inherited: Sequence[Term],
    penalty: float | None,
) -> dict[str, SmoothModel]:
    """The models among which held-out loss chooses, the preferred one first."""
    basis = fit.basis
    constant = unscreened = fit.model()
    if not fit.is_exact:
        modifiers: list[Factor] = [
            Single(column)
            for feature in set_features
            for column in basis.columns(feature, "line", "level")[:8]
        ]
        terms, splines = linear_terms(basis), spline_terms(basis)
        columns = sum(len(term.columns) for term in splines) * (1 + len(modifiers))
        if columns * fit.structure.n_outputs <= _UNSCREENED_COEFFICIENTS:
            terms += splines
        terms += [term for term in inherited if term not in terms]
        fit.add(terms + [t for each in modifiers for t in screening.crossed(terms, each, basis)])
        fit.settle()
        unscreened = fit.model()
        for _ in range(0 if fit.structure.is_linear else _PASSES):
            if fit.is_exact or not screening.extend(fit, bins, modifiers):
                break
            fit.settle()
        fit.finish()
    if penalty is not None:
        return {"fixed": fit.model(penalty), "constant": constant}
    options = {"estimated": fit.model(), "unscreened": unscreened, "constant": constant}
    return options | {f"estimated x {each:g}": fit.model(each) for each in _MULTIPLIERS}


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
