import re
from pathlib import Path

import pytest

import boostdml as bd
from boostdml.cli.spec import read_spec

MANUAL = Path(__file__).parents[2] / "docs" / "command-line.md"
SPEC = """features = ["age"]
[loss]
type = "SquaredError"
outcome = "spend"
[[target]]
type = "Effect"
treatment = "offer"
"""
SPELLS = '[spells]\nstart = "a"\nend = "b"\nas_of = 2025-06-30\nunit = "month"\n'


@pytest.fixture
def parse(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "spec.toml").write_text(text, encoding=encoding)
        return read_spec(tmp_path / "spec.toml").model

    return read


def test_the_specs_of_the_manual_are_the_python_calls(parse):
    specs = re.findall(r"```toml\n(.*?)```", MANUAL.read_text("utf-8"), re.S)
    first, second, panel = map(parse, specs)
    assert panel.first_treated == "since"
    assert first.learner == bd.LightGBM(max_depth=3)
    assert first.loss == bd.losses.Hazard("periods", "event")
    retention = bd.targets.Survival([12, 24]).by("cohort")
    assert first.target == {"retention": retention, "churn": 1 - retention}
    assert second.assignment == {"arm": {"A": 0.5, "B": 0.25, "C": 0.25}}
    assert second.loss == bd.losses.Product(
        {"spend": bd.losses.SquaredError("spend"), "churn": bd.losses.Logistic("churned")}
    )
    both = bd.targets.Mean(part=["spend", "churn"])
    assert second.target == [bd.targets.Contrasts("arm", "A", of=both)]


def test_by_groups_a_target_but_is_the_amount_of_a_shift(parse):
    shift = '[[target]]\ntype = "Shift"\ncolumn = "age"\nby = 2'
    assert parse(f'{SPEC}by = ["a", "b"]\n{shift}').target == [
        bd.targets.Effect("offer").by("a").by("b"),
        bd.targets.Shift("age", 2),
    ]


def test_accents_are_composed_as_in_the_data(parse):
    assert parse(SPEC + 'levels = ["Basic", "E\u0301lite"]').target[0].levels[1] == "\xc9lite"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_spec_saved_by_notepad_is_read(parse, encoding):
    assert parse(SPEC, encoding).features == ["age"]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (SPEC.replace("features", "feature"), "did you mean 'features'"),
        (SPEC.replace("[[target]]", "[[targets]]"), "did you mean 'target'"),
        (SPEC.replace("outcome", "outcom"), "in loss; did you mean 'outcome'"),
        (SPEC.replace("SquaredError", "squared_error"), "did you mean 'SquaredError'"),
        (SPEC + 'nme = "x"', "in target 1; did you mean 'name'"),
        (SPEC + 'of = {type = "Survival", horizn = 3}', "'of' of target 1.*'horizon'"),
        (SPEC + "n_folds = 3", "top of the file"),
        (SPEC.replace('treatment = "offer"', ""), "lacks the key 'treatment'"),
        (SPEC.replace('type = "Effect"', ""), "key 'type'"),
        (SPEC.replace("Effect", "Custom"), "use Python"),
        (SPEC.replace('["age"]', '"age"'), "'features' in the spec must be a list"),
        (SPEC.replace('"offer"', "offer"), "not valid TOML.*line 7"),
        ('n_folds = "5"\n' + SPEC, "must be a whole number"),
        ('learner = {type = "xgboost", depth = 2}\n' + SPEC, "did you mean 'max_depth'"),
        (SPEC + SPEC[SPEC.index("[[") :], "target 2 repeats"),
        (SPEC + "[summary]\nlevl = 0.9", r"in \[summary\]; did you mean 'level'"),
        (SPEC + SPELLS.replace("2025-06-30", '"01/02/2025"'), "as_of '01/02/2025' is ambiguous"),
        (SPEC + SPELLS.replace("month", "months"), "did you mean 'month'"),
        (SPEC + SPELLS + 'time_zone = "Paris"', "unknown time_zone"),
        (SPEC + SPELLS + 'price = "Price"', "price_covers"),
        ("", "lacks the key 'loss'"),
    ],
)
def test_a_faulty_spec_is_explained(parse, spec, message):
    with pytest.raises(ValueError, match=message):
        parse(spec)
