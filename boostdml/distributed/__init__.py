"""Fits and predictions on a Dask DataFrame. Importing anything in here imports Dask."""

from importlib.util import find_spec

from boostdml.errors import how_to_install

# A Dask DataFrame can exist without the scheduler that a fit runs on.
for _name in ("dask", "distributed", "greenlet"):
    if find_spec(_name) is None:
        raise ModuleNotFoundError(
            f"a Dask table needs {_name}; {how_to_install('dask')}", name=_name
        )

POLL_SECONDS = 0.05
"""How often the client and the workers look for a result, a failure or a cancellation."""
