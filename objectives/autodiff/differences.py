"""Checks of a row-wise function by finite differences, in whatever units it has.

No one step suits all units, so each check tries a ladder of steps.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from objectives.validation import Array

CHECKED_ROWS = 2000
PROBED_ROWS = 7
_JUMPS = 0.05
"""The share of a change that may come in jumps: a clipped probability jumps in a few rows."""
_TOLERANCE = 1e-3
_ROUNDING = 100 * np.finfo(float).eps
# Outward from the usual step, so that a function in ordinary units needs only the first.
_LADDER = 1e-6 * 30.0 ** np.array(sorted(range(-11, 16), key=abs))


def require_finite(terms: Array, raw: Array, what: str, fix: str) -> None:
    if np.isfinite(terms).all():
        return
    rows = np.flatnonzero(~np.isfinite(terms).reshape(len(terms), -1).all(axis=1))
    raise ValueError(
        f"{what} is not finite in {len(rows)} of {len(terms)} rows "
        f"(first: row {rows[0]}, at theta = {raw[rows[0]]}); {fix}"
    )


@np.errstate(all="ignore")
def require_separate_rows(function: Callable[[Array], Array], raw: Array, what: str) -> None:
    """Move half of the rows, and then the other half: the rows that stay must not change."""
    rng = np.random.default_rng(0)
    values = function(raw)
    half = rng.permutation(len(raw)) % 2 == 0
    shift = _size(raw) * rng.uniform(0.5, 1, raw.shape)
    for moved in (half, ~half)[: len(raw)]:
        for step in (1e-3, 1e3, 1e9, 1e15):
            change = np.abs(function(raw + step * shift * moved[:, None]) - values)
            own = np.mean(change[moved & np.isfinite(change)].tolist() or 0.0)
            mixed = ~moved & ~(change <= 1e-9 * own + 1e3 * _ROUNDING * np.abs(values))
            if mixed.any():
                raise ValueError(
                    f"{what} mixes rows: row {np.flatnonzero(mixed)[0]} changed when only other "
                    "rows' theta did; use each row's own theta alone, with no mean, sum or sort "
                    "over rows (a sum over outputs needs axis=1)"
                )
            if own > 1e-7 * np.abs(values).mean():
                break


def require_slopes(
    function: Callable[[Array], Array],
    raw: Array,
    slopes: Array,
    what: str,
    fix: str,
    *,
    labels: Array | None = None,
) -> None:
    """Raise unless ``slopes``, ``(rows, outputs)``, is the derivative of ``function``.

    ``labels`` are the rows' numbers for the message, if they were taken from a larger table.
    """
    rows = np.sort(np.random.default_rng(0).permutation(len(raw))[:CHECKED_ROWS])
    values = function(raw)[rows]
    for output in range(raw.shape[1]):
        claimed = slopes[rows, output]
        wrong, found = _contradicted(function, raw, output, rows, values, claimed)
        if wrong.any():
            first = np.flatnonzero(wrong)[0]
            row = rows[first] if labels is None else labels[rows[first]]
            raise ValueError(
                f"{what} disagrees with finite differences in {wrong.sum()} of {len(rows)} rows "
                f"checked (first: row {row}, output {output}, {claimed[first]:.6g} "
                f"against {found[first]:.6g}); {fix}"
            )


@np.errstate(all="ignore")
def has_jumps(gradient: Callable[[Array], Array], start: Array, end: Array) -> bool:
    """Whether much of the gradient's change from ``start`` to ``end`` happens in jumps.

    Each row's path is halved again and again, keeping the half with the larger change. A smooth
    gradient's change then vanishes, and a jump stays.
    """
    path = np.where(np.abs(end - start) > 1e3 * _ROUNDING * np.abs(start), end - start, 0)

    def slope(position: Array) -> Array:
        return (gradient(start + position[:, None] * path) * path).sum(axis=1)

    position = np.zeros(len(start))
    before, after = slope(position), slope(position + 1)
    total = np.nansum(np.abs(after - before))
    for width in 0.5 ** np.arange(1, 25):
        middle = slope(position + width)
        later = np.abs(after - middle) > np.abs(middle - before)
        position += width * later
        before, after = np.where(later, middle, before), np.where(later, after, middle)
    return bool(np.nansum(np.abs(after - before)) > _JUMPS * total > 0)


def _size(raw: Array) -> Array:
    size = np.abs(raw).mean(axis=0)
    return np.where(size > 0, size, 1.0)


@np.errstate(all="ignore")
def _contradicted(
    function: Callable[[Array], Array],
    raw: Array,
    output: int,
    rows: Array,
    values: Array,
    claimed: Array,
) -> tuple[Array, Array]:
    """The rows where differences settle on another slope than the claimed one, and that slope."""

    def one_sided(step: float) -> tuple[Array, Array]:
        moved = raw.copy()
        moved[:, output] += step
        taken, there = (moved[:, output] - raw[:, output])[rows], function(moved)[rows]
        return (there - values) / taken, _ROUNDING * (abs(there) + abs(values)) / abs(taken)

    allowed = _TOLERANCE * (np.abs(claimed) + 0.01 * np.median(np.abs(claimed)))
    gap = np.full(len(rows), np.inf)
    rungs = {}
    for step in _LADDER * _size(raw)[output]:
        (right, right_noise), (left, left_noise) = one_sided(step), one_sided(-step)
        rungs[step] = left, right, left_noise + right_noise
        gap = np.fmin(gap, np.abs((left + right) / 2 - claimed) + left_noise + right_noise)
        if (gap <= allowed).all():
            return np.zeros(len(rows), dtype=bool), claimed

    left, right, noise = np.stack([rungs[step] for step in sorted(rungs)], axis=1)
    central = (left + right) / 2
    # The smallest step that rises above rounding error, and that the next step confirms.
    steady = np.abs(np.diff(central, axis=0)) + noise[:-1] < _TOLERANCE * np.abs(central[:-1])
    rung = steady.argmax(axis=0), np.arange(len(rows))
    allowed = allowed + 2 * _TOLERANCE * np.abs(central[rung])
    # At a kink, any slope between those of its two sides is right.
    lowest, highest = np.minimum(left, right)[rung], np.maximum(left, right)[rung]
    between = (claimed >= lowest - allowed) & (claimed <= highest + allowed)
    return steady.any(axis=0) & (gap > allowed) & ~between, central[rung]
