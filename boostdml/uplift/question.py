"""The effect that ``heterogeneity`` is asked about, checked, fitted and scored by row."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from boostdml.data import checks
from boostdml.data.features import Encoder
from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.table import Table
from boostdml.errors import DataError, ModelWarning
from boostdml.estimators.autodml import AutoDML
from boostdml.estimators.base import Estimator
from boostdml.estimators.problem import named_targets
from boostdml.estimators.target_limits import require_few_terms
from boostdml.learners.engine import Engine
from boostdml.learners.trees.config import as_learner
from boostdml.targets.base import Arithmetic, By, Target
from boostdml.targets.curves import Along
from boostdml.targets.effects import Contrast, Effect
from boostdml.targets.means import Mean, Projection
from boostdml.uplift.ranking import FEWEST_UNITS, N_FOLDS, Scored
from boostdml.uplift.rule import Rule
from objectives.trees.threads import thread_count

_ROWS_TO_RANK_LEVELS = 3.0
"""Times the root of their number. Rows share their level's fixed effect, which leaks one part in
so many of each outcome to the others, and the leaks of all the levels add up in the test."""


@dataclass(frozen=True)
class Question:
    effect: Target
    """The target, without any number that multiplies it."""
    fitted: AutoDML
    table: Table
    apart: frozenset[str]
    """The features that describe the experiment, and not the rows."""

    @classmethod
    def of(cls, model: Estimator, given: Target | None, frame: Any) -> Question:
        """Fits afresh, as a saved model has no rows, and under a structure that lets it vary."""
        target, effect = _effect_of(model, given)
        table = Table.of(frame)
        # The order does not matter, since nothing is taken from the first fit's rows.
        model._fitted.check_table(table)
        features = _features_for(model, effect)
        # A dose stays, since the effect of changing it may vary with it.
        apart = {effect.treatment} if isinstance(effect, Effect) else set()
        apart |= {c for each in model._assignment() for c in each.chance_columns} - {
            *model.features
        }
        if not set(features) - apart:
            raise ValueError("the model has no features for the effect to vary with; give it some")
        known = AutoDML._get_param_names()
        arguments = {n: each for n, each in model.get_params(deep=False).items() if n in known}
        arguments |= {"target": target, "features": features, "structure": "full"}
        if model.n_folds == 1:
            del arguments["n_folds"]
        fitted = AutoDML(**arguments).fit(frame)
        errors = fitted.summary()["std_error"]
        if len(errors) > 1 or errors.isna().any():
            raise ValueError(f"heterogeneity needs one effect with an interval, unlike {target!r}")
        return cls(effect, fitted, table, frozenset(apart))

    @cached_property
    def sample(self) -> Sample:
        return self.fitted._sample(self.table)

    @cached_property
    def _small_levels(self) -> dict[str, int]:
        """The columns whose fixed effects rest on too few rows to rank by, the finest first."""
        found = self.fitted.result_.diagnostics.fixed_effects
        sizes = dict(zip(found.get("column", ()), found.get("levels", ()), strict=True))
        people = self.sample.count.sum()
        small = (c for c, n in sizes.items() if people / n < max(20, _ROWS_TO_RANK_LEVELS * n**0.5))
        return {name: sizes[name] for name in sorted(small, key=lambda name: -sizes[name])}

    def scored(self, generator: np.random.Generator) -> Scored:
        model, result, sample = self.fitted, self.fitted.result_, self.sample
        features = model._fitted.encoder.features
        kept = tuple(f for f in features if f.name not in {*self.apart, *self._small_levels})
        if not kept:
            raise ValueError("the model has only fixed effects; add features that describe them")
        if self._small_levels and sample.cluster is None:
            # The rows of a small level share their residuals, so they stay in one fold.
            codes = self.table.column(next(iter(self._small_levels))).values
            sample = replace(sample, cluster=np.unique(codes, return_inverse=True)[1])
        needed = FEWEST_UNITS if sample.cluster is None else 2 * N_FOLDS
        if sample.n_units < needed:
            units = "rows" if sample.cluster is None else "clusters"
            raise DataError(f"heterogeneity needs {needed} {units} or more, not {sample.n_units}")
        scores = result.influence.to_numpy()[:, 0] + result.values[result.method][0]
        # A faint pattern still ranks rows, so held-out loss may not put a constant in its place.
        learner = as_learner(model.learner)
        learner = replace(learner, penalty=learner.penalty or 1.0)
        engine = Engine(learner, int(generator.integers(2**31)), thread_count(model.n_jobs))
        encoder = Encoder(kept)
        return Scored(Points.of(encoder, encoder.encode(self.table)), scores, sample, engine)

    def blind_spots(self) -> Iterator[ModelWarning]:
        for each in self.fitted._fitted.between_levels:
            if each.feature in self._small_levels or self.sample.cluster is not None:
                yield ModelWarning(
                    f"the effect differs between the levels of {each.feature!r}, with a standard "
                    f"deviation of about {each.variance**0.5:.2g}, which the ranking cannot use, "
                    "as they are small or are clusters; add features that describe them"
                )

    def for_policy(self, rule: Rule) -> Rule:
        """With the treatment's own arms, and marked so that it is not judged on this table."""
        effect, loss, table = self.effect, self.fitted.loss, self.table
        levels, is_of_dose = getattr(effect, "levels", None), not isinstance(effect, Effect)
        if isinstance(effect, Mean):
            part = loss.part(effect.part_names[0])[0]
            levels = part.arm_levels
            is_of_dose = not checks.is_binary(part.numbers(table, part.own_columns()[1]))
        control, treated = (0, 1) if levels is None else levels
        columns = (*loss.own_columns()[:1], *rule.columns)
        learned_on = None if rule.is_uniform else (columns, table.digest(columns))
        return replace(rule, arms=(control, treated), learned_on=learned_on, is_of_dose=is_of_dose)


def _features_for(model: Estimator, effect: Target) -> list[str]:
    """With the columns that the fit grouped this effect by, but none that only others read."""
    own = effect.named_columns()
    alike = [t for _, t in named_targets(model.target) if _ungrouped(t).named_columns() == own]
    wanted = {*model.features, *own, *(name for each in alike for name in each.named_columns())}
    return [name for name in model.feature_names_in_ if name in wanted]


def _ungrouped(target: Target) -> Target:
    while isinstance(target, By | Along | Projection):
        target = target.of
    return target


def _is_multiple(target: Target) -> bool:
    if not isinstance(target, Arithmetic) or len(target.inner()) > 1:
        return False
    return target.operation == "*" or (target.operation == "/" and isinstance(target.left, Target))


def _effect_of(model: Estimator, given: Target | None) -> tuple[Target, Target]:
    """The target, and the effect that it is a multiple of."""
    if not isinstance(model, Estimator):
        raise TypeError(f"model must be a fitted AutoDML, not {type(model).__name__}")
    model._require_fitted()
    target = model._one_target("heterogeneity") if given is None else given
    if not isinstance(target, Target):
        raise TypeError(f"target must be one of boostdml.targets, not {target!r}")
    require_few_terms([target])
    if given is None:
        target = _ungrouped(target)
    effect = target
    while _is_multiple(effect):
        (effect,) = effect.inner()
    parts = model.loss.leaves().items()
    is_of_effect = isinstance(effect, Mean) and all(
        part.is_effect for name, part in parts if effect.part in (None, name)
    )
    if not (effect.is_plain and (is_of_effect or isinstance(effect, Contrast))):
        raise ValueError(
            f"heterogeneity needs one effect, as a difference over all rows, and not {target!r}; "
            "pass one such as target=Effect('arm', levels=('A', 'B')), or Mean() under an effect "
            "loss"
        )
    return target, effect
