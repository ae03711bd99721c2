"""Learns the model θ of one part, under a given structure or the best of three."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from boostdml.data.sums import total
from boostdml.estimators.split import Part, Split
from boostdml.guards.convergence import warn_of_flat_loss
from boostdml.learners.engine import CrossFit, Engine
from boostdml.learners.risk import Risk
from boostdml.learners.smooth.start import Hints
from boostdml.learners.structure import Structure


def learn_model(split: Split, part: Part, engine: Engine, choose_structure: bool) -> CrossFit:
    name, hints = part.name or "theta", Hints(tolerance=part.loss.least_gain)
    learn = partial(engine.learn, part.objective, part.points, split.sample, hints=hints)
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
    losses = {name: part.objective.value(each.held_out) for name, each in fits.items()}
    best = min(fits, key=lambda name: total(weight @ losses[name]))
    for name, learned in fits.items():
        split.notes.record(
            "structures",
            function=part.name or "theta",
            structure=name,
            held_out_loss=learned.report.held_out_loss,
        )
    risk = Risk(part.objective, sample, part.points.row, np.zeros(part.objective.n_outputs))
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
