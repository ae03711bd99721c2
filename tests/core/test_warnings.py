"""Each warning fires where an interval is doubtful, and not on sound data."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import boostdml as bd
from boostdml import losses
from boostdml.targets import AverageDerivative, Effect, Mean, Shift, Survival

SQUARED, SPELLS = losses.SquaredError("y"), losses.BetaGeometric("time", "event")
LINEAR = {"structure": "linear", "n_folds": 1}
OVERLAP, INFLUENCE = bd.OverlapWarning, bd.InfluenceWarning


def always_treated(table):
    return table.assign(a=table.a | (table.z > 1 / 3))


def rising_hazard(table):
    return table.assign(time=1 + table.index % 8, event=1)


def unchanged(table):
    return table


# The model's loss, target and settings; a change to the table; the warning's kind and words.
CASES = {
    "no overlap": (SQUARED, Effect("a"), {}, always_treated, OVERLAP, "overlap is poor"),
    "clipping": (losses.DRLearner("y", "a"), Mean(), {}, always_treated, OVERLAP, "were clipped"),
    "certain": (losses.RLearner("y", "a"), Mean(), {}, always_treated, OVERLAP, "all but certain"),
    "one dose": (SQUARED, Mean(at={"dose": 0.5}), {}, unchanged, OVERLAP, "rests on smoothing"),
    "past the range": (SQUARED, Shift("a", 1), {}, unchanged, OVERLAP, "outside its observed"),
    "outlier": (
        SQUARED, Mean(), LINEAR, lambda t: t.assign(y=t.y.mask(t.index == 17, 999)),
        INFLUENCE, "one row, at position 17, makes",
    ),
    "outlying cluster": (
        SQUARED, Mean(), LINEAR | {"clusters": "shop"},
        lambda t: t.assign(y=t.y.mask(t.index == 17, 999), shop=t.index // 2),
        INFLUENCE, "one cluster, that of the row at position 16, makes",
    ),
    "few clusters": (
        SQUARED, Mean(), LINEAR | {"clusters": "fold"}, unchanged, INFLUENCE, "about 5",
    ),
    "one large cluster": (
        SQUARED, Mean(), LINEAR | {"clusters": "site"}, lambda t: t.assign(site=t.site.clip(25)),
        INFLUENCE, "of equal size",
    ),
    "few treated clusters": (
        SQUARED, Effect("a"), LINEAR | {"clusters": "site"}, lambda t: t.assign(a=t.site < 3),
        INFLUENCE, "3 clusters with a=1",
    ),
    "few treated clusters in the loss": (
        losses.RLearner("y", "a"), Mean(), LINEAR | {"clusters": "site"},
        lambda t: t.assign(a=t.site < 3), INFLUENCE, "3 clusters with a=1",
    ),
    "small group": (
        SQUARED, Mean().by("g"), LINEAR, lambda t: t.assign(g=t.index < 6), INFLUENCE, "only 6",
    ),
    "ratio without events": (
        losses.Logistic("b"), Effect("a", scale="ratio"), {}, lambda t: t.assign(b=t.b * (1 - t.a)),
        INFLUENCE, "no rows with a=1 and b>0",
    ),
    "odds without events": (
        losses.LogOddsRatio("b", "a"), Mean(), {}, lambda t: t.assign(b=t.b | t.a),
        INFLUENCE, "no rows with a=1 and b<1",
    ),
    "round limit": (
        SQUARED, Mean(), {"learner": bd.XGBoost(start="constant", max_rounds=3)}, unchanged,
        bd.ConvergenceWarning, "raise the learner's max_rounds",
    ),
    "separation": (
        losses.Logistic("b"), Mean(), {}, lambda t: t.assign(b=t.x.abs() > 0.5, x=t.x.abs() > 0.5),
        bd.ConvergenceWarning, "flat",
    ),
    "misfit": (SPELLS, Survival(6), {}, rising_hazard, bd.ModelWarning, "does not fit"),
    "entry": (
        losses.BetaGeometric("time", "event", entry="entry"), Survival(6), {"structure": "linear"},
        lambda t: rising_hazard(t).query("time > 1").assign(entry=1), bd.ModelWarning, "nobody was",
    ),
    "counted shares": (
        losses.Logistic("propensity"), Mean(), LINEAR | {"counts": "n"}, unchanged,
        bd.ModelWarning, "proportions beside counts",
    ),
    "ties": (losses.Quantile("c", 0.5), Mean(), {}, unchanged, bd.ModelWarning, "many ties"),
    "narrow class": (
        losses.LogOddsRatio("b", "a"), Mean(), LINEAR, unchanged, bd.ModelWarning, "narrower",
    ),
    "weak instrument": (
        losses.DRIV("y", "a", "offer"), Mean(), LINEAR, lambda t: t.assign(offer=t.index % 2),
        bd.ModelWarning, "is weak",
    ),
    "weak denominator": (
        SQUARED, Mean() / AverageDerivative("w"), LINEAR, unchanged, bd.ModelWarning, "denominator",
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
@pytest.mark.may_warn(
    "overlap is poor or absent",
    "of the variance of",
    "stopped at its bound",
    "nearly flat in one direction",
    "does not fit the observed periods",
)
def test_a_doubtful_fit_warns_and_keeps_the_warning(trial, case):
    loss, target, settings, change, kind, words = CASES[case]
    with pytest.warns(kind, match=words):
        model = bd.AutoDML(loss, target, ["x", "z"], **settings).fit(change(trial(600)))
    assert any(isinstance(each, kind) and words in str(each) for each in model.result_.warnings)


def test_sound_fits_are_quiet(trial, subscribers):
    table, features = trial(1000), ["x", "z", "dose"]
    models = [
        bd.AutoDML(SQUARED, [Effect("a"), Shift("dose", 0.3)], features, weights="w"),
        bd.AutoDML(SQUARED, AverageDerivative("dose"), features, clusters="site"),
        bd.AutoDML(losses.Logistic("b"), Effect("a", scale="odds_ratio").by("g"), features),
        bd.AutoDML(losses.DRLearner("y", "a"), Mean(), features),
        bd.AutoDML(losses.RLearner("y", "dose"), Mean(), ["x"]),
        bd.AutoDML(losses.Quantile("y", 0.5), Mean(), features),
    ]
    found = [each for model in models for each in model.fit(table).result_.warnings]
    spells = bd.AutoDML(SPELLS, Survival(12), ["x", "z", "v", "a"]).fit(subscribers(1000))
    assert found + spells.result_.warnings == []


def test_the_diagnostics_describe_the_fit(trial):
    table = trial(1500)
    result = bd.AutoDML(SQUARED, Effect("a"), ["x", "z"]).fit(table).result_
    fits, representer = result.diagnostics.fits, result.diagnostics.representers.iloc[0]
    assert (fits.role.iloc[0], fits.role.iloc[-1]) == ("model", "representer")
    assert (fits.held_out_loss < fits.constant_loss).all()
    assert fits.held_out_loss[0] == pytest.approx(
        np.mean((table.y - result.theta["mean"]) ** 2) / 2, rel=1e-4
    )
    weights = result.representer.iloc[:, 0].abs()
    assert representer.effective_rows == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    assert representer.scale == pytest.approx(1, abs=0.15)
    balance = result.diagnostics.balance.set_index("feature").loc["x"]
    assert abs(balance.after) < 0.3 * abs(balance.before)
    shares = result.influence.iloc[:, 0] ** 2 / np.sum(result.influence.iloc[:, 0] ** 2)
    assert result.diagnostics.influence.top_5_share[0] == pytest.approx(shares.nlargest(5).sum())


def test_misfits_that_cancel_between_groups_are_found():
    random = np.random.default_rng(0)
    plan = random.integers(2, size=3000)
    # One plan loses more than a beta-geometric would in the third period, and the other fewer.
    hazard = np.full((3000, 6), 0.15)
    hazard[:, 2] += np.where(plan == 1, 0.1, -0.1)
    leaves = random.random(hazard.shape) < hazard
    event = leaves.any(axis=1)
    time = np.where(event, leaves.argmax(axis=1) + 1, 6)
    table = pd.DataFrame({"plan": plan, "time": time, "event": event})

    def misfits(target):
        with warnings.catch_warnings(action="ignore"):
            found = bd.AutoDML(SPELLS, target, ["plan"]).fit(table).result_.warnings
        return [str(each) for each in found if "does not fit" in str(each)]

    assert misfits(Survival(6)) == []
    assert "for plan=" in misfits(Survival(6).by("plan"))[0]


@pytest.mark.parametrize(("part", "is_doubted"), [("rare", True), ("common", False)])
@pytest.mark.may_warn("add data, or merge small groups")
def test_a_ratio_counts_the_events_of_the_part_that_it_reads(classical, trial, part, is_doubted):
    table = trial().assign(rare=lambda t: t.groupby("a").cumcount() < np.where(t.a, 30, 3))
    loss = losses.Product({"rare": losses.Logistic("rare"), "common": losses.Logistic("b")})
    model = classical(loss, Effect("a", of=Mean(part=part), scale="ratio"), [], table)
    found = ["3 rows with a=0 and rare>0" in str(each) for each in model.result_.warnings]
    assert any(found) == is_doubted


def partialled_out(theta, row):
    return (row["y"] - row["mean"] - (row["a"] - row["chance"]) * theta[:, 0]) ** 2 / 2


SQUARES = ["u", "v", "w"]
OWN_NUISANCES = {"mean": losses.Nuisance("y"), "chance": losses.Nuisance("a", learner=Ridge())}
PARTIALLED = losses.Custom(
    partialled_out, ["y", "a"], ["effect"], nuisances=OWN_NUISANCES, controls=SQUARES
)


@pytest.mark.parametrize("is_confounded", [True, False])
@pytest.mark.parametrize(
    "question",
    [
        (SQUARED, Effect("a"), SQUARES),
        (losses.RLearner("y", "a", controls=SQUARES), Mean(), []),
        (losses.DRLearner("y", "a", controls=SQUARES), Mean(), []),
        (PARTIALLED, Mean(), []),
    ],
)
def test_a_hard_pattern_is_doubted_only_if_it_confounds(question, is_confounded):
    random = np.random.default_rng(0)
    u, v, w = random.uniform(-1, 1, (3, 6000))
    pattern = np.sign(np.sin(4 * u + w) * np.sin(4 * v))
    a = random.random(6000) < 0.5 + 0.2 * (pattern if is_confounded else w)
    y = a + 1.5 * pattern + random.normal(size=6000)
    table = pd.DataFrame({"u": u, "v": v, "w": w, "a": a.astype(int), "y": y})
    with warnings.catch_warnings(action="ignore"):
        model = bd.AutoDML(*question).fit(table)
    found = model.summary().iloc[0]
    assert (abs(found.estimate - 1) > 3 * found.std_error) == is_confounded
    assert any("hard to learn" in str(each) for each in model.result_.warnings) == is_confounded
