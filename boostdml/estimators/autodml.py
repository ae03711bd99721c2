"""autoDML, stabilized autoDML and autoTML."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from boostdml.data.arguments import require_choice
from boostdml.data.assignment import Assignment
from boostdml.estimators.base import Estimator
from boostdml.estimators.dml.debiasing import Debiaser
from boostdml.estimators.dml.methods import METHODS
from boostdml.estimators.dml.model import learn_model
from boostdml.estimators.model_fit import ModelFit, estimate_targets
from boostdml.estimators.problem import Problem
from boostdml.estimators.repeats import is_first
from boostdml.estimators.rows.effects import studies_of
from boostdml.estimators.rows.levels import level_variances
from boostdml.estimators.split import Split
from boostdml.learners.engine import Engine
from boostdml.learners.level_effects import for_prediction
from boostdml.learners.spread import with_spread
from boostdml.learners.trees.config import Learner, as_learner
from boostdml.losses.base import Loss
from objectives.trees.threads import thread_count


class AutoDML(Estimator):
    """Debiased estimates of targets of a boosted model, with intervals.

    Under ``structure="auto"`` the representers are learned in the chosen class as if it had been
    given. A class in which a target would be refused is skipped, and the warnings about overlap are
    those of the full class.

    Chances in ``assignment`` must add up to 1, give or take 0.01. A column of chances that varies
    joins the features; under an effect loss it is the propensity and a control instead. With
    ``n_folds=1``, learned nuisances are still cross-fitted, on five folds or on ``folds``.

    Args:
        loss: One of ``boostdml.losses``.
        target: One of ``boostdml.targets``, a list of them, or ``{name: target}``.
        features: The columns that θ depends on. A target that sets or groups by further columns
            gets a model that has those too.
        structure: "full", "additive", "linear", "auto", a list of groups of features that may
            interact, or ``{output: structure}``. Under "additive" and "linear" a treatment's effect
            is one constant on the model's scale, which changes what an effect estimates.
        learner: "xgboost", "lightgbm", ``XGBoost(...)`` or ``LightGBM(...)``.
        riesz_learner: The learner of the representers. By default, ``learner``.
        method: The estimate to report: "tml", "one_step" or "stabilized". A fit gives all three.
        hessian: In the Riesz loss: "exact", "curvature", or "auto" for the curvature followed by a
            small refit under the exact Hessian.
        missing: "refuse", or "at_random" to keep the rows whose outcome is missing, and adjust for
            their chance of being seen given the features. Targets then average over all rows.
        assignment: The known chances of a randomised column: ``{"arm": {"A": 0.5, "B": 0.5}}``, or
            ``{"arm": 0.1}`` for the chance of 1 in a 0/1 column. A chance may be a column's name.
        weights: A column of sampling weights.
        counts: A column that says how many identical people each row stands for.
        clusters: A column of cluster ids.
        n_folds: 1 gives the classical, unpenalised fit of a linear model.
        folds: A column of fold labels, used instead of random ones.
        n_repeats: How many random splits to average.
        random_state: Fixes the folds and the learners.
        n_jobs: Threads. By default, every core.
        progress: True, False, or "auto" to show it on long fits in a terminal or notebook.
    """

    def __init__(
        self,
        loss: Loss,
        target: Any,
        features: Sequence[str],
        *,
        structure: Any = "full",
        learner: str | Learner = "xgboost",
        riesz_learner: str | Learner | None = None,
        method: str = "tml",
        hessian: str = "auto",
        missing: str = "refuse",
        assignment: Mapping[str, float | str | Mapping[Any, float | str]] | None = None,
        weights: str | None = None,
        counts: str | None = None,
        clusters: str | None = None,
        n_folds: int = 5,
        folds: str | None = None,
        n_repeats: int = 1,
        random_state: int | None = 0,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> None:
        self.loss = loss
        self.target = target
        self.features = features
        self.structure = structure
        self.learner = learner
        self.riesz_learner = riesz_learner
        self.method = method
        self.hessian = hessian
        self.missing = missing
        self.assignment = assignment
        self.weights = weights
        self.counts = counts
        self.clusters = clusters
        self.n_folds = n_folds
        self.folds = folds
        self.n_repeats = n_repeats
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress

    def _fit_model(
        self, problem: Problem, seed: np.random.SeedSequence, tick: Callable[[], object]
    ) -> ModelFit:
        generator = np.random.default_rng(seed)
        engine = Engine(
            as_learner(self.learner),
            int(generator.integers(2**31)),
            thread_count(self.n_jobs),
            tick,
        )
        riesz_engine = replace(engine, learner=as_learner(self.riesz_learner or self.learner))

        split = Split.of(problem, self.n_folds, self.folds, generator).with_levels(absorbs=True)
        split.examine_assignment()
        debiaser = Debiaser(split, riesz_engine, self.hessian)
        for part in split.parts(debiaser, engine):
            model = learn_model(split, part, engine, choose_structure=self.structure == "auto")
            debiaser.models.append((part, model))
        found = estimate_targets(split, debiaser)

        models = []
        for part, model in debiaser.models:
            function, held_out = for_prediction(model, part.points), model.held_out
            if is_first(seed):
                risk = split.risk(part, split.sample.learning_weight)
                learned = held_out, model.structure, model.draft, split.treatments
                function = with_spread(function, risk, part.points, *learned)
            models.append((part, function, held_out))
        fit = ModelFit(split, found, debiaser.means, models)
        if not is_first(seed):
            return fit
        studies = studies_of(split, debiaser.models, engine)
        return replace(fit, studies=studies, between_levels=level_variances(split, debiaser.models))

    def _assignment(self) -> tuple[Assignment, ...]:
        return Assignment.all_of(self.assignment)

    def _methods(self) -> tuple[Sequence[str], str]:
        return list(METHODS), self.method

    def _keeps_missing(self) -> bool:
        require_choice("missing", self.missing, ("refuse", "at_random"))
        parts = self.loss.leaves().values()
        if self.missing == "at_random" and not any(each.missable_columns() for each in parts):
            raise ValueError(
                f"missing='at_random' does not apply to {type(self.loss).__name__}: it needs a "
                "loss for an outcome or an effect, or a custom one without nuisances. A survival "
                "loss allows for censoring by itself"
            )
        return self.missing == "at_random"

    def _check(self, problem: Problem) -> None:
        require_choice("method", self.method, [name for name in METHODS if name != "plugin"])
        require_choice("hessian", self.hessian, ("auto", "exact", "curvature"))
        if self.n_folds == 1 and not problem.structure.is_linear:
            raise ValueError(
                "n_folds=1 has no cross-fitting, so it needs structure='linear' or no features; "
                f"with those that the targets add, the features are {problem.encoder.names}"
            )
        super()._check(problem)
