"""Keeps the names of people, units and clusters out of a page that is meant to be sent on."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from boostdml.data.features import FEW_VALUES
from boostdml.data.sample import Sample
from boostdml.estimators.base import Estimator
from boostdml.estimators.problem import named_targets
from boostdml.inference.diagnostics import without_position
from boostdml.inference.result import Result

_MOST_CATEGORIES = 25
"""However many rows there are, text with more levels than this may be a list of names."""
_QUOTED = re.compile(r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")""")


def identifiers(model: Estimator, sample: Sample) -> list[str]:
    """The columns whose values may name units, other than those that a target asks about."""
    controls = [name for part in model.loss.leaves().values() for name in part.control_columns()]
    fixed = set(model.result_.diagnostics.fixed_effects.get("column", ()))
    asked = {name for _, target in named_targets(model.target) for name in target.named_columns()}
    return [
        name
        for name in dict.fromkeys([*model.feature_names_in_, *controls])
        if name not in asked and (name in {model.clusters, *fixed} or _names_units(sample, name))
    ]


def _names_units(sample: Sample, name: str) -> bool:
    """Whether it is text with many levels or addresses, or has a level for each cluster."""
    column = sample.table.column(name)
    distinct, level = np.unique(column.values, return_inverse=True)
    if column.levels is None:
        # A number with more values is shown by its fifths, and not value by value.
        if len(distinct) > FEW_VALUES:
            return False
    else:
        most = np.clip(np.sqrt(sample.sizes.people) / 2, FEW_VALUES, _MOST_CATEGORIES)
        if len(column.levels) > most or any("@" in text for text in column.levels):
            return True
    if sample.cluster is None:
        return False
    size = sample.cluster.max() + 1
    n_clusters = np.bincount(np.unique(level * size + sample.cluster) // size)
    return bool(np.mean(n_clusters == 1) > 0.5)


def anonymous(result: Result, sample: Sample, hidden: Collection[str]) -> Result:
    """Its diagnostics and warnings point to no row, and number the levels of those columns."""
    balance, influence = result.diagnostics.balance, result.diagnostics.influence
    texts = {*balance.get("feature", ()), *map(str, result.warnings)}
    texts |= {row["warning"] for row in result.details}
    aliases = dict(_aliases("\n".join(texts), sample, hidden))
    longest_first = "|".join(map(re.escape, sorted(aliases, key=len, reverse=True)))

    def renamed(text: str) -> str:
        text = without_position(text)
        return re.sub(longest_first, lambda match: aliases[match[0]], text) if aliases else text

    if "feature" in balance:
        balance = balance.assign(feature=balance["feature"].map(renamed))
    influence = influence.drop(columns="top_row", errors="ignore")
    return replace(
        result,
        diagnostics=replace(result.diagnostics, balance=balance, influence=influence),
        warnings=[type(warning)(renamed(str(warning))) for warning in result.warnings],
        details=tuple(row | {"warning": renamed(row["warning"])} for row in result.details),
    )


def _aliases(text: str, sample: Sample, hidden: Collection[str]) -> Iterator[tuple[str, str]]:
    for name in hidden:
        levels = sample.table.column(name).levels or ()
        named = [f"{name}={level}" for level in levels if f"{name}={level}" in text]
        for number, code in enumerate(named, start=1):
            yield code, f"{name} (unnamed level {number})"


def without_cells(
    messages: Iterable[str], columns: Collection[Any], hidden: Collection[Any]
) -> list[str]:
    """Warnings about a file. They quote cells only where they are about columns that are shown.

    A title or a footer belongs to no column, and often names whoever made the export.
    """
    ids = {repr(name) for name in hidden if name is not None}
    names = ids | set(map(repr, columns))

    def masked(message: str) -> str:
        named = names & set(_QUOTED.findall(message))
        if named and not named & ids:
            return message
        return _QUOTED.sub(lambda match: match[0] if match[0] in names else "(a value)", message)

    return list(map(masked, messages))
