"""Axes to draw on, and labels that show a user's text as it is."""

from __future__ import annotations

import textwrap
import unicodedata
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from boostdml.data.table import nearest
from boostdml.errors import how_to_install
from boostdml.inference.units import Unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keywords for any text that holds a user's names, in which ``$`` would start a formula."""
SIZE = (7.5, 4.2)
GREY = "0.35"
LABEL_WIDTHS = (42, 16)
"""The characters in a line of a row's label: usually, and on a phone."""
_ACROSS = 3
_NARROW = 5.0
"""In inches. A figure that is less wide is for a phone."""


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        message = f"plots need matplotlib; {how_to_install('plot')}"
        raise ModuleNotFoundError(message, name="matplotlib") from error


def axes_or_new(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    return panels_or_new(None, 1, size)[0] if ax is None else ax


def panels_or_new(ax: Any, count: int, size: tuple[float, float] = SIZE) -> np.ndarray:
    """A flat array of ``count`` axes."""
    if ax is None:
        require_matplotlib()
        from matplotlib import pyplot

        return panels_in(pyplot.figure(layout="constrained"), count, size)
    given = np.ravel(ax)
    if len(given) < count:
        raise ValueError(f"this plot has {count} panels, but ax holds {len(given)}; choose fewer")
    return given[:count]


def panels_in(figure: Any, count: int, size: tuple[float, float] = SIZE) -> np.ndarray:
    across = 2 if count == 4 else min(count, _ACROSS)
    down = -(-count // across)
    figure.set_size_inches(size if count == 1 else (9.0, 2.8 * down))
    figure.get_layout_engine().set(wspace=0.05, hspace=0.07)
    panels = np.array([figure.add_subplot(down, across, at + 1) for at in range(count)])
    for each in panels:
        each.spines[["top", "right"]].set_visible(False)
    return panels


def divided(ax: Axes, heights: Sequence[float]) -> list[Axes]:
    """Panels one above another in the room of ``ax``, which becomes the first."""
    if len(heights) == 1:
        return [ax]
    figure: Any = ax.figure
    box = ax.get_position()
    whole = figure.add_gridspec(left=box.x0, right=box.x1, bottom=box.y0, top=box.y1)[0]
    gap = None if ax.get_figure().get_layout_engine() else 0.7  # type: ignore[union-attr]
    grid = (ax.get_subplotspec() or whole).subgridspec(
        len(heights), 1, height_ratios=heights, hspace=gap
    )
    ax.set_subplotspec(grid[0])
    others = [figure.add_subplot(grid[at]) for at in range(1, len(heights))]
    for each in others:
        each.spines[["top", "right"]].set_visible(ax.spines["top"].get_visible())
    return [ax, *others]


def is_narrow(ax: Axes) -> bool:
    return bool(ax.figure.bbox.width / ax.figure.dpi < _NARROW)


def label_width(ax: Axes) -> int:
    return LABEL_WIDTHS[is_narrow(ax)]


def fitted(ax: Axes, text: object, width: int = 70) -> str:
    """Wrapped at ``width`` characters, or in a narrow figure, at its share of them."""
    return wrapped(text, width // 2 + 2 if is_narrow(ax) else width)


def show_unit(axis: Any, unit: Unit) -> None:
    """Ticks as a reader would write them: percentages, points, and no offset or exponent."""
    if unit.factor > 1:
        sign = "%" * (unit.kind == "share")
        axis.set_major_formatter(lambda value, _: f"{100 * value:z.6g}{sign}".replace("-", "−"))
    else:
        axis.set_major_formatter(lambda value, _: f"{value:z,.10g}".replace("-", "−"))
    if is_narrow(axis.axes) and axis.axis_name == "x":
        axis.get_major_locator().set_params(nbins=4)


def wrapped(text: object, width: int) -> str:
    """At most three lines, with nothing that an SVG file cannot hold."""
    printable = "".join(each if each.isprintable() else " " for each in str(text))
    # Chinese, Japanese and Korean letters take twice the room.
    wide = sum(unicodedata.east_asian_width(each) in "WF" for each in printable)
    width = max(round(width / (1 + wide / max(len(printable), 1))), 1)
    lines = textwrap.wrap(printable, width, break_on_hyphens=False)
    # Names that differ mostly do so at their end, where the group is.
    return "\n".join(lines if len(lines) <= 3 else [lines[0] + " …", *lines[-2:]])


def add_legend(ax: Axes, entries: Sequence[tuple[Any, str]], place: str = "best") -> None:
    """``place`` is one of matplotlib's, "under" the axes' label, or "below" the whole figure."""
    if not entries:
        return
    # The labels are set afterwards, since a legend drops any that starts with an underscore.
    handles = [handle for handle, _ in entries]
    look: dict[str, Any] = {"loc": place, "edgecolor": "none", "fontsize": "small"}
    owner: Any = ax
    if place == "below":
        owner = ax.figure
        look |= {"loc": "outside lower center", "ncols": 2 if is_narrow(ax) else 3}
    elif place == "under":
        look |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4, "ncols": 2}
    legend = owner.legend(handles, [" "] * len(entries), **look)
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=fitted(ax, label, 45 - 13 * (place == "below")), **PLAIN)


def whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def chosen(given: Any, known: Sequence[Any], what: str) -> list[Any]:
    """One name, a list of names, or None for all that are known."""
    if given is None:
        return list(known)
    names = list(given) if np.ndim(given) else [given]
    if not names:
        raise ValueError(f"name at least one {what}")
    for name in (name for name in names if name not in known):
        raise ValueError(f"there is no {what} {name!r} to plot; {nearest(name, known)}")
    return names


def percent(level: float) -> str:
    return f"{100 * level:g}%"
