"""Default fits against figures that others have published for the same data."""

import numpy as np
import pytest

import boostdml as bd
from boostdml import losses
from boostdml.targets import Effect, Mean, Survival

SAVERS = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]


def test_quitting_smoking_adds_the_published_weight(public):
    """Hernán and Robins, Causal Inference: What If, by inverse weighting."""
    controls = "sex race age education smokeintensity smokeyrs exercise active wt71"
    model = bd.AutoDML(losses.SquaredError("wt82_71"), Effect("qsmk"), controls.split())
    assert model.fit(public("nhefs_complete.csv")).summary().estimate[0] == pytest.approx(
        3.44, abs=0.3
    )


@pytest.mark.may_warn("does not fit the observed periods")
def test_six_periods_of_unemployment_forecast_the_twelfth(public):
    table = public("unempdur.csv")
    table["exit"] = table[["censor1", "censor2", "censor3"]].max(axis=1)
    features = ["age", "ui", "reprate", "disrate", "logwage", "tenure"]
    model = bd.AutoDML(losses.BetaGeometric("spell", "exit"), Survival(12), features)
    row = bd.backtest(model, table, cutoff=6, horizons=[12]).iloc[0]
    assert row.observed == pytest.approx(0.370, abs=5e-4)
    assert row.forecast == pytest.approx(0.370, abs=0.025)


@pytest.mark.parametrize(
    ("model", "published"),
    [
        (
            bd.AutoDML(losses.SquaredError("net_tfa"), Effect("e401"), SAVERS),
            [(8048, 1182), (8405, 1193)],
        ),
        (
            bd.AutoDML(losses.RLearner("net_tfa", "e401", controls=SAVERS), Mean(), []),
            [(8700, 1360), (8612, 1338)],
        ),
        (
            bd.AutoDML(
                losses.Product(
                    {"wealth": losses.SquaredError("net_tfa"), "uptake": losses.Logistic("p401")}
                ),
                Effect("e401", of=Mean(part="wealth")) / Effect("e401", of=Mean(part="uptake")),
                SAVERS,
            ),
            [(11861, 1619), (11133, 1661)],
        ),
    ],
    ids=["average", "partially linear", "local"],
)
def test_the_401k_effects(public, model, published):
    """With boosting, in DoubleML's documentation and in the slides of Chernozhukov et al."""
    row = model.fit(public("sipp1991_401k.csv")).summary().iloc[0]
    assert min(abs(row.estimate - value) / error for value, error in published) < 0.6
    assert row.std_error == pytest.approx(published[0][1], rel=0.3)


def test_the_pennsylvania_bonus(public):
    """With boosting, in the slides of Chernozhukov et al."""
    table = public("penn_jae.csv").query("tg in (0, 4)")
    table = table.assign(weeks=np.log(table.inuidur1), dep=table.dep.astype("category"))
    controls = "female black othrace dep q2 q3 q4 q5 q6 agelt35 agegt54 durable lusd husd"
    model = bd.AutoDML(losses.SquaredError("weeks"), Effect("tg", levels=(0, 4)), controls.split())
    row = model.fit(table).summary().iloc[0]
    assert row.estimate == pytest.approx(-0.077, abs=0.6 * 0.036)
    assert row.std_error == pytest.approx(0.036, rel=0.1)
