"""Fits and predictions on a Dask DataFrame. Importing anything in here imports Dask."""
