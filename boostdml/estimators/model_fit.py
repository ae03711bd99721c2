"""One model on one split, with its answers, in terms that the other models' can be joined to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from boostdml.data.sums import weighted_mean
from boostdml.estimators.arms import named_propensities, record_comparisons
from boostdml.estimators.rows.effects import EffectStudy
from boostdml.estimators.rows.levels import LevelVariance
from boostdml.estimators.sensitivity.norms import SplitNorms, split_norms
from boostdml.estimators.split import Part, Split
from boostdml.estimators.view import Debiased
from boostdml.guards.training_sample import warn_of_unlike_training
from boostdml.learners.function import Ensemble
from boostdml.targets.linearized import REFINED, Linearized
from boostdml.targets.scope import Reader
from objectives.base import Array


def estimate_targets(split: Split, reader: Reader) -> list[Linearized | str]:
    """Each target's estimate, or why it failed. The rehearsal has already refused bad input."""
    estimates: list[Linearized | str] = []
    for target in split.problem.targets:
        try:
            with np.errstate(divide="ignore", invalid="ignore"):
                estimates.append(split.scope(reader).estimate(target))
        except ValueError as error:
            estimates.append(str(error))
    return estimates


@dataclass(frozen=True)
class ModelFit:
    split: Split
    estimates: Sequence[Linearized | str]
    """See ``estimate_targets``."""
    means: Sequence[Debiased]
    parts: Sequence[tuple[Part, Ensemble, Array]]
    """Each part, its function, and its held-out scores."""
    studies: Sequence[EffectStudy] = ()
    between_levels: tuple[LevelVariance, ...] = ()
    first_source: int = 0
    """The means of all a fit's models are numbered in one run. This is where its own begin."""

    @property
    def functions(self) -> tuple[Ensemble, ...]:
        return tuple(function for _, function, _ in self.parts)

    @property
    def theta(self) -> Array:
        n_rows = self.split.sample.n_rows
        return self.split.on_table(np.hstack([scores[:n_rows] for _, _, scores in self.parts]))

    def examine(self) -> None:
        scores = [(part, held_out) for part, _, held_out in self.parts]
        warn_of_unlike_training(self.split, scores, [mean.representer for mean in self.means])
        record_comparisons(self.split, self.means)

    def nuisances(self, has_one_treatment: bool) -> dict[str, Array]:
        named = self.split.notes.nuisances | named_propensities(self.split, has_one_treatment)
        return {name: self.split.on_table(values) for name, values in named.items()}

    def answers(self) -> dict[int, Linearized | str]:
        """By each target's identity. The warnings about this model concern all of them."""
        warnings = self.split.notes.unclaimed
        return {
            id(target): own if isinstance(own, str) else self._on_table(own).warned(warnings)
            for target, own in zip(self.split.problem.targets, self.estimates, strict=True)
        }

    def _on_table(self, estimate: Linearized) -> Linearized:
        first = self.first_source
        return replace(
            estimate,
            influence=self.split.on_table(estimate.influence.swapaxes(0, 1)).swapaxes(0, 1),
            sources={first + source: slope for source, slope in estimate.sources.items()},
            doubt={f"{name} from {first}": move for name, move in estimate.doubt.items()},
            divisor=estimate.divisor and self._on_table(estimate.divisor),
        )

    def _own_sources(self, columns: Linearized) -> dict[int, Array]:
        numbered = ((at - self.first_source, slope) for at, slope in columns.sources.items())
        return {source: slope for source, slope in numbered if 0 <= source < len(self.means)}

    def by_row(self, columns: Linearized) -> tuple[Array, Array, Array]:
        """This model's part in the representer α, in the outcomes' influence, and in αᵀHα.

        The last has α's sign. Only clusters need it, so without them it has no columns.
        """
        sample, on_table = self.split.sample, self.split.on_table
        outputs = (len(self.split.problem.loss.output_names),)
        representer = self._combined(columns, "representer", outputs)
        noise = self._combined(columns, "noise", ())
        noise -= weighted_mean(noise, sample.estimating_weight)
        information = np.zeros((sample.n_rows, 0 if sample.cluster is None else len(columns.keys)))
        if sample.cluster is not None:
            balanced = self._combined(columns, "balanced", outputs)
            for part, _, scores in self.parts:
                own, curvature = balanced[:, :, part.outputs], part.objective.curvature(scores)
                own *= np.reshape(part.loss.residual_scale(sample), (-1, 1, 1))
                information += np.sum(own @ curvature[: sample.n_rows] * own, axis=2).clip(min=0)
            information *= np.sign(balanced.sum(axis=2))
        return on_table(representer), on_table(noise), on_table(information)

    def _combined(self, columns: Linearized, field: str, outputs: tuple[int, ...]) -> Array:
        """A field of ``Debiased``, carried from the means to each column by the delta method."""
        combined = np.zeros((*outputs, len(columns.keys), self.split.sample.n_rows))
        for source, slope in self._own_sources(columns).items():
            used = np.flatnonzero(slope[REFINED].any(axis=1))
            combined[..., used, :] += slope[REFINED, used] @ getattr(self.means[source], field).T
        return combined.T

    def norms(self, whole: Linearized) -> SplitNorms | str:
        own = replace(whole, sources=self._own_sources(whole))
        return split_norms(self.split, own, self.means, self.parts)
