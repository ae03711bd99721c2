"""Runs independent tasks in turns, so that one exchange between the workers serves them all.

Each task runs until it needs a sum. The turns are the same on every worker, as those of threads
would not be.
"""

from __future__ import annotations

import inspect
import zlib
from collections.abc import Callable, Sequence
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any

from greenlet import getcurrent, greenlet

from boostdml.data.sums import Part, Workers, gather, shared_between, totals
from objectives.base import Array

_FRAMES = 6
"""The three that lead from a sum to its signature, and three callers."""


@dataclass(frozen=True)
class _Waiting:
    """What a task has in place of the workers."""

    rank: int
    leader: greenlet

    def total(self, part: Array) -> Array:
        return self.leader.switch(("total", part, signature_of(part.shape)))[...]

    def gather(self, part: Part) -> list[Part]:
        return list(self.leader.switch(("gather", part, signature_of(()))))

    def in_step(self, tasks: Sequence[Callable[[], Part]]) -> list[Part]:
        return take_turns(self, tasks)


def take_turns(workers: Workers, tasks: Sequence[Callable[[], Part]]) -> list[Part]:
    waiting = _Waiting(workers.rank, getcurrent())

    def run(task: Callable[[], Part]) -> tuple[str, Part, int]:
        with shared_between(waiting):
            return "done", task(), 0

    runners = [greenlet(run) for _ in tasks]
    for each in runners:
        each.gr_context = copy_context()
    try:
        return _finish(runners, [r.switch(t) for r, t in zip(runners, tasks, strict=True)])
    finally:
        # After an error, a task left waiting would keep any lock that it holds from the next fit.
        for each in filter(None, runners):
            each.throw()


def _finish(runners: Sequence[greenlet], states: list[tuple[str, Any, int]]) -> list[Any]:
    while any(runners):
        for kind in ("total", "gather"):
            asking = [at for at, state in enumerate(states) if state[0] == kind]
            if asking:
                answers = _exchange(kind, *zip(*(states[at][1:] for at in asking), strict=True))
                for at, answer in zip(asking, answers, strict=True):
                    states[at] = runners[at].switch(answer)
    return [result for _, result, _ in states]


def _exchange(kind: str, parts: Sequence[Any], signatures: Sequence[int]) -> list[Any]:
    signature = zlib.crc32(repr(signatures).encode())
    if kind == "total":
        summed, n_workers, *answers = totals(signature, 1, *parts)
        require_same_step(summed == signature * n_workers)
        return answers
    gathered = gather([signature, *parts])
    require_same_step(all(each[0] == signature for each in gathered))
    return list(zip(*gathered, strict=True))[1:]


def signature_of(shape: tuple[int, ...]) -> int:
    """Of a sum's shape and the functions that ask for it, so that unlike sums are never added."""
    names: list[str] = []
    frame = inspect.currentframe()
    while frame is not None and len(names) < _FRAMES:
        names.append(frame.f_code.co_name)
        frame = frame.f_back
    return zlib.crc32(repr((shape, names)).encode())


def require_same_step(is_same: bool) -> None:
    if not is_same:
        raise RuntimeError(
            "the workers took different steps in the fit, so it was stopped; check that all "
            "have the same kind of processor and the same versions of boostdml and NumPy"
        )
