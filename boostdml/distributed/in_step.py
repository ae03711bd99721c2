"""Runs independent tasks in turns, so that one exchange between the workers serves them all.

Each task runs until it needs a sum. The turns are the same on every worker, as those of threads
would not be.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any

from greenlet import getcurrent, greenlet

from boostdml.data.sums import Part, Workers, gather, shared_between, totals
from objectives.base import Array


@dataclass(frozen=True)
class _Waiting:
    """What a task has in place of the workers."""

    rank: int
    leader: greenlet

    def total(self, part: Array) -> Array:
        return self.leader.switch(("total", part))[...]

    def gather(self, part: Part) -> list[Part]:
        return list(self.leader.switch(("gather", part)))

    def in_step(self, tasks: Sequence[Callable[[], Part]]) -> list[Part]:
        return take_turns(self, tasks)


def take_turns(workers: Workers, tasks: Sequence[Callable[[], Part]]) -> list[Part]:
    waiting = _Waiting(workers.rank, getcurrent())

    def run(task: Callable[[], Part]) -> tuple[str, Part]:
        with shared_between(waiting):
            return "done", task()

    runners = [greenlet(run) for _ in tasks]
    for each in runners:
        each.gr_context = copy_context()
    states: list[tuple[str, Any]] = [r.switch(t) for r, t in zip(runners, tasks, strict=True)]
    while any(runners):
        for kind in ("total", "gather"):
            asking = [at for at, state in enumerate(states) if state[0] == kind]
            if asking:
                parts = [states[at][1] for at in asking]
                answers = totals(*parts) if kind == "total" else zip(*gather(parts), strict=True)
                for at, answer in zip(asking, answers, strict=True):
                    states[at] = runners[at].switch(answer)
    return [result for _, result in states]
