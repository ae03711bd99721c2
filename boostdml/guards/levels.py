"""Says what shops, firms or products with few rows each leave unknown about an effect."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from boostdml.data.many_levels import ManyLevels
from boostdml.data.series import EXACT_UP_TO
from boostdml.data.sums import total, weighted_mean
from boostdml.errors import ModelWarning, OverlapWarning
from boostdml.learners.algebra import quotient
from boostdml.notes import Notes
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.estimators.view import View

_CLEAR = 3.0
"""The z-score past which a bias is taken to be more than noise."""
_SMALL_STEP = 0.01
_LEAST_VARYING = 0.5
"""Below this share of the rows, an effect is more carried over than measured."""


def examine_absorbed(column: ManyLevels, treatments: Mapping[str, Array], notes: Notes) -> None:
    levels = np.count_nonzero(column.people)
    for name, values in treatments.items():
        row = {"column": column.name, "levels": levels, "treatment": name}
        notes.record("fixed_effects", **row, varying=column.share_varying(values))
    blank = column.people[np.isnan(column.values)].sum()
    # No more rows than a usual level has can do no more harm than one such level.
    if blank > column.people.sum() / levels:
        message = (
            f"{column.name!r} is missing in {blank:,.0f} rows, which share one fixed effect, so "
            "what differs between their levels still confounds the estimate; fill in those ids, "
            "or remove the rows if an answer for the rest will do"
        )
        notes.warn(f"missing levels of {column.name}", ModelWarning(message))


def warn_of_unvarying(
    column: ManyLevels, treatments: Mapping[str, Array], notes: Notes, *, is_absorbed: bool
) -> None:
    for name, values in treatments.items():
        share = column.share_varying(values)
        if share == 0:
            message = (
                f"{name!r} never changes within a level of {column.name!r}, so their effects "
                f"cannot be told apart; leave {column.name!r} out of the features and controls, "
                f"describe its levels by other columns, and pass clusters={column.name!r}"
            )
        elif share < _LEAST_VARYING and is_absorbed:
            message = (
                f"{name!r} changes within the levels of {column.name!r} that hold only "
                f"{share:.0%} of the rows, so its effect is measured there, and is taken to be "
                "the same in other rows with like features; keep only those levels to drop "
                "that assumption"
            )
        else:
            continue
        notes.warn(f"levels of {column.name}", OverlapWarning(message))


def warn_of_doubtful_ids(
    column: ManyLevels, treatments: Mapping[str, Array], outcomes: Sequence[Array], notes: Notes
) -> None:
    """Of numbers that may be ids, but that cannot be given fixed effects as they stand."""
    if not (column.is_number and treatments):
        return
    values = column.values[np.abs(column.values) >= EXACT_UP_TO]
    is_amount = column.is_sparse or column.is_fractional
    if np.any(np.diff(values) <= np.spacing(np.abs(values[1:]))):
        fault = "holds numbers so long that neighbouring ones have been merged"
    elif is_amount and column.confounds([*treatments.values()], outcomes):
        fault = "was read as an amount, but rows that share a value are alike, as if it were an id"
    else:
        return
    message = (
        f"{column.name!r} {fault}, so it may still confound the estimate; if it labels customers, "
        "shops or the like, give it as text"
    )
    notes.warn(f"ids in {column.name}", ModelWarning(message))


def warn_of_confounding_levels(
    column: ManyLevels, treatments: Mapping[str, Array], obstacle: str, notes: Notes
) -> None:
    """For a column that needs fixed effects. ``obstacle`` says why it has none, and what to do.

    An estimate of the bias that it leaves is too noisy to clear it, where its levels are small.
    So is a test of whether they differ in a censored or rare outcome.
    """
    if not (column.is_thin or column.is_nested):
        return
    name = next((name for name, values in treatments.items() if column.explains(values)), None)
    if name is not None:
        message = (
            f"the levels of {column.name!r} have too few rows to be learned, and they differ in "
            f"{name!r}, so the estimate may be biased: {obstacle}"
        )
        notes.warn(f"confounding by {column.name}", ModelWarning(message))


def warn_of_unseen_levels(
    view: View, name: str, linear: Array, offset: Array, error: float
) -> None:
    """A level with no outcome has no constant, which matters unless it cancels in the target.

    ``linear`` is ``(points,)``, and ``offset`` is what each row's levels add to the model.
    """
    sample, fixed, seen = view.sample, view.sample.fixed, view.part.seen_weight
    if fixed is None or seen is None:
        return
    is_unseen = fixed.in_empty_level(sample.weight * seen)
    exposed = total(view.weight @ (linear * is_unseen[view.points.row]))
    if abs(exposed) * np.sqrt(weighted_mean(offset**2, sample.weight * seen)) > error / 2 > 0:
        message = (
            f"{sample.mean(is_unseen * 1.0):.0%} of the rows lie in levels of {fixed.names[0]!r} "
            f"that have no outcome at all, and {name} takes those levels to be average, so it "
            "may be biased; merge small levels, or describe them by other columns instead"
        )
        view.part.workspace.notes.warn("unseen levels", ModelWarning(message))


def warn_of_noisy_levels(
    view: View, name: str, terms: Callable[[View], Array], error: float, notes: Notes
) -> None:
    """The noise of a small level's constant biases all that is not linear in it.

    Moving the constants up and down by their own standard errors shows how much. ``terms`` gives
    each row's debiased value.
    """
    sample, fixed, objective = view.sample, view.sample.fixed, view.part.objective
    if fixed is None or view.part.widening is None:
        return
    curvature = view.curvature[: sample.n_rows]
    squares = sample.mean(view.gradient[:, 0] ** 2) * view.part.widening**2
    information = fixed.sums(sample.weight * curvature)
    variance = (
        squares
        / sample.mean(curvature)
        * fixed.at_rows(quotient(np.ones(len(information)), information))
    )
    # A constant on a log scale is all but unknown in a level without events.
    step = np.sqrt(variance.clip(max=_SMALL_STEP**2 if objective.has_log_outputs else None))
    moved = sum(terms(view.moved(side * step[view.points.row, None])) for side in (1, -1))
    biases = quotient((moved / 2 - terms(view)) * variance, step**2)
    bias = weighted_mean(biases, sample.estimating_weight)
    noise = np.sqrt(np.sum(fixed.sums(view.weight[: sample.n_rows] * (biases - bias)) ** 2))
    if abs(bias) > max(_CLEAR * noise, error / 2) and error > 0:
        message = (
            f"the levels of {fixed.names[0]!r} have too few rows for {name} under "
            f"{type(view.part.loss).__name__}: the noise of their fixed effects may bias it by "
            f"about {abs(bias) / error:.1f} standard errors; ask for a difference of means under "
            "SquaredError or a ratio under Poisson, which have no such bias, or merge levels"
        )
        notes.warn("noisy levels", ModelWarning(message))
