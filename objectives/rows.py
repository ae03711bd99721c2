"""Finds out which rows a booster is asking about.

An objective holds its own outcomes, while ``cv`` and evaluation sets bring other rows, and all that
comes with those is their labels and weights. So the labels say which rows they are: either as the
outcomes themselves, or as the codes of ``row_labels``.
"""

from __future__ import annotations

import copy
import warnings
import weakref
import zlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from objectives.start import first_guess
from objectives.validation import Array, non_negative

if TYPE_CHECKING:
    from objectives.base import Objective

# Labels are single-precision floats, whose bit patterns count further than their whole values do.
_SMALLEST_CODE = np.float32(2.0**64)
_STARTS = 2**28
_LABEL_THEM = (
    "build the objective on all the rows, and give objectives.row_labels(objective), split as the "
    "features are, as the labels (or use objectives.BoostedModel)"
)


def row_labels(objective: Objective) -> Array:
    """Labels for a booster's matrix, by which the objective knows its rows in any part of it."""
    return (_first_code(objective) + np.arange(objective.n_rows, dtype=np.int32)).view(np.float32)


@dataclass(frozen=True, eq=False)
class Batch:
    """What a booster shows of some rows."""

    n_rows: int
    labels: Array
    """``(rows, columns)``, with no columns if it has none."""
    weights: Array | None
    matrix: weakref.ref[Any] | None
    """None in the scikit-learn wrappers, which keep it to themselves."""

    @classmethod
    def of(cls, first: Any, second: Any, weights: ArrayLike | None) -> tuple[Array, Batch]:
        """The margins, and their rows.

        The wrappers pass (labels, margins), where the libraries themselves pass (margins, matrix).
        """
        margin, labels, matrix = second, first, None
        if not isinstance(second, np.ndarray):
            margin, labels = first, None
            if hasattr(second, "get_label"):
                labels, weights, matrix = (
                    second.get_label(),
                    second.get_weight(),
                    weakref.ref(second),
                )
        labels = np.asarray(() if labels is None else labels, dtype=np.float32)
        given = np.asarray(() if weights is None else weights)
        by_row = labels.reshape(len(margin), labels.size // max(len(margin), 1))
        return margin, cls(len(margin), by_row, given if given.size else None, matrix)

    def repeats(self, other: Batch) -> bool:
        weights = [() if each.weights is None else each.weights for each in (self, other)]
        return (
            (self.matrix and self.matrix()) is (other.matrix and other.matrix())
            and np.array_equal(self.labels, other.labels)
            and np.array_equal(weights[0], weights[1])
        )

    @property
    def has_labels(self) -> bool:
        """LightGBM fills in zeros where there are none, as a user of the wrappers may."""
        return bool(np.any(self.labels != self.labels[:1]))

    @property
    def is_wrapped(self) -> bool:
        return self.matrix is None and self.labels.size > 0


@dataclass
class _Known:
    """What earlier calls have shown. An objective's gradients and metrics share it."""

    whole: Batch | None = None
    """The last that was taken to hold all the objective's rows, in their order."""
    labels_are_outcomes: bool = False


_known: dict[int, _Known] = {}


def _known_of(objective: Objective) -> _Known:
    # Kept apart from the objective, which is copied and pickled, and by id, as it may not hash.
    if id(objective) not in _known:
        _known[id(objective)] = _Known()
        weakref.finalize(objective, _known.pop, id(objective))
    return _known[id(objective)]


def on_rows(
    objective: Objective, offset: Array, batch: Batch, *, trains: bool
) -> tuple[Objective, Array]:
    """The objective and the offset on a batch's rows, or a refusal where those cannot be known."""
    known, outcomes = _known_of(objective), _outcomes_of(objective)
    has_all = batch.n_rows == objective.n_rows
    if has_all and _are_outcomes(batch.labels, outcomes):
        known.whole, known.labels_are_outcomes = batch, True
        return objective, offset
    if batch.labels.size and batch.labels.min() >= _SMALLEST_CODE:
        return _take(objective, offset, _decode(objective, batch.labels[:, 0]))
    if (
        has_all
        and (trains or known.whole is None)
        and not _disagree(batch, known, outcomes, trains)
    ):
        known.whole, known.labels_are_outcomes = batch, False
        return objective, offset
    if has_all and not trains and known.whole is not None and _are_same(batch, known.whole):
        return objective, offset
    is_first = not has_all and (trains or known.whole is None)
    may_be_outcomes = known.labels_are_outcomes or (is_first and batch.has_labels)
    if (
        may_be_outcomes
        and not (has_all and trains)
        and batch.labels.shape[1:] == outcomes.shape[1:]
    ):
        if (rows := _look_up(objective, offset, batch.labels, outcomes)) is not None:
            known.labels_are_outcomes = True
            return _take(objective, offset, rows)
        if not trains and known.labels_are_outcomes and _needs_only_y(objective, offset):
            other: Any = objective.take(np.zeros(batch.n_rows, dtype=np.intp))
            other.y = batch.labels[:, 0].astype(float)
            return other, offset
    name = type(objective).__name__
    named = (
        "" if trains or batch.matrix is None else "name the matrix in the metric's `others`, or "
    )
    raise ValueError(
        f"{name} was built on {objective.n_rows} rows, and cannot tell from their labels whether "
        f"the booster's {batch.n_rows} are the same rows, or which; {named}{_LABEL_THEM}"
    )


def weighted(objective: Objective, batch: Batch) -> Objective:
    """With a batch's weights, which neither library applies to an objective of ours."""
    if batch.weights is None:
        return objective
    weights, own = (
        non_negative(batch.weights, "the matrix's weights", batch.n_rows),
        objective.weights,
    )
    if own is not None:
        if not np.allclose(weights * own.sum(), own * weights.sum(), rtol=1e-4, atol=0):
            message = "the booster's weights differ from the objective's own, and are not used"
            warnings.warn(f"{message}; give one set of weights", UserWarning, stacklevel=2)
        return objective
    if not batch.is_wrapped:
        message = (
            "the matrix has weights that the objective lacks. Boosting uses them, but the "
            "objective's best_constant() and parameters do not; give it the same weights="
        )
        warnings.warn(message, UserWarning, stacklevel=2)
    objective = copy.copy(objective)
    objective.weights = weights
    return objective


def _outcomes_of(objective: Objective) -> Array:
    outcomes = objective._booster_labels()
    with np.errstate(over="ignore"):
        columns = np.array(outcomes, dtype=np.float32).reshape(len(outcomes), objective.n_rows)
    return columns.T


def _are_outcomes(labels: Array, outcomes: Array) -> bool:
    """All of their columns, or one, which is all that LightGBM can hold."""
    choices = [outcomes, *outcomes.T[:, :, None]]
    return labels.size > 0 and any(np.array_equal(labels, each) for each in choices)


def _disagree(batch: Batch, known: _Known, outcomes: Array, trains: bool) -> bool:
    """Whether the labels of as many rows as the objective has show them to be other rows."""
    if not batch.has_labels:
        return False
    if not outcomes.size:
        earlier = known.whole
        is_refit = batch.is_wrapped and earlier is not None and earlier.is_wrapped
        return bool(earlier and is_refit and earlier.has_labels and not _are_same(batch, earlier))
    is_shuffled = _are_outcomes(np.sort(batch.labels, axis=0), np.sort(outcomes, axis=0))
    if batch.is_wrapped or is_shuffled or not trains:
        return True
    # One matrix may serve several objectives, whatever its own labels are.
    message = (
        "the matrix's labels are not the objective's outcomes, and are not used; check that both "
        "hold the same rows in the same order"
    )
    warnings.warn(message, UserWarning, stacklevel=2)
    return False


def _are_same(batch: Batch, whole: Batch) -> bool:
    if batch.has_labels and np.array_equal(batch.labels, whole.labels):
        return True
    if batch.matrix is None or whole.matrix is None:
        return not (batch.labels.size or whole.labels.size)
    first, second = batch.matrix(), whole.matrix()
    if second is None:
        # The earlier matrix is gone, so this is another run, and it is not one of two in a run.
        return not (batch.has_labels or whole.has_labels)
    # Only XGBoost keeps the features.
    has_data = all(hasattr(each, "num_nonmissing") for each in (first, second))
    if first is second or not has_data:
        return first is second
    features = [each.get_data() for each in (first, second) if each is not None]
    return features[0].shape == features[1].shape and not (features[0] != features[1]).nnz


def _losses(objective: Objective) -> Array:
    """Each row's loss at two arbitrary scores. Rows that agree there are alike."""
    steps = np.sin(np.arange(1, 2 * objective.n_outputs + 1)).reshape(2, -1) / 10
    shape = (objective.n_rows, objective.n_outputs)
    with np.errstate(all="ignore"):
        scores = (np.broadcast_to(first_guess(objective) + each, shape) for each in steps)
        return np.column_stack([objective.value(each) for each in scores])


def _first_code(objective: Objective) -> np.int32:
    """It depends on the rows, so that one objective's labels do not pass for another's."""
    with np.errstate(over="ignore"):
        digest = zlib.crc32(_losses(objective).astype(np.float32).tobytes())
    return _SMALLEST_CODE.view(np.int32) + np.int32(digest % _STARTS)


def _decode(objective: Objective, labels: Array) -> Array:
    rows = np.ascontiguousarray(labels).view(np.int32) - _first_code(objective)
    if rows.min() < 0 or rows.max() >= objective.n_rows:
        raise ValueError(f"these are the row labels of another objective; {_LABEL_THEM}")
    return rows


def _look_up(objective: Objective, offset: Array, labels: Array, outcomes: Array) -> Array | None:
    """A row with each label, if there is one and all such rows are alike."""
    key = np.unique(np.concatenate([outcomes, labels]), axis=0, return_inverse=True)[1].ravel()
    own, asked = key[: len(outcomes)], key[len(outcomes) :]
    row = np.full(key.max() + 1, -1)
    row[own] = np.arange(len(own))
    if np.any(row[asked] < 0):
        return None
    traits = np.column_stack([_losses(objective), *([offset] if offset.ndim == 2 else [])])
    # Outcomes that are one label in single precision are as alike as a booster can tell.
    alike = np.allclose(traits, traits[row[own]], rtol=1e-4, atol=1e-6 * np.abs(traits).mean())
    return row[asked] if alike else None


def _needs_only_y(objective: Objective, offset: Array) -> bool:
    y, outcomes = getattr(objective, "y", None), objective._booster_labels()
    others = (a for a in vars(objective).values() if isinstance(a, np.ndarray) and a is not y)
    return outcomes[0] is y and offset.ndim < 2 and all(np.all(a == a[:1]) for a in others)


def _take(objective: Objective, offset: Array, rows: Array) -> tuple[Objective, Array]:
    return objective.take(rows), offset[rows] if offset.ndim == 2 else offset
