"""Every loss and target has words, with the right unit, sign, arm and rows."""

import re
import runpy
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import boostdml as bd
from boostdml.data.table import Table
from boostdml.inference.estimates import Estimate
from boostdml.inference.units import Unit
from boostdml.losses import BetaGeometric, Hazard, Logistic, Product, RLearner, SquaredError
from boostdml.report import parts
from boostdml.targets import Contrasts, Effect, LifetimeValue, Mean, RestrictedMean, Survival
from boostdml.wording.meaning import Context
from boostdml.wording.messages import phrases_within, rewording
from boostdml.wording.of_targets import meaning_of
from boostdml.wording.sentences import sentence

catalogue = runpy.run_path(str(Path(__file__).parent / "core/test_catalogue.py"))
pytestmark = pytest.mark.filterwarnings("ignore::boostdml.InferenceWarning")

NUMBER = r"[+−]?[\d,.]+"
OF_LOSSES = {
    "SquaredError": "Changing a from 0 to 1 raises average y by # ",
    "PseudoOutcome": "Changing a from 0 to 1 raises average y by # ",
    "Logistic": "average log odds of b by # .* which is a ratio of #",
    "Poisson": "multiplies average c per unit of exposure by # .* a rise of #%",
    "Quantile": "each row's own 75th percentile of dose is #",
    "Distribution": "The 75th percentile of dose is #",
    "BetaGeometric": "still there after 12 periods is forecast to be #%",
    "Hazard": "still there after 6 periods is #%",
    "RLearner": "Changing a from 0 to 1 raises average y by # ",
    "DRLearner": "Changing a from 0 to 1 raises average y by # ",
    "LogOddsRatio": "raises the log odds of b by #",
    "LogRelativeRisk": "raises the logarithm of expected c by #",
    "DRIV": "Changing took from 0 to 1 raises average gain by # ",
    "Representer": "average representer with a set to 1 for all is #",
    "DensityRatio": "density where a is 1 to where it is 0 is #",
    "Product": "The ratio of .* on average gain.* to .* on the share with took = 1. is #",
    "Custom": "average centre that goes with each extra unit of x is #",
}
OF_TARGETS = {
    "Mean": "The model's average log alpha is #",
    "Effect": "is forecast to lower the share still there after 9 periods by # percentage points",
    "Contrasts": "Changing a from 1 to 0 multiplies the share still there after 3 periods by #",
    "Curve": "after 3 periods with a set to 1 for all is #%",
    "Ratio": "The ratio of the share still there after 3 periods to .* after 6 periods is #",
    "Shift": "raising x by 0.1 .* after 3 periods.* # percentage points",
    "AverageDerivative": "each extra unit of x .* stayed in the first 5 periods.* # periods",
    "Policy": "with a chosen by the given rule is #%",
    "Projection": "goes with each extra unit of x is # percentage points",
    "Survival": "after a further 9 periods is forecast to be #%",
    "Incidence": "leave for the reason “price” within 5 periods is #%",
    "Quantile": "The median of the time stayed is # periods",
    "RestrictedMean": "in the first 50 periods is forecast to be # periods",
    "LifetimeValue": "The average lifetime value is forecast to be # ",
    "Custom": "The custom measure is #",
}


def simulate(size=300):
    random = np.random.default_rng(0)
    x, v, noise, dose = random.normal(size=(4, size))
    a, exposure = random.binomial(1, 0.5, size), random.uniform(0.5, 2, size)
    life, took = random.geometric(random.beta(1 + 3 * a, 5)), random.binomial(1, 0.1 + 0.8 * a)
    columns = {"x": x, "v": v, "a": a, "dose": dose, "exposure": exposure, "w": exposure}
    return pd.DataFrame(columns).assign(
        y=x + 2 * a + noise,
        b=random.binomial(1, expit(2 * a - 1)),
        c=random.poisson(exposure * np.exp(a)),
        time=np.minimum(life, 8),
        event=life <= 8,
        took=took,
        gain=2 * took + noise,
        offer=np.where(a, "Yes", "No"),
    )


TABLE = simulate()


@pytest.fixture
def answers(tmp_path, monkeypatch):
    """The sentences of a report. Drawing is slow, and has tests of its own."""
    monkeypatch.setattr(parts, "_drawn", lambda draw, size: "")

    def of(loss, target, features, table):
        quick = {"structure": "linear", "n_folds": 1}
        if loss.is_distribution:
            features, quick = [], {}
        bd.AutoDML(loss, target, features, n_jobs=1, **quick).fit(table).report(
            tmp_path / "page", table
        )
        page = (tmp_path / "page").read_text(encoding="utf-8")
        found = re.findall(r'<(?:h1|h2|p class="answer")>(.*?)</(?:h1|h2|p)>', page)
        text = unescape(re.sub("<sup.*?</sup>|<.*?>", "", "\n".join(found)))
        assert not re.search(r"\w\(|\bnan\b", text)
        assert not re.search("could not make|Not given: the rows|Not drawn", page)
        return text

    return of


@pytest.mark.parametrize("name", catalogue["EVERY_LOSS"])
def test_every_loss_is_answered_in_words(answers, name):
    loss, target, _ = catalogue["LOSSES"][name]
    assert re.search(OF_LOSSES[name].replace("#", NUMBER), answers(loss, target, ["x"], TABLE))


@pytest.mark.parametrize("name", bd.targets.__all__)
def test_every_target_is_answered_in_words(answers, name):
    loss, table = catalogue["spells_for"](name, TABLE)
    text = answers(loss, catalogue["TARGETS"][name], ["x", "a"], table)
    assert re.search(OF_TARGETS[name].replace("#", NUMBER), text)


def said(loss, target, value, low, high, key=(), is_forecast=False):
    meaning = meaning_of(target, key, Context(loss, Table.of(TABLE)))
    numbers = (value, low, high, np.nan, meaning.unit, meaning.null)
    estimate = Estimate(0, "", "", "tml", key, None, *numbers, is_forecast, ())
    return "".join(sentence(estimate, meaning, meaning.unit.decimals(value, (high - low) / 2)))


MONTHS = Hazard("tenure_months", "event")
BOTH = Product({"sales": SquaredError("y"), "orders": Logistic("b")})


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (
            (MONTHS, Effect("offer", of=Survival(12), among="control"), -0.0412, -0.06, -0.0224),
            "Where offer was in fact No, changing offer from No to Yes lowers the share still "
            "there after 12 months by 4.1 percentage points (95% interval: 2.2 to 6.0).",
        ),
        (
            (RLearner("b", "dose"), Mean(), 0.01, -0.0003, 0.0203),
            "The data do not show whether each extra unit of dose raises or lowers the share with "
            "b = 1. The estimate is +1.0 percentage points (95% interval: −0.03 to +2.0). There "
            "may be an effect either way, or none.",
        ),
        (
            (
                BOTH,
                Contrasts("arm", "A", of=Mean(part=["sales", "orders"]), scale="ratio").by("arm"),
                *(0.75, 0.6, 0.94, (("part", "orders"), ("arm", "B"), ("arm", "C"))),
            ),
            "Where arm is “C”, changing arm from “A” to “B” multiplies the share with b = 1 by "
            "0.75 (95% interval: 0.60 to 0.94), a fall of 25%.",
        ),
        (
            (
                MONTHS,
                Survival([1, 6]).by("horizon"),
                *(0.5, np.nan, np.nan, (("horizon", 6), ("horizon", "far")), True),
            ),
            "Where horizon is “far”, the model forecasts the share still there after 6 months at "
            "50.0%, but the data cannot support an interval, so do not rely on it.",
        ),
        (
            (MONTHS, Survival(1).by("plan") - Survival(1), 0.02, -0.01, 0.05, (("plan", "pro"),)),
            "The value of (the share still there after 1 month where plan is “pro”) minus the "
            "share still there after 1 month is +2.0 percentage points (95% interval: −1.0 to "
            "+5.0). The interval includes 0, so there may be no difference.",
        ),
        (
            (SquaredError("y"), Mean().along("x"), 1234567, 1.1e6, 1369134, (("x", 0.5),)),
            "Where x is 0.5, average y is 1,235,000 (95% interval: 1,100,000 to 1,369,000).",
        ),
        (
            (MONTHS, 1 - Survival(3), 0.9997, 0.99, 1.0),
            "The share who have left after 3 months is 99.97% (95% interval: 99.0% to 100.0%).",
        ),
        (
            (Hazard("half_years", "event"), Effect("a", of=1 - Survival(3)), -0.1, -0.15, -0.05),
            "Changing a from 0 to 1 lowers the share who have left after 3 periods by 10.0 "
            "percentage points (95% interval: 5.0 to 15.0).",
        ),
        (
            (BOTH, bd.targets.Ratio(Mean(part="sales"), Mean(part="orders")), 1.0, 0.8, 1.25),
            "The ratio of average y to the share with b = 1 is 1.00 (95% interval: 0.80 to 1.25).",
        ),
    ],
)
def test_a_sentence_has_the_unit_the_sign_the_arm_and_the_rows(arguments, expected):
    assert said(*arguments) == expected


KEPT, LIFT = Survival(3), Effect("a", of=Survival(3))


@pytest.mark.parametrize(
    ("target", "kind", "null"),
    [
        (100 * KEPT, "number", None),
        (100 * LIFT, "number", 0),
        (-LIFT, "points", 0),
        (KEPT + LIFT, "share", None),
        (KEPT / Survival(6), "ratio", 1),
        (LIFT / KEPT, "share", 0),
        (bd.targets.Ratio(LIFT, KEPT), "share", 0),
        (bd.targets.Ratio(KEPT, Survival(6)), "ratio", 1),
        (LIFT / Effect("a", of=RestrictedMean(3)), "number", 0),
        (Effect("a", of=KEPT, scale="ratio") - 1, "share", 0),
        (LifetimeValue(0.1) - RestrictedMean(3), "number", 0),
        (KEPT**2, "number", None),
    ],
    ids=repr,
)
def test_arithmetic_keeps_a_unit_only_where_it_holds(target, kind, null):
    meaning = meaning_of(target, (), Context(BetaGeometric("time", "event"), Table.of(TABLE)))
    assert (meaning.unit.kind, meaning.null) == (kind, null)


def test_a_warning_names_its_target_in_words_and_keeps_the_code_that_it_advises():
    target, context = (1 - Survival([3, 6])).by("offer"), Context(MONTHS, Table.of(TABLE))
    reworded = rewording(dict(phrases_within(target, context)))
    advice = "; use Effect('a', of=Survival(2 horizons)) or Survival(2 horizons).by('a')"
    assert (
        reworded("overlap is poor for Survival(2 horizons) [offer=No]" + advice)
        == "overlap is poor for the share still there over time (offer=No)" + advice
    )


def test_a_subclass_is_not_taken_to_be_in_its_parents_unit():
    class Percent(Survival):
        pass

    assert meaning_of(Percent(3), (), Context(MONTHS, Table.of(TABLE))).unit.kind == "number"
    assert Unit("number").long(2.5e-9, Unit("number").decimals(2.5e-9, 1e-9)) == "2.5e−09"
