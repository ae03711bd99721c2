"""Warns where a target reads a column that the model cannot see, or has seen too well."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

from boostdml.data.sample import Sample
from boostdml.data.sums import gather
from boostdml.data.table import Table
from boostdml.errors import ModelWarning
from boostdml.losses.base import Loss
from boostdml.notes import Notes
from boostdml.targets.base import Target

_NAMED = 5


def unseen_columns(
    read: Iterable[str],
    by_rules: Collection[str],
    seen: Collection[str],
    loss: Loss,
    sample: Sample,
) -> tuple[str, ...]:
    """A target may use the loss's own columns, but no rule can choose by an outcome to come."""
    barred = set(by_rules) & set(loss.outcome_columns())
    known = [name for name in (*seen, *loss.own_columns()) if name not in barred]

    def adds_nothing(name: str) -> bool:
        """A constant, or a copy of a known column."""
        values = sample.table.series(name).reset_index(drop=True)
        if len({each for part in gather([*map(str, values.unique()[:2])]) for each in part}) == 1:
            return True
        others = (sample.table.series(each).reset_index(drop=True) for each in known)
        return any(all(gather(each.equals(values))) for each in others)

    return tuple(c for c in dict.fromkeys(read) if c not in known and not adds_nothing(c))


def warn_of_unseen_columns(
    target: str, columns: Sequence[str], rows: Sequence[int], notes: Notes
) -> None:
    if not columns:
        return
    names = ", ".join(map(repr, columns[:_NAMED])) + (", ..." if len(columns) > _NAMED else "")
    message = (
        f"{target} reads {names}, which the model cannot see, so the estimate ignores any bearing "
        "of that on the outcome. Add what was known at the start to the features (for an "
        "identifier, the traits that it stands for). A rule must look up its columns by name, and "
        "not read the outcome"
    )
    notes.warn("unseen column", ModelWarning(message), rows)


def warn_of_own_table(
    target: Target, name: str, table: Table, rows: Sequence[int], notes: Notes
) -> None:
    """Of a rule from ``heterogeneity``, which fits the noise of the rows that it was learned on."""
    columns, digest = getattr(getattr(target, "rule", None), "learned_on", None) or ((), None)
    if set(columns) <= set(table.names) and table.digest(columns) == digest:
        message = (
            f"the rule of {name} was learned from this table's outcomes, so its value here is too "
            "high; report rule_value from heterogeneity, or judge the rule on a new table"
        )
        notes.warn("rule's own table", ModelWarning(message), rows)
    for each in target.inner():
        warn_of_own_table(each, name, table, rows, notes)


def warn_of_idle_columns(
    target: str,
    read: Iterable[str],
    thin: Collection[str],
    apart: Collection[str],
    rows: Sequence[int],
    notes: Notes,
) -> None:
    """Of features that the model sees, but with which it cannot let an effect vary."""
    for name in read:
        if name in thin:
            fault = (
                "its levels have too few rows or clusters; give a rule's choices as a column, or "
                "let the target read the traits of the levels"
            )
        elif name in apart:
            fault = "structure= keeps it apart from the treatment; put the two in one group"
        else:
            continue
        message = (
            f"{target} reads {name!r}, but the estimate ignores how an effect may differ with "
            f"that, as {fault}"
        )
        notes.warn("idle column", ModelWarning(message), rows)
