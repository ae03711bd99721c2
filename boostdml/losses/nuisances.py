"""Cross-fitted nuisances: by our own engine, by a user's learner, or from a column."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import expit

import objectives
from boostdml.data import checks
from boostdml.data.features import FEW_AT_VALUE, Encoder
from boostdml.data.many_levels import ManyLevels
from boostdml.data.points import Points, Setting
from boostdml.data.sample import Sample
from boostdml.data.sums import gather, total
from boostdml.data.table import Table
from boostdml.errors import DataError, ModelWarning, OverlapWarning
from boostdml.learners import external
from boostdml.learners.engine import CrossFit, Engine
from boostdml.learners.linear.basis import Basis
from boostdml.learners.smooth.start import Hints
from boostdml.learners.structure import Structure
from boostdml.notes import Notes
from objectives.base import Array, Objective

CLIP = 0.01
"""How far a probability that divides is kept from 0 and 1; at most a tenth of the rarer share."""
_CLIPPED_SHARE = 0.02


def rows_at(table: Table, setting: Setting) -> Array:
    """Marks the rows whose columns have the given values."""
    rows = np.ones(table.n_rows, dtype=bool)
    for feature in Encoder.learn(table, list(setting)).features:
        rows &= feature.encode(table) == feature.encode_setting(setting[feature.name], 1)
    return rows


@dataclass
class Nuisances:
    sample: Sample
    """In the folds on which nuisances are cross-fitted."""
    columns: list[str]
    """The features and the controls."""
    engine: Engine
    notes: Notes
    given: Mapping[str, Any] = field(default_factory=dict)
    prefix: str = ""
    """The name of the part of a product that they belong to."""
    many_levels: Sequence[ManyLevels] = ()
    """The columns with many levels that have no fixed effects."""
    known: Mapping[str, Array] = field(default_factory=dict)
    """Those that an experiment's design fixes."""
    arms: Sequence[Any] = (0, 1)
    """How the control and the treated arm of a treatment are written."""
    seen_weight: Array | float = 1.0
    """Zero where the outcome is missing, and elsewhere one over its chance of being seen."""
    free_coefficients: list[float] = field(default_factory=list)
    """Of each function that our own engine has fitted."""
    _starts: dict[str, list[Array]] = field(default_factory=dict)
    """What each ``minimiser`` would have been without trees."""
    _outgrew_starts: bool = False
    _learned: dict[str, Array] = field(default_factory=dict)

    @property
    def has_gaps(self) -> bool:
        return np.ndim(self.seen_weight) > 0

    def completed(self, outcome: Array, causes: Sequence[str]) -> Array:
        """The outcome or, where some are missing, a stand-in with its mean in every row.

        That holds given the controls and ``causes``, if either the outcome's model or the chance
        of being seen is right.
        """
        if not self.has_gaps:
            return outcome
        mean = self._regress("seen_outcome", outcome, [{}], also=causes, where_seen=True)[0]
        return mean + self.seen_weight * (outcome - self.keep("seen_outcome", mean))

    def mean(self, name: str, outcome: Array) -> Array:
        """The held-out mean of ``outcome`` given the controls, ``(rows,)``."""
        if name in self.known:
            return self.keep(name, self.known[name])
        return self.supplied(name, outcome) if name in self.given else self.own(name, outcome)

    def own(self, name: str, outcome: Array) -> Array:
        return self.keep(name, self._regress(name, outcome, [{}])[0])

    def supplied(self, name: str, outcome: Array) -> Array:
        """From the user's column or learner."""
        return self._from(self.given[name], name, outcome, None)

    def mean_at(self, name: str, outcome: Array, setting: Setting, source: Any) -> Array:
        """The mean of ``outcome`` where some columns, which are not controls, have given values."""
        rows = rows_at(self.sample.table, setting) & (np.asarray(self.seen_weight) > 0)
        units = self.sample.units_among(rows & (self.sample.learning_weight > 0))
        fault = f"nuisance {name!r} is read at {setting}, which only {units} rows or clusters have"
        if source is None:
            if setting and units < min(FEW_AT_VALUE, self.sample.n_units):
                message = f"{fault}, so it is extrapolated; check the value, or bin the column"
                self.notes.warn("overlap", OverlapWarning(message))
            return self.keep(name, self._regress(name, outcome, [setting])[0])
        if units < 2:
            raise DataError(f"{fault}, too few to learn from; check the value, or bin the column")
        return self._from(source, name, outcome, rows)

    def arm_means(self, outcome: Array, treatment: str) -> tuple[Array, Array]:
        """The mean outcome without and with a binary treatment."""
        names = ("outcome_control", "outcome_treated")
        settings = [{treatment: each} for each in self.arms]
        sources = [self.given.get(name, self.given.get("outcome")) for name in names]
        # One model for both arms lets the smaller borrow from the larger.
        shared = []
        if any(source is None for source in sources):
            shared = self._regress("outcome", outcome, settings, where_seen=True)
        control, treated = (
            self.keep(name, shared[arm])
            if source is None
            else self.mean_at(name, outcome, settings[arm], source)
            for arm, (name, source) in enumerate(zip(names, sources, strict=True))
        )
        return control, treated

    def minimiser(
        self,
        name: str,
        objective: Objective,
        settings: Sequence[Setting] = ({},),
        *,
        also: Sequence[str] = (),
        within: bool = False,
        divides: bool = False,
    ) -> list[Array]:
        """The held-out minimiser of an objective of one output, under each setting.

        ``also`` are further columns for it to see. ``within`` gives it the sample's fixed effects,
        which suit a mean but not an effect. A chance that ``divides`` is held level in the far
        tails of each column, where one wild value would give its row most of the variance.
        """
        further = list(dict.fromkeys([*also, *(column for each in settings for column in each)]))
        points = self.points(further)
        structure = Structure.parse("full", points.encoder.names, [name])
        hints = Hints([points.encoder.names.index(column) for column in further], is_weight=divides)
        sample = self.sample if within else replace(self.sample, fixed=None)
        basis = self.engine.basis(points, sample, structure)
        if divides:
            basis = Basis(tuple(each.trimmed() for each in basis.parts))
        learned = self.engine.learn(objective, points, sample, structure, basis, hints)
        learned.report.record(self.notes, self.prefix + name, "nuisance")
        self.free_coefficients.append(learned.free_coefficients)
        wider = points.including(settings)

        def read(function: CrossFit) -> list[Array]:
            raw = function.at(wider, self.sample)[:, 0]
            return [raw[wider.locate(setting)] for setting in settings]

        found = self._starts[name] = read(learned)
        if learned.outgrew_start:
            self._starts[name] = read(learned.without_trees(points, self.sample))
            self._outgrew_starts = True
        return found

    def without_trees(self) -> Nuisances | None:
        """Gives the same nuisances again from their smooth starts, or None if nothing differs."""
        if not self._outgrew_starts:
            return None
        replay = _Replay(**vars(self))
        replay.notes = Notes(nuisances=dict(self.notes.nuisances))
        return replay

    def afresh(self, **changes: Any) -> Nuisances:
        """A copy that remembers no fit."""
        return replace(self, _starts={}, _outgrew_starts=False, _learned={}, **changes)

    def once(self, name: str, learn: Callable[[], Array]) -> Array:
        """For what stays the same ``without_trees``."""
        if name not in self._learned:
            self._learned[name] = learn()
        return self._learned[name]

    def keep(self, name: str, values: Array) -> Array:
        self.notes.nuisances[self.prefix + name] = values
        return values

    def clipped(self, name: str, values: Array, *, is_propensity: bool = False) -> Array:
        """Probabilities moved away from 0 and 1. The raw ones stay in the result."""
        if name in self.known:
            return values
        share = float(self.sample.mean(values.clip(0, 1)))
        bound = max(min(CLIP, min(share, 1 - share) / 10), 1e-6)
        clipped = self.limit(name, values, values.clip(bound, 1 - bound), bound)
        moved = self.sample.mean((clipped != values).astype(float))
        if is_propensity and moved > _CLIPPED_SHARE:
            message = (
                f"overlap is poor: {moved:.0%} of the propensities are within {bound:.2g} of 0 "
                "or 1, and were clipped; choose by their features the rows that could have had "
                "either treatment, or use RLearner with features=[] for an overlap-weighted effect"
            )
            self.notes.warn("overlap", OverlapWarning(message))
        return clipped

    def warn_of_impossible(self, name: str, values: Array, highest: float) -> None:
        """Clipping would hide an arm's mean that was given on another scale, such as log odds."""
        share = self.sample.mean(((values < 0) | (values > highest)).astype(float))
        if share > _CLIPPED_SHARE and (name in self.given or "outcome" in self.given):
            fault = "negative" if np.isinf(highest) else f"outside 0 to {highest:g}"
            message = (
                f"nuisance {name!r} is {fault} in {share:.0%} of the rows, and was clipped; give "
                "the outcome's mean on its own scale, from a learner that keeps to its range"
            )
            self.notes.warn("impossible nuisance", ModelWarning(message))

    def limit(self, name: str, raw: Array, limited: Array, bound: float) -> Array:
        self.notes.record(
            "clipping",
            nuisance=self.prefix + name,
            bound=bound,
            rows_clipped=int(total(self.sample.count[limited != raw].sum())),
            raw_min=min(gather(raw.min(initial=np.inf))),
            raw_max=max(gather(raw.max(initial=-np.inf))),
        )
        return limited

    def points(self, further: Sequence[str] = ()) -> Points:
        names = list(dict.fromkeys([*self.columns, *further]))
        encoder = Encoder.learn(self.sample.table, names)
        return Points.of(encoder, encoder.encode(self.sample.table))

    def where_seen(self) -> Array | None:
        """The weights of an objective on the outcome. Its mean needs none but 0 and 1.

        Fixed effects must leave the residuals centred under the weights that they are used with.
        """
        if not self.has_gaps:
            return None
        weight = np.asarray(self.seen_weight)
        return weight if self.sample.fixed else weight > 0

    def _regress(
        self,
        name: str,
        outcome: Array,
        settings: Sequence[Setting],
        *,
        also: Sequence[str] = (),
        where_seen: bool = False,
    ) -> list[Array]:
        weights = self.where_seen() if where_seen else None
        link: Callable[[Array], Array] = np.asarray
        objective: Objective = objectives.SquaredError(outcome, weights=weights)
        # A chance on the log odds scale is biased by the noise of a small level's fixed effect.
        if checks.is_binary(outcome) and self.sample.fixed is None:
            link, objective = expit, objectives.Logistic(outcome, weights=weights)
        found = self.minimiser(name, objective, settings, also=also, within=True)
        return [link(raw) for raw in found]

    def _from(self, source: Any, name: str, outcome: Array, rows: Array | None) -> Array:
        sample = self.sample
        role = f"nuisance {name!r}"
        if not isinstance(source, str):
            values = external.cross_predict(
                source, role, self.points(), outcome, rows, sample, self.engine.seed
            )
        elif name in ("propensity", "instrument") and checks.is_binary(outcome):
            values = checks.proportions(sample.table, source, role)
        else:
            values = checks.numbers(sample.table, source, role)
        weight = sample.weight if rows is None else sample.weight * rows
        external.report_of(outcome, values, weight).record(
            self.notes, self.prefix + name, "nuisance"
        )
        return self.keep(name, values)


class _Replay(Nuisances):
    """Fits nothing, and keeps its notes to itself."""

    def minimiser(
        self,
        name: str,
        objective: Objective,
        settings: Sequence[Setting] = ({},),
        *,
        also: Sequence[str] = (),
        within: bool = False,
        divides: bool = False,
    ) -> list[Array]:
        return self._starts[name]

    def _from(self, source: Any, name: str, outcome: Array, rows: Array | None) -> Array:
        return self.notes.nuisances[self.prefix + name]
