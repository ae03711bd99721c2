"""A saved model's values for each row of a file."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from boostdml.cli import roles
from boostdml.cli.output import is_formula
from boostdml.cli.tables import Export, opened, with_options
from boostdml.data.spells import SpellColumns
from boostdml.data.table import Table, nearest
from boostdml.errors import DataError
from boostdml.estimators.base import Estimator
from boostdml.estimators.problem import named_targets
from boostdml.estimators.summary_rows import target_name
from boostdml.files.cells import note, tell
from boostdml.losses.spells import SpellLoss
from boostdml.targets.base import Target
from boostdml.wording.meaning import listed

Named = tuple[str | None, Target]


def predictions(model: Estimator, options: Namespace) -> pd.DataFrame:
    """The kept columns, then the raw outputs or the targets' values."""
    targets = [] if options.raw else _chosen(model, options.target)
    loss = _spell_loss(model) if options.from_now else None
    kept = list(dict.fromkeys(options.keep))
    needed, optional = _columns(model, [target for _, target in targets])
    counted = [loss.time, loss.event] if loss else []
    spells = with_options(model._fitted.spell_columns, options)
    with opened(options.data, options, spells, [*needed, *counted, *kept], optional) as export:
        names = [*needed, *optional, *counted, *filter(export.is_made, kept)]
        table = export.table(list(dict.fromkeys(names)), roles.in_prediction(model))
        own = {n: table[n] if export.is_made(n) else _kept(export, n, options.format) for n in kept}
        current = _current(export, table, loss) if loss else table
    if loss and spells:
        _check_prepaid(spells, targets)
    values = (
        model.predict(table, raw=True)
        if options.raw
        else _values(model, current, targets, loss, options)
    )
    for name in (name for name in kept if name in values):
        raise ValueError(f"--keep {name!r} has the name of an output; rename it in the file")
    # With no kept column, only its position ties a score to its row.
    rows = table.index if kept else table.index.union(export.raw.empty_rows)
    return pd.DataFrame(own, rows).join(values)


def _kept(export: Export, name: str, output_format: str | None) -> pd.Series:
    texts = export.raw.verbatim(name)
    if output_format != "json" and (risky := texts.map(is_formula).to_numpy(dtype=bool)).any():
        tell(
            f"{export.raw.column(name).describe_rows(risky)}, written after an apostrophe so that "
            "no spreadsheet runs it as a formula; --format json has the exact text"
        )
    return texts


def _chosen(model: Estimator, names: Sequence[str]) -> list[Named]:
    known = {target_name(*each): each for each in named_targets(model.target)}
    chosen: dict[str, Named] = {}
    for name in names or known:
        # A target without a name of its own also answers to its type.
        alike = [name] if name in known else [n for n in known if n.startswith(f"{name}(")]
        if not alike:
            raise ValueError(f"the model has no target {name!r}; {nearest(name, known)}")
        chosen |= {each: known[each] for each in alike}
    return list(chosen.values())


def _columns(model: Estimator, targets: Sequence[Target]) -> tuple[list[str], list[str]]:
    """Those that the file must have, and features that a target may set, such as a treatment."""
    features = model._fitted.features
    named = [name for each in targets for name in each.named_columns()]
    groups = {name for each in targets for name in each.grouped_by()}
    read = groups | {name for each in targets for name in each.weighted_by()}
    spells = model._fitted.spell_columns
    read |= set(spells.made if spells else ())
    optional = [name for name in features if name in named and name not in read]
    # Only the models of other targets may need the columns that those added.
    optional += [name for name in features if name not in (*named, *read, *model.features)]
    others = [name for name in named if name not in features and name not in groups]
    return [name for name in features if name not in optional] + others, optional


def _spell_loss(model: Estimator) -> SpellLoss:
    found = [each for each in model.loss.leaves().values() if isinstance(each, SpellLoss)]
    if len(found) != 1:
        raise ValueError("--from-now needs a model with one Hazard or BetaGeometric loss")
    return found[0]


def _current(export: Export, table: pd.DataFrame, loss: SpellLoss) -> pd.DataFrame:
    if export.is_made(loss.event):
        has_left = export.dates.checked.has_ended()
        # A saved model's as_of is that of its own export, which this one may be newer than.
        note(f"scores count from {export.dates.as_of.max()} (--as-of changes that)")
    else:
        has_left = loss.read_event(Table.of(table)) == 1
    if has_left.all():
        raise DataError("every row has left, so --from-now has nobody to score")
    if has_left.any():
        note(f"those who have left get no score: {has_left.sum():,} of {len(table):,} rows")
    return table[~has_left]


def _check_prepaid(spells: SpellColumns, targets: Sequence[Named]) -> None:
    """What remains of a prepaid year counts in a lifetime value, though it will bring no cash."""
    covers = [each for plans in (spells.price_covers or {}).values() for each in plans.values()]
    names = [target_name(*each) for each in targets if "price_per_period" in each[1].weighted_by()]
    if names and max(covers, default=1) > 1:
        tell(
            f"{listed([repr(each) for each in names])}: this is revenue earned {spells.unit} by "
            f"{spells.unit}, not payments to come; price_covers spreads a price over several "
            f"{spells.unit}s, so those that a customer has already paid for count too"
        )


def _after(target: Target, time: str) -> Target:
    """The same target for someone who has already stayed for the periods in a column."""
    own = {each.name: getattr(target, each.name) for each in fields(target)}  # type: ignore[arg-type]
    changes: dict[str, Any] = {k: _after(v, time) for k, v in own.items() if isinstance(v, Target)}
    if "survived" in own:
        changes["survived"] = time
    if not changes:
        raise ValueError(f"{target!r} cannot count from the time so far, as --from-now asks")
    return replace(target, **changes)  # type: ignore[type-var]


def _values(
    model: Estimator,
    frame: pd.DataFrame,
    targets: Sequence[Named],
    loss: SpellLoss | None,
    options: Namespace,
) -> pd.DataFrame:
    if loss:
        targets = _from_now(targets, loss.time, may_leave_out=not options.target)
    level = (options.level or 0.95) if options.interval else None
    return model._predict_targets(frame, targets, level, may_leave_out=not options.target)


def _from_now(targets: Sequence[Named], time: str, *, may_leave_out: bool) -> list[Named]:
    moved, faults = [], []
    for name, target in targets:
        try:
            moved.append((name, _after(target, time)))
        except ValueError as error:
            faults.append(error)
            tell(f"left out the target {target_name(name, target)!r}: {error}")
    if faults and not (moved and may_leave_out):
        raise faults[0]
    return moved
