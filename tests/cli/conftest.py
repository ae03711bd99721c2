from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from boostdml.cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def is_refusal(self):
        one_line = self.err.startswith("boostdml: error: ") and self.err.count("\n") == 1
        return self.status == 2 and self.out == "" and one_line


@pytest.fixture
def table():
    random = np.random.default_rng(0)
    size = 240
    offer, age = random.integers(0, 2, size), random.uniform(20, 60, size).round(2)
    lifetime = random.geometric(random.beta(1, 3 + offer))
    return pd.DataFrame(
        {
            "plan": random.choice(["Basic", "Élite"], size),
            "age": age,
            "offer": offer,
            "spend": (2 * offer + age / 10 + random.normal(size=size)).round(2),
            "tenure": np.minimum(lifetime, 12),
            "churned": np.where(lifetime <= 12, "Yes", "No"),
        }
    )


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, table):
    """Runs a command in a folder that holds the table as data.csv."""
    monkeypatch.chdir(tmp_path)
    table.to_csv("data.csv", index=False)

    def command(*arguments):
        status = main([str(each) for each in arguments])
        return Outcome(status, *capsys.readouterr())

    return command


@pytest.fixture
def estimate(run, tmp_path):
    def command(spec, *arguments, data="data.csv"):
        (tmp_path / "spec.toml").write_text(spec, encoding="utf-8")
        return run("estimate", "spec.toml", data, *arguments)

    return command
