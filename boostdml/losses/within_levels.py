"""What the effect losses need when their nuisances have fixed effects.

A propensity from a level's own few rows is often 0 or 1, and each residual holds a share of the
level's other rows. So neither can be used as an ordinary nuisance would be.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit

import objectives
from boostdml.data.many_levels import leverage
from boostdml.data.sums import total
from boostdml.guards.level_slopes import warn_of_uneven_slopes
from boostdml.learners.smooth.start import Hints
from boostdml.learners.structure import Structure
from boostdml.learners.within import Within, overlap_floor
from boostdml.losses.nuisances import Nuisances
from objectives.base import Array


def arms_within_levels(
    nuisances: Nuisances, outcome: Array, treatment: Array, column: str, *, multiplies: bool
) -> tuple[Array, Array]:
    """Each arm's mean outcome, and the same plus a weighted residual, both ``(2, rows)``.

    ``multiplies`` says that a level scales the outcome, where otherwise it adds to it.
    """
    settings = [{column: each} for each in nuisances.arms]
    kind = objectives.Poisson if multiplies else objectives.SquaredError
    objective = kind(outcome, weights=nuisances.where_seen())
    raw = np.array(nuisances.minimiser("outcome", objective, settings, within=True))
    means = np.exp(raw) if multiplies else raw
    slopes = means if multiplies else np.ones(raw.shape)
    chance = expit(nuisances.minimiser("propensity", objectives.Logistic(treatment))[0])
    chance = nuisances.clipped(
        "propensity", nuisances.keep("propensity", chance), is_propensity=True
    )
    points = nuisances.points([column]).including(settings)
    curvature, guess = np.zeros(len(points)), 1 / np.where(treatment == 1, chance, 1 - chance)
    curvature[: len(outcome)] = (
        np.where(treatment == 1, slopes[1], slopes[0]) * nuisances.seen_weight
    )
    residual = nuisances.seen_weight * (outcome - np.where(treatment == 1, means[1], means[0]))
    linears, representers = np.zeros((2, len(points))), np.zeros(means.shape)
    for arm, (name, linear) in enumerate(zip(["control", "treated"], linears, strict=True)):
        nuisances.keep(f"outcome_{name}", means[arm])
        linear[points.locate(settings[arm])] = slopes[arm]
        within = Within(points, nuisances.sample, curvature, linear)
        name = f"weights_{name}"
        representers[arm] = nuisances.once(name, partial(_weights, nuisances, name, within, guess))
    debiased = means + representers * residual
    if not multiplies:
        sample, effect = nuisances.sample, debiased[1] - debiased[0]
        error = np.sqrt(sample.covariance_of_mean((effect - sample.mean(effect))[:, None])[0, 0])
        within = Within(points, sample, curvature, linears[1] - linears[0])
        name, representer = f"the effect of {column!r}", representers[1] - representers[0]
        warn_of_uneven_slopes(within, name, representer, -residual, error, nuisances.notes)
    return means, debiased


def _weights(nuisances: Nuisances, name: str, within: Within, guess: Array) -> Array:
    """The representer of one arm's mean at the observed rows, at its stabilizing scale."""
    points, sample, linear = within.points, within.sample, within.linear
    size, n_rows = within.size(guess), sample.n_rows
    floor = overlap_floor(0.5, sample.n_units) * linear * (np.arange(len(points)) >= n_rows)
    # A row without its outcome has no curvature, and would reward any weight.
    asked = linear * np.broadcast_to(nuisances.seen_weight, n_rows)[points.row]
    riesz = objectives.Riesz((within.curvature * size + floor)[:, None, None], asked[:, None])
    hints = Hints(points.set_features, undersmooth=False, is_weight=True, shares_search=False)
    structure = Structure.parse("full", points.encoder.names, [name])
    learned = nuisances.engine.learn(riesz, points, sample, structure, hints=hints)
    learned.report.record(nuisances.notes, nuisances.prefix + name, "nuisance")
    between, inside = within.directions(learned.held_out[:, 0], size)
    weight = sample.estimating_weight[points.row]
    asked, given = total(np.array([weight * linear, weight * within.curvature * inside]) @ inside)
    return (between + inside * asked / (given or np.inf))[:n_rows]


def own_effects_only(
    nuisances: Nuisances, outcome: Array, treatment: Array, effect: Array
) -> Array:
    """The outcome's residual, without the effects of the treatment in the level's other rows.

    They would draw each row's effect toward the mean one, by the row's leverage. ``effect`` is a
    first fit, which has been drawn in by that much.
    """
    sample = nuisances.sample
    assert sample.fixed is not None
    others = sample.fixed.between((effect * treatment)[:, None], sample.weight)[:, 0]
    return outcome + others / (1 - leverage(sample.fixed, replace(sample, cluster=None)))
