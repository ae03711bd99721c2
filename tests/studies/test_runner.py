"""The runner resumes, keeps its failures, and judges as a reader would by hand."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from examples import simulation
from examples.simulation import Cell, Estimate, command_line, pending, read_records, run, select
from examples.summaries import judge_coverage, judge_error, summarise, tabulate


def sample_mean(generator: np.random.Generator, rows: int) -> list[Estimate]:
    mean, error = generator.normal(size=rows).mean(), rows**-0.5
    interval = {"ci_low": mean - 1.96 * error, "ci_high": mean + 1.96 * error, "warnings": []}
    return [{"target": "mean", "method": "tml", "estimate": mean, "std_error": error, **interval}]


def fails_when_positive(generator: np.random.Generator, rows: int) -> list[Estimate]:
    estimates = sample_mean(generator, rows)
    if estimates[0]["estimate"] > 0:
        raise ArithmeticError("positive")
    return estimates


CELL = Cell("normal", "mean", 25, 6, sample_mean, lambda: {"mean": 0.0})


def estimates_in(output: Path) -> dict[tuple[str, int], list[Estimate]]:
    return {key: record["estimates"] for key, record in read_records(output).items()}


def test_a_run_killed_in_mid_line_resumes_to_the_same_records(tmp_path: Path) -> None:
    run([CELL], tmp_path / "whole")
    run([replace(CELL, replications=3)], tmp_path)
    path = tmp_path / "boostdml.jsonl"
    kept = path.read_text()[:-20]
    path.write_text(kept)
    assert [at for _, at in pending([CELL], read_records(tmp_path), refresh=False)] == [2, 3, 4, 5]
    run([CELL], tmp_path)
    assert path.read_text().startswith(kept)
    assert estimates_in(tmp_path) == estimates_in(tmp_path / "whole")


def test_arms_share_tables_and_replications_do_not(tmp_path: Path) -> None:
    run([CELL, replace(CELL, arm="other")], tmp_path)
    found = estimates_in(tmp_path)
    assert found["normal/mean/25", 0] == found["normal/other/25", 0] != found["normal/mean/25", 1]


def test_half_a_run_is_half_of_every_cell() -> None:
    tasks = pending([CELL, replace(CELL, rows=50, replications=2)], {}, refresh=False)
    assert sorted(cell.rows for cell, _ in tasks[:4]) == [25, 25, 25, 50]


def test_a_change_of_our_code_leaves_a_peers_records_alone(
    tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    cells = [CELL, replace(CELL, arm="peer", library="numpy")]
    run(cells, tmp_path)
    monkeypatch.setattr(
        simulation, "code_version", {"numpy": np.__version__, "boostdml": "new"}.get
    )
    assert {cell.arm for cell, _ in pending(cells, read_records(tmp_path), refresh=True)} == {
        "mean"
    }


def test_replications_can_be_set_by_size() -> None:
    options = command_line("study", None).parse_args(["--replications", "9", "50=2"])
    assert [cell.replications for cell in select([CELL, replace(CELL, rows=50)], options)] == [9, 2]


def test_failures_count_against_coverage(tmp_path: Path) -> None:
    cells = [replace(CELL, run=fails_when_positive, replications=40)]
    run(cells, tmp_path)
    cell = summarise(tabulate(cells, read_records(tmp_path))).iloc[0]
    assert cell["replications"] == 40
    assert 0 < cell["failures"] <= round(40 * (1 - cell["coverage"]))


def test_a_sample_mean_has_its_textbook_figures(tmp_path: Path) -> None:
    cells = [replace(CELL, replications=900)]
    run(cells, tmp_path)
    cell = summarise(tabulate(cells, read_records(tmp_path))).iloc[0]
    for name, expected in (("bias", 0), ("sd", 0.2), ("rmse", 0.2), ("coverage", 0.95)):
        assert cell[name] == pytest.approx(expected, abs=4 * cell[f"{name}_mc"])
    assert cell["sd_mc"] == pytest.approx(0.2 / np.sqrt(2 * 900), rel=0.25)


def study(**figures: list[float]) -> pd.DataFrame:
    names = dict.fromkeys(["design", "arm", "rows", "target", "method"], "any")
    return pd.DataFrame(names | {"replications": 400, "failures": 0, "rmse_mc": 0.04} | figures)


def test_one_cell_may_miss_by_chance_but_not_by_more() -> None:
    assert judge_coverage("", study(coverage=[0.92, 0.96, 0.96]), 0.93, 0.97)
    assert not judge_coverage("", study(coverage=[0.91, 0.97, 0.97]), 0.93, 0.97)
    assert not judge_coverage("", study(coverage=[0.92, 0.92, 0.92]), 0.93, 0.97)
    assert judge_error("", study(rmse=[1.2, 1.0, 1.0]), pd.Series([1, 1, 1]), 1.1)
    assert not judge_error("", study(rmse=[1.25, 0.9, 0.9]), pd.Series([1, 1, 1]), 1.1)
