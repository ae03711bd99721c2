"""Tables of survivors, against the cohorts that they were cut from."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import boostdml as bd
from boostdml.losses import BetaGeometric, Hazard
from boostdml.targets import (
    Effect,
    Incidence,
    LifetimeValue,
    Projection,
    Quantile,
    RestrictedMean,
    Survival,
)

HAZARD = Hazard("time", "event", entry="entry")
BETA_GEOMETRIC = BetaGeometric("time", "event", entry="entry")
BOTH = pytest.mark.parametrize("loss", [HAZARD, BETA_GEOMETRIC], ids=["hazard", "beta-geometric"])


def cohort(size, entries=range(10), seed=0):
    """Everyone who joined. A fickle half leaves five times as fast, and an offer slows both."""
    random = np.random.default_rng(seed)
    fickle, offer, region = random.integers(2, size=(3, size))
    chance = random.beta(np.where(fickle, 5, 1) * np.where(offer, 0.7, 1), 16)
    life, entry = random.geometric(chance.clip(min=1e-6)), random.choice(entries, size)
    columns = {"fickle": fickle, "offer": offer, "region": region, "entry": entry, "life": life}
    return pd.DataFrame(
        {"time": np.minimum(life, entry + 12), "event": life <= entry + 12, **columns}
    )


def survivors(everyone):
    return everyone[everyone.life > everyone.entry]


def fit(table, loss, target, features=("fickle",), **options):
    return bd.AutoDML(loss, target, features, n_folds=3, n_jobs=1, **options).fit(table)


def assert_near(model, truth):
    found = model.summary()
    assert np.all(np.abs(found.estimate - truth) < 3 * found.std_error), found


@BOTH
def test_targets_are_the_cohorts(loss):
    life = (everyone := cohort(400_000, seed=1)).life
    stays = life > 8
    targets = [
        Survival(8).by("region"),
        RestrictedMean(8),
        LifetimeValue(0, value=2, horizon=8),
        Effect("offer", of=Survival(8)),
        Quantile(0.6),
        Projection(["fickle"], of=Survival(8)),
    ]
    truth = [
        *stays.groupby(everyone.region).mean(),
        life.clip(upper=8).mean(),
        2 * life.clip(upper=8).mean(),
        stays.groupby(everyone.offer).mean().diff()[1],
        life.quantile(0.6),
        *np.polyfit(everyone.fickle, stays, 1)[::-1],
    ]
    model = fit(survivors(cohort(8000)), loss, targets, ["fickle", "offer", "region"])
    assert_near(model, truth)
    assert model.summary().std_error[0] < 0.02
    assert model.result_.warnings == []


def test_incidence_is_the_cohorts():
    everyone = cohort(8000)
    everyone["reason"] = np.where(everyone.fickle ^ (everyone.index % 5 == 0), "price", "moved")
    table = survivors(everyone.assign(event=everyone.reason.where(everyone.event, "active")))
    loss = Hazard("time", "event", entry="entry", censored="active")
    lost = (everyone.life <= 8) & (everyone.reason == "price")
    assert_near(fit(table, loss, Incidence(8, "price")), lost.mean())


def by_life_tables(table, weight, horizon):
    """Kaplan-Meier's curve for each kind of row, mixed by the sum of 1 / S(entry)."""
    people = staying = 0.0
    for _, rows in table.assign(weight=weight).groupby("fickle"):
        hazard = [
            np.average(
                rows.event & (rows.time == period),
                weights=rows.weight * ((rows.entry < period) & (rows.time >= period)),
            )
            for period in range(1, table.entry.max() + 1)
        ]
        curve = np.cumprod([1, *(1 - np.array(hazard))])
        size = np.sum(rows.weight / curve[rows.entry])
        people, staying = people + size, staying + size * curve[horizon]
    return staying / people


def test_the_error_counts_that_of_the_weights():
    """The infinitesimal jackknife of the life tables gives their error with no formula."""
    table = survivors(cohort(20_000))[["fickle", "entry", "time", "event"]]
    table = table.value_counts().rename("count").reset_index()
    count = table["count"].to_numpy(dtype=float)
    estimate = by_life_tables(table, count, 8)
    table["cell"] = table.assign(time=table.time.clip(upper=11)).groupby(list(table)[:4]).ngroup()
    variance = sum(
        count[inside].sum()
        * ((by_life_tables(table, count + 1e-3 * inside / inside.sum(), 8) - estimate) / 1e-3) ** 2
        for inside in (table.cell.to_numpy() == cell for cell in table.cell.unique())
    )
    found = fit(table, HAZARD, Survival(8), counts="count").summary()
    assert abs(found.estimate[0] - estimate) < np.sqrt(variance) / 2
    assert_allclose(found.std_error[0], np.sqrt(variance), rtol=0.1)


def test_the_sieve_and_the_backtest_give_the_cohorts_curve():
    everyone = cohort(8000)
    model = bd.AutoSieve(BETA_GEOMETRIC, Survival(8), ["fickle"]).fit(survivors(everyone))
    assert_near(model, np.mean(everyone.life > 8))
    model = bd.AutoDML(HAZARD, Survival(8), ["fickle"], n_jobs=1)
    check = bd.backtest(model, survivors(everyone), cutoff=4, horizons=[4])
    assert abs(check.forecast[0] - np.mean(everyone.life > 4)) < 0.025


@BOTH
def test_remaining_survival_is_that_of_the_rows(loss):
    table = survivors(cohort(8000))
    model = fit(table, loss, Survival(4, survived="entry"))
    assert_near(model, np.mean(table.life > table.entry + 4))


@BOTH
def test_with_nobody_seen_from_the_start_the_curve_starts_at_the_first_entry(loss):
    everyone = cohort(8000, range(3, 10))
    with pytest.warns(bd.ModelWarning, match="nobody was seen before time 3"):
        model = fit(survivors(everyone), loss, [Survival(8), RestrictedMean(8)])
    life = everyone.life[everyone.life > 3]
    assert_near(model, [np.mean(life > 8), life.clip(upper=8).mean()])


def test_kinds_that_died_out_before_the_records_began():
    random = np.random.default_rng(0)
    fickle, entry = random.integers(2, size=20_000), random.integers(60, size=20_000)
    life = random.geometric(np.where(fickle, 0.25, 0.02))
    everyone = pd.DataFrame({"fickle": fickle, "entry": entry, "life": life, "old": entry > 45})
    table = survivors(everyone.assign(time=np.minimum(life, entry + 12), event=life <= entry + 12))
    with pytest.warns(bd.OverlapWarning, match="whose 'entry' is at most"):
        assert_near(fit(table, HAZARD, Survival(8)), np.mean(life > 8))
    with pytest.warns(bd.OverlapWarning) as caught:
        fit(table, HAZARD, Survival(8).by("old"))
    assert "old=True" in str(caught[0].message)


def test_a_large_table_agrees_with_its_life_tables():
    """The two kinds' hazards are far apart, so θ's patterns in time fit them only roughly."""
    random = np.random.default_rng(0)
    fickle, entry = random.integers(2, size=300_000), random.integers(18, size=300_000)
    life = random.geometric(np.where(fickle, 0.3, 0.03))
    everyone = pd.DataFrame({"fickle": fickle, "entry": entry, "life": life})
    table = survivors(everyone.assign(time=np.minimum(life, entry + 20), event=life <= entry + 20))
    table = table.drop(columns="life").value_counts().reset_index()
    found = fit(table, HAZARD, Survival(8), counts="count").summary()
    assert abs(found.estimate[0] - by_life_tables(table, table["count"], 8)) < 0.002
