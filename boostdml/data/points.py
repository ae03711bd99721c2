"""The points at which a model is read: each row itself, and the row with some columns set."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from boostdml.data.features import Encoder
from boostdml.data.sums import gather
from objectives.base import Array, read_only

Setting = Mapping[str, Any]
"""Columns to replace, each by one value or by one for each row. Empty for the row as seen."""


def as_setting(at: Any) -> Setting:
    """A user's ``at``, checked."""
    if at is not None and not isinstance(at, Mapping):
        raise TypeError(f"at must map columns to values, such as {{'a': 1}}, not {at!r}")
    return at or {}


@dataclass(frozen=True)
class _Located:
    codes: dict[int, Array]
    point: Array


@dataclass(frozen=True)
class Points:
    """The observed rows come first. A setting adds a point only where it changes the row."""

    encoder: Encoder
    observed: Array
    """``(rows, features)``."""
    row: Array
    """The row that each point comes from, ``(points,)``."""
    located: tuple[_Located, ...] = ()

    @classmethod
    def of(cls, encoder: Encoder, observed: Array) -> Points:
        return cls(encoder, observed, np.arange(len(observed)))

    def without(self, names: Collection[str]) -> Points:
        """With some features made constant, so that no learner can use them."""
        hidden = [at for at, name in enumerate(self.encoder.names) if name in names]
        if not hidden:
            return self
        observed = self.observed.copy(order="F")
        observed[:, hidden] = 0.0
        return replace(self, observed=observed)

    def dropping(self, name: str) -> Points:
        """The observed rows, without one of their features."""
        at, features = self.encoder.names.index(name), self.encoder.features
        # A column that a target adds comes last, and then the others need no copy.
        is_last = at == len(features) - 1
        matrix = self.observed[:, :at] if is_last else np.delete(self.observed, at, axis=1)
        return Points.of(Encoder(features[:at] + features[at + 1 :]), matrix)

    def __len__(self) -> int:
        return len(self.row)

    @property
    def set_features(self) -> list[int]:
        return sorted({feature for each in self.located for feature in each.codes})

    def including(self, settings: Iterable[Setting]) -> Points:
        """These points, in place, followed by those that the settings add."""
        points = self
        for setting in settings:
            codes = points._encode(setting)
            if points._find(codes) is not None:
                continue
            point = np.arange(len(self.observed))
            changed = np.flatnonzero(
                np.any([values != self.observed[:, at] for at, values in codes.items()], axis=0)
            )
            point[changed] = len(points) + np.arange(len(changed))
            row = np.concatenate([points.row, changed])
            located = (*points.located, _Located(codes, point))
            points = Points(self.encoder, self.observed, row, located)
        return points

    def locate(self, setting: Setting) -> Array:
        """Each row's point under a setting that was included, ``(rows,)``."""
        point = self._find(self._encode(setting))
        assert point is not None
        return point

    def matrix(
        self, points: Array, dtype: type = np.float64, features: Sequence[int] | None = None
    ) -> Array:
        """The features of some points, ``(points, features)``, built on demand to save memory."""
        rows = self.row[points]
        in_a_row = len(rows) > 0 and bool(np.all(np.diff(rows) == 1))
        span = slice(rows[0], rows[-1] + 1) if in_a_row else None
        if span and features is None and points.max() < len(self.observed):
            return read_only(self.observed[span].astype(dtype, copy=False))
        features = range(self.observed.shape[1]) if features is None else features
        matrix: Array = np.empty((len(points), len(features)), dtype=dtype, order="F")
        columns = dict(zip(features, matrix.T, strict=True))
        for feature, out in columns.items():
            values = self.observed[:, feature]
            out[:] = values[span] if span else values.take(rows, mode="clip")
        for each in self.located:
            here = np.flatnonzero(each.point[rows] == points)
            for feature in columns.keys() & each.codes.keys():
                columns[feature][here] = each.codes[feature][rows[here]]
        return matrix

    def feature(self, at: int) -> Array:
        """One feature at all the points."""
        values = self.observed[:, at][self.row]
        for each in self.located:
            if at in each.codes:
                values[each.point] = each.codes[at]
        return values

    def _encode(self, setting: Setting) -> dict[int, Array]:
        positions = {name: self.encoder.names.index(name) for name in setting}
        return {
            at: self.encoder.features[at].encode_setting(setting[name], len(self.observed))
            for name, at in positions.items()
        }

    def _find(self, codes: dict[int, Array]) -> Array | None:
        if not codes:
            return np.arange(len(self.observed))
        for each in self.located:
            if each.codes.keys() == codes.keys() and all(
                gather(all(np.array_equal(each.codes[at], values) for at, values in codes.items()))
            ):
                return each.point
        return None
