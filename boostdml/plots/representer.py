"""How the held-out Riesz representer is spread over the rows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from boostdml.inference.result import Result
from boostdml.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 50


def plot_representer(result: Result, target: str | None, ax: Axes | None) -> Axes:
    (name,) = canvas.chosen([result.names[0] if target is None else target], result.names, "target")
    rows = result._rows()
    values = np.asarray(rows.representer[:, result.names.index(name)])
    low, high = values.min(), values.max()
    # A constant representer varies only by rounding, which no set of bins can split.
    margin = 0.0 if high - low > 1e-6 * abs(high) else 0.05 * abs(high) or 0.5
    edges = np.linspace(low - margin, high + margin, _BINS + 1)
    ax = canvas.axes_or_new(ax, (canvas.SIZE[0], 3.2))
    entries = []
    for number, (output, column) in enumerate(zip(rows.outputs, values.T, strict=True)):
        counts = np.histogram(column, edges)[0]
        entries.append((ax.stairs(counts, edges, fill=True, alpha=0.6, color=f"C{number}"), output))
    # On a linear scale the few extreme rows, which matter most, would not show.
    ax.set(yscale="log", ylabel="Rows", xlabel="Held-out representer")
    ax.set_ylim(0.7, max(ax.get_ylim()[1], 10))
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.tick_params(axis="y", which="minor", labelleft=False)
    ax.set_title(canvas.fitted(ax, name, 64), fontsize="medium", **canvas.PLAIN)
    if len(entries) > 1:
        canvas.add_legend(ax, entries)
    return ax
