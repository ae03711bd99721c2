"""Tables of spells that would mislead, beside honest ones that look a little like them."""

import numpy as np
import pandas as pd
import pytest

import boostdml as bd
from boostdml.losses import BetaGeometric, Hazard, Product
from boostdml.targets import Effect, RestrictedMean, Survival

LOSS = Hazard("time", "event")
START_STOP = Hazard("time", "event", entry="start")


def fit(table, target=None, features=(), loss=LOSS, **options):
    return bd.AutoDML(loss, target or Survival(12), features, n_jobs=1, **options).fit(table)


def censored(life, seen, **columns):
    return pd.DataFrame({"time": np.minimum(life, seen), "event": life <= seen, **columns})


def assert_near(model, truth):
    found = model.summary()
    assert np.all(np.abs(found.estimate - truth) < 3 * found.std_error), found
    assert model.result_.warnings == []


def customers(size=1000):
    random = np.random.default_rng(0)
    return censored(random.geometric(0.05, size), random.integers(4, 25, size), id=range(size))


def by_month(spells):
    rows = spells.loc[spells.index.repeat(spells.time)].reset_index(drop=True)
    month = rows.groupby("id").cumcount() + 1
    return rows.assign(time=month, event=rows.event & (month == rows.time), start=month - 1)


def shuffled(table):
    return table.sample(frac=1, random_state=0).reset_index(drop=True)


def joined(table, column):
    return table.assign(**{column: table.groupby("id")[column].transform("max")})


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (shuffled, {"clusters": "id"}),
        (lambda t: shuffled(t).assign(id=lambda t: "c" + t.id.astype(str)), {"features": ["id"]}),
        (lambda t: t.sample(frac=0.6, random_state=0).set_index("id"), {}),
        (lambda t: t[t.time > t.id % 5].drop(columns="id"), {}),
        (lambda t: shuffled(t).drop(columns="id"), {"loss": BetaGeometric("time", "event")}),
        (lambda t: t[["time", "event"]].value_counts().reset_index(), {"counts": "count"}),
        (lambda t: joined(t, "event"), {}),
        (lambda t: joined(joined(t, "event"), "time"), {"clusters": "id"}),
        (lambda t: t.assign(start=0), {"loss": START_STOP}),
    ],
    ids=["clusters", "feature", "index", "order", "tally", "counts", "ever", "tenure", "entry"],
)
def test_a_row_for_each_month_is_refused(change, options):
    with pytest.raises(bd.DataError, match="a row for each customer and period"):
        fit(change(by_month(customers())), **options)


def test_a_long_table_whose_flag_stays_on_after_leaving_is_refused():
    life = np.random.default_rng(0).geometric(0.05, 500)
    table = by_month(customers(500).assign(time=24))
    with pytest.raises(bd.DataError, match="a row for each customer and period"):
        fit(shuffled(table.assign(event=table.time >= life[table.id])))


def test_a_long_table_in_which_few_leave_is_refused():
    table = customers(5000).assign(event=lambda t: t.event & (t.id % 100 == 0))
    with pytest.raises(bd.DataError, match="rows of one 'id' have rising times"):
        fit(shuffled(by_month(table)))


def test_shops_repeated_spells_and_triangles_are_no_histories():
    table = customers().assign(shop=lambda t: t.id % 200, customer=lambda t: t.id // 2)
    assert_near(fit(table, clusters="shop"), 0.95**12)
    assert_near(fit(table.sort_values("time"), clusters="customer"), 0.95**12)
    sizes = pd.DataFrame(np.round(1000 * 0.95 ** np.arange(20)) * np.ones((19, 1))).rename(
        columns=str
    )
    sizes = sizes.where(np.add.outer(range(19), range(20)) < 20)
    rows = bd.rows_from_cohorts(sizes, list(sizes))
    assert_near(fit(rows, loss=Hazard("periods", "event"), counts="count"), 0.95**12)


def test_start_and_stop_rows_count_each_customer_once():
    """The loyal are followed for longer, so they have most of the rows."""
    random = np.random.default_rng(0)
    loyal = np.arange(2000) % 2
    life = random.geometric(np.where(loyal, 0.03, 0.2))
    table = by_month(censored(life, np.where(loyal, 20, 7), loyal=loyal, id=range(2000)))
    model = fit(shuffled(table), Survival(6), ["loyal"], START_STOP, clusters="id")
    assert_near(model, (0.97**6 + 0.8**6) / 2)


def test_a_feature_that_changes_between_start_and_stop_rows_is_refused():
    table = by_month(customers(300))
    table["complaints"] = np.random.default_rng(1).poisson(1 + table.event)
    with pytest.raises(bd.DataError, match="'complaints' changes between one customer's rows"):
        fit(table, Survival(6), ["complaints"], START_STOP, clusters="id")


def with_idle_offer(months, shortest=6):
    random = np.random.default_rng(0)
    table = censored(random.geometric(0.06, 4000), random.integers(shortest, 25, 4000))
    month = np.where(random.random(4000) < 0.4, random.choice(months, 4000), 99)
    return table.assign(offer=month <= table.time, month=month)


@pytest.mark.parametrize(
    ("months", "shortest"),
    [
        (range(2, 10), 6),
        ([3], 0),
        ([12], 24),
        (range(1, 5), 1),
        (range(1, 7), 24),
        (range(1, 13), 24),
    ],
)
def test_an_offer_to_survivors_is_flagged(months, shortest):
    with pytest.warns(bd.ModelWarning, match="survive to get offer="):
        fit(with_idle_offer(months, shortest), Effect("offer", of=RestrictedMean(18)))


def test_splitting_rows_at_the_offer_removes_its_false_effect():
    table = with_idle_offer(range(2, 10)).assign(id=range(4000), start=0)
    offered = table[table.offer]
    before = offered.assign(time=offered.month - 1, event=False, offer=False)
    rows = pd.concat([table[~table.offer], before, offered.assign(start=offered.month - 1)])
    assert_near(fit(rows, Effect("offer", of=Survival(12)), loss=START_STOP, clusters="id"), 0)


@pytest.mark.parametrize(
    ("ratio", "shortest"),
    [
        (lambda month: np.full(len(month), 0.1), 6),
        (lambda month: np.where(month < 4, 0.4, 1), 6),
        (lambda month: np.where(month < 3, 8, 1), 6),
        (lambda month: month > 3, 1),
        (lambda month: month > 6, 6),
        (lambda month: 4 * (month % 12 == 0), 24),
    ],
    ids=[
        "strong",
        "fading",
        "early harm",
        "minimum term",
        "term as long as the least follow-up",
        "annual",
    ],
)
def test_true_effects_are_not_flagged(ratio, shortest):
    random = np.random.default_rng(0)
    offer, hazard = random.random(4000) < 0.4, 0.06 * ratio(np.arange(1, 26))
    leaves = random.random((4000, 25)) < np.where(offer[:, None], hazard, 0.06)
    life = np.where(leaves.any(axis=1), leaves.argmax(axis=1) + 1, 99)
    table = censored(life, random.integers(shortest, 25, 4000), offer=offer)
    assert_near(fit(table, Effect("offer", of=Survival(12))), np.prod(1 - hazard[:12]) - 0.94**12)


def test_a_misfit_concerns_only_its_own_part():
    random = np.random.default_rng(0)
    rising, steady = np.ceil(6 * random.weibull(3, 2000)), random.geometric(0.1, 2000)
    table = censored(rising, 9).join(censored(steady, 9).add_prefix("other_"))
    parts = {"a": BetaGeometric("time", "event"), "b": Hazard("other_time", "other_event")}
    with pytest.warns(bd.InferenceWarning):
        model = fit(table, [Survival(3, part="a"), Survival(3, part="b")], loss=Product(parts))
    is_blamed = model.summary(details=True).warning.str.contains("does not fit")
    assert is_blamed.tolist() == [True, False]


def test_the_tails_of_separate_outcomes_err_separately():
    first, second = np.random.default_rng(0).geometric(0.03, (2, 3000))
    table = censored(first, 6).join(censored(second, 6).add_prefix("other_"))
    a, b = Survival(36, part="a"), Survival(36, part="b")
    loss = Product({"a": LOSS, "b": Hazard("other_time", "other_event")})
    errors = fit(table, [a, b, a - b], loss=loss).summary().std_error
    assert errors[2] == pytest.approx(np.hypot(errors[0], errors[1]), rel=0.05)
