"""From a study's records to its table and verdicts, each figure with its Monte Carlo error."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from examples.simulation import Cell, Records

LEVEL = 0.95
ALLOWANCE = 3
"""Monte Carlo errors by which one cell of many may miss."""
CELL = ["design", "arm", "rows"]
KEYS = [*CELL, "target", "method"]
NUMBERS = ["estimate", "std_error", "ci_low", "ci_high"]


def tabulate(cells: Sequence[Cell], records: Records) -> pd.DataFrame:
    """One row an estimate. A failed replication gets an empty row for each that it owed."""
    rows = []
    for cell in cells:
        own = [record for (name, _), record in sorted(records.items()) if name == cell.name]
        if not own:
            continue
        truths = cell.truths()
        seen = [(each["target"], each["method"]) for record in own for each in record["estimates"]]
        owed = dict.fromkeys(seen or [(target, "failed") for target in truths])
        empty = dict.fromkeys(NUMBERS, np.nan) | {"warnings": []}
        blanks = [{"target": target, "method": method, **empty} for target, method in owed]
        rows += [
            {"design": cell.design, "arm": cell.arm, "rows": cell.rows, **estimate}
            | {"truth": truths[estimate["target"]]}
            | {name: record[name] for name in ("replication", "seconds")}
            for record in own
            for estimate in record["estimates"] or blanks
        ]
    table = pd.DataFrame(rows).astype(dict.fromkeys(NUMBERS, float))
    return table.assign(error=table["estimate"] - table["truth"])


def share_error(share: float, count: float) -> float:
    return np.sqrt(share * (1 - share) / count)


def describe(estimates: pd.DataFrame) -> dict[str, float]:
    """One cell's figures. A failure counts against coverage; the rest describe what finished."""
    finished = estimates[np.isfinite(estimates["error"])]
    error, width = finished["error"], finished["ci_high"] - finished["ci_low"]
    covered = estimates["truth"].between(estimates["ci_low"], estimates["ci_high"])
    coverage = np.nan if estimates["method"].iloc[0] == "plugin" else covered.mean()
    warned = estimates["warnings"].map(bool).mean()
    spread, rmse = error.std(), np.sqrt((error**2).mean())
    # The delta method, since errors with heavy tails make the normal formula too hopeful.
    spread_error = ((error - error.mean()) ** 2).sem() / (2 * spread) if spread else 0.0
    return {
        "replications": len(estimates),
        "failures": len(estimates) - len(finished),
        "truth": estimates["truth"].mean(),
        "bias": error.mean(),
        "bias_mc": error.sem(),
        "sd": spread,
        "sd_mc": spread_error,
        "rmse": rmse,
        "rmse_mc": (error**2).sem() / (2 * rmse) if rmse else 0.0,
        "std_error": finished["std_error"].mean(),
        "coverage": coverage,
        "coverage_mc": share_error(coverage, len(estimates)),
        "width": width.mean(),
        "width_mc": width.sem(),
        "warned": warned,
        "warned_mc": share_error(warned, len(estimates)),
        "seconds": estimates["seconds"].median(),
    }


def summarise(estimates: pd.DataFrame) -> pd.DataFrame:
    groups = estimates.groupby(KEYS, sort=False)
    return pd.DataFrame(
        [dict(zip(KEYS, key, strict=True)) | describe(each) for key, each in groups]
    )


def report(
    summary: pd.DataFrame, records: Records, output: Path, *, shown: pd.DataFrame | None
) -> None:
    """Saves the whole summary, and prints the rows in ``shown`` and every failure."""
    summary.to_csv(output / "summary.csv", index=False, float_format="%.6g")
    if shown is not None:
        table = shown[[*KEYS, "replications", "failures"]].copy()
        for name in ("bias", "sd", "rmse", "width"):
            table[name] = beside(shown, name, ".4f")
        for name in ("coverage", "warned"):
            table[name] = beside(shown, name, ".1%")
        table["seconds"] = shown["seconds"].round(2)
        print(table.to_string(index=False), end="\nMonte Carlo errors are in parentheses.\n\n")
    print(f"Saved {output / 'summary.csv'}.")
    failures = Counter(
        (each["cell"], each["failure"]) for each in records.values() if each["failure"]
    )
    for (cell, failure), count in sorted(failures.items()):
        print(f"{count} failed in {cell}: {failure}")


def brief(summary: pd.DataFrame, methods: Mapping[str, str]) -> str:
    """A narrow table of one design's shares, in percentage points and with Monte Carlo errors."""
    table = {
        "rows": summary["rows"].map("{:,}".format),
        "runs": summary["replications"],
        "estimator": summary["method"].replace(methods),
    }
    for name, title, style in (
        ("bias", "bias", ".2f"),
        ("sd", "spread", ".2f"),
        ("coverage", "coverage", ".1f"),
    ):
        pairs = 100 * summary[[name, f"{name}_mc"]].to_numpy()
        table[title] = ["none" if np.isnan(v) else f"{v:{style}} +/- {e:{style}}" for v, e in pairs]
    return str(
        pd.DataFrame(table).to_string(index=False, col_space=dict.fromkeys(list(table)[3:], 15))
    )


def beside(summary: pd.DataFrame, name: str, style: str) -> list[str]:
    pairs = zip(summary[name], summary[f"{name}_mc"], strict=True)
    return ["" if np.isnan(value) else f"{value:{style}} ({mc:{style}})" for value, mc in pairs]


def verdict(claim: str, holds: bool, evidence: str) -> bool:
    print(f"{'met' if holds else 'NOT MET':8}{claim}: {evidence}")
    return bool(holds)


def names_of(summary: pd.DataFrame) -> str:
    return ", ".join("/".join(map(str, key)) for key in summary[KEYS].to_numpy()) or "none"


def far_below_level(summary: pd.DataFrame) -> pd.Series:
    # The error is a perfect interval's: a cell's own is zero when it never covers.
    return summary["coverage"] < LEVEL - ALLOWANCE * share_error(LEVEL, summary["replications"])


def judge_coverage(claim: str, summary: pd.DataFrame, low: float, high: float) -> bool | None:
    """Pooled coverage is in the band, and no cell is three Monte Carlo errors below 95%."""
    if summary.empty:
        return None
    pooled = np.average(summary["coverage"], weights=summary["replications"])
    error = share_error(pooled, summary["replications"].sum())
    below = summary[far_below_level(summary)]
    return verdict(
        f"{claim} covers {low:.0%} to {high:.0%}",
        low <= pooled <= high and below.empty,
        f"{pooled:.1%} ({error:.1%}) pooled; cells far below {LEVEL:.0%}: {names_of(below)}",
    )


def judge_error(claim: str, summary: pd.DataFrame, scale: pd.Series, limit: float) -> bool | None:
    """Pooled RMSE over ``scale`` is in the limit, and no cell three Monte Carlo errors above."""
    if summary.empty:
        return None
    ratio, error = summary["rmse"] / scale, summary["rmse_mc"] / scale
    shares = summary["replications"] / summary["replications"].sum()
    pooled = np.sqrt((shares * ratio**2).sum(skipna=False))
    pooled_error = np.sqrt(((shares * ratio * error) ** 2).sum(skipna=False)) / pooled
    above = summary[(ratio > limit + ALLOWANCE * error) | (summary["failures"] > 0)]
    return verdict(
        f"{claim} is at most {limit:.2f}",
        pooled <= limit and above.empty,
        f"{pooled:.3f} ({pooled_error:.3f}) pooled; far above, or with failures: {names_of(above)}",
    )


def figures_by_cell(cells: Sequence[Cell], records: Records) -> pd.DataFrame:
    """For runs that each give one set of figures: their means, and Monte Carlo errors as "_mc"."""
    designs = {cell.name: cell.design for cell in cells}
    for record in records.values():
        if record["failure"]:
            print(f"{record['cell']}, run {record['replication']}, failed: {record['failure']}")
    runs = pd.DataFrame(
        {"design": designs[record["cell"]], **figures, "seconds": record["seconds"]}
        for record in records.values()
        for figures in record["estimates"]
    ).groupby("design", sort=False)
    errors = runs.sem().drop(columns="seconds").add_suffix("_mc")
    return runs.size().to_frame("runs").join([runs.mean(), errors])
