"""The progress display, and whether fits run side by side."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

from boostdml.learners.engine import do_nothing

_QUIET_SECONDS = 2.0


def has_parallel_backend() -> bool:
    """Whether the user has asked, by ``joblib.parallel_config``, for several jobs at once."""
    import joblib

    return bool(joblib.effective_n_jobs(None) > 1)


def through_joblib(step: Callable[..., Any], items: Sequence[Any]) -> list[Any]:
    """``step(item, tick)`` for each item, in order. No tick can come back from a worker."""
    import joblib

    return list(joblib.Parallel(batch_size=1)(joblib.delayed(_as_job)(step, at) for at in items))


def _as_job(step: Callable[..., Any], item: Any) -> Any:
    with serial_algebra():
        return step(item, do_nothing)


def serial_algebra() -> AbstractContextManager[Any]:
    """Idle BLAS threads spin against the boosters' own, and would make sums vary with n_jobs."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def progress_display(progress: Any) -> Iterator[Callable[[], object]]:
    """Yields a function to call after each step."""
    if progress != "auto" and not isinstance(progress, bool):
        raise ValueError(f"progress must be 'auto', True or False, not {progress!r}")
    watched = _is_in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    if progress is False or (progress == "auto" and not watched):
        yield do_nothing
        return
    from tqdm import tqdm

    delay = 0.0 if progress is True else _QUIET_SECONDS
    with tqdm(desc="boostdml: fitting", unit=" steps", delay=delay, leave=False) as bar:
        yield bar.update


def _is_in_notebook() -> bool:
    """A script may import IPython too; only a notebook's shell has a kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
