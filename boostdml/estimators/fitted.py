"""What a fit keeps for prediction."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from boostdml.data.features import Encoder, Feature
from boostdml.data.fingerprint import Fingerprint, require_size
from boostdml.data.points import Points, Setting
from boostdml.data.ranges import FeatureRange
from boostdml.data.spells import SpellColumns
from boostdml.data.table import Table
from boostdml.errors import NotFinite
from boostdml.estimators.rehearsal import Rehearsal
from boostdml.estimators.rows.effects import RowEffect
from boostdml.estimators.rows.levels import LevelVariance
from boostdml.learners.function import Ensemble
from boostdml.losses.base import Loss
from boostdml.targets.base import Target
from boostdml.targets.formulas import terms_of
from boostdml.targets.linearized import Linearized
from boostdml.targets.scope import Request, Scope
from objectives.base import Array


@dataclass(frozen=True)
class Predictor:
    encoder: Encoder
    functions: tuple[tuple[Ensemble, ...], ...]
    """For each repeat, the model of each part."""
    steps: dict[str, float]
    """See ``Scope.steps``."""
    loss: Loss | None = None
    """See ``with_timelines``. None where that is the estimator's own loss."""
    chosen: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    """See ``Scope.chosen``."""
    effects: tuple[RowEffect, ...] = ()
    degrees_of_freedom: int | None = None
    """Of the t distribution, where there are clusters."""
    n_rows: int | None = None
    """Of the fit's table."""
    fingerprint: Fingerprint | None = None
    train_fingerprint: Fingerprint | None = None
    between_levels: tuple[LevelVariance, ...] = ()
    spell_columns: SpellColumns | None = None
    """How the command line made the fit's periods and cohorts from dates, if it did."""
    ranges: tuple[FeatureRange, ...] = ()
    set_columns: tuple[str, ...] = ()
    """Those that this model's targets set."""
    others: tuple[Predictor, ...] = ()
    """The fit's further models, for targets that need other columns or set other treatments."""

    @property
    def models(self) -> tuple[Predictor, ...]:
        return (self, *self.others)

    @property
    def features(self) -> dict[str, Feature]:
        """Those of all the models, by name."""
        return {each.name: each for model in self.models for each in model.encoder.features}

    def model_for(self, target: Target, table: Table, loss: Loss) -> Predictor:
        """The model that has the target's own columns, and the fewest others."""
        if not self.others:
            return self
        rehearsal = self._rehearsed(target, table, loss)
        treatments = set(rehearsal.set_columns)
        wanted = {*treatments, *rehearsal.read, *target.named_columns()} & {*self.features}

        def distance(model: Predictor) -> tuple[int, ...]:
            names = set(model.encoder.names)
            other_treatments = treatments ^ set(model.set_columns)
            return len(treatments - names), len(wanted - names), len(names), len(other_treatments)

        return min(self.models, key=distance)

    def splits(self, formula: Target, table: Table, loss: Loss) -> bool:
        """Whether one model for the whole would adjust an effect in it for other columns."""
        if not self.others:
            return False
        whole = self.model_for(formula, table, loss).encoder.names
        effects = (t for t in terms_of(formula) if self._rehearsed(t, table, loss).set_columns)
        return any(self.model_for(term, table, loss).encoder.names != whole for term in effects)

    def _rehearsed(self, target: Target, table: Table, loss: Loss) -> Rehearsal:
        rehearsal = Rehearsal()
        scope = Scope(self.loss or loss, table, rehearsal, None, chosen=self.chosen)
        # Whatever is wrong with the target or the table is reported when the model is read.
        with suppress(ValueError):
            rehearsal.run(target.estimate, scope)
        return rehearsal

    def scores(self, points: Points, indices: Array) -> Array:
        """The mean over folds and repeats, ``(points, outputs)``."""
        by_repeat = [
            np.hstack([function.predict(points, indices) for function in parts])
            for parts in self.functions
        ]
        return np.mean(by_repeat, axis=0)

    def check_table(self, table: Table) -> bool:
        """Refuses another table than the fit's. False if its rows are known to be reordered."""
        require_size(table, self.n_rows)
        return self.fingerprint is None or self.fingerprint.check(table)

    def values(self, target: Target, reader: RowReader) -> Linearized:
        scope = Scope(reader.loss, reader.table, reader, None, steps=self.steps, chosen=self.chosen)
        with np.errstate(all="ignore"):
            found = target.estimate(scope)
        require_finite(target, found)
        return found


def require_finite(target: Target, rows: Linearized) -> None:
    if count := np.count_nonzero(~np.isfinite(rows.value).all(axis=1)):
        raise NotFinite(
            f"{target!r} is infinite or NaN in {count:,} rows; look for missing values in the "
            "columns that it reads, or a division by zero"
        )


class RowReader:
    """Answers a request with each row's own value."""

    def __init__(self, fitted: Predictor, table: Table, loss: Loss) -> None:
        self.fitted, self.table, self.loss = fitted, table, loss
        # A column that the target sets at every point need not be in the table.
        self.absent = [name for name in fitted.encoder.names if name not in table.names]
        blank = dict.fromkeys(self.absent, np.full(table.n_rows, np.nan))
        self.points = Points.of(fitted.encoder, fitted.encoder.encode(table.with_columns(blank)))
        self.settings: list[Setting] = []
        """Those at which the model has been read."""

    def scores(self, settings: Sequence[Setting]) -> tuple[Points, list[Array]]:
        for setting in settings:
            for name in (name for name in self.absent if name not in setting):
                self.table.series(name)
            for name in (name for name in setting if name not in self.fitted.encoder.names):
                raise ValueError(f"the target sets {name!r}, which is not a feature of the model")
        self.settings += settings
        points = self.points.including(settings)
        return points, [self.fitted.scores(points, points.locate(each)) for each in settings]

    def mean(self, request: Request) -> Linearized:
        functional = request.functional
        values = functional.read(self.scores(functional.settings)[1])[0]
        return Linearized(values, np.zeros((len(values), 0, values.shape[1])), functional.keys)


def like(frame: Any, columns: dict[str, Array]) -> Any:
    """The columns, in the kind of frame that the user gave."""
    if isinstance(frame, pd.DataFrame):
        return pd.DataFrame(columns, index=frame.index)
    import narwhals

    contiguous = {name: np.ascontiguousarray(values) for name, values in columns.items()}
    return narwhals.from_dict(contiguous, backend=narwhals.get_native_namespace(frame)).to_native()
