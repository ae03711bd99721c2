"""Whatever the file and the spec, the result is finite or a refusal in one line."""

import json
import math
import random
from pathlib import Path

import pytest

MODELS = [
    ('type = "SquaredError"\noutcome = "spend"', 'type = "Effect"\ntreatment = "offer"'),
    ('type = "Logistic"\noutcome = "churned"', 'type = "Mean"\nby = "plan"'),
    ('type = "Poisson"\noutcome = "tenure"', 'type = "Shift"\ncolumn = "age"\nby = 1'),
    (
        'type = "BetaGeometric"\ntime = "tenure"\nevent = "churned"',
        'type = "Survival"\nhorizon = 6',
    ),
]
CELLS = ["", " ", "NA", "inf", "-1", "0", "1e300", "1e-300", "2.5", "1,5", '"', "yes", "x", "#REF!"]
CELLS += ["2024-01-31", "５", "5%", "=1+1", "\x00", "\n", "Total", "9" * 400]
KEYS = ["features", "structure", "learner", "method", "weights", "counts", "clusters", "folds"]
KEYS += ["n_repeats", "random_state", "n_jobs", "progress", "hessian", "type", "name", "by", "of"]
KEYS += ["at", "levels", "scale", "among", "output", "part", "horizon", "survived", "entry"]
VALUES = [
    "0",
    "-1",
    "1",
    "2.5",
    "nan",
    "inf",
    "true",
    '""',
    '"age"',
    '"plan"',
    '"offer"',
    '"ratio"',
]
VALUES += ["[]", "[0, 1]", '["age", "age"]', '[["age"]]', "{}", "{age = 30}", "{age = []}"]
VALUES += ['{type = "Mean"}', "{type = 3}", "2024-01-31", '"a\\nb"']


def spec_lines(generator):
    loss, target = generator.choice(MODELS)
    top = 'features = ["plan", "age"]\nstructure = "linear"\nn_folds = 1'
    return f"{top}\n[loss]\n{loss}\n[[target]]\n{target}".split("\n")


def is_finite(outcome, case):
    """False for a clear refusal. Anything else fails the test."""
    if outcome.status != 0:
        assert outcome.is_refusal, case
        return False
    rows = json.loads(outcome.out)
    assert rows, case
    for row in rows:
        values = [row[key] for key in ("estimate", "std_error", "ci_low", "ci_high")]
        assert all(value is not None and math.isfinite(value) for value in values), case
    return True


@pytest.mark.parametrize("seed", range(2))
def test_odd_files(estimate, table, seed):
    generator = random.Random(seed)
    finite = []
    for _ in range(25):
        size = generator.choice([1, 3, 60, 240, 240, 240])
        grid = [list(table), *table.head(size).astype(str).to_numpy().tolist()]
        column, cell = generator.randrange(table.shape[1]), generator.choice(CELLS)
        for row in generator.choice([grid[1:], grid[1::2], [generator.choice(grid)]]):
            row[column] = cell
        text = "\n".join(map(generator.choice(",;\t").join, grid))
        Path("odd.csv").write_text(text, encoding=generator.choice(["utf-8", "utf-16"]))
        spec = "\n".join(spec_lines(generator))
        outcome = estimate(spec, "--format", "json", data="odd.csv")
        finite.append(is_finite(outcome, (spec, size, column, cell)))
    assert set(finite) == {True, False}


@pytest.mark.parametrize("seed", range(2))
def test_odd_specs(estimate, table, seed):
    generator = random.Random(seed)
    finite = []
    for _ in range(50):
        lines = spec_lines(generator)
        at = generator.randrange(len(lines))
        kind = generator.choice(["changed", "added", "role"])
        if kind == "role":
            role = generator.choice(["weights", "counts", "clusters"])
            lines.insert(0, f'{role} = "{generator.choice(list(table))}"')
        elif kind == "changed":
            lines[at] = f"{lines[at].split(' = ')[0]} = {generator.choice(VALUES)}"
        else:
            added = f"{generator.choice(KEYS)} = {generator.choice(VALUES)}"
            lines.insert(generator.choice([0, len(lines), at]), added)
        spec = "\n".join(lines)
        finite.append(is_finite(estimate(spec, "--format", "json"), spec))
    assert set(finite) == {True, False}
