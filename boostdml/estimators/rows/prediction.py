"""The columns that ``predict`` gives, and its warnings about the rows that it is handed."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import count

import numpy as np

from boostdml.data.table import Table
from boostdml.errors import DataError, NotFinite
from boostdml.estimators.fitted import Predictor, RowReader, require_finite
from boostdml.estimators.rows.intervals import EffectReader, IntervalReader
from boostdml.estimators.summary_rows import summary_rows, target_name
from boostdml.inference import intervals
from boostdml.losses.base import Loss
from boostdml.targets.base import Arithmetic, Target
from boostdml.targets.formulas import evaluated, expanded
from boostdml.targets.linearized import Key, Linearized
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
    readers: dict[int, EffectReader] = {}

    def columns_of(target: Target) -> dict[Key, dict[str, Array]]:
        formula = expanded(target)
        if isinstance(formula, Arithmetic) and fitted.splits(formula, table, loss):
            return _of_formula(formula, columns_of, level, fitted.degrees_of_freedom)
        model = fitted.model_for(target, table, loss)
        if id(model) not in readers:
            readers[id(model)] = kind(model, table, model.loss or loss)
        return readers[id(model)].columns(target, level)

    answered, answers, faults = [], [], {}
    for name, target in targets:
        try:
            answers.append(columns_of(target))
        except ValueError as error:
            is_of_table = isinstance(error, DataError) and not isinstance(error, NotFinite)
            if is_of_table or not may_leave_out:
                raise
            faults[target_name(name, target)] = error
        else:
            answered.append((name, target))
    if not answered:
        fault = next(iter(faults.values()))
        raise type(fault)(f"{fault}; or ask for the model's raw outputs") from fault
    left_out = (UserWarning(f"left out the target {name!r}: {why}") for name, why in faults.items())
    of_rows = [
        w for r in readers.values() for w in (*_unfamiliar_features(r), *r.warnings.values())
    ]
    _warn({str(warning): warning for warning in (*left_out, *of_rows)}.values())

    components = [columns for answer in answers for columns in answer.values()]
    if level is not None and len(components) == 1:
        return components[0]
    rows = summary_rows(answered, [list(answer) for answer in answers])
    return {
        row.name if part == "estimate" else f"{row.name} {part}": values
        for row, columns in zip(rows, components, strict=True)
        for part, values in columns.items()
    }


def _of_formula(
    formula: Arithmetic,
    columns_of: Callable[[Target], dict[Key, dict[str, Array]]],
    level: float | None,
    freedom: int | None,
) -> dict[Key, dict[str, Array]]:
    """For terms that no one model answers. Their errors may go together, so they are added up."""
    names = count()

    def answer(term: Target) -> Linearized | None:
        if isinstance(term, Arithmetic):
            return None
        columns = columns_of(term)
        value = np.column_stack([own["estimate"] for own in columns.values()])
        error = np.column_stack([own.get("std_error", 0 * value[:, 0]) for own in columns.values()])
        no_rows = np.zeros((len(value), 0, len(columns)))
        return Linearized(value, no_rows, tuple(columns), doubt={str(next(names)): error})

    with np.errstate(all="ignore"):
        result = evaluated(formula, answer)
    require_finite(formula, result)
    parts = {"estimate": result.value}
    if level is not None:
        error = np.abs([*result.doubt.values()]).sum(axis=0)
        margin = intervals.critical_value(level, freedom) * error
        parts |= {
            "std_error": error,
            "ci_low": result.value - margin,
            "ci_high": result.value + margin,
        }
    return {
        key: {n: part[:, at] for n, part in parts.items()} for at, key in enumerate(result.keys)
    }


def _warn(raised: Iterable[UserWarning]) -> None:
    for warning in raised:
        warn(warning)


def _unfamiliar_features(reader: RowReader) -> Iterator[UserWarning]:
    """For each feature that was read, if it is missing or far out of range as it never was."""
    fitted, table = reader.fitted, reader.table
    # A number with fixed effects is an id, and a new one may have any size.
    ids = {levels.feature for function in fitted.functions[0] for levels in function.levels}
    for seen in fitted.ranges:
        if seen.name in reader.absent:
            continue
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
