"""Default fits on public data, against published figures.

The data are not distributed with the project. --data names a folder that holds:

  nhefs_complete.csv     NHEFS, from Hernán and Robins (the package causaldata)
  unempdur.csv           McCall's jobless spells (UnempDur in the R package Ecdat)
  fader_hardie_2007.csv  year, regular, high_end: per cent retained (the R package foretell)
  sipp1991_401k.csv      sipp1991.dta of github.com/VC2015/DMLonGitHub, as CSV
  penn_jae.csv           penn_jae.dat of the same repository, as CSV
  ihdp_50.csv.gz         replications 1 to 50 of github.com/victor5as/RieszLearning, stacked:
                         rep, treatment, y, mu0, mu1, x1 to x25
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import boostdml as bd
from benchmarks.designs.catalogue import local_effect
from examples.populations import feature_names
from examples.summaries import verdict
from examples.treatment_effects import CONTROLS as NHEFS_CONTROLS

N_SEEDS = 10
PENSION_CONTROLS = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
BONUS_CONTROLS = ["female", "black", "othrace", "dep", "q2", "q3", "q4", "q5", "q6"]
BONUS_CONTROLS += ["agelt35", "agegt54", "durable", "lusd", "husd"]

# Boosting estimates and their standard errors. Where there are two, the first is from DoubleML's
# pension example; the rest are from the lecture slides in the DMLonGitHub repository.
PUBLISHED = {
    "401(k) average effect": [(8_048, 1_182), (8_405, 1_193)],
    "401(k) partially linear effect": [(8_700, 1_360), (8_612, 1_338)],
    "401(k) local effect": [(11_861, 1_619), (11_133, 1_661)],
    "Pennsylvania average effect": [(-0.077, 0.036)],
    "Pennsylvania partially linear effect": [(-0.074, 0.035)],
}


@dataclass(frozen=True)
class Check:
    name: str
    value: float
    reference: float
    tolerance: float
    std_error: float = np.nan

    @property
    def holds(self) -> bool:
        return bool(abs(self.value - self.reference) <= self.tolerance)


def fit(table: pd.DataFrame, loss: Any, target: Any, features: Sequence[str], **more: Any) -> Any:
    model = bd.AutoDML(
        loss=loss, target=target, features=features, n_jobs=1, progress=False, **more
    )
    return model.fit(table)


def answer(model: Any) -> tuple[float, float]:
    row = model.summary().iloc[0]
    return row["estimate"], row["std_error"]


def average_effect(
    table: pd.DataFrame, outcome: str, treatment: str, controls: Sequence[str], **more: Any
) -> tuple[float, float]:
    loss, target = bd.losses.SquaredError(outcome), bd.targets.Effect(treatment)
    return answer(fit(table, loss, target, controls, **more))


def partially_linear(
    table: pd.DataFrame, outcome: str, treatment: str, controls: Sequence[str]
) -> tuple[float, float]:
    loss = bd.losses.RLearner(outcome, treatment, controls=controls)
    return answer(fit(table, loss, bd.targets.Mean(), []))


def against_published(name: str, estimate: float, std_error: float) -> Check:
    nearest, its_error = min(PUBLISHED[name], key=lambda each: abs(estimate - each[0]) / each[1])
    return Check(name, estimate, nearest, 0.6 * its_error, std_error)


def nhefs(folder: Path) -> Iterator[Check]:
    table = pd.read_csv(folder / "nhefs_complete.csv")

    def gain(outcome: pd.Series) -> tuple[float, float]:
        return average_effect(table.assign(gain=outcome), "gain", "qsmk", NHEFS_CONTROLS)

    kilograms = table["wt82_71"]
    estimate, error = gain(kilograms)
    yield Check("NHEFS weight gain", estimate, 3.44, 0.3, error)
    yield Check("NHEFS, outcome times 1e-7", gain(kilograms * 1e-7)[0] * 1e7, estimate, error / 100)
    yield Check("NHEFS, outcome plus 1e8", gain(kilograms + 1e8)[0], estimate, error / 100)


def unemployment(folder: Path) -> Iterator[Check]:
    table = pd.read_csv(folder / "unempdur.csv")
    # Despite their names, these three mark exits to work.
    table["exit"] = table[["censor1", "censor2", "censor3"]].max(axis=1)
    features = ["age", "ui", "reprate", "disrate", "logwage", "tenure"]
    model = fit(table, bd.losses.BetaGeometric("spell", "exit"), bd.targets.Survival(12), features)
    backtest = bd.backtest(model, table, cutoff=6, horizons=[12, 18])
    print(backtest.to_string(index=False, float_format="%.3f"))
    row = backtest.iloc[0]
    yield Check("jobless at period 12, from 6 periods", row["forecast"], row["observed"], 0.025)


def fader_hardie(folder: Path) -> Iterator[Check]:
    years = 7
    series = pd.read_csv(folder / "fader_hardie_2007.csv")
    for segment, shapes in (("high_end", (0.668, 3.806)), ("regular", (0.704, 1.182))):
        # Per cent to one decimal are whole customers in a cohort of a thousand.
        retained = np.round(10 * series[segment].to_numpy()[: years + 1]).astype(int)
        cohort = pd.DataFrame(
            {
                "year": [*range(1, years + 1), years],
                "left": [1] * years + [0],
                "customers": [*-np.diff(retained), retained[-1]],
            }
        )
        loss, target = bd.losses.BetaGeometric("year", "left"), bd.targets.Survival(12)
        model = fit(cohort, loss, target, [], counts="customers", n_folds=1)
        fitted = model.predict(cohort, raw=True).iloc[0]
        for name, published in zip(("alpha", "beta"), shapes, strict=True):
            value = np.exp(fitted[f"log_{name}"])
            yield Check(f"Fader-Hardie {segment} {name}", value, published, 0.0005)


def pension(folder: Path) -> Iterator[Check]:
    table = pd.read_csv(folder / "sipp1991_401k.csv")
    question = (table, "net_tfa", "e401", PENSION_CONTROLS)
    by_seed = np.array([average_effect(*question, random_state=seed) for seed in range(N_SEEDS)])
    yield against_published("401(k) average effect", *by_seed[0])
    spread = by_seed[:, 0].std(ddof=1) / by_seed[:, 1].mean()
    yield Check(f"401(k) SD over {N_SEEDS} seeds, in standard errors", spread, 0, 0.15)
    yield against_published("401(k) partially linear effect", *partially_linear(*question))
    local = fit(table, *local_effect("net_tfa", "p401", "e401"), PENSION_CONTROLS)
    yield against_published("401(k) local effect", *answer(local))


def pennsylvania(folder: Path) -> Iterator[Check]:
    table = pd.read_csv(folder / "penn_jae.csv").query("tg in [0, 4]")
    table = table.assign(
        bonus=table["tg"] == 4, log_weeks=np.log(table["inuidur1"]), dep=table["dep"].astype(str)
    )
    question = (table, "log_weeks", "bonus", BONUS_CONTROLS)
    yield against_published("Pennsylvania average effect", *average_effect(*question))
    yield against_published("Pennsylvania partially linear effect", *partially_linear(*question))


def ihdp(folder: Path) -> Iterator[Check]:
    replications = pd.read_csv(folder / "ihdp_50.csv.gz").groupby("rep")
    errors = pd.Series(
        average_effect(table, "y", "treatment", feature_names(25))[0]
        - (table["mu1"] - table["mu0"]).mean()
        for _, table in tqdm(replications, leave=False, disable=None)
    ).abs()
    # The limit is Dragonnet's figure over 1,000 replications, so only roughly comparable.
    yield Check("IHDP mean absolute error", errors.mean(skipna=False), 0, 0.146, errors.sem())


STUDIES = {
    study.__name__: study
    for study in (nhefs, unemployment, fader_hardie, pension, pennsylvania, ihdp)
}


def checks_of(study: str, folder: Path) -> Iterator[Check]:
    try:
        yield from STUDIES[study](folder)
    except Exception as error:
        yield Check(f"{study} failed with {type(error).__name__}: {error}", np.nan, np.nan, np.nan)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    parser.add_argument("--only", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--output", type=Path, default=Path("output/public_data"))
    options = parser.parse_args()

    rows = []
    for study in options.only:
        for check in checks_of(study, options.data):
            error = "" if np.isnan(check.std_error) else f" ({check.std_error:.4g})"
            limit = f"within {check.tolerance:.3g} of {check.reference:.5g}"
            verdict(check.name, check.holds, f"{check.value:.5g}{error}, to be {limit}")
            rows.append(asdict(check) | {"holds": check.holds})
    options.output.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(rows).to_csv(options.output / "summary.csv", index=False, float_format="%.6g")


if __name__ == "__main__":
    main()
