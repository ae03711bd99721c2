"""Shares the engine's sums over the connections that XGBoost opens between the workers."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import xgboost
from xgboost import collective

from boostdml.data.sums import Part, shared_between
from boostdml.distributed import wire
from boostdml.distributed.in_step import require_same_step, signature_of, take_turns
from objectives.base import Array

_INLINE = 4095
"""Sums of up to so many numbers travel with the signature, in one exchange instead of two."""


class BrokenRing(RuntimeError):
    """Another worker has left the fit. Its own error, if it has one, is the one to report."""


@dataclass(frozen=True)
class Ring:
    rank: int
    size: int
    stop: threading.Event

    def total(self, part: Array) -> Array:
        """Every exchange opens with one of a fixed length, which shows that all are in step."""
        opening, is_small = np.zeros(1 + _INLINE), part.size <= _INLINE
        opening[0] = signature = signature_of(part.shape)
        if is_small:
            opening[1 : 1 + part.size] = part.ravel()
        opening = self._sum(opening)
        require_same_step(opening[0] == signature * self.size)
        return (opening[1 : 1 + part.size] if is_small else self._sum(part)).reshape(part.shape)

    def gather(self, part: Part) -> list[Part]:
        """XGBoost offers no gather, but each worker can fill its own stretch of a sum."""
        own = wire.encode(part)
        # Four bytes to a number, which adding zeros cannot change. The first is their count.
        opening = np.zeros((self.size, max(_INLINE // self.size, 1)))
        room = 4 * (opening.shape[1] - 1)
        opening[self.rank] = len(own), *np.frombuffer(own[:room].ljust(room), "<u4").tolist()
        opening = self.total(opening)
        lengths = opening[:, 0].astype(np.intp)
        ends = np.cumsum([0, *(lengths - room).clip(min=0)])
        rest = np.zeros(ends[-1], dtype=np.uint8)
        rest[ends[self.rank] : ends[self.rank + 1]] = np.frombuffer(own[room:], np.uint8)
        rest = self._sum(rest) if len(rest) else rest
        return [
            wire.decode(head.astype("<u4").tobytes()[:length] + rest[start:end].tobytes())
            for head, length, (start, end) in zip(
                opening[:, 1:], lengths, pairwise(ends), strict=True
            )
        ]

    def in_step(self, tasks: Sequence[Callable[[], Part]]) -> list[Part]:
        return take_turns(self, tasks)

    def _sum(self, part: Array) -> Array:
        if self.stop.is_set():
            raise BrokenRing("the fit was called off")
        if self.size == 1:
            return part.copy()
        try:
            return collective.allreduce(part, collective.Op.SUM)
        except xgboost.core.XGBoostError as error:
            raise BrokenRing(str(error).partition("Stack trace")[0].strip()) from None


@contextmanager
def joined(
    tracker: Mapping[str, Any] | None, rank: int, size: int, stop: threading.Event
) -> Iterator[None]:
    """Inside it, this thread's sums and trees are those of all the workers' rows."""
    if tracker is None:
        with shared_between(Ring(rank, size, stop)):
            yield
        return
    with xgboost.config_context(verbosity=0):
        # The tracker ranks the workers by this name, as text.
        collective.init(**tracker, dmlc_task_id=f"{rank:09d}")
    try:
        with shared_between(Ring(rank, size, stop)):
            yield
    finally:
        # Closing the connections is what frees the others when this worker fails. A fault in
        # closing must not hide that failure, and cannot touch a fit that is complete.
        with suppress(xgboost.core.XGBoostError):
            collective.finalize()
