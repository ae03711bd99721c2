"""autoSieve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from boostdml.data.arguments import require_choice
from boostdml.estimators.base import Estimator
from boostdml.estimators.model_fit import ModelFit, estimate_targets
from boostdml.estimators.problem import Problem
from boostdml.estimators.repeats import is_first
from boostdml.estimators.sieve.builders import BUILDERS
from boostdml.estimators.sieve.model import SieveModel
from boostdml.estimators.sieve.plug_in import METHODS, SieveReader
from boostdml.estimators.split import Split
from boostdml.learners.engine import Engine
from boostdml.learners.spread import with_spread
from boostdml.learners.trees.config import as_learner
from boostdml.losses.base import Loss
from boostdml.losses.hazard import Hazard
from objectives.trees.threads import thread_count


class AutoSieve(Estimator):
    """Plug-in estimates from an unpenalised model on a sieve, with intervals.

    Held-out loss chooses one dimension for the model and one for each target's representer. The
    model is refitted on all rows at the larger, where its score equations leave nothing to debias.
    Where the structure and the rows allow, that refit gives each arm or group its own slopes.
    ``result_.diagnostics.fits`` shows both. ``predict`` uses the largest of the refits. With
    ``fit(table, train=...)``, the nuisances and dimensions come from ``train`` and the refit from
    ``table``.

    The estimate's method is "sieve", and "one_step" all but equals it. "spline" has up to 24 cubic
    splines for each feature, and "hal" steps at up to 63 quantiles. Both add products of up to
    three features, and stop near 300 coefficients, or one for every 8 rows; all their columns are
    held in memory. A space with no finite fit is passed over with a warning, and if even the linear
    one has none the fit raises ``DataError``. ``result_.theta`` and ``result_.representer`` are not
    held out.

    The search for the representer ends at the first space where the exact Hessian is nearly
    singular in some fold. If that comes before any space larger than the model's, it is made under
    the curvature instead, as the ``hessian`` column of ``diagnostics.fits`` shows.

    Args:
        loss: One of ``boostdml.losses``.
        target: One of ``boostdml.targets``, a list of them, or ``{name: target}``.
        features: The columns that θ depends on. Those that a target sets or groups by are added.
        structure: "full", "additive", "linear", a list of groups of features that may interact,
            or ``{output: structure}``. Under "additive" and "linear" a treatment's effect is one
            constant on the model's scale, which changes what an effect estimates.
        basis: "spline", or "hal" for the steps that the highly adaptive lasso picks.
        undersmooth: False keeps the model's own dimension: the cross-validated plug-in, whose
            interval can be too narrow.
        weights: A column of sampling weights.
        counts: A column that says how many identical people each row stands for.
        clusters: A column of cluster ids.
        n_folds: Of the choice of dimensions, and of the nuisances.
        folds: A column of fold labels, used instead of random ones.
        n_repeats: How many random splits to average.
        random_state: Fixes the folds and the nuisances' learners.
        n_jobs: Threads for the nuisances' learners. By default, every core.
        progress: True, False, or "auto" to show it on long fits in a terminal or notebook.
    """

    def __init__(
        self,
        loss: Loss,
        target: Any,
        features: Sequence[str],
        *,
        structure: Any = "full",
        basis: str = "spline",
        undersmooth: bool = True,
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
        self.basis = basis
        self.undersmooth = undersmooth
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
        nuisance_engine = Engine(
            as_learner("xgboost"), int(generator.integers(2**31)), thread_count(self.n_jobs), tick
        )

        split = Split.of(problem, self.n_folds, self.folds, generator).with_levels(absorbs=False)
        reader = SieveReader(split, self.undersmooth)
        for part in split.parts(reader, nuisance_engine):
            builder = BUILDERS[self.basis](split.sample, part.structure)
            reader.models.append(SieveModel(split, part, builder, tick))
        found = estimate_targets(split, reader)

        models = []
        for model in reader.models:
            part, scores = model.part, model.largest.scores(model.part.points)
            part.loss.examine(part.workspace, part.objective, scores)
            function = model.largest.function
            if is_first(seed):
                risk = split.risk(part, split.sample.estimating_weight)
                function = with_spread(function, risk, part.points, scores, part.structure, None)
            models.append((part, function, scores))
        return ModelFit(split, found, reader.means, models)

    def _methods(self) -> tuple[Sequence[str], str]:
        return METHODS, "sieve"

    def _check(self, problem: Problem) -> None:
        for part in problem.loss.leaves().values():
            if isinstance(part, Hazard) or part.is_distribution:
                name = "Distribution" if part.is_distribution else "Hazard"
                raise ValueError(f"AutoSieve does not fit the {name} loss; use AutoDML")
        require_choice("basis", self.basis, tuple(BUILDERS))
        if not isinstance(self.undersmooth, bool | np.bool_):
            raise TypeError(f"undersmooth must be True or False, not {self.undersmooth!r}")
        if isinstance(self.structure, str) and self.structure == "auto":
            raise ValueError(
                "structure='auto' is AutoDML's; a sieve with structure='full' already grows from "
                "a linear model to interactions as far as held-out loss asks"
            )
        if self.n_folds == 1 and not problem.structure.is_linear:
            raise ValueError(
                "n_folds=1 holds out no rows to choose a dimension by, so it needs "
                "structure='linear' or features=[]"
            )
        super()._check(problem)
