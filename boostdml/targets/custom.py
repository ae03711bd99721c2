"""A user's own target, differentiated by autograd."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from boostdml.data.points import as_setting
from boostdml.data.row import Columns
from boostdml.data.table import Table
from boostdml.errors import DataError
from boostdml.targets.base import Target
from boostdml.targets.functional import Functional, Reading
from boostdml.targets.scope import Scope
from objectives.autodiff import automatic, differences
from objectives.autodiff.differences import PROBED_ROWS
from objectives.base import Array


@dataclass(frozen=True, repr=False)
class Custom(Target):
    """The mean of ``function(theta, row)``, which returns each row's value.

    ``theta()`` and ``theta(at={"a": 1})`` give raw scores, ``(rows, outputs)``, and ``row`` maps
    names to whole columns. ``gradient(theta, row)`` may supply the derivatives: a list with a
    ``(rows, outputs)`` array for each distinct point, in the order that ``function`` reads them.
    """

    function: Callable[..., Any]
    _: KW_ONLY
    gradient: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function must take (theta, row), not be {self.function!r}")

    def functional(self, scope: Scope) -> Functional:
        row, n_outputs = Columns(scope.table), len(scope.loss.output_names)
        if scope.sample is not None:
            _probe(self, scope.table, n_outputs)
        traced = _Traced(self, row, (scope.observed.n_rows, n_outputs))
        settings = []
        for at in traced.points:
            inner = scope
            for column, value in at.items():
                inner = inner.setting_to(column, value, "")
            settings.append(inner.setting)

        def read(scores: Sequence[Array]) -> Reading:
            stacked = np.hstack(scores)
            if scope.sample is not None and not traced.checked:
                traced.check(stacked)
            values, gradient = traced.value_and_gradient(stacked)
            return values[:, None], [each[:, None] for each in np.hsplit(gradient, len(scores))]

        return Functional(tuple(settings), read, traced.is_linear())


def _probe(target: Custom, table: Table, n_outputs: int) -> None:
    """Tries a few rows first. On all of them, a mistake can take minutes or rows² numbers."""
    every = np.arange(table.n_rows)
    few = every[:: max(table.n_rows // PROBED_ROWS, 1)]

    def results(rows: Array) -> list[Array]:
        settings: list[Mapping[str, Any]] = []

        def theta(at: Mapping[str, Any] | None = None) -> Array:
            settings.append(as_setting(at))
            shape = (table.n_rows, n_outputs)
            return np.random.default_rng(len(settings)).uniform(0.25, 0.75, shape)[rows]

        found = target.function(theta, Columns(table, rows))
        values = automatic.with_shape(found, rows.shape, "the custom target")
        chosen = (value for at in settings for value in at.values())
        return [np.broadcast_to(each, rows.shape) for each in (values, *chosen)]

    with np.errstate(all="ignore"):
        try:
            some = results(few)
        except DataError:
            raise
        except (ValueError, IndexError) as error:
            raise ValueError(
                f"the custom target failed on {len(few)} of the rows: {error}. It must work on any "
                "rows, so it must read its data from `row` alone"
            ) from error
        if not all(
            _same(part, whole[few]) for part, whole in zip(some, results(every), strict=False)
        ):
            raise ValueError(
                "the custom target mixes rows: a row's value changed when other rows were left "
                "out, and the interval would ignore the error of that mean or scale; write a ratio "
                "of two targets or target.by(column), or put a known constant in its place"
            )
        traced = _Traced(target, Columns(table, few), (len(few), n_outputs))
        traced.value_and_gradient(np.full((len(few), n_outputs * len(traced.points)), 0.5))


def _same(first: Array, second: Array) -> bool:
    if first.dtype.kind != "f":
        return np.array_equal(first, second)
    size = np.abs(second[np.isfinite(second)]).max(initial=0)
    return np.allclose(first, second, rtol=0, atol=1e-6 * size, equal_nan=True)


def _identical(first: Any, second: Any) -> bool:
    """A missing number equals itself, so that it is refused as missing and not as a new point."""
    are_floats = np.asarray(first).dtype.kind == np.asarray(second).dtype.kind == "f"
    return np.array_equal(first, second, equal_nan=are_floats)


class _Traced:
    """The function, as one of the scores at all its points side by side."""

    def __init__(self, target: Custom, row: Columns, shape: tuple[int, int]) -> None:
        self.target, self.row, self.shape = target, row, shape
        self.points: list[Mapping[str, Any]] = []
        self.checked = False

        def record(at: Mapping[str, Any] | None = None) -> Array:
            if self._find(at) is None:
                self.points.append(dict(at or {}))
            return np.full(shape, 0.5)

        with np.errstate(all="ignore"):
            target.function(record, row)
        if not self.points:
            raise ValueError("the custom target never reads the model; call theta() in it")

    def _find(self, at: Mapping[str, Any] | None) -> int | None:
        at = as_setting(at)
        for index, known in enumerate(self.points):
            if known.keys() == at.keys() and all(_identical(known[c], at[c]) for c in at):
                return index
        return None

    def _call(self, function: Callable[..., Any], stacked: Any) -> Any:
        def theta(at: Mapping[str, Any] | None = None) -> Any:
            index = self._find(at)
            if index is None:
                raise ValueError(
                    "the custom target read the model at other points on a second call; the "
                    "points must not depend on theta or on random numbers"
                )
            return stacked[:, index * self.shape[1] : (index + 1) * self.shape[1]]

        return function(theta, self.row)

    def _function(self, stacked: Any) -> Any:
        found = self._call(self.target.function, stacked)
        return automatic.with_shape(found, self.shape[:1], "the custom target")

    def _values(self, stacked: Array) -> Array:
        return np.array(self._function(stacked.copy()), dtype=float)

    def value_and_gradient(self, stacked: Array) -> tuple[Array, Array]:
        if self.target.gradient is None:
            return automatic.value_and_gradient(self._function, stacked)
        given = self._call(self.target.gradient, stacked.copy())
        parts = given if isinstance(given, list | tuple) else [given]
        if len(parts) != len(self.points):
            raise ValueError(
                f"the custom target reads {len(self.points)} points, but its gradient returned "
                f"{len(parts)} arrays; return a list with one for each"
            )
        what = "the custom target's gradient"
        gradient = np.hstack([automatic.with_shape(each, self.shape, what) for each in parts])
        return self._values(stacked), gradient.astype(float)

    def check(self, stacked: Array) -> None:
        self.checked = True
        self._require_continuous(stacked)
        if self.target.gradient is None:
            automatic.check_gradient(self._function, stacked, "the custom target")
            return
        differences.require_separate_rows(self._values, stacked, "the custom target")
        what, fix = "the custom target's gradient", "correct it, or leave it out to have it derived"
        differences.require_slopes(
            self._values, stacked, self.value_and_gradient(stacked)[1], what, fix
        )

    def _require_continuous(self, stacked: Array) -> None:
        """A jump has no slope, so nothing would correct its bias or widen its interval."""
        scatter = np.random.default_rng(0).uniform(-0.5, 0.5, stacked.shape) * stacked.std(axis=0)
        if differences.has_jumps(lambda at: self._values(at)[:, None], stacked, stacked + scatter):
            raise ValueError(
                "the custom target jumps as theta changes, as theta > 0 does, so it cannot be "
                "debiased; smooth the step, as in scipy.special.expit(theta / width)"
            )

    def is_linear(self) -> bool:
        shape = (2, self.shape[0], self.shape[1] * len(self.points))
        first, second = np.random.default_rng(0).normal(size=shape) * [[[1.0]], [[30.0]]]
        with np.errstate(all="ignore"):
            ends = self._values(first), self._values(second)
            gap = np.abs(ends[0] + ends[1] - 2 * self._values((first + second) / 2))
            return bool(np.all(gap <= 1e-9 * (np.abs(ends[0]) + np.abs(ends[1]) + 1e-300)))
