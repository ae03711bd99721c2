"""A TOML file to an unfitted estimator, with what comes before and after its fit."""

from __future__ import annotations

import datetime
import tomllib
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from boostdml import DifferenceInDifferences, rows_from_cohorts
from boostdml.cli import results
from boostdml.cli.building import Builder
from boostdml.cli.spells import fixed_day, zone_of
from boostdml.data.arguments import require_choice
from boostdml.data.spells import SpellColumns
from boostdml.estimators.base import Estimator
from boostdml.files.dates import ORDERS
from boostdml.files.encoding import marked_encoding

_SECTIONS = ("spells", "cohorts", *results.NAMES)


@dataclass(frozen=True)
class Spec:
    model: Estimator | DifferenceInDifferences
    spells: SpellColumns | None
    remaining: Sequence[Any]
    """The columns of head counts, if the data are a table of cohorts."""
    arguments: dict[str, dict[str, Any]]
    """For each of ``results.NAMES`` that the spec has a table for."""


def read_spec(path: Path) -> Spec:
    data = path.read_bytes()
    try:
        text = data.decode(marked_encoding(data) or "utf-8").removeprefix("\ufeff")
        # Composed like the data's text, so that a level with an accent matches.
        return _spec(tomllib.loads(unicodedata.normalize("NFC", text)))
    except UnicodeDecodeError:
        raise ValueError(f"{path}: the spec must be TOML text, saved as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path}: the spec is not valid TOML: {error}") from None
    except RecursionError:
        raise ValueError(f"{path}: the spec's tables or lists are nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _spec(given: dict[str, Any]) -> Spec:
    builder = Builder()
    sections = {name: given.pop(name) for name in _SECTIONS if name in given}
    spells = _spells(builder, sections.pop("spells")) if "spells" in sections else None
    remaining: list[str] = []
    if "cohorts" in sections:
        table = sections.pop("cohorts")
        found = builder.arguments(rows_from_cohorts, table, "[cohorts]", supplied=["table"])
        remaining = [str(name) for name in found["remaining"]]
        if spells is not None or len(remaining) < 2:
            raise ValueError("[cohorts] needs two or more columns in 'remaining', and no [spells]")
        # Without them, each line of a cohort would count as one person.
        if given.setdefault("counts", "count") != "count":
            raise ValueError("[cohorts] makes the counts, so leave out the key 'counts'")
    model = builder.estimator(given, _SECTIONS)
    if (spells or remaining) and not isinstance(model, Estimator):
        raise ValueError("[spells] and [cohorts] do not apply to a difference in differences")
    arguments = {
        name: builder.arguments(
            results.source(name, model), table, f"[{name}]", supplied=results.SUPPLIED
        )
        for name, table in sections.items()
    }
    return Spec(model, spells, remaining, arguments)


def _spells(builder: Builder, table: Any) -> SpellColumns:
    if isinstance(table, dict) and isinstance(table.get("as_of"), datetime.date):
        table["as_of"] = table["as_of"].isoformat()[:10]
    spells: SpellColumns = builder.call(SpellColumns, table, "[spells]")
    # These refuse a bad value now, with the name of the spec.
    fixed_day(spells.as_of)
    zone_of(spells)
    if spells.date_order is not None:
        require_choice("date_order", spells.date_order, list(ORDERS))
    return spells
