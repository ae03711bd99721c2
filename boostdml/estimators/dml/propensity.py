"""A first guess at the size of a representer, where a target sets a column to a few levels.

There the representer is an inverse chance times something tame. The logistic loss learns that
chance with far less noise than the Riesz loss would, which is left to learn the rest.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

import objectives
from boostdml.data.sums import gather, in_step, total, weighted_mean
from boostdml.estimators.dml.doses import Dose
from boostdml.estimators.view import View
from boostdml.learners.engine import CrossFit, Engine
from boostdml.learners.linear.basis import Basis
from boostdml.learners.smooth.start import Hints
from boostdml.learners.structure import Structure
from boostdml.learners.within import overlap_floor
from boostdml.notes import Notes
from objectives.base import Array, Objective

_MOST_LEVELS = 4
_FEWEST_AT_LEVEL = 10


class Size(NamedTuple):
    """A positive function of the points or of the rows."""

    values: Array
    free_coefficients: float = 0.0
    is_known: bool = False
    """Whether it comes from an experiment's own chances, and so needs no guard against errors."""
    cap: float = np.inf
    """A cap on the representer, in multiples of its root mean square."""
    is_complete: bool = False
    """Whether, were it right, the representer would be it times a constant at each level."""


@dataclass
class Propensities:
    """Each level's chance is learned once for a split, whichever targets ask for it."""

    engine: Engine
    notes: Notes
    assigned: Mapping[str, Mapping[float, Array]]
    """See ``Split.assigned``."""
    _coefficients: dict[tuple[int, float], float] = field(default_factory=dict)
    _doses: dict[int, Dose] = field(default_factory=dict)

    def size(self, view: View, linear: Array, model: CrossFit, redrawn: str | None = None) -> Size:
        """``redrawn`` names a dose that the target draws afresh, whatever the row."""
        points, names = view.points, view.points.encoder.names
        read, features = np.asarray(linear.any(axis=(1, 2))), points.set_features
        # Only an unrestricted class holds the product of its members with such a function.
        is_free = model.structure.is_full and self.engine.learner.start == "smooth"
        if features and all(self._reads_assigned_arms(view, at, read) for at in features):
            sizes = [self._of_levels(view, at, read, model).values for at in features]
            return Size(np.prod(sizes, axis=0), is_known=True)
        if not is_free or len(names) == 1:
            return Size(np.ones(len(points)))
        if redrawn is not None and view.sample.fixed is None:
            return self._of_dose(view, names.index(redrawn), read, model)
        if len(features) != 1 or len(_levels(points.feature(features[0])[read])) > _MOST_LEVELS:
            return Size(np.ones(len(points)))
        found = self._of_levels(view, features[0], read, model)
        # A representer's own loss reads further points, at which it has no row's curvature.
        is_learned = found.free_coefficients > 0 and not view.part.points.located
        return found._replace(is_complete=is_learned and _is_even(view, linear))

    def _reads_assigned_arms(self, view: View, at: int, read: Array) -> bool:
        """False between the arms too, where a slope reads a randomised dose."""
        arms = self.assigned.get(view.points.encoder.names[at])
        return arms is not None and all(
            gather(np.isin(view.points.feature(at)[read], [*arms]).all())
        )

    def _of_levels(self, view: View, at: int, read: Array, model: CrossFit) -> Size:
        points, size = view.points, np.ones(len(view.points))
        values, known = points.feature(at), self.assigned.get(points.encoder.names[at])
        levels = (
            list(known)
            if known and self._reads_assigned_arms(view, at, read)
            else _levels(values[read])
        )
        chances = [self._chance(view, at, level, model) for level in levels]
        for level, chance in zip(levels, chances, strict=True):
            here = values == level
            size[here] = 1 / chance.values[points.row[here]]
        # Among the treated, say, a point is read only as often as its row is treated.
        reading = _levels(values[points.row[read]])
        if len(reading) == 1:
            size *= self._chance(view, at, reading[0], model).values[points.row]
        return Size(size, max((each.free_coefficients for each in chances), default=0.0))

    def _chance(self, view: View, at: int, level: float, model: CrossFit) -> Size:
        """Of one level of a feature given the others, held out, ``(rows,)``."""
        sample, column = view.sample, view.points.observed[:, at]
        name = view.points.encoder.names[at]
        if level in self.assigned.get(name, ()):
            self.notes.propensities[name, level] = self.assigned[name][level]
            return Size(self.assigned[name][level])
        learning = sample.learning_weight > 0
        there = column == level
        *units, share, levels = in_step(
            *(partial(sample.units_among, learning & each) for each in (there, ~there)),
            lambda: weighted_mean(there.astype(float), sample.learning_weight),
            lambda: _levels(column),
        )
        if min(units) < _FEWEST_AT_LEVEL:
            return Size(np.ones(sample.n_rows))
        # One fit serves both levels of a binary column.
        fitted = levels[1] if len(levels) == 2 else level
        if (at, fitted) not in self._coefficients:
            shown = f"chance of {name}={view.points.encoder.features[at].name_of(fitted)}"
            learned = self._learn(view, at, objectives.Logistic(column == fitted), model, shown)
            self._coefficients[at, fitted] = learned.free_coefficients
            for each in levels if len(levels) == 2 else [level]:
                sign = 1 if each == fitted else -1
                self.notes.propensities[name, float(each)] = expit(sign * learned.held_out[:, 0])
                self.notes.log_odds[name, float(each)] = learned.function, sign
        floor = overlap_floor(share, sample.learning_units)
        chance = self.notes.propensities[name, level]
        return Size(chance.clip(min=floor), self._coefficients[at, fitted])

    def _of_dose(self, view: View, at: int, read: Array, model: CrossFit) -> Size:
        if at not in self._doses:
            name = f"rank of {view.points.encoder.names[at]}"
            learn = partial(self._learn, view, at, model=model, name=name)
            self._doses[at] = Dose.learn(view.points.observed[:, at], view.sample, learn)
        dose = self._doses[at]
        ratio = dose.ratio(view.points.feature(at), view.points.row, read)
        # A point of a curve rests on few rows, among which one large weight would stand alone.
        return Size(ratio, dose.coefficients, cap=view.sample.n_units**0.25)

    def _learn(
        self, view: View, at: int, objective: Objective, model: CrossFit, name: str
    ) -> CrossFit:
        """A function of the other features."""
        others, parts = (
            view.points.dropping(view.points.encoder.names[at]),
            model.function.basis.parts,
        )
        learned = self.engine.learn(
            objective,
            others,
            replace(view.sample, fixed=None),
            Structure.parse("full", others.encoder.names, ["log_odds"]),
            # A wild log odds at one far row would give that row most of the variance.
            Basis(tuple(each.trimmed() for each in parts[:at] + parts[at + 1 :])),
            Hints(may_be_rough=model.has_trees, is_weight=True),
        )
        learned.report.record(self.notes, name, "propensity")
        return learned


def _is_even(view: View, linear: Array) -> bool:
    """Whether a target asks the same of all rows at a level, as an effect does but no rule."""
    points, objective = view.points, view.part.objective
    values = points.feature(points.set_features[0])
    levels = _levels(values)
    if linear.shape[1:] != (1, 1) or len(levels) > _MOST_LEVELS:
        return False
    with np.errstate(all="ignore"):
        asked = linear[:, 0, 0] / objective.take(points.row).curvature(view.scores)[:, 0, 0]
    cell = np.searchsorted(levels, values)
    cell = cell * len(levels) + cell[points.row]
    live = view.sample.weight[points.row] > 0
    count, sums, squares = total(
        np.array(
            [np.bincount(cell[live], asked[live] ** power, len(levels) ** 2) for power in range(3)]
        )
    )
    return bool(np.allclose(count * squares, sums**2, rtol=1e-9, atol=0))


def _levels(values: Array) -> Array:
    """The distinct values, or at least too many of them."""
    first = np.unique(values[:1000])
    own = first if len(first) > _MOST_LEVELS else np.unique(values)
    return np.unique(np.concatenate(gather(own[: _MOST_LEVELS + 1])))
