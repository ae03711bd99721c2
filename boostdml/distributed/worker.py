"""One worker's part in a fit: wait for the others, then run the engine on its own rows."""

from __future__ import annotations

import copy
import os
import threading
import uuid
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from typing import Any

import distributed
import pandas as pd

from boostdml.distributed import POLL_SECONDS
from boostdml.distributed.ring import BrokenRing, joined
from boostdml.estimators.base import Estimator
from boostdml.estimators.fitted import Predictor
from boostdml.inference.result import Result

_SECONDS_UNHEARD = 60.0
"""A task that has not yet started gives up its thread once the client has been silent so long."""


@dataclass(frozen=True)
class WorkerFit:
    """Dask pickles this to move or spill it, and a pickled estimator would lose its rows."""

    result: Result
    fitted: Predictor


@dataclass
class _Signals:
    waiting: threading.Event = field(default_factory=threading.Event)
    heard: threading.Event = field(default_factory=threading.Event)
    stop: threading.Event = field(default_factory=threading.Event)
    may_start: bool = False


_fits: dict[str, _Signals] = {}
_PROCESS = uuid.uuid4().hex


def process_name() -> tuple[str, int]:
    # A forked process keeps its parent's name, and containers repeat each other's ids.
    return _PROCESS, os.getpid()


def expect(name: str) -> None:
    _fits[name] = _Signals()


def is_waiting(name: str) -> bool:
    _fits[name].heard.set()
    return _fits[name].waiting.is_set()


def start(name: str) -> None:
    _fits[name].may_start = True
    _fits[name].heard.set()


def forget(name: str) -> None:
    """Also stops the fit, if it is still running."""
    if (signals := _fits.pop(name, None)) is not None:
        signals.stop.set()
        signals.heard.set()


def fit_rows(
    name: str,
    model: Estimator,
    frame: pd.DataFrame,
    tracker: dict[str, Any] | None,
    rank: int,
    size: int,
) -> WorkerFit:
    """The model fitted to all the workers' rows. Its values for each row are those of ``frame``."""
    signals = _fits.get(name)
    if signals is None:
        # Dask runs a task again when its result is lost, but the other workers would not join.
        raise RuntimeError("the values for each row were lost with a worker; fit the model again")
    _await_start(signals)
    model = copy.copy(model)
    if model.n_jobs is None:
        model.n_jobs = distributed.get_worker().state.nthreads
    outcome: Future[WorkerFit] = Future()

    def run() -> None:
        try:
            with joined(tracker, rank, size, signals.stop):
                model._fit_table(frame, None)
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(WorkerFit(model.result_, model._fitted))

    # XGBoost ties its connections to a thread, and blocks it while a neighbour is silent. Neither
    # must befall a thread of Dask's.
    threading.Thread(target=run, name="boostdml-fit", daemon=True).start()
    while not wait([outcome], POLL_SECONDS).done:
        if signals.stop.is_set():
            raise BrokenRing("the fit was called off")
    return outcome.result()


def _await_start(signals: _Signals) -> None:
    """XGBoost cannot be interrupted while it connects, so none starts until all can."""
    signals.waiting.set()
    while not signals.may_start:
        if signals.stop.is_set() or not signals.heard.wait(_SECONDS_UNHEARD):
            raise BrokenRing("the fit was called off before it began")
        signals.heard.clear()
