"""A spec can say all that Python can without a function."""

import inspect
import json
import operator
from typing import get_type_hints

import numpy as np
import pandas as pd
import pytest

import boostdml as bd
from boostdml import losses, targets
from boostdml.cli import results
from boostdml.cli.building import Builder
from boostdml.cli.spec import read_spec
from boostdml.data.spells import SpellColumns
from boostdml.targets import Effect, Mean, Ratio, Shift
from boostdml.targets.base import Target

HEAD = """features = ["age", "plan"]
structure = "linear"
n_jobs = 1
loss = { type = "SquaredError", outcome = "spend" }
"""
EFFECT = 'target = [{ type = "Effect", treatment = "offer", name = "lift" }]\n'
TAKE_FUNCTIONS = {losses.Custom, losses.Nuisance, targets.Custom}
LOSS = {"type": "SquaredError", "outcome": "y"}
TOML_VALUES = ["x", 1, 0.5, True, ["x"], [1], {"x": "x"}, {"x": {"x": 1}}, LOSS, {"x": LOSS}]
TOML_VALUES += [{"type": "Mean"}]


def exported(module):
    found = (getattr(module, name) for name in module.__all__)
    return [each for each in found if callable(each) and each not in TAKE_FUNCTIONS]


def is_error(kind):
    return isinstance(kind, type) and issubclass(kind, Exception)


def can_be_given(function, key):
    """Whether some TOML value passes as this argument."""
    others = [name for name in inspect.signature(function).parameters if name != key]
    for value in TOML_VALUES:
        try:
            Builder().arguments(function, {key: value}, "here", supplied=others)
        except ValueError:
            continue
        return True
    return False


def test_every_argument_of_every_class_and_result_has_a_key():
    classes = [each for each in exported(bd) if isinstance(each, type) and not is_error(each)]
    shown = [results.source(name, bd.AutoDML(None, None, [])) for name in results.NAMES[:-1]]
    others = [bd.DifferenceInDifferences.summary, bd.rows_from_cohorts, Target.along, SpellColumns]
    functions = [*classes, *exported(losses), *exported(targets), *shown, *others]
    keys = [(each, key) for each in functions for key in inspect.signature(each).parameters]
    assert len(keys) > 200
    assert [
        pair for pair in keys if pair[1] not in results.SUPPLIED and not can_be_given(*pair)
    ] == []


def test_every_export_has_its_place_on_the_command_line():
    functions = {each.__name__ for each in exported(bd) if not isinstance(each, type)}
    by_command = {"backtest", "plot_backtest", "load", "heterogeneity"}
    assert functions == by_command | {"periods_from_dates", "rows_from_cohorts"}
    assert set(inspect.signature(bd.periods_from_dates).parameters) <= set(
        get_type_hints(SpellColumns)
    )
    for kind in (each for each in exported(bd) if hasattr(each, "fit")):
        with pytest.raises(ValueError, match="lacks the key"):
            Builder().estimator({"type": kind.__name__}, ())


A, B = Mean(at={"offer": 1}), Mean(at={"offer": 0})
TERMS = """[[target]]
name = "with offer"
type = "Mean"
at.offer = 1
[[target]]
name = "b"
type = "Mean"
at.offer = 0
[[target]]
name = "asked"
"""
METHODS = {
    "by": ('formula = "b"\nby = "plan"', B.by("plan")),
    "along": ('type = "Mean"\nalong = { column = "age", at = [30] }', Mean().along("age", at=[30])),
    "__neg__": ('formula = "-b"', -B),
    "__pow__": ('formula = "b ** -2"', B**-2),
}
for sign, name in zip("+-*/", ["add", "sub", "mul", "truediv"], strict=True):
    apply = getattr(operator, name)
    METHODS[f"__{name}__"] = (f"formula = \"'with offer' {sign} b\"", apply(A, B))
    METHODS[f"__r{name}__"] = (f'formula = "(1 + 1) {sign} b"', apply(2, B))


def test_every_method_that_makes_a_target_is_listed():
    methods = inspect.getmembers(Target, inspect.isfunction)
    assert {n for n, each in methods if each.__annotations__.get("return") == "Target"} == set(
        METHODS
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *METHODS.values(),
        ('type = "Ratio"\nnumerator = "with offer"\ndenominator = "b"', Ratio(A, B)),
        ('formula = "m / b - 1"\nterms.m = { type = "Mean" }', Mean() / B - 1),
        ('type = "Shift"\ncolumn = "age"\nby = 2\ngroup_by = "plan"', Shift("age", 2).by("plan")),
        ('formula = "b"\nalong = "age"\nby = "plan"', B.along("age").by("plan")),
    ],
)
def test_a_target_in_a_spec_is_the_python_one(tmp_path, text, expected):
    (tmp_path / "spec").write_text(HEAD + TERMS + text)
    assert read_spec(tmp_path / "spec").model.target["asked"] == expected


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("b / c", "'c' is not the name of an earlier target"),
        ("with offer - b", "single quotes"),
        ("print(b)", "cannot read the formula"),
        ("b / 0", "divides by zero"),
        ("9 ** 9 ** 9 * b", "in the formula of target 3"),
        ("1 + 1", "names no target"),
    ],
)
def test_a_faulty_formula_is_explained(estimate, formula, message):
    outcome = estimate(f'{HEAD}{TERMS}formula = "{formula}"')
    assert outcome.is_refusal
    assert message in outcome.err


@pytest.mark.parametrize(
    ("kind", "name", "keys", "call"),
    [
        (
            "AutoSieve",
            "summary",
            'level = 0.8\nsimultaneous = true\npopulation = "sample"',
            lambda m, t: m.summary(level=0.8, simultaneous=True, population="sample"),
        ),
        (
            "AutoDML",
            "sensitivity",
            "model_share = 0.1",
            lambda m, t: m.sensitivity(model_share=0.1),
        ),
        (
            "AutoDML",
            "sensitivity_benchmark",
            'without = ["age"]',
            lambda m, t: m.sensitivity_benchmark(t, ["age"]),
        ),
        (
            "AutoDML",
            "wald_test",
            "null = 2",
            lambda m, t: pd.DataFrame([m.result_.wald_test(null=2)]),
        ),
        (
            "AutoDML",
            "heterogeneity",
            'target = "-lift"\nn_groups = 2',
            lambda m, t: bd.heterogeneity(m, t, target=-Effect("offer"), n_groups=2).groups,
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::boostdml.InferenceWarning")
def test_what_is_shown_is_what_python_gives(estimate, table, kind, name, keys, call):
    spec = f'type = "{kind}"\n{HEAD}{EFFECT}[{name}]\n{keys}'
    outcome = estimate(spec, "--show", name, "--format", "json")
    assert outcome.status == 0, outcome.err
    arguments = losses.SquaredError("spend"), {"lift": Effect("offer")}, ["age", "plan"]
    model = getattr(bd, kind)(*arguments, structure="linear", n_jobs=1).fit(table)
    expected = call(model, table).select_dtypes("number")
    found = pd.DataFrame(json.loads(outcome.out))[list(expected)].head(len(expected))
    np.testing.assert_allclose(found.astype(float), expected)


def test_a_training_sample_is_read_from_a_second_file(estimate, table):
    table[:120].to_csv("first.csv")
    table[120:].to_csv("second.csv")
    outcome = estimate(HEAD + EFFECT, "--train", "first.csv", "--format", "json", data="second.csv")
    arguments = losses.SquaredError("spend"), Effect("offer"), ["age", "plan"]
    model = bd.AutoDML(*arguments, structure="linear", n_jobs=1).fit(table[120:], train=table[:120])
    assert json.loads(outcome.out)[0]["estimate"] == pytest.approx(model.summary()["estimate"][0])
