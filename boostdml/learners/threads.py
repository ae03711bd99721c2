"""Runs pieces of NumPy work side by side. The results do not depend on the number of threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from boostdml.data.sums import each_in_step, is_shared

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def side_by_side(
    function: Callable[[Item], Outcome], items: Sequence[Item], threads: int
) -> list[Outcome]:
    """For work that sums over rows. Threads would race for the sums that workers share."""
    if is_shared():
        return each_in_step(function, items)
    return list(in_threads(function, items, threads))


def in_threads(
    function: Callable[[Item], Outcome], items: Sequence[Item], threads: int
) -> Iterator[Outcome]:
    """The results, in order."""
    if threads == 1 or len(items) < 2:
        yield from map(function, items)
        return
    # NumPy keeps its error state in the context, which a new thread does not inherit.
    context = copy_context()
    pool = ThreadPoolExecutor(min(threads, len(items)))
    try:
        yield from pool.map(lambda item: context.copy().run(function, item), items)
    finally:
        # Not waiting lets Ctrl-C stop a fit at once.
        pool.shutdown(wait=False, cancel_futures=True)
