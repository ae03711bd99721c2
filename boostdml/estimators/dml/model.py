"""Learns the model θ of one part, under a given structure or the best of three."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

import objectives
from boostdml.data.sums import total, weighted_mean
from boostdml.estimators.split import Part, Split
from boostdml.guards.convergence import warn_of_flat_loss
from boostdml.learners.engine import CrossFit, Engine
from boostdml.learners.risk import Risk
from boostdml.learners.smooth.start import Hints
from boostdml.learners.structure import Structure
from objectives.base import Objective

_FLOOR = 1.0
"""Times √(share / rows): twice ``overlap_floor``, since here a wild value is squared in a mean."""


def learn_model(split: Split, part: Part, engine: Engine, choose_structure: bool) -> CrossFit:
    name, objective = part.name or "theta", bounded(part)
    is_riesz = objective is not part.objective
    hints = Hints(
        tolerance=part.loss.least_gain, undersmooth=not is_riesz, shares_search=not is_riesz
    )
    learn = partial(engine.learn, objective, part.points, split.sample, hints=hints)
    if choose_structure:
        chosen, learned = _best_structure(split, part, learn)
    else:
        chosen, learned = _name_of(part.structure), learn(part.structure)
    learned.report.record(split.notes, name, "model", structure=chosen)
    workspace = replace(part.workspace, structure=learned.structure)
    part.loss.examine(workspace, part.objective, learned.held_out)
    if split.sample.n_folds > 1:
        warn_of_flat_loss(part, learned, split.notes)
    return learned


def bounded(part: Part) -> Objective:
    """The objective that θ and α are learned on. Its estimates are debiased for the loss as it is.

    A Riesz loss only rewards θ at a point that was not observed, so one wild prediction there can
    pass for a good fit. As for a target's representer, a little curvature that vanishes as the
    sample grows keeps it in bounds.
    """
    objective, sample = part.objective, part.workspace.sample
    is_riesz = isinstance(objective, objectives.Representer | objectives.DensityRatio)
    if not (is_riesz and objective.quadratic) or sample.n_folds == 1:
        return objective
    gradient, curvature = objective.derivatives(np.zeros((len(part.points), 1)))
    weight, is_seen = sample.learning_weight[part.points.row], curvature[:, 0, 0] > 0
    units = sample.learning_units
    typical = weighted_mean(curvature[:, 0, 0], weight * is_seen)
    floor = np.zeros(len(weight))
    # The two signs are an effect's arms. A rare arm has large weights by right.
    for side in (gradient[:, 0] < 0, gradient[:, 0] > 0):
        if total(weight @ side):
            seen = weighted_mean(is_seen * 1.0, weight * side) or 0.5
            floor[side & ~is_seen] = _FLOOR * typical * np.sqrt(seen / units)
    return objectives.Riesz(curvature + floor[:, None, None], -gradient)


def _best_structure(
    split: Split, part: Part, learn: Callable[[Structure], CrossFit]
) -> tuple[str, CrossFit]:
    """The simplest structure that no wider one beats by a standard error of held-out loss."""
    sample, features = split.sample, split.problem.encoder.names
    weight = sample.learning_weight[part.points.row]
    fits = {}
    for name in split.problem.candidates[part.name]:
        structure = Structure.parse(name, features, part.loss.output_names)
        fits[name] = learn(replace(structure, mixes_outputs=part.loss.mixes_outputs))
    objective = bounded(part)
    losses = {name: objective.value(each.held_out) for name, each in fits.items()}
    best = min(fits, key=lambda name: total(weight @ losses[name]))
    for name, learned in fits.items():
        split.notes.record(
            "structures",
            function=part.name or "theta",
            structure=name,
            held_out_loss=learned.report.held_out_loss,
        )
    risk = Risk(objective, sample, part.points.row, np.zeros(part.objective.n_outputs))
    used = np.flatnonzero(weight)
    is_beaten = partial(risk.take(used).is_clear_gain, after=losses[best][used], errors=1.0)
    finite = (name for name in fits if np.isfinite(total(weight @ losses[name])))
    chosen = next((name for name in finite if not is_beaten(losses[name][used])), best)
    return chosen, fits[chosen]


def _name_of(structure: Structure) -> str:
    if structure.is_linear or structure.is_full:
        return "linear" if structure.is_linear else "full"
    single = all(len(group) == 1 for block in structure.blocks for group in block.groups)
    return "additive" if single and len(structure.blocks) == 1 else "as given"
