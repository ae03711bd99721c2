"""From the search's records to its rates, its lists of seeds, and its verdicts."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from benchmarks.search.cases import Case
from examples.simulation import Record
from examples.summaries import share_error, verdict

FAR = 3.5
"""Standard errors. A right interval is missed by more in one estimate of 2,150."""
MOST_SILENT, MOST_ALARMS, FEWEST_FITS = 0.003, 0.10, 1_000


def judge_fit(case: Case, record: Record) -> dict[str, Any]:
    crash = record["failure"] or ""
    empty = {"refusal": "", "warnings": [], "rows": []}
    found = empty | {"doubts": case.doubts()} if crash else record["estimates"][0]
    rows, is_sound = found["rows"], not found["doubts"]
    # An estimate with no standard error needs a warning as much as a wrong one does.
    far = [row for row in rows if not abs(row["z"]) <= FAR]
    given = [row for row in rows if np.isfinite([row["ci_low"], row["ci_high"]]).all()]
    covered = sum(row["ci_low"] <= row["truth"] <= row["ci_high"] for row in given)
    is_quiet = not found["warnings"]
    return {
        "seed": case.design.seed,
        "rows": case.design.rows,
        "loss": case.loss,
        "target": case.question,
        "reading": case.reading,
        "trait": list(case.traits) or ["none"],
        "case": case.label,
        "doubts": "; ".join(found["doubts"]),
        "sound": is_sound,
        "z": max((row["z"] for row in far or rows), key=abs, default=np.nan),
        "silent": bool(far) and is_quiet,
        "warned_elsewhere": not is_quiet and any(not row["is_warned"] for row in far),
        "alarm": is_sound and bool(found["warnings"] or found["refusal"]),
        "intervals": len(given),
        "covered": covered,
        "quiet_intervals": len(given) * is_quiet,
        "quiet_covered": covered * is_quiet,
        "seconds": found.get("seconds", np.nan),
        "warnings": found["warnings"],
        "refusal": found["refusal"],
        "crash": crash,
    }


def rates(fits: pd.DataFrame) -> dict[str, Any]:
    def share(part: str, whole: str) -> str:
        return f"{fits[part].sum() / fits[whole].sum():.1%}" if fits[whole].any() else ""

    return {
        "fits": len(fits),
        "silent": fits["silent"].sum(),
        "silent share": f"{fits['silent'].mean():.1%}",
        "sound": fits["sound"].sum(),
        "sound, warned": share("alarm", "sound"),
        "refused": fits["refusal"].map(bool).sum(),
        "crashed": fits["crash"].map(bool).sum(),
        "coverage": share("covered", "intervals"),
        "if unwarned": share("quiet_covered", "quiet_intervals"),
        "seconds": round(fits["seconds"].mean(), 2),
    }


def breakdown(fits: pd.DataFrame, column: str) -> pd.DataFrame:
    groups = fits.explode(column).groupby(column)
    return pd.DataFrame([{column: name} | rates(each) for name, each in groups])


def _kind(message: str) -> str:
    """A message without its numbers and its target, so that like ones are listed together."""
    while (shorter := re.sub(r"\w*(\([^()]*\)|\[[^][]*\])", "…", message)) != message:
        message = shorter
    return re.sub(r"\d[\d.,]*", "#", message)[:130]


def _list_fits(title: str, fits: pd.DataFrame) -> None:
    print(f"\n{title}: {len(fits)}")
    for fit in fits.itertuples():
        doubts = fit.doubts or "sound"
        print(f"  seed {fit.seed}: z = {fit.z:.1f}; {fit.rows} rows; {fit.case} [{doubts}]")


def _list_messages(title: str, fits: pd.DataFrame, column: str) -> None:
    messages = fits[fits[column].map(bool)]
    print(f"\n{title}: {len(messages)}")
    messages = messages.explode(column)
    for kind, seeds in messages.groupby(messages[column].map(_kind))["seed"]:
        print(f"  {kind}\n    seeds {' '.join(map(str, seeds.unique()))}")


def report(fits: pd.DataFrame) -> None:
    for column in ("trait", "loss", "target", "reading", "rows"):
        print(breakdown(fits, column).to_string(index=False), end="\n\n")
    print(pd.DataFrame([rates(fits)]).to_string(index=False))
    _list_fits("Silent misses", fits[fits["silent"]])
    _list_fits("Misses whose fit warned only of other estimates", fits[fits["warned_elsewhere"]])
    _list_messages("Sound tables that warned", fits[fits["sound"]], "warnings")
    _list_messages("Sound tables that were refused", fits[fits["sound"]], "refusal")
    _list_messages("Other tables that were refused", fits[~fits["sound"]], "refusal")
    _list_messages("Crashes", fits, "crash")

    chance = 2 * ndtr(-FAR) * fits["quiet_intervals"].sum() / len(fits)
    print(f"\nRight intervals would give {chance:.2%} of silent misses by chance.")
    for claim, flags, most in (
        ("silent misses", fits["silent"], MOST_SILENT),
        ("sound tables that warn or are refused", fits.loc[fits["sound"], "alarm"], MOST_ALARMS),
    ):
        if len(flags):
            share, error = flags.mean(), share_error(flags.mean(), len(flags))
            evidence = f"{flags.sum()} of {len(flags)}, {share:.2%} ({error:.2%})"
            verdict(f"{claim} are at most {most:.1%}", share <= most, evidence)
    crashes = fits["crash"].map(bool).sum()
    verdict("no fit crashes", not crashes, f"{crashes} did")
    verdict(
        f"the run has at least {FEWEST_FITS:,} fits", len(fits) >= FEWEST_FITS, f"{len(fits):,}"
    )
