"""Refuses effects by group where the structure makes them the same in every group."""

from __future__ import annotations

import numpy as np

from boostdml.data.sums import total
from boostdml.learners.structure import Structure
from boostdml.losses.base import Loss
from boostdml.targets.base import By, Target
from boostdml.targets.contrasts import Contrasts
from boostdml.targets.effects import Contrast, Effect
from boostdml.targets.means import Mean
from boostdml.targets.scope import Request


def refuse_forced_constant(
    request: Request, loss: Loss, structure: Structure, features: list[str]
) -> None:
    changed = {column for column, _ in request.set_values}
    groups = [name for each in request.weights for name in each.columns if name not in changed]
    if not groups:
        return
    if not features and all(part.is_effect for part in loss.leaves().values()):
        raise ValueError(
            f"with features=[] the effect is the same in every group of {groups[0]!r}; "
            "give the features that it may vary with"
        )
    if not isinstance(request.target, Contrast) or not request.functional.linear:
        return
    zeros = np.zeros((len(request.weights[0].values), structure.n_outputs))
    slopes = request.functional.read([zeros] * len(request.functional.settings))[1][0]
    if total(np.count_nonzero(slopes != slopes[:1])):
        # The target scales θ by a column of its own, so its groups can differ anyway.
        return
    read = set(np.flatnonzero(slopes.any(axis=(0, 1))).tolist())
    _require_interaction(request.target, groups[0], read, structure, features)


def refuse_forced_ratio(
    target: Target, loss: Loss, structure: Structure, features: list[str], group: str | None = None
) -> None:
    """Under a log link, it is the ratio of two means that an additive term makes constant."""
    if isinstance(target, Effect | Contrasts) and target.scale == "ratio" and group is not None:
        mean = target.of
        if isinstance(mean, Mean) and mean.output is None:
            for part, outputs in map(loss.part, mean.part_names):
                if part.response_is_exponential:
                    _require_interaction(target, group, {outputs.start}, structure, features)
    for inner in target.inner():
        own = target.column if isinstance(target, By) else group
        refuse_forced_ratio(inner, loss, structure, features, own)


def refuse_forced_shape(loss: Loss, structure: Structure) -> None:
    """A narrower representer balances sums of terms, and the share below a value is no such sum."""
    for name, part in loss.leaves().items():
        own = structure.part(loss.part(name or None)[1])
        if part.is_distribution and own.n_features and not own.is_full:
            raise ValueError(
                "Distribution needs structure='full', as the chance of lying below a value is "
                "neither additive nor linear; for a linear model of each row's own quantile, use "
                "losses.Quantile"
            )


def _require_interaction(
    contrast: Target, group: str, outputs: set[int], structure: Structure, features: list[str]
) -> None:
    column = getattr(contrast, contrast.column_fields[0])
    at = features.index(column)
    for block in (block for block in structure.blocks if outputs & set(block.outputs)):
        # A curve in the dose gives each group its own mean slope, unlike a line.
        bends = not block.linear and not isinstance(contrast, Effect | Contrasts)
        if bends or any(at in each and len(each) > 1 for each in block.groups):
            return
    raise ValueError(
        f"the structure forces the effect of {column!r} to be the same for every value of "
        f"{group!r}; use structure='full', or let the two interact: "
        f"structure=[[{column!r}, {group!r}]]"
    )
