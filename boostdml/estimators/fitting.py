"""The way from an estimator's arguments and a table to its result and its fitted models."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from boostdml import limits
from boostdml.data.arguments import require_whole
from boostdml.data.assignment import Assignment
from boostdml.data.copies import with_copies_clustered
from boostdml.data.fingerprint import Fingerprint
from boostdml.data.folds import require_enough
from boostdml.data.ranges import learn_ranges
from boostdml.data.sample import Sample
from boostdml.data.sums import is_shared
from boostdml.data.table import Table
from boostdml.estimators import resources
from boostdml.estimators.copying import PickledWithoutRows
from boostdml.estimators.fitted import Predictor
from boostdml.estimators.model_fit import ModelFit
from boostdml.estimators.plan import Plan
from boostdml.estimators.pooling import pool
from boostdml.estimators.problem import Inputs, Problem, named_targets
from boostdml.estimators.repeats import Repeat
from boostdml.estimators.rows.effects import EffectStudy
from boostdml.estimators.target_limits import require_few_estimates, require_few_terms
from boostdml.inference.result import Result
from boostdml.losses.base import Loss, column_list
from objectives.trees.threads import thread_count


# Not a dataclass: Dask would know a model by its arguments alone, and mix up two fits.
class Fitter(PickledWithoutRows):
    loss: Loss
    target: Any
    features: Sequence[str]
    structure: Any
    weights: str | None
    counts: str | None
    clusters: str | None
    n_folds: int
    folds: str | None
    n_repeats: int
    random_state: int | None
    n_jobs: int | None
    progress: bool | str

    result_: Result
    _fitted: Predictor
    _studies: Sequence[Sequence[EffectStudy]] = ()
    """For each model, what its ``effects`` are yet to be learned from."""

    def _methods(self) -> tuple[Sequence[str], str]:
        """The methods that a fit gives, and the one that is reported."""
        raise NotImplementedError

    def _check(self, problem: Problem) -> None:
        """Refuses the estimator's own arguments, if they are wrong."""
        if self.n_folds == 1:
            require_enough(problem.sample, 1)
            if self.folds is not None and not problem.has_nuisances:
                raise ValueError("n_folds=1 has no use for folds= here; leave one of the two out")

    def _keeps_missing(self) -> bool:
        """Whether rows without an outcome are adjusted for, where otherwise they are refused."""
        return False

    def _assignment(self) -> tuple[Assignment, ...]:
        return ()

    def _fit_model(
        self, problem: Problem, seed: np.random.SeedSequence, tick: Callable[[], object]
    ) -> ModelFit:
        raise NotImplementedError

    def _repeat(
        self, plan: Plan, seed: np.random.SeedSequence, tick: Callable[[], object]
    ) -> Repeat:
        fits: list[ModelFit] = []
        for problem in plan.problems:
            first_source = sum(len(fit.means) for fit in fits)
            fits.append(replace(self._fit_model(problem, seed, tick), first_source=first_source))
        return Repeat.of(plan, fits, len(self._methods()[0]))

    def _fit_table(self, table: Any, train: Any) -> None:
        with resources.serial_algebra():
            plan = self._plan(table, train)
            for problem in plan.problems:
                self._check(problem)
            repeats = self._repeats(plan)
            if any(each.has_narrowed_structure for each in repeats):
                # A narrow class extrapolates, so only the widest shows where overlap fails.
                widest = copy.copy(self).set_params(structure="full", n_repeats=1)
                repeats[0] = repeats[0].with_overlap_of(widest._repeats(plan)[0])
            index = pd.RangeIndex(plan.problems[0].sample.n_rows)
            index = table.index if isinstance(table, pd.DataFrame) else index
            targets = named_targets(self.target)
            self.result_ = pool(repeats, plan, targets, *self._methods(), index)
        first, *others = (self._predictor(plan, at, repeats) for at in range(len(plan.problems)))
        self._fitted = replace(first, others=tuple(others))
        self._studies = [model.studies for model in repeats[0].models]

    def _predictor(self, plan: Plan, at: int, repeats: Sequence[Repeat]) -> Predictor:
        problem = plan.problems[at]
        samples = [each for each in (problem.sample, problem.train) if each is not None]
        return Predictor(
            problem.encoder,
            tuple(repeat.models[at].functions for repeat in repeats),
            problem.steps,
            None if problem.loss is self.loss else problem.loss,
            problem.chosen,
            degrees_of_freedom=self.result_.degrees_of_freedom,
            n_rows=int(problem.sample.sizes.rows),
            between_levels=repeats[0].models[at].between_levels,
            ranges=learn_ranges(problem.encoder.features, [each.table for each in samples]),
            set_columns=problem.set_columns,
        )

    def _with_row_effects(self) -> Predictor:
        if any(self._studies):
            with resources.serial_algebra():
                first, *others = (
                    replace(model, effects=tuple(e for study in studies for e in study.learn()))
                    for model, studies in zip(self._fitted.models, self._studies, strict=True)
                )
            self._fitted, self._studies = replace(first, others=tuple(others)), ()
        return self._fitted

    def _named_columns(self) -> list[str]:
        """Every column that the arguments name."""
        names = column_list(self.features, "features") + self.loss.named_columns()
        names += [name for _, each in named_targets(self.target) for name in each.named_columns()]
        names += [
            name for each in self._assignment() for name in (each.column, *each.chance_columns)
        ]
        design = (self.weights, self.counts, self.clusters, self.folds)
        return list(dict.fromkeys(names + [name for name in design if name is not None]))

    def _fingerprint(self, frame: Any) -> Fingerprint:
        table, names = Table.of(frame), [*self._named_columns(), *self.feature_names_in_]
        return Fingerprint.of(table, (name for name in names if name in table.names))

    def _check_arguments(self) -> None:
        if not isinstance(self.loss, Loss):
            raise TypeError(f"loss must be one of boostdml.losses, not {self.loss!r}")
        self.loss.require_few_features(self.features)
        require_whole("n_folds", self.n_folds, 1)
        limits.require_within(self.n_folds, limits.FOLDS, "n_folds", "use fewer")
        limits.require_within(len(self.loss.output_names), limits.OUTPUTS, "outputs", "use fewer")
        require_whole("n_repeats", self.n_repeats, 1)
        limits.require_within(self.n_repeats, limits.REPEATS, "n_repeats", "use fewer")
        require_few_terms([target for _, target in named_targets(self.target)])
        if self.random_state is not None:
            require_whole("random_state", self.random_state, 0)
        thread_count(self.n_jobs)
        for name in ("weights", "counts", "clusters", "folds"):
            if np.ndim(getattr(self, name)):
                raise TypeError(f"{name} must be the name of a column; add its values to the table")
        if self.folds is not None and self.n_repeats > 1:
            raise ValueError("n_repeats draws new folds each time, so it cannot go with folds=")

    def _sample(self, table: Table) -> Sample:
        """The table's rows with their weights, and with copies of a row in one cluster."""
        sample = Sample.of(table, self.weights, self.counts, self.clusters)
        features = column_list(self.features, "features")
        # A target's columns are left out, or one target could hide the copies from another.
        names = features + self.loss.named_columns()
        outcomes = self.loss.outcome_columns() or set(self.loss.named_columns()) - set(features)
        return with_copies_clustered(sample, names, outcomes)

    def _plan(self, table: Any, train: Any) -> Plan:
        targets = [target for _, target in named_targets(self.target)]
        grouped_by = [name for target in targets for name in target.grouped_by()]

        def sample_of(frame: Any) -> Sample:
            return self._sample(Table.of(frame).with_labels(grouped_by))

        sample = sample_of(table)
        require_few_estimates(targets, sample.table, self.n_folds * self.n_repeats)
        inputs = Inputs(
            self.loss,
            column_list(self.features, "features"),
            self.structure,
            sample,
            None if train is None else sample_of(train),
            self._keeps_missing(),
            self._assignment(),
        )
        return Plan.of(inputs, targets)

    def _repeats(self, plan: Plan) -> list[Repeat]:
        seeds = np.random.SeedSequence(self.random_state).spawn(self.n_repeats)
        with resources.progress_display(self.progress) as tick:
            # Workers that share their sums must take the repeats together, one after another.
            if len(seeds) > 1 and not is_shared() and resources.has_parallel_backend():
                repeat = partial(self._repeat, plan)
                _require_sendable(repeat)
                return resources.through_joblib(repeat, seeds)
            return [self._repeat(plan, seed, tick) for seed in seeds]


def _require_sendable(repeat: Callable[..., Repeat]) -> None:
    """joblib's Dask backend waits for ever on a task that cannot be pickled."""
    from joblib.parallel import get_active_backend

    if type(get_active_backend()[0]).__name__ != "DaskDistributedBackend":
        return
    from distributed.protocol.pickle import dumps

    try:
        # Arrays go to the callback, so that the table is not copied.
        dumps(repeat, buffer_callback=lambda _: None)
    # An object's own way of pickling may raise anything.
    except Exception as error:
        raise ValueError(
            f"the repeats cannot be sent to the cluster ({error}); leave such objects out of the "
            "table, and out of what your functions and learners refer to"
        ) from error
