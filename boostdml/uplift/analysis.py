"""From a fitted effect to who benefits, and whom to treat."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from boostdml.data import checks
from boostdml.data.arguments import require_whole
from boostdml.data.sample import Sample
from boostdml.estimators import resources
from boostdml.estimators.autodml import AutoDML
from boostdml.estimators.base import Estimator
from boostdml.guards.ranked_groups import thin_groups_warning
from boostdml.inference import intervals, markup
from boostdml.inference.estimates import estimates_of
from boostdml.inference.units import Unit
from boostdml.targets.base import Target
from boostdml.uplift.gains import Ranks, top_gains
from boostdml.uplift.question import Question
from boostdml.uplift.ranking import N_FOLDS, Scored, importance
from boostdml.uplift.rule import Rule, learn_rule
from objectives.base import Array
from objectives.messages import brief_errors, warn

_SHARES = np.arange(21) / 20
_LEVEL = 0.95
_MOST_GROUPS = 20


@dataclass(frozen=True, repr=False, eq=False)
class Heterogeneity:
    """Whether an effect varies with the features, and what choosing whom to treat would gain.

    ``test`` and ``rule_value`` have two-sided p-values, which are 1 for a gain of 0 or less. Each
    row is judged by a ranking and a rule that were learned on two fifths of the table, while
    ``rule`` is learned on all of it. Rows with the same prediction are shared among groups, as if
    by lot. Levels with a fixed effect and few rows are not ranked by, and a warning says if the
    effect differs between them. Correlated features split their ``importance``.
    """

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
    _unit: Unit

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


@brief_errors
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
        target: An effect, as a difference over all rows. By default, the model's one. Larger
            counts as better, so negate an effect on churn. Any number may multiply it.
        cost: Of treating one row, in the target's units.
        n_groups: How many groups of equal size to divide the ranking into.
    """
    require_whole("n_groups", n_groups, 2)
    if n_groups > _MOST_GROUPS:
        raise ValueError(f"n_groups must be at most {_MOST_GROUPS}, not {n_groups}")
    if not checks.is_number(cost):
        raise ValueError(f"cost must be one finite number, not {cost!r}")
    question = Question.of(model, target, table)
    fitted = question.fitted
    generator = np.random.default_rng(fitted.random_state)
    whole = question.scored(generator)
    with resources.serial_algebra():
        scored = whole.in_folds(N_FOLDS, generator)
        predicted, treated = _out_of_sample(scored, cost, generator)
        function = whole.learn(generator)
        rule = learn_rule(whole.points, whole.predicted_by(function) - cost, whole.sample.weight)
        drivers = importance(function, whole, generator)
    errors = _Errors.of(question, scored.sample)
    ranks, net = Ranks.of(predicted, scored.sample), scored.scores - cost
    thin = thin_groups_warning(scored.scores, ranks, scored.sample, n_groups)
    for warning in filter(None, [thin, *question.blind_spots()]):
        warn(warning)
    gain, test = _gain_and_test(net, ranks, errors)
    return Heterogeneity(
        groups=_groups(scored.scores, ranks, errors, n_groups, fitted),
        test=test,
        gain=gain,
        importance=drivers,
        rule=question.for_policy(rule),
        rule_value=_rule_value(net, treated, rule, errors),
        _unit=estimates_of(fitted.result_)[0].unit,
    )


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
    def of(cls, question: Question, folded: Sample) -> _Errors:
        result, whole = question.fitted.result_, question.sample
        unseen = result.covariance.to_numpy() - whole.covariance_of_mean(
            result.influence.to_numpy()
        )
        return cls(
            folded,
            None if folded.cluster is None else folded.n_units - 1,
            max(float(unseen[0, 0]), 0.0),
        )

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
