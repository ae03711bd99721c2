"""The boosting loop: all folds in one booster, stopped on their pooled held-out loss."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from boostdml.data.points import Points
from boostdml.data.sums import in_step
from boostdml.learners.risk import Risk
from boostdml.learners.structure import Structure
from boostdml.learners.trees.config import Learner
from boostdml.learners.trees.fold_growers import FoldGrowers
from boostdml.learners.trees.margins import FoldScores, Margins
from objectives.base import Array
from objectives.trees.growers import Shape, Trees, TreeSettings
from objectives.trees.libraries import using
from objectives.trees.schedule import LARGEST_STEP, has_stalled, usual_depth, usual_rate

_FOCUSED_ROUNDS = 100  # Deep trees are slow, and those on all features can go on from there.
_FOCUSED_TOLERANCE = 1e-4  # Shrunk so hard, they would go on gaining next to nothing.


@dataclass(frozen=True)
class Forest:
    """The trees of the outputs that share a structure, with a copy of those outputs a fold.

    Trees with vector leaves have one copy, and the rotation is zero for all folds but theirs.
    """

    outputs: tuple[int, ...]
    trees: Trees
    rotation: Array
    """From the trees' scores to raw ones, ``(folds, outputs, outputs)``."""
    features: tuple[int, ...] | None = None
    """Those that the trees see, if not all."""
    origins: Array | None = None
    """What to subtract from each of all the features, so that single precision can hold it."""

    def predict(self, matrix: Array) -> Array:
        """``(folds, points, outputs)``."""
        if self.origins is not None:
            matrix = matrix - self.origins
        seen = matrix if self.features is None else matrix[:, list(self.features)]
        margin = self.trees.predict(seen.astype(np.float32)).astype(float)
        by_fold = margin.reshape(len(matrix), -1, len(self.outputs)).transpose(1, 0, 2)
        return by_fold @ self.rotation.transpose(0, 2, 1)


@dataclass(frozen=True)
class Boosted:
    forests: tuple[Forest, ...]
    held_out: Array
    """``(points, outputs)``."""
    rounds: int
    curve: list[float]
    """The mean held-out loss after each round, from none."""
    hit_limit: bool = False


@dataclass(frozen=True)
class _Round:
    number: int
    held_out: Array
    loss: float
    margins: Margins


@dataclass(frozen=True)
class Boosting:
    """Adds trees to the scores of every fold."""

    risk: Risk
    points: Points
    used: Array
    """Those of the points that the risk is on."""
    structure: Structure
    learner: Learner
    seed: int
    threads: int
    tick: Callable[[], object]
    tolerance: float
    """A fall in the held-out loss by less than this share of it is not worth more rounds."""
    constant_loss: float
    origins: Array | None
    """As in ``Forest``."""

    def run(self, start: Array, focus: tuple[int, ...], undersmooth: bool) -> Boosted:
        """``start`` is ``(folds, points, outputs)``, and is overwritten."""
        learner, usual = self.learner, self._settings()
        limit = learner.max_rounds if learner.rounds is None else learner.rounds
        limit = 0 if self.structure.is_linear else limit
        with using(learner.library) if limit else nullcontext():
            if learner.rounds is not None or not focus:
                return self._grow(start, usual, limit)
            # What a smooth start leaves of an interaction shows in no one feature. Trees that may
            # split on all of them split on noise, so deep, shrunk ones on a few go first.
            root = np.sqrt(self.risk.sample.sizes.learning_rows)
            deep = replace(
                usual,
                learning_rate=min(2 * usual.learning_rate, 1.0),
                max_depth=learner.max_depth or usual.max_depth + 3,
                leaf_curvature=learner.min_leaf_rows / 2,
                leaf_penalty=2.5 * root,
                bins=int(np.clip(root / 2.5, 24, 255)),
                largest_step=LARGEST_STEP,
                parameters={},
            )
            first = self._grow(start, deep, min(_FOCUSED_ROUNDS, limit), focus, undersmooth)
            second = self._grow(start, usual, limit)
        return replace(
            second,
            forests=first.forests + second.forests,
            rounds=first.rounds + second.rounds,
            curve=first.curve[: first.rounds] + second.curve,
        )

    def _grow(
        self,
        start: Array,
        settings: TreeSettings,
        limit: int,
        focus: tuple[int, ...] | None = None,
        overruns: bool = False,
    ) -> Boosted:
        """Trees on a ``focus`` are kept only for a clear gain, and are added to ``start``."""
        growers = self._plant(settings, focus) if limit else {}
        folds, is_fixed = (
            FoldScores(self.risk, start, self.threads),
            self.learner.rounds is not None,
        )
        if growers and (self.learner.whiten or focus):
            folds.whiten(self.structure)
        rounds = self._rounds(folds, growers, limit)
        first = best = kept = next(rounds)
        curve = [first.loss]
        for latest in rounds:
            curve.append(latest.loss)
            best = latest if is_fixed or latest.loss < best.loss else best
            # What the trees have yet to learn biases a target, and their noise does not. So they
            # may run twice as long as is best for prediction, while half of their gain is left.
            goes_on = overruns and latest.loss < (first.loss + best.loss) / 2
            if latest is best or (goes_on and latest.number <= 2 * best.number):
                kept = latest
            # The first trees get the best of what is left. If they clearly harm, nothing is.
            elif latest.number == 1 and self._is_clear_gain(latest, first, errors=2.0):
                break
            is_judged = not (is_fixed or (focus and latest is kept))
            if is_judged and self._has_stalled(curve, settings.learning_rate, bool(focus)):
                break
        if focus:
            kept = kept if self._is_clear_gain(first, best, errors=1.0) else first
            folds.add_to_start(kept.margins)
        forests = tuple(
            Forest(outputs, *own, focus, self.origins)
            for outputs, grower in growers.items()
            for own in grower.keep(kept.number, folds.to_raw[:, outputs][:, :, outputs])
        )
        hit_limit = not is_fixed and kept.number >= 0.95 * limit > 0
        return Boosted(forests, kept.held_out, kept.number, curve, hit_limit)

    def _is_clear_gain(self, before: _Round, after: _Round, errors: float) -> bool:
        with np.errstate(all="ignore"):
            first, second = (self.risk.values(each.held_out) for each in (before, after))
            return self.risk.is_clear_gain(first, second, errors)

    def _has_stalled(self, curve: list[float], rate: float, is_focused: bool) -> bool:
        if np.argmin(curve) == 0 and len(curve) > 3 and np.all(np.diff(curve[-4:]) >= 0):
            return True
        tolerance = max(_FOCUSED_TOLERANCE * is_focused, self.tolerance)
        return has_stalled(curve, int(np.ceil(1 / rate)), self.constant_loss, tolerance)

    def _settings(self) -> TreeSettings:
        learner, n_rows = self.learner, self.risk.sample.sizes.learning_rows
        return TreeSettings(
            learning_rate=learner.learning_rate or usual_rate(n_rows),
            max_depth=learner.max_depth or usual_depth(n_rows),
            leaf_curvature=learner.min_leaf_rows if learner.whiten else 1.0,
            largest_step=LARGEST_STEP if learner.whiten else 0.0,
            seed=self.seed,
            threads=self.threads,
            parameters=learner.parameters or {},
            all_points=self.risk.n_points,
        )

    def _plant(
        self, settings: TreeSettings, features: tuple[int, ...] | None = None
    ) -> dict[tuple[int, ...], FoldGrowers]:
        """A booster for each set of outputs that share a structure, with a copy of them a fold."""
        n_levels = self.points.encoder.n_levels
        seen = range(len(n_levels)) if features is None else features
        matrix = self.points.matrix(self.used, np.float32, features)
        if self.origins is not None:
            matrix = matrix.copy(order="F")
            for column, at in zip(matrix.T, seen, strict=True):
                column[:] = self.points.feature(at)[self.used] - self.origins[at]
        kind, n_folds = type(self.learner).grower, self.risk.sample.n_folds
        growers = {}
        for block in self.structure.blocks:
            groups = [tuple(at for at, each in enumerate(seen) if each in g) for g in block.groups]
            if not block.linear:
                shape = Shape(
                    n_outputs=len(block.outputs),
                    n_levels=tuple(n_levels[at] for at in seen),
                    groups=tuple(dict.fromkeys(filter(None, groups))),
                )
                growers[block.outputs] = FoldGrowers(kind, matrix, shape, settings, n_folds)
        return growers

    def _rounds(
        self, folds: FoldScores, growers: dict[tuple[int, ...], FoldGrowers], limit: int
    ) -> Iterator[_Round]:
        size = self.risk.sample.sizes.learning_weight
        margins: Margins = {}
        for number in range(limit + 1):
            if number:
                folds.differentiate(margins)
                margins = {
                    outputs: folds.by_fold(grower.grow(*folds.derivatives(outputs)))
                    for outputs, grower in growers.items()
                }
                self.tick()
            (held_out, value), _ = in_step(partial(folds.held_out, margins), folds.require_finite)
            yield _Round(number, held_out, value / size, margins)
