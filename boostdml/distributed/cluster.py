"""The client's view of the cluster: which workers there are, and how their tasks ended."""

from __future__ import annotations

import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import dask
import distributed
import xgboost
from distributed.comm import get_address_host
from xgboost.tracker import RabitTracker

from boostdml.data.arguments import require_whole
from boostdml.distributed import POLL_SECONDS
from boostdml.distributed.ring import BrokenRing
from boostdml.distributed.worker import process_name

_SECONDS_FOR_CAUSE = 10.0
"""How long the cause of a failure may take to arrive, after its echoes from other workers."""
_SECONDS_TO_CONNECT = 120
_LAST_PORT = 65_535

_trackers: dict[str, RabitTracker] = {}


def current_client() -> Any:
    with suppress(ValueError):
        distributed.get_worker()
        raise RuntimeError(
            "a Dask DataFrame cannot be fitted from inside a Dask task, which holds a thread that "
            "the fit needs; call fit from the client"
        )
    try:
        return distributed.get_client()
    except ValueError:
        raise RuntimeError(
            "fitting a Dask DataFrame needs a distributed Client, and there is none; start one "
            "with dask.distributed.Client(), or fit table.compute() if it fits in memory"
        ) from None


def worker_addresses(client: Any) -> list[str]:
    addresses = sorted(client.nthreads())
    if not addresses:
        raise RuntimeError("the cluster has no workers; call client.wait_for_workers(n) first")
    # Python 3.11 has one lock for a cached property of all instances, which some sums run under.
    processes = client.run(process_name, workers=addresses)
    if len(set(processes.values())) < len(addresses):
        raise RuntimeError(
            "several workers of this cluster share one process, and a fit needs one for each; "
            "start the cluster with processes=True"
        )
    return addresses


def require_plain_channel_allowed(client: Any, workers: Sequence[str]) -> None:
    """XGBoost's connections have neither encryption nor authentication. One worker opens none."""
    addresses = [client.scheduler.address, *workers]
    is_secured = client.security.require_encryption or any(
        each.startswith(("tls://", "wss://")) for each in addresses
    )
    is_allowed = dask.config.get("boostdml.allow-unencrypted", False) is True
    if is_secured and len(workers) > 1 and not is_allowed:
        raise RuntimeError(
            "this cluster uses TLS, but a fit sends sums, histograms and values of its columns "
            "between the workers over XGBoost's own connections, which have no encryption or "
            "authentication; if only the cluster can reach its network, allow that with "
            "dask.config.set({'boostdml.allow-unencrypted': True}), or use one worker"
        )


@contextmanager
def tracker(client: Any, name: str, n_workers: int) -> Iterator[dict[str, Any] | None]:
    """How to reach XGBoost's tracker, which introduces the workers. One worker needs none."""
    if n_workers == 1:
        yield None
        return
    # On the scheduler, because the workers may have no route to the client.
    host = dask.config.get("boostdml.tracker.host", None)
    port = dask.config.get("boostdml.tracker.port", 0)
    require_whole("boostdml.tracker.port", port, 0)
    if port > _LAST_PORT:
        raise ValueError(f"boostdml.tracker.port must be at most {_LAST_PORT}, not {port}")
    arguments = client.run_on_scheduler(_start_tracker, name, n_workers, host, port)
    try:
        yield arguments | {"dmlc_retry": 1}
    finally:
        client.run_on_scheduler(_stop_tracker, name)


def _start_tracker(
    name: str, n_workers: int, host: str | None, port: int, dask_scheduler: Any
) -> dict[str, Any]:
    host = host or get_address_host(dask_scheduler.address)
    try:
        _trackers[name] = RabitTracker(
            n_workers, host, port, sortby="task", timeout=_SECONDS_TO_CONNECT
        )
    except (OSError, xgboost.core.XGBoostError) as error:
        raise RuntimeError(
            f"XGBoost's tracker cannot listen at {host}, port {port}; set boostdml.tracker.host to "
            "an address of the scheduler's machine, and boostdml.tracker.port to a free port or 0"
        ) from error
    _trackers[name].start()
    arguments = dict(_trackers[name].worker_args())
    if port and arguments["dmlc_tracker_port"] != port:
        _stop_tracker(name)
        raise RuntimeError(
            f"XGBoost {xgboost.__version__} does not let its tracker be put on port {port}; "
            "upgrade it, or set boostdml.tracker.port to 0"
        )
    return arguments


def _stop_tracker(name: str) -> None:
    # It raises if a worker left without a word, which the client reports itself.
    with suppress(xgboost.core.XGBoostError):
        _trackers.pop(name).free()


def finish(client: Any, futures: Sequence[Any], workers: Collection[str]) -> None:
    """Waits for tasks that are tied to some workers. Dask would wait for a lost one for ever."""
    while not are_finished(client, futures, workers):
        with suppress(TimeoutError):
            distributed.wait(futures, timeout=POLL_SECONDS)


def are_finished(client: Any, futures: Sequence[Any], workers: Collection[str]) -> bool:
    """Raises the one error behind a failure, not the echoes that it causes on other workers."""
    require_alive(client, workers)
    deadline = time.monotonic() + _SECONDS_FOR_CAUSE
    while failed := [each for each in futures if each.status in ("error", "cancelled")]:
        cause = min(map(_error_of, failed), key=_indirectness)
        # XGBoost's error is the cause only if no worker has a better one still to report.
        is_cause = _indirectness(cause) <= int(all(each.done() for each in futures))
        require_alive(client, workers)
        if is_cause or time.monotonic() > deadline:
            raise cause
        time.sleep(POLL_SECONDS)
    return all(each.status == "finished" for each in futures)


def require_alive(client: Any, workers: Collection[str]) -> None:
    if lost := sorted(set(workers) - set(client.nthreads())):
        raise RuntimeError(
            f"the worker {', '.join(lost)} left the cluster during the fit, which cannot go on "
            "without its rows; see its log, give it more memory if it ran out, and fit again"
        )


def _error_of(future: Any) -> Any:
    if future.status == "error":
        return future.exception()
    return RuntimeError("a task of the fit was cancelled on the cluster; see the scheduler's log")


def _indirectness(error: BaseException) -> int:
    # XGBoost raises the same error for a bad parameter as for a neighbour that has left.
    return 2 if isinstance(error, BrokenRing) else int(isinstance(error, xgboost.core.XGBoostError))
