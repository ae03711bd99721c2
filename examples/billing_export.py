"""A billing export as an analyst would get it, from customers whose true retention is known.

    python -m examples.billing_export customers.csv

Monthly customers each have their own chance of leaving, and cancel on any day. Annual customers
leave only on an anniversary. The annual plan gains ground, so later cohorts stay longer.
``Price`` is for one month on both plans.
"""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd
from scipy import stats

FIRST_DAY, AS_OF = pd.Timestamp("2022-01-01"), pd.Timestamp("2025-06-30")
MONTHLY = {"$9.99": (1.0, 9.0), "$19.99": (1.0, 14.0)}
"""For each price, the beta distribution of a customer's chance of leaving in a month."""
ANNUAL = {"$7.99": 0.35, "$15.99": 0.25}
"""For each price, the chance of not renewing."""


def billing_export(n_customers: int = 4000, *, seed: int = 0) -> pd.DataFrame:
    """Every cell is text, as in the file. A blank ``Cancel Date`` is a current customer."""
    random = np.random.default_rng(seed)
    n_days = (AS_OF - FIRST_DAY).days + 1
    day = np.sort(random.integers(n_days, size=n_customers))
    signup = FIRST_DAY + pd.to_timedelta(day, unit="D")
    is_annual = random.random(n_customers) < 0.2 + 0.3 * day / n_days
    tier = (random.random(n_customers) < 0.35).astype(int)

    alpha, beta = np.array(list(MONTHLY.values()))[tier].T
    months = np.where(
        is_annual,
        12 * random.geometric(np.array(list(ANNUAL.values()))[tier]),
        random.geometric(random.beta(alpha, beta)),
    )
    # Any lifetime past the end of the data looks the same, and a calendar cannot hold them all.
    paid_until = pd.DatetimeIndex(
        [at + pd.DateOffset(months=min(n, 120)) for at, n in zip(signup, months, strict=True)]
    )
    days_early = np.where(is_annual, 0, random.integers(28, size=n_customers))
    cancel = paid_until - pd.to_timedelta(days_early, unit="D")
    return pd.DataFrame(
        {
            "Customer ID": [f"{number:07d}" for number in range(1, n_customers + 1)],
            "Signup Date": signup.strftime("%Y-%m-%d"),
            "Cancel Date": np.where(cancel <= AS_OF, cancel.strftime("%Y-%m-%d"), ""),
            "Plan": np.where(is_annual, "annual", "monthly"),
            "Price": np.where(is_annual, np.array([*ANNUAL])[tier], np.array([*MONTHLY])[tier]),
        }
    )


def true_retention(export: pd.DataFrame, months: int) -> pd.Series:
    """Each customer's chance, at signup, of staying past so many months."""
    chances = {price: (1 - leave) ** (months // 12) for price, leave in ANNUAL.items()}
    chances |= {price: stats.betanbinom.sf(months - 1, 1, *ab) for price, ab in MONTHLY.items()}
    return export["Price"].map(chances)


def true_lifetime_value(export: pd.DataFrame, discount_rate: float, horizon: int) -> pd.Series:
    """Each customer's expected payments in the first ``horizon`` months, discounted to signup."""
    payments = sum(true_retention(export, t) / (1 + discount_rate) ** t for t in range(horizon))
    return export["Price"].str.removeprefix("$").astype(float) * payments


def main() -> None:
    parser = argparse.ArgumentParser(description="Write a simulated billing export.")
    parser.add_argument("path", metavar="FILE.csv")
    parser.add_argument("--customers", type=int, default=4000, help="default: 4000")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    options = parser.parse_args()
    export = billing_export(options.customers, seed=options.seed)
    export.to_csv(options.path, index=False)

    truth = {f"retention at {months} months": true_retention(export, months) for months in (12, 24)}
    truth["36-month value at 1% a month"] = true_lifetime_value(export, 0.01, 36)
    print(f"Wrote {len(export):,} customers, as of {AS_OF:%Y-%m-%d}. The true values are:")
    print(pd.DataFrame(truth).groupby(export["Plan"]).mean().round(3).T.to_string())


if __name__ == "__main__":
    main()
