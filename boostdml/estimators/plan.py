"""Decides which models a fit needs, so that no target's answer depends on the others.

A column that one target groups by or sets may be caused by another's treatment, and adjusting for
it would then remove that effect. So targets share a model only if each alone would get the same.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from boostdml.data.many_levels import has_small_levels
from boostdml.data.sample import Sample
from boostdml.errors import DataError, TooFewRows
from boostdml.estimators.problem import Inputs, Problem, Term, candidate_structures
from boostdml.estimators.rehearsal import Rehearsal
from boostdml.estimators.rule_columns import rule_columns
from boostdml.inference.estimates import grouped
from boostdml.learners.structure import Structure, is_auto
from boostdml.losses.hazard import with_timelines
from boostdml.losses.missing import fold_strata
from boostdml.targets.base import Target
from boostdml.targets.formulas import expanded, terms_of
from boostdml.targets.linearized import Linearized, Standing
from boostdml.targets.scope import Scope


@dataclass(frozen=True)
class Plan:
    formulas: list[Target]
    """Each target, or the same arithmetic on terms that different models answer."""
    problems: list[Problem]
    """One for each model. The first is that of the first target that can be answered."""
    blanks: list[tuple[Target, Linearized]]
    """Each term with the shape of its answer, which stands in for it if it fails."""

    @property
    def features(self) -> list[str]:
        """Those of all the models."""
        return list(dict.fromkeys(name for each in self.problems for name in each.encoder.names))

    @classmethod
    def of(cls, inputs: Inputs, targets: list[Target]) -> Plan:
        inputs = replace(inputs, loss=with_timelines(inputs.loss, inputs.whole))
        planner = _Planner(inputs)
        formulas, terms, blanks, refusals = [], dict[int, Term](), [], []
        for target in targets:
            try:
                formula, own_terms = planner.taken_apart(target)
            except TooFewRows as refusal:
                formula, own_terms = target, []
                blanks.append(
                    (target, replace(_UNKNOWN, standing=(Standing(failure=str(refusal)),)))
                )
                refusals.append(refusal)
            formulas.append(formula)
            terms |= {id(term.target): term for term in own_terms}
        if not terms:
            raise refusals[0]
        if not is_auto(inputs.structure):
            # Each model takes only its own columns from the structure, so a slip is caught here.
            named = [name for term in terms.values() for name in term.features]
            named += [name for refused, _ in blanks for name in refused.named_columns()]
            Structure.parse(inputs.structure, list(dict.fromkeys(named)), inputs.loss.output_names)
        by_model = grouped(terms.values(), planner.model_of).values()
        problems = [Problem.of(inputs, alike, planner.scope.chosen) for alike in by_model]
        return cls(formulas, problems, blanks + [(t.target, t.blank) for t in terms.values()])


_UNKNOWN = Linearized(np.full((1, 1), np.nan), np.zeros((1, 1, 1)))


class _Planner:
    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        loss, features, sample, train = inputs.loss, inputs.features, inputs.sample, inputs.train

        def scope_on(rows: Sample) -> Scope:
            for name in [*features, *loss.named_columns()]:
                rows.table.series(name)
            fold_strata(loss, rows, features, inputs.missing)
            will_change = train is not None or (sample.cluster_column is None and sample.has_counts)
            return Scope(loss, rows.table, Rehearsal(), rows, rows_will_change=will_change)

        self.scope, self.of_loss = scope_on(sample), Rehearsal()
        self.of_loss.run(loss.rehearse, self.scope)
        with _in_train():
            self.training = None if train is None else scope_on(train)
        self._rehearse_in_train(loss.rehearse)
        for each in inputs.assignment:
            each.chances(inputs.whole.table)

    def taken_apart(self, target: Target) -> tuple[Target, list[Term]]:
        """A formula stays whole, unless that would adjust an effect in it for other columns."""
        whole, formula = self._term(target), expanded(target)
        if len(parts := terms_of(formula)) > 1 and whole.rehearsal.set_columns:
            terms = [self._term(part) for part in parts]
            causal = (term for term in terms if term.rehearsal.set_columns)
            if any(self.model_of(term) != self.model_of(whole) for term in causal):
                return formula, terms
        return target, [whole]

    def model_of(self, term: Term) -> Hashable:
        """All that a model takes from its targets."""
        # Treatments decide on fixed effects, which hide small levels unless those are groups.
        shown = {c for c in term.target.grouped_by() if has_small_levels(c, self.inputs.sample)}
        structures = (
            candidate_structures(self.inputs.loss, [term]) if is_auto(self.inputs.structure) else {}
        )
        treatments = frozenset(term.rehearsal.set_columns)
        return tuple(term.features), treatments, frozenset(shown), tuple(structures.items())

    def _term(self, target: Target) -> Term:
        rehearsal, table = Rehearsal(list(self.of_loss.requests)), self.inputs.whole.table
        blank = rehearsal.run(target.estimate, self.scope)
        self._rehearse_in_train(target.estimate)
        rules = [*self.of_loss.rules, *rehearsal.rules]
        added, known = rule_columns(rules, self.inputs.loss, self.inputs.sample)
        added |= {
            *rehearsal.set_columns,
            *rehearsal.weighting_columns - {*self.inputs.loss.own_columns()},
        }
        for each in self.inputs.assignment:
            if each.column in rehearsal.set_columns:
                added.update(each.varying_columns(table))
        features = self.inputs.features + sorted(added - set(self.inputs.features), key=str)
        return Term(target, rehearsal, features, known, blank)

    def _rehearse_in_train(self, ask: Callable[[Scope], object]) -> None:
        if self.training is not None:
            with _in_train():
                Rehearsal().run(ask, self.training)


@contextmanager
def _in_train() -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise type(error)(f"in train, {error}") from None
