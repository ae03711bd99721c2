"""Fits and predictions on a Dask DataFrame. Importing anything in here imports Dask."""

POLL_SECONDS = 0.05
"""How often the client and the workers look for a result, a failure or a cancellation."""
