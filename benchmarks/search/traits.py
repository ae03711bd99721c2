"""The awkward traits of real tables, each as a change to a design."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks.search.outcomes import Amount, Binary, Count, Revenue, Spell
from benchmarks.search.tables import Design, Levels

Random = np.random.Generator


@dataclass(frozen=True)
class Trait:
    name: str
    change: Callable[[Design, Random], Design | None]
    """None where the trait makes no sense for the design."""
    takes: tuple[str, ...] = ()
    """Two traits that take the same thing do not meet in one table."""


def pick(random: Random, choices: Sequence[Any]) -> Any:
    return choices[random.integers(len(choices))]


def setting(**choices: Sequence[Any]) -> Callable[[Design, Random], Design]:
    """A change that picks one of the choices for each of some fields."""
    return lambda design, random: replace(
        design, **{name: pick(random, each) for name, each in choices.items()}
    )


def outcome_setting(changes: dict[type, dict[str, Any]]) -> Callable[..., Design | None]:
    def change(design: Design, random: Random) -> Design | None:
        fields = changes.get(type(design.outcome))
        return replace(design, outcome=replace(design.outcome, **fields)) if fields else None

    return change


def only(treatment: str, change: Callable[[Design, Random], Design]) -> Callable[..., Any]:
    return lambda design, random: change(design, random) if design.treatment == treatment else None


def _ids(name: str, design: Design, random: Random, *, is_text: bool = True) -> Levels:
    rows_each = min(pick(random, (5, 8, 20, 40)), design.rows / 20)
    return Levels(name, rows_each, pick(random, (0, 1)), pick(random, (0.4, 1)), is_text)


def many_levels(design: Design, random: Random) -> Design:
    return replace(design, fixed_levels=(_ids("shop", design, random),))


def two_id_columns(design: Design, random: Random) -> Design:
    shops, products = _ids("shop", design, random), _ids("product", design, random)
    # Together they leave most of the rows' freedom for the estimate.
    products = replace(products, rows_each=max(products.rows_each, 10))
    return replace(design, fixed_levels=(shops, products))


def id_as_cluster(design: Design, random: Random) -> Design:
    return replace(
        design, clusters=_ids("firm", design, random, is_text=pick(random, (False, True)))
    )


def firm_and_year(design: Design, random: Random) -> Design:
    years = Levels("year", design.rows / pick(random, (8, 15)), 0, 0.5, is_text=False)
    return replace(id_as_cluster(design, random), fixed_levels=(years,))


def clusters(design: Design, random: Random) -> Design:
    rows_each = min(pick(random, (3, 10, 30, 100)), design.rows / 12)
    return replace(design, clusters=Levels("site", rows_each, pick(random, (0, 1)), strength=0))


def rare_events(design: Design, random: Random) -> Design | None:
    if isinstance(design.outcome, Amount):
        return None
    level = design.outcome.level - pick(random, (2.5, 3.5, 4.5))
    return replace(design, outcome=replace(design.outcome, level=level))


def ties(design: Design, random: Random) -> Design:
    is_amount = isinstance(design.outcome, Amount)
    outcome = replace(design.outcome, rounded=True) if is_amount else design.outcome
    return replace(design, outcome=outcome, feature_step=pick(random, (0.5, 1)))


def counted_rows(design: Design, random: Random) -> Design | None:
    if not isinstance(design.outcome, Binary | Count | Spell):
        return None
    return replace(design, feature_step=1.5, copies="counts")


def lost_outcomes(design: Design, random: Random) -> Design | None:
    # A spell that is cut short is censored, not missing.
    if isinstance(design.outcome, Spell) or design.treatment == "invited":
        return None
    return replace(design, lost_outcomes=True)


def late_entry(design: Design, random: Random) -> Design | None:
    return replace(design, late_entry=True) if isinstance(design.outcome, Spell) else None


HEAVY_TAILS = {Amount: {"noise": "heavy"}, Count: {"overdispersed": True}}
SKEWED = {Amount: {"noise": "skewed"}, Revenue: {"spread": 1.3}}
CAPS = {Amount: {"cap": 6.5}, Count: {"cap": 3}}

TRAITS = [
    Trait("many levels", many_levels, ("ids",)),
    Trait("two id columns", two_id_columns, ("ids",)),
    Trait("id as cluster", id_as_cluster, ("ids", "clusters")),
    Trait("firm and year", firm_and_year, ("ids", "clusters")),
    Trait("clusters", clusters, ("clusters",)),
    Trait("rare events", rare_events),
    Trait("rare treatment", only("binary", setting(treated_log_odds=(-2.5, -3.5)))),
    Trait("poor overlap", setting(confounding=(1.5, 2.2))),
    Trait("interaction", setting(interaction=(0.8, 1.5))),
    Trait("ties", ties, ("rounding",)),
    Trait("capped outcome", outcome_setting(CAPS)),
    Trait("capped dose", only("dose", setting(dose_cap=(0.5, 1.25)))),
    Trait("heavy tails", outcome_setting(HEAVY_TAILS), ("noise",)),
    Trait("skewed outcome", outcome_setting(SKEWED), ("noise",)),
    Trait("skewed feature", setting(skewed_feature=(True,))),
    Trait("missing features", setting(missing_features=(0.1, 0.35))),
    Trait("missing outcomes", lost_outcomes),
    Trait("idle features", setting(idle_features=(4, 8))),
    Trait("sampling weights", setting(biased_sample=(True,))),
    Trait("zero weights", setting(void_share=(0.05, 0.3))),
    Trait("tiny group", setting(remote_rows=(6, 15, 40))),
    Trait("duplicates", setting(copies=("undeclared",)), ("copies",)),
    Trait("duplicates as clusters", setting(copies=("clusters",)), ("copies", "clusters")),
    Trait("counted rows", counted_rows, ("copies", "rounding")),
    Trait("copies from a join", setting(copies=("joined",)), ("copies",)),
    Trait("second target", setting(second_target=("before", "after"))),
    Trait("late entry", late_entry),
    Trait("sorted rows", setting(sorted_by=("treatment", "outcome"))),
]
