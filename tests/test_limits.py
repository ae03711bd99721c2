"""Vast requests are refused at once, and no message quotes more than a line of the data."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import boostdml as bd
import objectives
from boostdml import limits
from boostdml.losses import Hazard, SquaredError
from boostdml.targets import Contrasts, Effect, Mean, Survival
from objectives.messages import brief

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(RANDOM.integers(1, 41, (2000, 4)), columns=["a", "b", "c", "time"]).assign(
    x=RANDOM.normal(size=2000), y=RANDOM.normal(size=2000), event=RANDOM.integers(0, 2, 2000)
)
PROSE = "so it goes, on and on; " * 5000
ROWS = TABLE.head(200)


def fit(target, table=TABLE, features=(), loss=None, **options):
    loss = loss or SquaredError("y")
    return bd.AutoDML(loss, target, features, structure="linear", n_folds=1, **options).fit(table)


def repeated(step, times):
    return functools.reduce(lambda target, _: step(target), range(times), Mean())


VAST = {
    "chained by": lambda: fit(repeated(lambda target: target.by("event"), 5000)),
    "groups by": lambda: fit(Mean().by("a").by("b")),
    "estimates": lambda: fit(Mean().by("a").by("b").by("c")),
    "horizons": lambda: fit(Survival(range(1, 500)).by("a"), loss=Hazard("time", "event")),
    "arms": lambda: fit(Contrasts("a", 1).by("b").along("x")),
    "targets": lambda: fit([Mean() + shift for shift in range(5000)]),
    "n_repeats": lambda: fit(Mean(), n_repeats=10**6),
    "estimates times n_folds": lambda: bd.AutoDML(
        SquaredError("y"), Mean().by("a"), [], n_folds=100, n_repeats=200
    ).fit(TABLE),
    "nested": lambda: fit(repeated(lambda target: target + 1, 5000)),
    "terms": lambda: fit(repeated(lambda target: target + target, 100)),
    "written out": lambda: fit(Mean()).predict(ROWS, target=repeated(lambda t: t * t, 100)),
}


@pytest.mark.parametrize("what", VAST)
def test_a_vast_request_is_refused(what):
    with pytest.raises(bd.DataError, match=f"{what}.* is past the limit"):
        VAST[what]()


def test_the_deepest_target_can_be_fitted_copied_saved_and_reported(tmp_path):
    model = clone(fit(repeated(lambda target: target + 1, limits.NESTING - 1), ROWS)).fit(ROWS)
    model.save(tmp_path / "model")
    model.report(tmp_path / "report.html", ROWS)
    expected = ROWS["y"].mean() + limits.NESTING - 1
    assert bd.load(tmp_path / "model").summary()["estimate"].item() == pytest.approx(expected)


def test_a_long_sum_is_answered_once_it_is_split_as_its_refusal_says():
    terms = [Mean()] * 130
    with pytest.raises(bd.DataError, match=r"sum\(terms\[:100\]\) \+ sum"):
        fit(sum(terms), ROWS)
    estimate = fit(sum(terms[:100]) + sum(terms[100:]), ROWS).summary()["estimate"].item()
    assert estimate == pytest.approx(130 * ROWS["y"].mean())


def test_only_the_groups_that_have_rows_count():
    assert len(fit(Mean().by("a").by("b"), TABLE.assign(b=TABLE["a"])).summary()) == 40


def with_levels(*levels):
    return ROWS.assign(g=np.resize(np.array(levels, dtype=object), len(ROWS)))


def boosted(table):
    model = objectives.BoostedModel(objectives.SquaredError, n_rounds=1)
    return model.fit(table[["g"]].astype("category"), ROWS["y"])


QUOTING = {
    "cell": lambda: fit(Mean(), ROWS.assign(y=PROSE)),
    "header": lambda: fit(Mean(), ROWS.rename(columns={"y": PROSE})),
    "name": lambda: fit(Mean(), ROWS.rename(columns={"y": PROSE}), [PROSE + "!"]),
    "index": lambda: fit(Mean(), ROWS.assign(y=np.inf).set_axis([PROSE] * 200)),
    "group": lambda: fit(Mean().by("g"), with_levels(*["a"] * 98, PROSE, PROSE)),
    "levels": lambda: fit(Effect("g"), with_levels(PROSE, PROSE + "!", "c")),
    "control": lambda: fit(Contrasts("g", "z"), with_levels(PROSE, PROSE + "!", "c")),
    "new level": lambda: fit(Mean(), with_levels("a", "b"), ["g"]).predict(with_levels(PROSE)),
    "values for levels": lambda: Effect("g", levels=TABLE["y"].tolist()),
    "values for a target": lambda: Effect("g", of=TABLE["y"].tolist()),
    "table for a loss": lambda: bd.AutoDML(TABLE, Mean(), []).fit(TABLE),
    "summary": lambda: fit(Mean(), ROWS).result_.wald_test(targets=[PROSE]),
    "date": lambda: bd.periods_from_dates([PROSE], [None], "2024-01-01", unit="day"),
    "columns": lambda: bd.rows_from_cohorts(ROWS, ["a"] * 5000),
    "panel": lambda: bd.DifferenceInDifferences("y", "a", "g", "b", []).fit(
        with_levels(PROSE, PROSE + "!")
    ),
    "boosting": lambda: boosted(with_levels("a", "b")).predict(with_levels(PROSE)[["g"]]),
}


@pytest.mark.parametrize("what", QUOTING)
def test_a_message_quotes_no_more_than_a_line(what):
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            QUOTING[what]()
        except (ValueError, TypeError) as error:
            messages.append(str(error))
    messages += [str(warning.message) for warning in caught]
    assert any("..." in message for message in messages), messages
    assert all(len(text) < 700 and text.count("\n") < 3 for text in messages), messages


def test_a_shortened_message_keeps_its_own_words():
    plain = "the model's answer for 'x' isn't the rows' mean; " * 8
    assert brief(plain) == plain
    message = brief(f"column {PROSE!r} holds {list(range(9999))} in row 3; it's {PROSE!r}, so stop")
    assert all(words in message for words in ("' holds [0, 1", "9998] in row 3; it's '", "so stop"))
