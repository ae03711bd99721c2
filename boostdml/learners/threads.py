"""Runs pieces of NumPy work side by side. The results do not depend on the number of threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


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
