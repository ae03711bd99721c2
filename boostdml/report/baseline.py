"""The control arm's own mean in an experiment, against which a reader sizes an effect."""

from __future__ import annotations

from collections.abc import Iterator
from html import escape

import numpy as np

from boostdml import losses
from boostdml.data.features import Feature
from boostdml.guards.arms import numbers_in
from boostdml.report.block import Block
from boostdml.report.fit import Fit
from boostdml.targets import Contrasts, Effect, Mean
from boostdml.targets.base import By, Target
from boostdml.wording.meaning import quoted
from boostdml.wording.of_losses import of_response


def baseline(fit: Fit, target: Target, block: Block) -> Iterator[str]:
    """Only where that plain mean is what the effect starts from."""
    rows = " across all groups" * isinstance(target, By)
    while isinstance(target, By):
        target = target.of
    if not isinstance(target, Effect | Contrasts) or type(mean := target.of) is not Mean:
        return
    table, column = fit.sample.table, target.treatment
    # Where chances differ between rows, the control arm is not like the others.
    is_fair = any(
        each.column == column and not each.varying_columns(table)
        for each in fit.model._assignment()
    )
    if not is_fair or mean.at or mean.output is not None:
        return
    if isinstance(target, Contrasts):
        control = target.control
    else:
        control = (target.levels or fit.context.no_and_yes(column) or (0, 1))[0]
    feature = Feature.learn(table, column)
    inside = (feature.encode(table) == feature.encode_setting(control, 1)) & (fit.sample.weight > 0)
    shown = dict.fromkeys(dict(each.key).get("part") for each in block.estimates)
    for part in shown if len(mean.part_names) > 1 else mean.part_names:
        loss = fit.context.loss.part(part)[0]
        is_plain = type(loss) in (losses.SquaredError, losses.Logistic, losses.Poisson)
        if not is_plain or getattr(loss, "exposure", None) is not None:
            continue
        outcome = numbers_in(table, *loss.outcome_columns())[inside]
        # Those whose outcome is known may be unlike the rest.
        if np.isnan(outcome).any():
            continue
        value = float(np.average(outcome, weights=fit.sample.weight[inside]))
        meaning = of_response(loss, fit.context)
        number = meaning.unit.long(value, meaning.unit.decimals(value, 0))
        text = (
            f"For comparison, in the control arm ({column} is {quoted(control)}){rows}, "
            f"{meaning.noun} was {number}, as observed."
        )
        yield f"<p>{escape(text)}</p>"
