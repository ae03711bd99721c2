"""The columns that ``predict`` gives, and its warnings about the rows that it is handed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from boostdml.data.table import Table
from boostdml.errors import DataError
from boostdml.estimators.fitted import Predictor, RowReader
from boostdml.estimators.rows.intervals import EffectReader, IntervalReader
from boostdml.estimators.summary_rows import summary_rows, target_name
from boostdml.losses.base import Loss
from boostdml.targets.base import Target
from objectives.base import Array
from objectives.messages import warn


def raw_outputs(fitted: Predictor, table: Table, loss: Loss) -> dict[str, Array]:
    reader = RowReader(fitted, table, fitted.loss or loss)
    scores = reader.scores([{}])[1][0]
    _warn(_unfamiliar_features(reader))
    return dict(zip(reader.loss.output_names, scores.T, strict=True))


def target_columns(
    fitted: Predictor,
    table: Table,
    loss: Loss,
    targets: Sequence[tuple[str | None, Target]],
    level: float | None,
    *,
    may_leave_out: bool,
) -> dict[str, Array]:
    """Each target's values under its names in a summary, with intervals if there is a ``level``.

    With ``may_leave_out``, a target that has no value for a row does not stop the others.
    """
    kind = EffectReader if level is None else IntervalReader
    reader = kind(fitted, table, fitted.loss or loss)
    answered, answers, faults = [], [], {}
    for name, target in targets:
        try:
            answers.append(reader.columns(target, level))
        except ValueError as error:
            if isinstance(error, DataError) or not may_leave_out:
                raise
            faults[target_name(name, target)] = error
        else:
            answered.append((name, target))
    if not answered:
        fault = next(iter(faults.values()))
        raise ValueError(f"{fault}; or ask for the model's raw outputs") from fault
    left_out = (UserWarning(f"left out the target {name!r}: {why}") for name, why in faults.items())
    _warn([*left_out, *_unfamiliar_features(reader), *reader.warnings.values()])

    components = [columns for answer in answers for columns in answer.values()]
    if level is not None and len(components) == 1:
        return components[0]
    rows = summary_rows(answered, [list(answer) for answer in answers])
    return {
        row.name if part == "estimate" else f"{row.name} {part}": values
        for row, columns in zip(rows, components, strict=True)
        for part, values in columns.items()
    }


def _warn(raised: Iterable[UserWarning]) -> None:
    for warning in raised:
        warn(warning)


def _unfamiliar_features(reader: RowReader) -> Iterator[UserWarning]:
    """For each feature that was read, if it is missing or far out of range as it never was."""
    fitted, table = reader.fitted, reader.table
    # A number with fixed effects is an id, and a new one may have any size.
    ids = {levels.feature for function in fitted.functions[0] for levels in function.levels}
    for seen in (each for each in fitted.ranges if each.name not in reader.absent):
        name, at = seen.name, fitted.encoder.names.index(seen.name)
        values = reader.points.observed[:, at]
        is_read = any(name not in setting for setting in reader.settings)
        if is_read and not seen.has_missing and np.isnan(values).any():
            # A new level is encoded as missing too, but has had its own warning.
            missing = table.series(name).isna().to_numpy()
            if where := table.describe(name, missing, "feature", "is missing"):
                yield UserWarning(
                    f"{where}, and never was in the fit, so their predictions are guesses; check "
                    "where the column comes from"
                )
        # A shift sets its column to an array, which it makes from the table's own values.
        is_read |= any(np.ndim(setting.get(name, 0)) for setting in reader.settings)
        if is_read and at not in ids:
            far = seen.out_of_range(values)
            if where := table.describe(name, far, "feature", "is far out of range"):
                yield UserWarning(
                    f"{where}; it lay between {seen.low:.6g} and {seen.high:.6g} in the fit, so "
                    "their predictions are guesses; check the column's units"
                )
