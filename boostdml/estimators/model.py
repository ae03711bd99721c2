"""Learns the model θ of one part, and says what is doubtful about it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boostdml.data.sums import total
from boostdml.errors import ConvergenceWarning
from boostdml.estimators.split import Part, Split
from boostdml.learners.engine import Engine, Learned
from boostdml.learners.structure import Structure

_FLAT_CURVATURE = 0.03
"""Of the curvature at the best constant."""
_FLAT_CORRELATION = 1e-3


def learn_model(split: Split, part: Part, engine: Engine, choose_structure: bool) -> Learned:
    name = part.name or "theta"
    if choose_structure:
        chosen, learned = _best_structure(split, part, engine)
    else:
        chosen = _name_of(part.structure)
        learned = engine.learn(part.objective, part.points, split.sample, part.structure)
    learned.report.record(split.notes, name, "model", structure=chosen)
    workspace = replace(part.workspace, structure=learned.structure)
    part.loss.examine(workspace, part.objective, learned.held_out)
    if split.sample.n_folds > 1 and _is_flat(split, part, learned):
        cause = (
            "the hazard hardly falls in the periods seen, so α and β are not known separately: "
            "do not interpret them, and check long forecasts with backtest"
            if part.loss.is_spell_model
            else "the features all but separate the outcomes, or two outputs do the same job: do "
            "not interpret the raw scores, and look for a feature that leaks the outcome"
        )
        message = f"the loss of {name} is nearly flat in one direction; {cause}"
        split.notes.warn("flat", ConvergenceWarning(message))
    return learned


def _best_structure(split: Split, part: Part, engine: Engine) -> tuple[str, Learned]:
    """The simplest structure that no wider one beats by a standard error of held-out loss."""
    sample, features = split.sample, split.problem.encoder.names
    weight = sample.learning_weight[part.points.row]
    fits = {
        name: engine.learn(
            part.objective,
            part.points,
            sample,
            Structure.parse(name, features, part.loss.output_names),
        )
        for name in ("linear", "additive", "full")
    }
    losses = {name: part.objective.value(each.held_out) for name, each in fits.items()}
    best = min(fits, key=lambda name: total(weight @ losses[name]))
    for name, learned in fits.items():
        split.notes.record(
            "structures",
            function=part.name or "theta",
            structure=name,
            held_out_loss=learned.report.held_out_loss,
        )
    units = sample.unit_sums(part.points.row)
    for name in fits:
        gaps = losses[name] - losses[best]
        gap = total(weight @ gaps)
        centred = (gaps - gap / total(weight.sum())) * (weight > 0)
        if gap <= np.sqrt(total(np.sum((units @ centred) ** 2))):
            break
    return name, fits[name]


def _name_of(structure: Structure) -> str:
    if structure.is_linear or structure.is_full:
        return "linear" if structure.is_linear else "full"
    single = all(len(group) == 1 for block in structure.blocks for group in block.groups)
    return "additive" if single and len(structure.blocks) == 1 else "as given"


def _is_flat(split: Split, part: Part, learned: Learned) -> bool:
    if not part.objective._anchor().any() and part.objective.n_outputs == 1:
        return False
    weight = split.sample.learning_weight[part.points.row]
    constant = np.broadcast_to(learned.function.models[0].constant, learned.held_out.shape)
    fitted, first = (
        total(np.tensordot(weight, part.objective.curvature(raw), 1))
        for raw in (learned.held_out, constant)
    )
    vanished = np.diag(fitted) < _FLAT_CURVATURE * np.diag(first)
    unit = np.sqrt(np.diag(fitted)) + np.finfo(float).tiny ** 0.25
    return bool(
        vanished.any() or np.linalg.eigvalsh(fitted / np.outer(unit, unit))[0] < _FLAT_CORRELATION
    )
