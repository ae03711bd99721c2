"""Fits a Dask DataFrame: every worker runs the whole engine on its rows, and they share sums."""

from __future__ import annotations

import copy
import time
import uuid
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import distributed
import numpy as np

from boostdml.data.points import Points
from boostdml.distributed import POLL_SECONDS, cluster, worker
from boostdml.distributed.layout import lay_out
from boostdml.distributed.result import ClusterResult, blanks_of
from boostdml.distributed.support import require_supported
from boostdml.estimators.base import Estimator
from boostdml.estimators.fitted import Predictor
from boostdml.inference.result import Result
from boostdml.learners.linear.basis import Curve
from objectives.base import Array

_PROBES = 16


def fit_on_cluster(model: Estimator, table: Any, train: Any) -> tuple[Result, Predictor]:
    require_supported(model, train)
    client = cluster.current_client()
    model = copy.copy(model)
    if model.progress == "auto":
        model.progress = False
    if model.random_state is None:
        # Each worker would otherwise draw its own.
        model.random_state = int(np.random.default_rng().integers(2**63))
    # Two fits at once could each hold a thread on one worker, and wait for the other's.
    with distributed.Lock("boostdml-fit"):
        workers = cluster.worker_addresses(client)
        cluster.require_plain_channel_allowed(client, workers)
        frames = lay_out(client, model, table, workers)
        parts = _run(client, model, frames)
        probes = [
            client.submit(_probe, part, workers=[address])
            for part, address in zip(parts, frames, strict=True)
        ]
        shared = client.submit(_without_rows, parts[0], workers=[next(iter(frames))])
        cluster.finish(client, [*probes, shared], list(frames))
        tied = (*frames.values(), *parts, *probes, shared)
        client.run_on_scheduler(_untie, [each.key for each in tied])
    (result, fitted, blanks), *probed = client.gather([shared, *probes])
    _require_agreement(probed)
    return ClusterResult.of(result, parts, blanks), fitted


def _run(client: Any, model: Estimator, frames: Mapping[str, Any]) -> list[Any]:
    """The future of each worker's fitted model, once all have finished."""
    name, workers = uuid.uuid4().hex, list(frames)

    def tell(signal: Any) -> list[Any]:
        answers = client.run(signal, name, workers=workers, on_error="return").values()
        for error in (each for each in answers if isinstance(each, BaseException)):
            cluster.require_alive(client, workers)
            raise error
        return list(answers)

    with cluster.tracker(client, name, len(workers)) as tracker:
        try:
            tell(worker.expect)
            parts = [
                client.submit(
                    worker.fit_rows,
                    *(name, model, frame, tracker, rank, len(workers)),
                    key=f"boostdml-fit-{name}-{rank}",
                    workers=[address],
                )
                for rank, (address, frame) in enumerate(frames.items())
            ]
            while not (
                cluster.are_finished(client, parts, workers) or all(tell(worker.is_waiting))
            ):
                time.sleep(POLL_SECONDS)
            tell(worker.start)
            cluster.finish(client, parts, workers)
        finally:
            client.run(worker.forget, name, on_error="ignore")
    return parts


def _untie(keys: list[str], dask_scheduler: Any) -> None:
    """A task that Dask runs again after a loss then fails, instead of waiting for its worker."""
    dask_scheduler.set_restrictions(dict.fromkeys(keys, ()))


def _without_rows(part: worker.WorkerFit) -> tuple[Result, Predictor, dict[str, Any]]:
    return replace(part.result, rows=None), part.fitted, blanks_of(part)


def _probe(fit: worker.WorkerFit) -> Array:
    """The model at some made-up points that are the same on every worker."""
    fitted = fit.fitted
    parts = fitted.functions[0][0].basis.parts
    matrix = np.random.default_rng(0).normal(size=(_PROBES, len(parts)))
    for at, part in enumerate(parts):
        matrix[:, at] = part.centre + part.spread * matrix[:, at] if isinstance(part, Curve) else 0
    return fitted.scores(Points.of(fitted.encoder, matrix), np.arange(_PROBES))


def _require_agreement(probed: list[Array]) -> None:
    """Each worker does the small algebra itself, and another library may flip an eigenvector."""
    if np.any(np.ptp(probed, axis=0) > 1e-6 * np.abs(probed).max(axis=(0, 1))):
        raise RuntimeError(
            "the workers ended with different models, so the fit was discarded; check that all "
            "have the same kind of processor and the same versions of NumPy and SciPy"
        )
