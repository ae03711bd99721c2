"""From a fitted effect to who benefits, and whom to treat."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from boostdml.data import checks
from boostdml.data.arguments import require_whole
from boostdml.data.features import Encoder
from boostdml.data.points import Points
from boostdml.data.sample import Sample
from boostdml.data.table import Table
from boostdml.errors import DataError
from boostdml.estimators import resources
from boostdml.estimators.autodml import AutoDML
from boostdml.estimators.base import Estimator
from boostdml.guards.ranked_groups import thin_groups_warning
from boostdml.inference import intervals, markup
from boostdml.learners.engine import Engine
from boostdml.learners.trees.config import as_learner
from boostdml.targets.base import By, Target
from boostdml.targets.curves import Along
from boostdml.targets.effects import Contrast, Effect
from boostdml.targets.means import Mean, Projection
from boostdml.uplift.gains import Ranks, top_gains
from boostdml.uplift.ranking import FEWEST_UNITS, N_FOLDS, Scored, importance
from boostdml.uplift.rule import Rule, learn_rule
from objectives.base import Array
from objectives.trees.threads import thread_count

_SHARES = np.arange(21) / 20
_LEVEL = 0.95
_MOST_GROUPS = 20


@dataclass(frozen=True, repr=False, eq=False)
class Heterogeneity:
    """Whether an effect varies with the features, and what choosing whom to treat would gain."""

    groups: pd.DataFrame
    """The debiased effect by predicted rank, lowest first, with the columns of ``summary``."""
    test: pd.Series
    """The mean gain of treating a top share over treating as many at random: the Qini area."""
    gain: pd.DataFrame
    """For each row of the table, net of the cost, with a band that holds for every ``share``."""
    importance: pd.Series
    rule: Rule
    rule_value: pd.Series
    """Its gain over the better of treating all or none, net of the cost."""

    def plot(self, *, ax: Any = None) -> Any:
        """Draws the groups, the gain and the importance, and returns the three axes."""
        from boostdml.plots.uplift import plot_heterogeneity

        return plot_heterogeneity(self, ax)

    def _tables(self) -> list[pd.DataFrame]:
        tests = pd.DataFrame([self.test, self.rule_value]).rename_axis("test").reset_index()
        return [self.groups.assign(null=0.0), tests.assign(null=0.0)]

    def __repr__(self) -> str:
        tables = (each.to_string(index=False) for each in self._tables())
        return "\n\n".join([*tables, f"rule: {self.rule}"])

    def _repr_html_(self) -> str:
        return markup.tables([*self._tables(), pd.DataFrame({"rule": [str(self.rule)]})])


def heterogeneity(
    model: Estimator,
    table: Any,
    *,
    target: Target | None = None,
    cost: float = 0.0,
    n_groups: int = 5,
) -> Heterogeneity:
    """Ranks rows by their predicted effect, and judges the ranking on rows that it never saw.

    It fits the model once more, for the effect alone, and then six models of that effect.

    Args:
        model: A fitted estimator.
        table: The table of its fit.
        target: An effect, as a difference over all rows. By default, the model's one.
        cost: Of treating one row, in the effect's units. A larger effect counts as better.
        n_groups: How many groups of equal size to divide the ranking into.
    """
    require_whole("n_groups", n_groups, 2)
    if n_groups > _MOST_GROUPS:
        raise ValueError(f"n_groups must be at most {_MOST_GROUPS}, not {n_groups}")
    if not checks.is_number(cost):
        raise ValueError(f"cost must be one finite number, not {cost!r}")
    effect = _effect_of(model, target)
    fitted = _fitted_for(model, effect, table)
    generator = np.random.default_rng(fitted.random_state)
    whole = _scored(fitted, effect, Table.of(table), generator)
    with resources.serial_algebra():
        scored = whole.in_folds(N_FOLDS, generator)
        predicted, treated = _out_of_sample(scored, cost, generator)
        function = whole.learn(generator)
        rule = learn_rule(whole.points, whole.predicted_by(function) - cost, whole.sample.weight)
        drivers = importance(function, whole, generator)
    errors = _Errors.of(fitted, whole.sample, scored.sample)
    ranks, net = Ranks.of(predicted, scored.sample), scored.scores - cost
    if warning := thin_groups_warning(scored.scores, ranks, scored.sample, n_groups):
        warnings.warn(warning, stacklevel=2)
    gain, test = _gain_and_test(net, ranks, errors)
    return Heterogeneity(
        groups=_groups(scored.scores, ranks, errors, n_groups, fitted),
        test=test,
        gain=gain,
        importance=drivers,
        rule=_for_policy(rule, fitted, effect, Table.of(table)),
        rule_value=_rule_value(net, treated, rule, errors),
    )


def _effect_of(model: Estimator, given: Target | None) -> Target:
    if not isinstance(model, Estimator):
        raise TypeError(f"model must be a fitted AutoDML, not {type(model).__name__}")
    model._require_fitted()
    target = model._one_target("heterogeneity") if given is None else given
    if not isinstance(target, Target):
        raise TypeError(f"target must be one of boostdml.targets, not {target!r}")
    while given is None and isinstance(target, By | Along | Projection):
        target = target.of
    is_of_effect = isinstance(target, Mean) and all(
        part.is_effect for name, part in model.loss.leaves().items() if target.part in (None, name)
    )
    if not (target.is_plain and (is_of_effect or isinstance(target, Contrast))):
        raise ValueError(
            f"heterogeneity needs one effect, as a difference over all rows, and not {target!r}; "
            "pass one such as target=Effect('arm', levels=('A', 'B')), or Mean() under an effect "
            "loss"
        )
    return target


def _fitted_for(model: Estimator, effect: Target, table: Any) -> AutoDML:
    """Afresh, as a saved model has no rows, and under a structure that lets the effect vary."""
    n_rows, given = model._fitted.n_rows, Table.of(table).n_rows
    if n_rows not in (None, given):
        raise DataError(
            f"the table has {given:,} rows, and the model was fitted on {n_rows:,}; pass the table "
            "of the fit, or fit the model to this one"
        )
    features = model.feature_names_in_.tolist()
    if not set(features) - set(_treatment_of(effect)):
        raise ValueError("the model has no features for the effect to vary with; fit it with some")
    known = AutoDML._get_param_names()
    arguments = {name: each for name, each in model.get_params(deep=False).items() if name in known}
    arguments |= {"target": effect, "features": features, "structure": "full"}
    if model.n_folds == 1:
        del arguments["n_folds"]
    fitted = AutoDML(**arguments).fit(table)
    summary = fitted.summary()
    if len(summary) > 1 or summary["std_error"].isna().any():
        raise ValueError(
            f"heterogeneity needs one effect with an interval, which {effect!r} is not"
        )
    return fitted


def _treatment_of(effect: Target) -> list[str]:
    """A dose stays among the features, since the effect of changing it may vary with it."""
    return [effect.treatment] if isinstance(effect, Effect) else []


def _scored(
    fitted: AutoDML, effect: Target, table: Table, generator: np.random.Generator
) -> Scored:
    result = fitted.result_
    sample = Sample.of(table, fitted.weights, fitted.counts, fitted.clusters)
    needed = FEWEST_UNITS if sample.cluster is None else 2 * N_FOLDS
    if sample.n_units < needed:
        units = "rows" if sample.cluster is None else "clusters"
        raise DataError(f"heterogeneity needs at least {needed} {units}, and has {sample.n_units}")
    # A level with a fixed effect has too few rows to have an effect of its own.
    apart = {*_treatment_of(effect), *result.diagnostics.fixed_effects.get("column", ())}
    kept = tuple(each for each in fitted._fitted.encoder.features if each.name not in apart)
    if not kept:
        raise ValueError(
            "the model has only fixed effects; add features that describe their levels"
        )
    encoder = Encoder(kept)
    scores = result.influence.to_numpy()[:, 0] + result.values[result.method][0]
    # A faint pattern still ranks rows, so held-out loss may not put a constant in its place.
    learner = as_learner(fitted.learner)
    learner = replace(learner, penalty=learner.penalty or 1.0)
    engine = Engine(learner, int(generator.integers(2**31)), thread_count(fitted.n_jobs))
    return Scored(Points.of(encoder, encoder.encode(table)), scores, sample, engine)


def _out_of_sample(scored: Scored, cost: float, generator: np.random.Generator) -> Array:
    """Each row's predicted effect, and whether a rule treats it, from folds other than its own."""
    found = np.zeros((2, scored.sample.n_rows))
    for fold in range(N_FOLDS):
        judge, rows = scored.judging(fold), scored.sample.fold == fold
        function = judge.learn(generator)
        rule = learn_rule(judge.points, judge.predicted_by(function) - cost, judge.sample.weight)
        found[0, rows] = scored.predicted_by(function)[rows]
        found[1, rows] = rule.treats(scored.sample.table)[rows]
    return found


@dataclass(frozen=True)
class _Errors:
    sample: Sample
    freedom: int | None
    shared: float
    """The variance of the average effect that no row shows, such as that of a forecast's tail."""

    @classmethod
    def of(cls, fitted: AutoDML, whole: Sample, folded: Sample) -> _Errors:
        result = fitted.result_
        unseen = result.covariance.to_numpy() - whole.covariance_of_mean(
            result.influence.to_numpy()
        )
        return cls(folded, result.degrees_of_freedom, max(float(unseen[0, 0]), 0.0))

    def table(
        self, values: Array, influence: Array, treated: Array, is_band: bool = False
    ) -> pd.DataFrame:
        """``treated`` says how far each value moves with the average effect."""
        covariance = self.sample.covariance_of_mean(influence) + self.shared * np.outer(
            treated, treated
        )
        error, critical = (
            np.sqrt(np.diag(covariance)),
            intervals.critical_value(_LEVEL, self.freedom),
        )
        if is_band and error.any():
            draws = intervals.largest_deviations(covariance, self.freedom)
            critical = max(critical, float(np.quantile(draws, _LEVEL)))
        z_scores = np.divide(values, error, out=np.zeros(len(error)), where=error > 0)
        ends = {"ci_low": values - critical * error, "ci_high": values + critical * error}
        p_value = intervals.two_sided_p(z_scores, self.freedom)
        return pd.DataFrame({"estimate": values, "std_error": error, **ends, "p_value": p_value})

    def test(self, name: str, terms: Array, treated: float, size: float) -> pd.Series:
        """Of a mean that is of no interest below zero. ``size`` is that of the terms' parts."""
        # What is left where every row is ranked alike is rounding, and must not pass for a finding.
        terms = terms * (np.abs(terms) > 1e-9 * size)
        value = self.sample.mean(terms)
        found = self.table(np.array([value]), (terms - value)[:, None], np.array([treated])).iloc[0]
        found = found[["estimate", "std_error", "p_value"]].rename(name)
        found["p_value"] = found["p_value"] if value > 0 else 1.0
        return found


def _groups(
    scores: Array, ranks: Ranks, errors: _Errors, count: int, fitted: AutoDML
) -> pd.DataFrame:
    gains, influence = top_gains(
        scores, ranks, errors.sample, np.linspace(1, 0, count + 1).tolist()
    )
    table = errors.table(-np.diff(gains) * count, -np.diff(influence) * count, np.ones(count))
    names = [f"{fitted.result_.names[0]}[rank={at} of {count}]" for at in range(1, count + 1)]
    return pd.DataFrame({"target": names, "method": fitted.result_.method}).join(table)


def _gain_and_test(net: Array, ranks: Ranks, errors: _Errors) -> tuple[pd.DataFrame, pd.Series]:
    gains, influence = top_gains(net, ranks, errors.sample, _SHARES.tolist())
    table = errors.table(gains, influence, _SHARES, is_band=True).drop(columns="p_value")
    terms = influence + gains
    # The trapezium rule, as the gain over treating at random is zero at both ends.
    area = (terms - np.outer(terms[:, -1], _SHARES)).sum(axis=1) / (len(_SHARES) - 1)
    test = errors.test("ranking", area, 0.0, float(errors.sample.mean(np.abs(net))))
    return pd.DataFrame({"share": _SHARES}).join(table), test


def _rule_value(net: Array, treated: Array, rule: Rule, errors: _Errors) -> pd.Series:
    """That of the rules of the other folds. A rule that treats all alike is the baseline itself."""
    change = (treated - (errors.sample.mean(net) > 0)) * (not rule.is_uniform)
    return errors.test("rule", net * change, float(errors.sample.mean(change)), 0.0)


def _for_policy(rule: Rule, fitted: AutoDML, effect: Target, table: Table) -> Rule:
    """In the treatment's own spelling, and marked so that it is not judged on this table again."""
    levels = getattr(effect if isinstance(effect, Contrast) else fitted.loss, "levels", None)
    control, treated = (0, 1) if levels is None else levels
    outcomes = [] if rule.is_uniform else fitted.loss.own_columns()[:1]
    learned_on = next(((name, table.digest(name)) for name in outcomes), None)
    return replace(rule, arms=(control, treated), learned_on=learned_on)
