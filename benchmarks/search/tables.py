"""A design, the people that it describes, and the table that a user would hold of them.

The treatment and the outcome depend only on what the table records, so nothing confounds unseen.
Weights, copies and lost outcomes change the table, and never the population that it stands for.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from benchmarks.search.outcomes import FOLLOW_UP, Outcome, Spell
from examples.populations import Array

LARGEST_INDEX = 12
DOSE_STEP = 0.25
LATEST_ENTRY = 4
SEGMENTS = np.array(["east", "north", "west", "remote"])
SEGMENT_LEVELS = np.array([0.0, 0.5, -0.5, 1.0])
SHAPES = {
    "line": lambda x: 0.8 * x,
    "wave": lambda x: np.sin(1.5 * x),
    "step": lambda x: 1.5 * (x > 0.4) - 0.5,
    "bend": lambda x: 1.2 * np.abs(x) - 1,
    "plateau": np.tanh,
}


@dataclass(frozen=True)
class Levels:
    """A column of ids, whose levels drive both the treatment and the outcome."""

    name: str
    rows_each: float
    unevenness: float
    """The standard deviation of the logarithms of the levels' shares."""
    strength: float
    is_text: bool = True


@dataclass(frozen=True)
class Design:
    seed: int
    rows: int
    outcome: Outcome
    treatment: str
    """One of "binary", "dose", and "invited": binary, with an instrument."""
    shapes: tuple[str, str, str] = ("line", "wave", "step")
    confounding: float = 0.6
    effect: float = 1.0
    effect_varies: bool = True
    interaction: float = 0.0
    treated_log_odds: float = 0.0
    dose_cap: float = np.inf
    feature_step: float = 0.0
    skewed_feature: bool = False
    missing_features: float = 0.0
    idle_features: int = 0
    remote_rows: float = 0.0
    fixed_levels: tuple[Levels, ...] = ()
    """The population has these very levels, and each row draws one independently."""
    clusters: Levels | None = None
    """These are drawn anew for each table. Those of no strength are no feature: their rows share
    parts of a feature, of the treatment's noise and of the outcome's."""
    biased_sample: bool = False
    void_share: float = 0.0
    copies: str = ""
    """How repeated rows are declared: "undeclared", "joined", "clusters" or "counts"."""
    lost_outcomes: bool = False
    second_target: str = ""
    """A target by a column that the treatment causes may come "before" or "after" the other."""
    late_entry: bool = False
    sorted_by: str = ""
    """The "treatment" or the "outcome", if the rows are not in a random order."""

    @property
    def id_columns(self) -> list[Levels]:
        """Those that confound, and so are features."""
        return [each for each in (self.clusters, *self.fixed_levels) if each and each.strength]

    @property
    def features(self) -> list[str]:
        numbers = [f"x{at + 1}" for at in range(4 + self.idle_features)]
        return [*numbers, "segment", *(each.name for each in self.id_columns)]

    @property
    def options(self) -> dict[str, Any]:
        """The estimator's arguments that describe the sampling."""
        options = {
            "weights": (self.biased_sample or self.void_share) and "weight",
            "clusters": self.clusters.name if self.clusters else self.copies == "clusters" and "id",
            "counts": self.copies == "counts" and "people",
            "missing": self.lost_outcomes and "at_random",
        }
        return {name: value for name, value in options.items() if value}


@dataclass(frozen=True)
class People:
    design: Design
    x: Array
    """``(4, rows)``. x1 and x2 confound, x1 and x3 change the effect, and x4 only predicts."""
    is_blank: Array
    segment: Array
    ids: dict[str, Array]
    push: Array
    """The log odds of a binary treatment. A dose's mean rises with it."""
    baseline: Array
    effect: Array
    treatment_noise: Array
    outcome_noise: Array

    @property
    def propensity(self) -> Array:
        return expit(self.push)

    @property
    def treatment(self) -> Array:
        """Under "invited" this is the invitation."""
        return self.treatment_from(self.treatment_noise)

    def treatment_from(self, noise: Array) -> Array:
        if self.design.treatment != "dose":
            return (ndtr(-noise) < self.propensity).astype(float)
        dose = 0.7 * self.push + 0.8 * noise
        if self.design.feature_step:
            dose = _rounded(dose, DOSE_STEP)
        return np.minimum(dose, self.design.dose_cap)

    def index(self, treatment: Array | float) -> Array:
        if self.design.treatment == "dose":
            treatment = 0.4 * treatment + 0.4 * np.tanh(treatment)
        return (self.baseline + self.effect * treatment).clip(-LARGEST_INDEX, LARGEST_INDEX)


def _rounded(values: Array, step: float) -> Array:
    return step * np.round(values / step)


def _levels(random: np.random.Generator, levels: Levels, rows: int) -> tuple[Array, Array]:
    """Each level's share of the rows, and its value."""
    count = round(rows / levels.rows_each)
    shares = random.lognormal(0, levels.unevenness, count)
    return shares / shares.sum(), random.normal(size=count)


def draw_people(design: Design, random: np.random.Generator, rows: int) -> People:
    normals, ids = random.normal(size=(6, rows)), {}
    group_push, group_level = np.zeros((2, rows))
    columns = [
        (each, *_levels(np.random.default_rng([design.seed, 1, at]), each, design.rows))
        for at, each in enumerate(design.fixed_levels)
    ]
    if design.clusters:
        columns.append((design.clusters, *_levels(random, design.clusters, rows)))
    for levels, shares, values in columns:
        # A cluster of one row stands for independent rows, which give a truth the least noise.
        is_alone = levels.rows_each == 1
        member = np.arange(rows) if is_alone else random.choice(len(shares), rows, p=shares)
        ids[levels.name] = member
        if levels.strength:
            group_push += 0.7 * values[member]
            group_level += levels.strength * values[member]
        else:
            shared = random.normal(size=(3, len(shares)))[:, member]
            normals[[0, 4, 5]] = np.sqrt(0.5) * (normals[[0, 4, 5]] + shared)

    x = _rounded(normals[:4], design.feature_step) if design.feature_step else normals[:4]
    is_blank = random.random(rows) < 2 * design.missing_features * expit(x[0])
    # Those with a blank behave alike, so the blank itself confounds, and no value is needed.
    x[1] = np.where(is_blank, 1.0, x[1])
    remote = design.remote_rows / design.rows
    segment = random.choice(4, rows, p=[*(1 - remote) * np.array([0.45, 0.3, 0.25]), remote])

    first, second, fourth = (SHAPES[name] for name in design.shapes)
    common = second(x[1]) + SEGMENT_LEVELS[segment] + design.interaction * np.tanh(x[0] * x[1])
    push = design.treated_log_odds + design.confounding * (0.8 * x[0] + common) + group_push
    baseline = first(x[0]) + 0.8 * common + 0.5 * fourth(x[3]) + group_level
    variation = 0.6 * np.tanh(x[0]) + np.tanh(x[2]) + 0.6 * SEGMENT_LEVELS[segment]
    effect = design.effect * (1 + design.effect_varies * variation)
    return People(design, x, is_blank, segment, ids, push, baseline, effect, *normals[4:])


def draw_population(design: Design, rows: int) -> People:
    """Independent people, who have nothing to do with those of any table."""
    clusters = design.clusters and replace(design.clusters, rows_each=1)
    random = np.random.default_rng([design.seed, 2])
    return draw_people(replace(design, clusters=clusters), random, rows)


def _features(people: People, random: np.random.Generator) -> pd.DataFrame:
    design, (x1, x2, x3, x4) = people.design, people.x
    x2 = np.where(people.is_blank, np.nan, np.exp(10 + 2 * x2) if design.skewed_feature else x2)
    columns = {"x1": x1, "x2": x2, "x3": x3, "x4": x4, "segment": SEGMENTS[people.segment]}
    for at in range(design.idle_features):
        columns[f"x{at + 5}"] = 0.6 * people.x[at % 4] + 0.8 * random.normal(size=len(x1))
    for levels in filter(None, (design.clusters, *design.fixed_levels)):
        member = pd.Series(people.ids[levels.name])
        columns[levels.name] = levels.name + member.astype(str) if levels.is_text else 2000 + member
    return pd.DataFrame(columns).assign(pick=(x3 > 0.2).astype(int))


def _outcomes(people: People, z: Array, random: np.random.Generator) -> dict[str, Array]:
    outcome, a = people.design.outcome, people.treatment
    if people.design.treatment == "invited":
        # Three in ten ignore the invitation, and differ in their outcomes too.
        keen = random.choice([-1, 0, 1], len(a), p=[0.15, 0.7, 0.15])
        took = np.where(keen == 0, a, keen > 0)
        return {"invited": a, "a": took, "y": outcome.draw(people.index(took), z) + keen}
    y = outcome.draw(people.index(a), z)
    if not isinstance(outcome, Spell):
        return {"a": a, "y": y}
    followed = random.geometric(0.02 + 0.06 * expit(people.x[0])).clip(max=FOLLOW_UP)
    entry = np.zeros(len(a), dtype=int)
    if people.design.late_entry:
        is_late = random.random(len(a)) < 0.4 + 0.4 * expit(people.x[0])
        entry = is_late * random.integers(1, LATEST_ENTRY + 1, len(a))
        followed = np.minimum(entry + followed, FOLLOW_UP)
    event = y <= followed
    if outcome.causes:
        is_price = random.random(len(a)) < outcome.price_share(people.index(a))
        event = np.where(event, np.where(is_price, "price", "moved"), "active")
    return {"a": a, "time": np.minimum(y, followed), "event": event, "entry": entry}


def draw_table(design: Design, random: np.random.Generator, rows: int) -> pd.DataFrame:
    """About so many rows, before any are copied. No fit is given the two ``true_`` columns."""
    if design.biased_sample:
        rows *= 2
        clusters = design.clusters
        design = replace(
            design, clusters=clusters and replace(clusters, rows_each=2 * clusters.rows_each)
        )
    people = draw_people(design, random, rows)
    x1, z = people.x[0], people.outcome_noise
    # Rows of no weight get outcomes that would spoil any step which counted them.
    is_void = random.random(rows) < design.void_share
    z = np.where(is_void, 4 * np.sign(people.treatment_noise), z)
    sampled = 0.15 + 0.7 * expit(x1 + z) if design.biased_sample else np.ones(rows)
    seen = 0.25 + 0.75 * expit(1.5 * x1 + 0.7 - people.treatment) if design.lost_outcomes else 1.0

    table = _features(people, random).assign(**_outcomes(people, z, random))
    if design.lost_outcomes:
        table["y"] = table["y"].where(random.random(rows) < seen)
    table = table.assign(
        weight=~is_void / sampled, true_propensity=people.propensity, true_seen=seen
    )
    if design.second_target:
        # It shares the outcome's noise, so adjusting for it would bias the treatment's effect.
        table["opened"] = people.treatment - np.mean(people.treatment) + z > 0
    table = table[random.random(rows) < sampled]
    if design.late_entry:
        table = table[table["time"] > table["entry"]]
    table = _with_copies(table, design.copies, random)
    if design.sorted_by:
        outcome = "time" if isinstance(design.outcome, Spell) else "y"
        table = table.sort_values("a" if design.sorted_by == "treatment" else outcome)
    return table.reset_index(drop=True)


def _with_copies(table: pd.DataFrame, copies: str, random: np.random.Generator) -> pd.DataFrame:
    if copies == "counts":
        return table.groupby(list(table), dropna=False).size().reset_index(name="people")
    if copies == "joined":
        table = table.loc[table.index.repeat(random.integers(2, 6, len(table)))]
        table = table.assign(order=np.arange(len(table)))
    elif copies:
        times = random.choice([1, 2, 4], len(table), p=[0.6, 0.25, 0.15])
        table = table.loc[table.index.repeat(times)].sample(frac=1, random_state=random)
    return table.reset_index(names="id")
