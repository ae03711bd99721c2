"""Finds out which rows a booster is asking about.

An objective holds its own outcomes, while ``cv`` and evaluation sets bring other rows, and all that
comes with those is their labels and weights. So the labels say which rows they are: either as the
outcomes themselves, or as the codes of ``row_labels``.
"""

from __future__ import annotations

import warnings
import weakref
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from objectives.validation import Array, non_negative

if TYPE_CHECKING:
    from objectives.base import Objective

# Labels are single-precision floats, whose bit patterns count further than their whole values do.
_SMALLEST_CODE = np.float32(2.0**64)
_STARTS = 2**28
_NAME_IT = "name the matrix in the metric's `others`, or "
_LABEL_THEM = (
    "build the objective on all the rows, and give objectives.row_labels(objective), split as the "
    "features are, as the labels (or use objectives.BoostedModel)"
)


def row_labels(objective: Objective) -> Array:
    """Labels for a booster's matrix, by which the objective knows its rows in any part of it.

    Without them, no labels or a constant stand for all the rows in order. The outcome also serves
    for some of the rows under ``SquaredError``, ``Logistic``, ``Poisson``, ``Quantile`` and
    ``DensityRatio``, and in XGBoost so do time and event under ``BetaGeometric`` and ``Hazard``, if
    rows with the same label are alike in weight, exposure and entry. The first four can also score
    new rows. Labels that do not tell which rows they are, are refused.
    """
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
    def is_gone(self) -> bool:
        return self.matrix is not None and self.matrix() is None

    @property
    def is_wrapped(self) -> bool:
        return self.matrix is None and self.labels.size > 0


@dataclass
class _Known:
    """What earlier calls have shown. An objective's gradients and metrics share it."""

    trained: Batch | None = None
    """The last that was trained on as all the objective's rows, in their order."""
    labels_are_outcomes: bool = False
    offset: Array | None = None
    """That of the last training."""


_known: dict[int, _Known] = {}


def _known_of(objective: Objective) -> _Known:
    # Kept apart from the objective, which is copied and pickled, and by id, as it may not hash.
    if id(objective) not in _known:
        _known[id(objective)] = _Known()
        weakref.finalize(objective, _known.pop, id(objective))
    return _known[id(objective)]


def find_rows(
    objective: Objective, offset: Array, batch: Batch, *, trains: bool, beside: Sequence[Batch]
) -> tuple[Objective, Array | None]:
    """The objective on a batch's rows, and their positions unless they are all its own, in order.

    ``beside`` are the batches that the same caller has already taken for all those rows.
    """
    known, outcomes = _known_of(objective), _outcomes_of(objective)
    if trains:
        known.offset = offset
    elif known.offset is not None and np.any(known.offset != offset):
        message = "the metric's offset is not that of the gradients; give both the same"
        warnings.warn(message, UserWarning, stacklevel=2)
    has_all = batch.n_rows == objective.n_rows
    are_outcomes = has_all and batch.has_labels and _are_outcomes(batch.labels, outcomes)
    if not are_outcomes and batch.labels.size and batch.labels.min() >= _SMALLEST_CODE:
        rows = _decode(objective, batch.labels[:, 0])
        return objective.take(rows), rows
    if are_outcomes or (has_all and _is_whole(objective, batch, trains, beside)):
        if trains or are_outcomes:
            known.labels_are_outcomes = are_outcomes
        known.trained = batch if trains else known.trained
        return objective, None
    is_first = not has_all and (trains or known.trained is None)
    may_be_outcomes = is_first or (known.labels_are_outcomes and not trains)
    if may_be_outcomes and batch.has_labels and batch.labels.shape[1:] == outcomes.shape[1:]:
        if (found := _look_up(objective, offset, batch.labels, once=trains)) is not None:
            known.labels_are_outcomes = True
            return objective.take(found), found
        if not trains and known.labels_are_outcomes and _needs_only_y(objective, offset):
            other: Any = objective.take(np.zeros(batch.n_rows, dtype=np.intp))
            other.y = batch.labels[:, 0].astype(float)
            return other, None
    if trains and has_all and batch.has_labels and outcomes.size:
        raise ValueError(
            f"the booster's labels are not the outcomes that {type(objective).__name__} was built "
            f"on, in the same order; give those, or {_LABEL_THEM}"
        )
    can_name = not trains and batch.matrix is not None
    raise ValueError(
        f"{type(objective).__name__} was built on {objective.n_rows} rows, and cannot tell from "
        f"their labels whether the booster's {batch.n_rows} are the same rows, or which; "
        f"{can_name * _NAME_IT}{_LABEL_THEM}"
    )


def weighted(objective: Objective, batch: Batch) -> Objective:
    """With a batch's weights, which neither library applies to an objective of ours."""
    if batch.weights is None:
        return objective
    weights = non_negative(batch.weights, "the matrix's weights", batch.n_rows)
    by_part = list(_weights_of(objective, np.ones(batch.n_rows)))
    if any(np.ptp(each) for each in by_part):
        scaled = ((weights * own.sum(), own * weights.sum()) for own in by_part)
        if not all(np.allclose(*each, rtol=1e-4, atol=0) for each in scaled):
            raise ValueError(
                "the booster's weights differ from the objective's own; give the objective the "
                "weights that you mean, and the booster the same or none"
            )
        return objective
    if np.ptp(weights) and not batch.is_wrapped:
        message = (
            "the matrix has weights that the objective lacks. Boosting uses them, but the "
            "objective's best_constant() and parameters do not; give it the same weights="
        )
        warnings.warn(message, UserWarning, stacklevel=2)
    return objective._weighted_by(weights) if np.ptp(weights) else objective


def _weights_of(objective: Objective, outer: Array) -> Iterator[Array]:
    """Those of each part of a product, or else the objective's own."""
    weights = objective._weighted(outer)
    for part in getattr(objective, "parts", ()):
        yield from _weights_of(part, weights)
    if not hasattr(objective, "parts"):
        yield weights


def _outcomes_of(objective: Objective) -> Array:
    outcomes = objective._booster_labels()
    with np.errstate(over="ignore"):
        columns = np.array(outcomes, dtype=np.float32).reshape(len(outcomes), objective.n_rows)
    return columns.T


def _are_outcomes(labels: Array, outcomes: Array) -> bool:
    """All of their columns, or one, which is all that LightGBM can hold."""
    choices = [outcomes, *outcomes.T[:, :, None]]
    return labels.size > 0 and any(np.array_equal(labels, each) for each in choices)


def _is_whole(objective: Objective, batch: Batch, trains: bool, beside: Sequence[Batch]) -> bool:
    """Whether as many rows as the objective has, with other labels, are its own."""
    if batch.has_labels and objective._booster_labels():
        # It has outcomes that can be labels, and these are not they.
        return False
    trained, held = _known_of(objective).trained, _columns_of(objective)
    if batch.has_labels and any(_move_together(batch.labels[:, 0], each) for each in held):
        return True
    if not trains and trained is not None:
        return _are_same(batch, trained)
    in_order = np.sort(batch.labels[:, :1].ravel())
    if batch.has_labels and any(np.array_equal(in_order, np.sort(each)) for each in held):
        return False
    if not trains:
        return all(_are_same(batch, each) for each in beside)
    # A wrapper that is fitted again, on other labels, has other rows.
    earlier = trained if trained and trained.is_wrapped and trained.has_labels else None
    return not (earlier and batch.is_wrapped and batch.has_labels) or _are_same(batch, earlier)


def _columns_of(objective: Objective) -> list[Array]:
    """All that it holds for each row, and that labels might be."""
    held = [*vars(objective).values(), *getattr(objective, "columns", {}).values()]
    columns = (
        a for a in held if isinstance(a, np.ndarray) and a.ndim == 1 and a.dtype.kind in "biuf"
    )
    with np.errstate(over="ignore"):
        return [each.astype(np.float32) for each in columns]


def _move_together(labels: Array, column: Array) -> bool:
    """As an outcome and its logarithm do, which other rows would only if both were sorted."""
    if any(np.all(sign * np.diff(column) >= 0) for sign in (1, -1)):
        return bool(np.array_equal(labels, column))
    ordered = (sign * labels[np.lexsort((sign * labels, column))] for sign in (1, -1))
    return any(np.all(np.diff(each) >= 0) for each in ordered)


def _are_same(batch: Batch, whole: Batch) -> bool:
    if batch.has_labels and np.array_equal(batch.labels, whole.labels):
        return True
    if batch.matrix is None or whole.matrix is None:
        return not (batch.labels.size or whole.labels.size)
    first, second = batch.matrix(), whole.matrix()
    # Only XGBoost keeps the features.
    has_data = all(hasattr(each, "num_nonmissing") for each in (first, second))
    if first is second or not has_data:
        return first is second
    features = [each.get_data() for each in (first, second) if each is not None]
    return features[0].shape == features[1].shape and not (features[0] != features[1]).nnz


def probed_losses(objective: Objective, *, weighted: bool = True) -> Array:
    """Each row's loss at two arbitrary scores. Rows that agree there are alike."""
    steps = np.sin(np.arange(1, 2 * objective.n_outputs + 1)).reshape(2, -1) / 10
    shape = (objective.n_rows, objective.n_outputs)
    with np.errstate(all="ignore"):
        scores = (np.broadcast_to(objective.first_guess() + each, shape) for each in steps)
        value = objective.value if weighted else objective._value
        return np.column_stack([value(each) for each in scores])


def _first_code(objective: Objective) -> np.int32:
    """It depends on the rows, so that one objective's labels do not pass for another's."""
    with np.errstate(over="ignore"):
        digest = zlib.crc32(probed_losses(objective).astype(np.float32).tobytes())
    return _SMALLEST_CODE.view(np.int32) + np.int32(digest % _STARTS)


def _decode(objective: Objective, labels: Array) -> Array:
    rows = np.ascontiguousarray(labels).view(np.int32) - _first_code(objective)
    if rows.min() < 0 or rows.max() >= objective.n_rows:
        raise ValueError(f"these are the row labels of another objective; {_LABEL_THEM}")
    return rows


def _look_up(objective: Objective, offset: Array, labels: Array, *, once: bool) -> Array | None:
    """A row with each label, if there is one and all such rows are alike.

    With ``once``, no label may be there more often than among the outcomes.
    """
    outcomes = _outcomes_of(objective)
    key = np.unique(np.concatenate([outcomes, labels]), axis=0, return_inverse=True)[1].ravel()
    own, asked = key[: len(outcomes)], key[len(outcomes) :]
    had, wanted = (np.bincount(each, minlength=key.max() + 1) for each in (own, asked))
    if np.any((wanted if once else wanted > 0) > had):
        return None
    row = np.zeros(len(had), dtype=np.intp)
    row[own] = np.arange(len(own))
    losses = probed_losses(objective)
    # Outcomes that are one label in single precision are as alike as a booster can tell.
    alike = np.allclose(losses, losses[row[own]], rtol=1e-4, atol=1e-6 * np.abs(losses).mean())
    alike &= offset.ndim < 2 or np.array_equal(offset, offset[row[own]])
    return row[asked] if alike else None


def _needs_only_y(objective: Objective, offset: Array) -> bool:
    y, outcomes = getattr(objective, "y", None), objective._booster_labels()
    others = (a for a in vars(objective).values() if isinstance(a, np.ndarray) and a is not y)
    return outcomes[0] is y and offset.ndim < 2 and all(np.all(a == a[:1]) for a in others)
