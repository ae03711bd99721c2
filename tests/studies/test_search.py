"""The search's truths against oracles that know the propensity, and its way of counting."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

from benchmarks.search.cases import Case, case_of
from benchmarks.search.fitting import cell_of, distance
from benchmarks.search.outcomes import Amount, Binary, Count, Revenue, Spell
from benchmarks.search.questions import MODELS, QUESTIONS, READINGS
from benchmarks.search.report import judge_fit
from benchmarks.search.tables import DOSE_STEP, Design, draw_table
from benchmarks.search.traits import TRAITS
from examples.simulation import replicate

ROWS = 100_000
PLAIN = Design(0, 1_000, Amount(), "binary", confounding=0.5)


@cache
def large(design: Design) -> pd.DataFrame:
    return draw_table(design, np.random.default_rng(0), ROWS)


def truths(design: Design, question: str, reading: str = "mean") -> dict[str, float]:
    return Case(design, "", question, reading).truths()


def check(truth: float, terms: pd.Series, weights=None, clusters=None) -> None:
    """The terms' mean is within four of its errors of the truth, and far enough from 0 to tell."""
    weights = pd.Series(1.0 if weights is None else weights, terms.index)
    mean = np.average(terms, weights=weights)
    gaps = weights * (terms - mean) / weights.sum()
    error = np.linalg.norm(gaps if clusters is None else gaps.groupby(clusters).sum())
    assert abs(mean - truth) < 4 * error < 0.4 * abs(truth)


def arm_weights(table: pd.DataFrame, arm, column: str = "a") -> pd.Series:
    propensity = table["true_propensity"]
    return (table[column] == arm) / propensity.where(table[column] == 1, 1 - propensity)


def contrast(table: pd.DataFrame, y: pd.Series, column: str = "a") -> pd.Series:
    signed = arm_weights(table, 1, column) - arm_weights(table, 0, column)
    return signed * (y - y.mean()).fillna(0) / table["true_seen"]


@pytest.mark.parametrize(
    "trait", [each for each in TRAITS if each.name != "late entry"], ids=lambda trait: trait.name
)
def test_a_trait_leaves_the_truth_within_an_oracles_reach(trait) -> None:
    starts = [PLAIN, replace(PLAIN, outcome=Binary(1.0)), replace(PLAIN, treatment="dose")]
    design = next(filter(None, (trait.change(each, np.random.default_rng(1)) for each in starts)))
    assert design not in starts
    table, options = large(design), design.options
    if design.treatment == "dose":
        assert table["a"].max() == design.dose_cap
        check(truths(design, "mean")["all"], table["y"])
    elif trait.name in ("poor overlap", "rare treatment"):
        # Inverse weights are too wild here, and those of overlap are not.
        residual = table["a"] - table["true_propensity"]
        terms = (table["y"] - table["y"].mean()) / residual
        check(truths(design, "partially linear")["all"], terms, residual**2)
    else:
        weights = table["weight"] * table.get("people", 1)
        clusters = table.get(options.get("clusters", "id"))
        if design.copies == "counts":
            table, weights = table.loc[table.index.repeat(table["people"])].reset_index(), None
        check(truths(design, "effect")["all"], contrast(table, table["y"]), weights, clusters)


def test_ignoring_the_design_gives_a_wrong_answer() -> None:
    truth, table = truths(PLAIN, "effect")["all"], large(PLAIN)
    assert table.groupby("a")["y"].mean().diff().iloc[1] > truth + 0.5
    for change in ({"biased_sample": True}, {"void_share": 0.3}, {"lost_outcomes": True}):
        spoilt = large(replace(PLAIN, **change)).dropna().assign(true_seen=1)
        treated = np.average(spoilt["y"], weights=arm_weights(spoilt, 1))
        assert abs(treated - np.average(table["y"], weights=arm_weights(table, 1))) > 0.2


def test_the_questions_about_two_arms() -> None:
    design = replace(PLAIN, outcome=Binary())
    table = large(design)
    y, propensity, effects = table["y"], table["true_propensity"], contrast(table, table["y"])
    chosen = arm_weights(table, table["pick"])
    for question, terms, weights in [
        ("among treated", effects, propensity),
        ("among controls", effects, 1 - propensity),
        ("policy", y, chosen),
        ("mean", y, None),
    ]:
        check(truths(design, question)["all"], terms, weights)
    gain = np.average(y, weights=chosen) - y.mean()
    assert truths(design, "policy gain")["all"] == pytest.approx(gain, abs=0.006)
    for segment, truth in truths(design, "effect by group").items():
        check(truth, effects[table["segment"] == segment])
    line = np.polyfit(table["x1"], effects, 1)[::-1]
    assert list(truths(design, "projection").values()) == pytest.approx(line, abs=0.012)
    control, treated = (np.average(y, weights=arm_weights(table, arm)) for arm in (0, 1))
    assert truths(design, "ratio")["all"] == pytest.approx(treated / control, rel=0.03)
    odds_ratio = np.exp(logit(treated) - logit(control))
    assert truths(design, "odds ratio")["all"] == pytest.approx(odds_ratio, rel=0.05)
    # The log odds are 0.7 times the index, whose effect averages 1 plus 0.6 times the segments'.
    assert truths(design, "effect", "log odds")["all"] == pytest.approx(0.7 * 1.015, abs=0.006)


def test_the_questions_about_a_dose() -> None:
    design = replace(PLAIN, treatment="dose")
    table = large(design)
    y, residual = table["y"] - 5, table["a"] - 0.7 * logit(table["true_propensity"])
    density = stats.norm(scale=0.8).pdf
    check(
        truths(design, "shift")["all"], y * (density(residual - DOSE_STEP) / density(residual) - 1)
    )
    check(truths(design, "derivative")["all"], y * residual / 0.8**2)
    check(truths(design, "partially linear dose")["all"], y / residual, residual**2)
    for question in ("derivative by group", "dose slope by group"):
        for segment, truth in truths(design, question).items():
            check(truth, (y * residual / 0.8**2)[table["segment"] == segment])


def test_the_invitation_reveals_the_average_effect() -> None:
    design = replace(PLAIN, treatment="invited")
    table = large(design)
    uptake = contrast(table, table["a"], "invited").mean()
    check(truths(design, "local effect")["all"], contrast(table, table["y"], "invited") / uptake)


@pytest.mark.parametrize("beta_geometric", [False, True])
def test_censored_spells_give_the_true_curve(beta_geometric: bool) -> None:
    design = replace(PLAIN, outcome=Spell(beta_geometric, causes=True))
    table = large(design)
    time, left = table["time"], table["event"] != "active"
    # The inverse of the chance of still being followed in the period of leaving.
    leavers = left / (1 - 0.02 - 0.06 * expit(table["x1"])) ** (time - 1)
    staying = [1 - leavers * (time <= period) for period in range(10)]
    for reading, values in {
        "survival": staying[6],
        "restricted mean": sum(staying[:9]),
        "lifetime value": sum(each / 1.05**period for period, each in enumerate(staying)),
        "incidence": (1 - staying[6]) * (table["event"] == "price"),
    }.items():
        check(truths(design, "mean", reading)["all"], values)
    check(truths(design, "effect", "survival")["all"], contrast(table, staying[6]))


def test_late_entry_hides_early_leavers_and_keeps_the_cohorts_truth() -> None:
    design = replace(PLAIN, outcome=Spell(False), late_entry=True)
    table = large(design)
    assert (table["time"] > table["entry"]).all()
    assert len(table) < 0.95 * ROWS
    first = table[table["entry"] == 0]
    followed = (1 - 0.02 - 0.06 * expit(first["x1"])) ** (first["time"] - 1)
    staying = 1 - first["event"] * (first["time"] <= 6) / followed
    on_time = 0.6 - 0.4 * expit(first["x1"])
    check(truths(design, "mean", "survival")["all"], staying, 1 / on_time)


@pytest.mark.parametrize(
    "law",
    [
        Amount("skewed", rounded=True, cap=6.5),
        Amount("skewed"),
        Revenue(spread=1.3),
        Count(),
        Count(overdispersed=True, cap=3),
    ],
)
def test_a_law_has_its_stated_mean_and_quantile(law) -> None:
    index = np.array([0.7])
    y = law.draw(index, np.random.default_rng(0).normal(size=30_000))
    check(law.mean(index)[0], pd.Series(y))
    if isinstance(law, Amount):
        assert law.quantile(index, 0.8) == pytest.approx(np.quantile(y, 0.8), abs=0.04)


def test_the_seeds_reach_everything_and_a_new_trait_leaves_other_cases_alone() -> None:
    cases = [case_of(seed) for seed in range(600)]
    assert {case.loss for case in cases} == set(MODELS)
    assert {case.question for case in cases} == set(QUESTIONS)
    assert {case.reading for case in cases} == set(READINGS)
    assert {name for case in cases for name in case.traits} == {each.name for each in TRAITS}
    for seed, case in enumerate(cases[:100]):
        assert TRAITS[0].name in case.traits or case_of(seed, TRAITS[1:]) == case


def test_soundness_follows_from_the_design() -> None:
    def doubts(question: str = "effect", **changes) -> list[str]:
        return Case(replace(PLAIN, **changes), "SquaredError", question).doubts()

    assert doubts() == doubts(remote_rows=15) == doubts("mean", confounding=2.2) == []
    assert doubts("effect by group", remote_rows=15) == ["few rows in an arm or group"]
    assert doubts(outcome=Binary(-5)) == ["few events in an arm or group"]
    assert "poor overlap" in doubts(confounding=2.2)


def test_a_fit_is_a_silent_miss_only_if_far_and_unwarned() -> None:
    case = Case(replace(PLAIN, rows=300), "SquaredError", "effect")
    _, record = replicate(cell_of(case), 0)
    found, fit = record["estimates"][0], judge_fit(case, record)
    assert (fit["sound"], fit["silent"], fit["alarm"]) == (True, False, False)
    for z in (-3.6, np.nan):
        found["rows"][0]["z"] = z
        assert judge_fit(case, record)["silent"]
    found["warnings"] = ["OverlapWarning"]
    assert (judge_fit(case, record)["silent"], judge_fit(case, record)["alarm"]) == (False, True)
    assert judge_fit(case, {"failure": "KeyError"})["crash"]
    assert distance(2, 0.5, 1, is_ratio=True) == pytest.approx(np.log(2) / 0.25)
