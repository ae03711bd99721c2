"""The seam through which every reduction over rows passes.

On one machine these calls do nothing. When each worker of a cluster runs the engine on its own
rows, they combine the workers' parts, so that all of them take the same decisions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from objectives.base import Array

Part = TypeVar("Part")


class Workers(Protocol):
    @property
    def rank(self) -> int:
        """This worker's place. Their rows follow each other in that order."""

    def total(self, part: Array) -> Array: ...

    def gather(self, part: Part) -> list[Part]: ...

    def in_step(self, tasks: Sequence[Callable[[], Part]]) -> list[Part]: ...


_workers: ContextVar[Workers | None] = ContextVar("workers", default=None)


def total(part: Any) -> Any:
    """A sum over this process's rows, completed with the other workers' rows."""
    workers = _workers.get()
    return part if workers is None else workers.total(np.asarray(part, dtype=float))[()]


def totals(*parts: Any) -> list[Any]:
    """Several sums, in one exchange."""
    workers = _workers.get()
    if workers is None or not parts:
        return list(parts)
    flat = workers.total(np.concatenate([np.ravel(each) for each in parts], dtype=float))
    pieces = np.split(flat, np.cumsum([np.size(each) for each in parts])[:-1])
    return [piece.reshape(np.shape(each))[()] for piece, each in zip(pieces, parts, strict=True)]


def in_step(*tasks: Callable[[], Any]) -> list[Any]:
    """The results of independent tasks. Between workers, their sums travel together."""
    workers = _workers.get()
    return [task() for task in tasks] if workers is None else workers.in_step(tasks)


def each_in_step(function: Callable[[Any], Part], items: Iterable[Any]) -> list[Part]:
    return in_step(*(partial(function, item) for item in items))


def gather(part: Part) -> list[Part]:
    """A small value from every worker, in the same order on all of them."""
    workers = _workers.get()
    return [part] if workers is None else workers.gather(part)


def preceding(part: Any) -> Any:
    """The sum of a count over the workers whose rows come before this one's."""
    workers = _workers.get()
    earlier = [] if workers is None else workers.gather(part)[: workers.rank]
    return sum(earlier, part * 0)


def is_shared() -> bool:
    return _workers.get() is not None


@contextmanager
def shared_between(workers: Workers | None) -> Iterator[None]:
    token = _workers.set(workers)
    try:
        yield
    finally:
        _workers.reset(token)


def weighted_mean(values: Array, weight: Array) -> Any:
    """The mean over the first axis."""
    sums = weight @ values.reshape(len(weight), int(np.prod(values.shape[1:])))
    return np.divide(*totals(sums, weight.sum())).reshape(values.shape[1:])[()]
