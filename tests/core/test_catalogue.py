"""One suite for every loss and every target. A new one fails here until it has an example."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtri

import boostdml as bd
from boostdml import losses, targets
from boostdml.targets import Effect, Mean

# A loss, a target, and its true value in the table below.
LOSSES = {
    "SquaredError": (losses.SquaredError("y"), Effect("a"), 1),
    "PseudoOutcome": (losses.PseudoOutcome("y", pseudo_weight="w"), Effect("a"), 1),
    "Logistic": (losses.Logistic("b"), Effect("a", of=Mean(output="log_odds")), 0.8),
    "Poisson": (losses.Poisson("c", exposure="exposure"), Effect("a", scale="ratio"), np.exp(0.4)),
    "Quantile": (losses.Quantile("dose", 0.75), Mean(), ndtri(0.75)),
    # The dose is all but normal, with a variance of 13/12.
    "Distribution": (losses.Distribution("dose"), targets.Quantile(0.75), ndtri(0.75) * 1.041),
    "BetaGeometric": (losses.BetaGeometric("time", "event"), targets.Survival(12), 3 / 15),
    "Hazard": (losses.Hazard("time", "event"), targets.Survival(6), 3 / 9),
    "RLearner": (losses.RLearner("y", "a"), Mean(), 1),
    "DRLearner": (losses.DRLearner("y", "a"), Mean(), 1),
    "LogOddsRatio": (losses.LogOddsRatio("b", "a"), Mean(), 0.8),
    "LogRelativeRisk": (losses.LogRelativeRisk("c", "a"), Mean(), 0.4),
    "DRIV": (losses.DRIV("gain", "took", "a"), Mean(), 2),
    "Representer": (losses.Representer(Effect("a")), Mean(at={"a": 1}), 1 + np.sinh(1)),
    "DensityRatio": (losses.DensityRatio("a", form="logistic"), Mean(), np.sinh(1)),
    "Product": (
        losses.Product({"gain": losses.SquaredError("gain"), "took": losses.Logistic("took")}),
        Effect("a", of=Mean(part="gain")) / Effect("a", of=Mean(part="took")),
        2,
    ),
    "Custom": (
        losses.Custom(lambda theta, row: np.cosh(theta[:, 0] - row["dose"]), ["dose"], ["centre"]),
        targets.Projection(["x"]),
        [0, 0.5],
    ),
}
CHANCE = Mean(output="log_alpha")
TARGETS = {
    "Mean": CHANCE,
    "Effect": Effect("a", of=targets.Survival([3, 9])),
    "Contrasts": targets.Contrasts("a", 1, of=targets.Survival(3), scale="ratio"),
    "Curve": targets.Curve("a", of=targets.Survival(3)),
    "Ratio": targets.Ratio(targets.Survival(3), targets.Survival(6)),
    "Shift": targets.Shift("x", 0.1, of=targets.Survival(3)),
    "AverageDerivative": targets.AverageDerivative("x", of=targets.RestrictedMean(5)),
    "Policy": targets.Policy("a", lambda row: row["x"] > 0, of=targets.Survival(3)),
    "Projection": targets.Projection(["x"], of=targets.Survival(3)),
    "Survival": targets.Survival(9, survived="a"),
    "Incidence": targets.Incidence([2, 5], "price"),
    "Quantile": targets.Quantile([0.3, 0.5]),
    "RestrictedMean": targets.RestrictedMean(50),
    "LifetimeValue": targets.LifetimeValue(0.2, value=30),
    "Custom": targets.Custom(lambda theta, row: expit(theta()[:, 0] - theta(at={"a": 1})[:, 1])),
}
# Nuisance describes an input of a custom loss, and is no loss itself.
EVERY_LOSS = [name for name in losses.__all__ if name != "Nuisance"]


@pytest.fixture(scope="module")
def table(trial):
    table, random = trial(1200), np.random.default_rng(1)
    life, hidden = random.geometric(random.beta(1, 3, 1200)), random.normal(size=1200)
    took = random.binomial(1, expit(hidden + 4 * table.a - 2))
    gain = 2 * took + hidden + table.x
    return table.assign(time=np.minimum(life, 8), event=life <= 8, took=took, gain=gain)


@pytest.mark.parametrize("name", EVERY_LOSS)
def test_every_loss_finds_its_truth(table, name):
    loss, target, truth = LOSSES[name]
    model = bd.AutoDML(loss, target, ["x"], weights="w", clusters="site").fit(table)
    summary = model.summary(method="all").query("method != 'plugin'")
    truth = np.repeat(truth, 3)
    assert np.all(np.abs(summary.estimate - truth) < 4.5 * summary.std_error)
    assert np.all(summary.std_error < 0.3 * np.abs(truth).max())
    assert list(model.predict(table.head(), raw=True)) == list(model.result_.theta)
    rows = model.predict(table, target=Mean(output=0), interval=True)
    assert_allclose(rows.estimate, model.predict(table, raw=True).iloc[:, 0])
    assert rows.std_error.between(1e-3, 1e3).all()
    assert repr(loss).startswith(f"{name}(")
    assert copy.deepcopy(loss) == loss


def spells_for(name, table):
    """Only the free hazard has causes."""
    if name != "Incidence":
        return losses.BetaGeometric("time", "event"), table
    why = np.where(table.event, np.where(table.v > 0, "price", "moved"), "")
    return losses.Hazard("time", "why", censored=""), table.assign(why=why)


# A quantile moves in steps, so its error is checked against the theory in test_quantiles.py.
@pytest.mark.parametrize("name", [name for name in targets.__all__ if name != "Quantile"])
@pytest.mark.may_warn("ignores how an effect may differ")
def test_every_targets_influence_is_its_derivative_in_a_rows_weight(classical, subscribers, name):
    (loss, table), target = spells_for(name, subscribers(300)), TARGETS[name]
    # With features, the free hazard's estimate is a one-step one, whose derivative has more terms.
    features = [] if name == "Incidence" else ["x", "a"]
    result = classical(loss, target, features, table).result_
    bumped = table.assign(w=1 + 1e-3 * (table.index % 100 == 0))
    moved = classical(loss, target, features, bumped, weights="w").result_
    slope = (moved.estimates.plugin - result.estimates.plugin) * 300 / 1e-3
    scale = result.influence.std().max()
    assert_allclose(slope, result.influence.iloc[::100].sum(), atol=2e-3 * scale)
    assert all(each.startswith(f"{name}(") for each in result.names)


@pytest.mark.parametrize("name", targets.__all__)
@pytest.mark.may_warn("ignores how an effect may differ")
def test_every_target_can_be_grouped_and_combined(classical, subscribers, name):
    (loss, table), target = spells_for(name, subscribers(300)), TARGETS[name]
    table = table.assign(side=lambda rows: rows.z > 0)
    result = classical(loss, (1 - 2 * target).by("side"), ["x", "a"], table).result_
    assert len(set(result.names)) == len(result.names)
    pd.testing.assert_frame_equal(
        result.summary().iloc[:, 2:4],
        classical(loss, target.by("side"), ["x", "a"], table).summary().iloc[:, 2:4] * [-2, 2]
        + [1, 0],
    )
