"""The free hazard on real spells, and its forecasts past the data, real and simulated.

The data are not distributed with the project. --data names a folder that holds:

  us_life_lapse.csv.gz       Milhaud and Dutang's policies (uslapseagent in CASdatasets)
  unempdur.csv               McCall's jobless spells (UnempDur in the R package Ecdat)
  fader_hardie_2007.csv      year, regular, high_end: per cent retained (the R package foretell)
  Telco-Customer-Churn.csv   IBM's sample of telephone customers
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gamma, norm

import boostdml as bd
from boostdml.targets import Incidence, Survival
from examples.summaries import verdict
from objectives.base import Array

Draw = Callable[[float, float], float]
FAMILIES: dict[str, Callable[[Draw, Array], Array]] = {
    "beta-geometric": lambda u, t: np.cumprod(1 - (a := u(0.3, 2)) / (a + u(3, 25) + t - 1)),
    "constant": lambda u, t: (1 - u(0.01, 0.08)) ** t,
    "falling Weibull": lambda u, t: np.exp(-((t / 25) ** u(0.4, 0.9))),
    "falling to a floor": lambda u, t: np.exp(
        -u(0.01, 0.04) * t + u(0.1, 0.8) * np.expm1(-t / u(1, 5))
    ),
    "three classes": lambda u, t: (
        sum((1 - p) ** t for p in (u(0.15, 0.5), u(0.03, 0.1), u(0, 0.02))) / 3
    ),
    "annual renewals": lambda u, t: np.cumprod(1 - 0.5 / (10 + t) - u(0.1, 0.3) * (t % 12 == 0)),
    "log-normal": lambda u, t: norm.sf((np.log(t) - u(2, 3.5)) / u(0.7, 1.6)),
    "rising Weibull": lambda u, t: np.exp(-((t / 30) ** u(1.2, 2))),
    "Gompertz": lambda u, t: np.exp(-0.015 * np.expm1((g := u(0.01, 0.06)) * t) / g),
    "log-logistic": lambda u, t: 1 / (1 + (t / u(12, 40)) ** u(0.7, 1.8)),
    "gamma": lambda u, t: gamma.sf(t, (k := u(0.5, 2)), scale=30 / k),
    "some never leave": lambda u, t: (c := u(0.2, 0.6)) + (1 - c) * np.exp(-u(0.04, 0.15) * t),
    "quarterly renewals": lambda u, t: np.cumprod(0.99 - u(0.05, 0.15) * (t % 3 == 0) / t**0.3),
    # The tails and their weights were settled without the three below.
    "Weibull, some never leave": lambda u, t: (
        (c := u(0.15, 0.6)) + (1 - c) * np.exp(-((t / u(5, 20)) ** u(0.7, 1.6)))
    ),
    "bounded log-normal": lambda u, t: (
        u(0.2, 0.6) ** norm.cdf((np.log(t) - u(1.5, 2.8)) / u(0.6, 1.2))
    ),
    "Gompertz-Makeham": lambda u, t: np.exp(
        -u(0.003, 0.015) * t - 0.005 * np.expm1((g := u(0.03, 0.09)) * t) / g
    ),
}
"""Survival curves, from a draw of uniform parameters and the periods."""


def series(folder: Path) -> Iterator[tuple[str, pd.DataFrame, list[tuple[int, int]]]]:
    """Each table of counted spells, with its cutoffs and horizons."""

    def spells(time: pd.Series, event: pd.Series) -> pd.DataFrame:
        return pd.DataFrame({"periods": time, "event": event, "count": 1})

    lapse = pd.read_csv(folder / "us_life_lapse.csv.gz")
    years = np.where(lapse.surrender, np.ceil(lapse.duration / 4), lapse.duration // 4)
    yield "lapse", spells(years, lapse.surrender), [(3, 8), (5, 13), (7, 13)]
    shares = pd.read_csv(folder / "fader_hardie_2007.csv").set_index("year")
    for name in shares:
        counts = (10 * shares[[name]].T).round()
        yield name, bd.rows_from_cohorts(counts, list(counts)), [(4, 12), (7, 12)]
    jobless = pd.read_csv(folder / "unempdur.csv")
    found_work = jobless[["censor1", "censor2", "censor3"]].any(axis=1)
    yield "jobless", spells(jobless.spell, found_work), [(6, 12), (6, 18)]
    telco = pd.read_csv(folder / "Telco-Customer-Churn.csv").query("Contract == 'Month-to-month'")
    yield "Telco", spells(telco.tenure, telco.Churn), [(12, 36), (24, 60)]


def real_forecasts(folder: Path) -> None:
    rows = []
    for name, table, pairs in series(folder):
        for loss in (bd.losses.Hazard, bd.losses.BetaGeometric):
            model = bd.AutoDML(loss("periods", "event"), Survival(1), [], counts="count")
            rows += [
                bd.backtest(model, table, cutoff, [horizon]).assign(
                    series=name, cutoff=cutoff, loss=loss.__name__
                )
                for cutoff, horizon in pairs
            ]
    found = pd.concat(rows, ignore_index=True)
    reach = np.hypot((found.ci_high - found.ci_low) / 2, 1.96 * found.observed_std_error)
    found["error"], found["width"] = (
        (found.forecast - found.observed).abs(),
        found.ci_high - found.ci_low,
    )
    found["holds"] = found.error <= reach
    print(found.sort_values("loss", kind="stable").round(3).to_string(index=False))
    means = found.groupby("loss").agg({"error": "mean", "holds": "sum", "width": "mean"})
    print(means.round(3))
    error, holds, width = means.loc["Hazard"]
    evidence = f"{error:.3f}, {holds:.0f} and {width:.3f}"
    claim = "the mean error is at most 0.045, nine intervals hold, and their width is at most 0.18"
    verdict(claim, error <= 0.045 and holds >= 9 and width <= 0.18, evidence)


def aalen_johansen(
    time: Array, cause: Array, which: str | None, horizon: int
) -> tuple[float, float]:
    """One cause's incidence, or with None that of any, and its error by the delta method."""
    left = cause != "in-force"
    times, at = np.unique(time[left & (time <= horizon)], return_inverse=True)
    at_risk = len(time) - np.searchsorted(np.sort(time), times)
    own = (left if which is None else cause == which)[left & (time <= horizon)]
    hazard, own_hazard = np.bincount(at) / at_risk, np.bincount(at, own) / at_risk
    before = np.append(1, np.cumprod(1 - hazard))[:-1]
    incidence = np.cumsum(before * own_hazard)
    later = (incidence[-1] - incidence) / (1 - hazard)
    variance = later**2 * hazard * (1 - hazard) + before**2 * own_hazard * (1 - own_hazard)
    variance -= 2 * later * before * own_hazard * (1 - hazard)
    return incidence[-1], np.sqrt(np.sum(variance / at_risk))


def agreement(folder: Path) -> None:
    table, horizons = pd.read_csv(folder / "us_life_lapse.csv.gz"), [1, 4, 12, 20, 32, 44, 52, 58]
    loss = bd.losses.Hazard("duration", "termination.cause", censored="in-force")
    time, cause = table.duration.to_numpy(), table["termination.cause"].to_numpy(str)
    for which in (None, "surrender", "death", "other"):
        target = 1 - Survival(horizons) if which is None else Incidence(horizons, which)
        found = bd.AutoDML(loss, target, []).fit(table).summary()
        value, error = np.transpose([aalen_johansen(time, cause, which, h) for h in horizons])
        gap, ratio = (abs(found.estimate - value) / error).max(), found.std_error / error
        verdict(
            f"{which or 'any cause'}: within 0.25 errors of Aalen-Johansen, and 10% of them",
            gap < 0.25 and abs(ratio - 1).max() < 0.1,
            f"at most {gap:.3f}; ratios of {ratio.min():.3f} to {ratio.max():.3f}",
        )


def simulated_forecasts(replications: int) -> None:
    """From 6, 12 or 24 periods (18 or 30 with renewals) to two or three times as far."""
    rows = []
    for number, (name, family) in enumerate(FAMILIES.items()):
        for replication in range(replications):
            random = np.random.default_rng([number, replication])
            seen = random.choice([18, 30] if "annual" in name else [6, 12, 24])
            horizon = seen * random.choice([2, 3])
            curve = family(random.uniform, np.arange(1.0, horizon + 1))
            life = 1 + np.sum(curve > random.random((5_000, 1)), axis=1)
            table = pd.DataFrame({"time": life.clip(max=seen), "event": life <= seen})
            table = table.value_counts().reset_index()
            for loss in (bd.losses.Hazard, bd.losses.BetaGeometric):
                model = bd.AutoDML(loss("time", "event"), Survival(horizon), [], counts="count")
                found = model.fit(table).summary().iloc[0]
                rows.append(
                    {
                        "family": name,
                        "loss": loss.__name__,
                        "error": abs(found.estimate - curve[-1]),
                    }
                    | {"covers": found.ci_low <= curve[-1] <= found.ci_high}
                    | {"width": found.ci_high - found.ci_low}
                )
    print(
        pd.DataFrame(rows)
        .groupby(["family", "loss"], sort=False)
        .mean()
        .unstack()
        .round(3)
        .to_string()
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, help="without it, only the simulation is run")
    parser.add_argument("--replications", type=int, default=60)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bd.InferenceWarning)
    if options.data is not None:
        agreement(options.data)
        real_forecasts(options.data)
    if options.replications:
        simulated_forecasts(options.replications)


if __name__ == "__main__":
    main()
