"""Refuses a model that would see its own outcome."""

from __future__ import annotations

from boostdml.errors import DataError
from boostdml.losses.base import Loss


def refuse_leaks(loss: Loss, features: list[str]) -> None:
    for name in (name for name in loss.outcome_columns() if name in features):
        raise DataError(f"column {name!r} is modelled by the loss; leave it out of the features")
    for part in loss.leaves().values():
        own = part.own_columns()
        if own and set(own) <= set(features) and not part.has_nuisances:
            raise DataError(
                f"every column of the loss, {own}, is a feature, so the model would see its own "
                "outcome; leave that out of the features"
            )
        for name in (name for name in part.outcome_columns() if name in part.control_columns()):
            raise DataError(
                f"column {name!r} is modelled by the loss; leave it out of the controls"
            )
