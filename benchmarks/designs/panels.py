"""Products, firms and shops whose levels drive both the treatment and the outcome."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from examples.populations import Array, draw_binary

Layout = Callable[[np.random.Generator, int], dict[str, Array]]
"""Each row's number in each column of ids. The first column is the main one."""

PRICE_NOISE = 0.5
TRUTH_ROWS = 2_000_000
MEANS = {
    "amount": lambda index: index,
    "event": lambda index: expit(0.5 * index - 0.5),
    "count": lambda index: np.exp(0.25 * index),
}


def balanced(name: str, each: int, random: np.random.Generator, rows: int) -> dict[str, Array]:
    return {name: np.arange(rows) // each}


def firms_by_year(random: np.random.Generator, rows: int) -> dict[str, Array]:
    return {"firm": np.arange(rows) // 8, "year": np.arange(rows) % 8}


def _uneven(random: np.random.Generator, rows: int, levels: int, spread: float) -> Array:
    shares = random.lognormal(0, spread, levels)
    return random.choice(levels, rows, p=shares / shares.sum())


def shops_by_product(random: np.random.Generator, rows: int) -> dict[str, Array]:
    """Most shops sell from one stretch of the range, so the two columns are related."""
    shop, product = _uneven(random, rows, 200, 0.7), _uneven(random, rows, 120, 0.7)
    nearby = (shop + random.integers(15, size=rows)) % 120
    return {"shop": shop, "product": np.where(random.random(rows) < 0.6, nearby, product)}


def uneven_sellers(random: np.random.Generator, rows: int) -> dict[str, Array]:
    """About a quarter of the sellers have one row, and the largest has over a hundred."""
    return {"seller": _uneven(random, rows, rows // 5, 1.5)}


@dataclass(frozen=True)
class Panel:
    layout: Layout
    rows: int
    is_price: bool = True
    """Otherwise the treatment is 0 or 1."""
    clusters: str | None = None
    """This column and the year hold integers. Other ids are text."""
    outcome: str = "amount"
    varying: bool = False
    """Whether the effect varies, with a feature and between groups."""

    @property
    def id_columns(self) -> list[str]:
        return list(self.layout(np.random.default_rng(0), self.rows))

    @property
    def features(self) -> list[str]:
        return [*self.id_columns, "x1", "x2"]

    def _laws(
        self, random: np.random.Generator, ids: dict[str, Array]
    ) -> tuple[Array, Array, Array, Callable[[Array | float], Array]]:
        """The features, the treatment, its variance given the rest, and the outcome's mean."""
        main, *others = ids.values()
        own, slope = random.normal(size=(2, main.max() + 1))[:, main]
        level = own + sum(0.5 * random.normal(size=each.max() + 1)[each] for each in others)
        x = random.normal(size=(2, len(main)))
        x[1] += 0.5 * own
        push = level + 0.3 * x[0] - 0.3
        if self.is_price:
            treatment = push + PRICE_NOISE * random.normal(size=len(main))
            variance = np.full(len(main), PRICE_NOISE**2)
        else:
            treatment, variance = draw_binary(random, expit(push)), expit(push) * expit(-push)
        effect = 1 + self.varying * (0.5 * x[0] + 0.3 * own + 0.4 * slope)
        effect *= -1 if self.is_price else 1
        baseline = 2 * level + np.sin(2 * x[0]) + 0.5 * x[1]
        return x, treatment, variance, lambda a: MEANS[self.outcome](baseline + effect * a)

    def draw(self, random: np.random.Generator, rows: int) -> pd.DataFrame:
        ids = self.layout(random, rows)
        x, treatment, _, mean = self._laws(random, ids)
        draw = {"amount": random.normal, "event": partial(draw_binary, random)}
        y = draw.get(self.outcome, random.poisson)(mean(treatment))
        table = pd.DataFrame(ids).assign(x1=x[0], x2=x[1], a=treatment, y=y)
        for name in ids:
            is_number = name in (self.clusters, "year")
            table[name] = 2000 + table[name] if is_number else name + table[name].astype(str)
        return table

    def truths(self, *, by_overlap: bool = False) -> dict[str, float]:
        """Over all groups that might be drawn, so a design whose effect varies needs clusters."""
        if self.outcome == "amount" and not self.varying:
            return {"effect": -1.0 if self.is_price else 1.0}
        ids = dict.fromkeys(self.id_columns, np.arange(TRUTH_ROWS))
        _, treatment, variance, mean = self._laws(np.random.default_rng(0), ids)
        if self.is_price:
            step = np.mean(np.abs(treatment - treatment.mean())) / 8
            effects = (mean(treatment + step) - mean(treatment - step)) / (2 * step)
        else:
            effects = mean(1) - mean(0)
        return {"effect": float(np.average(effects, weights=variance if by_overlap else None))}


def right_form(table: pd.DataFrame) -> Array:
    """The terms through which the features act on the outcome."""
    return np.column_stack([np.sin(2 * table["x1"]), table["x2"]])


def _for_both_treatments(panels: dict[str, Panel]) -> dict[str, Panel]:
    return {
        f"{name}_{treatment}": replace(panel, is_price=treatment == "price")
        for name, panel in panels.items()
        for treatment in ("price", "binary")
    }


_STORES = Panel(partial(balanced, "store", 10), 2_500, clusters="store")
MAIN = _for_both_treatments(
    {
        "products": Panel(partial(balanced, "product", 5), 2_000),
        "firms": Panel(firms_by_year, 2_000, clusters="firm"),
    }
)
UNTUNED = _for_both_treatments(
    {
        "shops": Panel(shops_by_product, 3_000),
        "uneven": Panel(uneven_sellers, 2_500),
        "varying": replace(_STORES, varying=True),
        "events": replace(_STORES, outcome="event"),
        "counts": replace(_STORES, outcome="count"),
    }
)
