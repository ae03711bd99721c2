"""From a seed to a case: a design, a question, its truth, and whether its table is sound."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks.search.outcomes import Amount, Count, Revenue
from benchmarks.search.questions import MODELS, QUESTIONS, READINGS, Truths
from benchmarks.search.tables import SHAPES, Design, draw_population
from benchmarks.search.traits import TRAITS, Trait, pick
from boostdml.targets import Mean

MAIN = "main"
"""The name of the target that is judged."""
SIZES = (300, 300, 500, 500, 500, 1_000, 1_000, 1_000, 2_000, 3_000)
TRAIT_COUNTS = (0, 1, 1, 1, 2, 2, 2, 2, 3, 3)
POPULATION_PER_ROW = 100
"""A truth's own error is then at most a tenth of the fit's, and adds 0.5% to the spread."""

# A sound table is one on which a statistician would trust a normal interval. These are the usual
# rules of thumb (30 rows or clusters, 10 events), with room for a table to fall short of what its
# design expects. They are not the thresholds of the warnings, and must not follow them.
ENOUGH_ROWS = 50
ENOUGH_EVENTS = 20
ENOUGH_CLUSTERS = 40
ENOUGH_PER_LEVEL = 20
EXTREME_PROPENSITY = 0.025
EXTREME_SHARE = 0.01


@dataclass(frozen=True)
class Case:
    design: Design
    loss: str
    question: str
    reading: str = "mean"
    traits: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        outcome = type(self.design.outcome).__name__.lower()
        traits = " + ".join(self.traits) or "plain"
        return f"{self.loss}; {self.question}; {self.reading} of {outcome}; {traits}"

    def arguments(self) -> dict[str, Any]:
        """Those of ``AutoDML``."""
        question = QUESTIONS[self.question]
        columns = [name for name in self.design.features if name != question.unlisted]
        features = columns if question.effect_features is None else list(question.effect_features)
        controls = [name for name in columns if name not in features]
        loss, of = MODELS[self.loss].loss(self.reading, controls), READINGS[self.reading].of
        targets = {MAIN: question.target(of)}
        # An effect without features is the same in every group, so groups are refused.
        if self.design.second_target and features:
            second = {
                "second": (Mean(part="outcome") if self.loss == "Product" else of).by("opened")
            }
            targets = (
                second | targets if self.design.second_target == "before" else targets | second
            )
        return {
            "loss": replace(loss, entry="entry") if self.design.late_entry else loss,
            "target": targets,
            "features": features,
            **self.design.options,
        }

    def truths(self) -> Truths:
        people = draw_population(self.design, POPULATION_PER_ROW * self.design.rows)
        return QUESTIONS[self.question].truths(people, READINGS[self.reading].value(people))

    def doubts(self) -> list[str]:
        """Why a warning would be fair. They come from the design alone. A sound case has none."""
        return list(dict.fromkeys([*_broken_conditions(self), *_thin_cells(self)]))


def case_of(seed: int, traits: Sequence[Trait] = TRAITS) -> Case:
    random = np.random.default_rng([seed, 0])
    frequencies = np.array([model.frequency for model in MODELS.values()])
    loss = str(random.choice(list(MODELS), p=frequencies / frequencies.sum()))
    model = MODELS[loss]
    question, reading, outcome = (
        pick(random, each) for each in (model.questions, model.readings, model.outcomes)
    )
    design = Design(
        seed,
        pick(random, SIZES),
        replace(outcome, causes=True) if reading == "incidence" else outcome,
        QUESTIONS[question].treatment,
        shapes=tuple(pick(random, list(SHAPES)) for _ in range(3)),
        confounding=pick(random, (0.0, 0.4, 0.7, 0.7)),
        effect=pick(random, (0.0, 0.5, 1.0, 1.0)),
        effect_varies=pick(random, (False, True, True)),
    )
    count, names, taken = pick(random, TRAIT_COUNTS), [], set[str]()
    # Each trait has a stream of its own, so that a new one changes only the cases that get it.
    streams = [(np.random.default_rng([seed, zlib.crc32(t.name.encode())]), t) for t in traits]
    for stream, trait in sorted(streams, key=lambda pair: pair[0].random()):
        if len(names) == count or taken & set(trait.takes):
            continue
        if changed := trait.change(design, stream):
            design, names, taken = changed, [*names, trait.name], taken | set(trait.takes)
    return Case(design, loss, question, reading, tuple(sorted(names)))


def _levels_cancel(case: Case) -> bool:
    """Whether a classical fit with fixed effects is consistent, however few rows a level has."""
    outcome = case.design.outcome
    if case.question.startswith("partially linear"):
        return True
    if isinstance(outcome, Count):
        return outcome.cap == np.inf and case.loss == "Poisson"
    return isinstance(outcome, Amount) and outcome.cap == np.inf and case.loss != "Quantile"


def _broken_conditions(case: Case) -> Iterator[str]:
    design, outcome = case.design, case.design.outcome
    if design.copies in ("undeclared", "joined") and design.feature_step and not design.clusters:
        yield "rows are not independent, and are too coarse to show it"
    if design.dose_cap < np.inf and case.loss != "RLearner":
        yield "the target reads doses past the cap"
    if design.feature_step and case.question.startswith("derivative"):
        yield "the target reads doses between those given"
    if case.loss == "Quantile" and (outcome.rounded or outcome.cap < np.inf):
        yield "the outcome has no density"
    is_skewed = (isinstance(outcome, Amount) and outcome.noise == "skewed") or (
        isinstance(outcome, Revenue) and outcome.spread > 1
    )
    if is_skewed and case.loss != "Quantile" and design.rows < 2_000:
        yield "a few rows carry the mean"
    if design.clusters:
        count = design.rows / design.clusters.rows_each
        # Log-normal sizes are worth this share of as many equal ones.
        if count * np.exp(-(design.clusters.unevenness**2)) < ENOUGH_CLUSTERS:
            yield "few clusters"
    has_small_levels = any(each.rows_each < ENOUGH_PER_LEVEL for each in design.id_columns)
    if has_small_levels and not _levels_cancel(case):
        yield "small levels in a non-linear model"


def _thin_cells(case: Case) -> Iterator[str]:
    """Judges each arm, in each group that is reported, by what the design expects it to hold."""
    design, question = case.design, QUESTIONS[case.question]
    people = draw_population(design, 20_000)
    # Unequal weights and lost outcomes each cost about this much of the rows' worth.
    rows = design.rows * (1 - design.void_share)
    rows *= (0.8 if design.biased_sample else 1) * (0.6 if design.lost_outcomes else 1)
    rows *= 0.75 if design.late_entry else 1
    arms = [(np.ones_like(people.push), people.treatment)]
    if question.compares_arms and design.treatment != "dose":
        arms = [(people.propensity, 1), (1 - people.propensity, 0)]
        if np.mean(np.minimum(arms[0][0], arms[1][0]) < EXTREME_PROPENSITY) > EXTREME_SHARE:
            yield "poor overlap"
    groups = people.segment if question.by_segment else np.zeros_like(people.segment)
    for chance, treatment in arms:
        events = design.outcome.event_chance(people.index(treatment))
        for member in (groups == group for group in np.unique(groups)):
            worth = rows * member.mean() / np.mean(1 / chance[member])
            if worth < ENOUGH_ROWS:
                yield "few rows in an arm or group"
            elif worth * events[member].mean() < ENOUGH_EVENTS:
                yield "few events in an arm or group"
