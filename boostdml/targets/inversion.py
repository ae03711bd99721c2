"""From a debiased distribution function to its quantiles, with their errors.

An interval is Woodruff's (1952): that of the share below the quantile, read back through the
distribution function. That needs no density, and so it holds beside ties and gaps. The standard
error, which a contrast of quantiles uses, is wide enough for the longer side.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from boostdml.data.sample import Sample
from boostdml.targets.linearized import CRITICAL_VALUES, REFINED, Linearized, Standing, chain
from objectives.base import Array

_WINDOW = 1.96
"""In standard errors of the share, on each side."""
_WIDE_WINDOW = 3.0
"""About the reach of a simultaneous band, which must see a jump that lies so near."""
_LOPSIDED = 1.5
"""Without ties or gaps, chance seldom makes one side of a window so much steeper than the whole."""
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Shares:
    """A distribution function."""

    values: Array
    """The outcomes at which it may step, in order."""
    below: Array
    """The share at or below each, ``(methods, values)``. Noise may make it fall here and there."""
    at: Callable[[Array], Linearized]
    """Gives those shares, with their influence values, at some positions among the values."""
    blur: Array | None = None
    """How far each value may be misplaced, where the curve was interpolated."""
    beyond: str = ""
    """If the values end before the distribution does, why a later quantile has no interval."""


def interpolated(shape: Array, knots: Array, at_knots: Array) -> Array:
    """From zero through each row of ``at_knots``, moving between the knots as ``shape`` rises."""
    ends = np.append(0, shape[knots])
    return np.array([np.interp(shape, ends, np.append(0, each)) for each in at_knots])


def knots_of(shape: Array, marks: Array) -> Array:
    """Where a rising curve passes each mark, and just before wherever it passes it in a leap."""
    if len(shape) <= len(marks):
        return np.arange(len(shape))
    passing = np.searchsorted(shape, marks).clip(max=len(shape) - 1)
    leaps = np.flatnonzero(np.diff(shape) > 0.5 / len(marks))
    return np.unique(np.concatenate([passing, leaps, leaps + 1, [len(shape) - 1]]))


def quantiles_of(shares: Shares, levels: Array, sample: Sample) -> tuple[Linearized, Array]:
    """Each is the least value with so large a share at or below it.

    Returns too how many independent rows would give each the same error.
    """
    # Sorting is the nearest rising curve, so quantiles cannot cross (Chernozhukov et al., 2010).
    rising, values = np.sort(shares.below.clip(0, 1), axis=1), shares.values

    def position(level: Array, method: int = REFINED) -> Array:
        found = np.searchsorted(rising[method], np.maximum(level - _ROUNDING, _ROUNDING))
        return found.clip(max=len(values) - 1)

    middle, curve = position(levels), rising[REFINED]
    # Within a tie, what is in doubt is the share at its nearer end, unless that is 0 or 1.
    before = (middle - 1).clip(min=0)
    is_nearer = (levels - curve[before] < curve[middle] - levels) & (curve[before] > _ROUNDING)
    nearest = np.where(is_nearer | (curve[middle] > 1 - _ROUNDING), before, middle)
    found = shares.at(nearest)
    variance = np.diag(sample.covariance_of_mean(found.influence[REFINED]))
    error = np.sqrt(variance + found.doubt_variance)
    # As in Wilson's interval, the error that counts is that of a share equal to the level.
    seen = (curve * (1 - curve))[nearest]
    reach = error * np.sqrt(levels * (1 - levels) / np.where(seen > 0, seen, np.inf))

    def sides(window: float) -> Array:
        """How far the quantile moves down and up, for each standard error."""
        ends = [position(levels + side * window * reach) for side in (-1, 1)]
        if window > _WINDOW:
            # The far end of any tail is steep, with no jump.
            ends = np.clip(ends, position(levels / 4), position(1 - (1 - levels) / 4)).tolist()
        return np.abs(values[ends] - values[middle]) / window

    usual = sides(_WINDOW).mean(axis=0)
    steepest = np.max([sides(_WINDOW), sides(_WIDE_WINDOW)], axis=(0, 1))
    needed = np.where(steepest > _LOPSIDED * usual, steepest, usual)
    low, high = (position(levels + side * _WINDOW * reach) for side in (-1, 1))
    windows = (values[start : end + 1] for start, end in zip(low, high, strict=True))
    step = np.array([np.diff(each).max(initial=0) for each in windows])
    # A jump is no smooth function of the rows, so it must not cancel between two arms.
    blur = 0.0 if shares.blur is None else shares.blur[middle]
    jumps = np.sqrt(needed**2 - usual**2 + (step / (2 * _WINDOW)) ** 2 + blur**2)

    value = np.array([values[position(levels, at)] for at in range(len(rising))], dtype=float)
    found = chain(value, (-usual / np.where(error > 0, error, np.inf), found))
    own = {
        f"jump {at} of means {[*found.sources]}": np.broadcast_to(each, value.shape)
        for at, each in enumerate(np.diag(jumps))
    }
    is_open = levels + _WINDOW * reach > curve[-1] + _ROUNDING
    lacks = (Standing(no_interval=shares.beyond * int(each)) for each in is_open)
    standing = tuple(map(Standing.of_all, zip(found.standing, lacks, strict=True)))
    people = np.divide(seen, variance, out=np.full(len(seen), np.inf), where=variance * seen > 0)
    signed = np.multiply.outer([-1, 1], CRITICAL_VALUES)[:, :, None]
    reached = [position(levels + signed * reach, at) for at in range(len(rising))]
    ends = np.stack([values[each] + np.sign(signed) * blur for each in reached], axis=2)
    ends = ends.clip(values[0], values[-1])
    quantiles = replace(found, doubt=found.doubt | own, standing=standing, magnitude=0.0, ends=ends)
    return quantiles, people
