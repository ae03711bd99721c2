"""How many threads a fit may use."""

from __future__ import annotations

import os
from numbers import Integral
from typing import Any


def thread_count(n_jobs: Any) -> int:
    """As in scikit-learn, but None means every core, or ``OMP_NUM_THREADS`` where that is set."""
    import joblib

    if n_jobs is None:
        limit = os.environ.get("OMP_NUM_THREADS", "")
        return int(limit) if limit.isdigit() and int(limit) > 0 else joblib.cpu_count()
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None, a number of threads, or -1 for all: {n_jobs!r}")
    return int(n_jobs) if int(n_jobs) > 0 else max(joblib.cpu_count() + 1 + int(n_jobs), 1)
